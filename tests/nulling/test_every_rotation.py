"""`lunfit nulling` and its Python interface, from stacks and tables to files and reports."""

import json
from pathlib import Path

import numpy as np
import pytest

import lunfit_hpc as lf
from tests.helpers import assert_consistent, codes, table


def pulsar(count=300, fraction=0.4, seed=0, peak=3.0):
    """A stack of 64 bins on a baseline, and which of its rotations are nulls."""
    rng = np.random.default_rng(seed)
    null = rng.random(count) < fraction
    profile = np.exp(-0.5 * ((np.arange(64) - 20) / 2) ** 2)
    pulses = np.outer(~null * peak * rng.lognormal(0.5, 0.3, count), profile)
    return 50 + pulses + rng.normal(size=pulses.shape), null


@pytest.fixture(scope="module")
def fitted(lunfit, tmp_path_factory):
    """The command's JSON and folder for two stacks, with each rotation's truth: NaN if zapped."""
    folder = tmp_path_factory.mktemp("stacks")
    (first, a), (second, b) = pulsar(), pulsar(200, 0.6, seed=1)
    first[10:30] = 0
    np.save(folder / "a.npy", first)
    lines = (f"{i} {value:.4f}\n" for row in 7 * second for i, value in enumerate(row, 1))
    (folder / "b.txt").write_text("#52343\n" + "".join(lines))
    files = folder / "a.npy", folder / "b.txt"
    flags = "--period 0.5 --emission gaussian --per-observation --source <i>$x_1 --json"
    outputs = "--out", folder / "rotations.csv", "--out", folder / "result.h5"
    truth = np.append(a, b).astype(float)
    truth[10:30] = np.nan
    return json.loads(lunfit("nulling", *files, *flags.split(), *outputs).stdout), folder, truth


def test_stacks_give_the_nulls_of_the_rotations_that_were_not_zapped(fitted):
    document, folder, truth = fitted
    estimate, emitted = document["estimate"], np.sum(truth == 0)
    assert (estimate["kind"], estimate["method"]) == ("measurement", "rotations")
    assert (document["n_rotations"], document["rotations"]["n_missing"]) == (480, 20)
    assert estimate["nulling_fraction"]["median"] == pytest.approx(np.nanmean(truth), abs=0.015)
    assert estimate["rate_per_hour"]["median"] == pytest.approx(emitted / 240 * 3600, rel=0.03)
    assert document["mixture"]["median"] == pytest.approx(np.nanmean(truth), abs=0.03)
    assert document["mean_null_length"]["median"] == pytest.approx(2, abs=0.6)
    alone = [each["estimate"]["N"]["median"] for each in document["observations"].values()]
    assert alone == pytest.approx([np.sum(truth[:300] == 0), np.sum(truth[300:] == 0)], abs=5)
    chances = table(folder / "rotations.csv")["null_probability"]
    assert np.array_equal(np.isnan(chances), np.isnan(truth))
    assert np.nanmean(abs(chances - truth)) < 0.02


def test_the_table_of_rotations_reads_back(fitted):
    document, folder, _ = fitted
    columns = table(folder / "rotations.csv")
    result = lf.fit_nulling(folder / "rotations.csv", emission="gaussian")
    assert result.rotations.n_missing == 20
    assert result.estimate.N.median == pytest.approx(document["estimate"]["N"]["median"], abs=5)
    direct = lf.measure_nulling(columns["on"], columns["off"], emission="gaussian")
    assert (direct.ritchings, direct.mixture) == (result.ritchings, result.mixture)
    assert len(direct.on) == len(direct.null_probability) == 480


def test_the_stored_result_is_shown_and_reported(fitted, lunfit):
    document, folder, _ = fitted
    stored, page = folder / "result.h5", folder / "page.html"
    result = lf.load(stored)
    assert result.to_dict() == document
    assert str(result.estimate.nulling_fraction) in result.verdict
    shown = lunfit("show", stored, "--samples", folder / "samples.csv").stdout
    assert shown.strip() == result.summary()
    assert np.median(table(folder / "samples.csv")["N"]) == pytest.approx(
        result.estimate.N.median, abs=1
    )
    lunfit("report", stored, "--out", page)
    assert page.read_text().count("<img") == 5 and "<i>" not in page.read_text()
    latex = lf.latex_table(result)
    assert r"\$x\_1" in latex and "Mean null length" in latex and "Ritchings" in latex


def test_a_result_stored_earlier_still_loads():
    result = lf.load(Path(__file__).parents[1] / "stored/nulling-v2.h5")
    assert (result.estimate.kind, result.estimate.N.median) == ("measurement", 20)
    assert result.rotations.null_probability.round().tolist() == [0] * 20 + [1] * 10
    assert result.summary().startswith("stored: ") and result.rotations.stack.shape[0] == 30


