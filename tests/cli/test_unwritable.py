"""Outputs that cannot be written: found before the work, or told in one message."""

import sys

import pytest

from lunfit_hpc.cli import COMMANDS

# The inputs do not exist, so any work would end in another message.
WITH_OUTPUTS = [
    "demo --out X",
    "fit absent.csv --out X",
    "fit absent.csv --plots X",
    "fit absent.csv --checkpoint X",
    "selection absent.csv --out X",
    "show absent.h5 --samples X",
    "report absent.h5 --out X",
    "simulate tables --model absent --out X",
    "simulate catalogue --out X",
    "simulate filterbank --model absent --out X",
    "sweep absent.toml --out X",
    "survey absent.csv --out X",
    "run absent.fil --out X",
    "search absent.fil --out X",
    "measure absent.fil --candidates absent.csv --out X",
    "inject absent.fil --out X",
    "inject absent.fil --out table.csv --write X",
    "match absent.csv absent.csv --out X",
    "nulling absent.fil --out table.csv --out X",
]


def test_every_command_is_listed():
    assert {line.split()[0] for line in WITH_OUTPUTS} >= set(COMMANDS) - {"compile"}


@pytest.mark.parametrize("command", WITH_OUTPUTS)
def test_an_unwritable_output_is_found_first(lunfit, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    words = command.replace("X", "file/below/output").split()
    assert "file/below/output: cannot be written" in lunfit(*words, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_disk_that_fills_ends_a_survey_with_one_message(lunfit, launch, tmp_path, ranks):
    """A limit on the size of files stands in for the disk: the journal fits, and no result does."""
    lunfit("simulate", "catalogue", "--sources", 4, "--out", tmp_path)
    command = "survey", tmp_path / "catalogue.csv", "--no-plots", "--out", tmp_path / "out"
    program = (
        "import resource; from lunfit_hpc.cli import main\n"
        "from lunfit_hpc.parallel.launcher import several_ranks; several_ranks()\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); main()"
    )
    lunfit(*command[:-1], tmp_path / "roomy")  # compiles
    said = launch("-c", program, *command, ranks=ranks).finish(status=2).stderr.splitlines()
    assert len(said) == 2
    assert ".h5: cannot be written (File too large). Make room" in said[1]
    assert not [*(tmp_path / "out").rglob(".*"), *(tmp_path / "out").rglob("*.h5")]
    lunfit(*command)
    summaries = {(tmp_path / name / "summary.csv").read_bytes() for name in ("out", "roomy")}
    assert len(summaries) == 1


def test_printing_to_a_full_disk_gives_one_message(launch, tmp_path):
    command = f"{sys.executable} -m lunfit_hpc simulate catalogue --sources 1 --out {tmp_path}"
    said = launch("-c", f"{command} > /dev/full", program="sh").finish(status=2).stderr
    assert said.count("\n") == 1
    assert "No space left on device" in said
