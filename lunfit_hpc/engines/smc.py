"""The compiled sampler: sequential Monte Carlo (Del Moral, Doucet & Jasra 2006).

A population is carried from the prior to the posterior through prior × L^β, as the power β rises
from 0 to 1. At each power it is reweighted, resampled, and moved until it has forgotten where it
was. The moves are in `lunfit_kernels.population`, and the likelihood is always called on a batch.

The population is two halves that never exchange points. Each moves by proposals that were fitted to
the other, since points that shape their own proposal bias the result. Whether the halves agree is
the check of convergence.
"""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lunfit_hpc.engines.target import (
    NotConverged,
    Solution,
    Stratum,
    Target,
    ZeroLikelihood,
    prior_draws,
)
from lunfit_hpc.engines.weights import effective_size, log_mean_exp, resample
from lunfit_kernels import population
from lunfit_kernels.arrays import Floats

ENGINE = "smc"
PARTICLES = 1024
_MOST_POWERS = 200  # a fit needs 5 to 40
_MEMORY = 0.35  # moves go on until the points' mean correlation with their starts is below this
_MOST_MOVES = 40  # at one power
_ACCEPTANCE = 0.35  # at which the size of the local moves aims
# Local steps lie up to this far in ln below their scale, and are cut off short of a fresh draw,
# which is a step of 1. Where that draw is often accepted the scale rises, and most are long.
_STEP_RANGE, _LONGEST_STEP, _LARGEST_SCALE = 1.2, 0.9, 2.2
_POINTS_PER_COMPONENT = 16  # for each dimension; fewer leave a component's shape to chance
_MOST_COMPONENTS = 8
_SNAPSHOTS, _MOST_SNAPSHOTS = 4, 16  # of the final population; the last four are the samples
# The samples have not converged if a mean differs by this many standard errors between the halves,
# or between the earlier snapshots and the later; nor if ln Z does between its two estimates.
_ERRORS_APART = 4.0
_SAME_LIKELIHOOD = 0.03  # a difference in ln L that the samples could not show
_SECOND_ATTEMPT = 4  # times as many particles, after a run that did not converge
_STRATUM_PARTICLES = 512
_NEGLIGIBLE_SHARE = 0.01  # of the evidence
_FEWEST_CARRIED = 192  # particles, from one posterior to a similar one

# The columns of a population: ln density at the power 0, its rise to the power 1, the derived
# quantity, and the point.
_START, _RISE, _DERIVED, _X = 0, 1, 2, slice(3, None)


class Pace(NamedTuple):
    """How fast the points go from the prior to the posterior. The samples are moved as fully."""

    kept_share: float  # of the effective number of points, at each rise of the power
    memory: float  # in place of `_MEMORY`, on the way
    evidence_error: float  # the last moves go on until ln Z is as good as this


CAREFUL = Pace(0.65, _MEMORY, evidence_error=math.inf)
BRISK = Pace(0.5, 0.55, evidence_error=0.04)


