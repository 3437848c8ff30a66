import itertools
import json

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

import lunfit_hpc as lf
from tests.helpers import codes

GRID = np.linspace(0.1, 6, 60)


def logistic(s):
    return expit((s - 2.4) / 0.3)


def inject(chance, levels=GRID, count=200, seed=1):
    rng, true = np.random.default_rng(seed), np.repeat(levels, count)
    measured = true + 0.4 * rng.standard_normal(len(true))
    return true, rng.random(len(true)) < chance(measured), measured


def test_curves_and_thresholds():
    curve = lf.Selection.from_curve([4, 2, 3], [0.9, 0.2, 0.6], cut=2.5)
    assert curve([1, 2.4, 2.5, 3.5, 99]) == pytest.approx([0, 0, 0.4, 0.75, 0.9])
    assert (curve.noise, lf.Selection.from_curve([1, 2, 3], [0, 0, 1]).cut) == (0, 2)
    step = lf.Selection.from_threshold(3, noise=0.5)
    assert step([2.999, 3]).tolist() == [0, 1]
    assert step.true_recovery([3, 3.5]) == pytest.approx([0.5, 0.841345])
    with pytest.raises(lf.InputError, match="outside 0–1"):
        lf.Selection.from_curve([1, 2], [0, 80])


@pytest.mark.parametrize("method", ["direct", "forward"])
@pytest.mark.parametrize(
    ("chance", "levels", "count"),
    [
        (logistic, GRID, 200),
        (lambda s: 0.85 * logistic(s), GRID, 200),
        (lambda s: 1.0 * (s > 2.5), GRID, 200),
        (logistic, np.random.default_rng(1).uniform(0, 6, 12_000), 1),
        (lambda s: logistic(s) * (1 - 0.7 * expit((s - 15) / 2)), np.geomspace(0.5, 30, 60), 200),
    ],
    ids=["logistic", "ceiling", "step", "off the grid", "loses bright pulses"],
)
def test_both_methods_recover_the_selection_and_n(method, chance, levels, count):
    s = np.linspace(0, 40, 4001)
    truth = lf.Selection.from_curve(s, chance(s), noise=0.4, cut=2)
    found = lf.Selection.from_injections(*inject(chance, levels, count), method=method)
    assert (found.method, found.cut) == (method, 2)
    # Where few bright pulses are recovered, their scatter can pass for a curve that still rises.
    assert set(codes(found)) <= ({"turn_on_not_covered"} if chance(30) < 0.5 else set())
    assert found.noise == pytest.approx(0.4, rel=0.2)
    t = np.linspace(0, levels.max(), 200)
    assert np.abs(found.true_recovery(t) - truth.true_recovery(t)).max() < 0.09
    pulses = lf.simulate_pulses("lognormal", (1.5, 0.7), truth, n_total=3000).brightness
    result = lf.fit(pulses, found, obs_time=1e4, period=1, models="lognormal", fixed_selection=True)
    assert result.to_dict()["averaged"]["N"]["median"] == pytest.approx(3000, rel=0.08)


@pytest.mark.parametrize("method", ["threshold", "curve", "direct", "forward"])
def test_the_response_is_the_integral_over_each_bin(method):
    if method == "threshold":
        selection = lf.Selection.from_threshold(2.2, noise=0.4)
    elif method == "curve":
        selection = lf.Selection.from_curve([1, 3, 3, 5], [0, 0.5, 0.8, 0.7], noise=0.4, cut=2)
    else:
        selection = lf.Selection.from_injections(*inject(logistic, count=30), method=method)
    edges, t = np.array([-np.inf, 1, 2.3, 2.31, 3, 4.5, 8, np.inf]), np.array([0, 1.1, 2.4, 4, 6])
    found = selection.response(edges, t)
    for (row, column), value in np.ndenumerate(found):
        low, high = np.clip(edges[row : row + 2], 0, 12)
        joins = np.unique(np.clip([low, *selection.after_cut.edges, high], low, high))
        expected = sum(
            integrate.fixed_quad(
                lambda s, t=t[column]: selection(s) * stats.norm.pdf(s, t, selection.noise),
                a,
                b,
                n=60,
            )[0]
            for a, b in itertools.pairwise(joins)
        )
        assert value == pytest.approx(expected, rel=1e-7, abs=1e-26)
    assert found.sum(axis=0) == pytest.approx(selection.true_recovery(t), rel=1e-9, abs=0)
    assert selection.scaled(7).response(7 * edges, 7 * t) == pytest.approx(found)


