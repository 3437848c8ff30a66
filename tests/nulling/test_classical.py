"""Ritchings' method and the mixture against independent sums and known truth."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

from lunfit_hpc import measure_nulling
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table, write_csv
from lunfit_hpc.nulling.classical import fit_classical
from lunfit_hpc.nulling.mixture import components, compress
from lunfit_kernels.mixture import noisy_lognormal
from tests.helpers import codes


def simulate(count, fraction, emit, seed=0):
    rng = np.random.default_rng(seed)
    null = rng.random(count) < fraction
    return (
        np.where(null, 0, emit(rng, count)) + rng.normal(size=count),
        rng.normal(size=count),
        null,
    )


def lognormal(mu, sigma):
    return lambda rng, count: rng.lognormal(mu, sigma, count)


def gaussian(mean, sigma):
    return lambda rng, count: rng.normal(mean, sigma, count)


@pytest.mark.parametrize("mu", [-1.6, 0.5, 3.0, 9.0])
@pytest.mark.parametrize("sigma", [0.01, 0.4, 2.0])
def test_the_convolution_against_a_fine_sum(mu, sigma):
    for x in (-3, 0, 2, 7, *np.exp(mu + sigma * np.array([-2, 0, 3]))):
        ends = np.log(np.maximum([x - 10, max(x, 0) + 10], 1e-30))
        u = np.linspace(*np.clip(ends, mu - 10 * sigma, mu + 10 * sigma), 20_001)
        exact = integrate.simpson(stats.norm.pdf(u, mu, sigma) * stats.norm.pdf(x - np.exp(u)), x=u)
        found = noisy_lognormal(np.array([[x]], float), np.array([mu]), np.array([sigma]))
        assert found[0, 0] == pytest.approx(exact, rel=2e-4, abs=1e-11)


@pytest.mark.parametrize("emission", ["gaussian", "lognormal"])
def test_binning_leaves_the_likelihood_alone(emission):
    on = simulate(20_000, 0.4, lognormal(1.5, 0.6))[0]
    samples = np.array([[0.4, 4.5, 0.6, 0, 1], [0.41, 4.6, 0.58, 0.01, 1.01]])
    nodes, weights = compress(on)
    full = np.log(sum(components(emission, samples, on))).sum(axis=1)
    binned = np.log(sum(components(emission, samples, nodes))) @ weights
    assert len(nodes) < 200
    assert np.diff(binned) == pytest.approx(np.diff(full), abs=0.02)


def test_well_separated_pulses_give_the_binomial_answer():
    on, off, null = simulate(400, 0.3, gaussian(40, 3))
    result = fit_classical(on, off)
    exact = stats.beta(null.sum() + 1, (~null).sum() + 1).ppf([0.1587, 0.5, 0.8413])
    found = [result.mixture[key] for key in ("lower", "median", "upper")]
    assert found == pytest.approx(exact, abs=0.003)
    assert result.null_probability == pytest.approx(null * 1.0, abs=1e-4)
    assert result.ritchings["median"] == pytest.approx((on < 0).sum() / (off < 0).sum(), abs=0.003)
    assert not result.warnings


@pytest.mark.parametrize(
    ("form", "emit", "truth"),
    [
        ("lognormal", lognormal(0.8, 0.6), {"mu": 0.8, "sigma": 0.6}),
        ("gaussian", gaussian(3, 1.8), {"mean": 3, "sigma": 1.8}),
    ],
)
def test_faint_pulses_bias_ritchings_but_not_the_mixture(form, emit, truth):
    on, off, null = simulate(30_000, 0.3, emit)
    result = fit_classical(on, off)
    assert result.emission[form]["probability"] > 0.9
    for name, value in (truth | {"nulling_fraction": 0.3}).items():
        interval = result.emission[form][name]
        assert abs(interval["median"] - value) < 1.5 * (interval["upper"] - interval["lower"])
    assert result.ritchings["lower95"] > 0.33
    assert codes(result) == ["ritchings_biased"]
    doubtful = abs(result.null_probability - 0.5) < 0.2
    assert null[doubtful].mean() == pytest.approx(
        result.null_probability[doubtful].mean(), abs=0.04
    )


def test_intervals_cover_the_truth():
    covered = []
    for seed, fraction in enumerate(np.linspace(0.05, 0.95, 60)):
        on, off, _ = simulate(400, fraction, gaussian(5, 1), seed)
        result = fit_classical(on, off, emission="gaussian", seed=seed)
        covered.append(
            [x["lower"] < fraction < x["upper"] for x in (result.ritchings, result.mixture)]
        )
    assert np.mean(covered, axis=0) == pytest.approx(0.683, abs=0.2)  # 3.3σ


def test_the_unit_and_baseline_do_not_matter():
    on, off, _ = simulate(500, 0.5, gaussian(5, 1))
    plain = fit_classical(on, off, emission="gaussian")
    scaled = fit_classical(1e30 * (on + 100), 1e30 * (off + 100), emission="gaussian")
    assert scaled.mixture["median"] == pytest.approx(plain.mixture["median"], abs=0.003)
    assert scaled.ritchings["median"] == pytest.approx(plain.ritchings["median"], abs=0.03)


def test_one_giant_pulse_is_emission_and_a_dropout_is_not():
    on, off, _ = simulate(2000, 1, gaussian(0, 1))
    on[0] = 5000
    result = fit_classical(on, off)
    assert 0.99 < result.mixture["lower"] < 1 - 1 / 2000
    assert result.mixture["upper"] < 1 - 0.5 / 2000
    assert result.null_probability[0] < 1e-3
    on, off, null = simulate(1000, 0.4, gaussian(6, 1))
    result = fit_classical(np.append(on, -300), off, emission="gaussian")
    assert result.mixture["median"] == pytest.approx(null.mean(), abs=0.005)
    assert result.null_probability[-1] > 0.999


def test_each_warning_fires_for_its_cause():
    def warnings(on, off):
        return set(codes(fit_classical(on, off, emission="gaussian")))

    on, off, null = simulate(1000, 0.5, gaussian(6, 1))
    assert "no_emission" in warnings(off, off[::-1])
    assert "weakly_constrained" in warnings(off[::-1] + 0.3, off)
    assert warnings(on[np.argsort(null)], off) == {"correlated_rotations"}
    assert warnings(on, np.where(np.arange(1000) % 80, off, 30)) == {"non_gaussian_noise"}
    assert "poor_fit" in warnings(on + 12 * (~null & (np.arange(1000) % 2 == 0)), off)


@pytest.mark.parametrize(
    ("on", "off", "complaint"),
    [
        (range(19), range(19), "too few"),
        (range(30), [0] * 30, "do not measure the noise"),
        ([np.nan] * 30, range(30), "index 0"),
        ([1e30] * 30, range(30), "one unit"),
    ],
)
def test_bad_energies(on, off, complaint):
    with pytest.raises(InputError, match=complaint):
        measure_nulling(on, off)


def test_the_command_on_a_table(lunfit, tmp_path):
    first, second = (simulate(300, fraction, gaussian(9, 1), 3) for fraction in (0.2, 0.7))
    on, off, null = np.concatenate([first, second], axis=1)
    labels = ["a"] * 300 + ["b"] * 295 + ["c"] * 5
    table, out = tmp_path / "onoff.csv", tmp_path / "rotations.csv"
    write_csv(table, {"Off-pulse energy": off, "Observation": labels, "On-pulse energy": on})
    flags = ("--emission", "gaussian", "--per-observation")
    run = lunfit("nulling", table, *flags, "--out", out, "--plots", tmp_path, "--json")
    document = json.loads(run.stdout)
    assert document["mixture"]["median"] == pytest.approx(null.mean(), abs=0.005)
    alone = [each["mixture"]["median"] for each in document["observations"].values()]
    assert alone == pytest.approx([null[:300].mean(), null[300:595].mean()], abs=0.01)
    assert "observation_skipped" in run.stderr
    assert read_table(out).numbers("null_probability").round().tolist() == null.tolist()
    assert (tmp_path / "nulling.png").stat().st_size > 10_000
    assert f"{document['mixture']['median']:.3f}" in lunfit("nulling", out, *flags).stdout
    assert "--on-column" in lunfit("nulling", out, "--on-column", "x", status=2).stderr


def test_j1559(lunfit, shared):
    document = lunfit.json("nulling", shared / "data/nulling/j1559_parkes.csv")
    assert document["n_rotations"] == 8575
    assert document["ritchings"]["median"] == pytest.approx(0.38, abs=0.005)
    assert document["mixture"]["upper95"] < document["ritchings"]["lower95"]
    assert {"ritchings_biased", "non_gaussian_noise"} <= {w["code"] for w in document["warnings"]}
