from dataclasses import replace

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.engines import quadrature
from lunfit_hpc.fitting.selection_error import UnderReplicas
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.likelihood import BinomialTerm, Likelihood
from lunfit_hpc.likelihood.replicas import BinnedReplicas
from lunfit_hpc.models import get_model
from lunfit_hpc.models.priors import Fixed
from lunfit_hpc.simulation.sources import typical_injections, typical_selection


def estimated(count, **settings):
    return lf.Selection.from_injections(typical_injections(typical_selection(), count), **settings)


def dataset_of(case):
    truth = typical_selection()
    pulses = lf.simulate_pulses("exponential", (0.62,), truth, n_detected=600).brightness
    if case in ("groups", "groups whose rates differ"):
        groups = [lf.Group("a", estimated(600), 2.0), lf.Group("b", truth, 1.0, scale=1.1)]
        names = np.repeat(["a", "b"], [400, 200])
        dataset = Dataset.of(Pulses.from_arrays(pulses, group=names), groups)
        return replace(dataset, steady=case == "groups")
    selection = {
        "direct": lambda: estimated(600),
        "calibrated": lambda: estimated(1500, calibrate=True),
        "misplaced": lambda: truth.with_error(0.1),
    }[case]()
    return Dataset.of(Pulses.from_arrays(pulses), selection)


def target_of(name, dataset):
    model, term = get_model(name), BinomialTerm(dataset.n_detected, 10**5)
    return ModelTarget(Likelihood.of(model, dataset, term), model.priors)


@pytest.mark.parametrize(
    "case", ["direct", "calibrated", "misplaced", "groups", "groups whose rates differ"]
)
def test_each_replicas_samples_are_those_of_its_own_likelihood(case):
    dataset = dataset_of(case)
    target, rng = target_of("exponential", dataset), np.random.default_rng(1)
    found = UnderReplicas(target, quadrature.integrate(target), BinnedReplicas.of(dataset), rng)
    replicas = target.likelihood.replicas()
    for replica, thetas, p in zip(replicas, found.thetas, found.fractions, strict=True):
        exact = quadrature.integrate(replace(target, likelihood=replica))
        for ours, theirs in ((thetas, target.thetas(exact.x)), (p, exact.derived)):
            assert ours.mean() == pytest.approx(theirs.mean(), abs=0.15 * theirs.std())
            assert ours.std() == pytest.approx(theirs.std(), rel=0.15)


def test_a_source_that_is_narrower_than_the_grid_is_fitted_again():
    selection = lf.Selection.from_curve([1, 4], [0, 1], noise=0.4).with_error(0.05)
    pulses = lf.simulate_pulses("lognormal", (1.1, 0.002), selection, n_detected=300).brightness
    dataset = Dataset.of(Pulses.from_arrays(pulses), selection)
    target = target_of("lognormal", dataset)
    target = replace(target, priors={**target.priors, "sigma": Fixed(0.002)})
    solution = quadrature.integrate(target)
    with_bins, without = (
        UnderReplicas(target, solution, bins, np.random.default_rng(1)).fractions
        for bins in (BinnedReplicas.of(dataset), None)
    )
    assert np.array_equal(with_bins, without) and np.ptp(without.mean(axis=1)) > 0.05


def test_a_replica_that_starts_above_the_faintest_pulses_leaves_them_possible():
    given = lf.Selection.from_curve([2, 4], [0.2, 1], noise=0.4)
    pulses = lf.simulate_pulses("lognormal", (1.1, 0.5), given, n_detected=600).brightness
    late = lf.Selection.from_curve([2.6, 4], [0.4, 1], noise=0.4)
    vars(given)["replicas"] = [late, given] * 16
    result = lf.fit(pulses, given, max_pulses=10**4, models="flexible")
    assert result.estimate.method == "flexible" and result.estimate.selection_error


def test_a_sample_that_falls_between_the_bins_nodes_leaves_the_check_a_number():
    dataset = dataset_of("misplaced")
    target, rng = target_of("lognormal", dataset), np.random.default_rng(1)
    solution = quadrature.integrate(target)
    with_bins, without = (
        UnderReplicas(target, solution, bins, rng) for bins in (BinnedReplicas.of(dataset), None)
    )
    with_bins.thetas[0, :, 1] = 1e-6
    without.thetas = with_bins.thetas
    best = target.thetas(solution.x[::100])
    assert np.isfinite(with_bins.excesses(best)).all()
    assert with_bins.excesses(best)[1:] == pytest.approx(without.excesses(best)[1:], rel=0.5, abs=2)
