"""Test whether a selection reproduces the injections that it was estimated from.

A fit relies on two things: the fraction of pulses that count at each true brightness, and the
brightness at which those are measured. Each is compared with the injections over several ranges of
true brightness, and the worst discrepancy decides.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.selection.equations import SelectionFunction, chance_in_bins
from lunfit_hpc.selection.resampling import noise_clusters
from lunfit_kernels.arrays import Flags, Floats, Integers

FALSE_ALARM_RATE = 0.01
# The comparisons overlap, and a fitted model follows its own data. So the worst of them behaves as
# the worst of about this many independent ones, as measured on injections that obey the paper.
_INDEPENDENT_COMPARISONS = 7
# Discrepancies this small do not matter to a fit, however many injections establish them: in a
# fraction, and in standard deviations of the measurement.
_TOLERATED_FRACTION, _TOLERATED_SHIFT = 0.002, 0.01
_OUTLYING = 0.01  # the share of measurements that are counted as the two tails


class Misfit(NamedTuple):
    """The worst discrepancy between a selection and its injections."""

    p_value: float  # the chance of one as large anywhere, if the selection is right
    description: str

    @property
    def significant(self) -> bool:
        """Whether chance is an unlikely explanation."""
        return self.p_value < FALSE_ALARM_RATE


@dataclass(frozen=True, eq=False)
class MeasurementErrors:
    """How well the paper's methods know the measurement. Their error is no fault of the model."""

    log_noise: float = 0.0  # the standard error of ln σ_d
    # The covariance of the offset and the slope of the calibrated brightness.
    line: Floats = field(default_factory=lambda: np.zeros((2, 2)))


class _Comparison(NamedTuple):
    """A quantity whose sum over each range is as expected, if the selection is right."""

    ranges: Flags  # (ranges, injections)
    seen: Floats  # for each injection
    expected: Floats
    variances: Floats  # of each sum, if the injections are independent and the selection is exact
    describe: Callable[[Flags], str]  # what was found in one range


def counted(selection: SelectionFunction) -> Floats:
    """1 for each injection that would count as a pulse, and 0 for the others.

    One that was found but not measured gets the chance that it lies above the cut.
    """
    injections = selection.injections
    assert injections is not None
    s = measured_brightness(selection)
    counts = (injections.detected & (s >= selection.cut)).astype(float)
    unknown = injections.detected & np.isnan(s)
    if not unknown.any():
        return counts
    levels, level = np.unique(injections.injected[unknown], return_inverse=True)
    before_cut = np.maximum(selection.recovery_before_cut(levels), 1e-300)
    counts[unknown] = (selection.true_recovery(levels) / before_cut)[level]
    return counts


def misfit(selection: SelectionFunction, errors: MeasurementErrors | None = None) -> Misfit:
    """Compare a selection with its own injections."""
    injections, errors = selection.injections, errors or MeasurementErrors()
    assert injections is not None
    t, s, cluster = injections.injected, measured_brightness(selection), noise_clusters(injections)
    # A sum moves with a parameter by its covariance with the derivative of ln P(s | t).
    noise = selection.noise or np.inf
    z = np.clip(np.nan_to_num(s - t) / noise, -4, 4)
    derivatives = np.array([z**2 - 1, z / noise, z * t / noise]) * np.isfinite(s)
    their_variances = np.array([np.full(len(t), 2.0), np.full(len(t), noise**-2), (t / noise) ** 2])

    worst, description = 0.0, ""
    for ranges, seen, expected, variances, describe in _comparisons(selection, t, s):
        members, residuals = ranges.T.astype(float), seen - expected
        # The model bounds that covariance. Without the bound, a bad misfit would excuse itself.
        bounds = np.sqrt(variances * (their_variances @ members))
        moved = np.clip((derivatives * seen) @ members, -bounds, bounds)
        by_noise, by_line = moved[0] * errors.log_noise, moved[1:]
        variances = variances + by_noise**2 + (by_line * (errors.line @ by_line)).sum(axis=0)
        if cluster.max() + 1 < len(cluster):
            variances += [_shared_variance(residuals[rows], cluster[rows]) for rows in ranges]
        sigmas = np.abs(residuals @ members) / np.sqrt(variances)
        if sigmas.max(initial=0) > worst:
            worst, rows = float(sigmas.max()), ranges[sigmas.argmax()]
            where = f"at true {selection.unit} {t[rows].min():.3g}–{t[rows].max():.3g}"
            description = f"{where}, {describe(rows)}"
    return Misfit(min(2 * _INDEPENDENT_COMPARISONS * float(ndtr(-worst)), 1.0), description)


