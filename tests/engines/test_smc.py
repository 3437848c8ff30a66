"""The compiled sampler, on posteriors whose evidence and moments are known."""

import math

import numpy as np
import pytest
from scipy import special, stats

from lunfit_hpc.engines import sampling, smc
from lunfit_hpc.engines.population import BRISK, CAREFUL
from lunfit_hpc.engines.target import NotConverged, StandardNormalTarget, ZeroLikelihood
from lunfit_kernels import population


def posterior(dimensions, log_density):
    """The target whose posterior is this density, so that ln Z is that of its integral."""
    return StandardNormalTarget(
        "known", dimensions, lambda x: log_density(x) - stats.norm.logpdf(x).sum(axis=1)
    )


def normal(x, mean, sd):
    return (-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi))).sum(axis=-1)


def narrow(x):
    return normal(x, 0.7, np.geomspace(1e-3, 0.3, 8))


def three_modes(x):
    modes = [normal(x, mean, np.full(4, sd)) for mean, sd in ((-1, 0.1), (0, 0.3), (1, 0.15))]
    return special.logsumexp(modes, b=np.array([[0.5], [0.2], [0.3]]), axis=0)


def ridge_with_a_cliff(x):
    straight = np.column_stack((x[:, 0] - x[:, 1] ** 2, x[:, 1:]))
    return np.where(x[:, 1] < 0.5, normal(straight, 0, np.array([0.02, 0.5, 0.1])), -np.inf)


@pytest.mark.parametrize(
    ("density", "dimensions", "log_evidence", "mean"),
    [
        (narrow, 8, 0, 0.7),
        (three_modes, 4, 0, -0.2),
        (ridge_with_a_cliff, 3, stats.norm.logcdf(1), 0.1781),
    ],
)
def test_the_evidence_and_the_mean(density, dimensions, log_evidence, mean):
    found = smc.sample(posterior(dimensions, density), np.random.default_rng(1), 4096)
    assert found.log_evidence_error < 0.1
    assert found.log_evidence == pytest.approx(log_evidence, abs=5 * found.log_evidence_error)
    assert found.x[:, 0].mean() == pytest.approx(mean, abs=0.12 * found.x[:, 0].std())


def test_a_brisk_run_weighs_every_mode():
    target = posterior(4, three_modes)
    rng, particles = np.random.default_rng(0), 2 * smc.PARTICLES  # as for a model with two peaks
    runs = [smc.sample(target, rng, particles, pace=BRISK) for _ in range(8)]
    assert max(run.log_evidence_error for run in runs) <= BRISK.evidence_error
    # One run in a hundred has no point near the narrowest mode, and so misses it.
    right = [abs(run.log_evidence) < 0.1 and abs(run.x[:, 0].mean() + 0.2) < 0.12 for run in runs]
    assert sum(right) >= 7


def test_an_approximation_on_the_way_leaves_no_trace():
    target = posterior(3, lambda x: normal(x, 0.5, np.full(3, 0.1)))
    rough = posterior(3, lambda x: 1 + normal(x, 0.53, np.full(3, 0.11)))
    found = smc.sample(target, np.random.default_rng(6), pace=BRISK, on_the_way=rough)
    assert found.log_evidence == pytest.approx(0, abs=0.05)
    assert found.x.mean(axis=0) == pytest.approx([0.5] * 3, abs=0.012)


def test_an_approximation_that_no_point_can_tell_apart_is_checked_once_and_kept():
    calls = []

    def exact(x):
        calls.append(len(x))
        return normal(x, 0.5, np.full(3, 0.1))

    rough = posterior(3, lambda x: normal(x, 0.5, np.full(3, 0.1)) + 0.01 * np.sin(30 * x[:, 0]))
    rng = np.random.default_rng(6)
    found = smc.sample(posterior(3, exact), rng, pace=BRISK, on_the_way=rough)
    assert calls == [smc.PARTICLES]
    assert found.log_evidence == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("pace", [CAREFUL, BRISK])
def test_the_stated_error_is_the_scatter(pace):
    target = posterior(8, narrow)
    runs = [smc.sample(target, np.random.default_rng(k), 512, pace=pace) for k in range(20)]
    pulls = [run.log_evidence / run.log_evidence_error for run in runs]
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.9


