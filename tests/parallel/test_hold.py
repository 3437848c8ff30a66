"""One job at a time in a folder, and what follows a job that was killed."""

import json
import os
import signal
import threading
import time
from functools import partial
from pathlib import Path

import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import remove, write_text
from lunfit_hpc.parallel import hold
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task
from tests.processes import OPEN_MPI

PROGRAM = Path(__file__).with_name("farm_program.py")


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(hold, "WATCH_SECONDS", 0.2)


@pytest.fixture
def on_another_node(monkeypatch):
    """This process has another host name than the jobs that it starts."""
    monkeypatch.setattr(hold.socket, "gethostname", lambda: "another.node")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def errors(job):
    return [row.get("error") for row in json.loads(job.stdout)["rows"]]


def running(launch, folder, *actions, **options):
    job = launch(PROGRAM, folder, 1, 0, *actions, **options)
    return job.wait_for_lines(folder / "journal.jsonl", 1)


def test_a_living_job_keeps_its_folder_and_a_killed_one_does_not(launch, tmp_path):
    job = running(launch, tmp_path, 3600)
    with pytest.raises(InputError, match=f"another run is writing here .process {job.process.pid}"):
        hold.holding(tmp_path).__enter__()
    job.kill()
    with hold.holding(tmp_path):
        pass
    assert names(tmp_path) == [hold.DEATH_NOTE, "journal.jsonl"]


def test_from_another_node_a_job_counts_as_alive_while_it_renews(
    launch, tmp_path, monkeypatch, on_another_node
):
    job = running(launch, tmp_path, 3600)
    with pytest.raises(InputError, match="another run is writing"):
        hold.holding(tmp_path).__enter__()
    job.process.kill()  # the holder alone: what renews its claim must end with it
    job.finish(status=-signal.SIGKILL)
    monkeypatch.setattr(hold, "WATCH_SECONDS", 0.5)
    monkeypatch.setattr(hold, "LAPSE_SECONDS", 0.5)
    time.sleep(0.1)
    with hold.holding(tmp_path):
        assert hold.DEATH_NOTE in names(tmp_path)


def test_a_suspended_job_that_lost_its_folder_writes_no_more(
    launch, tmp_path, monkeypatch, on_another_node
):
    job = running(launch, tmp_path, *[0.3] * 100)
    os.killpg(job.process.pid, signal.SIGSTOP)
    monkeypatch.setattr(hold, "LAPSE_SECONDS", 0.3)
    with hold.holding(tmp_path):
        before = (tmp_path / "journal.jsonl").read_bytes()
        os.killpg(job.process.pid, signal.SIGCONT)
        assert "no longer holds it" in job.finish(status=2).stderr
        assert (tmp_path / "journal.jsonl").read_bytes() == before
        hold.check()


def write(path, seed):
    write_text(path, "new")


@pytest.mark.parametrize("workers", [1, 2])
def test_no_worker_changes_a_file_once_the_hold_is_lost(tmp_path, workers):
    (file := tmp_path / "result").write_text("old")
    with Farm(workers) as farm:
        farm.hold(tmp_path)
        hold.covering(file).claim.unlink()
        for change in lambda: farm.call(partial(write, file, 0)), lambda: remove(file):
            with pytest.raises(InputError, match="no longer holds it"):
                change()
    assert (names(tmp_path), file.read_text()) == (["result"], "old")


def test_of_jobs_that_start_together_one_holds_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(hold, "WATCH_SECONDS", 300)
    inside, seen, start = [], [], threading.Barrier(6)

    def job():
        start.wait()
        with hold.holding(tmp_path / "out"):
            inside.append(1)
            time.sleep(0.02)
            seen.append(len(inside))
            inside.pop()

    for thread in (threads := [threading.Thread(target=job) for _ in range(6)]):
        thread.start()
    for thread in threads:
        thread.join()
    assert seen == [1] * 6


