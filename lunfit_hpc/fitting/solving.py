"""Choosing an engine for a model, and running it until the likelihood is accurate."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.engines import quadrature, smc
from lunfit_hpc.engines.population import BRISK
from lunfit_hpc.engines.target import NotConverged, Solution
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.engines.weights import log_mean_exp, resample
from lunfit_hpc.fitting.flexible_target import FlexibleTarget
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.fitting.target import JointTarget, ModelTarget
from lunfit_hpc.models.priors import Fixed
from lunfit_kernels.arrays import Floats

# Samples are reweighted, in place of a new run, if ln of their weights spans less than this.
MILD_REWEIGHTING = 3.0
_MOST_REFINEMENTS = 3
_FRACTION_PRECISION = 1e-3  # in the detected fraction, which is 0.1 % of N where that is well known
_RARE_SHARE = 0.03  # of the prior on a mixture's fraction, at each end
_FALLBACK_LIVE_POINTS = 150  # for the flexible model, whose evidence is not needed


@dataclass(frozen=True, eq=False)
class Solved:
    """A target, an engine's solution of it, and the samples of N if the engine drew them."""

    target: ModelTarget
    solution: Solution
    n_total: Floats | None = None


def first_engine(target: ModelTarget, settings: FitSettings) -> str:
    """The engine to start with. Raises `InputError` if the one that was asked for cannot serve."""
    count, flexible = target.dimensions, isinstance(target, FlexibleTarget)
    if settings.engine == "quadrature" and count > quadrature.MAX_DIMENSIONS and not flexible:
        raise InputError(
            f"Quadrature takes up to {quadrature.MAX_DIMENSIONS} free parameters, and "
            f"{target.name} has {count}. Use --engine auto, or fix some."
        )
    if settings.sample_n:
        return "dynesty"
    if count and settings.engine in ("smc", "dynesty"):
        return settings.engine
    if count <= quadrature.MAX_DIMENSIONS:
        return "quadrature"
    return "smc" if settings.live_points is None else "dynesty"


def solve(
    target: ModelTarget, settings: FitSettings, runner: WalkRunner, rng: np.random.Generator
) -> Solved:
    """Run an engine. Then test the compression of the pulses where the posterior lies."""
    solved = _run_engine(target, settings, runner, rng)
    for _ in range(_MOST_REFINEMENTS):
        coarse, solution = solved.target, solved.solution
        likelihood = coarse.likelihood.refined(coarse.thetas(thinned(solution.x, 5)))
        if likelihood is coarse.likelihood:
            break
        fine = replace(coarse, likelihood=likelihood)
        log_ratio = fine.evaluate(solution.x)[0] - coarse.evaluate(solution.x)[0]
        if solution.engine == "quadrature" or not np.ptp(log_ratio) < MILD_REWEIGHTING:
            solved = _run_engine(fine, settings, runner, rng)
            continue
        rows = resample(log_ratio, len(log_ratio), rng)
        solution = replace(
            solution,
            log_evidence=solution.log_evidence + log_mean_exp(log_ratio),
            x=solution.x[rows],
            derived=solution.derived[rows],
        )
        solved = Solved(fine, solution, None if solved.n_total is None else solved.n_total[rows])
    return solved


def thinned(samples: Floats, count: int) -> Floats:
    """A few samples from all through an engine's list, which may be in order."""
    return samples[(2 * np.arange(count) + 1) * len(samples) // (2 * count)]


def _rare(target: ModelTarget) -> list[tuple[int, float, float]]:
    """For a mixture, the strata in which one of its two peaks holds few of the pulses."""
    free = [name for name, prior in target.priors.items() if not isinstance(prior, Fixed)]
    if "fraction" not in free:
        return []
    axis = free.index("fraction")
    return [(axis, 0.0, _RARE_SHARE), (axis, 1 - _RARE_SHARE, 1.0)]


def _run_engine(
    target: ModelTarget, settings: FitSettings, runner: WalkRunner, rng: np.random.Generator
) -> Solved:
    """The first engine; and dynesty, if that does not converge."""
    engine, flexible = first_engine(target, settings), isinstance(target, FlexibleTarget)
    with contextlib.suppress(NotConverged):
        if engine == "quadrature":
            return Solved(target, quadrature.integrate(target))
        if engine == "smc" and flexible:
            # It starts at its mode, so fewer points will do; and only its N is reported.
            # Its pace is the careful one, as a brisk run reaches less far into N's upper tail.
            found = smc.sample(target, rng, smc.PARTICLES // 2, precision=_FRACTION_PRECISION)
            return Solved(target, found)
        if engine == "smc":
            likelihood, model = target.likelihood, target.likelihood.model
            # A second peak may sit on any clump of pulses, and fewer points miss those modes.
            particles = smc.PARTICLES * (1 if model.is_smooth or model.breaks else 2)
            rough = likelihood.with_groups(group.rough() for group in likelihood.groups)
            on_the_way = replace(target, likelihood=rough)
            found = smc.sample(
                target, rng, particles, pace=BRISK, on_the_way=on_the_way, strata=_rare(target)
            )
            return Solved(target, found)

    from lunfit_hpc.engines import nested  # dynesty is slow to import

    explored = (
        JointTarget(target.likelihood, target.priors)
        if settings.sample_n and not flexible
        else target
    )
    fallback = flexible and engine == "smc"
    live_points = _FALLBACK_LIVE_POINTS if fallback else settings.dynesty_live_points
    try:
        solution = nested.sample(explored, live_points, rng, runner)
    except NotConverged:
        raise InputError(
            f"The posterior of {target.name} lies too far out in its priors for dynesty to reach. "
            "Check the unit (--unit, --prior-scale), and look for a wrong value among the pulses."
        ) from None
    if not isinstance(explored, JointTarget):
        return Solved(target, solution)
    x = solution.x[:, :-1]
    without_n = replace(solution, x=x, nearby=smc.carrier(runner.shared(target), x))
    return Solved(target, without_n, explored.n_total(solution.x))
