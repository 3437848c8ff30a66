"""A small program on the farm, which the tests launch in every way that a user can.

Usage: farm_program.py FOLDER WORKERS ACTION...   (one task for each action)
"""

import json
import os
import random
import signal
import sys
import time
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task


def act(action, seed):
    if action == "raise":
        raise ZeroDivisionError("on purpose")
    if action == "exit":
        sys.exit(0)
    if action == "die":
        os._exit(7)
    if action == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    before = time.process_time()
    time.sleep(float(action))
    return {
        "draw": random.Random(seed).random(),
        "pid": os.getpid(),
        "cpu": time.process_time() - before,
        "cpu_so_far": before,
        "threads": os.environ.get("OPENBLAS_NUM_THREADS"),
    }


def main(folder, workers, *actions):
    tasks = [Task(str(index), action) for index, action in enumerate(actions)]
    with Farm(int(workers)) as farm:
        farm.hold(Path(folder))
        outcomes = farm.run(act, tasks, journal=Path(folder, "journal.jsonl"), seed=1, label="acts")
    with Farm(int(workers)) as farm:
        again = farm.map(abs, [-1, -2, -3])
    rows = [outcome.value or {"error": outcome.error} for outcome in outcomes]
    print(json.dumps({"rows": rows, "resumed": outcomes.n_resumed, "again": again}))
    return 1 if outcomes.n_failed else 0


if __name__ == "__main__":
    import farm_program  # under its own name, by which a child process can find `act`

    try:
        sys.exit(farm_program.main(*sys.argv[1:]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
