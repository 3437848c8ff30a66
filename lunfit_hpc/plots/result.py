"""The figures of a result: the pulses with the fitted curves, and corner plots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.plots.corner import corner_figure
from lunfit_hpc.plots.selection import selection_figure
from lunfit_hpc.plots.style import COLOURS, GREY, plain, styled
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.results.result import Result
from lunfit_kernels.arrays import Floats

_MOST_MODELS = 4  # in the figure of the fit
_STEPS_PER_BIN = 6


def result_figures(result: Result) -> dict[str, Figure]:
    """`fit`, `corner_<model>` for each model, and `selection` or `selection_<number>`."""
    figures = {"fit": fit_figure(result)} if result.n_detected else {}
    figures |= {f"corner_{name}": corner_figure(result, name) for name in result.models}
    selections = list(dict.fromkeys(group.selection for group in result.groups))
    unit = result.unit if all(group.scale == 1 for group in result.groups) else None
    if len(selections) == 1:
        return figures | {"selection": selection_figure(selections[0], unit)}
    measured = [(n, s) for n, s in enumerate(selections, 1) if s.injections is not None]
    return figures | {f"selection_{n}": selection_figure(s, unit) for n, s in measured[:12]}


@styled
def fit_figure(result: Result) -> Figure:
    """The detections, each model's fitted and intrinsic curves, the selection, and residuals."""
    dataset = result.dataset
    brightness = dataset.brightness
    logarithmic = bool(0 < 8 * brightness.min() < brightness.max())
    fine = _fine_edges(brightness, dataset.cut, logarithmic)
    edges, middles = fine[::_STEPS_PER_BIN], (fine[1:] + fine[:-1]) / 2
    centres = fine[_STEPS_PER_BIN // 2 :: _STEPS_PER_BIN]
    counts = np.histogram(brightness, edges)[0]

    figure = Figure(figsize=(6.6, 5.8))
    main, residuals = figure.subplots(2, 1, sharex=True, height_ratios=(3.2, 1))
    main.stairs(counts, edges, fill=True, color="0.86", label="detected pulses")
    main.errorbar(centres, counts, np.sqrt(counts), fmt="none", color=GREY, linewidth=0.8)
    left = edges[0] / 6 if logarithmic else min(edges[0], 0.0)
    space = np.geomspace if logarithmic else np.linspace
    true = space(left, edges[-1], 400)
    ranked = result.ranked_models[:_MOST_MODELS]
    peaks = []
    for colour, fitted in zip(COLOURS, ranked, strict=False):
        expected = _expected_counts(fitted, dataset, fine)
        low, middle, high = np.quantile(expected * _STEPS_PER_BIN, [0.16, 0.5, 0.84], axis=0)
        p_value = fitted.fit_p_value
        check = (
            ""
            if p_value is None
            else f" ($p$ = {p_value:.2g})"
            if p_value > 1e-3
            else " ($p$ < 0.001)"
        )
        main.plot(middles, middle, color=colour, label=fitted.name + check)
        main.fill_between(middles, low, high, color=colour, alpha=0.25, linewidth=0)
        bin_width = true * np.log(edges[1] / edges[0]) if logarithmic else edges[1] - edges[0]
        intrinsic = _intrinsic(fitted, true) * bin_width
        main.plot(true, intrinsic, "--", color=colour, linewidth=1)
        peaks.append(intrinsic.max())
        in_bins = expected.mean(axis=0).reshape(-1, _STEPS_PER_BIN).sum(axis=1)
        residuals.plot(centres, _deviance(counts, in_bins), "o", color=colour, markersize=3)
    main.plot([], [], "--", color="black", linewidth=1, label="intrinsic")
    main.plot([], [], ":", color="black", label="selection")
    _selection_axis(main, dataset, true)

    if logarithmic:
        main.set(
            xscale="log",
            yscale="log",
            ylim=(0.5, 4 * max(counts.max(), min(peaks[0], 30 * counts.max()))),
        )
        _plain_log_ticks(residuals, left, edges[-1])
    else:
        main.set_ylim(
            0, 1.25 * max(counts.max() + counts.max() ** 0.5, min(peaks[0], 3 * counts.max()))
        )
    main.set(xlim=(left, edges[-1]), ylabel="pulses per bin", title=plain(result.source or ""))
    # Outside, since the pulses and the curves may lie anywhere.
    figure.legend(loc="outside lower center", ncols=3, fontsize=9, columnspacing=1.2)
    residuals.axhspan(-2, 2, color="0.92", zorder=0)
    residuals.axhline(0, color="black", linewidth=0.6)
    reach = min(max(3.5, *np.abs(residuals.get_ylim())), 15)
    residuals.set(xlabel=plain(result.unit), ylabel=r"residual ($\sigma$)", ylim=(-reach, reach))
    return figure


def _fine_edges(brightness: Floats, cut: float, logarithmic: bool) -> Floats:
    """Edges of the bins, each divided into steps along which the curves are drawn."""
    low, high = float(brightness.min()), float(brightness.max())
    size = int(np.clip(1.3 * len(brightness) ** 0.5, 6, 45)) * _STEPS_PER_BIN + 1
    if logarithmic:
        return np.geomspace(cut if cut > low / 2 else low, high * 1.01, size)
    span = high - low or 0.2 * abs(high) or 1.0
    return np.linspace(max(cut, low - 0.2 * span), high + 0.1 * span, size)


def _expected_counts(fitted: ModelResult, dataset: Dataset, edges: Floats) -> Floats:
    """(samples, bins): where the n detections should fall."""
    model, thetas = fitted.curves
    fractions = sum(
        seen.share * seen.bin_fractions(model, thetas, edges) for seen in dataset.likelihoods
    )
    total = sum(seen.share * seen.integrate(model, thetas)[1] for seen in dataset.likelihoods)
    return dataset.n_detected * np.asarray(fractions) / np.reshape(total, (-1, 1))


def _intrinsic(fitted: ModelResult, true: Floats) -> Floats:
    """The median of N g(t)."""
    model, thetas = fitted.curves
    pairs = zip(fitted.samples["N"], thetas, strict=False)
    return np.median([count * model.density(true, *theta) for count, theta in pairs], axis=0)


def _deviance(counts: np.ndarray, expected: Floats) -> Floats:
    """Poisson residuals in σ, which stay fair where few are expected."""
    expected = np.maximum(expected, 1e-300)
    half = expected - counts + counts * np.log(np.maximum(counts, 1e-300) / expected)
    return np.sign(counts - expected) * np.sqrt(2 * np.maximum(half, 0))


def _selection_axis(main: Axes, dataset: Dataset, brightness: Floats) -> None:
    pairs = zip(dataset.groups, dataset.likelihoods, strict=True)
    chance = sum(seen.share * group.selection(brightness / group.scale) for group, seen in pairs)
    main.tick_params(which="both", right=False)
    axes: Any = main.twinx()
    axes.plot(brightness, chance, ":", color="black")
    axes.set(ylim=(0, 1.05), ylabel="probability of detection")


def _plain_log_ticks(axes: Axes, low: float, high: float) -> None:
    if low > 1e-3 and high < 1e5:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