def test_the_response_without_noise():
    selection = lf.Selection.from_curve([1, 3], [0, 1], cut=1.5)
    found = selection.response([1, 2, np.inf], [1.2, 1.5, 2, 9])
    assert found.tolist() == [[0, 0.25, 0, 0], [0, 0, 0.5, 1]]
    with pytest.raises(lf.InputError, match="ascending"):
        selection.response([2, 1], [1])


def test_auto_is_forward_when_missed_injections_were_not_measured():
    true, detected, measured = inject(logistic)
    measured[~detected] = np.nan
    found = lf.Selection.from_injections(true, detected, measured)
    assert found.method == "forward" and 1 <= found.order <= 10
    assert found.reduced_chi2 == pytest.approx(1, abs=1)  # its own scatter is about 0.3
    with pytest.raises(lf.InputError, match="--method forward"):
        lf.Selection.from_injections(true, detected, measured, method="direct")


@pytest.mark.parametrize("seed", range(4))
def test_without_noise_half_are_recovered_at_one_brightness_however_few_the_injections(seed):
    rng = np.random.default_rng(seed)
    true = rng.uniform(2, 13, 50)
    found = lf.Selection.from_injections(true, rng.random(50) < expit((true - 8) / 1.5)).to_dict()
    assert found["half_true"] == pytest.approx(found["half_measured"])


def test_a_biased_measurement_is_noticed_and_calibrated():
    true, detected, measured = inject(logistic)
    biased = lf.Selection.from_injections(true, detected, 1.3 * measured - 0.9, method="direct")
    assert codes(biased) == ["biased_measurement", "poor_selection_fit"]
    found = lf.Selection.from_injections(true, detected, 3.4 * measured - 2, calibrate=True)
    assert (found.calibration.slope, found.noise) == pytest.approx((3.4, 0.4), rel=0.06)
    assert found.to_dict()["half_measured"] == pytest.approx(2.4, abs=0.06) and not found.warnings
    pulses = lf.simulate_pulses("lognormal", (1.3, 0.5), found, n_total=2000).brightness
    assert np.median(pulses) > 10
    count = lf.fit(pulses, found, obs_time=1e4, models="lognormal").to_dict()["averaged"]["N"]
    assert abs(count["median"] - 2000) < count["upper95"] - count["lower95"]  # 4 σ


def test_injections_that_share_noise_are_not_independent():
    rng, true = np.random.default_rng(1), np.repeat(GRID, 40)
    stretch = np.tile(np.arange(40), len(GRID))
    sets = [true + 0.4 * rng.standard_normal(40)[stretch] for _ in range(12)]

    def noise_error(measured, **shared):
        found = lf.Selection.from_injections(
            true, measured > 2.5, measured, method="direct", **shared
        )
        return np.std([replica.noise for replica in found.replicas]) / found.noise

    # The three brightest levels repeat 40 stretches of noise, so there are 40 trials, not 120.
    ratios = [noise_error(each, noise_id=stretch) / noise_error(each) for each in sets]
    assert np.median(ratios) == pytest.approx(3**0.5, rel=0.3)


def test_injections_that_miss_the_turn_on():
    assert "turn_on_not_covered" in codes(
        lf.Selection.from_injections(*inject(logistic, GRID[:26]))
    )
    for outcome, word in ((True, "All"), (False, "None")):
        with pytest.raises(lf.InputError, match=f"{word} of the 60 injections were recovered"):
            lf.Selection.from_injections(GRID, np.full(60, outcome))


