"""`--recompute`, which must start a job afresh once, however often that job is requeued.

A job script gives all the starts of one job the same `LUNFIT_JOB`. The journal records which job
last discarded its values.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from lunfit_hpc.parallel.journal import Journal, encode
from lunfit_hpc.parallel.progress import say


def begin(journal: Journal, keys: Sequence[str]) -> None:
    """Record that these tasks are to be done again, so that no later run takes their old values."""
    lines = [encode(key, {}, error="to be done again") for key in keys]
    # On the last line, so that it is not there if a kill cuts the list short.
    if keys and (job := os.environ.get("LUNFIT_JOB")):
        lines[-1] = encode(keys[-1], {}, error="to be done again", recomputed_by=job)
    journal.add(lines)


def has_begun(journal: Path) -> bool:
    """Whether an earlier start of this job has acted on `--recompute`. If so, it says that."""
    if not (job := os.environ.get("LUNFIT_JOB")) or not journal.is_file():
        return False
    if not any(record.get("recomputed_by") == job for _, record in Journal(journal, "").records()):
        return False
    say(f"{journal.parent}: job {job} has begun to recompute this already, and goes on from there.")
    return True
