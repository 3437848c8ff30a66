"""The job scripts, with real ranks. Shell scripts stand in for the schedulers' commands."""

import os
import signal
import sys
from pathlib import Path

import pytest

JOBS = Path(__file__).parents[2] / "jobs"
SWEEP = """\
selection = { threshold = 2 }
[[grid]]
model = "exponential"
parameters = { k = 1 }
n_detected = 50
repeats = 20_000
fit = { model = "exponential" }
"""
# As `qstat -f` prints the second job of a chain.
QSTAT = """\
Job Id: 7
    Resource_List.walltime = 02:00:00
    Submit_arguments = -v LUNFIT_RESTARTS=1,LUNFIT_JOB=6,SITE=a -W depend=afterany:6 -q long -A pul
\tsars -l select=4:ncpus=8 pbs.sh
    project = _pbs_project_default
"""


@pytest.fixture
def site(tmp_path):
    """The environment of a job. `lunfit` skips `compile`, or does as $COMPILE says."""
    programs = Path(sys.executable).parent
    if not (programs / "mpiexec").exists():
        pytest.skip("the mpich wheel is not installed")
    commands = {
        "srun": f'[ "$3" = true ] && echo >> {tmp_path}/empty_steps && exit\n'
        f'echo $$ > {tmp_path}/step; shift; exec mpiexec -n 2 "$@"',
        "scancel": f"kill -TERM $(cat {tmp_path}/step)",
        "scontrol": f'echo "$@" > {tmp_path}/queued',
        "qsub": f'echo "$@" > {tmp_path}/queued',
        "lunfit": '[ "$1" = compile ] && exec sh -c "$COMPILE"\n'
        f'exec {sys.executable} -m lunfit_hpc "$@"',
        "qstat": f"cat {tmp_path}/attributes",
    }
    (tmp_path / "bin").mkdir()
    for name, body in commands.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    (tmp_path / "attributes").write_text(QSTAT)
    (tmp_path / "job.toml").write_text(SWEEP)
    return {
        "PATH": f"{tmp_path / 'bin'}:{programs}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "2",
        "PBS_JOBID": "7",
        "LUNFIT_RESTARTS": "1",
        "LUNFIT_JOB": "6",
        "PBS_O_WORKDIR": str(tmp_path),
        "PBS_NODEFILE": str(tmp_path / "nodes"),
    }


def test_slurm_requeues_when_out_of_time_and_then_resumes(site, launch, tmp_path):
    command = JOBS / "slurm.sh", "sweep", tmp_path / "job.toml", "--no-plots", "--out", tmp_path
    job = launch(*command, program="bash", **site).wait_for_lines(tmp_path / "journal.jsonl", 5)
    job.process.send_signal(signal.SIGUSR1)
    assert "stopped with" in job.finish(status=143).stderr
    assert (tmp_path / "queued").read_text() == "requeue 7\n"
    (tmp_path / "queued").unlink()
    assert (
        "already done" in launch(*command, "--repeats", 9, program="bash", **site).finish().stderr
    )
    assert not (tmp_path / "queued").exists()


def script_for(scheduler, folder):
    """The command that runs the sweep of job.toml as a job."""
    if scheduler == "slurm":
        return JOBS / "slurm.sh", "sweep", folder / "job.toml", "--out", folder / "paper"
    script = (JOBS / "pbs.sh").read_text().replace("jobs/paper_sweep.toml", "job.toml")
    # SIGALRM is how `timeout` learns that its time is up.
    script = script.replace(
        "timeout --foreground", "sh -c 'echo $$ > timer; exec \"$@\"' - timeout --foreground"
    )
    (folder / "pbs.sh").write_text(script)
    return (folder / "pbs.sh",)


def test_pbs_submits_itself_again_with_its_options_when_out_of_time(site, launch, tmp_path):
    job = launch(*script_for("pbs", tmp_path), program="bash", **site)
    job.wait_for_lines(tmp_path / "paper/journal.jsonl", 5)
    os.kill(int((tmp_path / "timer").read_text()), signal.SIGALRM)
    assert "stopped with" in job.finish(status=124).stderr
    assert (tmp_path / "queued").read_text() == (
        "-v LUNFIT_RESTARTS=2,LUNFIT_JOB=6,SITE=a -W depend=afterany:7 -q long -A pulsars "
        "-l select=4:ncpus=8 pbs.sh\n"
    )


@pytest.mark.parametrize("scheduler", ["slurm", "pbs"])
@pytest.mark.parametrize(
    ("ending", "launchers_status", "status", "requeued"),
    [
        ("", 137, 137, True),
        ("running", 1, 1, True),  # a rank called exit(1)
        ("143", 137, 137, True),  # the launcher stopped rank 0 when another died
        ("1", 137, 1, False),  # a source failed, and the launcher killed the ranks that were left
        ("", 1, 1, False),
        ("2", 2, 2, False),
    ],
)
def test_a_dead_rank_requeues_and_a_failed_source_does_not(
    site, launch, tmp_path, scheduler, ending, launchers_status, status, requeued
):
    (mpiexec := tmp_path / "bin/mpiexec").write_text(
        f"#!/bin/sh\necho {ending} > $LUNFIT_STATUS_FILE; exit {launchers_status}\n"
    )
    mpiexec.chmod(0o755)
    launch(*script_for(scheduler, tmp_path), program="bash", **site).finish(status)
    assert (tmp_path / "queued").exists() == requeued


@pytest.mark.parametrize("scheduler", ["slurm", "pbs"])
def test_an_error_in_compiling_is_shown_and_ends_the_job(site, launch, tmp_path, scheduler):
    command = script_for(scheduler, tmp_path)
    job = launch(*command, program="bash", COMPILE="echo no room >&2; exit 2", **site).finish(2)
    assert job.stderr == "no room\n"
    assert not (tmp_path / "queued").exists()


def test_a_job_of_an_array_requeues_only_itself(site, launch, tmp_path):
    (tmp_path / "bin/mpiexec").write_text("#!/bin/sh\necho $LUNFIT_JOB; exit 137\n")
    (tmp_path / "bin/mpiexec").chmod(0o755)
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}
    job = launch(*script_for("slurm", tmp_path), program="bash", **site, **array).finish(137)
    assert (job.stdout, (tmp_path / "queued").read_text()) == ("7_3\n", "requeue 7_3\n")


def test_each_start_of_a_slurm_job_runs_in_a_step_of_its_own_number(site, launch, tmp_path):
    (tmp_path / "bin/mpiexec").write_text(f"#!/bin/sh\nwc -l < {tmp_path}/empty_steps\n")
    (tmp_path / "bin/mpiexec").chmod(0o755)
    job = launch(*script_for("slurm", tmp_path), program="bash", SLURM_RESTART_COUNT="3", **site)
    assert job.finish().stdout.strip() == "3"


def test_slurm_requeues_when_time_runs_out_while_compiling(site, launch, tmp_path):
    compiling = f"touch {tmp_path}/compiling; exec sleep 3600"
    job = launch(*script_for("slurm", tmp_path), program="bash", COMPILE=compiling, **site)
    job.wait_for((tmp_path / "compiling").exists).process.send_signal(signal.SIGUSR1)
    job.finish(status=143)
    assert (tmp_path / "queued").read_text() == "requeue 7\n"
    assert not (tmp_path / "paper").exists()
