"""How dynesty's new live points are found: in batches, which may be shared out or replayed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.engines.target import Target
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class NewPoints:
    """New points above a likelihood threshold."""

    x: Floats
    log_likelihood: Floats
    accepted: int  # moves, over all walkers


@dataclass(frozen=True, eq=False)
class Walk:
    """The work of one batch: random walks from live points, within L > threshold."""

    index: int  # counts the batches of a run
    seed: int
    live: Floats
    log_threshold: float
    walkers: int
    steps: int

    def run(self, target: Target, own: slice = slice(None)) -> NewPoints:
        """Walk a slice of the walkers. Joined in order, the slices equal the whole."""
        rng = np.random.default_rng([self.seed, self.index])
        starts = self.live[rng.integers(len(self.live), size=self.walkers)]
        jumps, log_uniforms = _draw_moves(self.live, self.steps, self.walkers, rng)
        return _walk(target, self.log_threshold, starts[own], jumps[:, own], log_uniforms[:, own])


class WalkRunner:
    """Runs the walks of a dynesty fit in this process.

    A run is a function of its seed and its batches, so a subclass may spread each `Walk` over
    other processes, or save its `NewPoints` and hand them back after a restart.
    """

    def start(self, target: Target) -> None:
        """Called once before each run."""
        self._target = target

    def advance(self, walk: Walk, meanwhile: Callable[[], None]) -> NewPoints:
        """The outcome of `walk`. `meanwhile` must be called once, and may run beside the walk."""
        meanwhile()
        return walk.run(self._target)

    def shared(self, target: Target) -> Target:
        """A target with the same values, for evaluating many points outside the walks."""
        return target


def _draw_moves(
    population: Floats, steps: int, walkers: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Jumps (steps, walkers, d) and ln of the uniform numbers that decide them.

    A jump is a multiple of the difference between two members of the population (ter Braak 2006).
    Whole differences cross between modes, and small multiples follow thin curved ridges.
    """
    first, second = rng.integers(len(population), size=(2, steps, walkers))
    factor = 2.38 / math.sqrt(2 * population.shape[1]) * 10 ** rng.uniform(-1.0, 0.1, first.shape)
    factor[rng.random(first.shape) < 0.1] = 1.0
    jumps = factor[..., None] * (population[first] - population[second])
    jumps += 1e-6 * population.std(axis=0) * rng.standard_normal(jumps.shape)
    return jumps, -rng.standard_exponential(first.shape)


def _walk(
    target: Target, log_threshold: float, x: Floats, jumps: Floats, log_uniforms: Floats
) -> NewPoints:
    """Metropolis steps from each row of x, under the prior and within L > threshold."""
    x, accepted = x.copy(), 0
    with np.errstate(all="ignore"):
        log_prior, log_likelihood = target.log_prior(x), np.full(len(x), math.nan)
        for jump, log_uniform in zip(jumps, log_uniforms, strict=True):
            proposal = x + jump
            proposed = target.log_prior(proposal)
            # The prior is cheap, so it is asked first, and the likelihood only where it agrees.
            if not len(tried := np.flatnonzero(proposed > log_prior + log_uniform)):
                continue
            values = target.evaluate(proposal[tried])[0]
            moved = tried[inside := values > log_threshold]
            x[moved], log_prior[moved] = proposal[moved], proposed[moved]
            log_likelihood[moved] = values[inside]
            accepted += len(moved)
        if (stayed := np.isnan(log_likelihood)).any():
            log_likelihood[stayed] = target.evaluate(x[stayed])[0]
    return NewPoints(x, log_likelihood, accepted)