def test_off_pulse_energies_need_not_be_one_for_each_rotation():
    rng = np.random.default_rng(0)
    on = rng.normal(size=100) + 20 * (np.arange(100) < 60) * rng.lognormal(0, 0.2, 100)
    result = lf.measure_nulling(on, rng.normal(size=250), emission="gaussian")
    assert result.estimate.N.median == 60 and result.noise.count == 250


def test_a_stack_without_a_pulse_gives_no_measurement():
    result = lf.fit_nulling(pulsar(peak=0)[0], emission="gaussian")
    assert result.estimate.kind == "limit" and result.mean_null_length is None
    assert vars(result.limits.nulling_fraction) == {"lower": 0, "upper": 1}
    assert result.verdict.startswith("No nulling fraction can be measured")
    assert lf.latex_table(result).count(r"\leq") == 0


def test_a_steady_source_is_not_said_to_null():
    result = lf.fit_nulling(pulsar(fraction=0)[0].tolist(), emission="gaussian")
    assert result.estimate.kind == "no_nulling"
    assert result.limits.nulling_fraction.lower == 0 and result.limits.N.upper == 300


def test_observations_that_do_not_go_together_are_refused(fitted, lunfit):
    folder = fitted[1]
    stack = folder / "a.npy"
    for words, complaint in (
        ([folder / "rotations.csv"], "of one kind"),
        ([stack], "Give it once"),
        ([folder / "absent.npy"], "absent.npy: cannot be read"),
        (["--start", 10], "for raw data"),
        (["--out", stack], "is an input"),
    ):
        assert complaint in lunfit("nulling", stack, *words, status=2).stderr


def test_a_real_stack(lunfit, shared):
    path = shared / "data/stacks/j1559_PT0158_1371.txt"
    document = lunfit.json("nulling", path, "--emission", "gaussian")
    assert document["n_rotations"] == 313
    assert "no_emission" not in codes(document)


def test_a_stack_that_looks_transposed_is_named():
    stack = pulsar(100)[0]
    found = [lf.fit_nulling(each, emission="gaussian").warnings for each in (stack, stack.T)]
    named = ["stack_may_be_transposed" in {notice.code for notice in each} for each in found]
    assert named == [False, True]


def test_a_high_baseline_does_not_swallow_the_noise():
    stack, null = pulsar(200)
    estimate = lf.fit_nulling(stack + 1e9, emission="gaussian").estimate
    assert estimate.nulling_fraction.median == pytest.approx(null.mean(), abs=0.02)


@pytest.mark.parametrize("single", [0.1, 0.3])
def test_nulls_of_two_lengths_are_both_counted(single):
    rng = np.random.default_rng(3)
    emits = (np.arange(1000) < 600) & (rng.random(1000) > single)
    on = emits * 8 * rng.lognormal(0, 0.4, 1000) + rng.normal(size=1000)
    estimate = lf.measure_nulling(on, rng.normal(size=1000), emission="gaussian").estimate
    assert estimate.nulling_fraction.median == pytest.approx(1 - emits.mean(), abs=0.025)


def test_another_mode_and_a_drifting_baseline_are_named():
    stack, rng = pulsar(400, fraction=0, peak=5)[0], np.random.default_rng(4)
    stack[100:120] = np.roll(stack[100:120], 12, axis=1)
    result = lf.fit_nulling(stack, emission="gaussian")
    named = "emission_in_nulls" in codes(result)
    assert named or result.estimate.kind == "no_nulling"
    on, off = rng.normal(size=(2, 600)) + 3 * np.sin(np.arange(600) / 40)
    result = lf.measure_nulling(on + 8 * (rng.random(600) < 0.5), off, emission="gaussian")
    assert "baseline_varies" in codes(result)


def test_folding_a_simulated_filterbank_finds_its_nulls(lunfit, tmp_path):
    pytest.importorskip("sigpyproc")
    raw, broken = tmp_path / "pulsar.fil", tmp_path / "broken.fil"
    lunfit("simulate", "filterbank", "--duration", 150, "--nulling-fraction", 0.6, "--out", raw)
    broken.write_bytes(raw.read_bytes()[:40])
    assert "--period" in lunfit("nulling", raw, "--dm", 30, status=2).stderr
    run = lunfit("nulling", raw, broken, "--dm", 30, "--period", "500ms", "--json", status=1)
    document = json.loads(run.stdout)
    assert document["mixture"]["median"] == pytest.approx(0.6, abs=0.02)
    assert_consistent(document["ritchings"], 0.6)
    assert "broken.fil" in run.stderr
