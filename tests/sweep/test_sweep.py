"""`lunfit sweep` and its job files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from lunfit_hpc import __version__
from lunfit_hpc.sweep.coverage import GridScore
from lunfit_hpc.sweep.job_file import read_job
from tests.helpers import read_csv

ROOT = Path(__file__).parents[2]
JOB = """\
repeats = 2
[selection]
threshold = 2
noise = 0.4
[fit]
no_checks = true

[[grid]]
model = "exponential"
parameters = { k = [0.5, 1] }
n_detected = 400
"""


@pytest.fixture
def sweep(lunfit, tmp_path):
    def run(text, *flags, status=0):
        (tmp_path / "job.toml").write_text(text)
        plots = () if "--plot-format" in flags else ("--no-plots",)
        arguments = tmp_path / "job.toml", "--out", tmp_path / "out", "--json", *plots, *flags
        return lunfit("sweep", *arguments, status=status)

    return run


def test_the_paper_job_is_the_papers_campaign():
    grids = {grid.name: grid for grid in read_job(ROOT / "jobs/paper_sweep.toml")[0]}
    np.testing.assert_allclose(grids["lognormal"].parameters["mu"], np.linspace(-0.5, 1, 20))
    np.testing.assert_allclose(grids["exponential"].parameters["k"], np.linspace(0.5, 2, 20))
    assert grids["lognormal"].parameters["sigma"] == (0.5,)
    for name in ("lognormal", "exponential"):
        grid, s = grids[name], np.linspace(0, 8, 1001)
        assert (grid.count_name, grid.counts) == ("n_detected", (150, 500, 1000, 5000))
        assert (grid.options.model, grid.bound_factor) == (("lognormal", "exponential"), 2)
        assert (grid.selection.noise, grid.conventional, len(grid)) == (0.4, True, 80)
        logistic = special.expit((s - 2.1) / 0.22) * (s >= 2)
        np.testing.assert_allclose(grid.selection(s), logistic, atol=2e-4)
        assert grid.options.n_prior == grids[f"{name}-10M"].options.n_prior == "uniform"
        assert grids[f"{name}-10M"].bound_factor == 20
        assert grids[f"{name}-log-uniform"].options.n_prior == "log-uniform"


@pytest.mark.parametrize("job", sorted(ROOT.glob("jobs/*.toml")), ids=lambda path: path.name)
def test_every_example_job_is_valid(job):
    assert all(len(grid) for grid in read_job(job)[0])


def test_rows_hold_the_truth_and_recover_it(sweep, tmp_path):
    document = json.loads(sweep(JOB).stdout)
    rows = read_csv(tmp_path / "out/summary.csv")
    assert [(row["true_k"], row["repeat"]) for row in rows] == [
        ("0.5", "1"), ("0.5", "2"), ("1.0", "1"), ("1.0", "2"),
    ]  # fmt: skip
    for row in rows:
        assert (row["n_detected"], int(row["max_pulses"])) == ("400", 2 * int(row["true_N"]))
        assert float(row["exponential_k"]) == pytest.approx(float(row["true_k"]), rel=0.2)
        assert float(row["exponential_N"]) == pytest.approx(float(row["true_N"]), rel=0.4)
    covered = [
        float(row["exponential_k_lower"])
        <= float(row["true_k"])
        <= float(row["exponential_k_upper"])
        for row in rows
    ]
    assert document["grids"][0]["coverage"][0]["coverage68"] == np.mean(covered)
    assert float(read_csv(tmp_path / "out/coverage.csv")[0]["coverage68"]) == np.mean(covered)
    assert len(list((tmp_path / "out").iterdir())) == 4  # no file for each simulation
    heading = f"# Run by lunfit-hpc {__version__} with --seed 2024\n"
    assert (tmp_path / "out/job-as-run.toml").read_text() == heading + JOB


@pytest.mark.parametrize(
    ("models", "method", "quantities"),
    [
        ("", "flexible", ["N averaged over models", "N of the estimate"]),
        ("flexible exponential", "flexible", ["N of the estimate"]),
        ("lognormal exponential", "models", ["N averaged over models", "N of the estimate"]),
        ("exponential", "models", []),
    ],
)
def test_the_estimate_is_scored(sweep, tmp_path, models, method, quantities):
    (grid,) = json.loads(sweep(f'{JOB}fit.model = "{models}"').stdout)["grids"]
    rows = read_csv(tmp_path / "out/summary.csv")
    lines = {line["quantity"]: line for line in read_csv(tmp_path / "out/coverage.csv")}
    assert {row["method"] for row in rows} == {method} and list(lines) == ["k", "N", *quantities]
    assert all(row["N_upper"] == row["averaged_N_upper"] for row in rows) == (method == "models")
    for quantity in quantities:
        column = "averaged_N" if "averaged" in quantity else "N"
        inside = [
            int(row[f"{column}_lower"]) <= int(row["true_N"]) <= int(row[f"{column}_upper"])
            for row in rows
        ]
        assert float(lines[quantity]["coverage68"]) == np.mean(inside)
    assert grid["limit_rate"] == np.mean([row["kind"] == "limit" for row in rows])
    held = [float(row["N_at_least"]) <= int(row["true_N"]) for row in rows]
    assert grid["lower_limit_holds"] == np.mean(held)


@pytest.mark.parametrize(
    ("bound", "upper95", "covered"), [(1000, 991, 1), (1000, 989, 0), (2000, 991, 0)]
)
def test_an_interval_need_only_come_near_a_truth_on_the_bound(tmp_path, bound, upper95, covered):
    """Within a tenth of its width, which is 100."""
    (tmp_path / "job.toml").write_text(JOB)
    score = GridScore(read_job(tmp_path / "job.toml")[0][0])
    ends = {
        "": -40,
        "_lower": -70,
        "_upper": -20,
        "_lower95": -100,
        "_upper95": 0,
        "_at_least": -99,
    }
    row = {"status": "ok", "kind": "no_nulling", "true_N": 1000, "max_pulses": bound}
    row |= {"best_model": "exponential", "exponential_fit_p_value": None, "warnings": ""}
    score.add(row | {f"N{end}": upper95 + offset for end, offset in ends.items()})
    (line,) = score.coverage()
    assert (line["coverage68"], line["coverage95"]) == (0, covered)


def test_a_grown_job_keeps_its_rows_and_a_changed_one_does_not(sweep, tmp_path):
    job = JOB.replace("no_checks = true", 'no_checks = true\nmodel = "exponential"')
    sweep(job)
    before = read_csv(tmp_path / "out/summary.csv")
    grown = sweep(job.replace("[0.5, 1]", "[2, 1, 0.5]"), "--repeats", 3)
    assert json.loads(grown.stdout)["n_resumed"] == 4
    assert all(row in read_csv(tmp_path / "out/summary.csv") for row in before)
    for old, new, reason in (
        ("noise = 0.4", "noise = 0.5", "[selection]"),
        ("no_checks = true", 'prior = "k=uniform(0,3)"', "[fit]"),
        ('true\nmodel = "exponential"', 'true\nmodel = "exponential flexible"', "[fit]"),
        ("repeats = 2", "repeats = 2\nseed = 5", "seed"),
    ):
        sweep(job)
        assert f"4 to be done again, as {reason} changed" in sweep(job.replace(old, new)).stderr


def test_grids_share_sources_and_get_their_figures(sweep, tmp_path):
    second = JOB[JOB.index("[[grid]]") :] + 'name = "wide"\nbound_factor = 20\n'
    document = json.loads(
        sweep(f"{JOB}conventional = true\n{second}", "--plot-format", "svg").stdout
    )
    rows = read_csv(tmp_path / "out/summary.csv")
    assert [row["true_N"] for row in rows[:4]] == [row["true_N"] for row in rows[4:]]
    assert int(rows[4]["max_pulses"]) == 10 * int(rows[0]["max_pulses"])
    assert {Path(path).stem for path in document["figures"] if Path(path).stat().st_size} == {
        "recovery_exponential", "bayes_ratio_exponential", "comparison_exponential",
        "recovery_wide", "bayes_ratio_wide", "grids_exponential",
    }  # fmt: skip
    sweep(JOB)
    assert not list((tmp_path / "out").glob("*.svg"))


def test_a_silent_source_gives_a_limit_only_with_the_users_priors(sweep, tmp_path):
    silent = JOB.replace("n_detected = 400", "n_total = 0\nfit.max_pulses = 1000")
    assert json.loads(sweep(silent).stdout)["grids"][0]["n_undetected"] == 4
    sweep(silent.replace("noise = 0.4", "") + "fit.prior = { k = 1 }")
    # N is geometric: P(N > limit) = (1 − p)^(limit + 1) = 0.05, with p = exp(−2k).
    limit = np.ceil(np.log(0.05) / np.log1p(-np.exp(-2))) - 1
    assert {float(row["N_at_most"]) for row in read_csv(tmp_path / "out/summary.csv")} == {limit}


def test_a_source_that_cannot_be_fitted_fails_alone(sweep, tmp_path):
    job = JOB.replace("n_detected = 400", "n_detected = [10, 400]\nfit.max_pulses = 300")
    assert json.loads(sweep(job, "--plot-format", "svg", status=1).stdout)["n_failed"] == 4
    rows = read_csv(tmp_path / "out/summary.csv")
    assert [row["status"] for row in rows] == ["ok"] * 4 + ["failed"] * 4
    assert "The bound on N is 300" in rows[-1]["error"]


def test_editing_a_users_model_recomputes(sweep, tmp_path, own_model):
    job = JOB.replace('"exponential"', f'"{own_model}"').replace("k = [0.5, 1]", "scale = 2")
    assert json.loads(sweep(job).stdout)["grids"][0]["true_model_preferred"] == 1
    model = tmp_path / "mine.py"
    model.write_text(model.read_text().replace("uniform(1,5)", "uniform(1,6)"))
    assert "as the true model, [fit] changed" in sweep(job).stderr


READING_MODEL = """
import pathlib, numpy as np, lunfit_hpc as lf
def density(t, k):
    k = k * float(pathlib.Path(__file__).with_name("factor.txt").read_text())
    return k * np.exp(-k * t)
