"""A population of points, which the compiled sampler carries from one density to another.

It is two halves that never exchange points. Each moves by proposals that were fitted to the other,
since points that shape their own proposal bias the result. The moves are in
`lunfit_kernels.population`, and the likelihood is always called on a batch.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lunfit_hpc.engines.target import NotConverged, Stratum, Target, ZeroLikelihood, prior_draws
from lunfit_hpc.engines.weights import effective_size, log_mean_exp, resample
from lunfit_kernels import population
from lunfit_kernels.arrays import Floats

_MOST_POWERS = 200  # a fit needs 5 to 40
_MEMORY = 0.35  # moves go on until the points' mean correlation with their starts is below this
_MOST_MOVES = 40  # at one power
_ACCEPTANCE = 0.35  # at which the size of the local moves aims
# Local steps lie up to this far in ln below their scale, and are cut off short of a fresh draw,
# which is a step of 1. Where that draw is often accepted the scale rises, and most are long.
_STEP_RANGE, _LONGEST_STEP, _LARGEST_SCALE = 1.2, 0.9, 2.2
_POINTS_PER_COMPONENT = 16  # for each dimension; fewer leave a component's shape to chance
_MOST_COMPONENTS = 8
_SAME_LIKELIHOOD = 0.03  # a difference in ln L that the samples could not show
_STRATUM_PARTICLES = 512
_NEGLIGIBLE_SHARE = 0.01  # of the evidence

# The columns of a population: ln density at the power 0, its rise to the power 1, the derived
# quantity, and the point.
START, RISE, DERIVED, X = 0, 1, 2, slice(3, None)


class Pace(NamedTuple):
    """How fast the points go from the prior to the posterior. The samples are moved as fully."""

    kept_share: float  # of the effective number of points, at each rise of the power
    memory: float  # in place of `_MEMORY`, on the way
    evidence_error: float  # the last moves go on until ln Z is as good as this


CAREFUL = Pace(0.65, _MEMORY, evidence_error=math.inf)
BRISK = Pace(0.5, 0.55, evidence_error=0.04)


class Population:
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
    ) -> "Population":
        """Draws from the prior, carried to the posterior."""
        x, log_likelihood, derived, possible_share = prior_draws(target, particles, rng)
        rows = as_rows(target.log_prior(x), log_likelihood, derived, x)
        points = cls(rows, functools.partial(rows_of, target), rng, pace)
        points.log_evidence = math.log(possible_share)
        points.evidence_variance = (1 - possible_share) / particles
        points.temper()
        return points

    def temper(self) -> None:
        """Raise the power to 1."""
        for _ in range(_MOST_POWERS):
            rise, remaining = self.rows[:, RISE].copy(), 1 - self.power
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
            found = Population.tempered(stratum, _STRATUM_PARTICLES, self._rng, self._pace)
        except (NotConverged, ZeroLikelihood):
            return
        inside = stratum.holds(self.rows[:, X])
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
        rows = rows_at(self.rows[:, X])
        if np.abs(rows[:, RISE] - self.rows[:, RISE]).max() < _SAME_LIKELIHOOD:
            return
        self.log_evidence += log_mean_exp(rows[:, RISE] - self.rows[:, RISE])
        self.rows, self._rows_at = rows, rows_at

    def refit(self, log_weights: Floats) -> None:
        """Fit each half's proposals to the other half."""
        self._mixtures = []
        for half in reversed(self.halves):
            x, own = self.rows[half, X], log_weights[half]
            count = min(len(x) // (_POINTS_PER_COMPONENT * x.shape[1]), _MOST_COMPONENTS)
            uniforms = self._rng.random(count + 1 if count > 1 else 0)
            weights = np.exp(own - own.max())
            best = int((self.rows[half, START] + self.rows[half, RISE]).argmax())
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
        rng, x = self._rng, self.rows[:, X]
        proposals, log_q = np.empty(x.shape), np.empty((len(x), 2))
        chi_squares = rng.chisquare(population.TAILS + (0 if fresh else x.shape[1]), len(x))
        normals = population.standard_normals(rng.random(x.size)).reshape(2, x.shape[1], -1)
        uniforms = rng.random(len(x))
        for half, mixture, own in zip(self.halves, self._mixtures, normals, strict=True):
            random = own, uniforms[half], chi_squares[half]
            population.propose(x[half], mixture, steps[half], *random, proposals[half], log_q[half])
        rows = self._rows_at(proposals)
        if fresh:
            self.log_weights.append(rows[:, START] + rows[:, RISE] - log_q[:, 1])
        exponentials = rng.standard_exponential(len(x))
        return population.accept(self.rows, rows, log_q, self.power, exponentials, steps, memory)


def rows_of(target: Target, x: Floats) -> Floats:
    """The rows of a population at these points, on the way from a target's prior."""
    return as_rows(target.log_prior(x), *target.evaluate(x), x)


def as_rows(start: Floats, rise: Floats, derived: Floats, x: Floats) -> Floats:
    """A population's columns side by side."""
    rows = np.empty((len(x), 3 + x.shape[1]))
    rows[:, START], rows[:, RISE], rows[:, DERIVED], rows[:, X] = start, rise, derived, x
    return rows
