"""Folding several observations onto one profile, and checking the period that was given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.nulling.phase import KNOWN, MOST_BINS, ORBITAL, evidence, find_phases
from lunfit_hpc.nulling.profile import ProfileSums, best_boxcar, best_shift, emission, pulse_weights
from lunfit_hpc.nulling.series import CENTRED, FoldableSeries, Frame, Stretch
from lunfit_kernels.arrays import Floats

_SOME_EVIDENCE = 1.0  # the score of a stretch that adds to the profile
_NOISY_ROTATION = 3.0  # times the noise of its neighbours; such a rotation is missing
_BINS_FOR_NOISE = 4000  # so many bins give the noise to about 1 %
_MOST_GAPS = 3  # gaps in the profile that are tried as the start of a rotation
_ROTATIONS_FOR_FRAME = 2000  # on which those starts are compared
_ALIKE = 0.75  # the least ratio of two peaks that may be one pulse seen twice


@dataclass(frozen=True, eq=False)
class Folded:
    """Each observation's stretches, and its profile in the `frame`."""

    stretches: list[list[Stretch]]
    profiles: list[ProfileSums]
    total: ProfileSums
    bins: int
    frame: Frame
    periodic: bool  # whether pulses at a steady phase are seen at all
    warnings: list[Notice]

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values by bin of the frame, turned to have the main pulse in the middle."""
        return np.roll(values, round((0.5 - self.frame.pulse) * self.bins))


def unit_rotations(
    series: FoldableSeries, stretch: Stretch, bins: int, frame: Frame = CENTRED
) -> Floats:
    """The rotations of a stretch, in units of the noise in one bin at their time."""
    stack = series.rotations(stretch, bins, frame)
    # Differences of neighbouring bins, away from the pulse, hardly feel it or the baseline.
    away = abs(((np.arange(bins - 1) + 1) / bins - frame.pulse + 0.5) % 1 - 0.5) > 1 / 6
    outer = np.diff(stack)[:, away]
    present = np.isfinite(outer)
    noise = np.sqrt(np.sum(outer**2, axis=1, where=present) / (2 * present.sum(axis=1).clip(1)))
    rows = np.flatnonzero(noise > 0)
    if len(rows) == 0:
        return stack * np.nan
    size = min(max(_BINS_FOR_NOISE // outer.shape[1], 15), len(rows)) | 1
    usual = np.interp(np.arange(len(stack)), rows, median_filter(noise[rows], size, mode="mirror"))
    if outer.shape[1] >= 16:
        # A bright interpulse raises the mean square, but not the median.
        loud = np.flatnonzero(noise > _NOISY_ROTATION * usual)
        if len(loud):
            middle = np.nanmedian(abs(outer[loud]), axis=1)
            stack[loud[middle > _NOISY_ROTATION * usual[loud]]] = np.nan
    stack /= usual[:, None]
    return stack


def fold(all_series: Sequence[FoldableSeries]) -> Folded:
    """Find the phase of every stretch, and line their profiles up."""
    found = [find_phases(series, series.period) for series in all_series]
    notices = []
    ratio = _period_ratio(all_series, found)
    if abs(ratio - 1) > ORBITAL and not all_series[0].is_stack:
        found = [find_phases(series, series.period * ratio) for series in all_series]
        given = all_series[0].period * all_series[0].step
        message = (
            f"The pulses repeat every {given * _period_ratio(all_series, found):.7g} s, not every "
            f"{given:.7g} s. The rotations were measured at the period found; correct --period."
        )
        notices.append(Notice("period_differs", message))
    periodic = bool(evidence([stretch for own in found for stretch in own]) > KNOWN - 1)
    shortest = min(stretch.period for own in found for stretch in own)
    stacks = [series.period for series in all_series if series.is_stack]
    bins = int(min(min(stacks, default=shortest), MOST_BINS))
    profiles = _line_up(all_series, found, bins)
    total = sum(profiles[1:], profiles[0])
    frame, linked = _choose_frame(all_series, found, emission(total.profile()))
    if frame != CENTRED:
        profiles = [
            _profile(series, own, bins, frame)
            for series, own in zip(all_series, found, strict=True)
        ]
        total = sum(profiles[1:], profiles[0])
    if periodic and not linked:
        notices += _period_too_long(total.of_every_rotation())
    return Folded(found, profiles, total, bins, frame, periodic, notices)


def _profile(
    series: FoldableSeries, stretches: list[Stretch], bins: int, frame: Frame
) -> ProfileSums:
    stacks = (unit_rotations(series, s, bins, frame) for s in stretches if s.score > _SOME_EVIDENCE)
    parts = (ProfileSums.of(np.nan_to_num(stack), frame.pulse) for stack in stacks)
    return sum(parts, ProfileSums.empty(bins))


def _choose_frame(
    all_series: Sequence[FoldableSeries], found: list[list[Stretch]], shape: Floats
) -> tuple[Frame, bool]:
    """Begin the rotations in a gap of the profile, so that what nulls together stays together.

    An interpulse may share its nulls with the main pulse before it or with the one after. The
    energies vary most when it is joined to the right one. Also returns whether that was clear.
    """
    bins, turn = len(shape), int(shape.argmax())
    ends = turn + np.flatnonzero(np.diff(np.roll(shape, -turn) == 0, append=False)).reshape(-1, 2)
    widths = np.diff(ends)[:, 0]
    gaps = ends[np.argsort(-widths)][: np.count_nonzero(widths >= 0.2 * widths.max())]
    cuts = (gaps[:_MOST_GAPS].sum(axis=1) // 2 + 1) % bins
    if len(cuts) == 1 and min(cuts[0], bins - cuts[0]) < widths.max() / 4:
        return CENTRED, False
    choices = [(Frame((0.5 - cut / bins) % 1, True), cut) for cut in cuts.tolist()]
    if all_series[0].is_stack:
        choices = [(replace(choices[0][0], across_rows=False), choices[0][1]), *choices]
    if len(cuts) == 1:
        return choices[0][0], False

    weights, powers, count = pulse_weights(shape), np.zeros(len(choices)), 0
    pairs = [(series, s) for series, own in zip(all_series, found, strict=True) for s in own]
    for series, stretch in sorted(pairs, key=lambda pair: -pair[1].score):
        for index, (frame, cut) in enumerate(choices):
            stack = np.nan_to_num(unit_rotations(series, stretch, bins, frame))
            energies = stack @ np.roll(weights, -cut)
            powers[index] += np.sum((energies - energies.mean()) ** 2)
        if (count := count + len(energies)) > _ROTATIONS_FOR_FRAME:
            break
    margin = 1 + 1 / np.sqrt(count)
    best = int(powers.argmax()) if powers.max() > margin * powers[0] else 0
    return choices[best][0], bool(powers.max() > margin**6 * powers.min())


def _period_ratio(all_series: Sequence[FoldableSeries], found: list[list[Stretch]]) -> float:
    """The period of the stretch with the median evidence, over the one given."""
    pairs = [
        (stretch.period / series.period, stretch.score)
        for series, own in zip(all_series, found, strict=True)
        for stretch in own
        if stretch.known
    ]
    if not pairs:
        return 1.0
    ratios, scores = np.array(pairs).T
    return float(np.quantile(ratios, 0.5, weights=scores, method="inverted_cdf"))


def _line_up(
    all_series: Sequence[FoldableSeries], found: list[list[Stretch]], bins: int
) -> list[ProfileSums]:
    """Shift the stretches in `found` onto the profile of those with more evidence."""
    empty = ProfileSums.empty(bins)
    profiles, total = [empty] * len(found), empty
    places = [(i, k) for i, own in enumerate(found) for k in range(len(own))]
    for i, k in sorted(places, key=lambda place: -found[place[0]][place[1]].score):
        stretch = found[i][k]
        if stretch.score < _SOME_EVIDENCE and total is not empty:
            break
        sums = ProfileSums.of(np.nan_to_num(unit_rotations(all_series[i], stretch, bins)))
        if total is empty:
            shift = bins // 2 - best_boxcar(sums.profile())[2]
        else:
            shift = best_shift(sums.profile(), emission(total.profile()), bins // 2)
        found[i][k] = replace(stretch, epoch=stretch.epoch - shift * stretch.period / bins)
        profiles[i], total = profiles[i] + sums.rolled(shift), total + sums.rolled(shift)
    return profiles


def _period_too_long(profile: Floats) -> Iterator[Notice]:
    """Warn if the profile repeats k times in a turn: the period is then k times too long."""
    bins, (snr, width, middle) = len(profile), best_boxcar(profile)
    profile = profile - np.quantile(profile, 0.4)
    window = middle + np.arange(-(width // 2), width // 2 + 1)
    for factor in range(min(8, bins // (2 * width)), 1, -1):
        shifts = np.rint(np.arange(factor) * bins / factor).astype(int)
        peaks = profile[(window + shifts[:, None]) % bins].sum(axis=1) / np.sqrt(len(window))
        between = profile[(window + shifts[:, None] + shifts[1] // 2) % bins].sum(axis=1).mean()
        level = between / np.sqrt(len(window))
        if (peaks - level).min() > max(_ALIKE * (peaks - level).max() - 3, 0.3 * snr, 3):
            yield Notice(
                "period_too_long",
                f"The profile has {factor} like peaks, evenly spaced, so the true period is "
                f"probably 1/{factor} of the one used, and the nulling fraction too low. Check "
                "--period; if these are an interpulse and its main pulse, all is well.",
            )
            return
