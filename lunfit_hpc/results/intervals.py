"""Samples as medians and credible intervals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.formatting import with_errors
from lunfit_kernels.arrays import Floats

LEVELS = {"median": 0.5, "lower": 0.1587, "upper": 0.8413, "lower95": 0.025, "upper95": 0.975}
QUANTILES = np.array(list(LEVELS.values()))  # in the order of an `Interval`'s fields


@dataclass(frozen=True)
class Interval:
    """A posterior's median, with its central 68 % and 95 % intervals. `str` gives the former.

    Attributes
    ----------
    median
        The 50 % point.
    lower, upper
        The 15.87 % and 84.13 % points. They are the interval's ends, and not errors.
    lower95, upper95
        The 2.5 % and 97.5 % points.
    """

    median: float
    lower: float
    upper: float
    lower95: float
    upper95: float

    @classmethod
    def of(cls, samples: np.ndarray) -> "Interval":
        """From equal-weight samples. Each point is one of them, so whole numbers stay whole."""
        return cls(*np.sort(samples)[(QUANTILES * len(samples)).astype(int)].tolist())

    def map(self, function: Callable[[float], float]) -> "Interval":
        """The interval of a function that only rises, or only falls."""
        median, *ends = map(function, vars(self).values())
        return Interval(median, *sorted(ends[:2]), *sorted(ends[2:]))

    def __str__(self) -> str:
        return with_errors(vars(self), whole=isinstance(self.median, int))


@dataclass(frozen=True)
class Bounds:
    """Two one-sided limits, each of which holds with a probability of 95 %.

    Attributes
    ----------
    lower, upper
        The quantity is at least `lower`; and, as a separate statement, at most `upper`.
    """

    lower: float
    upper: float

    def map(self, function: Callable[[float], float]) -> "Bounds":
        """The limits on a function that only rises, or only falls."""
        return Bounds(*sorted((function(self.lower), function(self.upper))))


def mixture_quantiles(
    samples: Sequence[np.ndarray], weights: Sequence[float], levels: Iterable[float]
) -> list[float]:
    """Quantiles of a weighted mixture of sets of equal-weight samples."""
    values = np.concatenate(samples)
    sizes = np.array([len(each) for each in samples])
    order = np.argsort(values)
    cumulative: Floats = np.cumsum(np.repeat(weights / sizes, sizes)[order])
    places = np.searchsorted(cumulative, np.array(list(levels)) * cumulative[-1])
    return values[order[places]].tolist()
