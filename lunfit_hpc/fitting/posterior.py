"""One model's posterior: the choice of engine, and what is added to its answer."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.engines import quadrature
from lunfit_hpc.engines.sampler import Sampler
from lunfit_hpc.engines.weights import resample
from lunfit_hpc.fitting.target import Solution, Target
from lunfit_kernels.arrays import Floats

ENGINES = ("auto", "quadrature", "dynesty")
_CHECK_DRAWS = 34
_COMPARISON_SAMPLES = 377
_REPLICA_SAMPLES = 89


@dataclass(frozen=True)
class Method:
    """How posteriors are found."""

    engine: str = "auto"
    sample_n: bool = False
    live_points: int = 500
    fixed_selection: bool = False
    checks: bool = True
    sampler: Sampler = field(default_factory=Sampler)

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise InputError(f"Unknown engine {self.engine!r}. Choose from {', '.join(ENGINES)}.")
        if self.sample_n and self.engine == "quadrature":
            raise InputError("--sample-n needs dynesty. Leave out --engine quadrature.")
        if not 50 <= self.live_points <= 100_000:
            raise InputError(f"--live-points is {self.live_points}. Give 50 to 100,000.")

    def engine_for(self, target: Target) -> str:
        """The engine to start with."""
        count = len(target.free)
        if self.engine == "quadrature" and count > quadrature.MAX_DIMENSIONS:
            raise InputError(
                f"Quadrature takes up to {quadrature.MAX_DIMENSIONS} free parameters, and "
                f"{target.terms.model.name} has {count}. Use --engine auto, or fix some."
            )
        sampled = count > quadrature.MAX_DIMENSIONS or (self.engine == "dynesty" and count > 0)
        return "dynesty" if sampled or self.sample_n else "quadrature"


@dataclass(frozen=True, eq=False)
class Posterior:
    """Equal-weight samples of one model, in random order, with its evidence and checks."""

    target: Target
    engine: str
    log_evidence: float
    log_evidence_error: float
    thetas: Floats
    detected_fraction: Floats
    n_total: Floats
    p_value: float | None
    n_log_uniform: Floats | None  # samples of N under that prior
    n_fixed_selection: Floats | None  # samples of N before the selection's error was added
    selection_share: float | None  # of the variance of ln N
    warnings: tuple[Notice, ...]


def find_posterior(target: Target, method: Method, rng: np.random.Generator) -> Posterior:
    """Run an engine, check its answer, and widen it by the selection's uncertainty."""
    model = target.terms.model
    if target.free:
        middle = target.thetas(target.from_cube(np.full((1, len(target.free)), 0.5)))[0]
        if model.ordered is None:
            model.check_normalised(middle)
    solution, warnings = _solve(target, method, rng)
    target, solution = _at_full_accuracy(target, solution, method, rng)
    thetas, fractions = target.thetas(solution.x), solution.detected_fraction
    for theta in _spread(thetas, 3):
        model.check_normalised(theta)
    n_total = target.counting.draw(fractions) if solution.n_total is None else solution.n_total

    replicas = [] if method.fixed_selection else target.terms.replicas()
    # A cut posterior: the pulses do not get to bend the selection that the injections gave.
    drawn = [
        solution.nearby(replace(target, terms=terms), _REPLICA_SAMPLES, rng) for terms in replicas
    ]

    p_value = n_log_uniform = n_fixed = share = None
    if method.checks and target.counting.n_detected:
        # Replicas come in mirrored pairs, so one of each tells as much as both.
        others = [
            (terms, _spread(target.thetas(x), 13))
            for terms, (x, _) in zip(replicas[::2], drawn[::2], strict=True)
        ]
        p_value = target.terms.p_value(_spread(thetas, _CHECK_DRAWS), others)
        if target.counting.prior == "uniform":
            other = replace(target, counting=target.counting.log_uniform)
            n_log_uniform = other.counting.draw(_under(other, target, solution, rng))
    if replicas:
        x, fractions = (np.concatenate(column) for column in zip(*drawn, strict=True))
        thetas, n_fixed, n_total = target.thetas(x), n_total, target.counting.draw(fractions)
        log_n = np.log(n_total + 0.5).reshape(len(replicas), -1)
        share = float(log_n.mean(axis=1).var() / log_n.var()) if np.ptp(log_n) else 0.0

    order = rng.permutation(len(thetas))
    return Posterior(
        target, solution.engine, solution.log_evidence, solution.log_evidence_error,
        thetas[order], fractions[order], n_total[order],
        p_value, n_log_uniform, n_fixed, share, warnings,
    )  # fmt: skip


def _spread(thetas: Floats, count: int) -> Floats:
    """A few samples from all through an engine's list."""
    return thetas[(2 * np.arange(count) + 1) * len(thetas) // (2 * count)]


def _solve(
    target: Target, method: Method, rng: np.random.Generator
) -> tuple[Solution, tuple[Notice, ...]]:
    warnings: tuple[Notice, ...] = ()
    if method.engine_for(target) == "quadrature":
        try:
            return quadrature.integrate(target), warnings
        except quadrature.NotConverged:
            message = (
                "Quadrature could not resolve this posterior, so dynesty sampled it. Run again "
                "with another --seed to see how much the answer moves."
            )
            warnings = (Notice("engine_changed", message, target.terms.model.name),)
    from lunfit_hpc.engines import nested

    solution = nested.sample(
        target,
        sample_n=method.sample_n,
        live_points=method.live_points,
        rng=rng,
        sampler=method.sampler,
    )
    return solution, warnings


def _at_full_accuracy(
    target: Target, solution: Solution, method: Method, rng: np.random.Generator
) -> tuple[Target, Solution]:
    """Test the compression of the pulses where the posterior lies, and mend it if need be."""
    for _ in range(3):
        terms = target.terms.refined(target.thetas(_spread(solution.x, 5)))
        if terms is target.terms:
            break
        coarse, target = target, replace(target, terms=terms)
        log_ratio = target.evaluate(solution.x)[0] - coarse.evaluate(solution.x)[0]
        if solution.engine == "quadrature" or not np.ptp(log_ratio) < 3:
            solution = _solve(target, method, rng)[0]
            continue
        rows = resample(log_ratio, len(log_ratio), rng)
        gain = np.logaddexp.reduce(log_ratio) - math.log(len(log_ratio))
        solution = replace(
            solution,
            log_evidence=solution.log_evidence + float(gain),
            x=solution.x[rows],
            detected_fraction=solution.detected_fraction[rows],
            n_total=None if solution.n_total is None else solution.n_total[rows],
        )
    return target, solution


def _under(other: Target, target: Target, solution: Solution, rng: np.random.Generator) -> Floats:
    """Samples of p under another prior on N."""
    fractions = np.sort(solution.detected_fraction)
    log_ratio = other.counting.log_marginal(fractions) - target.counting.log_marginal(fractions)
    # Weights will do, unless they favour a tail that the samples barely reach.
    if np.ptp(log_ratio) < 3:
        return fractions[resample(log_ratio, _COMPARISON_SAMPLES, rng)]
    return solution.nearby(other, _COMPARISON_SAMPLES, rng)[1]
