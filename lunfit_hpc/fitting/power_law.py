"""The power law dN/dt ∝ t^−α of the pulses above a brightness, and a test of it.

With a = α − 1, the density of u = ln(t / X) is exp(−a u). The likelihood is that of the pulses'
bins, times that of their places within the bins, where the density is taken to fall as exp(−a u)
too. Without noise or incompleteness that is exactly a^k exp(−a Σ ln(s_i / X)), which peaks at the
usual α = 1 + k / Σ ln(s_i / X). The prior is 1/a, for which the intervals are then exact for any k.
"""

import functools
import math

import numpy as np
from scipy.special import chdtrc, eval_legendre, ndtri

from lunfit_hpc.likelihood.bright import BrightPulses
from lunfit_hpc.results.intervals import QUANTILES, Interval
from lunfit_kernels.arrays import Floats

_FEWEST_FOR_SLOPE, _FEWEST_FOR_TEST = 2, 10  # pulses
_STEEPEST = 100.0  # a; the pulses then lie within about 1 % of X
_POINTS, _MOST_ZOOMS = 25, 12  # of the grid in ln a
_NEGLIGIBLE = 10.0  # a fall in ln L
_FINE_POINTS = 400
_TEST_DEGREE = 3
_SEARCHED_FOR_TIES = 4000  # pulses


