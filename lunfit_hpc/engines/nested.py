"""Nested sampling with dynesty; the only module that imports it.

dynesty's own proposals cost some 50 µs a point, many times the likelihood. It is therefore given
a sampler of ours, which finds new live points in batches. That relies on details that dynesty does
not document: the call of `prepare_sampler`, the fields of `SamplerReturn`, and the sampler's
`live_v` and `live_logl`. They are used here alone, and pyproject.toml bounds dynesty's version.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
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

    def prepare_sampler(self, nested_sampler: Any, **_: Any) -> list[Any]:
        return [self.input_kwargs["next_point"](nested_sampler)]

    @staticmethod
    def sample(args: Any) -> Any:
        return args


class _Supply:
    """The supply of new live points. Each walk is as long as the last one's acceptance needs.

    It keeps the live points as they will be once dynesty has taken all those that are waiting. The
    next batch can therefore be walked while dynesty works through the last.
    """

    def __init__(self, target: Target, live_points: int, seed: int, runner: WalkRunner) -> None:
        self._target, self._seed, self._runner = target, seed, runner
        self._x, self._log_likelihood = np.empty((2, 0))
        self._walkers, self._batches = max(live_points // 3, 16), 0
        self._moves = _MOVES_PER_DIMENSION * max(target.dimensions, 2)
        self._steps = 2 * self._moves
        self._waiting = deque[tuple[SamplerReturn, bool]]()  # and whether each will be accepted
        self.iterations_ahead = 0  # those that the waiting points suffice for

    @property
    def can_walk_ahead(self) -> bool:
        """Whether it has the live points, and they are not all equal, which would end the run."""
        return self._batches > 0 and bool(np.ptp(self._log_likelihood) > 0)

    def next_point(self, nested: Any) -> SamplerReturn:
        if not self._batches:  # dynesty makes the first proposal itself
            self._x, self._log_likelihood = nested.live_v.copy(), nested.live_logl.copy()
        if not self._waiting:
            self.add_batch()
        point, is_accepted = self._waiting.popleft()
        self.iterations_ahead -= is_accepted
        return point

    def add_batch(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        if self._batches * self._walkers > _MOST_LOG_SHRINKAGE * len(self._x):
            raise NotConverged
        log_threshold = self._log_likelihood.min()
        live = self._x[self._log_likelihood > log_threshold]
        walk = Walk(self._batches, self._seed, live, log_threshold, self._walkers, self._steps)
        batch = self._runner.advance(walk, meanwhile)
        values = batch.log_likelihood.tolist()
        points = list(zip(self._target.to_cube(batch.x), batch.x, values, strict=True))
        for u, x, value in reversed(points):
            worst = self._log_likelihood.argmin()
            if is_accepted := value > self._log_likelihood.item(worst):
                self._x[worst], self._log_likelihood[worst] = x, value
                self.iterations_ahead += 1
            point = SamplerReturn(u, x, value, self._steps, [], None, None)
            self._waiting.append((point, is_accepted))
        needed = self._moves * self._steps * self._walkers / max(batch.accepted, 1)
        self._batches, self._steps = self._batches + 1, int(min(needed, _MOST_STEPS))


def _iterate(nested: Any, supply: _Supply) -> None:
    """Run dynesty to its end, with the supply a batch ahead until that end is near."""
    iterations = nested.sample(dlogz=_REMAINING_LOG_EVIDENCE, save_bounds=False)
    remaining: float | None = math.inf  # ln Z that the live points could add; None at the end

    def take_point() -> None:
        nonlocal remaining
        iteration = next(iterations, None)
        remaining = None if iteration is None else iteration.delta_logz

    def catch_up() -> None:
        while supply.iterations_ahead and remaining is not None:
            take_point()

    while remaining is not None:
        # A batch shrinks the volume by less than half, so from here another is sure to be needed.
        if remaining > 2 * _REMAINING_LOG_EVIDENCE and supply.can_walk_ahead:
            supply.add_batch(meanwhile=catch_up)
        else:
            take_point()
    nested.add_final_live(print_progress=False)


def sample(
    target: Target, live_points: int, rng: np.random.Generator, runner: WalkRunner
) -> Solution:
    """The evidence and samples. `runner` does the random walks, here or in other processes."""
    runner.start(target)
    supply = _Supply(target, live_points, int(rng.integers(2**62)), runner)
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
            sample=_Batches(next_point=lambda sampler: supply.next_point(sampler)),
            bound="none",
            first_update={"min_ncall": 0, "min_eff": math.inf},
            update_interval=10**12,
            rstate=rng,
        )
        _iterate(nested, supply)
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
