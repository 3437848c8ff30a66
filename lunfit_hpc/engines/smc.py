"""The compiled sampler: sequential Monte Carlo (Del Moral, Doucet & Jasra 2006).

A population is carried from the prior to the posterior through prior × L^β, as the power β rises
from 0 to 1. At each power it is reweighted, resampled, and moved until it has forgotten where it
was. Whether the population's two halves agree is the check of convergence.
"""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from lunfit_hpc.engines.population import (
    CAREFUL,
    DERIVED,
    RISE,
    Pace,
    Population,
    X,
    as_rows,
    rows_of,
)
from lunfit_hpc.engines.target import NotConverged, Solution, Stratum, Target
from lunfit_hpc.engines.weights import effective_size, log_mean_exp, resample
from lunfit_kernels.arrays import Floats

ENGINE = "smc"
PARTICLES = 1024
_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 16  # of the final population; the last four are the samples
# The samples have not converged if a mean differs by this many standard errors between the halves,
# or between the earlier snapshots and the later; nor if ln Z does between its two estimates.
_ERRORS_APART = 4.0
_SECOND_ATTEMPT = 4  # times as many particles, after a run that did not converge
_FEWEST_CARRIED = 192  # particles, from one posterior to a similar one


def sample(
    target: Target,
    rng: np.random.Generator,
    particles: int = PARTICLES,
    *,
    precision: float | None = None,
    pace: Pace = CAREFUL,
    on_the_way: Target | None = None,
    strata: Sequence[tuple[int, float, float]] = (),
) -> Solution:
    """The evidence and samples. Raises `NotConverged` if a larger, careful run fails too.

    With a `precision`, only the derived quantity is wanted, and no better than that. Neither the
    coordinates nor the evidence are then checked. `on_the_way` is a quicker approximation of the
    target. It serves until the power is 1, and from then on only if no point can tell them apart.
    `strata`, each with the arguments of a `Stratum`, are searched separately for modes.
    """
    with np.errstate(all="ignore"):
        try:
            return _run(target, on_the_way or target, strata, particles, rng, precision, pace)
        except NotConverged:
            more = _SECOND_ATTEMPT * particles
            return _run(target, target, strata, more, rng, precision, CAREFUL)


def _run(
    target: Target,
    on_the_way: Target,
    strata: Sequence[tuple[int, float, float]],
    particles: int,
    rng: np.random.Generator,
    precision: float | None,
    pace: Pace,
) -> Solution:
    points = Population.tempered(on_the_way, particles, rng, pace)
    for stratum in strata:
        points.explore(Stratum(on_the_way, *stratum))
    if on_the_way is not target:
        points.retarget(functools.partial(rows_of, target))
    snapshots, log_weights = deque[Floats](maxlen=_SNAPSHOTS), list[Floats]()
    for _ in range(_MOST_SNAPSHOTS):
        points.refit(np.zeros(particles))
        if not (points.move() or np.ptp(points.rows[:, DERIVED]) < (precision or 0)):
            raise NotConverged("the points do not move")
        snapshots.append(points.rows.copy())
        log_weights.append(np.concatenate(points.log_weights))
        if len(snapshots) == _SNAPSHOTS and _is_settled(np.stack(snapshots), precision):
            weighted_error, weighted = _by_importance(log_weights)
            if precision is not None or weighted_error <= pace.evidence_error:
                break
    else:
        raise NotConverged("the points do not settle")

    # Two estimates of the evidence: along the way from the prior, and by importance sampling.
    tempered, tempered_error = points.log_evidence, math.sqrt(points.evidence_variance)
    # Either falls short if it misses a mode. That is harmless in the first if the last moves found
    # the mode, which they did if they could draw it well.
    shortfall = (tempered - weighted) / math.hypot(tempered_error, weighted_error)
    missed = shortfall < -_ERRORS_APART and weighted_error > tempered_error
    if precision is None and (missed or shortfall > _ERRORS_APART):
        raise NotConverged("the two evidences disagree")
    error, log_evidence = min((tempered_error, tempered), (weighted_error, weighted))
    rows = np.concatenate(snapshots)
    x, derived = rows[:, X].copy(), rows[:, DERIVED].copy()
    return Solution(ENGINE, log_evidence, error, x, derived, carrier(target, x, rows[:, RISE]))


def _by_importance(log_weights: list[Floats]) -> tuple[float, float]:
    """The error of ln Z and its value, from the fresh draws of the last snapshots.

    Earlier snapshots' draws are added where that lowers the error. They raise it if their
    proposals had not yet reached all of the posterior.
    """
    estimates = []
    for count in range(_SNAPSHOTS, len(log_weights) + 1):
        draws = np.fmax(np.concatenate(log_weights[-count:]), -np.inf)  # NaN counts as no weight
        error = math.sqrt(1 / effective_size(draws) - 1 / len(draws) + 1e-6)
        estimates.append((error, log_mean_exp(draws)))
    return min(estimates)


def _is_settled(snapshots: Floats, precision: float | None) -> bool:
    """Whether the halves agree in every mean, and the earlier snapshots with the later."""
    snapshots = snapshots if precision is None else snapshots[:, :, [DERIVED]]
    _, particles, columns = snapshots.shape
    means = snapshots.reshape(2, _SNAPSHOTS // 2, 2, particles // 2, columns).mean(axis=(1, 3))
    apart = np.abs([np.diff(means.mean(axis=axis), axis=0)[0] for axis in (0, 1)])
    # Each mean has at least as many independent points as the population.
    error = snapshots.std(axis=(0, 1)) * math.sqrt(2 / particles)
    return bool((apart <= _ERRORS_APART * error + (precision or 1e-9)).all())


def carrier(
    old: Target, x: Floats, log_likelihood: Floats | None = None
) -> Callable[[Target, int, np.random.Generator], tuple[Floats, Floats]]:
    """A `Solution.nearby` for samples x of `old`, which any engine may have drawn."""
    known = old.evaluate(x)[0] if log_likelihood is None else log_likelihood
    return functools.partial(_carry, old, x, known)


def _carry(
    old: Target, x: Floats, known: Floats, new: Target, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Samples of `new`, which has the prior of `old` and a similar likelihood."""

    def rows_at(x: Floats, before: Floats | None = None) -> Floats:
        before = old.evaluate(x)[0] if before is None else before
        # Where only the new likelihood is above 0, a low floor lets the last moves go there.
        before, (after, derived) = np.maximum(before, floor), new.evaluate(x)
        return as_rows(old.log_prior(x) + before, after - before, derived, x)

    floor, count = known.min() - 1e3, 2 * max(_FEWEST_CARRIED // 2, size, 8 * x.shape[1])
    with np.errstate(all="ignore"):
        chosen = rng.choice(len(x), count, replace=count > len(x))
        rows = rows_at(x[chosen], known[chosen])
        if rows[:, RISE].max() > -math.inf and effective_size(rows[:, RISE]) > 0.7 * count:
            rows = rows[resample(rows[:, RISE], size, rng)]
        else:
            points = Population(rows, rows_at, rng)
            points.temper()
            rows = points.rows[rng.permutation(count)[:size]]
    return rows[:, X], rows[:, DERIVED]