def fit_power_law(
    pulses: BrightPulses, matrix: Floats, replicas: Floats, steady: bool
) -> tuple[Interval | None, float | None]:
    """α, and the p-value of the power law; None for each if the pulses are too few.

    `matrix` is from `pulses.matrix`, and `replicas`, which may be empty, from `replica_matrices`.
    Unless the source is `steady`, only the brightness within each pool counts, and not how many
    pulses each pool has.
    """
    k, total = len(pulses.excess), float(pulses.excess.sum())
    if k < _FEWEST_FOR_SLOPE or k >= _STEEPEST * total:
        return None, None

    def log_chances(a: Floats, matrix: Floats = matrix) -> Floats:
        return _log_chances(pulses, matrix, a, steady)

    counts = pulses.counts.ravel()
    in_bins, widths = pulses.counts.sum(axis=0)[:-1], np.diff(pulses.steps)
    offsets = total - in_bins @ pulses.steps[:-1]

    def log_likelihood(a: Floats) -> Floats:
        within = k * np.log(a) - a * offsets - np.log(-np.expm1(-a[:, None] * widths)) @ in_bins
        return log_chances(a) @ counts + within

    # The grid starts around the slope without selection or noise, and closes in on the peak.
    reach = min(1 + 6 / math.sqrt(k), 5)
    low, high = math.log(k / total) - reach, min(math.log(k / total) + reach, math.log(_STEEPEST))
    for _ in range(_MOST_ZOOMS):
        grid = low + (high - low) / (_POINTS - 1) * np.arange(_POINTS)
        values = log_likelihood(np.exp(grid))
        held = np.flatnonzero(values > values.max() - _NEGLIGIBLE)
        if len(held) > _POINTS // 2:
            break
        low, high = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, _POINTS - 1)]
    log_a = _quantiles(grid, values)

    a = np.exp(log_a[0] + np.array([0, -1e-4, 1e-4]))
    best, below, above = log_chances(a)
    # With each pool's count fixed, the expected counts follow from the chances within it.
    totals = (_totals(pulses.counts, steady) + np.zeros(pulses.counts.shape)).ravel()
    expected, score = totals * np.exp(best), (above - below) / 2e-4
    information = expected @ score**2 + 1e-300
    moved = np.zeros((1, len(expected)))
    if len(replicas):
        # How each replica changes the counts that are expected, and how far that would move ln a.
        moved = totals * np.exp(log_chances(a[:1], replicas)) - expected
        log_a = widened(log_a, ndtri(QUANTILES) ** 2 * np.mean((moved @ score / information) ** 2))
    p_value = None
    if k >= _FEWEST_FOR_TEST:
        statistic = _smooth_statistic(pulses.counts, expected, score, moved)
        # Rounded values tie. A tie displaces the ranks by up to half of its share of the pulses,
        # against a scatter of 1 / √k, and that is no fault of the power law.
        some = pulses.excess[:: k // _SEARCHED_FOR_TIES + 1]
        tied = (np.unique(some, return_counts=True)[1].max() - 1) / len(some)
        p_value = float(chdtrc(_TEST_DEGREE, statistic / (1 + k * (tied / 2) ** 2)))
    return Interval(*(1 + np.exp(log_a)).tolist()), p_value


def widened(points: Floats, squares: Floats) -> Floats:
    """An interval's points, the median first, with `squares` added to their squared distances."""
    return points[0] + np.sign(QUANTILES - 0.5) * np.sqrt((points - points[0]) ** 2 + squares)


def _totals(counts: np.ndarray, steady: bool) -> np.ndarray:
    """Sums over the last two axes, the pools and the bins; or over the bins alone."""
    return counts.sum(axis=(-2, -1) if steady else -1, keepdims=True)


def _log_chances(pulses: BrightPulses, matrix: Floats, a: Floats, steady: bool) -> Floats:
    """(a, pools × bins): ln of each bin's share of the pulses that are expected.

    With one a and a stack of matrices, there is a row for each matrix.
    """
    origin = pulses.starts.min()
    chances = matrix @ np.exp((origin - pulses.u)[:, :, None] * a)
    # Beyond the last panel the response is taken as constant, and the integral is exp(−a u) / a.
    recovered = matrix[..., -1, -1:] / np.maximum(pulses.weights[:, -1:], 1e-300)
    beyond = pulses.shares[:, None] * np.exp((origin - pulses.panels[:, -1:]) * a) / a
    chances[..., -1, :] += recovered * beyond
    chances = chances.transpose(2, 0, 1) if matrix.ndim == 3 else chances[..., 0]
    chances += 1e-300
    return (np.log(chances) - np.log(_totals(chances, steady))).reshape(len(chances), -1)


@functools.cache
def _parabolas() -> Floats:
    """The matrix from the grid to a fine one, by a parabola through the three nearest points."""
    fine = np.linspace(0, _POINTS - 1, _FINE_POINTS)[:, None]
    nearest = np.clip(np.round(fine), 1, _POINTS - 2)
    x, side = fine - nearest, np.arange(_POINTS) - nearest
    return (side == 0) * (1 - x**2) + (np.abs(side) == 1) * x * (x + side) / 2


def _quantiles(grid: Floats, log_density: Floats) -> Floats:
    """An interval's points, from a smooth ln density on an even grid."""
    density = np.exp(_parabolas() @ (log_density - log_density.max()))
    below = density.cumsum() - density / 2
    return np.interp(QUANTILES * density.sum(), below, _parabolas() @ grid)


def _smooth_statistic(counts: np.ndarray, expected: Floats, score: Floats, moved: Floats) -> float:
    """χ² of Neyman's smooth test, which is keener than a test of bins on a bend or a cut-off.

    Under the power law, a pulse's rank within its pool is uniform. The statistic holds the first
    Legendre polynomials of that rank, less their part that the fitted slope takes up.
    """
    table = expected.reshape(counts.shape) + 1e-300
    shares = table / table.sum(axis=1, keepdims=True)
    ranks = shares.cumsum(axis=1) - shares / 2
    terms = eval_legendre(np.arange(1, _TEST_DEGREE + 1), 2 * ranks[..., None] - 1)
    terms = (terms - (shares[..., None] * terms).sum(axis=1, keepdims=True)).reshape(len(score), -1)
    terms -= np.outer(score, (expected * score) @ terms / (expected @ score**2 + 1e-300))
    shifts = moved @ terms
    covariance = terms.T @ (expected[:, None] * terms) + shifts.T @ shifts / len(shifts)
    found = (counts.ravel() - expected) @ terms
    return float(found @ np.linalg.lstsq(covariance, found)[0])
