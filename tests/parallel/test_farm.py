"""The farm in one process, local processes and MPI ranks."""

import io
import json
import os
import pty
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel import launcher, progress
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.launcher import Launch
from lunfit_hpc.parallel.tasks import Task, task_seed
from tests.processes import MPIEXEC, OPEN_MPI

PROGRAM = Path(__file__).with_name("farm_program.py")
WAYS = {"serial": (None, 1), "2 workers": (None, 2), "2 ranks": (2, 1), "4 ranks": (4, 1)}
every_way = pytest.mark.parametrize(("ranks", "workers"), WAYS.values(), ids=WAYS)


def expected_draws(count):
    return [random.Random(task_seed(1, str(index))).random() for index in range(count)]


def column(job, name):
    return [row.get(name) for row in json.loads(job.stdout)["rows"]]


def double(payload, seed):
    return np.array([2 * payload, np.nan])


def refuse(item):
    raise InputError(f"{item} will not do.")


def run(folder, tasks, seed=1, **options):
    with Farm() as farm:
        journal = folder / "journal.jsonl"
        return farm.run(double, tasks, journal=journal, seed=seed, label="sums", **options)


def test_task_seeds_never_change():
    """The first 63 bits of `printf 2024/J0012 | sha256sum`."""
    assert task_seed(2024, "J0012") == 0xD1E1A6D6FCA77D86 >> 1


@every_way
def test_every_worker_is_used_and_gives_the_same_numbers(launch, tmp_path, ranks, workers):
    job = launch(PROGRAM, tmp_path, workers, *[0.01] * 12, ranks=ranks).finish()
    assert column(job, "draw") == expected_draws(12)
    assert len(set(column(job, "pid"))) == (ranks or workers)
    assert json.loads(job.stdout)["again"] == [1, 2, 3]
    assert [path.name for path in tmp_path.iterdir()] == ["journal.jsonl"]


@every_way
def test_a_failing_task_is_recorded_and_the_rest_finish(launch, tmp_path, ranks, workers):
    job = launch(PROGRAM, tmp_path, workers, 0, "raise", "exit", 0, ranks=ranks).finish(status=1)
    assert column(job, "error") == [None, "ZeroDivisionError: on purpose", "SystemExit: 0", None]
    assert "farm_program.py" in (tmp_path / "journal.jsonl").read_text()
    again = launch(PROGRAM, tmp_path, 1, 0, 0, 0, 0).finish()
    assert json.loads(again.stdout)["resumed"] == 2
    assert column(again, "draw") == expected_draws(4)


def test_a_task_that_kills_its_local_worker_fails_alone(launch, tmp_path):
    job = launch(PROGRAM, tmp_path, 2, *[0] * 20, "die", *[0] * 20).finish(status=1)
    errors = column(job, "error")
    assert "died twice on this task (exit status 7)" in errors.pop(20)
    assert not any(errors)


def test_a_killed_local_worker_is_replaced(launch, tmp_path):
    journal = tmp_path / "journal.jsonl"
    job = launch(PROGRAM, tmp_path, 2, *[0.05] * 40).wait_for_lines(journal, 1)
    os.kill(json.loads(journal.read_text().splitlines()[1])["value"]["pid"], signal.SIGKILL)
    assert column(job.finish(), "draw") == expected_draws(40)


def test_local_workers_do_not_outlive_a_killed_parent(launch, tmp_path):
    job = launch(PROGRAM, tmp_path, 2, 3600, 0, 3600).wait_for_lines(tmp_path / "journal.jsonl", 1)
    job.process.kill()
    job.finish(status=-signal.SIGKILL)  # returns only once the workers have closed their output


@pytest.mark.parametrize("way", ["serial", "2 workers", "2 ranks"])
def test_sigterm_stops_even_a_long_task_and_the_rerun_resumes(launch, tmp_path, way):
    ranks, workers = WAYS[way]
    job = launch(PROGRAM, tmp_path, workers, 0, 0, 0, 0, 3600, 3600, ranks=ranks)
    job.wait_for_lines(tmp_path / "journal.jsonl", 4).process.terminate()
    assert "stopped with 4 of 6 saved" in job.finish(status=143).stderr
    assert "Traceback" not in job.stderr
    again = launch(PROGRAM, tmp_path, 2, *[0] * 6).finish()
    assert json.loads(again.stdout)["resumed"] == 4
    assert column(again, "draw") == expected_draws(6)
    assert len(set(column(again, "pid")[4:])) == 2


