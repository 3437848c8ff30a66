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


@pytest.fixture
def site(tmp_path):
    """The environment of a job. `lunfit` skips the demo, which only fills the cache."""
    programs = Path(sys.executable).parent
    if not (programs / "mpiexec").exists():
        pytest.skip("the mpich wheel is not installed")
    commands = {
        "srun": f'echo $$ > {tmp_path}/step; shift; exec mpiexec -n 2 "$@"',
        "scancel": f"kill -TERM $(cat {tmp_path}/step)",
        "scontrol": f'echo "$@" > {tmp_path}/queued',
        "qsub": f'echo "$@" > {tmp_path}/queued',
        "lunfit": f'[ "$1" = demo ] || exec {sys.executable} -m lunfit_hpc "$@"',
    }
    (tmp_path / "bin").mkdir()
    for name, body in commands.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    (tmp_path / "job.toml").write_text(SWEEP)
    return {
        "PATH": f"{tmp_path / 'bin'}:{programs}:{os.environ['PATH']}",
        "SLURM_JOB_ID": "7",
        "PBS_JOBID": "7",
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


def test_pbs_submits_itself_again_when_out_of_time(site, launch, tmp_path):
    script = (JOBS / "pbs.sh").read_text().replace("jobs/paper_sweep.toml", "job.toml")
    # SIGALRM is how `timeout` learns that its time is up.
    script = script.replace(
        "timeout --foreground", "sh -c 'echo $$ > timer; exec \"$@\"' - timeout --foreground"
    )
    (tmp_path / "pbs.sh").write_text(script)
    job = launch(tmp_path / "pbs.sh", program="bash", **site)
    job.wait_for_lines(tmp_path / "paper/journal.jsonl", 5)
    os.kill(int((tmp_path / "timer").read_text()), signal.SIGALRM)
    assert "stopped with" in job.finish(status=124).stderr
    assert (tmp_path / "queued").read_text().startswith("-v LUNFIT_RESTARTS=1 -W depend=afterany:7")