def _shared_variance(residuals: Floats, cluster: Integers) -> float:
    """What a sum's variance gains because injections that share a stretch of noise err together."""
    together = np.bincount(cluster, residuals - residuals.mean())
    return max(float(together @ together - len(residuals) * residuals.var()), 0.0)


def measured_brightness(selection: SelectionFunction) -> Floats:
    """The injections' calibrated brightness, with NaN where there is none."""
    injections = selection.injections
    assert injections is not None
    if injections.measured is None:
        return np.full(len(injections.injected), np.nan)
    s = selection.calibrated(injections.measured)
    return np.where(np.isfinite(s), s, np.nan)


def _comparisons(selection: SelectionFunction, t: Floats, s: Floats) -> Iterator[_Comparison]:
    levels, level = np.unique(t, return_inverse=True)
    at_levels = selection.true_recovery(levels)
    expected, counts = at_levels[level], counted(selection)
    risen = (np.maximum.accumulate(at_levels) / max(at_levels.max(), 1e-300))[level]
    rising, plateau = risen < 0.9, risen >= 0.9
    first, second = np.quantile(t[plateau], [1 / 3, 2 / 3]) if plateau.any() else (0, 0)
    thirds = plateau & (t <= first), (t > first) & (t <= second), plateau & (t > second)
    steps = risen < 0.1, (risen >= 0.1) & (risen < 0.5), (risen >= 0.5) & rising

    yield _fraction(_ranges(rising, *steps, *thirds), counts, expected, "are found above the cut")

    known = (counts == 1) & np.isfinite(s) & (expected > 1e-12)
    # A table that gives the injected brightness as the measured one says nothing of the noise.
    if np.allclose(s[known], t[known], rtol=1e-3, atol=0):
        return
    # Each measurement's rank among those that the model gives, from −1 to 1, should be uniform.
    rank = np.zeros(len(t))
    edges = np.vstack((s[known], np.full(known.sum(), np.inf)))
    rank[known] = 1 - 2 * chance_in_bins(selection, edges, t[known])[0] / expected[known]
    shift, spread = np.sqrt(3) * rank, np.sqrt(5) * (3 * rank**2 - 1) / 2  # each has variance 1
    ranges = _ranges(*(known & part for part in (risen < 0.5, rising, *thirds)))
    yield _score(ranges, shift, "the injections are measured {}", ("fainter", "brighter"))
    yield _score(ranges, spread, "the injections' measurements scatter {}", ("less", "more"))
    outlying = (np.abs(rank) > 1 - _OUTLYING).astype(float)
    yield _fraction(known[None], outlying, np.full(len(t), _OUTLYING), "are measured far off")


def _ranges(*candidates: Flags) -> Flags:
    """Those that hold any injections."""
    ranges = np.array(candidates)
    return ranges[ranges.any(axis=1)]


def _fraction(ranges: Flags, seen: Floats, chance: Floats, what: str) -> _Comparison:
    """How often something happens, beside its chance."""

    def describe(rows: Flags) -> str:
        return (
            f"{seen[rows].mean():.1%} of the injections {what}, and it predicts "
            f"{chance[rows].mean():.1%}"
        )

    tolerated = _TOLERATED_FRACTION * np.count_nonzero(ranges, axis=1)
    # The 1 allows for a stray event or two where none is expected.
    variances = ranges @ (chance * (1 - chance)) + tolerated**2 + 1
    return _Comparison(ranges, seen, chance, variances, describe)


def _score(ranges: Flags, scores: Floats, what: str, sides: tuple[str, str]) -> _Comparison:
    """A quantity of mean 0 and variance 1. `sides` are the words for too low and too high."""

    def describe(rows: Flags) -> str:
        return f"{what.format(sides[bool(scores[rows].sum() > 0)])} than it predicts"

    sizes = np.count_nonzero(ranges, axis=1)
    variances = sizes + (_TOLERATED_SHIFT * sizes) ** 2
    return _Comparison(ranges, scores, np.zeros(len(scores)), variances, describe)
