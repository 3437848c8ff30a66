"""The model of nulling, on energies with a known truth."""

import numpy as np
import pytest
from scipy import stats

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.records import RotationEnergies
from lunfit_hpc.nulling.response import EnergyResponse
from tests.helpers import codes
from tests.nulling.sources import assert_covers, emitting, table

TRANSIT = 0.1 ** np.linspace(-1, 1, 1200) ** 2


def test_the_response_is_the_measured_noise_convolved_with_the_pulse():
    rng, noise = np.random.default_rng(1), stats.t(4)
    response = EnergyResponse.of(np.array([40.0]), noise.rvs((400_000, 1), random_state=rng))
    inner = response.edges[1:-1]
    assert response.null.cumsum()[:-1] == pytest.approx(noise.cdf(inner), abs=0.004)
    assert response.null[response.edges[:-1] > 6].sum() == pytest.approx(
        noise.sf(inner[inner > 6][0]), rel=0.15
    )
    pulses = rng.lognormal(np.log(6), 0.5, 400_000) + noise.rvs(400_000, random_state=rng)
    found = response.lognormal(np.log([6.0]), 0.5)[:, 0].cumsum()[:-1]
    assert found == pytest.approx([(pulses < edge).mean() for edge in inner], abs=0.008)


@pytest.mark.parametrize(
    "pulses",
    [
        lambda rng, n: rng.lognormal(np.log(8), 0.5, n),
        lambda rng, n: rng.gamma(2, 6, n),
        lambda rng, n: np.full(n, 4.0),
        lambda rng, n: np.full(n, 8.0),
        lambda rng, n: np.full(n, 300.0),
        lambda rng, n: rng.lognormal(np.log(14), 0.5, n) * TRANSIT,
    ],
)
def test_n_is_covered_whatever_the_pulses(pulses):
    rng = np.random.default_rng(2)
    emits = emitting(rng, 1200, 0.4)
    fit = fit_rotations(table(rng, emits * pulses(rng, 1200)))
    assert fit.kind == "measurement" and fit.nulling_fraction.std() < 0.03
    assert_covers(fit.n_pulses, emits.sum())
    assert np.mean((fit.null_probability < 0.5) == emits) > 0.88


def test_a_fade_is_not_a_null_and_its_gain_is_found():
    rng = np.random.default_rng(3)
    fit = fit_rotations(table(rng, rng.lognormal(np.log(10), 0.5, 1200) * TRANSIT))
    assert fit.kind == "no_nulling" and fit.null_emission_limit is None
    assert np.std(np.log(fit.gain / TRANSIT)) < 0.15


def test_long_nulls_are_not_fades_and_their_lengths_are_found():
    rng = np.random.default_rng(4)
    emits = emitting(rng, 4000, 0.3, null_length=30)
    fit = fit_rotations(table(rng, emits * rng.lognormal(np.log(3), 0.5, 4000)))
    assert_covers(fit.n_pulses, emits.sum())
    changes = np.count_nonzero(np.diff(emits)) / 2
    assert np.median(fit.null_length) == pytest.approx((~emits).sum() / changes, rel=0.2)
    assert np.median(fit.burst_length) == pytest.approx(emits.sum() / changes, rel=0.2)
    assert 0 < fit.null_emission_limit < 0.05 and np.ptp(np.log(fit.gain)) < 0.5


def test_observations_may_differ_in_gain_noise_and_baseline():
    rng, day = np.random.default_rng(5), np.repeat([0, 1, 2], 400)
    emits = emitting(rng, 1200, 0.5)
    pulses = emits * rng.lognormal(0, 0.5, 1200) * np.array([20, 5, 9])[day]
    unit, baseline = np.array([1, 50, 0.1])[day], np.array([0, 7, -3])[day]
    on, off = (unit * (each + rng.normal(size=1200) + baseline) for each in (pulses, 0))
    fit = fit_rotations(RotationEnergies.from_table(on, off, day))
    assert_covers(fit.n_pulses, emits.sum())
    assert fit.gain[200] / fit.gain[600] == pytest.approx(4, rel=0.3)


def test_heavy_tails_of_the_noise_are_not_pulses():
    rng = np.random.default_rng(6)
    emits = emitting(rng, 12_000, 0.99)
    energies = table(
        rng, emits * rng.lognormal(np.log(14), 0.4, 12_000), noise=lambda n: rng.standard_t(4, n)
    )
    fit = fit_rotations(energies)
    assert (energies.on > 3).sum() > 2.2 * emits.sum()
    assert_covers(fit.n_pulses, emits.sum())
    assert np.median(fit.n_pulses) == pytest.approx(emits.sum(), rel=0.35)


def test_zapped_rotations_are_missing_and_not_nulls():
    rng = np.random.default_rng(7)
    emits, zapped = emitting(rng, 600, 0.3), rng.random(600) < 0.25
    on, off = emits * rng.lognormal(4, 0.3, 600) + rng.normal(size=600), rng.normal(size=600)
    fit = fit_rotations(RotationEnergies.from_table(on * ~zapped, off * ~zapped))
    assert fit.n_rotations == (~zapped).sum()
    assert np.median(fit.n_pulses) == (emits & ~zapped).sum()
    assert np.array_equal(np.isnan(fit.null_probability), zapped)


def test_noise_alone_is_no_measurement_and_too_little_is_refused():
    rng = np.random.default_rng(8)
    fit = fit_rotations(table(rng, np.zeros(500)))
    assert fit.kind == "limit" and "No pulse is visible" in fit.unusable
    with pytest.raises(InputError, match="19 rotations are too few"):
        fit_rotations(table(rng, np.ones(19)))


def test_an_observation_without_the_source_is_pointed_out():
    rng, day = np.random.default_rng(9), np.repeat(["a", "b", "c"], 200)
    pulses = emitting(rng, 600, 0.2) * rng.lognormal(2.5, 0.4, 600) * (day != "b")
    fit = fit_rotations(table(rng, pulses, day))
    assert "seen in b," in fit.warnings[codes(fit).index("silent_observation")].message


def test_a_real_table_whose_windows_differ_in_noise_is_not_trusted(shared):
    rows = read_table(shared / "data/nulling/j1559_parkes.csv")
    columns = rows.numbers("on"), rows.numbers("off"), rows.text("observation")
    fit = fit_rotations(RotationEnergies.from_table(*columns))
    assert "poor_fit" in codes(fit) and fit.nulling_fraction.max() < 0.25
