"""The source's rate and slope above a brightness, and whether its rate varies."""

import math
from dataclasses import dataclass

from lunfit_hpc.core.formatting import limit
from lunfit_hpc.results.intervals import Interval

SIGNIFICANT = 0.01  # a p-value
# Weaker evidence is enough to widen an error, which costs less than an error that is too small.
_WIDENING_P_VALUE = 0.05


def none_seen_limit(rate: Interval) -> float:
    """The one-sided 95 % limit of a rate that rests on no pulse: 3.0 pulses, in place of 3.7."""
    return rate.upper95 * math.log(0.05) / math.log(0.025)


@dataclass(frozen=True)
class Above:
    """The pulses that are truly brighter than some brightness X, corrected for selection and noise.

    It does not depend on the models that were fitted.

    Attributes
    ----------
    brightness
        X, in the result's unit.
    rate_per_hour
        The source's mean rate of such pulses. Unlike N / T it has the Poisson error, and the
        scatter between groups if their rates differ. None without an observing time.
    slope
        α of dN/dt ∝ t^−α. The cumulative slope is α − 1. None for fewer than two pulses.
    n_pulses
        The pulses that were measured above X, on which both rest.
    power_law_p_value
        The chance that a power law would fit them worse. None for fewer than ten.
    upper_limit_per_hour
        If there is no such pulse, the one-sided 95 % limit on the rate; otherwise None.
    correction
        The factor that took `n_pulses` to the pulses that were truly brighter than X.
    complete_above
        The brightness from which the selection is complete, which is the default X.
    clustered_rate_per_hour
        If the pulses' arrival times are clustered, the same rate with an error that allows for
        that. None if they are not, are unknown, or the error holds the scatter between groups.
    """

    brightness: float
    rate_per_hour: Interval | None
    slope: Interval | None
    n_pulses: int
    power_law_p_value: float | None
    upper_limit_per_hour: float | None
    correction: float
    complete_above: float | None
    clustered_rate_per_hour: Interval | None = None

    @property
    def is_power_law(self) -> bool:
        """Whether the pulses are consistent with a power law, or too few to tell."""
        return self.power_law_p_value is None or self.power_law_p_value >= SIGNIFICANT

    @property
    def quoted_rate(self) -> str | None:
        """The rate per hour with its 68 % errors, or its 95 % limit."""
        if self.upper_limit_per_hour is not None:
            return f"≤ {limit(self.upper_limit_per_hour, upper=True)}"
        return str(self.rate_per_hour) if self.rate_per_hour else None


@dataclass(frozen=True)
class RateVariation:
    """The test of whether the source's rate is the same in all groups.

    Attributes
    ----------
    p_value
        The chance that a steady source's counts would scatter more.
    scatter
        The standard deviation of the groups' rates over their mean, beyond the Poisson scatter.
    """

    p_value: float
    scatter: float

    @property
    def rates_differ(self) -> bool:
        """Whether the p-value is under 0.01."""
        return self.p_value < SIGNIFICANT

    @property
    def widens_errors(self) -> bool:
        """Whether it is under 0.05, so that the mean rate's error includes the scatter."""
        return self.p_value < _WIDENING_P_VALUE
