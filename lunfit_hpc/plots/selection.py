"""A selection function against the injections that it was estimated from."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lunfit_hpc.plots.style import BLUE, GREY, RED, brightness_label, styled
from lunfit_hpc.selection.checks import counted, measured_brightness
from lunfit_hpc.selection.equations import SelectionFunction, chance_in_bins
from lunfit_hpc.selection.paper import paper_method
from lunfit_hpc.selection.recovery import quantile_bins
from lunfit_kernels.arrays import Flags, Floats

_PERCENTILES = np.array([16, 50, 84])
_MOST_DOTS = 5000


@styled
def selection_figure(selection: SelectionFunction, unit: str | None = None) -> Figure:
    """Recovery against true and against measured brightness, and the measurement's error."""
    injections, unit = selection.injections, brightness_label(unit or selection.unit)
    has_measured = injections is not None and injections.measured is not None
    figure = Figure(figsize=(11.0 if has_measured else 7.6, 3.5))
    against_true, against_measured, *errors = figure.subplots(1, 3 if has_measured else 2)
    top_true, top_measured = _ranges(selection)
    _draw_against_true(against_true, selection, top_true)
    _draw_against_measured(against_measured, selection, top_measured)
    for axes, name, symbol, top in (
        (against_true, "true", "S_T", top_true),
        (against_measured, "measured", r"S_\mathrm{det}", top_measured),
    ):
        axes.set(xlabel=f"{name} {unit}", ylabel=rf"$P(\mathrm{{det}}\,|\,{symbol})$")
        axes.set(xlim=(0, top), ylim=(-0.04, 1.04))
        axes.legend(loc="lower right")
    if has_measured:
        _draw_errors(errors[0], selection)
        kind = "calibrated" if selection.calibration else "measured"
        errors[0].set(xlabel=f"injected {unit}", ylabel=f"{kind} − injected {unit}")
    return figure


def _ranges(selection: SelectionFunction) -> tuple[float, float]:
    """The highest true and measured brightness to show: well past the turn-on, and any fall."""
    curve = selection.curve
    turned_on = curve.turn_on(0.98) or curve.start
    top = 1.6 * max(turned_on, selection.cut, 0.0) + 3 * selection.noise or 1.0
    if selection.injections is None:
        return top, top
    highest = float(selection.injections.injected.max())
    if selection.empirical is not None:
        turned_on = selection.recovery.turn_on(0.95)
        top = 1.6 * turned_on or highest
    first, last = selection.recovery_before_cut([turned_on, highest])
    top = highest if last < 0.9 * first else min(highest, 1.5 * top)
    if selection.empirical is None:
        return top, top
    return top, float(selection.empirical.quantile(np.array([top]), 0.5)[0])


def _draw_against_true(axes: Axes, selection: SelectionFunction, top: float) -> None:
    t = np.linspace(0, top, 400)
    if selection.is_gaussian:  # the empirical method models only the injections above the cut
        axes.plot(t, selection.recovery_before_cut(t), color=GREY, label="found")
    axes.plot(t, selection.true_recovery(t), color=BLUE, label="above the cut")
    if injections := selection.injections:
        found = injections.detected.astype(float)
        label = None if selection.is_gaussian else "also under the cut"
        label = "injections" if injections.measured is None else label
        _binomial_points(axes, injections.injected, found, top, GREY, label)
        if injections.measured is not None:
            _binomial_points(
                axes, injections.injected, counted(selection), top, "black", "injections"
            )


def _draw_against_measured(axes: Axes, selection: SelectionFunction, top: float) -> None:
    s = np.linspace(0, top, 400)
    # The empirical method's D(s) is raised to suit any source, so injections may lie under it.
    label = selection.method if selection.is_gaussian else "upper bound"
    axes.plot(s, selection.curve(s), color=BLUE, label=label)
    axes.axvline(selection.cut, color=RED, linestyle="--", label="cut")
    if replicas := selection.replicas:
        band = np.percentile([replica.curve(s) for replica in replicas], (16, 84), axis=0)
        axes.fill_between(s, *band, color=BLUE, alpha=0.25, linewidth=0)
    injections = selection.injections
    if injections is not None and paper_method(injections) == "direct":
        found = injections.detected.astype(float)
        _binomial_points(axes, measured_brightness(selection), found, top, "black", "injections")


def _binomial_points(
    axes: Axes, brightness: Floats, found: Floats, top: float, colour: str, label: str | None
) -> None:
    """Recovered fractions with Wilson's 68 % intervals, which hold at 0 and 1 too."""
    shown = np.isfinite(brightness) & (brightness <= top)
    if not shown.any():
        return
    bins = quantile_bins(brightness[shown], int(np.clip(shown.sum() // 20, 5, 30)))
    trials = np.bincount(bins)
    fraction = np.bincount(bins, found[shown]) / trials
    centre = (fraction * trials + 0.5) / (trials + 1)
    half = np.sqrt(fraction * (1 - fraction) * trials + 0.25) / (trials + 1)
    errors = np.abs([fraction - centre + half, centre + half - fraction])
    places = np.bincount(bins, brightness[shown]) / trials
    axes.errorbar(places, fraction, errors, fmt="o", color=colour, ms=3, lw=0.8, label=label)


def _draw_errors(axes: Axes, selection: SelectionFunction) -> None:
    """s − t of the injections, with the median and 68 % range of those that count."""
    assert selection.injections is not None
    t, s = selection.injections.injected, measured_brightness(selection)
    counts: Flags = selection.injections.detected & (s >= selection.cut)
    shown = slice(None, None, len(t) // _MOST_DOTS + 1)
    axes.plot(t[shown], (s - t)[shown], ".", color=GREY, ms=1.5, alpha=0.3, rasterized=True)
    axes.axhline(0, color=GREY, linewidth=0.8)
    if not counts.any():
        return
    t, error = t[counts], (s - t)[counts]
    bins = quantile_bins(t, int(np.clip(len(t) // 60, 2, 16)))
    members = [bins == number for number in range(bins.max() + 1)]
    places = np.array([t[rows].mean() for rows in members])
    low, median, high = np.transpose([np.percentile(error[rows], _PERCENTILES) for rows in members])
    axes.errorbar(
        places, median, (median - low, high - median), fmt="o", color="black", ms=3, lw=0.8,
        label="injections above the cut",
    )  # fmt: skip

    margin = float((high - low).max()) + selection.noise or 0.1 * float(t.max()) or 1.0
    limits = min(low.min(), 0) - margin, max(high.max(), 0) + margin
    levels, errors = np.quantile(t, np.linspace(0.01, 1, 80)), np.linspace(*limits, 400)
    edges = np.concatenate(([-np.inf], errors, [np.inf]))[:, None] + levels
    below = chance_in_bins(selection, edges, levels).cumsum(axis=0)
    low, median, high = np.transpose(
        [np.interp(column[-1] * _PERCENTILES / 100, column[:-1], errors) for column in below.T]
    )
    axes.fill_between(levels, low, high, color=BLUE, alpha=0.25, linewidth=0)
    axes.plot(levels, median, color=BLUE, label="model: median and 68 %")
    axes.set_ylim(*limits)
    axes.legend(loc="best")
