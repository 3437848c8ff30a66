"""The task farm: the same numbers from one process, local processes or MPI ranks.

A task's seed comes from the job's seed and the task's key, and nothing else passes between tasks,
so no result depends on the number of workers, the order of work or a restart.
"""

import copy
import functools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from types import TracebackType
from typing import Any

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel import hold, recomputing, stopping
from lunfit_hpc.parallel.dispatch import Dispatcher
from lunfit_hpc.parallel.journal import Journal, encode
from lunfit_hpc.parallel.launcher import several_ranks
from lunfit_hpc.parallel.pools import Pool, ProcessPool, SerialPool
from lunfit_hpc.parallel.progress import progress, say
from lunfit_hpc.parallel.request import Request, Runner, SharedFunction
from lunfit_hpc.parallel.staged import StagedTasks
from lunfit_hpc.parallel.tasks import (
    Outcomes,
    Task,
    changed_names,
    common_inputs,
    task_seed,
)
from lunfit_hpc.parallel.worker import Failure

OUTPUT_CHANGED = "the output is missing or has changed"


class Farm:
    """The MPI ranks that the program was launched on, or else `workers` local processes.

    Use it in a `with` block. Under MPI only rank 0 enters the block, and the other ranks work for
    it until the program ends. SIGTERM or Ctrl-C keeps what is finished and exits with 128 + signal.
    """

    pool: Pool

    def __init__(self, workers: int = 1, *, quiet: bool = False) -> None:
        if workers < 1:
            raise InputError(f"There cannot be {workers} workers. Give 1 or more.")
        self._workers, self._quiet = workers, quiet

    def __enter__(self) -> "Farm":
        with ExitStack() as stack:
            stack.enter_context(stopping.listening())
            if several_ranks():
                from lunfit_hpc.parallel.mpi import rank_pool

                self.pool = rank_pool()
            else:
                self.pool = ProcessPool(self._workers) if self._workers > 1 else SerialPool()
            stack.callback(self.pool.release)
            self._dispatcher = Dispatcher(self.pool)
            self._runner: Runner = self._dispatcher
            stack.enter_context(stopping.interruptible())
            stopping.check()
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        # A library may have turned the signal's exception into one of its own.
        if not isinstance(error, stopping.Stopped):
            self._stack.callback(stopping.check)
        self._stack.__exit__(kind, error, traceback)

    def hold(self, folder: Path) -> None:
        """Keep other jobs out of the output folder until this farm's block ends.

        Call it before any task. Raises `InputError` if the folder is in use or cannot be written.
        """
        self._stack.enter_context(hold.holding(folder))
        note = folder / hold.DEATH_NOTE
        if note.exists() and not isinstance(self.pool, ProcessPool):
            self.pool.isolate()
            self._say(
                f"{folder}: a process was killed in an earlier run. Tasks now run in child "
                "processes, so that one which kills its process fails alone."
            )
        self._stack.push(functools.partial(self._update_note, note))

    def _update_note(self, note: Path, kind: object, *exception: object) -> None:
        # When a rank dies, some launchers stop the others with SIGTERM, as a time limit does.
        with suppress(OSError, InputError):
            hold.check()
            if self._dispatcher.n_killers or (kind and self._dispatcher.n_unanswered):
                note.touch()
            elif kind is None:
                note.unlink(missing_ok=True)

    def run(
        self,
        work: Callable[[Any, int], Any],
        tasks: Sequence[Task],
        *,
        journal: Path,
        seed: int,
        label: str,
        outdated: Callable[[Task, Any], str | None] | None = None,
        stages: Callable[[Any, "Farm"], Any] | None = None,
        recompute: bool = False,
    ) -> Outcomes:
        """Call `work(payload, seed)` for each task that the journal does not hold as done.

        Parameters
        ----------
        work
            A function that can be pickled. Bind data that all tasks share to it, so that each
            worker is sent them once. It returns what JSON can hold, or NumPy arrays, which come
            back as lists. A task that raises is recorded as failed, and the next run tries again.
        tasks
            They start in this order, so put the longest first.
        journal
            The file that records finished tasks. It is created if need be.
        seed
            The job's seed, from which `task_seed` derives that of each task.
        label
            What the tasks are, such as `"sources"`. A journal holds one kind.
        outdated
            Given a task whose inputs are unchanged and its stored value, returns the reason to do
            it again, such as `OUTPUT_CHANGED`, or None.
        stages
            Called as `stages(payload, farm)`, in place of `work`, for each task that is `staged`.
            It runs in this process, in a thread of its own, and must leave all long work to that
            farm's `run`, `map` and `call`. Those of all staged tasks share the workers.
        recompute
            Do every task again.
        """
        if len({task.key for task in tasks}) < len(tasks):
            raise ValueError("Two tasks have the same key.")
        common = common_inputs(seed)
        with Journal(journal, label) as opened:
            if recompute:
                recomputing.begin(opened, [task.key for task in tasks])
            offsets = self._resume(opened, tasks, common, outdated, label)
            todo = [index for index, offset in enumerate(offsets) if not offset]
            kept = frozenset(task.key for task, at in zip(tasks, offsets, strict=True) if at)
            resumed, failures = len(kept), []
            self._say(
                f"{label}: {len(todo):,} to do on {self.pool.description}"
                + (f", {resumed:,} already done" if resumed else "")
            )

            def save(indices: list[int], positions: list[int], results: list[Any]) -> None:
                for place, result in enumerate(results):
                    if isinstance(result, Failure):
                        task = tasks[indices[positions[place]]]
                        failures.append(task.key)
                        cause = {"error": result.message, "traceback": result.traceback}
                        results[place] = encode(task.key, {**task.inputs, **common}, **cause)
                for position, offset in zip(positions, opened.add(results), strict=True):
                    offsets[indices[position]] = offset
                advance(len(results))

            plain = [index for index in todo if not tasks[index].staged]
            staged = [index for index in todo if tasks[index].staged]
            request = Request(
                SharedFunction(functools.partial(_perform, work, seed, common)),
                # Tuples pickle several times faster than dataclasses.
                [(tasks[i].key, tasks[i].payload, tasks[i].inputs) for i in plain],
                functools.partial(save, plain),
                reads=[tasks[i].reads for i in plain],
            )
            works = [
                functools.partial(self._perform_staged, stages, tasks[i], common) for i in staged
            ]
            silent = nullcontext(lambda count: None)
            try:
                with silent if self._quiet else progress(label, resumed, len(tasks)) as advance:
                    if staged:
                        beside = StagedTasks(works, functools.partial(save, staged))
                        self._dispatcher.run(request, beside)
                    else:
                        self._runner.run(request)
            except stopping.Stopped:
                done = sum(map(bool, offsets)) - len(failures)
                again = "again, without --recompute," if recompute else "again"
                self._say(
                    f"{label}: stopped with {done:,} of {len(tasks):,} saved. Run the same command "
                    f"{again} to resume."
                )
                raise
        return Outcomes(journal, tasks, offsets, kept, len(failures))

    def map(
        self, function: Callable[[Any], Any] | SharedFunction, items: Sequence[Any]
    ) -> list[Any]:
        """`function` of each item, in order, with nothing saved. The first failure is raised.

        A `SharedFunction` stays with the workers from one call to the next.
        """
        return _unless_failed(self.attempt(function, items))

    def attempt(
        self, function: Callable[[Any], Any] | SharedFunction, items: Sequence[Any]
    ) -> list[Any]:
        """As `map`, but an item that raises or kills its worker has a `Failure` as its result."""
        shared = function if isinstance(function, SharedFunction) else SharedFunction(function)
        return self._results(shared, items)

    def share(
        self, function: SharedFunction, parts: Sequence[Any], meanwhile: Callable[[], None] | None
    ) -> list[Any]:
        """As `map`, for the parts of one job, which go out one by one and the longest first.

        This process calls `meanwhile` once the other processes have their first parts.
        """
        return _unless_failed(self._results(function, parts, singly=True, meanwhile=meanwhile))

    def _results(self, function: SharedFunction, items: Sequence[Any], **manner: Any) -> list[Any]:
        found: dict[int, Any] = {}

        def keep(positions: list[int], results: list[Any]) -> None:
            found.update(zip(positions, results, strict=True))

        self._runner.run(Request(function, items, keep, **manner))
        return [found[position] for position in range(len(items))]

    def call(self, *calls: Callable[[], Any]) -> list[Any]:
        """What each call returns, such as a `functools.partial`. They run side by side."""
        return self.map(operator.call, calls)

    def _perform_staged(
        self,
        stages: Callable[[Any, "Farm"], Any] | None,
        task: Task,
        common: Mapping[str, str],
        runner: Runner,
    ) -> bytes:
        """Take a staged task through its stages, and return its line of the journal."""
        assert stages is not None and self._runner is self._dispatcher, "they cannot be nested"
        farm = copy.copy(self)
        farm._runner, farm._quiet = runner, True
        return encode(task.key, {**task.inputs, **common}, value=stages(task.payload, farm))

    def _resume(
        self,
        journal: Journal,
        tasks: Sequence[Task],
        common: Mapping[str, str],
        outdated: Callable[[Task, Any], str | None] | None,
        label: str,
    ) -> list[int]:
        """For each task, the offset of its line in the journal, or 0 if it must be done (again)."""
        positions = {task.key: index for index, task in enumerate(tasks)}
        offsets = [0] * len(tasks)
        changes: dict[int, str] = {}
        for offset, record in journal.records():
            if (index := positions.get(record["key"])) is None:
                continue
            offsets[index] = 0
            changes.pop(index, None)
            if "error" in record:
                continue
            old, new = record["inputs"], {**tasks[index].inputs, **common}
            if old != new:
                changes[index] = f"{', '.join(changed_names(old, new))} changed"
            elif outdated and (reason := outdated(tasks[index], record["value"])):
                changes[index] = reason
            else:
                offsets[index] = offset
        for reason, count in Counter(changes.values()).most_common():
            self._say(f"{label}: {count:,} to be done again, as {reason}")
        return offsets

    def _say(self, message: str) -> None:
        if not self._quiet:
            say(message)


def _unless_failed(results: list[Any]) -> list[Any]:
    for result in results:
        if isinstance(result, Failure):
            raise result.exception()
    return results


def _perform(
    work: Callable[[Any, int], Any],
    seed: int,
    common: Mapping[str, str],
    item: tuple[str, Any, Mapping[str, str]],
) -> bytes:
    """Do one task and return its line of the journal. Encoding it here spares rank 0 that work."""
    key, payload, inputs = item
    return encode(key, {**inputs, **common}, value=work(payload, task_seed(seed, key)))
