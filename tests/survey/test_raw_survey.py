"""A survey of raw observations, pulse stacks and tables together."""

import contextvars
import json
import os
import shutil
import sys

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.parallel import hold
from tests.helpers import read_csv

pytest.importorskip("sigpyproc")
FIT = "--count", 300, "--model", "exponential", "--no-checks", "--fixed-selection"
CATALOGUE = """source,pulses,observations,dm,period,mask,snr,threshold,obs_time
short,,data/short.fil,30,,,0.5:8:10,,
table,table.csv,,56.7,1,,,2,1h
long,,data/long*.fil,30,0.5,0:1,,,
stack,,stack.npy,,1.5,,,,
lost,,data/lost*.fil,30,,,,,
empty,,data/short.fil,300,,,,,
"""


@pytest.fixture(scope="module")
def mixed(lunfit, tmp_path_factory):
    """The catalogue's folder, with the survey of one process in `alone`."""
    folder = tmp_path_factory.mktemp("mixed")
    setup = "--duration", 25, "--channels", 16, "--param", "mu=1.5"
    for seed, name in enumerate(("short", "long1", "long2")):
        lunfit(
            "simulate", "filterbank", *setup, "--seed", seed, "--out", folder / f"data/{name}.fil"
        )
    rng = np.random.default_rng(1)
    np.savetxt(folder / "table.csv", 2 + rng.exponential(2, 200), header="snr", comments="")
    stack = rng.normal(size=(120, 64))
    stack[:, 30:34] += 5 * (np.arange(120) % 3 > 0)[:, None]
    np.save(folder / "stack.npy", stack)
    (folder / "catalogue.csv").write_text(CATALOGUE)
    lunfit(*command(folder, "alone"), status=1)
    return folder


def command(folder, out):
    return "survey", folder / "catalogue.csv", *FIT, "--no-plots", "--out", folder / out


def test_each_source_has_the_outputs_and_numbers_of_its_own_command(lunfit, mixed):
    rows = {row["source"]: row for row in read_csv(mixed / "alone/summary.csv")}
    assert [row["status"] for row in rows.values()] == ["ok"] * 4 + ["failed"] * 2
    assert "lost*.fil" in rows["lost"]["error"]
    assert (rows["table"]["dm"], rows["long"]["outputs"]) == ("56.7", "runs/long")
    assert int(rows["long"]["n_injected"]) > 0 and rows["table"]["n_injected"] == ""
    files = sorted(mixed.glob("data/long*.fil"))
    fit = {"count": 300, "models": "exponential", "checks": False, "fixed_selection": True}
    reading = {"dm": 30, "period": 0.5, "mask": "0:1"}
    run = lf.run(files, mixed / "run", **fit, **reading, source="long", plot_format=None)
    for name in ("pulses.csv", "injections.csv", "rotations.csv", "observations.json"):
        assert (mixed / "run" / name).read_text() == (mixed / "alone/runs/long" / name).read_text()
    nulling = lunfit("nulling", mixed / "stack.npy", "--period", 1.5, "--source", "stack", "--json")
    for source, alone in (("long", run.to_dict()), ("stack", json.loads(nulling.stdout))):
        assert lf.load(mixed / "alone" / rows[source]["result"]).to_dict() == alone
        median = alone["estimate"]["nulling_fraction"]["median"]
        assert float(rows[source]["nulling_fraction"]) == median
    assert median == pytest.approx(1 / 3, abs=0.02)
    for name in ("page.html", "table.tex"):
        lunfit("report", mixed / "alone", "--out", mixed / name)
        assert "stack" in (mixed / name).read_text()


def test_workers_ranks_and_a_kill_give_the_same_summary(launch, mixed):
    def start(out, *flags, ranks=None):
        return launch("-m", "lunfit_hpc", *command(mixed, out), *flags, ranks=ranks)

    start("ranks", ranks=2).finish(status=1)
    start("killed", "--workers", 2).wait_for_lines(
        mixed / "killed/runs/long/work/search.jsonl", 1
    ).kill()
    assert not (mixed / "killed/summary.csv").exists()
    start("killed", "--workers", 2).finish(status=1)
    for out in ("ranks", "killed"):
        assert (mixed / out / "summary.csv").read_bytes() == (
            mixed / "alone/summary.csv"
        ).read_bytes()


