"""Sampling a posterior with the compiled sampler, and with dynesty if that does not converge."""

import numpy as np

from lunfit_hpc.engines import smc
from lunfit_hpc.engines.target import NotConverged, Solution, Target
from lunfit_hpc.engines.walks import WalkRunner

_LIVE_POINTS = 500


def sample(target: Target, rng: np.random.Generator, particles: int = smc.PARTICLES) -> Solution:
    """The evidence and samples. `Solution.engine` says which sampler gave them."""
    try:
        return smc.sample(target, rng, particles)
    except NotConverged:
        from lunfit_hpc.engines import nested  # dynesty is slow to import

        return nested.sample(target, _LIVE_POINTS, rng, WalkRunner())
