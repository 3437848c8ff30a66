"""One summary, byte for byte, however a sweep or survey is launched, killed and resumed."""

import random
import shutil
import time
from pathlib import Path

import pytest

import lunfit_hpc as lf
import lunfit_kernels

SWEEP = """\
selection = { midpoint = 2.1, scale = 0.22, noise = 0.4, cut = 2 }
repeats = 2
[[grid]]
model = "exponential"
parameters = { k = [0.5, 1, 1.5] }
n_detected = 200
conventional = true
[[grid]]
model = "mine.py:rayleigh"
parameters = { scale = 2 }
n_total = [0, 300]
fit = { model = "mine.py:rayleigh", max_pulses = 1000 }
[[grid]]
name = "injected"
model = "exponential"
parameters = "prior"
inject = { levels = [1, 2, 3, 4, 5], per_level = 40 }
fit = { max_pulses = 500 }
"""


# Ranks and workers. tests/parallel/test_farm.py tries every way; here a process takes seconds to
# start, so the two commands share the ways between them.
WAYS = {"sweep": ((None, 2), (2, 1)), "survey": ((None, 2), (4, 1))}
KILLED_WAYS = {"sweep": ((None, 1), (None, 2)), "survey": ((None, 1), (2, 1))}


@pytest.fixture(params=["sweep", "survey"])
def job(request, lunfit, launch, tmp_path, own_model):
    """A command with a user's model and a silent source, and the summary that it gives serially."""
    if request.param == "sweep":
        (path := tmp_path / "job.toml").write_text(SWEEP)
    else:
        lunfit("simulate", "catalogue", "--sources", 10, "--silent", 1, "--out", tmp_path)
        with (path := tmp_path / "catalogue.csv").open("a") as catalogue:
            catalogue.write(
                f"own,pulses/SIM0001.csv,9000,1,selection.csv,0.4,2,{own_model},,,,,,,\n"
            )
    command = "-m", "lunfit_hpc", request.param, path, "--no-plots", "--out"
    launch(*command, tmp_path / "serial").finish()
    return command, (tmp_path / "serial/summary.csv").read_bytes()


def test_workers_and_ranks_give_the_serial_summary(job, launch, tmp_path):
    command, expected = job
    for ranks, workers in WAYS[command[2]]:
        out = tmp_path / f"{ranks}-{workers}"
        launch(*command, out, "--workers", workers, ranks=ranks).finish()
        assert (out / "summary.csv").read_bytes() == expected


def test_kills_at_random_moments_change_nothing(job, launch, tmp_path):
    (command, expected), out, rng = job, tmp_path / "killed", random.Random(12)
    journal, lines = out / "journal.jsonl", 1
    for ranks, workers in KILLED_WAYS[command[2]]:
        running = launch(*command, out, "--workers", workers, ranks=ranks)
        running.wait_for_lines(journal, lines)
        time.sleep(rng.uniform(0, 0.02))
        # A reader never meets half a file, and does not disturb the run.
        assert all(lf.load(path).models for path in list(out.glob("results/SIM*.h5"))[:2])
        running.kill()
        lines = journal.read_text().count("\n")
        if (out / "summary.csv").exists() or lines > 8:
            break
    assert "already done" in launch(*command, out).finish().stderr
    assert (out / "summary.csv").read_bytes() == expected


@pytest.mark.parametrize("writable", [True, False], ids=["cold", "read-only"])
def test_ranks_compile_together(launch, tmp_path, writable):
    """Root ignores permissions, so a file stands where each unwritable folder would be."""
    source, ignored = Path(lunfit_kernels.__file__).parent, shutil.ignore_patterns("__pycache__")
    kernels = shutil.copytree(source, tmp_path / "site/lunfit_kernels", ignore=ignored)
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    if not writable:
        (kernels / "__pycache__").touch()
    program = (
        "import lunfit_hpc as lf; from lunfit_hpc.parallel.farm import Farm\n"
        "with Farm() as farm:\n"
        "    print(*farm.map(lf.Selection.from_curve([2, 4], [0, 1]), [2, 3, 4]))"
    )
    places = {"PYTHONPATH": "site", "XDG_CACHE_HOME": "home", "TMPDIR": "tmp"}
    environment = {name: str(tmp_path / place) for name, place in places.items()}
    job = launch("-c", program, ranks=2, NUMBA_CACHE_DIR="", **environment).finish()
    assert job.stdout.split() == ["0.0", "0.5", "1.0"]
    assert list((kernels if writable else tmp_path / "tmp").rglob("*.nbc"))