def test_a_gap_across_the_turn_on_is_noticed():
    gap = lf.Selection.from_injections(*inject(logistic, np.array([0.5, 5, 10, 20])))
    assert "turn_on_not_covered" in codes(gap)


@pytest.mark.parametrize("count", [100, 1000])
def test_the_forward_model_fits_counts_without_noise(count):
    true, detected, _ = inject(logistic, np.linspace(0.5, 8, 20), count)
    found = lf.Selection.from_injections(true, detected)
    levels = np.unique(true)
    recovered, binomial_error = detected.reshape(20, -1).mean(axis=1), 0.5 / count**0.5
    assert found.curve(levels) == pytest.approx(recovered, abs=3.5 * binomial_error)
    # With 1,000 a level, the polynomial's own misfit shows in χ² for about one set in four.
    assert found.noise == 0 and set(codes(found)) <= (
        {"poor_selection_fit"} if count > 100 else set()
    )


@pytest.mark.parametrize(
    ("method", "count", "n_total"), [("forward", 10, 2000), ("direct", 30, 20_000)]
)
def test_few_injections_give_no_wild_answer_and_no_false_alarm(method, count, n_total):
    s = np.linspace(0, 8, 200)
    truth, ratios, warned = lf.Selection.from_curve(s, logistic(s), noise=0.4), [], []
    for seed in range(12):
        true, detected, measured = inject(logistic, np.linspace(0.5, 8, 15), count, seed)
        measured = measured if method == "direct" else np.where(detected, measured, np.nan)
        pulses = lf.simulate_pulses("lognormal", (1.1, 0.5), truth, n_total=n_total, seed=seed + 99)
        found = lf.Selection.from_injections(true, detected, measured)
        result = lf.fit(pulses.brightness, found, max_pulses=5 * n_total, models="lognormal")
        ratios.append(np.median(result.models["lognormal"].samples["N"]) / n_total)
        warned += codes(result)
    assert np.abs(np.log(ratios)).max() < np.log(2.5) and warned.count("poor_fit") <= 1
    assert (warned.count("few_injections") > 6) == (count == 10)


def test_calibration_under_a_ceiling_leaves_unbiased_data_alone():
    for seed in range(20):
        table = inject(lambda s: 0.9 * logistic(s), np.linspace(0.5, 8, 20), 50, seed)
        found = lf.Selection.from_injections(*table, calibrate=True)
        assert found.calibration.slope == pytest.approx(1, abs=0.07)


def test_the_chime_injections(lunfit, shared, tmp_path):
    table = shared / "data" / "chime" / "injections.csv"
    direct, auto = (
        lunfit.json("selection", table, *flags)
        for flags in (["--method", "direct"], ["--out", tmp_path / "s.h5"])
    )
    assert (direct["half_measured"], direct["half_true"]) == pytest.approx((2.05, 2.35), abs=0.06)
    assert direct["noise"] == pytest.approx(0.53, abs=0.02)
    assert codes(direct) == ["biased_measurement", "poor_selection_fit"]
    assert (auto["method"], auto["warnings"]) == ("empirical", [])
    assert (tmp_path / "s.png").stat().st_size > 10_000


def test_a_stored_selection_calibrates_the_pulses_of_j0012(lunfit, shared, tmp_path):
    folder, how = shared / "data" / "chime", ["--measured-column", "search_snr", "--calibrate"]
    fit = ["fit", folder / "j0012_pulses.csv", "--obs-time", 283000, "--period", 3.025, "--json"]
    direct = lunfit(*fit, "--injections", folder / "injections.csv", *how, "--plots", tmp_path)
    lunfit("selection", folder / "injections.csv", *how, "--out", tmp_path / "s.h5")
    document = json.loads(lunfit(*fit, "--selection", tmp_path / "s.h5").stdout)
    assert document == json.loads(direct.stdout) and document["n_detected"] == 124
    assert {"fit.png", "corner_lognormal.png", "selection.png"} < {
        p.name for p in tmp_path.iterdir()
    }
