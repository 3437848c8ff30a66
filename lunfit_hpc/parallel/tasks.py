"""A task, what its value depends on, and its outcome as the journal holds it."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lunfit_hpc import __version__
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel.journal import decode

VERSION_INPUT = "lunfit-hpc version"


@dataclass(frozen=True, slots=True)
class Task:
    """One piece of work.

    `key` is its identity, the same in every run. `inputs` maps the name of each thing that its
    value depends on to a fingerprint (`core.digests`); a change in any has it done again.

    A `staged` task hands out tasks of its own, and is not sent to a worker: see `Farm.run`.
    `reads` names data that a worker keeps once it has read them, so that tasks which share them go
    to one worker while the others have work too.
    """

    key: str
    payload: Any = None
    inputs: Mapping[str, str] = field(default_factory=dict)
    staged: bool = False
    reads: Hashable = None


@dataclass(frozen=True)
class Outcome:
    """A task's value as it was read back from JSON; or None, and the cause of its failure."""

    task: Task
    value: Any
    error: str | None


@dataclass(frozen=True)
class Outcomes:
    """The outcomes in the order of the tasks. Iterating reads them from the journal one by one."""

    journal: Path
    tasks: Sequence[Task]
    offsets: Sequence[int]  # where each task's line starts in the journal, in bytes
    resumed: frozenset[str]  # the keys of the tasks that an earlier run had done
    n_failed: int

    @property
    def n_resumed(self) -> int:
        """How many tasks an earlier run had done."""
        return len(self.resumed)

    def __iter__(self) -> Iterator[Outcome]:
        with self.journal.open("rb") as stream:
            for task, offset in zip(self.tasks, self.offsets, strict=True):
                stream.seek(offset)
                record = decode(stream.readline())
                if record is None or record["key"] != task.key:
                    raise InputError(
                        f"{self.journal}: something else wrote to this file during the run. Run "
                        "the command again, with no other job in the same folder."
                    )
                yield Outcome(task, record.get("value"), record.get("error"))


def task_seed(seed: int, key: str) -> int:
    """The seed, below 2⁶³, of the task with this key in a job with this seed."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{key}".encode()).digest()[:8]) >> 1


def common_inputs(seed: int) -> dict[str, str]:
    """What every task of a job depends on, beside its own inputs."""
    return {"seed": str(seed), VERSION_INPUT: __version__}


def changed_names(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The inputs whose fingerprints differ."""
    return [name for name in {**new, **old} if old.get(name) != new.get(name)]
