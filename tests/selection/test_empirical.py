"""The empirical method, the check of every method against its injections, and `auto`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from benchmarks import searches
from benchmarks.searches import SEARCHES, boxcar, on_a_grid, paper
from lunfit_hpc.selection.widths import by_width
from tests.helpers import codes


def estimate(search, injected=None, seed=1, method="empirical", **options):
    t = on_a_grid(3000) if injected is None else injected
    table = search(t, np.random.default_rng(seed))
    return lf.Selection.from_injections(t, *table, method=method, **options)


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("search", SEARCHES)
def test_the_response_is_what_the_pipeline_does(search, on_grid):
    rng = np.random.default_rng(2)
    injected = on_a_grid(12_000) if on_grid else np.exp(rng.uniform(-1, 3, 12_000))
    selection, pulses = estimate(search, injected), rng.lognormal(1, 0.6, 200_000)
    found, s = search(pulses, rng)
    s = s[found & (s >= 2)]
    # The edges lie between the values of a measurement that is rounded.
    edges = [2, *np.quantile(s, [0.15, 0.4, 0.7, 0.9]).round(1) + 0.05, np.inf]
    t = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.6, scale=np.e)
    expected = selection.response(edges, t).mean(axis=1)
    assert expected == pytest.approx(np.histogram(s, edges)[0] / len(pulses), abs=0.015)
    assert expected.sum() == pytest.approx(selection.true_recovery(t).mean())
    assert not selection.is_gaussian


@pytest.mark.parametrize("search", SEARCHES)
def test_the_count_that_needs_no_shape_is_a_lower_limit_at_every_brightness(search):
    selection, rng = estimate(search, on_a_grid(12_000)), np.random.default_rng(2)
    for t in (1.5, 2, 2.5, 3, 4, 6, 10):
        found, s = search(np.full(20_000, t), rng)
        chance = selection(s[found])
        count = np.sum(1 / chance[chance > 0]) / 20_000
        # Where most bright pulses are lost, the injections give their share only to 6 %.
        assert count < (1.25 if search is searches.loses_bright else 1.06)
        assert count > 0.75 or t < 6


def test_draws_follow_the_response_and_its_tails_keep_their_digits():
    selection = estimate(searches.interference, cut=2.2)
    edges, t = np.array([-np.inf, 2.2, 2.5, 3, 4, 9, np.inf]), np.array([0.5, 2, 3.3, 40])
    table = lf.simulate_injections(selection, t, 50_000)
    for level, expected in zip(t, 50_000 * selection.response(edges, t).T, strict=True):
        s = table.measured[(table.injected == level) & table.detected]
        seen = np.histogram(s[s >= 2.2], edges)[0]
        assert (np.abs(seen - expected) <= 5 * np.sqrt(expected) + 2).all()

    gaussian = replace(selection.empirical, skew=0 * selection.empirical.skew, tail=1, outliers=0)
    location, scale = (np.interp(9, gaussian.true, v) for v in (gaussian.location, gaussian.scale))
    edges = location + scale * np.array([-12, -11, 11, 12])[:, None]
    tails = gaussian.in_bins(edges, np.array([9.0]))[::2, 0] / gaussian.recovery(9)
    assert tails == pytest.approx(stats.norm.sf(11) - stats.norm.sf(12), rel=1e-6, abs=0)


def test_it_extrapolates_beyond_the_injections():
    selection = estimate(boxcar, np.resize(np.linspace(1.5, 6, 30), 9000))
    faint, bright = selection.true_recovery([0, 1e4])
    assert faint < 1e-3 and bright > 0.99
    assert selection.response([800, 1200], [1000]).item() > 0.99
    assert np.isfinite(selection.response([2, 3, np.inf], [0, 1e-300, 1e300])).all()


def test_the_replicas_scatter_as_the_estimate_does():
    t = np.random.default_rng(0).lognormal(0.7, 0.5, 300)
    estimates = [estimate(boxcar, on_a_grid(600), seed) for seed in range(40)]
    scatter = np.std([selection.true_recovery(t).mean() for selection in estimates])
    shifts = np.array(
        [
            [(replica.true_recovery(t) - best.true_recovery(t)).mean() for replica in best.replicas]
            for best in estimates[:10]
        ]
    )
    assert shifts.shape == (10, 32) and shifts.std() == pytest.approx(scatter, rel=0.45)
    assert np.corrcoef(shifts[:, ::2].ravel(), shifts[:, 1::2].ravel())[0, 1] < -0.9


@pytest.mark.parametrize("unit", [1e-26, 1e38])
def test_any_unit_and_a_calibration_give_the_same_response(unit):
    t = on_a_grid(1000)
    found, s = boxcar(t, np.random.default_rng(1))
    edges, levels = np.array([2, 2.5, 3, 5, np.inf]), np.linspace(1, 8, 15)
    plain = lf.Selection.from_injections(t, found, s, method="empirical")
    expected = plain.response(edges, levels)
    assert plain.scaled(unit).response(edges * unit, levels * unit) == pytest.approx(expected)

    measured = np.where(found, unit * (3 * s + 1), np.nan)
    other = lf.Selection.from_injections(
        t * unit, found, measured, method="empirical", calibrate=True, unit="erg"
    )
    assert other.calibration.slope == pytest.approx(3, rel=0.05)
    same_bins = other.calibrated(unit * (3 * edges + 1))
    assert other.response(same_bins, levels * unit) == pytest.approx(expected, abs=0.02)


def test_auto_keeps_the_paper_where_it_holds_and_leaves_it_where_it_fails():
    ideal = [estimate(paper, on_a_grid(1000), seed, "auto") for seed in range(60)]
    assert sum(selection.method != "direct" for selection in ideal) <= 4
    for search in SEARCHES[1:]:
        assert estimate(search, on_a_grid(6000), method="auto").method == "empirical"


def test_a_method_that_fails_says_so_and_what_to_do():
    for method, options, remedy in (
        ("direct", {}, "Use --method empirical,"),
        ("forward", {}, "Use --method empirical,"),
        ("auto", {"noise": 0.4}, "without --noise"),
    ):
        selection = estimate(searches.varying_gain, method=method, **options)
        [warning] = [w for w in selection.warnings if w.code == "poor_selection_fit"]
        assert selection.is_gaussian and remedy in warning.message

    def two_modes(t, rng):
        return rng.normal(t, 0.3) > 2, rng.normal(t + rng.choice([0, 0, 3], len(t)), 0.2)

    assert "poor_selection_fit" in codes(estimate(two_modes))


def test_a_modelled_bias_is_reported_only_if_the_scale_is_another():
    assert "biased_measurement" not in codes(estimate(searches.saturating))
    assert "biased_measurement" in codes(estimate(searches.search_snr))
    assert "biased_measurement" not in codes(estimate(searches.search_snr, calibrate=True))


def test_what_the_empirical_method_cannot_take():
    t = on_a_grid(400)
    found, s = boxcar(t, np.random.default_rng(1))
    for measured in (None, np.where(np.arange(400) < 30, s, np.nan)):
        with pytest.raises(lf.InputError, match="30 or more recovered injections"):
            lf.Selection.from_injections(t, found, measured, method="empirical")
    with pytest.raises(lf.InputError, match="cannot take --noise"):
        lf.Selection.from_injections(t, found, s, method="empirical", noise=0.4)


def test_a_stored_empirical_selection_is_the_same_one(lunfit, tmp_path):
    selection, t = estimate(boxcar, on_a_grid(1000), calibrate=True), np.linspace(0, 20, 30)
    selection.save(tmp_path / "s.h5")
    loaded = lf.load(tmp_path / "s.h5")
    assert loaded.to_dict() == selection.to_dict()
    pairs = zip([selection, *selection.replicas], [loaded, *loaded.replicas], strict=True)
    for ours, theirs in pairs:
        assert theirs.response([2, 3, np.inf], t) == pytest.approx(ours.response([2, 3, np.inf], t))

    source = "--param", "mu=1.2", "--param", "sigma=0.5", "--n-total", 500
    lunfit("simulate", "tables", "--selection", tmp_path / "s.h5", *source, "--out", tmp_path)
    again = lunfit("selection", tmp_path / "injections.csv", "--method", "empirical", "--json")
    assert json.loads(again.stdout)["half_true"] == pytest.approx(
        selection.recovery.turn_on(0.5), abs=0.12
    )


def test_a_fit_through_the_empirical_selection_finds_n():
    rng = np.random.default_rng(3)
    found, s = searches.varying_gain(rng.lognormal(1.2, 0.5, 10_000), rng)
    selection = estimate(searches.varying_gain, on_a_grid(12_000), method="auto")
    result = lf.fit(s[found], selection, max_pulses=40_000, models="lognormal")
    samples = result.models["lognormal"].samples
    assert np.median(samples["N"]) == pytest.approx(10_000, rel=0.1)
    # The paper's methods would take the measurement's scatter for the source's.
    assert np.median(samples["sigma"]) == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("marker", [1e9, -999, np.inf])
def test_a_marker_of_failed_measurements_does_no_harm(marker):
    def marked(t, rng):
        found, s = boxcar(t, rng)
        return found, np.where(rng.random(len(t)) < 0.01, marker, s)

    t = np.linspace(1, 9, 30)
    clean = estimate(boxcar).response([2, 3, 5, 12], t)
    for seed in range(4):
        found = estimate(marked, seed=seed, method="auto").response([2, 3, 5, 12], t)
        assert found == pytest.approx(clean, abs=0.15)


def test_widths_take_a_method_of_the_paper_that_follows_the_recovery():
    rng, t = np.random.default_rng(1), on_a_grid(8000)
    width_ms = np.repeat([2.0, 8.0], 4000)
    found, s = boxcar(t, rng)
    stretch = np.sqrt(2 / width_ms)
    pooled = lf.Selection.from_injections(
        t * stretch, found, s * stretch, width_ms=width_ms, cut=0.5
    )
    assert pooled.method == "empirical"
    for level, factor in zip(by_width(pooled).levels, (1, 0.5), strict=True):
        assert level.method == "forward"
        assert level.true_recovery(2 * factor) == pytest.approx(0.5, abs=0.08)
