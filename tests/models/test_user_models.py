import json
import math

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from lunfit_hpc.models import get_model

FILE = """
import numpy as np
import lunfit_hpc as lf

def density(t, scale):
    return t / scale**2 * np.exp(-t / scale)

gamma = lf.Model("gamma", density, {"scale": "loguniform(0.1,100)"}, scaling={"scale": "linear"})
"""


def test_a_model_in_a_file_is_fitted_and_drawn_again_without_the_file(lunfit, tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    model = f"{tmp_path / 'mine.py'}:gamma"
    lunfit("simulate", "--model", model, "--param", "scale=2", "--n-total", 900, "--out", tmp_path)
    words = ["--injections", tmp_path / "injections.csv", "--obs-time", "1h", "--fixed-selection"]
    outcome = lunfit(
        "fit",
        tmp_path / "pulses.csv",
        *words,
        "--model",
        model,
        "--out",
        tmp_path / "r.h5",
        "--json",
    )
    scale = json.loads(outcome.stdout)["models"]["gamma"]["parameters"]["scale"]
    assert scale["lower95"] < 2 < scale["upper95"]

    (tmp_path / "mine.py").unlink()
    result = lf.load(tmp_path / "r.h5")
    result.save(tmp_path / "again.h5")
    for stored in (result, lf.load(tmp_path / "again.h5")):
        lines = stored.figures()["fit"].axes[0].lines
        t, intrinsic = next(line for line in lines if line.get_linestyle() == "--").get_data()
        shape = t * np.exp(-t / scale["median"]) * (t if t[0] > 0 else 1)
        assert intrinsic / intrinsic.max() == pytest.approx(shape / shape.max(), abs=0.03)


@pytest.mark.parametrize(
    ("density", "complaint"),
    [
        (lambda t, k: np.exp(-k * t) * 3 * k, "not normalised: it integrates to 3"),
        (lambda t, k: np.exp(-t) * (1 - k + k * t), "negative at brightness"),
        (lambda t: t, "must take an array of brightness"),
    ],
)
def test_a_bad_density_is_explained(telescope, density, complaint):
    with pytest.raises(lf.InputError, match=complaint):
        lf.fit(
            [3.0, 4.0],
            telescope,
            obs_time=9,
            models=lf.Model("bad", density, {"k": "uniform(1.5,2)"}),
        )


def test_names(telescope):
    with pytest.raises(lf.InputError, match="cannot have a parameter called 'N'"):
        lf.Model("mine", np.exp, {"N": 1})
    with pytest.raises(lf.InputError, match="Unknown model 'weibull'"):
        lf.fit([3.0], telescope, obs_time=9, models="weibull")
    assert list(lf.fit([3.0], telescope, obs_time=9, models="Log-Normal").models) == ["lognormal"]


def lognormal(t, mu, sigma):
    return np.exp(-0.5 * ((np.log(t) - mu) / sigma) ** 2) / (t * sigma * math.sqrt(2 * math.pi))


def in_place(t, mu, sigma):
    t *= np.exp(-mu)
    mu *= -1
    return lognormal(t, 0, sigma) * np.exp(mu)


WAYS_TO_WRITE_IT = {
    "broadcasts": lognormal,
    "scipy": lambda t, mu, sigma: stats.lognorm.pdf(t, sigma, scale=np.exp(mu)),
    "changes its arguments": in_place,
    "takes only numbers": lambda t, mu, sigma: lognormal(t, float(mu), math.sqrt(sigma**2)),
    "takes a maximum of all": lambda t, mu, sigma: lognormal(t, mu, np.max(np.abs(sigma))),
    "tests them all": lambda t, mu, s: lognormal(t, mu, s) * (2 if np.ptp(mu) > 1 else 1),
    "flattens": lambda t, mu, sigma: lognormal(t, mu, sigma).ravel(),
    "takes the first": lambda t, mu, sigma: lognormal(t, np.ravel(mu)[0], sigma),
}


@pytest.mark.parametrize("way", WAYS_TO_WRITE_IT)
def test_a_density_is_right_however_it_takes_a_batch(telescope, way):
    rng = np.random.default_rng(1)
    pulses = 2.5 + rng.lognormal(1, 0.8, 200)
    # Narrow and wide, so that fixed rules, patches and adaptive integration all serve.
    thetas = np.column_stack((rng.normal(1.5, 1, 60), np.geomspace(0.15, 6, 60)))
    model = lf.Model("mine", WAYS_TO_WRITE_IT[way], get_model("lognormal").priors)
    mine, builtin = (
        lf.Likelihood(m, pulses, telescope, max_pulses=10**5) for m in (model, "lognormal")
    )
    assert mine.marginal(thetas) == pytest.approx(builtin.marginal(thetas), abs=2e-3, rel=1e-5)
    assert mine.detected_fraction(thetas) == pytest.approx(
        builtin.detected_fraction(thetas), rel=1e-5
    )
    # So bright that nearly every pulse is detected, and 1 − p needs its own integral.
    assert mine((3.0, 0.4), 210) == pytest.approx(builtin((3.0, 0.4), 210), abs=1e-3)


def test_a_density_that_broadcasts_is_called_far_less_often_than_once_for_each_theta(telescope):
    calls = []

    def power_law(t, s_min, alpha):
        calls.append(t.size)
        return np.where(t >= s_min, (alpha - 1) / s_min * (t / s_min) ** -alpha, 0)

    rng = np.random.default_rng(2)
    pulses, thetas = 3 + rng.pareto(2, 100), rng.uniform((1, 2), (4, 5), (1000, 2))
    model = lf.Model("mine", power_law, get_model("power-law").priors, breaks=["s_min"])
    mine, builtin = (
        lf.Likelihood(m, pulses, telescope, max_pulses=10**5).marginal(thetas)
        for m in (model, "power-law")
    )
    assert mine == pytest.approx(builtin, abs=1e-3)
    assert len(calls) < 200


def test_ordered_parameters_are_kept_in_order_though_the_density_allows_both():
    def density(t, mu1, mu2):
        return sum(stats.lognorm.pdf(t, 0.3, scale=np.exp(mu)) for mu in (mu1, mu2)) / 2

    priors, fixed = {"mu1": "normal(1.5,1)", "mu2": "normal(1.5,1)"}, {"sigma1": 0.3, "sigma2": 0.3}
    selection = lf.Selection.from_threshold(2, noise=0.4)
    theta = 1.2, 0.3, 2.2, 0.3, 0.5
    pulses = lf.simulate_pulses("double-lognormal", theta, selection, n_total=300).brightness
    mine = lf.Model("mine", density, priors, ordered=("mu1", "mu2"))
    own, builtin = (
        lf.fit(pulses, selection, max_pulses=1000, models=model, priors=given).ranked_models[0]
        for model, given in ((mine, {}), ("double-lognormal", priors | fixed | {"fraction": 0.5}))
    )
    assert (own.samples["mu1"] < own.samples["mu2"]).all()
    assert own.log_evidence == pytest.approx(builtin.log_evidence, abs=0.01)
