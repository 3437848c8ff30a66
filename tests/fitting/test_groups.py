import json

import numpy as np
import pytest

import lunfit_hpc as lf
from tests import oracle
from tests.helpers import codes

THETA = (1.0, 0.6)


def test_the_joint_likelihood_equals_scipy():
    deep, shallow = (
        lf.Selection.from_curve(*oracle.CURVE, noise=noise, cut=2) for noise in (0.4, 0.2)
    )
    groups = [
        lf.Group("a", deep, 100),
        lf.Group("b", shallow, 300, scale=3),
        lf.Group("quiet", deep, 100),
    ]
    likelihood = lf.Likelihood(
        "lognormal", [2.5, 4.0, 3.0], groups, group=["a", "a", "b"], max_pulses=50
    )
    first = oracle.Source("lognormal", THETA, 0.4)
    second = oracle.Source(
        "lognormal", THETA, 0.6, cut=6.0, curve=(3 * oracle.CURVE[0], oracle.CURVE[1])
    )
    p = 0.4 * first.detected_fraction() + 0.6 * second.detected_fraction()
    product = first.log_product([2.5, 4.0]) + second.log_product([9.0]) + np.log(0.2 * 0.2 * 0.6)
    assert likelihood(THETA, 20) == pytest.approx(
        product + oracle.log_count_factor(3, 20, p), abs=1e-5
    )
    assert likelihood.marginal([THETA])[0] == pytest.approx(
        product + oracle.log_count_marginal(3, 50, p), abs=1e-5
    )


def test_a_threefold_change_of_sensitivity_biases_only_the_plain_fit(telescope):
    groups = [lf.Group("good", telescope, 5000), lf.Group("poor", telescope, 5000, scale=3)]
    joint, plain, p_values = [], [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        early = rng.binomial(3000, 0.5)
        good = lf.simulate_pulses("lognormal", THETA, telescope, n_total=early, seed=rng).brightness
        dimmed = (THETA[0] - np.log(3), THETA[1])
        poor = lf.simulate_pulses(
            "lognormal", dimmed, telescope, n_total=3000 - early, seed=rng
        ).brightness
        pulses, names = np.append(good, poor), ["good"] * len(good) + ["poor"] * len(poor)
        result = lf.fit(pulses, groups, group=names, period=1, models="lognormal", unit="S/N")
        joint.append((result.models["lognormal"].samples["N"] < 3000).mean())
        p_values.append(result.to_dict()["models"]["lognormal"]["fit_p_value"])
        alone = lf.fit(pulses, telescope, obs_time=1e4, period=1, models="lognormal")
        plain.append((alone.models["lognormal"].samples["N"] < 3000).mean())
    # At the stated rates of 5 % and 1 %, either count is exceeded under once in 1,000 tries.
    assert np.sum(np.abs(np.array(joint) - 0.5) > 0.475) <= 6
    assert np.sum(np.array(p_values) < 0.01) <= 3
    assert np.median(plain) > 0.9


def test_a_group_that_should_have_seen_pulses_is_noticed(telescope):
    pulses = lf.simulate_pulses("lognormal", THETA, telescope, n_total=300).brightness
    groups = [lf.Group("on", telescope, 1000), lf.Group("off", telescope, 1000)]
    result = lf.fit(pulses, groups, group=["on"] * len(pulses), period=1)
    assert "rates_differ" in codes(result)


@pytest.mark.parametrize(
    ("pulses", "second", "complaint"),
    [
        ("3,a,59000.25\n4,c,59001.5", "b,1h,2,,", "Pulse 2 is in group 'c', which is unknown"),
        ("3,a,59000.25\n4,b,59000.250002", "b,1h,2,,", "listed in groups 'a' and 'b'"),
        ("3,a,59000.25", "b,1h,2,59000.9,59002", "overlap in time"),
        ("3,a,59003.25", "b,1h,2,,", "outside the group's"),
        ("3,a,59000.25", "a,1h,2,,", "blank or repeated"),
        ("3,a,59000.25", "b,,2,,", "groups.csv:3: Group 'b' needs an obs_time"),
        ("3,a,59000.25", "b,1h,,,", "groups.csv:3: A fit needs exactly one selection"),
    ],
)
def test_bad_groups_are_refused(lunfit, tmp_path, pulses, second, complaint):
    (tmp_path / "pulses.csv").write_text(f"snr,group,mjd\n{pulses}\n")
    (tmp_path / "groups.csv").write_text(
        f"group,obs_time,threshold,start_mjd,end_mjd\na,1h,2,59000,59001\n{second}\n"
    )
    outcome = lunfit("fit", tmp_path / "pulses.csv", "--groups", tmp_path / "groups.csv", status=2)
    assert complaint in outcome.stderr


def test_a_table_of_groups_with_units_and_remarks(lunfit, tmp_path):
    (tmp_path / "pulses.csv").write_text("snr,group\n3,a\n4,a\n9,Été\n")
    (tmp_path / "groups.csv").write_text(
        "Group;Obs time (h);Threshold;Scale;Remarks\na;1,5;2;--;x\nÉté;2;3;0,5;*\n"
    )
    words = [
        "--groups",
        tmp_path / "groups.csv",
        "--out",
        tmp_path / "r.h5",
        "--plots",
        tmp_path,
        "--json",
    ]
    document = json.loads(
        lunfit("fit", tmp_path / "pulses.csv", "--model", "exponential", *words).stdout
    )
    assert document["obs_time"] == 3.5 * 3600 and document["prior_scale"] == 0.75
    assert [group["n_detected"] for group in document["groups"].values()] == [2, 1]
    assert lf.load(tmp_path / "r.h5").pulses.group.tolist() == ["a", "a", "Été"]
