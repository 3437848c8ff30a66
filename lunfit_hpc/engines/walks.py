"""How dynesty's new live points are found: in batches, which may be shared out or replayed."""

import math
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.engines.target import Target
from lunfit_hpc.engines.walkers import draw_moves, evolve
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
        jumps, log_uniforms = draw_moves(self.live, self.steps, self.walkers, rng)
        own = slice(self.walkers * part // parts, self.walkers * (part + 1) // parts)

        def log_density(x: Floats) -> Floats:
            return np.where(
                target.evaluate(x)[0] > self.log_threshold, target.log_prior(x), -math.inf
            )

        x, accepted = evolve(starts[own], log_density, jumps[:, own], log_uniforms[:, own])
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
