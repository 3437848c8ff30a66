"""Real processes and real MPI ranks, on this machine."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

MPIEXEC = Path(sys.executable).with_name("mpiexec")
OPEN_MPI = ("/usr/bin/mpirun.openmpi", "--allow-run-as-root", "--oversubscribe")


class Job:
    """A program, by default Python, in a process group of its own."""

    def __init__(
        self, arguments, ranks=None, launcher=(MPIEXEC,), program=sys.executable, **environment
    ):
        if ranks and not Path(launcher[0]).exists():
            pytest.skip(f"{launcher[0]} is not installed")
        prefix = [*launcher, "-n", ranks] if ranks else []
        self.process = subprocess.Popen(
            [str(word) for word in (*prefix, program, *arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env={**os.environ, **environment},
            start_new_session=True,
        )

    def finish(self, status=0):
        """Wait until every process has closed its output; a hang fails the test."""
        self.stdout, self.stderr = self.process.communicate(timeout=300)
        assert status is None or self.process.returncode == status, self.stdout + self.stderr
        return self

    def wait_for(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert self.process.poll() is None, self.process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return self

    def wait_for_lines(self, journal, count):
        return self.wait_for(lambda: journal.exists() and journal.read_text().count("\n") > count)

    def kill(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        return self.finish(status=None)


@pytest.fixture
def launch():
    """Start a `Job`, and leave none of its processes behind."""
    jobs = []

    def start(*arguments, **options):
        jobs.append(Job(arguments, **options))
        return jobs[-1]

    yield start
    for job in jobs:
        if job.process.poll() is None:
            job.kill()
