import json
import math

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from lunfit_hpc.simulation.sources import typical_injections
from tests.helpers import codes

HOUR = {"obs_time": 3600, "period": 1.0}
BRIGHT = (1.4, 0.4)  # μ and σ of a source whose turnover lies well above the cut


def source(telescope, theta=(1.1, 0.45), seed=1, **count):
    count = count or {"n_total": 900}
    return lf.simulate_pulses("lognormal", theta, telescope, seed=seed, **count).brightness


def test_a_well_measured_source(telescope):
    result = lf.fit(source(telescope, BRIGHT), telescope, source="B0000", **HOUR)
    document = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert result.best_model == "lognormal"
    found = document["models"]["lognormal"]["parameters"]
    truth = {"mu": 1.4, "sigma": 0.4, "N": 900, "nulling_fraction": 0.75, "rate_per_hour": 900}
    for name, value in truth.items():
        four_sigma = found[name]["upper95"] - found[name]["lower95"]
        assert found[name]["median"] == pytest.approx(value, abs=four_sigma)
        assert four_sigma < 0.4 * value
    assert found["nulling_fraction"]["lower"] == pytest.approx(1 - found["N"]["upper"] / 3600)
    assert result.summary().startswith("B0000: The source emitted N = ")
    assert (
        document == lf.fit(source(telescope, BRIGHT), telescope, source="B0000", **HOUR).to_dict()
    )


def test_well_measured_sources_are_covered_and_seldom_warned(telescope):
    results = [lf.fit(source(telescope, BRIGHT, seed), telescope, **HOUR) for seed in range(30)]
    counts = [result.to_dict()["averaged"]["N"] for result in results]
    # A true rate of 5 % gives over 6 of 30 once in 1,700 tries.
    assert sum(not n["lower95"] <= 900 <= n["upper95"] for n in counts) <= 6
    assert sum(bool(result.warnings) for result in results) <= 3


def test_numpy_numbers_serve_and_other_values_are_refused(telescope, tmp_path):
    groups = [lf.Group(1, telescope, np.int64(600)), lf.Group(2, telescope, np.float32(600))]
    lf.fit([3.0, 4.0], groups, group=[1, 2], period=np.int64(2), seed=np.int64(1)).save(
        tmp_path / "r.h5"
    )
    assert list(lf.load(tmp_path / "r.h5").to_dict()["groups"]) == ["1", "2"]
    for bad in ({"obs_time": "2h"}, {"seed": None}, {"seed": -1}):
        with pytest.raises(lf.InputError):
            lf.fit([3.0], telescope, **HOUR | bad)


def test_jy_ms_and_erg_give_the_same_answer():
    fluence = 0.02 + np.random.default_rng(1).lognormal(-3, 1, 300)
    documents = [
        lf.fit(
            fluence * factor,
            lf.Selection.from_threshold(0.025 * factor, noise=0.005 * factor),
            obs_time=1e5,
            unit=unit,
        ).to_dict()
        for factor, unit in ((1, "Jy ms"), (1e3, "mJy ms"), (1.07e39, None))
    ]
    for document in documents[1:]:
        assert document["averaged"]["N"] == pytest.approx(documents[0]["averaged"]["N"], rel=2e-3)
        ratios = [d["models"]["exponential"]["log_bayes_ratio"] for d in (document, documents[0])]
        assert ratios[0] == pytest.approx(ratios[1], abs=2e-3)


@pytest.fixture(scope="module")
def close_contests(telescope):
    """Fits of sources that both of the paper's models describe, some better and some worse."""
    sources = [source(telescope, (0.9, 0.6), seed, n_detected=300) for seed in range(30)]
    return [lf.fit(pulses, telescope, checks=False, **HOUR) for pulses in sources]


def test_the_average_weights_the_models_by_evidence(close_contests):
    assert any(0.05 < fit.models["lognormal"].probability < 0.95 for fit in close_contests)
    for result in close_contests:
        median, models = result.to_dict()["averaged"]["N"]["median"], result.models.values()
        below = sum(m.probability * (m.samples["N"] < median).mean() for m in models)
        up_to = sum(m.probability * (m.samples["N"] <= median).mean() for m in models)
        assert below - 0.002 < 0.5 < up_to + 0.002


def test_models_disagree_when_both_fit_and_their_counts_differ(close_contests):
    expected = []
    for result in close_contests:
        one, other = result.to_dict()["models"].values()
        counts = one["parameters"]["N"], other["parameters"]["N"]
        disjoint = max(n["lower"] for n in counts) > min(n["upper"] for n in counts)
        expected.append(disjoint and abs(one["log_evidence"] - other["log_evidence"]) < 3)
    assert ["models_disagree" in codes(result) for result in close_contests] == expected
    assert any(expected) and not all(expected)


