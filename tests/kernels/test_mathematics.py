import math

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from lunfit_hpc.likelihood.likelihood import BinomialTerm
from lunfit_hpc.selection.curve import Curve
from lunfit_kernels import elementary
from lunfit_kernels.gauss import gauss_rules
from lunfit_kernels.lanes import load, store
from lunfit_kernels.slices import integrate_slices, slice_quantiles
from lunfit_kernels.special import log_choose, log_normal_cdf, log_upper_gamma
from tests import oracle


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.linspace(-707, 708, 8000)),
        ("log", np.geomspace(1e-300, 1e300, 8000)),
        ("sin", np.linspace(-math.pi / 2, math.pi / 2, 8000)),
    ],
)
def test_elementary_functions_equal_numpy_for_numbers_and_for_lanes(name, x):
    function = getattr(elementary, name)

    @numba.njit
    def both(values):
        out = np.empty((2, len(values)))
        for i in range(len(values)):
            out[0, i] = function(values[i])
        for i in range(0, len(values), 8):
            store(out[1], i, function(load(values, i)))
        return out

    np.testing.assert_allclose(both(x), [getattr(np, name)(x)] * 2, rtol=3e-12)
    if name == "exp":
        assert not both(np.array([-np.inf, np.nan, -710, -1e300] * 2)).any()


def test_special_functions_hold_in_their_tails():
    for z in (-300, -30.1, -29.9, 0, 9):
        assert log_normal_cdf(float(z)) == pytest.approx(special.log_ndtr(z), abs=1e-9)
    for total, chosen in ((5, 0), (5, 5), (300, 17), (5000, 48), (5000, 51), (10**15, 40)):
        expected = math.log(math.comb(total, chosen))
        assert log_choose(float(total), float(chosen)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("a", [-4.0, -2.5, -1e-9, 0.0, 0.3, 1.0, 3.0])
@pytest.mark.parametrize("x", [1e-6, 0.2, 1.99, 2.0, 40.0])
def test_upper_incomplete_gamma(a, x):
    points = math.log(x) + np.array([0, 0.01, 0.1, 1, 3, 10, 25])
    expected = oracle.log_integral(lambda u: a * u - np.exp(u), points)
    assert log_upper_gamma(a, x) == pytest.approx(expected, abs=1e-8)


@given(
    n=st.sampled_from([1, 2, 17, 400, 20_000]),
    spare=st.sampled_from([0, 1, 5, 300, 60_000]),
    logit=st.floats(-30, 15),
    prior=st.sampled_from(["uniform", "log-uniform"]),
)
@example(n=20_000, spare=0, logit=1.0, prior="uniform")
def test_summing_out_n_equals_the_sum(n, spare, logit, prior):
    fractions = np.array([special.expit(logit), n / (n + spare + 0.5)])
    expected = [oracle.log_count_marginal(n, n + spare, p, prior) for p in fractions]
    found = BinomialTerm(n, n + spare, prior).log_marginal(fractions)
    np.testing.assert_allclose(found, expected, atol=2e-5, rtol=1e-10)


def test_summing_out_n_at_the_ends():
    assert BinomialTerm(3, 5).log_marginal(np.array([0.0, 1.0])) == pytest.approx(
        np.log([5, 1 / 3])
    )
    far_away = BinomialTerm(10, 10**15).log_marginal(np.array([1e-9]))[0]
    assert far_away == pytest.approx(-11 * math.log(1e-9) - math.log(1e15))


@pytest.mark.parametrize(
    ("n", "most", "p"), [(0, 10**6, 0.01), (3, 12, 0.4), (400, 10**9, 1e-3), (400, 700, 0.3)]
)
def test_draws_of_n_follow_the_truncated_negative_binomial(n, most, p):
    missed = BinomialTerm(n, most).draw(np.full(4000, p)) - n
    values = np.unique(missed)
    log_cdf = stats.nbinom(n + 1, p).logcdf
    observed = np.searchsorted(np.sort(missed), values, side="right") / len(missed)
    assert np.abs(observed - np.exp(log_cdf(values) - log_cdf(most - n))).max() < 0.004


@pytest.mark.parametrize("noise", [0.01, 0.4, 3.0])
def test_a_piecewise_polynomial_and_its_convolution(noise):
    cubic = Curve(np.array([1.0, 3.0]), np.array([[0, 0, 2.7, -1.8], [0.9, 0, 0, 0]])).cut_at(1.5)

    def by_hand(s):
        x = min((s - 1) / 2, 1)
        return 2.7 * x**2 - 1.8 * x**3

    t = np.array([0.0, 1.4, 1.6, 2.5, 3.1, 40.0])
    assert cubic(t) == pytest.approx([by_hand(s) * (s >= 1.5) for s in t])
    expected = [
        integrate.quad(
            lambda s, at=at: by_hand(s) * stats.norm.pdf(s, at, noise),
            max(1.5, at - 12 * noise),
            max(1.5, at + 12 * noise),
            points=[3.0],
        )[0]
        for at in t
    ]
    assert cubic.convolved(noise, t) == pytest.approx(expected, abs=1e-9)
    assert cubic.smoothed(noise)(t) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("distinct", [1, 3, 500])
def test_gauss_rules_sum_polynomials_exactly(distinct):
    rng = np.random.default_rng(1)
    x, weights = np.sort(rng.random(distinct)), rng.random(distinct)
    nodes, node_weights = gauss_rules(x, weights, np.array([0, distinct]), 6)
    for power in range(12):
        assert node_weights[0] @ nodes[0] ** power == pytest.approx(weights @ x**power)


def test_slices_integrate_and_invert_a_skewed_density():
    x, truth, levels = np.linspace(-6, 3.5, 30), stats.loggamma(3), np.array([0.025, 0.5, 0.84])
    starts = np.array([0, len(x)])
    log_masses, _, cells = integrate_slices(x, truth.logpdf(x), starts)
    assert log_masses[0] == pytest.approx(0, abs=1e-3)
    quantiles, stretches = slice_quantiles(x, starts, cells, np.zeros(3, dtype=np.int64), levels)
    assert quantiles == pytest.approx(truth.ppf(levels), abs=1e-3)
    assert 1 / stretches == pytest.approx(truth.pdf(quantiles), rel=5e-3)
