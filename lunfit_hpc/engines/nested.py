"""Nested sampling with dynesty; the only module that imports it.

dynesty's own proposals cost some 50 µs a point, many times the likelihood. It is therefore given
a sampler of ours, which finds new live points in batches.
"""

import functools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dynesty
import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy.special import logsumexp

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.engines.sampler import Sampler, Walk
from lunfit_hpc.engines.walkers import anneal
from lunfit_hpc.engines.weights import resample
from lunfit_hpc.fitting.target import Solution, Target
from lunfit_hpc.models.priors import LogUniform, Prior, Uniform
from lunfit_kernels.arrays import Floats

_SAMPLES_PER_LIVE_POINT = 5
_REMAINING_LOG_EVIDENCE = 0.1
_MOVES_PER_DIMENSION = 9  # accepted, for a walker to forget its start
_MOST_STEPS = 400
_MOST_LOG_SHRINKAGE = 500  # of the prior's volume; a fit needs 10 to 50
_MOST_PRIOR_DRAWS = 1000  # for each live point


@dataclass(frozen=True, eq=False)
class JointTarget(Target):
    """The posterior with the integer N as a last coordinate, as the paper samples it."""

    @cached_property
    def free(self) -> list[Prior]:
        family = Uniform if self.counting.prior == "uniform" else LogUniform
        whole = Target(self.terms, self.counting, self.priors)
        return [*whole.free, family(self.counting.n_detected, self.counting.max_pulses + 1)]

    def n_total(self, x: Floats) -> Floats:
        """N, the whole part of the last parameter."""
        return np.minimum(np.floor(self.free[-1].from_free(x[:, -1])), self.counting.max_pulses)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        log_sums, fractions = self.terms(self.thetas(x))
        n_total = self.n_total(x)
        log_sums += self.counting.log_factor(n_total, np.log1p(-np.minimum(fractions, 1 - 1e-16)))
        if self.counting.prior != "uniform":
            # The whole part of a log-uniform number has weight ln(1 + 1/N), not quite 1/N.
            span = math.log((self.counting.max_pulses + 1) / self.counting.n_detected)
            log_sums += self.counting.log_prior(n_total) - np.log(np.log1p(1 / n_total) / span)
        return log_sums, fractions


class _Batches(InternalSampler):
    """Hands dynesty one point at a time. Points found above an older threshold remain fair."""

    def prepare_sampler(self, loglstar: float, nested_sampler: Any, **_: Any) -> list[Any]:
        return [self.input_kwargs["next_point"](loglstar, nested_sampler)]

    @staticmethod
    def sample(args: Any) -> Any:
        return args


