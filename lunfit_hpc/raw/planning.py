"""Where a campaign's injections go, and how bright they are.

Injections lie on a lattice of sites, far enough apart to have independent noise. One injected copy
of an observation uses every m-th site, so that its pulses do not disturb each other's measurement.
A site is used a second time only after all have been used. Both injections then have the same time
in the table, which tells the selection's estimate that they share their noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.raw.injection import PlannedInjections
from lunfit_hpc.raw.preparation import Clock
from lunfit_kernels.arrays import Flags, Floats, Integers

# "Sigmas" are multiples of the injected pulse's Gaussian σ.
_SITE_SIGMAS = 6.0  # between neighbouring sites, so that their pulses see different noise
# The distance kept from the source's own pulses. Under the first, one wide boxcar may join the two.
# The others are tried in turn if that leaves under a tenth of the sites.
_CLEAR_SIGMAS = (9.0, 3.0, 1.0)
_APART_SECONDS, _APART_SIGMAS = 2.0, 32.0  # the least spacing within one copy
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly and never repeat
_PHASE_ROTATIONS = 20  # how far a pulse's phase is extrapolated with the given period
PILOT_FACTORS = np.geomspace(1 / 3, 24, 12)  # the pilot's S/N, over the expected turn-on
LEAST_PER_LEVEL = 10  # injections; a small campaign uses fewer levels of S/N to keep this many
_FEWEST, _MOST, _COUNT_STEP = 2000, 20_000, 1000  # injections, where the user gives no count
# The selection's share of the variance of ln N is to be under 5 %. Its estimate is uncertain by
# about a quarter, so injecting stops only under the first of these. A further round aims at the
# second, so that it is usually the last: each round reads all the data again.
_ENOUGH_SHARE, _AIMED_SHARE = 0.04, 0.025


@dataclass(frozen=True, eq=False)
class Coverage:
    """One observation's time, as rows of (first, last) samples."""

    clock: Clock
    live: Integers  # counts as observing time
    occupied: Integers  # holds the source's own pulses, or other events

    @property
    def seconds(self) -> float:
        """The observing time."""
        return float(np.diff(self.live).sum() * self.clock.step)

    def rotations(self, period: float) -> int:
        """The most pulses, `period` seconds apart, that the observing time can hold.

        Each gap in the data allows one more, because it may cut a rotation in two.
        """
        gaps = np.count_nonzero(self.live[1:, 0] > self.live[:-1, 1])
        return math.ceil(self.seconds / period) + int(gaps)

    def with_rotations(self, times: Floats, widths_ms: Floats, period: float) -> "Coverage":
        """Keep injections off the pulse's phase in the rotations around the sorted `times`.

        Those rotations may hold a pulse too faint to find. Real pulses never fall on each other,
        so an injection should not fall on one. Each pulse gives the phase half-way to the next.
        """
        if not len(times):
            return self
        halves = np.diff(times, prepend=-np.inf, append=np.inf) / (2 * period)
        reach = np.minimum(halves + 0.25, _PHASE_ROTATIONS).astype(int)
        turns = np.arange(-_PHASE_ROTATIONS, _PHASE_ROTATIONS + 1)
        pulse, turn = np.nonzero((turns >= -reach[:-1, None]) & (turns <= reach[1:, None]))
        centres = self.clock.sample_at(times[pulse] + period * turns[turn])
        wing = 3e-3 * np.median(widths_ms) / self.clock.step
        expected = np.rint(centres[:, None] + [-wing, wing + 1]).astype(np.int64)
        return replace(self, occupied=np.vstack((self.occupied, expected)))


class Planner:
    """Hands out up to `most` injections, at the S/N `levels` of each width (ms).

    Observations share them in proportion to their observing time.
    """

    def __init__(
        self,
        coverages: Sequence[Coverage],
        levels: dict[float, Floats],
        most: int,
        rng: np.random.Generator,
    ) -> None:
        self._levels, self._rng = levels, rng
        self._seconds = [coverage.seconds for coverage in coverages]
        # Hundreds of hours have far more sites than are needed, or than would fit in memory.
        enough = min(sum(self._seconds) / (20 * most), _APART_SECONDS / 4)
        self._lattices = [_Lattice(coverage, max(levels), enough, rng) for coverage in coverages]

    def more(self, count: int) -> list[list[PlannedInjections]]:
        """For each observation, its part of `count` further injections, in copies of their own."""
        planned: list[list[PlannedInjections]] = [[] for _ in self._lattices]
        totals = np.diff(np.linspace(0, count, len(self._levels) + 1).round().astype(int))
        for (width, snrs), total in zip(self._levels.items(), totals.tolist(), strict=True):
            free = [lattice.free_sites(width) for lattice in self._lattices]
            seconds = [s * bool(len(sites)) for s, sites in zip(self._seconds, free, strict=True)]
            if not sum(seconds):
                raise InputError(
                    "There is no room between the source's own pulses for injections of σ = "
                    f"{width:g} ms. Give a smaller --width-ms, or more data."
                )
            ends = np.round(np.cumsum(seconds) / sum(seconds) * total).astype(int).tolist()
            rounds = np.tile(snrs, (math.ceil(total / len(snrs)), 1))
            dealt = self._rng.permuted(rounds, axis=1).ravel()
            for index, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
                if last > first:
                    lattice = self._lattices[index]
                    planned[index].append(lattice.planned(width, free[index], dealt[first:last]))
        return planned


def usual_count(coverages: Sequence[Coverage], widths_ms: Sequence[float]) -> int:
    """The paper's 20,000, or fewer where that would use each stretch of noise many times over."""
    sites = sum(coverage.seconds for coverage in coverages) / (_SITE_SIGMAS * min(widths_ms) * 1e-3)
    return int(np.clip(round(4 * sites * len(widths_ms), -3), _FEWEST, _MOST))


