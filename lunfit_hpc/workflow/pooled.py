"""dynesty over the farm's workers, with a checkpoint.

A run is a function of its seed and of its batches of new live points. Each batch is split among
the workers and joined again in order, and so are the points that are evaluated before and after
the run. The result is therefore that of one process. While the workers start on a batch, this
process has dynesty take in the last one. The checkpoint is a journal of the batches, which a second
run replays.
"""

import functools
import math
import operator
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.engines.target import Target
from lunfit_hpc.engines.walks import NewPoints, Walk, WalkRunner
from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.journal import Journal, encode
from lunfit_hpc.parallel.progress import say
from lunfit_hpc.parallel.request import SharedFunction
from lunfit_hpc.parallel.tasks import changed_names
from lunfit_hpc.results.result import Result
from lunfit_hpc.workflow.fingerprints import fingerprints
from lunfit_hpc.workflow.fit import check_options, fit_file
from lunfit_hpc.workflow.options import FitOptions
from lunfit_kernels.arrays import Floats
from lunfit_kernels.jit import start_compiler

_TRIAL_POINTS = 32
_SHORTEST_PART_SECONDS = 0.01  # less work than this costs more to send than to do
# To even out the workers, a job is divided further, into parts that are no shorter than this.
# Each costs some 5 ms more, as the likelihood is called for fewer points at once.
_SHORTEST_EXTRA_PART_SECONDS = 0.05
# Each of those has this share of what is left for one worker, who may thus be slower by a third.
_SHARE_OF_REST = 2 / 3


def fit_pooled(
    pulses: Path,
    options: FitOptions,
    *,
    source: str | None,
    seed: int,
    workers: int,
    checkpoint: Path | None,
) -> Result:
    """`fit_file` on the MPI ranks or on `workers`. Under MPI only rank 0 returns."""
    # All ranks load the models and the compiler now, or rank 0 would wait for them to do it later.
    with suppress(InputError):  # which rank 0 alone reports, below
        check_options(options)
    start_compiler()
    with Farm(workers) as farm, ExitStack() as stack:
        journal, inputs = None, {}
        if checkpoint:
            # Only dynesty keeps a checkpoint, and giving its live points selects it.
            options = replace(options, live_points=options.dynesty_live_points)
            check_options(options)
            journal = stack.enter_context(Journal(checkpoint, "live points"))
            inputs = {"pulses": file_digest(pulses), **fingerprints(options), "seed": str(seed)}
        sampler = _PooledRunner(farm, journal, inputs)
        try:
            return fit_file(pulses, options, source=source, seed=seed, sampler=sampler)
        except stopping.Stopped:
            if checkpoint:
                say(f"{checkpoint}: stopped. Run the same command again to resume.")
            raise


class _PooledRunner(WalkRunner):
    def __init__(self, farm: Farm, journal: Journal | None, inputs: dict[str, str]) -> None:
        self._farm, self._journal, self._inputs = farm, journal, inputs
        self._saved = {record["key"]: record for _, record in journal.records()} if journal else {}
        self._said: set[str] = set()
        # A model is sampled again if its likelihood is refined.
        self._runs: Counter[str] = Counter()

    def start(self, target: Target) -> None:
        super().start(target)
        self._shared = _SharedTarget(target, self._farm)
        self._runs[target.name] += 1

    def advance(self, walk: Walk, meanwhile: Callable[[], None]) -> NewPoints:
        if self._journal is None:
            return self._walk(walk, meanwhile)
        model = self._target.name
        key = f"{model}/{self._runs[model]}/{walk.index}"
        state = [
            walk.seed,
            digest(walk.live.tobytes()),
            walk.log_threshold,
            walk.walkers,
            walk.steps,
        ]
        inputs = {**self._inputs, "the sampler's state": digest(state)}
        if (record := self._saved.pop(key, None)) and (batch := self._replayed(record, inputs)):
            meanwhile()
            return batch
        batch = self._walk(walk, meanwhile)
        stopping.check()
        self._journal.add([encode(key, inputs, value=vars(batch))])
        return batch

    def _replayed(self, record: dict[str, Any], inputs: Mapping[str, str]) -> NewPoints | None:
        x, log_likelihood = (np.array(record["value"][name]) for name in ("x", "log_likelihood"))
        changed = changed_names(record["inputs"], inputs)[:1]
        # This catches any change that the fingerprints miss, for one call in place of hundreds.
        if not changed and not np.array_equal(self._target.evaluate(x)[0], log_likelihood):
            changed = ["the likelihood"]
        model = self._target.name
        news = f"sampled afresh, as {changed[0]} changed" if changed else "resumed"
        if (
            self._journal
            and (message := f"{self._journal.path}: {model} is {news}") not in self._said
        ):
            self._said.add(message)
            say(message)
        return None if changed else NewPoints(x, log_likelihood, record["value"]["accepted"])

    def _walk(self, walk: Walk, meanwhile: Callable[[], None]) -> NewPoints:
        batches = self._shared.in_parts(
            lambda own: functools.partial(_walk_part, walk, own),
            walk.walkers,
            walk.steps,
            meanwhile,
        )
        return NewPoints(
            np.concatenate([batch.x for batch in batches]),
            np.concatenate([batch.log_likelihood for batch in batches]),
            sum(batch.accepted for batch in batches),
        )

    def shared(self, target: Target) -> Target:
        if target is self._target:
            return self._shared
        return _SharedTarget(target, self._farm, self._shared.seconds_per_point)


