"""The paper's forward model: D(s) without the measured brightness of missed injections.

D is 0, then a polynomial, then a ceiling (Dong et al. 2024, eq. 12). Its convolution with the noise
(eq. 13) is fitted to the recovered fractions by binomial maximum likelihood.

Undoing a convolution is ill-posed: a step fits nearly as well as a slope, yet N depends on which it
is. So the measured brightness of the recovered injections is fitted too, where it is known.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr, xlogy

from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import piecewise_polynomial
from lunfit_hpc.selection.recovery import RecoveryFit, quantile_bins
from lunfit_kernels.arrays import Flags, Floats

MAX_ORDER = 10  # as in the paper
# Injections off a grid are gathered into levels: enough to follow the turn-on, and each with enough
# trials for a χ².
_FEWEST_LEVELS, _MOST_LEVELS, _TRIALS_PER_LEVEL = 8, 100, 10
# Measured brightness is counted in this many bins across the turn-on, and D is summed over a few
# points in each.
_MEASURED_BINS, _POINTS_PER_BIN = 24, 4
_LEAST_FALL = 0.05  # a smaller drop in the recovery of bright pulses is taken for noise
# The optimiser's limit on evaluations. A replica starts from the best fit, and so needs fewer.
_EVALUATIONS, _REPLICA_EVALUATIONS = 40, 12
# Now and then interference triggers on a faint injection, or hides a bright one. This much is
# allowed for, so that one such trial cannot drag a join.
_STRAY = 1e-4


class _Counts(NamedTuple):
    """The injections, under one set of weights."""

    noise: float
    trials: Floats  # at each level
    found: Floats
    # Around the turn-on in measured brightness: (bins, points) with the injections that should
    # be measured near each point, and the recovered ones in each bin.
    points: Floats
    exposure: Floats
    seen: Floats


class ForwardFit:
    """Orders 1 to 10 are fitted, and the one whose reduced χ² is nearest 1 is kept.

    A parameter vector holds the polynomial's start and ln of its span, both in units of the
    turn-on's width, and then the heights that `piecewise_polynomial` takes. `measured` is on the
    injected scale, or None if it is unknown or biased.
    """

    def __init__(
        self,
        injected: Floats,
        detected: Flags,
        measured: Floats | None,
        noise: float,
        trend: RecoveryFit,
    ) -> None:
        most = int(np.clip(len(injected) // _TRIALS_PER_LEVEL, _FEWEST_LEVELS, _MOST_LEVELS))
        self._injected, self._detected = injected, detected
        self._level = quantile_bins(injected, most)
        self._t = np.bincount(self._level, injected) / np.bincount(self._level)
        expected = trend(self._t)
        ceiling = float(expected.max())
        # No polynomial follows a pipeline that loses very bright pulses. The noise hardly matters
        # there, so that fall is taken from the recovery itself.
        peak = int(expected.argmax())
        falls = peak >= 2 and expected[-1] < ceiling - _LEAST_FALL
        self._used = slice(peak + 1 if falls else None)
        self._fall = self._t[peak:], expected[peak:] / ceiling
        turn_on = trend.curve
        low, high = (turn_on.first_reaching(x * ceiling) or 0.0 for x in (0.1, 0.9))
        self._origin, self._scale = low, max(high - low, noise, 1e-6 * self._t[-1])

        counts = self._count(np.ones(len(injected)), measured, noise)
        # Each parameter needs a level of its own at which the outcome is in doubt.
        relative = expected[self._used] / ceiling
        doubtful = np.count_nonzero(
            np.minimum(relative, 1 - relative) * counts.trials[self._used] > 0.2
        )
        parameters, fits = np.array([0.0, 0.0, min(ceiling, 0.999)]), []
        for order in range(1, int(np.clip(doubtful - 3, min(3, len(relative) - 1), MAX_ORDER)) + 1):
            # Levels beyond the joins do not pull on them, so one start is wider than need be.
            places = low + self._scale * (2.2 * np.arange(1, order + 1) / order - 0.6)
            starts = parameters, np.array([-0.6, math.log(2.2), *trend(places)])
            parameters = min(
                (self._fit(start, counts, _EVALUATIONS) for start in starts), key=lambda f: f[1]
            )[0]
            fits.append((self._reduced_chi2(parameters, counts), order, parameters))
            parameters = _raised(parameters)
        self.reduced_chi2, self.order, self._parameters = min(fits, key=lambda f: abs(f[0] - 1))

    @property
    def curve(self) -> Curve:
        """The fitted D(s)."""
        return self._with_fall(self._polynomial(self._parameters))

    def reweighted_curve(self, weights: Floats, measured: Floats | None, noise: float) -> Curve:
        """The fit again, at the same order, with weights on the injections."""
        counts = self._count(weights, measured, noise)
        parameters = self._fit(self._parameters, counts, _REPLICA_EVALUATIONS)[0]
        return self._with_fall(self._polynomial(parameters))

    def _count(self, weights: Floats, measured: Floats | None, noise: float) -> _Counts:
        trials = np.bincount(self._level, weights)
        found = np.bincount(self._level, weights * self._detected)
        if measured is None or noise == 0:
            nothing = np.empty((0, _POINTS_PER_BIN))
            return _Counts(noise, trials, found, nothing, nothing, np.empty(0))
        edges = self._origin + self._scale * np.linspace(
            -1, 1.5, _MEASURED_BINS * _POINTS_PER_BIN + 1
        )
        # Off a grid the levels are too coarse for this, so the injections are binned afresh.
        reach = edges[0] - 4 * noise, edges[-1] + 4 * noise
        near = np.histogram(self._injected, 200, reach, weights=weights)[0]
        sums = np.histogram(self._injected, 200, reach, weights=weights * self._injected)[0]
        below = near[near > 0] @ ndtr((edges - (sums[near > 0] / near[near > 0])[:, None]) / noise)
        known = self._detected & np.isfinite(measured)
        exposure = np.diff(below) * known.sum() / self._detected.sum()
        seen = np.histogram(measured[known], edges[::_POINTS_PER_BIN], weights=weights[known])[0]
        points, exposure = (
            a.reshape(-1, _POINTS_PER_BIN) for a in ((edges[1:] + edges[:-1]) / 2, exposure)
        )
        return _Counts(noise, trials, found, points, exposure, seen)

    def _polynomial(self, parameters: Floats) -> Curve:
        start = self._origin + self._scale * parameters[0]
        end = start + self._scale * math.exp(parameters[1])
        return piecewise_polynomial(start, end, parameters[2:])

    def _with_fall(self, curve: Curve) -> Curve:
        """The curve, followed by the fall in the recovery of very bright pulses if there is one."""
        t, relative = self._fall
        beyond = t > curve.edges[1]
        if self._used.stop is None or not beyond.any():
            return curve
        tail = Curve.through(
            np.append(curve.edges[1], t[beyond]),
            curve.final_value * np.append(1.0, relative[beyond]),
        )
        padded = np.pad(tail.coefficients, ((0, 0), (0, curve.coefficients.shape[1] - 2)))
        return Curve(
            np.append(curve.edges[0], tail.edges), np.vstack((curve.coefficients[0], padded))
        )

    def _predict(self, curve: Curve, noise: float) -> Floats:
        return _STRAY + (1 - 2 * _STRAY) * curve.convolved(noise, self._t[self._used])

    def _fit(self, start: Floats, counts: _Counts, evaluations: int) -> tuple[Floats, float]:
        """The best parameters from `start`, and half their deviance."""
        trials, found = counts.trials[self._used], counts.found[self._used]

        def residuals(parameters: Floats) -> Floats:
            curve = self._polynomial(parameters)
            expected = trials * self._predict(curve, counts.noise) + 1e-300
            half = _divergence(found, expected) + _divergence(
                trials - found, trials - expected + 2e-300
            )
            if len(counts.seen):
                binned = ((curve(counts.points) + _STRAY) * counts.exposure).sum(axis=1) + _STRAY
                further = _signed(counts.seen - binned, _divergence(counts.seen, binned))
            else:
                # With nothing else to go on, the joins are taken to be 3 σ_d apart or more.
                further = 2 * np.maximum(
                    0, np.log([3 * counts.noise / self._scale + 1e-300]) - parameters[1]
                )
            return np.concatenate((_signed(found - expected, half), further))

        # The start lies within 3 widths of the turn-on's, and the span within a factor e⁴ of it.
        lower = np.append([-3.0, -4.0], np.zeros(len(start) - 2))
        upper = np.append([3.0, 4.0], np.ones(len(start) - 2))
        start = np.clip(start, lower + 1e-6, upper - 1e-6)
        best = least_squares(
            residuals, start, bounds=(lower, upper), ftol=1e-3, max_nfev=evaluations
        )
        return best.x, best.cost

    def _reduced_chi2(self, parameters: Floats, counts: _Counts) -> float:
        """Pearson's χ² per degree of freedom, over the levels at which the outcome is in doubt.

        The variance is the model's, with half a trial added each way, so that a level with none
        or all recovered has an error bar.
        """
        trials, found = counts.trials[self._used], counts.found[self._used]
        expected = trials * self._predict(self._polynomial(parameters), counts.noise)
        in_doubt = (np.minimum(expected, trials - expected) > 0.3) | (
            np.abs(found - expected) > 0.7
        )
        chance = (expected + 0.5) / (trials + 1)
        terms = (found - expected) ** 2 / (trials * chance * (1 - chance))
        return float(terms[in_doubt].sum() / max(int(in_doubt.sum()) - len(parameters), 1))


def _raised(parameters: Floats) -> Floats:
    """The same polynomial, written at the next order."""
    share = np.arange(1, len(parameters)) / (len(parameters) - 1)
    raised = share * np.append(0.0, parameters[2:]) + (1 - share) * np.append(parameters[2:], 0)
    return np.append(parameters[:2], raised)


def _divergence(counts: Floats, expected: Floats) -> Floats:
    """Half the Poisson deviance. Those of hits and of misses add up to the binomial's."""
    return xlogy(counts, counts / expected) - counts + expected


def _signed(difference: Floats, half_deviance: Floats) -> Floats:
    return np.sign(difference) * np.sqrt(2 * np.maximum(half_deviance, 0))