own = lf.Model("own", density, {"k": "uniform(0.001,2)"})
"""


def test_a_file_that_a_density_opens_during_the_fit_is_watched(sweep, tmp_path):
    def fitted(factor):
        (tmp_path / "factor.txt").write_text(factor)
        job = JOB.replace("no_checks", 'model = "own.py:own"\nno_checks').replace("0.5, 1", "1")
        outcome = sweep(job, "--repeats", 1)
        (row,) = read_csv(tmp_path / "out/summary.csv")
        assert "model_data" not in row
        return float(row["own_k"]), outcome.stderr

    (tmp_path / "own.py").write_text(READING_MODEL)
    k, _ = fitted("1")
    assert "1 already done" in fitted("1")[1]
    halved, log = fitted("2.0")
    assert halved == pytest.approx(k / 2, rel=0.02)
    assert "as a file that the model reads has changed" in log


def test_a_requeued_job_recomputes_only_once(sweep, monkeypatch):
    def resumed(job):
        monkeypatch.setenv("LUNFIT_JOB", job)
        return json.loads(sweep(JOB, "--repeats", 1, "--recompute").stdout)["n_resumed"]

    assert [resumed(job) for job in ("", "", "7", "7", "8")] == [0, 0, 0, 2, 0]


def test_a_job_saved_on_windows_is_read(tmp_path):
    (tmp_path / "job.toml").write_bytes(JOB.replace("\n", "\r\n").encode("utf-16"))
    assert read_job(tmp_path / "job.toml")[0][0].parameters == {"k": (0.5, 1.0)}


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("repeats = 2", "repeat = 2", 1, "unknown key 'repeat'. Did you mean repeats?"),
        ("repeats = 2", "repeats = 1.5", 1, "give a whole number"),
        ("repeats = 2", "seed = -1", 1, "0 or above"),
        ("repeats = 2", "repeats = 2,5", 1, "not valid TOML"),
        ("noise = 0.4", "noise = -1", 4, "0 or above"),
        ("noise = 0.4", "noise = nan", 4, "finite"),
        ("noise = 0.4", "midpoint = 2", 4, "two selections"),
        ("threshold = 2", "midpoint = 2", 2, "midpoint and scale"),
        ("threshold = 2", 'selection = "absent.csv"', 2, "absent.csv: cannot be read"),
        ("no_checks = true", "egnine = 'auto'", 6, "Did you mean engine?"),
        ("no_checks = true", "model = 'lognorm'", 6, "Unknown model"),
        ("no_checks = true", "noise = 1", 6, "belongs under [selection]"),
        ("no_checks = true", "prior = { kk = 1 }", 5, "a prior for 'kk'"),
        ('"exponential"', '"all"', 9, "one true model"),
        ('"exponential"', '"flexible"', 9, "name it in fit.model"),
        ("k = [0.5, 1]", "mu = 1", 10, "unknown key 'mu'"),
        ("k = [0.5, 1]", "", 10, "the true k is not given"),
        ("[0.5, 1]", "[0.5, -1]", 10, "not defined"),
        ("[0.5, 1]", "[1, 1]", 10, "each once"),
        ("[0.5, 1]", "[]", 10, "at least one"),
        ("[0.5, 1]", "{ from = 1, to = 2 }", 10, "needs from, to and count"),
        ("[0.5, 1]", "{ from = 1, to = 2, count = 1e12 }", 10, "above the limit"),
        ("n_detected = 400", "n_detected = 0", 11, "above 0"),
        ("n_detected = 400", "n_detected = 1e12", 11, "above the limit"),
        ("n_detected = 400", "", 8, "either n_detected or n_total"),
        ("400", "400\nbound_factor = 0.5", 12, "1 or more"),
        ("400", "400\nname = '../up'", 12, "file names"),
        ("{ k = [0.5, 1] }", '"prior"', 11, "n_detected has no use"),
        ("400", "400\n" + JOB[JOB.index("[[grid]]") :], 12, "two grids are called"),
        (JOB, "", 1, "nothing to simulate"),
    ],
)
def test_a_bad_job_is_refused_with_its_line(sweep, tmp_path, old, new, line, message):
    error = sweep(JOB.replace(old, new), status=2).stderr
    assert f"job.toml:{line}: " in error
    assert message in error
    assert not (tmp_path / "out").exists()


def test_too_many_sources_are_refused(sweep):
    assert "above the limit" in sweep(JOB, "--repeats", 10**30, status=2).stderr


def test_a_sweep_of_the_first_release_is_reported_and_done_again(lunfit, tmp_path):
    old = shutil.copytree(ROOT / "tests/stored/sweep-v1", tmp_path / "old")
    before = read_csv(old / "summary.csv")
    lunfit("report", old, "--out", page := tmp_path / "page.html")
    assert "2 of 2 simulated sources were fitted" in page.read_text()
    command = "sweep", old / "job.toml", "--no-plots", "--out"
    assert "2 to be done again, as lunfit-hpc version changed" in lunfit(*command, old).stderr
    lunfit(*command, tmp_path / "new")
    after = read_csv(old / "summary.csv")
    assert after == read_csv(tmp_path / "new/summary.csv")
    assert set(before[0]) < set(after[0])
