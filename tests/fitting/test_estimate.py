"""The answer to quote, against known truth, on shapes that are not the paper's."""

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from benchmarks import shapes, validate_estimate, width_sources
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.fitting.limits import pulses_above_the_cut
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.likelihood.dataset import Dataset
from tests.helpers import assert_consistent, codes

SELECTION = validate_estimate.selection()


def codes_of(result, model):
    return {each.code for each in result.warnings if each.model == model}


def test_it_covers_where_the_papers_models_do_not():
    scores = [
        validate_estimate.score(shape, nulling, 500, fraction, 0, SELECTION)
        for shape in ("gamma", "weibull", "scintillating", "gaussian", "transit", "tail")
        for nulling in (0, 0.5, 0.99)
        for fraction in (0.6, 0.9)
    ]
    assert sum(not each.covered for each in scores) <= 7
    assert sum(not each.covered_by_the_paper for each in scores) > 10
    assert sum(not each.limit_holds for each in scores) <= 6
    assert sum(each.claims_nulling for each in scores if each.nulling == 0) <= 2
    assert np.median([each.width for each in scores if each.fraction == 0.9]) < 1.7


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    "shape", [stats.lognorm(0.1, scale=60), stats.gamma(12, scale=2), stats.uniform(20, 20)]
)
def test_a_source_wholly_above_the_cut_is_counted(shape, noise):
    pulses = shape.rvs(400, np.random.default_rng(1))
    result = lf.fit(pulses, lf.Selection.from_threshold(2, noise=noise), obs_time=1e5, period=1)
    assert (result.estimate.kind, result.estimate.method) == ("measurement", "flexible")
    assert 400 <= result.limits.N.lower <= result.estimate.N.upper95 <= 408


def test_the_unit_does_not_matter():
    pulses, _ = shapes.simulate("gamma", 500, 0.9, 1)
    counts = [
        lf.fit(unit * pulses, SELECTION.scaled(unit), obs_time=1e4, period=1).estimate.N
        for unit in (1, 1e-4, 1e37)
    ]
    for other in counts[1:]:
        assert (other.lower, other.median) == pytest.approx(
            (counts[0].lower, counts[0].median), rel=0.02
        )


def test_groups_of_unequal_sensitivity():
    rng = np.random.default_rng(2)
    seen = [gain * rng.gamma(3, 2.0, 600) + rng.normal(0, 0.4, 600) for gain in (1, 0.3)]
    seen = [s[s >= 2] for s in seen]
    threshold = lf.Selection.from_threshold(2, noise=0.4)
    groups = [lf.Group("a", threshold, 5000), lf.Group("b", threshold, 5000, scale=1 / 0.3)]
    names = np.repeat(["a", "b"], [len(s) for s in seen])
    estimate = lf.fit(np.concatenate(seen), groups, group=names, period=1).estimate
    assert_consistent(estimate.N, 1200)
    assert estimate.N.lower95 > 1.2 * len(names)


def test_the_selections_error_widens_it():
    pulses, _ = shapes.simulate("gamma", 2000, 0.9, 3)
    exact, uncertain = (
        lf.fit(pulses, SELECTION, obs_time=1e5, period=1, selection_error=error).estimate
        for error in (None, 0.2)
    )
    assert exact.selection_error is None
    assert uncertain.selection_error.variance_share > 0.15
    assert uncertain.N.upper - uncertain.N.lower > 1.2 * (exact.N.upper - exact.N.lower)


def test_dynesty_agrees_with_the_compiled_sampler():
    pulses, _ = shapes.simulate("weibull", 200, 0.9, 4)
    ours, theirs = (
        lf.fit(pulses, SELECTION, max_pulses=2000, **settings).estimate
        for settings in ({}, {"live_points": 100})
    )
    assert (ours.engine, theirs.engine) == ("smc", "dynesty")
    assert (theirs.N.lower, theirs.N.median) == pytest.approx(
        (ours.N.lower, ours.N.median), rel=0.04
    )


@pytest.mark.parametrize(
    "pulses",
    [
        [3.0],
        [4.0] * 30,
        [2.0, 2.0, 1e30],
        np.round(2.4 + np.random.default_rng(5).exponential(2, 3000)),
    ],
    ids=["one", "all alike", "a wild value", "rounded"],
)
@pytest.mark.parametrize("noise", [0, 0.4])
def test_odd_pulses_get_an_estimate(pulses, noise):
    result = lf.fit(pulses, lf.Selection.from_threshold(1.9, noise=noise), obs_time=1e5, period=1)
    assert result.estimate.method == "flexible"
    assert len(pulses) > 3 or result.estimate.kind == "limit"
    assert len(pulses) <= result.limits.N.lower <= result.limits.N.upper <= 1e5


def test_named_models_give_the_estimate_and_say_so():
    pulses, _ = shapes.simulate("lognormal", 500, 0.9, 6)
    default, named, both = (
        lf.fit(pulses, SELECTION, obs_time=2000, period=1, models=models)
        for models in (None, "lognormal", ["flexible", "lognormal"])
    )
    assert list(default.models) == ["lognormal", "exponential"]
    _, advice, estimate, *_, data, models = default.summary().split("\n\n")
    assert advice.startswith("Quote ") and estimate.startswith("the estimate")
    assert data.startswith("what was fitted") and len(models.splitlines()) <= 10
    assert "if the pulses are log-normal" in models and str(default.averaged.N) in models
    assert "log-normal" not in default.verdict
    assert (named.estimate.method, named.estimate.N) == ("models", named.averaged.N)
    assert "only if the pulses are log-normal" in named.verdict
    assert (list(both.models), both.estimate.N) == (["lognormal"], default.estimate.N)
    assert named.models["lognormal"].parameters == default.models["lognormal"].parameters


