"""`lunfit survey`, its catalogues, and the trial catalogue."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.io.tables.surveys import read_own_summary
from lunfit_hpc.plots.survey import COLUMNS, survey_figures
from tests.helpers import read_csv

DEFAULTS = ("--threshold", 2, "--obs-time", "1h", "--model", "exponential", "--no-checks")


@pytest.fixture
def survey(lunfit, tmp_path):
    """Run a catalogue beside two files of pulses and an empty one; return the outcome and rows."""
    rng = np.random.default_rng(3)
    for name, count in (("a", 200), ("b", 300), ("none", 0)):
        np.savetxt(
            tmp_path / f"{name}.csv", 2 + rng.exponential(2, count), header="snr", comments=""
        )

    def run(text, *flags, status=0):
        (tmp_path / "catalogue.csv").write_text(text, encoding="utf-8")
        plots = () if "--plots" in flags else ("--no-plots",)
        arguments = tmp_path / "catalogue.csv", "--out", tmp_path / "out", *DEFAULTS, *plots, *flags
        outcome = lunfit("survey", *arguments, "--json", status=status)
        return outcome, read_csv(tmp_path / "out/summary.csv") if status < 2 else None

    return run


def test_a_trial_catalogue_is_recovered(lunfit, tmp_path):
    lunfit("simulate", "catalogue", "--sources", 25, "--silent", 1, "--out", tmp_path)
    lunfit("survey", tmp_path / "catalogue.csv", "--out", tmp_path / "out")
    *rows, silent = read_csv(tmp_path / "out/summary.csv")
    inside = [
        float(row["nulling_fraction_lower95"])
        <= float(row["true_nulling_fraction"])
        <= float(row["nulling_fraction_upper95"])
        for row in rows
    ]
    assert sum(inside) >= 18  # of 24; right intervals give fewer for 1 seed in 8,000
    assert all(0 <= float(row["fit_p_value"]) <= 1 for row in rows)
    assert (silent["kind"], silent["method"]) == ("limit", "models")
    assert (silent["status"], silent["n_detected"]) == ("ok", "0")
    assert float(silent["nulling_fraction_at_least"]) > 0.95
    assert (tmp_path / "out/nulling_fractions.png").stat().st_size > 10_000


def test_a_row_is_the_stored_result_and_that_of_lunfit_fit(survey, lunfit, tmp_path):
    _, (row,) = survey("source,pulses,period\nJ1,a.csv,1.5\n", "--flux-scale", 0.1)
    stored = lf.load(tmp_path / "out" / row["result"]).to_dict()
    flags = "--period", 1.5, "--source", "J1", "--seed", stored["settings"]["seed"], "--json"
    alone = lunfit("fit", tmp_path / "a.csv", *DEFAULTS, *flags, "--flux-scale", 0.1)
    assert json.loads(alone.stdout) == stored
    assert float(row["nulling_fraction_lower"]) == stored["averaged"]["nulling_fraction"]["lower"]
    assert (
        float(row["exponential_k"]) == stored["models"]["exponential"]["parameters"]["k"]["median"]
    )
    assert float(row["exponential_k_jy"]) == pytest.approx(10 * float(row["exponential_k"]))


def test_the_figure_needs_only_some_columns_of_the_summary(survey, tmp_path):
    survey('source,pulses,period\n"=J1, a",a.csv,1.5\n"#2",b.csv,9\nJ3,lost.csv,1\n', status=1)
    path = tmp_path / "out/summary.csv"
    some, whole = (
        survey_figures(summary)["nulling_fractions"].axes[0]
        for summary in (read_own_summary(path, COLUMNS), path)
    )
    drawn = [
        (str(axes.get_yticklabels()), [line.get_xydata().tolist() for line in axes.lines])
        for axes in (some, whole)
    ]
    assert drawn[0] == drawn[1] and "=J1, a" in drawn[0][0]


def test_a_row_follows_the_estimate_with_the_average_beside_it(survey, tmp_path):
    catalogue = "source,pulses,period,model\nA,a.csv,1,flexible lognormal exponential\nB,a.csv,1,\n"
    _, rows = survey(catalogue)
    assert [row["method"] for row in rows] == ["flexible", "models"]
    for row in rows:
        stored = lf.load(tmp_path / "out" / row["result"]).to_dict()
        assert row["kind"] == stored["estimate"]["kind"]
        for name in ("N", "nulling_fraction", "rate_per_hour"):
            assert float(row[name]) == stored["estimate"][name]["median"]
            assert float(row[f"{name}_upper95"]) == stored["estimate"][name]["upper95"]
            assert float(row[f"{name}_at_least"]) == stored["limits"][name]["lower"]
            assert float(row[f"averaged_{name}_lower"]) == stored["averaged"][name]["lower"]


def test_a_survey_of_the_first_release_is_done_again(lunfit, tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "stored/survey-v1", tmp_path / "old")
    before = read_csv(old / "summary.csv")
    command = "survey", old / "catalogue.csv", "--no-plots", "--out"
    assert "4 to be done again, as lunfit-hpc version changed" in lunfit(*command, old).stderr
    lunfit(*command, tmp_path / "new")
    after = read_csv(old / "summary.csv")
    assert after == read_csv(tmp_path / "new/summary.csv")
    assert set(before[0]) < set(after[0])
    assert {lf.load(old / row["result"]).format_version for row in after} == {2}


def test_missing_and_unreadable_files_fail_their_own_rows(survey, tmp_path):
    (tmp_path / "bad.csv").write_text("snr\n3\nbright\n")
    catalogue = (
        "source,pulses,selection,model\nA,gone.csv,,\nB,bad.csv,,\nC,a.csv,gone.h5,\n"
        "D,a.csv,,gone.py:x\nE,none.csv,,\nF,b.csv,,\n"
    )
    _, rows = survey(catalogue, status=1)
    assert [row["status"] for row in rows] == ["failed"] * 5 + ["ok"]
    causes = "gone.csv: cannot be read", "bad.csv:3", "gone.h5", "gone.py", "For an upper limit"
    assert all(cause in row["error"] for cause, row in zip(causes, rows, strict=False))
    shutil.copy(tmp_path / "a.csv", tmp_path / "gone.csv")
    outcome, rows = survey(catalogue, status=1)
    assert (rows[0]["status"], json.loads(outcome.stdout)["n_resumed"]) == ("ok", 1)


def test_a_quiet_source_gets_its_limit(survey):
    _, (row,) = survey("source,pulses,prior,period\nQ,none.csv,k=0.25,1\n")
    # N is geometric: P(N > limit) = (1 − p)^(limit + 1) = 0.05, with p = exp(−2k).
    limit = np.ceil(np.log(0.05) / np.log1p(-np.exp(-0.5))) - 1
    assert float(row["N_at_most"]) == limit
    assert float(row["nulling_fraction_at_least"]) == pytest.approx(1 - limit / 3600)


def test_only_what_changed_is_fitted_again(survey, tmp_path):
    _, first = survey("source,pulses\nA,a.csv\nB,b.csv\n")
    outcome, reordered = survey("source,pulses\nB,b.csv\nA,a.csv\n")
    assert (json.loads(outcome.stdout)["n_resumed"], reordered) == (2, first[::-1])
    outcome, _ = survey('source,pulses,prior\nA,a.csv,"k=uniform(0,1)"\nB,b.csv,\n')
    assert "1 to be done again, as prior changed" in outcome.stderr
    shutil.copy(tmp_path / "a.csv", tmp_path / "b.csv")
    outcome, rows = survey("source,pulses\nA,a.csv\nB,b.csv\n")
    assert "1 to be done again, as pulses changed" in outcome.stderr
    assert (rows[0], rows[1]["n_detected"]) == (first[0], "200")


def test_a_file_named_by_a_table_of_groups_is_watched(survey, tmp_path):
    (tmp_path / "groups.csv").write_text("group,obs_time,selection\nall,1h,curve.csv\n")
    (tmp_path / "grouped.csv").write_text("snr,group\n3,all\n4,all\n7,all\n")
    for ceiling in (1, 0.5):
        (tmp_path / "curve.csv").write_text(f"snr,probability\n2,0\n2.5,{ceiling}\n")
        outcome, _ = survey("source,pulses,groups\nA,grouped.csv,groups.csv\n")
    assert "as groups changed" in outcome.stderr


@pytest.mark.parametrize("kept", [0, 5000, None], ids=["empty", "truncated", "deleted"])
def test_a_damaged_result_counts_as_not_done(survey, tmp_path, kept):
    _, before = survey("source,pulses\nA,a.csv\nB,b.csv\n")
    stored = tmp_path / "out/results/A.h5"
    stored.unlink() if kept is None else stored.write_bytes(stored.read_bytes()[:kept])
    outcome, after = survey("source,pulses\nA,a.csv\nB,b.csv\n")
    assert (json.loads(outcome.stdout)["n_resumed"], after) == (1, before)
    assert lf.load(stored).source == "A"


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_the_old_result_of_a_source_that_now_fails_is_set_aside(survey, tmp_path):
    survey("source,pulses\nA,a.csv\n")
    survey("source,pulses\nA,a.csv\n", "--plots", "--plot-format", "svg")
    before = files_in(tmp_path / "out")
    assert "figures/A/fit.svg" in before
    outcome, (row,) = survey("source,pulses\nA,gone.csv\n", status=1)
    assert (row["status"], row["N"], "results_superseded" in outcome.stderr) == ("failed", "", True)
    expected = {f"superseded/{name}" if "/" in name else name for name in before}
    assert files_in(tmp_path / "out") == expected


def test_results_whose_inputs_cannot_be_read_are_kept_and_marked(survey, lunfit, tmp_path):
    (tmp_path / "curve.csv").write_text("snr,probability\n2,0\n2.5,1\n")
    shutil.copy(tmp_path / "b.csv", tmp_path / "c.csv")
    catalogue = "source,pulses,selection\nA,a.csv,\nB,b.csv,curve.csv\nC,c.csv,\n"
    _, before = survey(catalogue)
    files = files_in(tmp_path / "out")
    for name in ("a.csv", "curve.csv"):
        (tmp_path / name).rename(tmp_path / f"{name}.away")
    for flags in ((), ("--recompute",)):
        outcome, rows = survey(catalogue, *flags, status=1)
        assert "could not be checked" in " ".join(outcome.stderr.split())
        assert json.loads(outcome.stdout)["unchecked"] == ["A", "B"]
        assert ["inputs_not_checked" in row["warnings"] for row in rows] == [True, True, False]
        assert [row | {"warnings": ""} for row in rows] == [r | {"warnings": ""} for r in before]
        assert files_in(tmp_path / "out") == files
    lunfit("report", tmp_path / "out", "--out", tmp_path / "page.html")
    assert "inputs could not be read" in (tmp_path / "page.html").read_text()
    for name in ("a.csv", "curve.csv"):
        (tmp_path / f"{name}.away").rename(tmp_path / name)
    outcome, rows = survey(catalogue)
    assert (json.loads(outcome.stdout)["n_resumed"], rows) == (3, before)
    # A result from other options is not that of this survey, whether or not it can be checked.
    (tmp_path / "a.csv").unlink()
    assert survey(catalogue, "--cut", 2.2, status=1)[1][0]["status"] == "failed"
    assert lf.load(tmp_path / "out/superseded/results/A.h5").source == "A"


def test_unreadable_inputs_cost_a_survey_of_the_first_release_nothing(lunfit, tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "stored/survey-v1", tmp_path / "old")
    before = read_csv(old / "summary.csv")
    for row in before:
        (old / f"{row['source']}.csv").unlink()
    lunfit("survey", old / "catalogue.csv", "--no-plots", "--out", old, status=1)
    for was, now in zip(before, read_csv(old / "summary.csv"), strict=True):
        assert now["warnings"].startswith("inputs_not_checked")
        assert (now["N"], lf.load(old / now["result"]).format_version) == (was["N"], 1)


def test_a_dropped_source_is_set_aside_and_comes_back(survey, tmp_path):
    _, before = survey("source,pulses\nA,a.csv\nB/1,b.csv\n")
    (tmp_path / "out/results/mine.h5").write_text("not the survey's")
    outcome, _ = survey("source,pulses\nA,a.csv\n")
    assert "sources_dropped" in outcome.stderr
    assert files_in(tmp_path / "out/results") == {"A.h5", "mine.h5"}
    assert lf.load(tmp_path / "out/dropped" / before[1]["result"]).source == "B/1"
    outcome, rows = survey("source,pulses\nA,a.csv\nB/1,b.csv\n")
    assert (json.loads(outcome.stdout)["n_resumed"], rows) == (2, before)


MODEL = """
import functools, pathlib, sys
import h5py, numpy as np
import lunfit_hpc as lf
HERE = pathlib.Path(__file__).parent
sys.path.insert(0, str(HERE))
from lunfit_test_helper import FACTOR
sys.path.pop(0)
AT_FIRST = np.loadtxt(HERE / "first.txt")
with h5py.File(HERE / "table.h5") as file:
    UNSEEN = file["factor"][()]
