"""Folding and measuring, on series and stacks with a known truth."""

import numpy as np
import pytest

from lunfit_hpc.nulling.energies import series_energies, stack_energies
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.records import PulseStack
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.fold import measure_rotations
from lunfit_hpc.raw.options import RawOptions
from tests.helpers import codes
from tests.nulling.sources import assert_covers, emitting, samples, series

PERIOD = 100.37


def pulsar(seed, count=600, fraction=0.4, period=PERIOD, width=2.0, delay=None):
    rng = np.random.default_rng(seed)
    emits, turns = emitting(rng, count, fraction), np.arange(count) + 0.4
    arrivals = period * (turns + (delay(turns) if delay else 0))
    peaks = emits * rng.lognormal(np.log(6), 0.3, count)
    return samples(rng, int(count * period), arrivals, peaks, width), emits, arrivals


def assert_separated(energies, emits):
    assert len(energies.on) == len(emits)
    assert np.mean((energies.on > 4) == emits) > 0.97


@pytest.mark.parametrize("error", [0, 1e-4, -8e-4])
def test_the_period_and_phase_are_found(error):
    values, emits, arrivals = pulsar(1)
    energies = series_energies([series(values, PERIOD * (1 + error))])
    assert_separated(energies, emits)
    (fold,) = energies.folds
    # The search resolves a drift of one pulse width, here 4.7 samples, over the whole stretch.
    assert fold.period == pytest.approx(PERIOD, abs=4.7 / 600) and not energies.warnings
    assert fold.phase(arrivals) == pytest.approx(0.5, abs=0.025)
    assert not fold.off_pulse(arrivals).any() and fold.off_pulse(arrivals + 30).all()
    assert energies.time == pytest.approx(arrivals, abs=2.5)


def test_an_orbit_is_followed_over_several_stretches():
    values, emits, arrivals = pulsar(2, 5000, delay=lambda n: 0.3 * np.sin(n / 300) ** 2)
    energies = series_energies([series(values, PERIOD)])
    assert energies.folds[0].phase(arrivals) == pytest.approx(0.5, abs=0.06)
    assert abs(len(energies.on) - 5000) <= 2
    assert (energies.on > 4).sum() == pytest.approx(emits.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("factor", "code"),
    [
        (1.01, "period_differs"),
        (2, "period_too_long"),
        (3, "period_too_long"),
        (1.5, "period_too_long"),
        (1 / 2, "period_too_short"),
        (1 / 3, "period_too_short"),
    ],
)
def test_a_wrong_period_is_named(factor, code):
    values, emits, _ = pulsar(3)
    energies = series_energies([series(values, PERIOD * factor)])
    assert code in codes(fit_rotations(energies))
    if code == "period_differs":
        assert_separated(energies, emits)


def test_a_period_that_is_far_off_makes_the_rotations_unusable():
    fit = fit_rotations(series_energies([series(pulsar(4)[0], PERIOD * 1.1371)]))
    assert fit.kind == "limit" and "period" in fit.unusable


@pytest.mark.parametrize("width", [0.7, 2.0, 9.0])
def test_nulls_have_the_distribution_of_the_off_pulse_energies(width):
    values, emits, _ = pulsar(5, 3000, 0.7, width=width)
    values += 3 * np.sin(np.arange(len(values)) / 400) + 50
    energies = series_energies([series(values, PERIOD)])
    nulls, off = energies.on[~emits], energies.off[np.isfinite(energies.off)]
    assert np.nanmean(nulls) == pytest.approx(off.mean(), abs=0.15)
    assert np.nanstd(nulls) == pytest.approx(off.std(), rel=0.08)


@pytest.mark.parametrize("as_stack", [False, True])
@pytest.mark.parametrize("lag", [-0.5, 0.5])
def test_an_interpulse_is_joined_to_the_main_pulse_whose_nulls_it_shares(lag, as_stack):
    rng = np.random.default_rng(6)
    emits, main = emitting(rng, 500, 0.5), 128 * (np.arange(500) + 0.3)
    peaks = np.tile(emits, 2) * rng.lognormal(np.log(np.repeat([6, 5], 500)), 0.3)
    values = samples(rng, 128 * 500, np.append(main, main + 128 * lag), peaks)
    stack = PulseStack("one", values.reshape(500, 128))
    energies = stack_energies([stack]) if as_stack else series_energies([series(values, 128)])
    assert_separated(energies, emits)
    assert np.nanmean(energies.on[emits]) > 13 and not energies.warnings