def test_no_turnover_is_a_limit():
    bursts = 5 * (1 + np.random.default_rng(7).pareto(1.5, 400))
    result = lf.fit(bursts, lf.Selection.from_threshold(5), obs_time=1e5)
    assert result.estimate.kind == "limit"
    assert "only a limit" in result.verdict
    assert "weakly_constrained" in codes_of(result, "flexible")
    assert_consistent(result.estimate.rate_above_cut_per_hour, 400 * 3600 / 1e5)


@pytest.mark.parametrize("models", [None, "lognormal"])
def test_a_steady_source_is_not_said_to_null(models):
    results = []
    for seed in range(6):
        pulses = lf.simulate_pulses("lognormal", (1.8, 0.4), SELECTION, n_total=1000, seed=seed)
        results.append(lf.fit(pulses.brightness, SELECTION, obs_time=1000, period=1, models=models))
    steady = [each for each in results if each.estimate.kind == "no_nulling"]
    assert len(steady) >= 4
    assert all(each.limits.nulling_fraction.lower == 0 for each in steady)
    assert all("consistent with 0" in each.verdict for each in steady)


def test_the_limit_that_needs_no_shape_holds_at_its_stated_rate():
    rng, held = np.random.default_rng(8), []
    half = lf.Selection.from_curve([2, 6], [0.2, 0.6])
    for _ in range(300):
        emitted = rng.uniform(2, 8, 500)
        seen = Pulses(emitted[rng.random(500) < half(emitted)])
        held.append(pulses_above_the_cut(Dataset.of(seen, half), fixed_selection=False) <= 500)
    assert 0.91 < np.mean(held) < 0.995


@pytest.mark.parametrize("model", [(), ("gaussian",)])
def test_pulses_found_under_the_cut_count(model):
    pulses = Pulses(np.random.default_rng(9).normal(30, 3, 300))
    settings = FitSettings(obs_time=1000, period=1, model=model)
    result = fit_pulses(pulses, SELECTION, settings, n_real_below_cut=90)
    assert (result.estimate.kind, result.limits.N.lower, result.limits.N.upper) == (
        "limit",
        390,
        1000,
    )
    assert "more_pulses_than_fitted" in codes(result)


def test_with_widths():
    rng = np.random.default_rng(10)
    selection = width_sources.selection(width_sources.WIDTHS, 40, rng)
    snr, width = width_sources.pulses(1000, rng)
    kept = width < 30
    settings = {
        "max_pulses": 20_000,
        "fixed_selection": True,
        "models": ["flexible", "exponential"],
    }
    estimate = lf.fit(snr[kept], selection, width_ms=width[kept], **settings).estimate
    assert_consistent(estimate.N, 1000)
    assert np.median(estimate.samples["width_mu"]) == pytest.approx(
        width_sources.TRUTH["width_mu"], abs=0.3
    )


@pytest.mark.parametrize("noise", [0, 1])
def test_the_limit_holds_for_a_function_that_ends_just_under_the_cut(noise):
    rng = np.random.default_rng(11)
    pulses = 5 * (1 + rng.pareto(1.5, 555)) + noise * rng.standard_normal(555)
    result = lf.fit(pulses, lf.Selection.from_threshold(6.5, noise=noise), obs_time=1e5, period=1)
    assert result.estimate.kind == "limit"
    assert result.limits.N.lower <= 555


@pytest.mark.parametrize("means", [(100, 100), (20, 3000)], ids=["narrow", "far apart"])
def test_an_awkward_bright_source_is_counted_without_alarm(means):
    pulses = np.random.default_rng(12).normal(np.repeat(means, (50, 950)), 1.4)
    result = lf.fit(pulses, lf.Selection.from_threshold(6, noise=1), obs_time=1e5, period=1)
    assert (result.estimate.engine, result.estimate.kind) == ("smc", "measurement")
    assert result.estimate.N.upper95 <= 1020
    assert not codes_of(result, "flexible")


def test_what_would_mislead_in_silence_is_named():
    pulses, total = shapes.simulate("gamma", 500, 0.9, 13)
    settings = {"obs_time": total / 2, "period": 0.5}
    assert "prior_not_used" in codes_of(
        lf.fit(pulses, SELECTION, priors={"k": 1}, **settings), None
    )
    unbounded = lf.fit(pulses, SELECTION, max_pulses=10 * total, obs_time=total - 20, period=1)
    assert "no nulling fraction" in unbounded.verdict
    rounded = lf.fit(2 * np.round(pulses / 2), lf.Selection.from_threshold(2.4), **settings)
    assert "coarse_rounding" in codes_of(rounded, None)


def test_a_power_law_that_ends_near_the_cut_gives_a_limit_that_holds():
    results = [
        lf.fit(pulses, SELECTION, obs_time=1e4, period=1, models="flexible")
        for seed in range(6)
        for pulses in [shapes.simulate_sharp_end("power law, α = 2", 2.0, 2500, seed)]
    ]
    warned = [each for each in results if "models_disagree" in codes_of(each, "flexible")]
    assert len(warned) >= 5
    for result in warned:
        assert result.estimate.kind == "limit" and "--model power-law" in result.warnings[0].message
        # The flexible function's own interval misses.
        assert result.limits.N.lower <= 2500 < result.estimate.N.lower95


def test_smooth_shapes_have_no_rival_with_a_sharp_end():
    results = [
        lf.fit(pulses, SELECTION, obs_time=1e4, period=1, models="flexible")
        for shape in ("lognormal", "gamma", "tail", "giant_pulses")
        for pulses, _ in (shapes.simulate(shape, 2000, fraction, 0) for fraction in (0.6, 0.9))
    ]
    assert sum("models_disagree" in codes_of(each, "flexible") for each in results) <= 1
