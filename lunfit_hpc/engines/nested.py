"""Nested sampling with dynesty; the only module that imports it.

dynesty's own proposals cost some 50 µs a point, many times the likelihood. It is therefore given
a sampler of ours, which finds new live points in batches. That relies on details that dynesty does
not document: the call of `prepare_sampler`, the fields of `SamplerReturn`, and the sampler's
`live_v` and `live_logl`. They are used here alone, and pyproject.toml bounds dynesty's version.
"""

import math
import warnings
from typing import Any

import dynesty
import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn

from lunfit_hpc.engines.smc import carrier
from lunfit_hpc.engines.target import NotConverged, Solution, Target, prior_draws
from lunfit_hpc.engines.walks import Walk, WalkRunner
from lunfit_hpc.engines.weights import resample

_SAMPLES_PER_LIVE_POINT = 5  # about a run's effective number of samples
_REMAINING_LOG_EVIDENCE = 0.1  # the run stops when the live points could add no more than this
_MOVES_PER_DIMENSION = 9  # accepted, for a walker to forget its start
_MOST_STEPS = 400  # of one walk, however few moves are accepted
_MOST_LOG_SHRINKAGE = 500  # of the prior's volume; a fit needs 10 to 50


class _Batches(InternalSampler):
    """Hands dynesty one point at a time. Points found above an older threshold remain fair."""

    def prepare_sampler(self, loglstar: float, nested_sampler: Any, **_: Any) -> list[Any]:
        return [self.input_kwargs["next_point"](loglstar, nested_sampler)]

    @staticmethod
    def sample(args: Any) -> Any:
        return args


class _Run:
    """The supply of new live points. Each walk is as long as the last one's acceptance needs."""

    def __init__(self, target: Target, live_points: int, seed: int, runner: WalkRunner) -> None:
        self._target, self._seed, self._runner = target, seed, runner
        self._walkers, self._batches = max(live_points // 3, 16), 0
        self._moves = _MOVES_PER_DIMENSION * max(target.dimensions, 2)
        self._steps, self._waiting = 2 * self._moves, list[SamplerReturn]()

    def next_point(self, log_threshold: float, nested: Any) -> SamplerReturn:
        if self._batches * self._walkers > _MOST_LOG_SHRINKAGE * len(nested.live_logl):
            raise NotConverged
        if not self._waiting:
            live = nested.live_v[nested.live_logl > log_threshold]
            walk = Walk(self._batches, self._seed, live, log_threshold, self._walkers, self._steps)
            batch = self._runner.advance(walk)
            self._waiting = [
                SamplerReturn(u, x, float(value), self._steps, [], None, None)
                for u, x, value in zip(
                    self._target.to_cube(batch.x), batch.x, batch.log_likelihood, strict=True
                )
            ]
            needed = self._moves * self._steps * self._walkers / max(batch.accepted, 1)
            self._batches, self._steps = self._batches + 1, int(min(needed, _MOST_STEPS))
        return self._waiting.pop()


def sample(
    target: Target, live_points: int, rng: np.random.Generator, runner: WalkRunner
) -> Solution:
    """The evidence and samples. `runner` does the random walks, here or in other processes."""
    runner.start(target)
    run = _Run(target, live_points, int(rng.integers(2**62)), runner)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # A flat likelihood ends the run properly, so the warning about it is of no use.
        warnings.filterwarnings("ignore", message=".*plateau")
        x, log_likelihood, _, possible_share = prior_draws(runner.shared(target), live_points, rng)
        nested = dynesty.NestedSampler(
            lambda point: target.evaluate(point[None])[0][0],
            lambda levels: target.from_cube(levels[None])[0],
            target.dimensions,
            nlive=live_points,
            live_points=[target.to_cube(x), x, log_likelihood],
            # Our proposals need no bound, and serve from the first iteration on.
            sample=_Batches(next_point=lambda *arguments: run.next_point(*arguments)),
            bound="none",
            first_update={"min_ncall": 0, "min_eff": math.inf},
            update_interval=10**12,
            rstate=rng,
        )
        nested.run_nested(dlogz=_REMAINING_LOG_EVIDENCE, print_progress=False, save_bounds=False)
    results, size = nested.results, _SAMPLES_PER_LIVE_POINT * max(live_points, 500)
    # Many samples are drawn more than once, and each is evaluated once.
    drawn, repeats = np.unique(resample(results.logwt, size, rng), return_inverse=True)
    shared = runner.shared(target)
    log_likelihood, derived = shared.evaluate(results.samples[drawn])
    x = results.samples[drawn[repeats]]
    carry = carrier(shared, x, log_likelihood[repeats])
    return Solution(
        "dynesty",
        float(results.logz[-1]) + math.log(possible_share),
        math.sqrt(float(results.logzerr[-1]) ** 2 + (1 - possible_share) / live_points),
        x,
        derived[repeats],
        lambda similar, size, rng: carry(runner.shared(similar), size, rng),
    )
