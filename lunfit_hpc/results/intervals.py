"""Samples as medians and credible intervals."""

from collections.abc import Iterable, Sequence

import numpy as np

from lunfit_kernels.arrays import Floats

Interval = dict[str, float]
LEVELS = {"median": 0.5, "lower": 0.1587, "upper": 0.8413, "lower95": 0.025, "upper95": 0.975}
_LEVELS = np.array(list(LEVELS.values()))


def interval(samples: Floats) -> Interval:
    """The median, and the central 68 % and 95 % intervals. Each is one of the samples."""
    points = np.sort(samples)[(_LEVELS * len(samples)).astype(int)]
    return dict(zip(LEVELS, points.tolist(), strict=True))


def mixture_quantiles(
    samples: Sequence[Floats], weights: Sequence[float], levels: Iterable[float]
) -> list[float]:
    """Quantiles of a weighted mixture of sets of equal-weight samples."""
    values = np.concatenate(samples)
    sizes = np.array([len(each) for each in samples])
    order = np.argsort(values)
    cumulative = np.cumsum(np.repeat(weights / sizes, sizes)[order])
    return values[
        order[np.searchsorted(cumulative, np.array(list(levels)) * cumulative[-1])]
    ].tolist()


def mirrored(points: Interval) -> Interval:
    """The interval of a falling function, from that function's values at an interval's points."""
    swapped = ("median", "upper", "lower", "upper95", "lower95")
    return {name: points[other] for name, other in zip(LEVELS, swapped, strict=True)}