def test_waiting_ranks_sleep(launch, tmp_path):
    """A rank that spins while it waits for the one task would use as much CPU as that takes."""
    program = (
        "import time; from lunfit_hpc.parallel.farm import Farm\n"
        "with Farm() as farm:\n"
        "    clocks = ['__import__(\"time\").process_time()'] * 4\n"
        "    before = farm.map(eval, clocks); farm.map(time.sleep, [2])\n"
        "    print(max(b - a for a, b in zip(before, farm.map(eval, clocks))))"
    )
    assert float(launch("-c", program, ranks=4).finish().stdout) < 0.4


def test_local_workers_have_one_thread(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with Farm(2) as farm:
        assert farm.map(os.getenv, ["OPENBLAS_NUM_THREADS"]) == ["1"]
    assert "OPENBLAS_NUM_THREADS" not in os.environ


def test_workers_survive_openmp_in_their_parent(launch, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numba\nfrom lunfit_hpc.parallel.farm import Farm\n"
        "@numba.njit(parallel=True)\n"
        "def total(count):\n"
        "    result = 0\n"
        "    for i in numba.prange(count): result += i\n"
        "    return result\n"
        "def work(count): return total(count)\n"
        "if __name__ == '__main__':\n"
        "    numba.get_num_threads()  # starts the layer\n"
        "    with Farm(2) as farm: print(farm.map(work, [5]))"
    )
    assert launch(script).finish().stdout == "[10]\n"


def test_one_rank_runs_serially(launch, tmp_path):
    assert "on 1 process" in launch(PROGRAM, tmp_path, 1, 0, ranks=1).finish().stderr


def test_a_launcher_that_mpi_does_not_know_is_refused_before_writing(launch, tmp_path):
    job = launch(PROGRAM, tmp_path / "out", 1, 0, SLURM_STEP_NUM_TASKS="4").finish(status=2)
    assert "started 4 processes (SLURM_STEP_NUM_TASKS)" in job.stderr
    assert not (tmp_path / "out").exists()


def test_ranks_are_found_where_the_launcher_gives_no_size(launch, tmp_path):
    job = launch(PROGRAM, tmp_path, 1, 0, 0, ranks=2, launcher=(MPIEXEC, "-pmi-port")).finish()
    assert "on 2 ranks" in job.stderr
    assert column(job, "draw") == expected_draws(2)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", None),
        ("SLURM_PROCID=0 SLURM_NTASKS=8", None),  # the batch script itself
        ("PMI_SIZE=1 PMI_RANK=0 SLURM_STEP_NUM_TASKS=4", None),
        ("PMI_SIZE=4 PMI_RANK=2 LUNFIT_MPI=0", None),
        ("PMI_SIZE=4 PMI_RANK=2", Launch("PMI_SIZE", 2, 4, exact=True)),
        ("PMI_ID=0 MPI_LOCALNRANKS=3 SLURM_STEP_NUM_TASKS=1", Launch("PMI_ID", 0, 3)),
        ("PALS_RANKID=9 PALS_LOCAL_SIZE=4 PMIX_RANK=9", Launch("PALS_RANKID", 9, 10)),
        ("PMIX_RANK=0", Launch("PMIX_RANK", 0, 1)),
        (
            "PMIX_RANK=1 PMIX_NAMESPACE=slurm.pmix.7.0 SLURM_STEP_NUM_TASKS=8 SLURM_PROCID=1",
            Launch("SLURM_STEP_NUM_TASKS", 1, 8, exact=True),
        ),
        ("LUNFIT_MPI=1", Launch("LUNFIT_MPI", 0, 2)),
    ],
)
def test_the_launchers_variables(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    assert launcher.launch() == expected


def test_insisting_on_mpi_refuses_a_process_that_is_alone(launch, tmp_path):
    job = launch("-m", "lunfit_hpc", "sweep", "job.toml", "--mpi", "--out", tmp_path / "out")
    assert "ranks were asked for (--mpi or LUNFIT_MPI), but" in job.finish(status=2).stderr


def test_a_signal_is_not_lost_in_the_compiler_or_a_finaliser(launch):
    """Python prints and drops an exception in either place, and the first also loses the code."""
    program = """
import signal, sys, time
from lunfit_hpc.parallel.farm import Farm
class Finalised:
    def __del__(self): signal.raise_signal(signal.SIGTERM)
with Farm():
    if sys.argv[1] == "finaliser":
        Finalised()
    else:
        exec("signal.raise_signal(15); print(1)", {"__name__": "llvmlite.x", "signal": signal})
    time.sleep(3600)
"""
    for place, printed in ("finaliser", ""), ("compiler", "1\n"):
        job = launch("-c", program, place).finish(status=143)
        assert (job.stdout, job.stderr) == (printed, "")


def test_ranks_with_different_commands_are_refused(launch, tmp_path):
    second = ":", "-n", 1, sys.executable, PROGRAM, tmp_path / "other", 1, 0
    job = launch(PROGRAM, tmp_path / "out", 1, 0, *second, ranks=1).finish(status=2)
    assert "different commands" in job.stderr
    assert not list(tmp_path.iterdir())


def test_a_missing_mpi_library_is_explained(launch, tmp_path):
    job = launch(PROGRAM, tmp_path, 1, 0, PMI_SIZE="2", MPI4PY_LIBMPI="libabsent.so")
    assert "no MPI library could be loaded" in job.finish(status=2).stderr


def test_open_mpi_works_beside_the_mpich_wheel(launch, tmp_path):
    job = launch(PROGRAM, tmp_path, 1, *[0.01] * 6, ranks=3, launcher=OPEN_MPI).finish()
    assert "3 ranks of Open MPI" in job.stderr
    assert column(job, "draw") == expected_draws(6)


def test_a_script_without_a_main_guard_is_told_so(launch, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import threading, time\nfrom lunfit_hpc.parallel.farm import Farm\n"
        "threading.Thread(target=time.sleep, args=[60], daemon=True).start()  # so no fork\n"
        "with Farm(2) as farm: farm.map(abs, [1])"
    )
    assert "A worker process could not start" in launch(script).finish(status=1).stderr


def test_changed_inputs_are_recomputed_and_named(tmp_path, capsys):
    run(tmp_path, [Task("a", 1, {"data": "1"}), Task("b", 2, {"data": "2"})])
    tasks = [Task("b", 2, {"data": "2"}), Task("a", 5, {"data": "5"})]
    outcomes = run(tmp_path, tasks)
    np.testing.assert_equal([outcome.value for outcome in outcomes], [[4, np.nan], [10, np.nan]])
    assert outcomes.n_resumed == 1
    assert "1 to be done again, as data changed" in capsys.readouterr().err
    assert (
        run(
            tmp_path, tasks, outdated=lambda task, value: None if value[0] == 4 else "gone"
        ).n_resumed
        == 1
    )
    assert run(tmp_path, tasks, seed=2).n_resumed == 0
    assert "2 to be done again, as seed changed" in capsys.readouterr().err


def test_a_journal_cut_at_any_byte_resumes(tmp_path):
    tasks, journal = [Task("a", 1), Task("b", 2)], tmp_path / "journal.jsonl"
    run(tmp_path, tasks)
    whole = journal.read_bytes()
    for length in range(len(whole)):
        journal.write_bytes(whole[:length])
        outcomes = run(tmp_path, tasks)
        assert outcomes.n_resumed == max(whole[:length].count(b"\n") - 1, 0)
        assert [outcome.value[0] for outcome in outcomes] == [2, 4]


def test_a_corrupted_line_counts_as_not_done(tmp_path):
    tasks, journal = [Task("a", 1), Task("b", 2)], tmp_path / "journal.jsonl"
    run(tmp_path, tasks)
    journal.write_text(journal.read_text().replace("[2.0", "[3.0"))
    assert [outcome.value[0] for outcome in run(tmp_path, tasks)] == [2, 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "a newer lunfit-hpc"),
        ('"sums"', '"sources"', "a run of sources, not of sums"),
        ('{"format"', "notes", "not a lunfit journal"),
    ],
)
def test_a_foreign_journal_is_refused_and_left_alone(tmp_path, old, new, message):
    journal = run(tmp_path, [Task("a", 1)]).journal
    journal.write_text(text := journal.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"journal.jsonl: .*{message}"):
        run(tmp_path, [Task("a", 1)])
    assert journal.read_text() == text


