"""dynesty over the farm's workers, with a checkpoint.

A run is a function of its seed and of its batches of new live points. Each batch is split among
the workers and joined again in order, so the result is that of one process. The checkpoint is a
journal of the batches, which a second run replays.
"""

import functools
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.engines.target import Target
from lunfit_hpc.engines.walks import NewPoints, Walk, WalkRunner
from lunfit_hpc.parallel import stopping
from lunfit_hpc.parallel.farm import Farm, changed_names
from lunfit_hpc.parallel.journal import Journal, encode
from lunfit_hpc.parallel.progress import say
from lunfit_hpc.parallel.request import SharedFunction
from lunfit_hpc.results.result import Result
from lunfit_hpc.workflow.fingerprints import fingerprints
from lunfit_hpc.workflow.fit import check_options, fit_file
from lunfit_hpc.workflow.options import FitOptions

_WALKERS_PER_PART = 4  # fewer would cost more to send than to walk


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
        self._function: SharedFunction | None = None
        self._runs[target.name] += 1

    def advance(self, walk: Walk) -> NewPoints:
        if self._journal is None:
            return self._walk(walk)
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
            return batch
        batch = self._walk(walk)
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

    def _walk(self, walk: Walk) -> NewPoints:
        parts = min(self._farm.pool.size, walk.walkers // _WALKERS_PER_PART)
        if parts <= 1:
            return super().advance(walk)
        if self._function is None:
            self._function = SharedFunction(functools.partial(_part, self._target))
        batches = self._farm.map(self._function, [(walk, part, parts) for part in range(parts)])
        return NewPoints(
            np.concatenate([batch.x for batch in batches]),
            np.concatenate([batch.log_likelihood for batch in batches]),
            sum(batch.accepted for batch in batches),
        )


def _part(target: Target, share: tuple[Walk, int, int]) -> NewPoints:
    walk, part, parts = share
    with np.errstate(all="ignore"):
        return walk.run(target, part, parts)
