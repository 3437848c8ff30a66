"""`lunfit survey`, its catalogues, and the trial catalogue."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.survey.catalogue import read_catalogue
from lunfit_hpc.workflow.options import FitOptions

DEFAULTS = ("--threshold", 2, "--obs-time", "1h", "--model", "exponential", "--no-checks")


@pytest.fixture
def survey(lunfit, tmp_path, read_csv):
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


def test_a_trial_catalogue_is_recovered(lunfit, tmp_path, read_csv):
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


def test_a_survey_of_the_first_release_is_done_again(lunfit, tmp_path, read_csv):
    old = shutil.copytree(Path(__file__).parents[1] / "stored/survey-v1", tmp_path / "old")
    before = read_csv(old / "summary.csv")
    command = "survey", old / "catalogue.csv", "--no-plots", "--out"
    assert "4 to be done again, as lunfit-hpc version changed" in lunfit(*command, old).stderr
    lunfit(*command, tmp_path / "new")
    after = read_csv(old / "summary.csv")
    assert after == read_csv(tmp_path / "new/summary.csv")
    assert set(before[0]) < set(after[0])
    assert {lf.load(old / row["result"]).format_version for row in after} == {2}


def test_columns_override_the_flags_as_people_write_them(tmp_path):
    path = tmp_path / "catalogue.csv"
    path.write_text(
        "Source;Pulses;Obs Time (h);Period (ms);max-pulses;Selection;Model;Notes;DM (pc/cc)\n"
        "0012;a.csv;1,5;33,4;1e6;curve.csv;lognormal schechter;bright;*\n"
        "J2;sub/b.csv;--;;;;;;3\n"
    )
    defaults = FitOptions(threshold=6, obs_time=10)
    (first, second), _ = read_catalogue(path, defaults)
    assert (first.source, first.carried) == ("0012", {"Notes": "bright", "DM (pc/cc)": "*"})
    assert first.options == FitOptions(
        selection=tmp_path / "curve.csv",
        obs_time=5400,
        period=33.4 * 1e-3,
        max_pulses=10**6,
        model=("lognormal", "schechter"),
    )
    assert (second.pulses, second.options) == (tmp_path / "sub/b.csv", defaults)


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


def test_a_source_that_now_fails_keeps_no_old_result(survey, tmp_path):
    survey("source,pulses\nA,a.csv\n")
    survey("source,pulses\nA,a.csv\n", "--plots", "--plot-format", "svg")
    assert list((tmp_path / "out/figures/A").glob("*.svg"))
    survey("source,pulses\nA,gone.csv\n", status=1)
    files = {path.name for path in (tmp_path / "out").rglob("*") if path.is_file()}
    assert files == {"journal.jsonl", "summary.csv"}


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