def test_parameters_in_jy(telescope):
    scale = lf.radiometer_flux_scale(50, 1.2, 400, 1e-3)
    assert scale == pytest.approx(50 / 1.2 / math.sqrt(8e5))
    models = lf.fit(source(telescope), telescope, flux_scale=scale, **HOUR).to_dict()["models"]
    for model, name, change in (
        ("lognormal", "mu", lambda mu: mu + math.log(scale)),
        ("lognormal", "sigma", lambda sigma: sigma),
        ("exponential", "k", lambda k: k / scale),
    ):
        expected = {key: change(value) for key, value in models[model]["parameters"][name].items()}
        assert models[model]["parameters_jy"][name] == pytest.approx(expected)


def test_the_bound_on_n(telescope):
    pulses = source(telescope, n_detected=300)

    def bound(**settings):
        result = lf.fit(pulses, telescope, models="lognormal", **settings)
        return result.to_dict()["max_pulses"], "bound_raised" in codes(result)

    assert bound(obs_time=3300, period=1.1) == (3000, False)
    assert bound(obs_time=50) == (50_000, False)
    assert bound(obs_time=298, period=1) == (300, True)
    assert bound(obs_time=290, period=1, n_observations=10) == (300, True)
    with pytest.raises(lf.InputError, match="more pulses than rotations"):
        bound(obs_time=290, period=1)
    lifted = lf.fit(pulses, telescope, obs_time=320, period=1, max_pulses=3200, models="lognormal")
    assert lifted.to_dict()["averaged"]["nulling_fraction"]["upper"] < 0


def test_a_pulsar_that_never_nulls_gets_a_limit(telescope):
    results = [
        lf.fit(source(telescope, seed=seed), telescope, obs_time=900, period=1)
        for seed in range(20)
    ]
    assert sum("consistent with 0" in result.verdict for result in results) >= 15
    limits = [result.to_dict()["limits"]["nulling_fraction"]["upper"] for result in results]
    assert np.median(limits) < 0.12 and max(limits) < 0.25


def test_priors_can_be_replaced_or_fixed(telescope):
    priors = {"mu": "uniform(1.3,2)", "lognormal.sigma": 0.45, "k": "loguniform(0.01,10)"}
    result = lf.fit(source(telescope), telescope, priors=priors, **HOUR)
    samples = result.models["lognormal"].samples
    assert samples["mu"].min() >= 1.3 and set(samples["sigma"]) == {0.45}
    assert result.to_dict()["models"]["exponential"]["priors"] == {"k": "loguniform(0.01,10)"}
    for bad in ({"nu": 1}, {"mu": "normal(0,-1)"}, {"mu": "__import__('os')"}):
        with pytest.raises(lf.InputError, match="prior"):
            lf.fit([3.0], telescope, priors=bad, **HOUR)


def test_a_source_without_a_turnover_gets_a_limit_and_the_other_prior(telescope):
    pulses = source(telescope, (-0.5, 0.9), n_detected=240)
    result = lf.fit(pulses, telescope, obs_time=1e5, models="lognormal")
    assert "weakly_constrained" in codes(result) and "only a limit: N ≥" in result.verdict
    other = lf.fit(pulses, telescope, obs_time=1e5, models="lognormal", n_prior="log-uniform")
    model = result.to_dict()["models"]["lognormal"]
    ranks = [
        (other.models["lognormal"].samples["N"] <= n).mean()
        for n in model["log_uniform"]["N"].values()
    ]
    assert ranks == pytest.approx([0.5, 0.16, 0.84, 0.025, 0.975], abs=0.02)
    # What the data do fix: the true pulses above the cut, of which about three in four are seen.
    rate = model["rate_above_cut_per_hour"]
    assert 240 < rate["median"] * 1e5 / 3600 < 400 and rate["upper"] < 1.25 * rate["lower"]


def test_the_other_warnings(telescope):
    assert "few_pulses" in codes(lf.fit(source(telescope, n_detected=149), telescope, **HOUR))
    assert "few_pulses" not in codes(lf.fit(source(telescope, n_detected=150), telescope, **HOUR))
    assert "prior_conflict" in codes(lf.fit(source(telescope) * 1e7, telescope, **HOUR))
    two_peaks = np.append(source(telescope, (1, 0.1)), source(telescope, (2.5, 0.1)))
    assert "poor_fit" in codes(lf.fit(two_peaks, telescope, **HOUR))
    for noise in (0.0, 1.0):
        shallow = lf.Selection.from_threshold(0.0 + 2 * noise, noise=noise)
        assert ("noise_detections" in codes(lf.fit(source(shallow), shallow, **HOUR))) == bool(
            noise
        )