class _SharedTarget:
    """A target whose points are divided among the workers, whenever that saves time.

    A point's value does not depend on the others, so the clock may decide how they are divided.
    """

    def __init__(self, target: Target, farm: Farm, seconds_per_point: float = math.inf) -> None:
        self._target, self._farm, self.seconds_per_point = target, farm, seconds_per_point
        self.name = target.name
        self.dimensions = target.dimensions
        self.log_prior = target.log_prior
        self.from_cube, self.to_cube = target.from_cube, target.to_cube

    @functools.cached_property
    def _function(self) -> SharedFunction:
        return SharedFunction(functools.partial(_timed, self._target))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        def some(own: slice) -> Callable[[Target], Any]:
            return operator.methodcaller("evaluate", x[own])

        if self.seconds_per_point == math.inf and len(x) > _TRIAL_POINTS:
            # Here, so that the workers are told what the target learns at its first use: whether a
            # user's density broadcasts.
            _timed(self._target, operator.methodcaller("evaluate", x[:_TRIAL_POINTS]))
        log_likelihood, derived = np.concatenate(self.in_parts(some, len(x)), axis=1)
        return log_likelihood, derived

    def in_parts(
        self,
        work: Callable[[slice], Callable[[Target], Any]],
        n_items: int,
        points_per_item: int = 1,
        meanwhile: Callable[[], None] | None = None,
    ) -> list[Any]:
        """`work(own)(target)` for slices of the items, in order. See `Farm.share` for the last."""
        n_points = max(n_items * points_per_item, 1)
        parts = _divided(n_items, n_points * self.seconds_per_point, self._farm.pool.size)
        if len(parts) > 1:
            answers = self._farm.share(self._function, list(map(work, parts)), meanwhile)
        else:
            if meanwhile:
                meanwhile()
            answers = [_timed(self._target, work(parts[0]))]
        self.seconds_per_point = sum(seconds for _, seconds in answers) / n_points
        return [answer for answer, _ in answers]


def _divided(n_items: int, seconds: float, workers: int) -> list[slice]:
    """Slices of items that take `seconds` in all, which is infinite if it is not yet known.

    Workers differ in speed, and so do items. The parts of a long job therefore get shorter and
    shorter, and whoever is free takes the next, so that all finish together.
    """
    workers = int(min(workers, n_items, seconds / _SHORTEST_PART_SECONDS))
    if workers <= 1:
        return [slice(0, n_items)]
    shortest = math.ceil(n_items * _SHORTEST_EXTRA_PART_SECONDS / seconds)
    if not 0 < shortest <= n_items / (2 * workers):
        ends = [n_items * part // workers for part in range(workers + 1)]
    else:
        ends = [0]
        while left := n_items - ends[-1]:
            size = max(int(_SHARE_OF_REST * left / workers), shortest)
            ends.append(ends[-1] + size if left - size > shortest / 2 else n_items)
    return [slice(*pair) for pair in pairwise(ends)]


def _walk_part(walk: Walk, own: slice, target: Target) -> NewPoints:
    return walk.run(target, own)


def _timed(target: Target, work: Callable[[Target], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        return work(target), time.perf_counter() - start
