import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lunfit_hpc as lf
from tests import oracle


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


MODELS = st.one_of(
    st.tuples(st.just("lognormal"), st.tuples(st.floats(-12, 12), decades(-3, 1.3))),
    st.tuples(st.just("exponential"), st.tuples(decades(-4, 2.5))),
)
NOISES = st.sampled_from([0.0, 1e-4, 0.05, 0.4, 1.5])


def selection(noise, unit=1.0):
    brightness, chance = oracle.CURVE
    return lf.Selection.from_curve(brightness * unit, chance, noise=noise * unit, cut=2 * unit)


@settings(max_examples=60)
@given(
    MODELS, NOISES, st.lists(decades(-2, 3), min_size=1, max_size=2), st.sampled_from([0, 3, 900])
)
def test_both_likelihoods_equal_scipy_over_the_whole_prior(model, noise, excess, spare):
    (name, theta), pulses = model, 2 + np.repeat(excess, 2)[1:]
    source, n = oracle.Source(name, theta, noise), len(pulses)
    log_product, p = source.log_product(pulses), min(max(source.detected_fraction(), 1e-300), 1)
    likelihood = lf.Likelihood(name, pulses, selection(noise), max_pulses=n + spare)
    close = {"abs": 1e-4, "rel": 1e-7}
    assert likelihood.marginal([theta])[0] == pytest.approx(
        log_product + oracle.log_count_marginal(n, n + spare, p), **close
    )
    assert likelihood(theta, n + spare) == pytest.approx(
        log_product + oracle.log_count_factor(n, n + spare, p), abs=1e-3, rel=1e-7
    )


@settings(max_examples=150)
@given(MODELS, NOISES, st.lists(decades(-3, 40), min_size=1, max_size=60), st.booleans())
def test_never_nan_and_never_a_floor(model, noise, pulses, full):
    (name, theta), n = model, len(pulses)
    step = lf.Selection.from_threshold(1e-3, noise=noise)
    likelihood = lf.Likelihood(name, pulses, step, max_pulses=n if full else 10**12)
    assert math.isfinite(likelihood.marginal([theta])[0])
    assert math.isfinite(likelihood(theta, n))


@pytest.mark.parametrize("unit", [1e-3, 1e38])
@pytest.mark.parametrize("noise", [0.0, 0.4])
def test_a_change_of_unit_adds_only_its_jacobian(unit, noise):
    pulses = 2 + np.random.default_rng(1).lognormal(0, 1.5, 300)
    thetas = np.array([[1.0, 0.8], [-2.0, 2.0], [4.0, 0.2]])
    plain = lf.Likelihood("lognormal", pulses, selection(noise), max_pulses=9000)
    scaled = lf.Likelihood("lognormal", pulses * unit, selection(noise, unit), max_pulses=9000)
    found = scaled.marginal(thetas + np.array([math.log(unit), 0])) + len(pulses) * math.log(unit)
    assert found == pytest.approx(plain.marginal(thetas), abs=1e-3)


def test_a_million_pulses_equal_the_closed_form():
    noise, k, rng = 0.4, 0.5, np.random.default_rng(2)
    pulses = rng.exponential(1 / k, 2_700_000) + noise * rng.standard_normal(2_700_000)
    pulses = pulses[pulses >= 2]
    measured = stats.exponnorm(1 / (k * noise), scale=noise)
    n, p = len(pulses), measured.sf(2)
    expected = measured.logpdf(pulses).sum() - (n + 1) * math.log(p) - math.log(10**8 - n + 1)
    step = lf.Selection.from_threshold(2, noise=noise)
    likelihood = lf.Likelihood("exponential", pulses, step, max_pulses=10**8)
    assert likelihood.marginal([[k]])[0] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("noise", [0.0, 0.4])
def test_missed_pulses_count_when_p_is_one_to_rounding(noise):
    step, theta = lf.Selection.from_threshold(2, noise=noise), (5.0, 0.15)
    likelihood = lf.Likelihood("lognormal", [150.0], step, max_pulses=10)

    def log_missed(u):
        return stats.norm.logpdf(u, *theta) + stats.norm.logcdf(2, np.exp(u), noise)

    expected = stats.norm.logcdf(math.log(2), *theta)
    if noise:
        expected = oracle.log_integral(log_missed, np.linspace(0, 6, 61))
    assert likelihood(theta, 2) - likelihood(theta, 1) == pytest.approx(expected + math.log(2))


def test_outside_the_domain_is_minus_infinity(telescope):
    likelihood = lf.Likelihood("lognormal", [3.0, 4.0], telescope, max_pulses=10)
    thetas = [[0, 0], [0, -1], [np.nan, 1], [np.inf, 1], [0, np.inf]]
    assert (likelihood.marginal(thetas) == -np.inf).all()
    assert likelihood((1, 1), 1) == -math.inf
    with pytest.raises(lf.InputError, match="takes mu, sigma"):
        likelihood.marginal([[1, 2, 3]])
