import math

import numpy as np
import pytest
from scipy import special, stats

import lunfit_hpc as lf
from lunfit_hpc.engines import quadrature
from lunfit_hpc.engines.target import NotConverged
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.models.priors import Normal
from tests.helpers import codes

PRIORS = {"x": Normal(0, 4), "y": Normal(0, 4)}


def target(log_likelihood):
    """A posterior with a known answer, in the place of the pulses'."""

    class Known(ModelTarget):
        def evaluate(self, x):
            return log_likelihood(*x.T) - self.log_prior(x), np.ones(len(x))

    return Known(None, PRIORS)


def peak(x, y):
    return stats.norm.logpdf(x, 2.345, 1e-3) + stats.norm.logpdf(y, -7.7, 1e-3)


def ridge_with_a_cliff(x, y):
    return np.where(y < 1, stats.norm.logpdf(x, y**2, 0.02) + stats.norm.logpdf(y), -np.inf)


def two_modes(x, y):
    first = stats.norm.logpdf(x, -4, 0.1) + stats.norm.logpdf(y, -3, 0.2)
    second = stats.norm.logpdf(x, 5, 0.3) + stats.norm.logpdf(y, 4, 0.1)
    return np.logaddexp(first + math.log(0.7), second + math.log(0.3))


def far_outside_the_prior(x, y):
    return stats.norm.logpdf(x, 90, 0.5) + stats.norm.logpdf(y, x - 150, 0.01)


@pytest.mark.parametrize(
    ("posterior", "log_evidence", "mean"),
    [
        (peak, 0.0, (2.345, -7.7)),
        (ridge_with_a_cliff, stats.norm.logcdf(1), (0.7124, -0.2876)),
        (two_modes, 0.0, (-1.3, -0.9)),
        (far_outside_the_prior, 0.0, (90, -60)),
    ],
)
def test_quadrature_on_hard_shapes(posterior, log_evidence, mean):
    solution = quadrature.integrate(target(posterior))
    assert solution.log_evidence == pytest.approx(log_evidence, abs=0.005)
    assert solution.log_evidence_error < 0.01
    assert (np.abs(solution.x.mean(axis=0) - mean) < 0.02 * solution.x.std(axis=0)).all()


@pytest.mark.parametrize(
    ("pulses", "most"),
    [([3.0], 1), ([3.0], 10**5), ([4.0] * 20, 20), (2 + np.arange(1, 60) ** -0.7, 10**7)],
    ids=["one of one", "one of many", "all alike", "no turnover"],
)
@pytest.mark.parametrize("n_prior", ["uniform", "log-uniform"])
def test_quadrature_equals_a_dense_grid(telescope, pulses, most, n_prior):
    mu, log_sigma = np.meshgrid(np.sinh(np.linspace(-3.6, 3.6, 500)) + 1, np.linspace(-4, 4, 81))
    likelihood = lf.Likelihood("lognormal", pulses, telescope, max_pulses=most, n_prior=n_prior)
    values = likelihood.marginal(np.column_stack((mu.ravel(), np.exp(log_sigma.ravel()))))
    values = values.reshape(mu.shape) + stats.norm.logpdf(mu, 0, 4)
    values += stats.invgamma.logpdf(np.exp(log_sigma), 1.938) + log_sigma
    expected = special.logsumexp(values, b=np.gradient(mu, axis=1) * 0.1)
    result = lf.fit(pulses, telescope, max_pulses=most, n_prior=n_prior, models="lognormal")
    assert result.models["lognormal"].log_evidence == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("n_prior", ["uniform", "log-uniform"])
@pytest.mark.parametrize(("pulses", "most"), [([3.0], 40), ([3.0, 2.5, 6.0], 3)])
def test_sampling_n_agrees_where_the_likelihood_is_flat(telescope, pulses, most, n_prior):
    settings = {"max_pulses": most, "n_prior": n_prior, "models": "exponential"}
    exact = lf.fit(pulses, telescope, **settings).models["exponential"]
    sampled = lf.fit(pulses, telescope, sample_n=True, live_points=200, **settings).models[
        "exponential"
    ]
    assert sampled.log_evidence == pytest.approx(
        exact.log_evidence, abs=3 * sampled.log_evidence_error
    )
    assert sampled.samples["N"].mean() == pytest.approx(exact.samples["N"].mean(), rel=0.15)


def test_quadrature_gives_up_on_what_it_cannot_resolve():
    rippled = target(
        lambda x, y: stats.norm.logpdf(x, np.sin(1e5 * y), 0.01) + stats.norm.logpdf(y)
    )
    with pytest.raises(NotConverged):
        quadrature.integrate(rippled)


def test_dynesty_takes_over_when_quadrature_runs_out_of_nodes(telescope, monkeypatch):
    monkeypatch.setattr(quadrature, "_MAX_NODES", 40)
    result = lf.fit([3.0, 4.0], telescope, max_pulses=8, models="lognormal", live_points=50)
    assert result.to_dict()["models"]["lognormal"]["engine"] == "dynesty"
    assert "engine_changed" in codes(result)


def test_one_wild_value_is_named_and_does_not_stall(telescope):
    result = lf.fit([5.0, 1e30, 4.0], telescope, obs_time=7200, period=1)
    assert result.best_model == "lognormal"
    assert "outlying_pulse" in codes(result)
