"""How measured brightness follows injected brightness: its scatter, its bias and the calibration.

Each function takes rows of weights on the injections, and answers for every row.
"""

import numpy as np

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.selection.equations import Calibration
from lunfit_hpc.selection.recovery import quantile_bins
from lunfit_kernels.arrays import Flags, Floats, Integers

FEWEST_FOR_A_LINE = 5  # two parameters, and three degrees of freedom for the scatter
_FEWEST_FOR_NOISE = 50  # these give σ_d to 10 %
_LEAST_WEIGHT = 1e-9  # so that a half which holds none of some injections still has an answer
_OUTLIER_SIGMAS = 6  # Gaussian noise never strays so far
# A bias is reported if it passes 5 % by this many standard errors. Ten places are looked at.
_TOLERATED_BIAS, _BIAS_SIGMAS = 0.05, 2.5


def fit_lines(injected: Floats, measured: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Offsets a and slopes b of measured = a + b × injected. With one level, b is 1."""
    origin = injected.mean()
    t = injected - origin
    terms = np.array([np.ones(len(t)), t, measured, t * t, t * measured])
    sums = terms @ weights.T + _LEAST_WEIGHT * terms.sum(axis=1, keepdims=True)
    mean_t, mean_s, mean_tt, mean_ts = sums[1:] / sums[0]
    if np.ptp(injected) == 0:
        return mean_s - origin, np.ones(len(weights))
    slopes = (mean_ts - mean_t * mean_s) / (mean_tt - mean_t**2)
    return mean_s - slopes * (mean_t + origin), slopes


def calibrations(injected: Floats, measured: Floats, weights: Floats) -> list[Calibration]:
    """The line through injections that are bright enough for all to be recovered."""
    if len(injected) < FEWEST_FOR_A_LINE or np.ptp(injected) == 0:
        raise InputError(
            "--calibrate needs measured brightness at two or more fully recovered levels. "
            "Name the column with --measured-column, or inject brighter pulses."
        )
    kept = without_outliers(injected, measured)
    offsets, slopes = fit_lines(injected[kept], measured[kept], weights[:, kept])
    if not (slopes > 0).all():
        raise InputError(
            "Measured brightness does not clearly rise with injected brightness, so it cannot "
            "be calibrated. Check --measured-column, or inject a wider range."
        )
    return [Calibration(a, b) for a, b in zip(offsets.tolist(), slopes.tolist(), strict=True)]


def residuals(injected: Floats, measured: Floats, used: Flags | None = None) -> Floats:
    """Measured brightness less the straight line through the `used` points, or through all."""
    weights = np.ones(len(injected)) if used is None else used.astype(float)
    offset, slope = fit_lines(injected, measured, weights[None])
    return measured - offset - slope * injected


def without_outliers(injected: Floats, measured: Floats) -> Flags:
    """Which measurements lie within six robust σ of the line; a failed fit must not set σ_d."""
    kept = np.ones(len(injected), dtype=bool)
    for _ in range(3 if len(injected) >= 20 else 0):
        offsets = residuals(injected, measured, kept)
        distance = np.abs(offsets - np.median(offsets))
        sigma = MAD_TO_SIGMA * np.median(distance)
        before, kept = kept, distance <= _OUTLIER_SIGMAS * sigma + 1e-9 * np.abs(measured).max()
        if np.array_equal(kept, before):
            break
    return kept


def brightest(injected: Floats, measured: Floats) -> Integers:
    """The rows of the three brightest levels. Further levels join until there are 50 rows."""
    lowest = min(np.unique(injected)[-3:][0], np.sort(injected)[-_FEWEST_FOR_NOISE:][0])
    top = np.flatnonzero(injected >= lowest)
    return top[without_outliers(injected[top], measured[top])]


def measure_noise(injected: Floats, measured: Floats, weights: Floats) -> Floats:
    """σ_d: the scatter of the measurements, which are those of `brightest`."""
    if len(injected) < FEWEST_FOR_A_LINE:
        raise InputError(
            f"Only {len(injected)} well-recovered injections have a measured brightness, too few "
            "to measure the noise. Give --noise, or inject more bright pulses."
        )
    weights = weights + _LEAST_WEIGHT
    variances = weights @ residuals(injected, measured) ** 2 / weights.sum(axis=1)
    noise = np.sqrt(variances * len(injected) / (len(injected) - 2))
    return np.where(noise > 1e-9 * injected.max(), noise, 0.0)


def bias_warning(
    injected: Floats, measured: Floats, weights: Floats, cut: float, calibrated: bool
) -> Notice | None:
    """`biased_measurement`, if s is off by over 5 % somewhere above the cut, beyond its error.

    The first row of weights gives the estimate, and the scatter of the others its error. A
    measurement of NaN is left out.
    """
    above = (injected >= max(cut, 1e-300)) & ~np.isnan(measured)
    if above.sum() < 10:
        return None
    t, s, weights = injected[above], measured[above], weights.compress(above, axis=1)
    # Bins show a bent relation; the line reaches down to the cut, where few may be recovered.
    members = quantile_bins(t, 8)[:, None] == np.arange(8)
    members = members[:, members.sum(axis=0) >= 5]
    offsets, slopes = fit_lines(t, s, weights)
    ends = np.array([cut if cut > 0 else t.min(), t.max()])
    places = np.append(t @ members / members.sum(axis=0), ends)
    weights = weights + _LEAST_WEIGHT
    binned = weights @ (members * (s - t)[:, None]) / (weights @ members)
    biases = np.hstack((binned, offsets[:, None] + (slopes[:, None] - 1) * ends)) / places
    excess = np.abs(biases[0]) - _BIAS_SIGMAS * biases[1:].std(axis=0)
    worst = int(excess.argmax())
    if excess[worst] <= _TOLERATED_BIAS:
        return None
    remedy = (
        "A straight line does not calibrate it: raise --cut, or use a better measurement."
        if calibrated
        else "Use --calibrate to map measured brightness onto the injected scale."
    )
    return Notice(
        "biased_measurement",
        f"Measured brightness is off by {biases[0, worst]:+.0%} at {places[worst]:.3g} (measured ≈ "
        f"{slopes[0]:.3g} × injected {offsets[0]:+.3g}), and the fit assumes no bias. {remedy}",
    )