def test_pulses_that_cannot_be_detected_are_counted():
    curve = lf.Selection.from_curve([3, 4], [0, 1], cut=2)
    result = lf.fit([1.0, 1.5, 2.5, 3.5, 6.0], curve, **HOUR)
    assert (result.to_dict()["n_detected"], result.to_dict()["n_below_cut"]) == (2, 3)
    assert "outside_selection" in codes(result)


@pytest.mark.parametrize("n", [1, 12, 2000])
def test_p_values_are_uniform_at_the_true_parameters(telescope, n):
    settings = {"max_pulses": 10**6, "models": "lognormal", "priors": {"mu": 1.1, "sigma": 0.45}}
    results = [
        lf.fit(source(telescope, seed=seed, n_detected=n), telescope, **settings)
        for seed in range(150)
    ]
    p_values = [result.to_dict()["models"]["lognormal"]["fit_p_value"] for result in results]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_rounded_brightness_does_not_fail_the_check(telescope):
    sources = [np.round(source(telescope, seed=seed, n_detected=5000), 1) for seed in range(4)]
    results = [lf.fit(pulses, telescope, obs_time=1e5, period=1) for pulses in sources]
    assert sum("poor_fit" in codes(result) for result in results) <= 1  # 1 % fail by chance


def test_no_detections_give_the_geometric_limit(telescope):
    p = lf.Likelihood("exponential", [], telescope, max_pulses=3600).detected_fraction([[2.0]])[0]
    result = lf.fit([1.0], telescope, priors={"k": 2.0}, **HOUR)
    assert list(result.models) == ["exponential"] and codes(result) == ["no_detections"]
    limit = result.to_dict()["limits"]["N"]["upper"]
    assert limit == pytest.approx(math.log(0.05) / math.log1p(-p), rel=0.02)
    vague = lf.fit([], telescope, priors={"k": "uniform(1,3)"}, **HOUR)
    assert vague.to_dict()["limits"]["N"]["upper"] > limit and "N ≤" in vague.verdict
    with pytest.raises(lf.InputError, match=r"No pulse is above the cut.*--prior mu"):
        lf.fit([1.0], telescope, **HOUR)
    with pytest.raises(lf.InputError, match="--n-prior uniform"):
        lf.fit([], telescope, priors={"k": 2.0}, n_prior="log-uniform", **HOUR)


def test_the_stated_selection_error_is_the_scatter_over_injection_sets(telescope):
    pulses = source(telescope, n_total=30_000)

    def count(seed, **settings):
        selection = lf.Selection.from_injections(typical_injections(telescope, 500, seed=seed))
        result = lf.fit(
            pulses, selection, obs_time=1e5, models="lognormal", checks=False, **settings
        )
        return np.log(result.models["lognormal"].samples["N"]), result.to_dict()["models"][
            "lognormal"
        ]

    fixed = [count(seed, fixed_selection=True)[0] for seed in range(150)]
    scatter, within = (
        np.std([each.mean() for each in fixed]),
        np.mean([each.std() for each in fixed]),
    )
    stated = [count(seed) for seed in range(12)]
    assert scatter > 2 * within
    # The scatter of 150 values is known to 6 %, and the mean of the stated errors to about 5 %.
    assert np.mean([each.std() for each, _ in stated]) == pytest.approx(
        np.hypot(scatter, within), rel=0.3
    )
    assert all(model["selection_error"]["variance_share"] > 0.6 for _, model in stated)
    sampled = count(0, engine="dynesty", live_points=100)[0]
    assert (sampled.mean(), sampled.std()) == pytest.approx(
        (stated[0][0].mean(), stated[0][0].std()), abs=0.004
    )


def test_a_mixture_finds_a_few_giant_pulses_under_every_seed():
    selection, rng = lf.Selection.from_threshold(2, noise=0.4), np.random.default_rng(1)
    pulses = np.append(rng.lognormal(1.1, 0.45, 20_000), rng.lognormal(3.3, 0.04, 25))
    pulses += rng.normal(0, 0.4, len(pulses))
    settings = {"max_pulses": 80_000, "models": "double-lognormal", "checks": False}
    fits = [lf.fit(pulses, selection, seed=seed, **settings).ranked_models[0] for seed in range(4)]
    assert np.ptp([each.log_evidence for each in fits]) < 0.1
    assert all(0.0005 < each.interval("fraction").median < 0.003 for each in fits)