def first_count(levels: dict[float, Floats], most: int) -> int:
    """The injections of a first round: enough at each width to choose the selection's method."""
    return min(sum(max(_FEWEST, LEAST_PER_LEVEL * len(snrs)) for snrs in levels.values()), most)


def next_count(count: int, share: float | None, most: int) -> int:
    """The total to inject, if `count` leave the selection this `share` of the variance of ln N.

    That is `count` itself if they are enough, and `most` if the share is not known. The ratio of
    the selection's variance to the rest, share / (1 − share), falls as 1 / count.
    """
    if share is None or share >= 1:
        return most
    if share < _ENOUGH_SHARE:
        return count
    needed = count * (share / (1 - share)) / (_AIMED_SHARE / (1 - _AIMED_SHARE))
    return min(_COUNT_STEP * math.ceil(needed / _COUNT_STEP), most)


class _Lattice:
    """The sites of one observation, `spacing` seconds apart or as near as the widths allow."""

    def __init__(
        self, coverage: Coverage, widest_ms: float, spacing: float, rng: np.random.Generator
    ) -> None:
        self._coverage, self._rng, self._copies = coverage, rng, 0
        step, sigma = coverage.clock.step, widest_ms * 1e-3
        least = max(math.ceil(_SITE_SIGMAS * sigma / step), 8)
        self._stride = max(least, int(spacing / step))
        self._slack = self._stride - least + 1
        apart = max(_APART_SECONDS, _APART_SIGMAS * sigma, 256 * step) / step + self._slack
        self._offsets = rng.permutation(math.ceil(apart / self._stride)).tolist()

    def _samples(self, sites: Integers) -> Floats:
        # Sites must fall at every phase of the sampling, and of the source's rotation.
        return (sites + 0.5) * self._stride + (sites * _GOLDEN % 1 - 0.5) * self._slack

    def free_sites(self, width_ms: float) -> Integers:
        coverage = self._coverage
        sites = np.arange(coverage.live.max(initial=0) // self._stride + 1)
        samples = np.rint(self._samples(sites))
        live = _near(coverage.live, samples, 0)
        for sigmas in _CLEAR_SIGMAS:
            clearance = sigmas * width_ms * 1e-3 / coverage.clock.step + 3
            free = live & ~_near(coverage.occupied, samples, clearance)
            if free.sum() > live.sum() / 10:
                break
        return sites[free]

    def planned(self, width_ms: float, free: Integers, snrs: Floats) -> PlannedInjections:
        period, chosen, copies = len(self._offsets), [], []
        residues, wanted = free % period, len(snrs)
        while wanted:
            offset = self._offsets.pop(0)
            self._offsets.append(offset)
            sites = free[residues == offset]
            if len(sites) > wanted:
                sites = np.sort(self._rng.choice(sites, wanted, replace=False))
            if len(sites):
                self._copies += 1
                chosen.append(sites)
                copies.append(np.full(len(sites), self._copies))
                wanted -= len(sites)
        times = self._coverage.clock.time_of(self._samples(np.concatenate(chosen)))
        return PlannedInjections(width_ms, np.concatenate(copies), times.round(7), snrs)


def _near(ranges: Integers, samples: Floats, reach: float) -> Flags:
    """Which samples lie within `reach` of one of the ranges, which may overlap."""
    begun = np.searchsorted(np.sort(ranges[:, 0]), samples + reach, side="right")
    return begun > np.searchsorted(np.sort(ranges[:, 1]), samples - reach, side="right")


def expected_turn_on(width_ms: float, step: float, threshold: float) -> float:
    """The S/N at which the best boxcar, 94 % of a matched filter, meets the threshold."""
    return threshold / max(0.94 * math.sqrt(math.sqrt(math.pi) * width_ms * 1e-3 / step), 1)


def turn_on(levels: Floats, snrs: Floats, detected: Flags) -> float | None:
    """The S/N at which recovery reaches half of its plateau; None if hardly any is recovered.

    `levels` rise in equal ratios. For a curve that rises from 0 to 1, the sum of its values at
    the levels is the number of steps from its middle to the top level, plus a half.
    """
    level = abs(np.log(snrs)[:, None] - np.log(levels)).argmin(axis=1)
    trials = np.bincount(level, minlength=len(levels))
    tried = np.flatnonzero(trials)
    recovered = np.bincount(level, detected)[tried] / trials[tried]
    fractions = np.interp(np.arange(len(levels)), tried, recovered)
    plateau = np.sort(fractions)[-3:].mean()
    if plateau < 0.2:
        return None
    # Some pipelines lose very bright pulses; that says nothing of where they turn on.
    steps = np.minimum(np.maximum.accumulate(fractions) / plateau, 1).sum() - 0.5
    return float(levels[-1] * (levels[0] / levels[1]) ** steps)


def covering_levels(turn_ons: Sequence[float], most: int) -> Floats:
    """Up to `most` levels: dense from well below the turn-ons to above them, then a few bright."""
    low, high = min(turn_ons) / 4, 2 * max(turn_ons)
    count = max(min(most, 40), 2)
    bright = np.geomspace(high, max(3 * high, 10), max(count // 5, 1) + 1)[1:]
    # Evenly spaced levels fall mostly on the turn-on; several turn-ons call for equal ratios.
    spread = np.linspace if len(turn_ons) == 1 else np.geomspace
    levels = np.append(spread(low, high, count - len(bright)), bright)
    return np.unique([float(f"{level:.3g}") for level in levels])
