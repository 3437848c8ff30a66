"""The figure of the fit shows the estimate, and drawing leaves the caller's logging alone."""

import logging

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from benchmarks import width_sources
from lunfit_hpc.plots.corner import corner_figure
from lunfit_hpc.plots.detections import Bins, intrinsic
from lunfit_hpc.plots.rates import cumulative_figure, observations_figure
from lunfit_hpc.plots.result import fit_figure
from lunfit_hpc.plots.style import brightness_label


def narrow(telescope, rng):
    pulses = lf.simulate_pulses("lognormal", [1.0, 0.35], telescope, n_detected=500, seed=rng)
    return lf.fit(pulses.brightness, telescope, max_pulses=5000)


def in_erg(telescope, rng):
    energies, selection = 1e37 * rng.lognormal(1, 1.5, 600), lf.Selection.from_threshold(1e37)
    return lf.fit(energies, selection, obs_time=3600, unit="erg")


def in_groups(telescope, rng):
    groups = [lf.Group(name, telescope, 500.0, scale=scale) for name, scale in (("a", 1), ("b", 2))]
    seen = [
        lf.simulate_pulses("lognormal", [mu, 0.5], telescope, n_total=300, seed=rng).brightness
        for mu in (1.3, 1.3 - np.log(2))
    ]
    names = np.repeat(["a", "b"], [len(each) for each in seen])
    return lf.fit(np.concatenate(seen), groups, group=names, period=0.5)


def with_widths(telescope, rng):
    selection = width_sources.selection(width_sources.WIDTHS, 12, rng)
    brightness, width_ms = width_sources.pulses(200, rng)
    options = {"models": ["flexible", "exponential"], "fixed_selection": True, "checks": False}
    return lf.fit(brightness, selection, width_ms=width_ms, max_pulses=3000, **options)


@pytest.mark.parametrize("source", [narrow, in_erg, in_groups, with_widths])
def test_the_stored_estimate_fits_the_pulses_and_its_band_opens(telescope, tmp_path, source):
    source(telescope, np.random.default_rng(5)).save(tmp_path / "result.h5")
    result = lf.load(tmp_path / "result.h5")
    main, residuals = fit_figure(result).subfigs[0].axes[:2]
    assert 0.1 < np.mean(residuals.lines[0].get_ydata() ** 2) < 2.5
    (band,) = (each for each in main.collections if each.get_label() == "intrinsic, 95 %")
    brightness, height = band.get_paths()[0].vertices.T

    def spread(place):
        ends = height[brightness == brightness[np.abs(brightness - place).argmin()]]
        return ends.max() / ends.min()

    assert main.get_xlim()[0] < (below := result.dataset.cut / 3)
    assert spread(below) > 2 * spread(np.median(result.dataset.brightness))


def test_the_area_under_each_intrinsic_curve_is_its_n(telescope):
    brightness = np.random.default_rng(6).lognormal(3, 0.5, 2000)
    result = lf.fit(brightness, telescope, max_pulses=5000)
    bins, counts = Bins.of(result.dataset), result.estimate.samples["N"]
    curves = intrinsic(result.estimate.curves, counts, bins)
    areas = np.trapezoid(curves, np.log(bins.true)) / np.log(bins.edges[1] / bins.edges[0])
    assert bins.logarithmic and np.median(areas / counts[: len(areas)]) == pytest.approx(
        1, abs=0.01
    )


def test_one_pulse_has_both_panels_and_named_models_have_one(telescope, sparse_result):
    assert len(fit_figure(lf.fit([5.0], telescope, max_pulses=100)).subfigs) == 2
    assert len(fit_figure(sparse_result).subfigs) == 1


@pytest.fixture
def sparse_result(telescope):
    """A posterior in which N is always the same, so that its contours are degenerate."""
    return lf.fit([30.0, 40.0, 50.0], telescope, max_pulses=3, models="lognormal", checks=False)


@pytest.mark.parametrize("level", [logging.NOTSET, logging.INFO, logging.CRITICAL])
def test_a_corner_plot_keeps_logging_disabled_and_logs_nothing(sparse_result, caplog, level):
    logging.disable(level)
    try:
        assert corner_figure(sparse_result, "lognormal").axes
        assert logging.root.manager.disable == level
    finally:
        logging.disable(logging.NOTSET)
    assert [record.message for record in caplog.records if record.name == "root"] == []


def test_the_cumulative_figure_shows_the_true_rate_as_corrected_and_as_fitted(telescope):
    pulses = lf.simulate_pulses("lognormal", [0.7, 0.6], telescope, n_total=8000).brightness
    result = lf.fit(pulses, telescope, obs_time=7200, models="lognormal", unit="Jy ms")
    (axes,) = cumulative_figure(result).axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert axes.get_xlabel() == "fluence (Jy ms)" and "per hour" in axes.get_ylabel()
    assert axes.patches[0].get_data().values[[0, -1]].tolist() == [len(pulses) / 2, 0.5]
    fitted = next(line for line in axes.lines if line.get_label() == "lognormal model")
    for line in (axes.containers[0].lines[0], fitted):
        x, rate = line.get_xydata()[line.get_xdata() < 5].T
        assert rate == pytest.approx(4000 * stats.lognorm(0.6, scale=np.exp(0.7)).sf(x), rel=0.16)


def test_an_empty_night_is_drawn_as_a_limit():
    step = lf.Selection.from_threshold(1)
    groups = [lf.Group(str(n), step, 3600, start_mjd=60000.5 + n) for n in range(2)]
    result = lf.fit([2, 3, 4], groups, mjd=[60000.51] * 3, models="exponential")
    (axes,) = observations_figure(result).axes
    assert axes.containers[0].lines[0].get_xydata().ravel() == pytest.approx([60000.5, 3])
    assert axes.lines[-1].get_xydata().ravel() == pytest.approx([60001.5, np.log(20)])


@pytest.mark.parametrize(
    ("unit", "quantity"),
    [
        ("mJy ms", "fluence"),
        ("mJy", "flux density"),
        ("1e37 erg", "energy"),
        ("erg/Hz", "spectral energy"),
        ("erg/s/Hz", "spectral luminosity"),
        ("counts", "brightness"),
    ],
)
def test_an_axis_names_the_quantity_and_the_unit(unit, quantity):
    assert brightness_label(unit) == f"{quantity} ({unit})"


def test_a_schechter_function_is_drawn_with_one_edge_and_no_steps():
    pulses = stats.gamma(0.3, scale=600).isf(np.linspace(0.005, 0.6, 120))
    result = lf.fit(pulses, lf.Selection.from_threshold(20), max_pulses=10**5, models="schechter")
    curve = next(line for line in fit_figure(result).axes[0].lines if line.get_linestyle() == "--")
    height = curve.get_ydata()[curve.get_ydata() > 0]
    assert (np.diff(np.log(height), 2) < 1e-9).all()


def test_a_corner_plot_has_no_islands_where_n_takes_few_values():
    pulses = stats.lognorm(0.5, scale=np.exp(2)).ppf((np.arange(160) + 0.5) / 160)
    result = lf.fit(pulses, lf.Selection.from_threshold(1.8), max_pulses=999, models="lognormal")
    count = result.estimate.N
    assert 2 <= count.upper95 - count.lower95 < 10
    for axes in corner_figure(result, "lognormal").axes[6:8]:
        inner = axes.collections[-1].get_paths()[-1]
        assert np.count_nonzero(inner.codes == inner.MOVETO) == 1