class _Run:
    def __init__(self, target: Target, live_points: int, seed: int, sampler: Sampler) -> None:
        self._target, self._seed, self._sampler = target, seed, sampler
        self._walkers, self._batches = max(live_points // 3, 16), 0
        self._moves = _MOVES_PER_DIMENSION * max(len(target.free), 2)
        self._steps, self._waiting = 2 * self._moves, list[SamplerReturn]()

    def next_point(self, log_threshold: float, nested: Any) -> SamplerReturn:
        if self._batches * self._walkers > _MOST_LOG_SHRINKAGE * len(nested.live_logl):
            raise InputError(
                f"The posterior of {self._target.terms.model.name} lies too far out in its priors "
                "for dynesty to reach. Check the unit (--unit, --prior-scale), and look for a "
                "wrong value among the pulses."
            )
        if not self._waiting:
            live = nested.live_v[nested.live_logl > log_threshold]
            walk = Walk(self._batches, self._seed, live, log_threshold, self._walkers, self._steps)
            batch = self._sampler.advance(walk)
            self._waiting = [
                SamplerReturn(u, x, float(value), self._steps, [], None, None)
                for u, x, value in zip(
                    self.to_cube(batch.x), batch.x, batch.log_likelihood, strict=True
                )
            ]
            needed = self._moves * self._steps * self._walkers / max(batch.accepted, 1)
            self._batches, self._steps = self._batches + 1, int(min(needed, _MOST_STEPS))
        return self._waiting.pop()

    def to_cube(self, x: Floats) -> Floats:
        pairs = zip(self._target.free, x.T, strict=True)
        levels = np.column_stack([prior.cdf(prior.from_free(column)) for prior, column in pairs])
        return np.clip(levels, 1e-300, 1 - 1e-16)


@contextmanager
def _quick_bookkeeping() -> Iterator[None]:
    """dynesty adds two numbers with SciPy's logsumexp at every step, which is half of a run.

    This changes nothing but the speed, and nothing at all in a dynesty that works otherwise.
    """

    def quick(a: Any, *arguments: Any, **options: Any) -> Any:
        if arguments or options.keys() != {"b"} or not isinstance(a, list) or len(a) != 2:
            return logsumexp(a, *arguments, **options)
        return a[0] + np.log(options["b"][0] + options["b"][1] * np.exp(a[1] - a[0]))

    known = getattr(dynesty.utils, "logsumexp", None) is logsumexp
    if known:
        dynesty.utils.logsumexp = quick
    try:
        yield
    finally:
        if known:
            dynesty.utils.logsumexp = logsumexp


def sample(
    target: Target, *, sample_n: bool, live_points: int, rng: np.random.Generator, sampler: Sampler
) -> Solution:
    """The evidence and samples, with N summed out or, if `sample_n`, sampled."""
    explored = JointTarget(target.terms, target.counting, target.priors) if sample_n else target
    sampler.start(explored)
    run = _Run(explored, live_points, int(rng.integers(2**62)), sampler)
    with np.errstate(all="ignore"), warnings.catch_warnings(), _quick_bookkeeping():
        # A flat likelihood, as with no detections, ends the run properly.
        warnings.filterwarnings("ignore", message=".*plateau")
        x, log_likelihood, possible_share = _first_points(explored, live_points, rng)
        nested = dynesty.NestedSampler(
            lambda point: explored.evaluate(point[None])[0][0],
            lambda levels: explored.from_cube(levels[None])[0],
            x.shape[1],
            nlive=live_points,
            live_points=[run.to_cube(x), x, log_likelihood],
            bound="none",
            sample=_Batches(next_point=lambda *arguments: run.next_point(*arguments)),
            first_update={"min_ncall": 0, "min_eff": math.inf},
            update_interval=10**12,
            rstate=rng,
        )
        nested.run_nested(dlogz=_REMAINING_LOG_EVIDENCE, print_progress=False, save_bounds=False)
    results = nested.results
    x = results.samples[
        resample(results.logwt, _SAMPLES_PER_LIVE_POINT * max(live_points, 500), rng)
    ]
    n_total = explored.n_total(x) if isinstance(explored, JointTarget) else None
    x = x[:, : len(target.free)]
    return Solution(
        "dynesty",
        float(results.logz[-1]) + math.log(possible_share) - target.log_ordered_share,
        math.sqrt(float(results.logzerr[-1]) ** 2 + (1 - possible_share) / live_points),
        x,
        target.evaluate(x)[1],
        functools.partial(anneal, target, x),
        n_total,
    )


def _first_points(
    target: Target, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Draws from the prior where L > 0, their ln L, and the share of the prior that this is."""
    points, values, found = list[Floats](), list[Floats](), 0
    while found < count:
        if len(points) == _MOST_PRIOR_DRAWS:
            raise target.impossible()
        points.append(target.from_cube(rng.random((count, len(target.free)))))
        values.append(target.evaluate(points[-1])[0])
        found += int((values[-1] > -1e290).sum())
    x, log_likelihood = np.concatenate(points), np.concatenate(values)
    kept = np.flatnonzero(log_likelihood > -1e290)[:count]
    return x[kept], log_likelihood[kept], found / len(x)