def test_samples_are_carried_many_widths():
    def at(centre):
        return posterior(3, lambda x: normal(x, centre, np.full(3, 0.05)))

    rng = np.random.default_rng(2)
    moved, _ = smc.sample(at(0.0), rng).nearby(at(0.4), 600, rng)
    assert moved.mean(axis=0) == pytest.approx([0.4] * 3, abs=0.015)
    assert moved.std(axis=0) == pytest.approx([0.05] * 3, rel=0.2)


def test_it_says_when_it_has_not_converged():
    def rippled(x):
        return normal(x - np.sin(1e6 * x[:, ::-1]) * [1, 0], 0, np.array([1e-4, 0.5]))

    with pytest.raises(NotConverged):
        smc.sample(posterior(2, rippled), np.random.default_rng(3), 64)
    with pytest.raises(ZeroLikelihood):
        smc.sample(posterior(2, lambda x: np.full(len(x), -np.inf)), np.random.default_rng(3), 16)


def test_dynesty_takes_over(monkeypatch):
    monkeypatch.setattr("lunfit_hpc.engines.population._MOST_POWERS", 0)
    target = posterior(2, lambda x: normal(x, 0.3, np.full(2, 0.5)))
    found = sampling.sample(target, np.random.default_rng(4))
    assert found.engine == "dynesty"
    assert found.log_evidence == pytest.approx(0, abs=5 * found.log_evidence_error)


def test_the_proposals_density_is_a_mixture_of_t_distributions():
    rng = np.random.default_rng(5)
    x = rng.standard_normal((300, 3)) @ rng.random((3, 3)) + 4 * rng.integers(2, size=(300, 1))
    mixture = population.fit_mixture(x.T.copy(), np.ones(300), rng.random(3), 0)
    proposals, log_q = np.empty_like(x), np.empty((300, 2))
    random = rng.standard_normal((3, 300)), rng.random(300), rng.chisquare(population.TAILS, 300)
    population.propose(x, mixture, np.ones(300), *random, proposals, log_q)
    for points, found in zip((x, proposals), log_q.T, strict=True):
        expected = sum(
            weight * stats.multivariate_t(mean, factor @ factor.T, df=population.TAILS).pdf(points)
            for weight, mean, factor in zip(*mixture, strict=True)
        )
        assert found == pytest.approx(np.log(expected), abs=1e-8)
    assert mixture.factors[0] @ mixture.factors[0].T == pytest.approx(np.cov(x.T, bias=True))


def test_normal_numbers_are_the_box_muller_transform_of_uniform_ones():
    u = np.random.default_rng(7).random((2, 4001))
    u[:, :2] = [[0, 1 - 2**-53], [1 - 2**-53, 0]]
    radius, angle = np.sqrt(-2 * np.log1p(-u[0])), 2 * math.pi * (u[1] - 0.5)
    expected = np.concatenate((radius * np.sin(angle), radius * np.cos(angle)))
    assert population.standard_normals(u.ravel()) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("end", [-1, 1])
def test_a_stratum_finds_a_mode_that_has_no_weight_on_the_way(end):
    def density(x):
        broad = normal(x, 0.0, np.full(5, 0.3))
        # A needle on a low hill, which lies beyond the prior's 97th percentile in x₀.
        needle, hill = (normal(x, [2.3 * end, 0, 0, 0, 0], np.full(5, sd)) for sd in (0.03, 0.15))
        return special.logsumexp([broad, needle, hill], b=np.array([[0.1], [0.9], [1e-4]]), axis=0)

    strata, rng = [(0, 0.0, 0.03), (0, 0.97, 1.0)], np.random.default_rng(1)
    with_strata, without = (
        [smc.sample(posterior(5, density), rng, pace=BRISK, strata=each) for _ in range(8)]
        for each in (strata, ())
    )
    right = [
        abs(run.log_evidence) < 0.1 and abs(np.mean(end * run.x[:, 0] > 2) - 0.9) < 0.05
        for run in with_strata
    ]
    assert sum(right) >= 7 and sum(run.log_evidence < -1 for run in without) >= 2