@functools.cache
def later():
    (HERE / "calls.log").open("a").write("called")
    return np.loadtxt(HERE / "later.txt")
def density(t, k):
    k = k * FACTOR * AT_FIRST * UNSEEN * later()
    return k * np.exp(-k * t)
own = lf.Model("own", density, {"k": "uniform(0.001,2)"})
"""


# The file changes just after the density has read it.
CHANGING_MODEL = """
import functools, pathlib
import numpy as np
import lunfit_hpc as lf
@functools.cache
def factor():
    file = pathlib.Path(__file__).with_name("factor.txt")
    if (text := file.read_text()) == "1":
        file.write_text("2.0")
    return float(text)
def density(t, k):
    return k * factor() * np.exp(-k * factor() * t)
own = lf.Model("own", density, {"k": "uniform(0.001,2)"})
"""


def test_what_a_users_model_imports_and_reads_is_watched(survey, tmp_path, monkeypatch):
    def write(name, factor):
        if name.endswith(".h5"):
            with h5py.File(tmp_path / name, "w") as file:
                file["factor"] = factor
        else:
            (tmp_path / name).write_text(f"{'FACTOR = ' * name.endswith('.py')}{factor}")

    def fitted(*flags):
        outcome, (row,) = survey("source,pulses,model\nA,a.csv,own.py:own\n", *flags)
        resumed = json.loads(outcome.stdout)["n_resumed"]
        assert ("own_model_kept" in outcome.stderr) == bool(resumed)
        return float(row["own_k"]), resumed

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own.py").write_text(MODEL)
    names = "lunfit_test_helper.py", "first.txt", "later.txt", "table.h5"
    for name in names:
        write(name, 1)
    k, _ = fitted()
    assert [fitted(), fitted("--recompute")] == [(k, 1), (k, 0)]
    for power, name in enumerate(names, 1):
        write(name, 2.0)
        assert fitted() == (pytest.approx(k / 2**power, rel=0.02), 0)
    assert fitted()[1] == 1


def test_a_file_that_changes_during_a_fit_has_it_done_again(survey, tmp_path):
    (tmp_path / "factor.txt").write_text("1")
    (tmp_path / "own.py").write_text(CHANGING_MODEL)
    outcomes = [survey("source,pulses,model\nA,a.csv,own.py:own\n") for _ in range(3)]
    first, second, third = (float(rows[0]["own_k"]) for _, rows in outcomes)
    assert second == third == pytest.approx(first / 2, rel=0.02)


def test_a_requeued_survey_recomputes_only_once(survey, monkeypatch):
    monkeypatch.setenv("LUNFIT_JOB", "7")
    outcomes = [survey("source,pulses\nA,a.csv\n", "--recompute")[0] for _ in range(2)]
    assert [json.loads(outcome.stdout)["n_resumed"] for outcome in outcomes] == [0, 1]


def test_a_running_or_stopped_survey_is_reported_as_far_as_it_has_come(
    survey, lunfit, launch, tmp_path
):
    """The earlier run's results, from other options, must not be shown."""
    (tmp_path / "slow.py").write_text(
        "import time, lunfit_hpc as lf\n"
        "slow = lf.Model('slow', lambda t, k: time.sleep(3600), {'k': 'uniform(0,1)'})\n"
    )
    survey("source,pulses\nEARLY,a.csv\nSLOW,a.csv\nLATE,b.csv\n", "--cut", 3)
    out, catalogue = tmp_path / "out", tmp_path / "catalogue.csv"
    catalogue.write_text(
        "source,pulses,model\nEARLY,a.csv,\nSLOW,a.csv,slow.py:slow\nLATE,b.csv,\n"
    )
    job = launch("-m", "lunfit_hpc", "survey", catalogue, *DEFAULTS, "--out", out)
    job.wait_for_lines(out / "journal.jsonl", 4)
    for path in (out, out / "summary.csv"):
        assert "unfinished" in lunfit("report", path, "--out", tmp_path / "page.html").stderr
        page = (tmp_path / "page.html").read_text()
        assert "1 of 3 sources were fitted. 2 are still to do." in page
        lunfit("report", path, "--out", tmp_path / "table.tex")
        latex = (tmp_path / "table.tex").read_text()
        assert ("EARLY" in latex, "LATE" in latex) == (True, False)
        if job.process.poll() is None:
            job.kill()


