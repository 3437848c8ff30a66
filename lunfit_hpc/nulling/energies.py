"""Measuring every rotation with a linear sum over the emitting phases.

The weights of each half of the rotations come from the profile of the other half, so that a
rotation's own noise cannot raise its energy. The same sums at other phases measure the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.nulling.folding import Folded, fold, unit_rotations
from lunfit_hpc.nulling.noise import Noise
from lunfit_hpc.nulling.profile import (
    ProfileSums,
    best_boxcar,
    emission,
    emitting_phases,
    energy_sums,
    find_hums,
    halves,
    pulse_weights,
)
from lunfit_hpc.nulling.records import Fold, PulseStack, RotationEnergies, StackImage
from lunfit_hpc.nulling.series import FoldableSeries, Stretch
from lunfit_hpc.nulling.unphased import PulseOdds, draw_phases, without_phase
from lunfit_kernels.arrays import Floats, Integers

_FEWEST_BINS = 8
_NOT_PERIODIC = (
    "No pulses are seen at a steady phase near the period given, so the rotations cannot be "
    "measured. Check the period and the DM."
)
_TOO_FAINT = (
    "The pulses are too faint to fix the phase in much of the data, so the rotations cannot be "
    "measured. Leave out the shortest observations, or fold them with an ephemeris."
)
_OWN_PROFILE_SNR = 40.0  # an observation with less takes the weights of all together
_FLANKS = (16.0, 4.0, 1.0)  # of the baseline on each side, in widths of the pulse
_QUIETER = 0.95  # a nearer baseline is taken if it lowers the noise by this factor
_LEAST_PRESENT = 0.5  # of the weights; a rotation with less is missing
_PHASE_ROUNDS, _PHASE_DRAWS = 2, 6
_BRIGHT = 5.0  # σ; noise hardly reaches it at any phase
_IMAGE_ROWS, _IMAGE_RUNS, _IMAGE_BINS = 2000, 8, 256
_MOST_OFF = 800_000  # off-pulse energies in all, beyond one for each rotation
# Rotations are unusable if the typical pulse is below this S/N and over this share has no phase.
_FAINT, _MOSTLY = 4.0, 0.3


@dataclass(frozen=True, eq=False)
class _Measure:
    """The sums for one observation."""

    shape: Floats  # of its profile
    sums: tuple[Floats, Floats]  # for each half of the rotations

    @classmethod
    def of(cls, profile: ProfileSums, example: Floats, pulse: float) -> Self:
        """Take the widest baseline, unless a narrower one lowers the noise of `example`."""
        shape, example = emission(profile.profile(), pulse), np.nan_to_num(example)
        weights, best, least = pulse_weights(shape), 0, np.inf
        hums = find_hums(example, weights == 0)
        for flank in np.ceil(np.array(_FLANKS) * weights.sum()).astype(int).tolist():
            sums = energy_sums(weights, flank, hums)
            off = example @ sums[:, 1:]
            noise = float(np.mean(abs(off - np.median(off, axis=0))) / (weights @ sums[:, 0]))
            if noise < _QUIETER * least:
                best, least = flank, noise
        first, second = (pulse_weights(emission(profile.profile(half), pulse)) for half in (1, 0))
        return cls(shape, (energy_sums(first, best, hums), energy_sums(second, best, hums)))

    def energies(self, stack: Floats, columns: int) -> Floats:
        """(rotations, columns): the on-pulse energy, and then the off-pulse ones."""
        energies, half = np.full((len(stack), columns), np.nan), halves(len(stack))
        for rows, sums in zip((half, ~half), self.sums, strict=True):
            own, sums = stack[rows], sums[:, :columns]
            values = own @ sums
            for row in np.flatnonzero(np.isnan(values[:, 0]) & np.isfinite(own).any(axis=1)):
                values[row] = _partly_masked(own[row], sums)
            energies[rows, : sums.shape[1]] = values
        energies[np.isnan(energies[:, 0])] = np.nan
        return energies


def _partly_masked(rotation: Floats, sums: Floats) -> Floats:
    """The sums over the unmasked bins, with the baseline's weights scaled to cancel the pulse's."""
    present = np.isfinite(rotation)
    pulse, baseline = sums[present].clip(0), sums[present].clip(None, 0)
    with np.errstate(all="ignore"):
        left = pulse - baseline * pulse.sum(axis=0) / baseline.sum(axis=0)
        values = rotation[present] @ left / np.linalg.norm(left, axis=0)
    enough = pulse.sum(axis=0) >= _LEAST_PRESENT * sums.clip(0).sum(axis=0)
    return np.where(
        enough & (baseline.sum(axis=0) < 0.2 * sums.clip(None, 0).sum(0)), values, np.nan
    )


def stack_energies(stacks: Sequence[PulseStack], seed: int = SEED) -> RotationEnergies:
    """The energy of each row of these stacks, in order."""
    for stack in stacks:
        if stack.values.ndim != 2 or stack.values.shape[1] < _FEWEST_BINS or not len(stack.values):
            raise InputError(
                f"{stack.name}: a pulse stack needs rotations of at least {_FEWEST_BINS} phase "
                f"bins, but this has the shape {stack.values.shape}."
            )
    energies = series_energies([FoldableSeries.of_stack(stack) for stack in stacks], seed)
    timed = all(stack.period for stack in stacks)
    return energies if timed else replace(energies, time=None)


class _Measurements:
    """The energies of each stretch, under the numbers of its observation and of itself."""

    def __init__(self, all_series: Sequence[FoldableSeries], folded: Folded) -> None:
        self._all_series, self._folded = all_series, folded
        self.measures = _measures(all_series, folded)
        rotations = sum(series.length / series.period for series in all_series)
        columns = max(sums.shape[1] for measure in self.measures for sums in measure.sums)
        self._columns = min(columns, 2 + int(_MOST_OFF / rotations))
        self.parts = {
            (i, k): self._measured(i, stretch)
            for i, stretches in enumerate(folded.stretches)
            for k, stretch in enumerate(stretches)
        }
        self._others: dict[tuple[int, int], list[Stretch]] = {}

    def _measured(self, index: int, stretch: Stretch) -> Floats:
        folded = self._folded
        stack = unit_rotations(self._all_series[index], stretch, folded.bins, folded.frame)
        return self.measures[index].energies(stack, self._columns)

    def _move(self, i: int, k: int, stretch: Stretch) -> None:
        self._folded.stretches[i][k], self.parts[i, k] = stretch, self._measured(i, stretch)

    def draw_unknown_phases(self, rng: np.random.Generator) -> bool:
        """Fit the source and draw the phases in turn. Returns whether that can be trusted."""
        folded, stretches = self._folded, self._folded.stretches
        unphased = [(i, k) for i, k in self.parts if not stretches[i][k].known]
        if not unphased:
            return True
        for i, k in unphased:
            # The best line of an empty stretch runs through its highest noise.
            if stretches[i][k].score < 0 and not (self.parts[i, k][:, 0] > _BRIGHT).any():
                self._move(i, k, without_phase(stretches[i][k]))
        for _ in range(_PHASE_ROUNDS):
            every = np.vstack(list(self.parts.values()))
            noise = Noise.from_off(every[:, 1:][np.isfinite(every[:, 1:])])
            odds = PulseOdds.fitted(every[:, 0] / noise.rms, every[:, 1:] / noise.rms)
            for i, k in unphased:
                sums = folded.centred(self.measures[i].sums[0][:, 0]) / noise.rms
                uniforms = rng.random(_PHASE_DRAWS)
                drawn = draw_phases(self._all_series[i], stretches[i][k], sums, odds, uniforms)
                self._move(i, k, drawn[0])
                self._others[i, k] = drawn[1:]
        unknown = sum(len(self.parts[i, k]) for i, k in unphased if not stretches[i][k].known)
        return odds.typical > _FAINT or unknown < _MOSTLY * len(every)

    def redrawn(self) -> tuple[Integers | None, Floats | None]:
        """The rotations whose phase is not known, and their energies at its further draws."""
        rows, values, first = list[Integers](), list[Floats](), 0
        for (i, k), part in self.parts.items():
            if (i, k) in self._others and not self._folded.stretches[i][k].known:
                # At another phase, one rotation more or less may fit in the stretch.
                on = [self._measured(i, other)[:, 0] for other in self._others[i, k]]
                on = [np.append(each, np.full(len(part), np.nan))[: len(part)] for each in on]
                either = np.where(np.isnan(on) | np.isnan(part[:, 0]), part[:, 0], on)
                rows.append(first + np.arange(len(part)))
                values.append(either)
            first += len(part)
        return (np.concatenate(rows), np.hstack(values)) if rows else (None, None)


def series_energies(all_series: Sequence[FoldableSeries], seed: int = SEED) -> RotationEnergies:
    """Fold the observations, and measure each of their rotations."""
    folded = fold(all_series)
    measured, unusable = _Measurements(all_series, folded), None
    parts = measured.parts
    if not any(np.isfinite(part[:, 1:]).any() for part in parts.values()):
        raise InputError(f"{all_series[0].name}: every rotation is masked or constant.")
    if not folded.periodic:
        unusable = _NOT_PERIODIC
    elif not measured.draw_unknown_phases(np.random.default_rng(seed)):
        unusable = _TOO_FAINT
    every, (unphased, redrawn) = np.vstack(list(parts.values())), measured.redrawn()
    counts = np.isfinite(every[:, 1:]).sum(axis=0)  # a window may lie where most bins are masked
    times = [_pulse_times(all_series[i], folded.stretches[i][k]) for i, k in parts]
    folds = [_record(all_series[i], folded, i, each) for i, each in enumerate(measured.measures)]
    return RotationEnergies(
        on=every[:, 0],
        off=every[:, 1:][:, counts >= counts.max() / 2],
        observation=np.repeat([i for i, _ in parts], [len(part) for part in parts.values()]),
        names=tuple(series.name for series in all_series),
        time=np.concatenate(times),
        folds=tuple(folds),
        image=_image(all_series, folded, len(every)),
        warnings=tuple(folded.warnings),
        unphased=unphased,
        redrawn=redrawn,
        unusable=unusable,
    )


def _measures(all_series: Sequence[FoldableSeries], folded: Folded) -> list[_Measure]:
    def measure(index: int, profile: ProfileSums) -> _Measure:
        longest = max(folded.stretches[index], key=lambda each: each.last - each.first)
        example = unit_rotations(all_series[index], longest, folded.bins, folded.frame)
        return _Measure.of(profile, example, folded.frame.pulse)

    snrs = [best_boxcar(profile.profile())[0] for profile in folded.profiles]
    own = {
        i: measure(i, folded.profiles[i]) for i, snr in enumerate(snrs) if snr > _OWN_PROFILE_SNR
    }
    if len(own) < len(snrs):
        common = measure(int(np.argmax([series.length for series in all_series])), folded.total)
        own = dict.fromkeys(range(len(snrs)), common) | own
    return [own[index] for index in range(len(snrs))]


def _pulse_times(series: FoldableSeries, stretch: Stretch) -> Floats:
    return series.start + series.step * series.pulses(stretch)


def _record(series: FoldableSeries, folded: Folded, index: int, measure: _Measure) -> Fold:
    stretches = folded.stretches[index]
    firsts, epochs, periods = np.array([(s.first, s.epoch, s.period) for s in stretches]).T
    return Fold(
        series.name,
        series.start + series.step * firsts,
        series.start + series.step * epochs,
        series.step * periods,
        np.array([stretch.known for stretch in stretches]),
        folded.centred(emitting_phases(measure.shape)),
        best_boxcar(folded.profiles[index].profile())[0],
    )


def _image(all_series: Sequence[FoldableSeries], folded: Folded, count: int) -> StackImage:
    """All rotations, or a few runs of them spread over the data."""
    shown = np.arange(count)
    if count > _IMAGE_ROWS:
        length = _IMAGE_ROWS // _IMAGE_RUNS
        firsts = np.linspace(0, count - length, _IMAGE_RUNS).astype(np.int64)
        shown = (firsts[:, None] + np.arange(length)).ravel()
    bins, rows, first = min(folded.bins, _IMAGE_BINS), [], 0
    for series, stretches in zip(all_series, folded.stretches, strict=True):
        for stretch in stretches:
            last = first + len(series.pulses(stretch))
            if len(own := shown[(shown >= first) & (shown < last)] - first):
                rows.append(unit_rotations(series, stretch, bins, folded.frame)[own])
            first = last
    weights = pulse_weights(emission(folded.total.profile(), folded.frame.pulse))
    middles = (np.arange(bins) + 0.5) * folded.bins / bins - 0.5
    weights = np.interp(middles, np.arange(folded.bins), weights)
    values = np.vstack(rows)
    quiet = values[:, weights == 0]
    values -= (np.nansum(quiet, axis=1) / np.isfinite(quiet).sum(axis=1).clip(1))[:, None]
    return StackImage(values, shown, weights)