def test_a_finished_source_is_kept_even_without_its_data(lunfit, mixed, tmp_path):
    def rerun():
        outcome = lunfit.json(*command(copy, "alone"), status=1)
        return outcome, {row["source"]: row for row in read_csv(copy / "alone/summary.csv")}

    copy = shutil.copytree(mixed, tmp_path / "moved")
    (copy / "catalogue.csv").write_text(CATALOGUE.partition("empty")[0])
    outcome, before = rerun()
    assert (outcome["n_resumed"], outcome["unchecked"]) == (4, [])
    (copy / "data").rename(copy / "away")
    outcome, rows = rerun()
    assert (outcome["n_resumed"], outcome["unchecked"]) == (4, ["short", "long"])
    assert rows["long"]["N"] == before["long"]["N"]
    (copy / "away").rename(copy / "data")
    (copy / "data/long3.fil").write_text("still being copied")
    outcome, rows = rerun()
    assert (outcome["n_resumed"], outcome["incomplete"]) == (3, ["long"])
    assert rows["long"]["N"] == before["long"]["N"]


@pytest.fixture
def copy(mixed, tmp_path):
    """The finished survey, with a catalogue of the table and the source of two files."""
    copy = shutil.copytree(mixed, tmp_path / "copy")
    header, _, table, long, *_ = CATALOGUE.splitlines()
    (copy / "catalogue.csv").write_text(f"{header}\n{table}\n{long}\n")
    return copy


def test_a_result_is_not_lost_when_its_pattern_matches_fewer_files(lunfit, mixed, copy):
    (copy / "data/long2.fil").unlink()
    outcome = lunfit(*command(copy, "alone"))
    assert "observations_gone" in outcome.stderr and "long2.fil" in outcome.stderr
    earlier = (mixed / "alone/results/long.h5").read_bytes()
    assert (copy / "alone/superseded/results/long.h5").read_bytes() == earlier
    assert lf.load(copy / "alone/results/long.h5").obs_time == pytest.approx(25, abs=0.2)


def test_a_survey_and_a_run_of_one_of_its_sources_exclude_each_other(lunfit, copy, monkeypatch):
    def refused(held, *arguments):
        with hold.holding(held):
            # In an empty context, the command does not know that hold as its own.
            return contextvars.Context().run(lunfit, *arguments, status=2).stderr

    monkeypatch.setattr(hold, "WATCH_SECONDS", 0.1)
    run = copy / "alone/runs/long"
    assert "another run is writing" in refused(run, *command(copy, "alone"))
    arguments = "run", copy / "data/long1.fil", "--dm", 30, "--out", run
    assert "another run is writing" in refused(copy / "alone", *arguments)


KILLER = """
import os, sys
def kill(event, arguments):
    if event == "open" and str(arguments[0]).endswith("long2.fil"):
        frame = sys._getframe()
        while frame := frame.f_back:
            if frame.f_code.co_name == os.environ["KILL_IN"]:
                os.kill(os.getpid(), 9)
sys.addaudithook(kill)
"""


def with_killer(launch, folder, where, *arguments):
    """Run a command whose workers die when the function `where` opens long2.fil."""
    (folder / "sitecustomize.py").write_text(KILLER)
    variables = {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path]), "KILL_IN": where}
    job = launch("-m", "lunfit_hpc", *arguments, "--workers", 2, **variables).finish(status=1)
    assert "Traceback" not in job.stderr
    return job


def test_a_source_that_kills_the_check_of_its_inputs_fails_alone(launch, copy):
    with_killer(launch, copy, "run_inputs", *command(copy, "alone"))
    table, long = read_csv(copy / "alone/summary.csv")
    assert (table["status"], long["status"]) == ("ok", "failed")
    assert long["error"].startswith("The worker process died")


def test_an_observation_that_kills_when_opened_is_named_and_left_out(launch, copy):
    files, out = sorted(copy.glob("data/long*.fil")), copy / "pulses.csv"
    job = with_killer(launch, copy, "_inspect", "search", *files, "--dm", 30, "--out", out)
    assert "long2.fil: The worker process died" in " ".join(job.stderr.split())
    assert {row["observation"] for row in read_csv(out)} == {"long1.fil"}


def test_a_raw_trial_catalogue_is_recovered(lunfit, tmp_path):
    setup = "--raw", "--sources", 2, "--silent", 1, "--duration", 30
    lunfit("simulate", "catalogue", *setup, "--out", tmp_path)
    lf.run_survey(tmp_path / "catalogue.csv", tmp_path / "out", {"count": 300}, plot_format=None)
    bright, silent = read_csv(tmp_path / "out/summary.csv")
    assert (bright["method"], silent["kind"]) == ("rotations", "limit")
    assert 0.5 < int(bright["n_detected"]) / int(bright["true_N"]) <= 1
    assert float(silent["nulling_fraction_at_least"]) > 0.9