def test_a_stopped_survey_of_the_first_release_is_reported(lunfit, tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "stored/survey-v1", tmp_path / "old")
    (old / "summary.csv").unlink()
    lunfit("report", old, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "unfinished" in page
    assert "4 of 4 sources were fitted. For 2 of them the data give only a limit" in page


def test_any_name_stays_inside_the_folder_and_keeps_its_own_result(survey, tmp_path):
    names = ["../../up", f"{tmp_path}/absolute", "..", "a/b", "a_b", "A_B", "J1559−5545", "x" * 300]
    names += ["脉冲星", "中子星", "B1905+39"]
    _, rows = survey("source,pulses\n" + "".join(f"{name},a.csv\n" for name in names))
    stored = [tmp_path / "out" / row["result"] for row in rows]
    assert {path.parent for path in tmp_path.rglob("*.h5")} == {tmp_path / "out/results"}
    assert len({path.name.lower() for path in stored}) == len(names)
    assert [lf.load(path).source for path in stored] == names
    assert stored[-1].name == "B1905+39.h5"


def test_periods_are_looked_up_and_unusable_rows_named(survey, tmp_path):
    table = tmp_path / "periods.csv"
    table.write_text("PSRJ,P0 (ms)\nJ0001-01,500\nJ2,*\nJ3,1.2?\nJ4,100\nJ4,200\nJ5,100\n")
    names = ["PSR J0001−01", "J2", "J3", "J4", "J6"]
    catalogue = "source,pulses,period\nJ5,a.csv,2\n" + "".join(f"{name},a.csv,\n" for name in names)
    outcome, rows = survey(catalogue, "--periods", table)
    assert [row["period"] for row in rows] == ["2.0", "0.5", "", "", "", ""]
    assert rows[0]["period_from"] == "catalogue"
    assert rows[1]["period_from"].startswith("periods.csv sha256:")
    (warning,) = json.loads(outcome.stdout)["warnings"]
    for cause in (":3 gives it no period", ":4 gives its period as '1.2?'", "disagree", "not list"):
        assert cause in warning["message"]


def test_periods_come_from_the_rratalog(survey, shared):
    catalogue = "source,pulses\nJ0012+5431,a.csv\nJ0054+69,b.csv\n"
    outcome, rows = survey(catalogue, "--periods", shared / "data/catalogue/rratalog.csv")
    assert [row["period"] for row in rows] == ["3.0253007099", ""]
    assert "J0054+69" in outcome.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,pulses\nA,a.csv\nB,b.csv\nA,b.csv\n", "catalogue.csv:4: duplicate source 'A'"),
        ("source,pulses,perod\nA,a.csv,1\n", "column 3, 'perod', is no option"),
        ("source,pulses,hours\nA,a.csv,1\n", "call it note_hours"),
        ("source,pulses,period\nA,a.csv,1\nB,b.csv,-1\n", "catalogue.csv:3: B: --period cannot be"),
        ("source,pulses,period\nA,a.csv,1\nB,b.csv,2h\n", "catalogue.csv:3: B: The observing time"),
        ("source,pulses,noise\nA,a.csv,1\nB,b.csv,low\n", "catalogue.csv:3: the value in column"),
        ("source,pulses,model\nA,a.csv,lognorm\n", "catalogue.csv:2: A: Unknown model"),
        ("source,pulses,prior\nA,a.csv,k=cauchy\n", "catalogue.csv:2: A: Cannot read the prior"),
        ("source,pulses,threshold,selection\nA,a.csv,2,s.h5\n", "catalogue.csv:2: A: A fit needs"),
        ("source,pulses\nA,a.csv\n,b.csv\n", "catalogue.csv:3: the value in column 'source'"),
        ("source,pulses,cut\nA,,2\n", "catalogue.csv:2: the value in column 'pulses'"),
        ("source,file\nA,a.csv\n", "has no column 'pulses'"),
        ("source,pulses\n", "has no sources"),
    ],
)
def test_a_bad_catalogue_is_refused_before_any_work(survey, tmp_path, text, message):
    assert message in survey(text, status=2)[0].stderr
    assert not (tmp_path / "out").exists()
