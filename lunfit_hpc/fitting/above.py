"""The source's rate and slope above a brightness X, corrected for selection and noise.

The k pulses that are measured above X are a Poisson count with the mean c R T. R is the rate of
pulses that are truly brighter than X, and c is from `correction.py`. So R = k / (c T), and its
interval is Jeffreys', widened by the error of c and by any scatter between the groups' rates.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.formatting import limit
from lunfit_hpc.fitting.clustering import clustered_counts
from lunfit_hpc.fitting.correction import fit_correction
from lunfit_hpc.fitting.power_law import fit_power_law, widened
from lunfit_hpc.fitting.variation import GroupCounts
from lunfit_hpc.likelihood import bright
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.results.intervals import QUANTILES, Interval
from lunfit_hpc.results.rates import Above, none_seen_limit
from lunfit_hpc.selection.curve import Curve
from lunfit_kernels.arrays import Floats, Integers

_COMPLETE = 0.95  # of the best recovery
_FURTHEST_BELOW = 1000  # the cut over X
_LARGEST_LOG = 300.0  # of an error's factor, for an extrapolation that means nothing


@dataclass(frozen=True, eq=False)
class RatesAbove:
    """The source's record, and for each group its pulses above X and its own rate."""

    above: Above
    group_counts: list[int]
    group_rates: list[Interval | None]
    best_recovery: float  # of the pulses above X, by the most sensitive selection


def rates_above(
    dataset: Dataset,
    brightness: float | None,
    obs_time: float | None,
    *,
    theta: Floats | None = None,
    counts: GroupCounts | None = None,
    fixed_selection: bool = False,
) -> RatesAbove | None:
    """The rate and slope above `brightness`, by default that from which the selection is complete.

    None if there is no such brightness above 0. `theta` is needed for a fit of widths. `counts`
    are those of all the pulses, which show the scatter between groups better than the bright ones.
    """
    complete = complete_above(dataset, theta)
    if not (brightness := brightness or complete):
        return None
    pulses = bright.BrightPulses.of(dataset, brightness)
    matrix = pulses.matrix(bright.responses(dataset, theta))
    replicas = np.empty(0) if fixed_selection else pulses.replica_matrices(dataset, theta)
    variation = counts.variation if counts else None
    steady = dataset.steady and not (variation and variation.rates_differ)
    slope, p_value = fit_power_law(pulses, matrix, replicas, steady)
    correction = fit_correction(pulses, matrix, replicas, steady)

    k, recoveries = len(pulses.excess), correction.per_pool / pulses.shares
    found = np.bincount(dataset.group_of_pulse[pulses.chosen], minlength=len(dataset.groups))
    # A group's count over this is its rate, in pulses per total observing time.
    exposures = correction.per_pool[dataset.pool_of_group] * dataset.shares_of_pool + 1e-100
    squares, shifts = ndtri(QUANTILES) ** 2 * correction.variance, np.zeros(len(QUANTILES))
    rate = clustered_rate = upper_limit = None
    group_rates: list[Interval | None] = [None] * len(found)
    if obs_time:
        hours = exposures * obs_time / 3600
        if dataset.grouped:
            rows = _poisson_points(found, squares) / hours[:, None]
            group_rates = [Interval(*row) for row in rows.tolist()]
        if counts and variation and variation.widens_errors:
            # The bright pulses scatter more than all do if the luminosity function changes too.
            own = GroupCounts(found, k * exposures / exposures.sum(), counts.least_variance)
            extra, shifts = np.maximum(counts.widening(), own.widening())
            squares = squares + extra
        elif k and (clusters := clustered_counts(dataset, obs_time)):
            extra, skew = np.max([each.widening() for each in clusters], axis=0)
            clustered_rate = _rate(k, hours.sum(), squares + extra, skew)
        rate = _rate(k, hours.sum(), squares, shifts)
        if k == 0:
            upper_limit = none_seen_limit(rate)
    above = Above(
        brightness=float(brightness),
        rate_per_hour=rate,
        slope=slope,
        n_pulses=k,
        power_law_p_value=p_value,
        upper_limit_per_hour=upper_limit,
        correction=float(1 / exposures.sum()),
        complete_above=complete,
        clustered_rate_per_hour=clustered_rate,
    )
    return RatesAbove(above, found.tolist(), group_rates, float(recoveries.max()))


def check_brightness(brightness: float | None, dataset: Dataset) -> None:
    """Refuse an X that cannot be meant."""
    if brightness is None:
        return
    if not 0 < brightness < math.inf:
        raise InputError(f"--above is {brightness}. Give a finite brightness above 0.")
    if brightness * _FURTHEST_BELOW < dataset.cut:
        raise InputError(
            f"--above {brightness:g} is over {_FURTHEST_BELOW:,} times fainter than the cut at "
            f"{dataset.cut:g}, so no rate can be given. State it in the pulses' unit."
        )


def complete_above(dataset: Dataset, theta: Floats | None = None) -> float | None:
    """The true brightness at which every selection recovers 95 % of the most that it does.

    For selections that are complete from 0 it is the faintest pulse, or None without one.
    """
    highest = 0.0
    for pool, seen in zip(dataset.pools, dataset.likelihoods, strict=True):
        selection = pool.selection
        if isinstance(seen, WidthLikelihood) and theta is not None:
            t = seen.grid.t / pool.scale
            recovery = Curve.through(t, seen.response(seen.edges, t, theta).sum(axis=0))
        else:
            recovery = selection.recovery
        complete = recovery.turn_on(_COMPLETE) * pool.scale
        if complete > 0 and complete != selection.after_cut.start * pool.scale:
            complete = _rounded_up(complete)
        highest = max(highest, complete)
    return highest or bright.faintest(dataset)


def _rounded_up(value: float) -> float:
    """Round up to three digits, so that the brightness that is printed is the one used."""
    return float(limit(value * (1 - 1e-4), upper=True).replace(",", ""))


def _rate(count: int, hours: float, squares: Floats, shifts: Floats) -> Interval:
    """Per hour, with `squares` and then `shifts` added to the interval's logarithms."""
    points = _poisson_points(np.array([count]), squares)[0] * np.exp(shifts)
    return Interval(*(points / hours).tolist())


def _poisson_points(counts: Integers, squares: Floats) -> Floats:
    """(counts, points): each count and Jeffreys' interval, with `squares` added in logarithms.

    For a count of 0, the upper ends are the means that give no pulse 16 and 2.5 % of the time.
    """
    values, index = np.unique(counts, return_inverse=True)
    points = gammaincinv(np.where(values > 0, values + 0.5, 1.0)[:, None], QUANTILES)
    points[values > 0, 0] = values[values > 0]
    log_points = np.array([widened(row, squares) for row in np.log(points)])
    points = np.exp(np.minimum(log_points, _LARGEST_LOG))
    points[:, 0] = values
    points[values == 0] *= QUANTILES > 0.5
    return points[index]
