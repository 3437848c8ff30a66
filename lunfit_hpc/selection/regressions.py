"""The empirical method's two fits: R(t) to all injections, and q(s | t) to the recovered ones.

`response` defines both. Each fit also gives every injection's pull on its parameters, from which
the replicas follow without fitting again.
"""

import math

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtr

from lunfit_hpc.selection.recovery import RecoveryFit, quantile_bins
from lunfit_hpc.selection.response import OUTLIER_WIDTH, outlier_density, outlier_survival
from lunfit_hpc.selection.smoothing import Bumps, Evaluation, Term, maximise
from lunfit_kernels.arrays import Flags, Floats
from lunfit_kernels.elementary import LOG_SQRT_2PI

_MOST_BINS = 300  # injections off a grid are binned for speed, far more finely than any turn-on
_RECOVERY_BUMPS = 6
_FEWEST_STRAYS = 3  # fewer are taken for chance coincidences, and left out of the response
# The measurement has a bump for each step of about 30 % in brightness, within these numbers.
_BUMP_SPACING, _FEWEST_BUMPS, _MOST_BUMPS = 0.3, 4, 12
_LEAST_SCATTER = 1e-3  # of the brightness; q needs a width even if the measurement is exact


class RecoveryRegression:
    """R(t), by binomial maximum likelihood.

    A search that sets a threshold on signal plus Gaussian noise gives a probit that is a straight
    line in t. One whose sensitivity varies by a factor gives a line in ln t. So the probit is a
    line in t^power, plus bumps across the turn-on. The ceiling's logit is a constant plus bumps
    above the turn-on, for a pipeline that loses very bright pulses.
    """

    def __init__(self, injected: Floats, detected: Flags, trend: RecoveryFit) -> None:
        curve, brightest = trend.curve, float(injected.max())
        start, low, half, high, end = map(curve.turn_on, (0.005, 0.16, 0.5, 0.84, 0.995))
        self.turn_on = max(half, float(np.quantile(injected[injected > 0], 0.01)))
        self._width = max((high - low) / 2, 1e-3 * self.turn_on)
        end = min(end, high + 10 * self._width)
        self._on_the_rise = Bumps(start, end, 0.3 * self.turn_on, _RECOVERY_BUMPS)
        self._above = Bumps(high, brightest, 0.3 * self.turn_on, _RECOVERY_BUMPS)

        bins = quantile_bins(injected, _MOST_BINS)
        self._trials, self._found = np.bincount(bins), np.bincount(bins, detected)
        self._t = np.bincount(bins, injected) / self._trials
        terms = [
            Term(0.0, 10.0),  # the probit at the turn-on
            Term(0.0, 1.5),  # ln of its slope, in units of the turn-on's width
            Term(1.0, 0.4),  # the power of t
            Term(0.0, 0.1, _RECOVERY_BUMPS),  # the probit's bumps
            Term(7.0, 3.0),  # the ceiling's logit: 99.9 %, but 80 % is no surprise
            Term(0.0, 0.3, _RECOVERY_BUMPS),  # the ceiling's bumps
            Term(-10.0, 3.0),  # the logit of the stray fraction
        ]
        first = np.concatenate([np.full(term.size, term.mean) for term in terms])
        first[3 + _RECOVERY_BUMPS] = logit(np.clip(np.mean(detected[injected >= end]), 0.05, 0.99))
        self.parameters, covariance = maximise(self._evaluate, terms, first)

        chance, slopes = self._chance_and_slopes(self.parameters)
        scores = (slopes / (chance * (1 - chance))[:, None]) @ covariance
        self.pulls = (detected - chance[bins])[:, None] * scores[bins]
        strays = self._found @ (expit(self.parameters[-1]) / chance)
        self._has_strays = strays >= _FEWEST_STRAYS

    def probit(self, parameters: Floats, t: Floats) -> Floats:
        """The probit at each t, for each row of parameters."""
        level, log_slope, power = np.split(parameters[..., :3], 3, axis=-1)
        # The shift keeps the logarithm finite at t = 0.
        log_ratio = np.log((t + 0.02 * self.turn_on) / (1.02 * self.turn_on))
        power = np.where(np.abs(power) < 1e-9, 1e-9, power)
        line = np.expm1(power * log_ratio) / power * self.turn_on / self._width
        heights = parameters[..., 3 : 3 + _RECOVERY_BUMPS]
        return level + np.exp(log_slope) * line + heights @ self._on_the_rise(t).T

    def ceiling(self, parameters: Floats, t: Floats) -> Floats:
        """The ceiling at each t, for each row of parameters."""
        level, heights = np.split(parameters[..., 3 + _RECOVERY_BUMPS : -1], [1], axis=-1)
        return expit(level + heights @ self._above(t).T)

    def stray(self, parameters: Floats) -> float:
        """The recovered fraction of injections that are too faint to be seen."""
        return float(expit(parameters[-1])) if self._has_strays else 0.0

    def _chance_and_slopes(self, parameters: Floats) -> tuple[Floats, Floats]:
        """R in each bin, and its derivatives as (bins, parameters)."""
        step = 1e-6
        rows = parameters + np.vstack((np.zeros(len(parameters)), step * np.eye(len(parameters))))
        stray = expit(rows[:, -1:])
        with np.errstate(over="ignore", invalid="ignore"):
            rise = ndtr(self.probit(rows, self._t))
        chance = np.clip(stray + (self.ceiling(rows, self._t) - stray) * rise, 1e-12, 1 - 1e-9)
        return chance[0], (chance[1:] - chance[0]).T / step

    def _evaluate(self, parameters: Floats) -> Evaluation:
        chance, slopes = self._chance_and_slopes(parameters)
        missed, variance = self._trials - self._found, chance * (1 - chance)
        return Evaluation(
            float(self._found @ np.log(chance) + missed @ np.log1p(-chance)),
            ((self._found - self._trials * chance) / variance) @ slopes,
            (slopes.T * (self._trials / variance)) @ slopes,
        )


