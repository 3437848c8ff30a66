"""The quick calibration: it passes our likelihood, and catches wrong ones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.likelihood.likelihood import BinomialTerm
from lunfit_hpc.models import get_model
from lunfit_hpc.sweep import calibration

# The chance that one check fails a right answer. With some twenty checks, 1 seed in 500 fails.
FALSE_ALARM = 1e-4
JOB = """\
selection = { midpoint = 2.1, scale = 0.22, noise = 0.4, cut = 2 }
parameters = "prior"
repeats = 150
min_detected = 5
[[grid]]
model = "exponential"
fit = { max_pulses = 20000, prior = { k = "uniform(0.5,3)" } }
"""


@pytest.fixture
def calibrate(lunfit, tmp_path):
    def run(job, *flags):
        (tmp_path / "job.toml").write_text(job)
        outcome = lunfit("sweep", tmp_path / "job.toml", "--out", tmp_path, "--json", *flags)
        (grid,) = json.loads(outcome.stdout)["grids"]
        return grid

    return run


@pytest.mark.parametrize(
    "job",
    [
        JOB,
        JOB.replace('"exponential"', '"lognormal"').replace(
            '20000, prior = { k = "uniform(0.5,3)" }', '2000, prior = { mu = "normal(0.5,0.7)" }'
        ),
        JOB.replace("20000", '20000, n_prior = "log-uniform"'),
    ],
    ids=["exponential", "lognormal", "log-uniform"],
)
def test_the_fit_is_calibrated(calibrate, tmp_path, job):
    with_figure = job == JOB
    grid = calibrate(job) if with_figure else calibrate(job, "--no-plots")
    assert grid["n_fitted"] == 150
    assert grid["poor_fit_rate"] <= 0.05
    for line in grid["coverage"]:
        assert line["rank_p_value"] > FALSE_ALARM
        for column, rate in (("coverage68", 0.6827), ("coverage95", 0.95)):
            assert stats.binomtest(round(150 * line[column]), 150, rate).pvalue > FALSE_ALARM
    assert len(list(tmp_path.glob("calibration_*.png"))) == with_figure


@pytest.mark.parametrize(("given", "expected"), [("auto", "uniform"), ("log-uniform",) * 2])
def test_n_is_drawn_from_the_prior_of_the_models_fit(calibrate, monkeypatch, given, expected):
    """The flexible model, whose own prior is log-uniform, stands beside them."""
    seen, draw = set(), calibration._draw_count

    def noting_draw(bound, n_prior, rng):
        seen.add(("drawn", n_prior))
        return draw(bound, n_prior, rng)

    def noting_fit(*arguments, **options):
        result = fit_pulses(*arguments, **options)
        seen.add(("fitted", result.settings.n_prior))
        return result

    monkeypatch.setattr(calibration, "_draw_count", noting_draw)
    monkeypatch.setattr("lunfit_hpc.sweep.run.fit_pulses", noting_fit)
    job = JOB.replace("20000", f'20000, n_prior = "{given}", model = "flexible exponential"')
    grid = calibrate(job, "--no-plots", "--repeats", 2)
    assert seen == {("drawn", expected), ("fitted", expected)}
    assert grid["coverage"][-1]["quantity"] == "N of the estimate"


def test_a_likelihood_that_forgets_the_noise_is_caught(calibrate, monkeypatch):
    fit = fit_pulses

    def without_noise(pulses, selection, *rest, **options):
        return fit(pulses, replace(selection, noise=0.0), *rest, **options)

    monkeypatch.setattr("lunfit_hpc.sweep.run.fit_pulses", without_noise)
    count = calibrate(JOB.replace("noise = 0.4", "noise = 0.8"), "--no-plots")["coverage"][-1]
    assert count["rank_p_value"] < 1e-6
    assert count["coverage95"] < 0.5


def test_a_likelihood_with_a_wrong_selection_term_is_caught(calibrate, monkeypatch):
    """The sum over N is raised to the power 1.2."""
    marginal = BinomialTerm.log_marginal
    monkeypatch.setattr(BinomialTerm, "log_marginal", lambda self, p: 1.2 * marginal(self, p))
    assert calibrate(JOB, "--no-plots")["coverage"][0]["rank_p_value"] < 1e-6


def test_ranks_of_an_integer_are_uniform():
    rng = np.random.default_rng(1)
    ranks = [calibration.rank(rng.poisson(0.7, 50), rng.poisson(0.7), rng) for _ in range(3000)]
    assert stats.kstest(ranks, "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize("power", [0.85, 1.05, 1.1, 1.2])
def test_the_test_of_uniformity_agrees_with_scipy(power):
    ranks = ((np.arange(500) + 0.5) / 500) ** power
    expected = stats.kstest(ranks, "uniform").pvalue
    assert calibration.uniformity_p_value(ranks) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("n_prior", "weights"), [("uniform", [1, 1, 1, 1]), ("log-uniform", [0, 1, 1 / 2, 1 / 3])]
)
def test_n_is_drawn_from_its_prior(n_prior, weights):
    rng = np.random.default_rng(3)
    shares = np.bincount([calibration._draw_count(3, n_prior, rng) for _ in range(40_000)]) / 40_000
    np.testing.assert_allclose(shares, np.array(weights) / sum(weights), atol=0.01)


def test_a_tail_is_drawn_above_the_log_normals_median():
    model, selection = get_model("lognormal-tail"), lf.Selection.from_threshold(2)
    settings = {"max_pulses": 100, "n_prior": "uniform", "min_detected": 1}
    rng = np.random.default_rng(1)
    for _ in range(40):
        theta, _ = calibration.draw_source(model, model.priors, selection, rng=rng, **settings)
        mu, _, s_tail, _ = theta
        assert np.exp(mu) < s_tail
