"""Injections that go through the user's own search."""

import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import codes, table

pytest.importorskip("sigpyproc")


SEARCH = Path(__file__).with_name("own_search.py").read_text()


def own_search(tmp_path, text=SEARCH, late=0):
    (script := tmp_path / "my search.py").write_text(text)
    return "--command", shlex.join([sys.executable, str(script), "20", str(late)])


@pytest.mark.parametrize("late", [0, 3.1])
def test_the_users_pipeline_gives_the_verdicts(lunfit, observations, tmp_path, late):
    out, grid = tmp_path / "i.csv", ("--width-ms", 10, "--snr", "0.5,1.6,4,8", "--count", 100)
    flags = (*own_search(tmp_path, late=late), "--write", tmp_path / "copies", "--json")
    document = json.loads(
        lunfit("inject", *observations, "--dm", 20, *grid, *flags, "--out", out).stdout
    )
    injections = table(out)
    # Its threshold is 10, so it misses S/N 1.6, which the built-in search mostly finds.
    assert np.array_equal(injections["detected"], injections["injected_snr"] > 2)
    assert np.isfinite(injections["measured_snr"]).mean() > 0.9
    assert document["time_offset"] == pytest.approx(late, abs=0.003)
    assert codes(document) == ["time_offset"] * bool(late) and document["chance_matches"] == 0

    # The same verdicts follow later from the files on disk.
    candidates, again = tmp_path / "copies/*/*.singlepulse", tmp_path / "again.csv"
    lunfit("match", tmp_path / "copies/truth.csv", candidates, "--out", again)
    for name in ("injected_snr", "detected", "measured_snr", "search_snr", "time"):
        assert np.array_equal(table(again)[name], injections[name], equal_nan=True)


def test_a_command_under_mpi_is_not_a_rank(launch, observations, tmp_path):
    command = shlex.join([sys.executable, "-m", "lunfit_hpc", "search", "{file}", "--dm", "{dm}"])
    flags = ("--snr", 5, "--count", 5, "--command", command + " --out {dir}/found.csv")
    words = ("inject", observations[0], "--dm", 20, *flags, "--out", tmp_path / "i.csv")
    launch("-m", "lunfit_hpc", *words, "--timeout", 200, ranks=2).finish()
    assert table(tmp_path / "i.csv")["detected"].tolist() == [1] * 5


def test_the_pilot_finds_the_turn_on_of_the_users_pipeline(lunfit, observations, tmp_path):
    out = tmp_path / "i.csv"
    lunfit(
        "inject", observations[0], "--dm", 20, "--count", 80, *own_search(tmp_path), "--out", out
    )
    assert table(out)["injected_snr"].min() == pytest.approx(10 / 3.96 / 4, rel=0.2)
    assert not list(tmp_path.rglob("*.fil"))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("import sys; sys.exit('no GPU here')", "exited with status 1: no GPU here"),
        ("pass", "left no *.singlepulse"),
        ("import sys; open(sys.argv[-1] + '.cand', 'w').write('1 2')", "2 columns"),
        (
            "import os, subprocess, sys\n"
            "child = subprocess.Popen(['sleep', '100'])\n"
            "open(os.path.dirname(sys.argv[0]) + '/pid', 'w').write(str(child.pid))\n"
            "child.wait()",
            "was stopped after 2 s",
        ),
    ],
)
def test_a_failing_or_hanging_command(lunfit, observations, tmp_path, script, cause):
    flags = ("--snr", 5, "--count", 3, *own_search(tmp_path, script), "--timeout", 2)
    output = lunfit(
        "inject", observations[0], "--dm", 20, *flags, "--out", tmp_path / "i.csv", status=2
    ).output
    assert "day0_copy0001" in output and cause in output
    if (pid := tmp_path / "pid").exists():
        state = os.popen(f"ps -o stat= -p {int(pid.read_text())}").read()
        assert state.strip()[:1] in ("", "Z")


def test_one_failed_copy_is_left_out_and_tried_again(lunfit, observations, tmp_path):
    (broken := tmp_path / "broken").touch()
    script = (
        f"import os, sys\nassert not ('day1' in sys.argv[-1] and os.path.exists({str(broken)!r}))"
    )
    flags = ("--snr", 5, "--count", 20, *own_search(tmp_path, f"{script}\n{SEARCH}"), "--json")
    words = ("inject", *observations, "--dm", 20, *flags, "--out", tmp_path / "i.csv")
    document = json.loads(lunfit(*words, status=1).stdout)
    assert (
        codes(document) == ["copy_failed"]
        and document["n_recovered"] == document["n_injected"] == 10
    )
    broken.unlink()
    outcome = lunfit(*words)
    assert "copies: 1 to do" in outcome.stderr and json.loads(outcome.stdout)["n_recovered"] == 20
