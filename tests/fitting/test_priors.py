"""The default prior on N, and the warnings that a prior decides a number."""

import numpy as np
import pytest

import lunfit_hpc as lf
from tests.helpers import codes


def power_law(alpha, count, seed=1):
    return 5 * (1 + np.random.default_rng(seed).pareto(alpha - 1, count))


def fit(bursts, **settings):
    return lf.fit(bursts, lf.Selection.from_threshold(5), obs_time=1.8e5, **settings)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, "log-uniform"),
        ({"period": 1}, "uniform"),
        ({"max_pulses": 900}, "uniform"),
        ({"n_prior": "uniform"}, "uniform"),
    ],
)
def test_the_default_prior_on_n(settings, expected):
    result = fit(power_law(2.5, 50), models="exponential", **settings)
    assert result.settings.n_prior == expected
    model = result.to_dict()["models"]["exponential"]
    assert model["log_uniform"] and model["rate_above_cut_per_hour"]


def test_no_detections_keep_the_uniform_prior():
    result = fit([], priors={"k": 0.1})
    assert (result.settings.n_prior, result.estimate.kind) == ("uniform", "limit")
    assert result.limits.N.lower == 0


def test_a_slope_from_twenty_bursts_is_that_of_the_bursts():
    """α − 1 has a gamma posterior of shape n + 1 and rate Σ ln(s / threshold)."""
    bursts = power_law(2.5, 20)
    result = fit(bursts, models="power-law")
    expected = 1 + (21 - 1 / 3) / np.log(bursts / 5).sum()
    assert result.models["power-law"].interval("alpha").median == pytest.approx(expected, abs=0.06)
    assert result.estimate.kind == "limit"


def test_a_prior_that_decides_n_makes_it_a_limit():
    rng = np.random.default_rng(2)
    bursts = rng.gamma(0.3, 60, 250)
    result = fit(bursts[bursts > 5], models="schechter")
    assert {"prior_dominated", "weakly_constrained"} <= set(codes(result))
    assert result.estimate.kind == "limit"
    assert "decides s_min" in result.verdict


def test_a_parameter_at_the_edge_of_its_prior():
    steep, mild = (
        fit(power_law(alpha, 400), models="power-law", priors={"s_min": 5}) for alpha in (10, 4)
    )
    assert "prior_conflict" in codes(steep)
    assert "alpha against the edge" in steep.verdict
    assert not codes(mild)


def test_a_spike_that_falls_from_a_break_is_still_detected():
    """Its whole mass lies between the break and the first node of a rule."""
    selection = lf.Selection.from_threshold(2, noise=0.4)
    likelihood = lf.Likelihood("schechter", [3.0, 4.0], selection, max_pulses=99)
    thetas = [[3.6, s_star, 1.0] for s_star in np.geomspace(1e-6, 1e-2, 9)]
    assert likelihood.detected_fraction(thetas) == pytest.approx(1, abs=1e-3)