class _Population:
    """An even number of points, on their way from one density to another."""

    def __init__(
        self,
        rows: Floats,
        rows_at: Callable[[Floats], Floats],
        rng: np.random.Generator,
        pace: Pace = CAREFUL,
    ) -> None:
        self.rows, self._rows_at, self._rng, self._pace = rows, rows_at, rng, pace
        self.halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
        self.power, self._step = 0.0, 1.0
        self.log_evidence = self.evidence_variance = 0.0
        self.log_weights: list[Floats] = []  # posterior / proposal, of the last fresh draws

    @classmethod
    def tempered(
        cls, target: Target, particles: int, rng: np.random.Generator, pace: Pace
    ) -> "_Population":
        """Draws from the prior, carried to the posterior."""
        x, log_likelihood, derived, possible_share = prior_draws(target, particles, rng)
        rows = _rows(target.log_prior(x), log_likelihood, derived, x)
        points = cls(rows, functools.partial(_rows_of, target), rng, pace)
        points.log_evidence = math.log(possible_share)
        points.evidence_variance = (1 - possible_share) / particles
        points.temper()
        return points

    def temper(self) -> None:
        """Raise the power to 1."""
        for _ in range(_MOST_POWERS):
            rise, remaining = self.rows[:, _RISE].copy(), 1 - self.power
            if any(rise[half].max() == -math.inf for half in self.halves):
                raise ZeroLikelihood
            step = population.tempering_step(rise, remaining, self._pace.kept_share)
            self.power = 1.0 if step == remaining else self.power + step
            self.log_evidence += log_mean_exp(step * rise)
            # The variance would be half of this if the moves left no memory.
            self.evidence_variance += 2 * (1 / effective_size(step * rise) - 1 / len(rise))
            self.refit(step * rise)
            for half in self.halves:
                own = self.rows[half]
                self.rows[half] = own[resample(step * rise[half], len(own), self._rng)]
            self.move(self._pace.memory)
            if self.power == 1:
                return
        raise NotConverged

    def explore(self, stratum: Stratum) -> None:
        """At the power 1, run again within a stratum, and take over any mode that was missed.

        A narrow mode may have no weight until the power is nearly 1, when no point is left near it.
        """
        try:
            found = _Population.tempered(stratum, _STRATUM_PARTICLES, self._rng, self._pace)
        except (NotConverged, ZeroLikelihood):
            return
        inside = stratum.holds(self.rows[:, _X])
        log_inside = found.log_evidence + math.log(stratum.share)
        log_evidence = float(
            np.logaddexp(log_inside, self.log_evidence + np.log(1 - inside.mean()))
        )
        share = math.exp(log_inside - log_evidence)
        if share < 2 * inside.mean() + _NEGLIGIBLE_SHARE:
            return
        for half, theirs in zip(self.halves, found.halves, strict=True):
            own, new = self.rows[half], found.rows[theirs]
            weights = ~inside[half] * (1 - share) / (1 - inside.mean()) / len(own)
            log_weights = np.log(np.append(weights, np.full(len(new), share / len(new))))
            self.rows[half] = np.vstack((own, new))[resample(log_weights, len(own), self._rng)]
        self.log_evidence = log_evidence
        self.evidence_variance += share**2 * found.evidence_variance
        self.refit(np.zeros(len(self.rows)))
        self.move()

    def retarget(self, rows_at: Callable[[Floats], Floats]) -> None:
        """At the power 1, change to a likelihood so similar that the next moves can follow it.

        If it is the same at every point, the present one goes on serving.
        """
        rows = rows_at(self.rows[:, _X])
        if np.abs(rows[:, _RISE] - self.rows[:, _RISE]).max() < _SAME_LIKELIHOOD:
            return
        self.log_evidence += log_mean_exp(rows[:, _RISE] - self.rows[:, _RISE])
        self.rows, self._rows_at = rows, rows_at

    def refit(self, log_weights: Floats) -> None:
        """Fit each half's proposals to the other half."""
        self._mixtures = []
        for half in reversed(self.halves):
            x, own = self.rows[half, _X], log_weights[half]
            count = min(len(x) // (_POINTS_PER_COMPONENT * x.shape[1]), _MOST_COMPONENTS)
            uniforms = self._rng.random(count + 1 if count > 1 else 0)
            weights = np.exp(own - own.max())
            best = int((self.rows[half, _START] + self.rows[half, _RISE]).argmax())
            self._mixtures.append(population.fit_mixture(x.T.copy(), weights, uniforms, best))

    def move(self, allowed_memory: float = _MEMORY) -> bool:
        """Fresh draws and local moves in turn. Returns whether the points forgot their starts."""
        count, memory, self.log_weights = len(self.rows), np.ones(len(self.rows)), []
        for move in range(_MOST_MOVES):
            if move % 2 == 0:
                _, remembered = self._try(np.ones(count), memory, fresh=True)
            else:
                # Local steps have a range of sizes, since a posterior may have a range of widths.
                steps = self._step * np.exp(-_STEP_RANGE * self._rng.random(count))
                accepted, remembered = self._try(np.minimum(steps, _LONGEST_STEP), memory)
                self._step = min(
                    self._step * math.exp(2 * (accepted - _ACCEPTANCE)), _LARGEST_SCALE
                )
            if move and remembered < allowed_memory:
                return True
        return False

    def _try(self, steps: Floats, memory: Floats, fresh: bool = False) -> tuple[float, float]:
        """One move of every point, with the results of `population.accept`."""
        rng, x = self._rng, self.rows[:, _X]
        proposals, log_q = np.empty(x.shape), np.empty((len(x), 2))
        chi_squares = rng.chisquare(population.TAILS + (0 if fresh else x.shape[1]), len(x))
        normals = population.standard_normals(rng.random(x.size)).reshape(2, x.shape[1], -1)
        uniforms = rng.random(len(x))
        for half, mixture, own in zip(self.halves, self._mixtures, normals, strict=True):
            random = own, uniforms[half], chi_squares[half]
            population.propose(x[half], mixture, steps[half], *random, proposals[half], log_q[half])
        rows = self._rows_at(proposals)
        if fresh:
            self.log_weights.append(rows[:, _START] + rows[:, _RISE] - log_q[:, 1])
        exponentials = rng.standard_exponential(len(x))
        return population.accept(self.rows, rows, log_q, self.power, exponentials, steps, memory)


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
    points = _Population.tempered(on_the_way, particles, rng, pace)
    for stratum in strata:
        points.explore(Stratum(on_the_way, *stratum))
    if on_the_way is not target:
        points.retarget(functools.partial(_rows_of, target))
    snapshots, log_weights = deque[Floats](maxlen=_SNAPSHOTS), list[Floats]()
    for _ in range(_MOST_SNAPSHOTS):
        points.refit(np.zeros(particles))
        if not (points.move() or np.ptp(points.rows[:, _DERIVED]) < (precision or 0)):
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
    x, derived = rows[:, _X].copy(), rows[:, _DERIVED].copy()
    return Solution(ENGINE, log_evidence, error, x, derived, carrier(target, x, rows[:, _RISE]))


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
    snapshots = snapshots if precision is None else snapshots[:, :, [_DERIVED]]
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
        return _rows(old.log_prior(x) + before, after - before, derived, x)

    floor, count = known.min() - 1e3, 2 * max(_FEWEST_CARRIED // 2, size, 8 * x.shape[1])
    with np.errstate(all="ignore"):
        chosen = rng.choice(len(x), count, replace=count > len(x))
        rows = rows_at(x[chosen], known[chosen])
        if rows[:, _RISE].max() > -math.inf and effective_size(rows[:, _RISE]) > 0.7 * count:
            rows = rows[resample(rows[:, _RISE], size, rng)]
        else:
            points = _Population(rows, rows_at, rng)
            points.temper()
            rows = points.rows[rng.permutation(count)[:size]]
    return rows[:, _X], rows[:, _DERIVED]


def _rows_of(target: Target, x: Floats) -> Floats:
    return _rows(target.log_prior(x), *target.evaluate(x), x)


def _rows(start: Floats, rise: Floats, derived: Floats, x: Floats) -> Floats:
    rows = np.empty((len(x), 3 + x.shape[1]))
    rows[:, _START], rows[:, _RISE], rows[:, _DERIVED], rows[:, _X] = start, rise, derived, x
    return rows
