"""dynesty as its authors ship it is the cross-check of our engines."""

import dynesty
import numpy as np
import pytest
import scipy.special
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy import stats

import lunfit_hpc as lf


@pytest.mark.parametrize("engine", ["quadrature", "dynesty"])
def test_dynesty_with_its_own_bounds_and_proposals_agrees(telescope, engine, native_run):
    pulses, results = native_run
    ours = lf.fit(
        pulses, telescope, max_pulses=3000, n_prior="uniform", models="lognormal", engine=engine
    ).models["lognormal"]
    error = np.hypot(results.logzerr[-1], ours.log_evidence_error)
    assert ours.log_evidence == pytest.approx(results.logz[-1], abs=4 * error)
    theirs = results.samples_equal(np.random.default_rng(1))
    for name, column in zip(("mu", "sigma", "N"), theirs.T, strict=True):
        levels = [0.16, 0.5, 0.84]
        assert np.quantile(ours.samples[name], levels) == pytest.approx(
            np.quantile(column, levels), abs=0.35 * column.std()
        )


@pytest.fixture(scope="module")
def native_run(telescope):
    """The paper's route: θ and the integer N, with dynesty's default settings."""
    pulses = lf.simulate_pulses("lognormal", (1.2, 0.4), telescope, n_total=300).brightness
    likelihood = lf.Likelihood("lognormal", pulses, telescope, max_pulses=3000, n_prior="uniform")
    n = likelihood.n_detected

    def prior(cube):
        sigma = 1 / scipy.special.gammainccinv(1.938, cube[1])
        return 4 * scipy.special.ndtri(cube[0]), sigma, np.floor(n + (3001 - n) * cube[2])

    def log_likelihood(point):
        return likelihood.at_n(np.array([point[:2]]), np.array(point[2:]))[0][0]

    assert prior([0.5, 0.3, 0])[1] == pytest.approx(stats.invgamma.ppf(0.3, 1.938))
    rng = np.random.default_rng(3)
    sampler = dynesty.NestedSampler(log_likelihood, prior, 3, nlive=300, rstate=rng)
    sampler.run_nested(print_progress=False)
    return pulses, sampler.results


def test_the_undocumented_details_that_we_rely_on():
    """If this fails for a new dynesty, adapt engines/nested.py before raising the version bound."""
    assert SamplerReturn._fields == (
        "u", "v", "logl", "ncalls", "evaluation_history", "tuning_info", "proposal_stats",
    )  # fmt: skip
    assert {"loglstar", "nested_sampler"} <= set(
        InternalSampler.prepare_sampler.__code__.co_varnames
    )
    assert InternalSampler(next_point=1).input_kwargs["next_point"] == 1
    sampler = dynesty.NestedSampler(
        np.sum, lambda u: u, 2, nlive=9, rstate=np.random.default_rng(1)
    )
    assert sampler.live_logl == pytest.approx(sampler.live_v.sum(axis=1))
