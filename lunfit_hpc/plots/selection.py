"""Recovery against true and measured brightness."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lunfit_hpc.plots.style import BLUE, GREY, RED, plain, styled
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.recovery import quantile_bins
from lunfit_kernels.arrays import Flags, Floats


@styled
def selection_figure(selection: Selection, unit: str | None = None) -> Figure:
    """The selection against true and against measured brightness, with the injections' points."""
    injections, unit = selection.injections, plain(unit or selection.unit)
    has_measured = injections is not None and injections.measured is not None
    figure = Figure(figsize=(11.0 if has_measured else 7.6, 3.5))
    against_true, against_measured, *scatter = figure.subplots(1, 3 if has_measured else 2)
    curve = selection.curve
    turned_on = curve.turn_on(0.98) or curve.start
    top = 1.6 * max(turned_on, selection.cut, 0.0) + 3 * selection.noise or 1.0
    if injections is not None:
        highest = float(injections.injected.max())
        falls = curve(highest) < 0.9 * curve(turned_on)
        top = highest if falls else min(highest, 2 * top)
    brightness = np.linspace(0, top, 400)

    against_true.plot(brightness, curve.convolved(selection.noise, brightness), label="model")
    against_true.plot(brightness, selection.true_recovery(brightness), "--", label="with the cut")
    against_measured.plot(brightness, curve(brightness), label=selection.method)
    against_measured.axvline(selection.cut, color=RED, linestyle="--", label="cut")
    if replicas := selection.replicas:
        spread = np.std([replica.curve(brightness) for replica in replicas], axis=0)
        band = np.clip(curve(brightness) + np.array([[-1], [1]]) * spread, 0, 1)
        against_measured.fill_between(brightness, *band, color=BLUE, alpha=0.25, linewidth=0)
    if injections is not None:
        _binomial_points(against_true, injections.injected, injections.detected, top)
    if injections is not None and injections.measured is not None:
        measured = selection.calibrated(injections.measured)
        if selection.method == "direct":
            _binomial_points(against_measured, measured, injections.detected, top)
        _scatter(scatter[0], injections.injected, measured, injections.detected)
        kind = "calibrated" if selection.calibration else "measured"
        scatter[0].set(xlabel=f"injected {unit}", ylabel=f"{kind} {unit}")
    for axes, name, symbol in (
        (against_true, "true", "S_T"),
        (against_measured, "measured", r"S_\mathrm{det}"),
    ):
        axes.set(xlabel=f"{name} {unit}", ylabel=rf"$P(\mathrm{{det}}\,|\,{symbol})$")
        axes.set(xlim=(0, top), ylim=(-0.04, 1.04))
        axes.legend(loc="lower right")
    return figure


def _binomial_points(axes: Axes, brightness: Floats, detected: Flags, top: float) -> None:
    """Recovered fractions with Wilson's 68 % intervals, which hold at 0 and 1 too."""
    shown = np.isfinite(brightness) & (brightness <= top)
    if not shown.any():
        return
    bins = quantile_bins(brightness[shown], int(np.clip(shown.sum() // 20, 5, 30)))
    trials = np.bincount(bins)
    fraction = np.bincount(bins, detected[shown]) / trials
    centre = (fraction * trials + 0.5) / (trials + 1)
    half = np.sqrt(fraction * (1 - fraction) * trials + 0.25) / (trials + 1)
    errors = np.abs([fraction - centre + half, centre + half - fraction])
    places = np.bincount(bins, brightness[shown]) / trials
    axes.errorbar(
        places, fraction, errors, fmt="o", color="black", ms=3, lw=0.8, label="injections"
    )


def _scatter(axes: Axes, injected: Floats, measured: Floats, detected: Flags) -> None:
    shown = slice(None, None, len(injected) // 5000 + 1)
    for chosen, colour, label in ((~detected, GREY, "missed"), (detected, BLUE, "recovered")):
        x, y = injected[shown][chosen[shown]], measured[shown][chosen[shown]]
        axes.plot(x, y, ".", color=colour, ms=2, alpha=0.5, label=label, rasterized=True)
    low, high = np.nanquantile(measured, [0.001, 0.999])
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8, label="no bias")
    axes.set_ylim(min(low, 0) - 0.05 * abs(high), 1.05 * max(high, injected.max()))
    axes.legend(loc="upper left", markerscale=4)
