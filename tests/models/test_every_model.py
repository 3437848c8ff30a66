"""One set of tests for each built-in model, and for a user's."""

import math

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from benchmarks.evidence import importance_evidence
from lunfit_hpc.models import BUILTIN, get_model
from lunfit_hpc.models.priors import rescale
from lunfit_hpc.simulation.sources import draw_brightness
from tests import oracle


def users_lognormal(t, mu, sigma):
    return np.exp(-0.5 * ((np.log(t) - mu) / sigma) ** 2) / (t * sigma * math.sqrt(2 * math.pi))


def users_power_law(t, s_min, alpha):
    return np.where(t >= s_min, (alpha - 1) / s_min * (t / s_min) ** -alpha, 0)


def twin(name, density):
    model = BUILTIN[name]
    return name, lf.Model("own", density, model.priors, scaling=model.scaling, breaks=model.breaks)


CASES = [*BUILTIN.items(), twin("lognormal", users_lognormal), twin("power-law", users_power_law)]
every_model = pytest.mark.parametrize(
    ("name", "model"), CASES, ids=[f"{n}:{m.name}" for n, m in CASES]
)


def from_prior(model, rng):
    while True:
        theta = np.array([prior.ppf(rng.uniform(0.01, 0.99)) for prior in model.priors.values()])
        if model.density.per_log_brightness(np.zeros(1), theta)[1] is not None:
            return theta


@every_model
def test_the_density_is_normalised_and_equals_scipy(name, model):
    rng = np.random.default_rng(1)
    for theta in (oracle.TYPICAL[name], from_prior(model, rng), from_prior(model, rng)):
        source, t = oracle.Source(name, theta, 0.0), np.geomspace(1e-3, 1e3, 50)
        np.testing.assert_allclose(
            model.density(t, *theta), np.exp(source.log_density(t)), 1e-7, 1e-280
        )
        assert model.cumulative(theta)[1][-1] == pytest.approx(1, abs=1e-4)
    assert not model.density([-1.0, 0.0], *theta).any()


@every_model
def test_the_likelihood_equals_scipy(name, model):
    rng, pulses = np.random.default_rng(2), [2.1, 3.3, 11.0]
    for theta, noise in (
        (oracle.TYPICAL[name], 0.4),
        (from_prior(model, rng), 0.4),
        (oracle.TYPICAL[name], 0.0),
    ):
        source = oracle.Source(name, theta, noise)
        selection = lf.Selection.from_curve(*oracle.CURVE, noise=noise, cut=2)
        likelihood = lf.Likelihood(model, pulses, selection, max_pulses=500)
        assert likelihood.detected_fraction([theta])[0] == pytest.approx(
            source.detected_fraction(), rel=2e-6
        )
        expected = source.log_product(pulses) + oracle.log_count_marginal(
            3, 500, source.detected_fraction()
        )
        if expected > -600 or model.name != "own":  # a Python density underflows
            assert likelihood.marginal([theta])[0] == pytest.approx(expected, abs=1e-4, rel=1e-7)


@every_model
def test_never_nan_over_the_prior(name, model, telescope):
    rng = np.random.default_rng(3)
    levels = rng.uniform(1e-9, 1 - 1e-9, (len(model.priors), 60 if model.name == "own" else 2000))
    thetas = np.column_stack(
        [p.ppf(row) for p, row in zip(model.priors.values(), levels, strict=True)]
    )
    values = lf.Likelihood(
        model, 2 + rng.lognormal(0, 2, 200), telescope, max_pulses=10**6
    ).marginal(thetas)
    assert (values < 0).all() and np.isfinite(values).mean() > 0.3


@every_model
def test_a_change_of_unit(name, model):
    theta, t = oracle.TYPICAL[name], np.geomspace(0.1, 100, 30)
    scaled = [
        rescale(value, model.scaling.get(p), 1e38)
        for p, value in zip(model.parameters, theta, strict=True)
    ]
    np.testing.assert_allclose(
        1e38 * model.density(1e38 * t, *scaled), model.density(t, *theta), 1e-9, 1e-200
    )
    for parameter, prior in model.priors.items():
        scaling = model.scaling.get(parameter)
        assert prior.rescaled(scaling, 7.0).ppf(0.3) == pytest.approx(
            rescale(prior.ppf(0.3), scaling, 7.0)
        )