@pytest.mark.parametrize(
    "way",
    [{}, {"ranks": 3}, {"ranks": 2, "launcher": OPEN_MPI}],
    ids=["serial", "MPICH", "Open MPI"],
)
def test_tasks_that_kill_their_ranks_fail_at_the_second_start(launch, tmp_path, way):
    command = PROGRAM, tmp_path, 1, "kill", 0.01, 0.01, "die", *[0.01] * 4
    assert launch(*command, **way).finish(status=None).process.returncode != 0
    job = launch(*command, **way).finish(status=1)
    assert [bool(error) for error in errors(job)] == [True, False, False, True, *[False] * 4]
    assert "died twice on this task (signal 9)" in errors(job)[0]
    # They are tried again like any failure, and must not end that job either.
    assert errors(launch(*command).finish(status=1)) == errors(job)
    assert not any(errors(launch(PROGRAM, tmp_path, 1, *[0] * 8).finish()))
    assert names(tmp_path) == ["journal.jsonl"]


def test_killing_the_whole_job_blames_no_task(launch, tmp_path):
    journal = tmp_path / "journal.jsonl"
    for start, number in enumerate([signal.SIGKILL] * 3 + [signal.SIGTERM, signal.SIGKILL]):
        job = launch(PROGRAM, tmp_path, 1, *[0] * (start + 1), 3600)
        job.wait_for_lines(journal, start + 1)
        os.killpg(job.process.pid, number)
        job.finish(status=None)
    assert '"error"' not in journal.read_text()


def crowded(folder, seed):
    """Dies if another task is running, as when that one has taken the memory."""
    (mine := folder / str(os.getpid())).touch()
    time.sleep(0.3)
    crowd = len(list(folder.iterdir())) > 1
    time.sleep(0.1)
    mine.unlink()
    if crowd:
        os._exit(9)


def test_a_task_that_dies_only_in_company_is_not_blamed(tmp_path):
    (folder := tmp_path / "running").mkdir()
    tasks = [Task(name, folder) for name in "ab"]
    with Farm(2) as farm:
        outcomes = farm.run(crowded, tasks, journal=tmp_path / "j.jsonl", seed=1, label="tasks")
    assert outcomes.n_failed == 0


def test_after_a_kill_what_cannot_reach_a_child_still_runs(launch, tmp_path):
    """Such as a model that a script or a notebook defines."""
    (tmp_path / hold.DEATH_NOTE).touch()
    program = f"""
import os, pathlib
from lunfit_hpc.parallel.farm import Farm
def here(item=None): return os.getpid()
with Farm() as farm:
    farm.hold(pathlib.Path({str(tmp_path)!r}))
    found = farm.call(here, os.getpid, lambda: here()) + farm.map(here, [1, 2])
print([pid == os.getpid() for pid in found])
"""
    assert launch("-c", program).finish().stdout == "[True, False, True, True, True]\n"


def test_a_rank_that_is_silent_when_the_job_is_stopped_counts_as_dead(launch, tmp_path):
    """srun answers a rank's death with SIGTERM for the others, and gives them time to leave."""
    program = f"""
import os, pathlib, signal, time
from lunfit_hpc.parallel.farm import Farm
def fall_silent(first_rank):
    os.kill(first_rank, signal.SIGTERM)
    time.sleep(3600)
with Farm() as farm:
    farm.hold(pathlib.Path({str(tmp_path)!r}))
    farm.map(fall_silent, [os.getpid()])
"""
    launch("-c", program, ranks=2).finish(status=143)
    assert names(tmp_path) == [hold.DEATH_NOTE]


def two_stages(status, farm):
    return farm.map(abs, [-1]) + farm.map(os._exit if status else abs, [status])


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stage_that_kills_fails_its_own_staged_task(tmp_path, workers):
    (tmp_path / hold.DEATH_NOTE).touch()
    tasks = [Task(str(index), status, staged=True) for index, status in enumerate([0, 7, 0])]
    with Farm(workers) as farm:
        farm.hold(tmp_path)
        journal = tmp_path / "journal.jsonl"
        outcomes = farm.run(abs, tasks, journal=journal, seed=1, label="tasks", stages=two_stages)
    assert [outcome.value for outcome in outcomes] == [[1, 0], None, [1, 0]]
    assert "died twice" in list(outcomes)[1].error
