"""`--selection-error`: the uncertainty of the position of a given curve or threshold."""

import json

import numpy as np
import pytest

import lunfit_hpc as lf

S, CHANCE = np.array([1.0, 2, 2, 3, 8, 9]), np.array([0, 0.3, 0.5, 1, 1, 0])


def test_replicas_are_the_curve_stretched_by_normal_quantiles():
    selection = lf.Selection.from_curve(S, CHANCE, noise=0.3, cut=1.2, selection_error=0.1)
    factors = np.array([replica.curve.first_reaching(0.75) / 2.5 for replica in selection.replicas])
    assert len(factors) == 32 and np.log(factors).std() == pytest.approx(0.1, rel=1e-3)
    assert factors[::2] * factors[1::2] == pytest.approx(1, rel=1e-3)
    s = np.linspace(0.01, 12, 331)
    for replica, factor in zip(selection.replicas, factors, strict=True):
        assert (replica.cut, replica.noise) == (1.2, 0.3)
        # Exactly the same pulses can be detected.
        assert ((replica(s) > 0) == (selection(s) > 0)).all()
        expected = np.interp(s / factor, S, CHANCE) * (selection(s) > 0)
        assert np.quantile(np.abs(replica(s) - expected), 0.99) < 2e-3


def test_a_threshold_that_lies_under_the_cut_changes_nothing():
    selection = lf.Selection.from_threshold(2, noise=0.4, cut=3, selection_error=0.1)
    t = np.linspace(0, 6, 20)
    for replica in selection.replicas:
        assert replica.true_recovery(t) == pytest.approx(selection.true_recovery(t))
    assert selection.with_error(0).replicas == ()


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(("s", "chance"), [([2.3], [1]), ([1.5, 3.1], [0, 1])])
def test_the_interval_covers_n_when_the_selection_is_misplaced(s, chance, noise):
    truth = lf.Selection.from_curve(1.1 * np.array(s), chance, noise=noise)
    pulses = lf.simulate_pulses("lognormal", (1.2, 0.5), truth, n_total=20_000).brightness
    given = lf.Selection.from_curve(s, chance, noise=noise)
    exact, uncertain = (
        lf.fit(pulses, selection, max_pulses=200_000, models="lognormal").to_dict()["averaged"]["N"]
        for selection in (given, given.with_error(0.1))
    )
    assert exact["upper95"] < 20_000 and uncertain["lower95"] < 20_000 < uncertain["upper95"]


@pytest.mark.parametrize("value", [-0.1, 10, np.nan, "much"])
def test_an_error_that_is_no_fraction_is_refused(value):
    with pytest.raises(lf.InputError, match="for 10 %"):
        lf.Selection.from_threshold(2, selection_error=value)


def test_the_flag_is_recorded_stored_and_refused_with_injections(lunfit, tmp_path):
    source = "--param", "mu=1.2", "--param", "sigma=0.5", "--n-total", 300
    lunfit("simulate", "tables", *source, "--out", tmp_path)
    fit = ["fit", tmp_path / "pulses.csv", "--obs-time", 1000, "--model", "lognormal", "--json"]
    flags = ["--threshold", 2.5, "--selection-error", 0.1]
    document = json.loads(lunfit(*fit, *flags, "--out", tmp_path / "r.h5").stdout)
    assert document["selection"]["position_error"] == 0.1
    assert document["models"]["lognormal"]["selection_error"]["variance_share"] > 0
    assert lf.load(tmp_path / "r.h5").to_dict() == document
    assert json.loads(lunfit(*fit, "--selection", tmp_path / "r.h5").stdout) == document

    lunfit("selection", tmp_path / "injections.csv", "--out", tmp_path / "s.h5")
    for flag, name in (("--injections", "injections.csv"), ("--selection", "s.h5")):
        refused = lunfit(*fit, flag, tmp_path / name, "--selection-error", 0.1, status=2)
        assert "is for a given curve or threshold" in refused.stderr
    assert "0.1 for 10 %" in lunfit(*fit, *flags[:3], 10, status=2).stderr


def test_no_replica_starts_above_the_faintest_pulse():
    given = lf.Selection.from_threshold(6, noise=1, selection_error=0.1)
    pulses = lf.simulate_pulses("lognormal", (2.2, 0.5), given, n_total=1000).brightness
    result = lf.fit(pulses, given, max_pulses=100_000, models="lognormal")
    assert min(replica(pulses).min() for replica in result.groups[0].selection.replicas) > 0.49
    assert result.estimate.N.upper95 < 2500