@every_model
def test_simulated_brightness_follows_the_density(name, model):
    drawn = draw_brightness(model, oracle.TYPICAL[name], 20_000, np.random.default_rng(4))
    u = np.linspace(-15, 15, 300_001)
    masses = (
        np.exp(oracle.Source(name, oracle.TYPICAL[name], 0.0).log_density(np.exp(u)) + u) * 1e-4
    )
    assert stats.kstest(np.log(drawn), lambda x: np.interp(x, u, np.cumsum(masses))).pvalue > 0.01


@every_model
def test_recovery_and_evidence(name, model, telescope):
    made = lf.simulate_pulses(model, oracle.TYPICAL[name], telescope, n_detected=1500, seed=5)
    result = lf.fit(made.brightness, telescope, max_pulses=5000, models=model, live_points=100)
    fitted = result.models[model.name]
    for parameter, truth in zip(
        [*model.parameters, "N"], [*oracle.TYPICAL[name], made.n_total], strict=True
    ):
        assert fitted.samples[parameter].min() <= truth <= fitted.samples[parameter].max()
        assert (
            abs(np.median(fitted.samples[parameter]) - truth)
            < 3.5 * fitted.samples[parameter].std()
        )
    assert result.to_dict()["models"][model.name]["fit_p_value"] > 0.01
    likelihood = lf.Likelihood(model, made.brightness, telescope, max_pulses=5000)
    second, error = importance_evidence(
        likelihood, [result.models[model.name]], 2000 if model.name == "own" else 20_000
    )
    assert fitted.log_evidence == pytest.approx(
        second, abs=3.5 * math.hypot(error, fitted.log_evidence_error)
    )


@pytest.mark.parametrize(
    ("name", "theta", "simpler", "simpler_theta"),
    [
        ("double-lognormal", (1, 0.5, 2, 0.3, 0), "lognormal", (1, 0.5)),
        ("double-gaussian", (1, 0.5, 4, 2, 1), "gaussian", (4, 2)),
        ("broken-power-law", (2, 5, 2.5, 2.5), "power-law", (2, 2.5)),
        ("schechter", (2, 1e12, 2.5), "power-law", (2, 2.5)),
        ("schechter", (1e-12, 2.5, 0), "exponential", (0.4,)),
        ("lognormal-tail", (1, 0.5, 1e6, 3), "lognormal", (1, 0.5)),
    ],
)
def test_limits(telescope, name, theta, simpler, simpler_theta):
    first, second = (
        lf.Likelihood(m, [2.2, 4.0, 15.0], telescope, max_pulses=99) for m in (name, simpler)
    )
    assert first(theta, 9) == pytest.approx(second(simpler_theta, 9), abs=1e-5)


@pytest.mark.parametrize("name", ["double-gaussian", "double-lognormal", "broken-power-law"])
def test_components_out_of_order_are_impossible(telescope, name):
    model, theta = (
        get_model(name),
        dict(zip(BUILTIN[name].parameters, oracle.TYPICAL[name], strict=True)),
    )
    lower, upper = model.ordered
    swapped = model.theta(theta | {lower: theta[upper], upper: theta[lower]})
    assert lf.Likelihood(model, [4.0], telescope, max_pulses=9).marginal([swapped])[0] == -math.inf


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_compression_is_refined_for_a_narrow_component(noise):
    step, theta = lf.Selection.from_threshold(2, noise=noise), (1.5, 0.8, 2.0, 0.01, 0.2)
    pulses = lf.simulate_pulses("double-lognormal", theta, step, n_total=4000).brightness
    priors = dict(zip(("mu1", "sigma1", "mu2", "sigma2", "fraction"), theta, strict=True))
    result = lf.fit(pulses, step, max_pulses=len(pulses), models="double-lognormal", priors=priors)
    exact = lf.Likelihood("double-lognormal", pulses, step, max_pulses=len(pulses))(
        theta, len(pulses)
    )
    assert result.models["double-lognormal"].log_evidence == pytest.approx(exact, abs=0.005)