def test_masked_rotations_are_missing_but_a_few_masked_bins_do_no_harm():
    values, emits, _ = pulsar(7, period=64)
    stack = values.reshape(600, 64) * 1e-3 + np.arange(600)[:, None]
    stack[10:30], stack[50], stack[60, 15:36], stack[100:200, 27] = np.nan, 0, np.nan, np.nan
    energies = stack_energies([PulseStack("one", stack)])
    assert np.flatnonzero(~energies.measured).tolist() == [*range(10, 30), 50, 60]
    assert np.mean(((energies.on > 4) == emits)[energies.measured]) > 0.97


def test_a_drifting_stack_keeps_one_rotation_for_each_row():
    values, emits, _ = pulsar(8, period=64.02)
    assert_separated(
        stack_energies([PulseStack("one", values[: 600 * 64].reshape(600, 64))]), emits
    )


def test_observations_without_a_pulse_still_count():
    rng, all_series, emitted = np.random.default_rng(9), [], []
    for index in range(40):
        emits = emitting(rng, 30, 0.96)
        arrivals = PERIOD * (np.arange(30) + rng.uniform(0.1, 0.9))
        values = samples(rng, int(30 * PERIOD), arrivals, emits * rng.lognormal(1.8, 0.3, 30))
        all_series.append(series(values, PERIOD, str(index)))
        emitted.append(emits.sum())
    energies = series_energies(all_series)
    fit = fit_rotations(energies)
    assert fit.kind == "measurement" and fit.n_rotations == pytest.approx(1200, abs=10)
    assert np.median(fit.n_pulses) == pytest.approx(sum(emitted), abs=4)
    assert_covers(fit.n_pulses, sum(emitted))
    empty = [fold for fold, count in zip(energies.folds, emitted, strict=True) if count == 0]
    assert len(empty) > 3 and np.mean([fold.phase_known.any() for fold in empty]) < 0.3


@pytest.mark.parametrize("as_stack", [False, True])
def test_red_noise_is_not_a_pulsar(as_stack):
    rng = np.random.default_rng(12)
    values = 0.3 * rng.normal(size=300 * 64).cumsum() + rng.normal(size=300 * 64)
    stack = PulseStack("one", values.reshape(300, 64))
    energies = stack_energies([stack]) if as_stack else series_energies([series(values, 63.7)])
    assert "No pulses are seen" in energies.unusable


def test_a_stack_may_be_masked_at_many_phases():
    values, emits, _ = pulsar(13, period=64)
    stack = values.reshape(600, 64)
    stack[:, 45:] = np.nan
    assert_covers(fit_rotations(stack_energies([PulseStack("one", stack)])).n_pulses, emits.sum())


def test_j1807_does_not_null(shared):
    with Farm() as farm:
        path = shared / "data/raw/GBT_J1807-0847.dat"
        fit = fit_rotations(measure_rotations([path], RawOptions(), 0.16371, farm))
    assert (fit.kind, fit.n_rotations) == ("no_nulling", 131)


@pytest.mark.parametrize("cycles", [7.37, 9.002])
def test_mains_does_not_reach_the_energies_even_in_step_with_the_pulsar(cycles):
    values, emits, _ = pulsar(10, width=1.5)
    values += np.sin(2 * np.pi * cycles * np.arange(len(values)) / PERIOD)
    energies = series_energies([series(values, PERIOD)])
    assert_separated(energies, emits)
    assert np.nanstd(energies.on[~emits]) / np.nanmean(energies.on[emits]) < 0.135


@pytest.mark.parametrize(("bins", "count"), [(8, 200), (16, 24), (100, 60), (2048, 40)])
def test_stacks_of_any_size(bins, count):
    rng = np.random.default_rng(11)
    emits, width = emitting(rng, count, 0.3), max(bins / 60, 0.4)
    values = samples(rng, bins * count, bins * (np.arange(count) + 0.7), 25.0 * emits, width)
    fit = fit_rotations(stack_energies([PulseStack("one", values.reshape(count, bins))]))
    assert (fit.n_rotations, np.median(fit.n_pulses)) == (count, emits.sum())