def test_map_raises_bad_input_as_bad_input():
    with Farm() as farm, pytest.raises(InputError, match="7 will not do"):
        farm.map(refuse, [7])


def test_a_log_gets_plain_lines(monkeypatch, capsys):
    clock = iter([0, 4, 10, 11, 22])
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.progress("sources", 100, 500) as advance:
        for _ in range(4):
            advance(50)
    monkeypatch.undo()
    assert capsys.readouterr().err.splitlines() == [
        "sources: 200 of 500 after 0:00:10, about 0:00:36 left",
        "sources: 300 of 500 after 0:00:22, about 0:00:24 left",
    ]


def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    command = [sys.executable, PROGRAM, tmp_path, "1", "0", "0"]
    subprocess.run(command, stderr=terminal, env={**os.environ, "TERM": "xterm"}, check=True)
    shown = os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)
    assert "2/2" in shown
    assert "━" in shown


def test_a_log_on_a_full_disk_does_not_stop_the_work(tmp_path, monkeypatch):
    with Path("/dev/full").open("wb", buffering=0) as full:
        monkeypatch.setattr("sys.stderr", io.TextIOWrapper(full))
        with Farm() as farm:
            outcomes = farm.run(pow, [Task("a", 1)], journal=tmp_path / "log", seed=1, label="ones")
    assert [outcome.value for outcome in outcomes] == [1]
