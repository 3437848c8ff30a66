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

    def run(self, target: Target, part: int = 0, parts: int = 1) -> NewPoints:
        """Walk one of `parts` slices of the walkers. Joined in order, they equal the whole."""
        rng = np.random.default_rng([self.seed, self.index])
        starts = self.live[rng.integers(len(self.live), size=self.walkers)]
        jumps, log_uniforms = _draw_moves(self.live, self.steps, self.walkers, rng)
        own = slice(self.walkers * part // parts, self.walkers * (part + 1) // parts)

        def log_density(x: Floats) -> Floats:
            return np.where(
                target.evaluate(x)[0] > self.log_threshold, target.log_prior(x), -math.inf
            )

        x, accepted = _walk(starts[own], log_density, jumps[:, own], log_uniforms[:, own])
        return NewPoints(x, target.evaluate(x)[0], accepted)


class WalkRunner:
    """Runs the walks of a dynesty fit in this process.

    A run is a function of its seed and its batches, so a subclass may spread each `Walk` over
    other processes, or save its `NewPoints` and hand them back after a restart.
    """

    def start(self, target: Target) -> None:
        """Called once before each run."""
        self._target = target

    def advance(self, walk: Walk) -> NewPoints:
        """The outcome of `walk`."""
        return walk.run(self._target)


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
    x: Floats, log_density: Callable[[Floats], Floats], jumps: Floats, log_uniforms: Floats
) -> tuple[Floats, int]:
    """Metropolis steps from each row of x. Returns where they end, and the moves accepted."""
    x, accepted = x.copy(), 0
    with np.errstate(all="ignore"):
        current = log_density(x)
        for jump, log_uniform in zip(jumps, log_uniforms, strict=True):
            proposal = x + jump
            proposed = log_density(proposal)
            moved = proposed > current + log_uniform
            x[moved], current[moved] = proposal[moved], proposed[moved]
            accepted += int(np.count_nonzero(moved))
    return x, accepted
