"""Many Markov chains advanced together, so that the likelihood is always called on a batch."""

import math
from collections.abc import Callable

import numpy as np

from lunfit_hpc.engines.target import Target, ZeroLikelihood
from lunfit_hpc.engines.weights import resample, tempering_step
from lunfit_kernels.arrays import Floats

_FEWEST_PARTICLES = 256


def draw_moves(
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


def evolve(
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


def anneal(
    old: Target, samples: Floats, new: Target, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Carry samples of the posterior `old` over to `new`, by sequential Monte Carlo."""
    x = samples[rng.choice(len(samples), max(size, _FEWEST_PARTICLES))]
    blend = 0.0

    def log_density(points: Floats) -> Floats:
        total = old.log_prior(points) + blend * new.evaluate(points)[0]
        return total + (1 - blend) * old.evaluate(points)[0] if blend < 1 else total

    while blend < 1:
        log_ratio = new.evaluate(x)[0] - old.evaluate(x)[0]
        if log_ratio.max() == -math.inf:
            raise ZeroLikelihood
        step = max(tempering_step(log_ratio, 1 - blend), min(1e-3, 1 - blend))
        blend = 1.0 if step == 1 - blend else blend + step
        x = x[resample(step * log_ratio, len(x), rng)]
        x, _ = evolve(x, log_density, *draw_moves(x, 4 * x.shape[1] + 4, len(x), rng))
    x = x[rng.permutation(len(x))[:size]]
    return x, new.evaluate(x)[1]
