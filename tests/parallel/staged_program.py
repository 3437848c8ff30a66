"""Staged tasks on the farm, which the tests launch in every way that a user can.

Usage: staged_program.py FOLDER WORKERS ACTION...   (a staged task for each, and two plain tasks)
"""

import functools
import json
import os
import random
import sys
import threading
import time
from pathlib import Path

from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task


def draw(payload, seed):
    return random.Random(seed).random()


def act(action, folder):
    if action == "raise":
        raise ZeroDivisionError("on purpose")
    if action == "hang":
        time.sleep(3600)
    if action == "signal":
        (folder / "signal").touch()
    while action == "wait" and not (folder / "signal").exists():
        time.sleep(0.01)
    return os.getpid()


def stages(payload, farm):
    folder, key, action = payload
    tasks = [Task(f"{key}/{index}") for index in range(5)]
    first = farm.run(draw, tasks, journal=folder / f"{key}.jsonl", seed=1, label="draws")
    farm.map(abs, [])
    [pid] = farm.call(functools.partial(act, action, folder))
    return {
        "total": sum(farm.map(abs, [outcome.value for outcome in first])),
        "resumed": first.n_resumed,
        "pid": pid,
        "threads": threading.active_count(),
    }


if __name__ == "__main__":
    folder, workers, actions = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    tasks = [Task(str(i), (folder, i, action), staged=True) for i, action in enumerate(actions)]
    with Farm(workers) as farm:
        outcomes = farm.run(
            draw,
            [*tasks, Task("a"), Task("b")],
            journal=folder / "journal.jsonl",
            seed=1,
            label="acts",
            stages=stages,
        )
    print(json.dumps([outcome.value or outcome.error for outcome in outcomes]))
