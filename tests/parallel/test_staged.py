"""Staged tasks, whose own tasks share one pool."""

import json
import random
from pathlib import Path

import pytest

from lunfit_hpc.parallel.tasks import task_seed

PROGRAM = Path(__file__).with_name("staged_program.py")
WAYS = {"serial": (None, 1), "2 workers": (None, 2), "2 ranks": (2, 1)}
every_way = pytest.mark.parametrize(("ranks", "workers"), WAYS.values(), ids=WAYS)


def draw(key):
    return random.Random(task_seed(1, key)).random()


@every_way
def test_they_give_the_same_numbers_and_one_that_fails_is_alone(launch, tmp_path, ranks, workers):
    job = launch(PROGRAM, tmp_path, workers, "raise", *["pass"] * 30, ranks=ranks).finish()
    failed, *staged, a, b = json.loads(job.stdout)
    assert failed == "ZeroDivisionError: on purpose"
    totals = [sum(draw(f"{key}/{index}") for index in range(5)) for key in range(1, 31)]
    assert [each["total"] for each in staged] == totals
    assert (a, b) == (draw("a"), draw("b"))
    # Four are open at most, beside the main thread, rank 0's worker and any that is just ending.
    assert max(each["threads"] for each in staged) <= 8


@pytest.mark.parametrize("way", ["2 workers", "2 ranks"])
def test_a_long_stage_of_one_does_not_hold_up_the_others(launch, tmp_path, way):
    """The first one's stage ends only when the last one has had its turn."""
    ranks, workers = WAYS[way]
    job = launch(PROGRAM, tmp_path, workers, "wait", *["pass"] * 6, "signal", ranks=ranks).finish()
    first, *_, last = json.loads(job.stdout)[:-2]
    assert first["pid"] != last["pid"]


@every_way
def test_sigterm_keeps_the_stages_that_are_done(launch, tmp_path, ranks, workers):
    job = launch(PROGRAM, tmp_path, workers, "hang", ranks=ranks)
    job.wait_for_lines(tmp_path / "0.jsonl", 5).process.terminate()
    assert "Traceback" not in job.finish(status=143).stderr
    assert json.loads(launch(PROGRAM, tmp_path, 1, "pass").finish().stdout)[0]["resumed"] == 5