class MeasurementRegression:
    """q(s | t), by maximum likelihood on the recovered injections.

    The location is a straight line in t. Ln of the scale is a line in ln t, and the skew is a
    constant. Each has bumps as well, and a term for the turn-on: where few pulses are recovered,
    they are those that the noise raised, so they read high and scatter less. For a threshold on
    Gaussian noise the excess is in proportion to φ(probit) / Φ(probit).
    """

    def __init__(
        self,
        injected: Floats,
        measured: Floats,
        recovery: RecoveryRegression,
        floor: float | None = None,
    ) -> None:
        self._s, self._recovery = measured, recovery
        # The true end lies below the lowest value by about the gap between neighbouring ones, or by
        # half a step if they were rounded.
        lowest, steps = np.sort(measured)[:5], np.diff(np.unique(measured))
        gap = max(lowest[-1] - lowest[0], steps.min() if len(steps) else 0.0)
        self.floor = float(lowest[0] - gap / 2) if floor is None else floor
        self._range = low, high = float(injected.min()), float(injected.max())
        self._shift = 0.3 * recovery.turn_on
        span = math.log((high + self._shift) / (low + self._shift))
        count = int(np.clip(span / _BUMP_SPACING + 1, _FEWEST_BUMPS, _MOST_BUMPS))
        self._bumps = Bumps(low, high, self._shift, count)
        self._ratio = float(np.median(np.abs(measured)) / np.median(injected[injected > 0])) or 1.0
        rough_location, self._rough_line = self._rough_fit(injected, measured)

        self._t, self._columns = injected, self._design(injected)
        terms = [
            # The location's offset and slope, in units of the turn-on and of the typical s / t;
            # then the turn-on's excess and the bumps, in units of the scale.
            *(Term(0.0, 3.0), Term(1.0, 3.0), Term(0.0, 1.0), Term(0.0, 0.3, count)),
            # ln of the scale over the rough one: its level, slope, turn-on term and bumps.
            *(Term(0.0, 2.0), Term(0.0, 1.0), Term(0.0, 0.3), Term(0.0, 0.1, count)),
            # The skew's level, turn-on term and bumps.
            *(Term(0.0, 0.3), Term(0.0, 0.3), Term(0.0, 0.1, count)),
            Term(0.0, 0.2),  # ln of the tail
            Term(-8.0, 2.0),  # the logit of the share of failed measurements
        ]
        first = np.concatenate([np.full(term.size, term.mean) for term in terms])
        first[-1] = logit(0.01)
        weighted = self._columns[0] / self._rough_scale(injected)[:, None]
        target = rough_location / self._rough_scale(injected)
        first[: count + 3] = np.linalg.solve(
            weighted.T @ weighted + np.diag(np.append([1e-6, 1e-6], np.ones(count + 1))),
            weighted.T @ target,
        )
        self.parameters, covariance = maximise(self._evaluate, terms, first)
        self.pulls = self._log_density_and_scores(self.parameters)[1] @ covariance

    def shape(self, parameters: Floats, t: Floats) -> tuple[Floats, Floats, Floats]:
        """The location, the scale and the skew at each t, for each row of parameters."""
        return self._shape(parameters, t, self._design(t))

    def unselected_location(self, parameters: Floats, t: Floats) -> Floats:
        """The location without the turn-on's excess: about that of all pulses, found or not."""
        without = parameters.copy()
        without[..., 2] = 0
        return self.shape(without, t)[0]

    @staticmethod
    def tail(parameters: Floats) -> float:
        """The weight of the tails; 1 for a Gaussian, and less for heavier ones."""
        return float(np.exp(parameters[-2]))

    @staticmethod
    def outliers(parameters: Floats) -> float:
        """The share of measurements that fail."""
        return float(expit(parameters[-1]))

    def _rough_fit(self, t: Floats, s: Floats) -> tuple[Floats, Floats]:
        """A start that outliers cannot move: each injection's location, and a line for ln scale."""
        bins = quantile_bins(t, int(np.clip(len(t) // 25, 2, 10)))
        members = [bins == number for number in range(bins.max() + 1)]
        places = np.array([np.median(t[rows]) for rows in members])
        # Ratios are interpolated, so that the ends go on rising with t.
        ratios = [np.median(s[rows] / (t[rows] + self._shift)) for rows in members]
        location = np.interp(t, places, ratios) * (t + self._shift)
        scales = np.array([np.quantile(np.abs(s - location)[rows], 0.68) for rows in members])
        scales = np.maximum(scales, _LEAST_SCATTER * self._ratio * (places + self._shift))
        sizes = np.bincount(bins)
        if len(places) == 1:
            return location, np.array([0.0, math.log(scales[0])])
        return location, np.polyfit(self._log_t(places), np.log(scales), 1, w=np.sqrt(sizes))

    def _log_t(self, t: Floats) -> Floats:
        """ln t about the turn-on, held beyond the recovered injections."""
        return np.log((np.clip(t, *self._range) + self._shift) / (1.3 * self._recovery.turn_on))

    def _rough_scale(self, t: Floats) -> Floats:
        return np.exp(np.polyval(self._rough_line, self._log_t(t)))

    def _design(self, t: Floats) -> list[Floats]:
        """The columns whose weighted sums are the location, ln of the scale, and the skew."""
        probit = np.clip(self._recovery.probit(self._recovery.parameters, t), -8, 8)
        excess = np.exp(-0.5 * probit**2 - LOG_SQRT_2PI - log_ndtr(probit))
        ones, missed, bumps = np.ones(len(t)), ndtr(-probit), self._bumps(t)
        line = self._ratio * np.column_stack((self._recovery.turn_on * ones, t))
        departures = self._rough_scale(t)[:, None] * np.column_stack((excess, bumps))
        return [
            np.hstack((line, departures)),
            np.column_stack((ones, self._log_t(t), missed, bumps)),
            np.column_stack((ones, missed, bumps)),
        ]

    def _shape(
        self, parameters: Floats, t: Floats, columns: list[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        parts = np.split(parameters, np.cumsum([block.shape[1] for block in columns]), axis=-1)
        location, log_scale, skew = (
            part @ block.T for part, block in zip(parts, columns, strict=False)
        )
        return location, self._rough_scale(t) * np.exp(np.clip(log_scale, -3, 5)), skew

    def _log_density_and_scores(self, parameters: Floats) -> tuple[Floats, Floats]:
        """ln q of each injection, and its derivatives as (injections, parameters)."""
        location, scale, skew = self._shape(parameters, self._t, self._columns)
        tail, outliers = self.tail(parameters), self.outliers(parameters)
        z, z_floor = (self._s - location) / scale, (self.floor - location) / scale
        log_core, core_slopes = _log_sinh_arcsinh(z, z_floor, skew, tail)

        above_floor = outlier_survival(z_floor)
        log_failed = np.log(outliers * outlier_density(z) / above_floor)
        log_density = np.logaddexp(np.log1p(-outliers) + log_core, log_failed)
        failed = np.exp(log_failed - log_density)  # the chance that this measurement failed
        by_z, by_floor, by_skew, by_tail = (1 - failed) * core_slopes
        by_z -= failed * 3 * z / (2 * OUTLIER_WIDTH**2 + z**2)
        by_floor += failed * outlier_density(z_floor) / above_floor
        slopes = -(by_z + by_floor) / scale, -(by_z * z + by_floor * z_floor) - 1, by_skew
        blocks = [s[:, None] * block for s, block in zip(slopes, self._columns, strict=True)]
        scores = np.column_stack((*blocks, by_tail, failed - outliers))
        return log_density - np.log(scale), scores

    def _evaluate(self, parameters: Floats) -> Evaluation:
        # A step that goes too far may overflow. Its ln L is then NaN, and it is refused.
        with np.errstate(all="ignore"):
            log_density, scores = self._log_density_and_scores(parameters)
            return Evaluation(log_density.sum(), scores.sum(axis=0), scores.T @ scores)


def _log_sinh_arcsinh(
    z: Floats, z_floor: Floats, skew: Floats, tail: float
) -> tuple[Floats, Floats]:
    """ln of the density of z above the floor; its slopes in z, the floor, the skew and ln tail."""
    stretched, stretched_floor = tail * np.arcsinh(z), tail * np.arcsinh(z_floor)
    # The density is 0 to rounding long before the limit, which keeps its slopes finite.
    angle, angle_floor = (np.clip(x - skew, -100, 100) for x in (stretched, stretched_floor))
    normal, normal_floor = np.sinh(angle), np.sinh(angle_floor)
    cosh, log_above = np.sqrt(1 + normal**2), log_ndtr(-normal_floor)
    squares = 1 + z**2
    log_density = np.log(tail * cosh / np.sqrt(squares)) - normal**2 / 2 - LOG_SQRT_2PI - log_above

    by_angle = -normal * normal**2 / cosh
    hazard = np.exp(-(normal_floor**2) / 2 - LOG_SQRT_2PI - log_above)
    by_angle_floor = hazard * np.sqrt(1 + normal_floor**2)
    slopes = [
        by_angle * tail / np.sqrt(squares) - z / squares,
        by_angle_floor * tail / np.sqrt(1 + z_floor**2),
        -by_angle - by_angle_floor,
        1 + by_angle * stretched + by_angle_floor * stretched_floor,
    ]
    return log_density, np.array(slopes)
