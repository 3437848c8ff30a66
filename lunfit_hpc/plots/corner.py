"""The corner plot of one model's posterior."""

import math

import corner
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from lunfit_hpc.core.formatting import as_latex
from lunfit_hpc.plots.style import BLUE, plain, styled
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.records import functions_of_n
from lunfit_hpc.results.result import Result

_BINS = 24
_LABELS = {
    "N": "$N$",
    "nulling_fraction": "nulling fraction",
    "width_mu": r"$\mu_W$",
    "width_sigma": r"$\sigma_W$",
    "width_slope": r"$b_W$",
}


@styled
def corner_figure(result: Result, name: str) -> Figure:
    """The model's parameters, N and the nulling fraction, with 68 % and 95 % contours."""
    fitted = result.models[name]
    labels = _LABELS | fitted.curves.model.labels
    n_total, count = fitted.samples["N"], fitted.interval("N")
    wanted = [key for key in fitted.priors if np.ptp(fitted.samples[key])]
    if count.upper95 > count.lower95 or not wanted:
        wanted += [key for key in ("N", "nulling_fraction") if key in fitted.samples]
    spread, ends, n_bins = _spread_out(n_total)
    of_n = {"N": lambda n: n} | functions_of_n(result.n_rotations, None)
    columns, names, titles, ranges, bins = [], [], [], [], []
    for key in wanted:
        values, label = fitted.samples[key].astype(float), labels.get(key, plain(key))
        limits = None
        points = Interval.of(fitted.samples[key])
        titles.append(as_latex(str(points)))
        if points.lower95 > 0 and points.upper95 > 30 * points.lower95:
            values, label = (
                np.log10(np.maximum(values, points.lower95 / 10)),
                rf"$\log_{{10}}$ {label}",
            )
        elif abs(exponent := math.floor(math.log10(abs(points.median) or 1))) > 4:
            values, label = values / 10.0**exponent, f"{label} / $10^{{{exponent}}}$"
        elif key in of_n:
            values, limits = of_n[key](spread), sorted(of_n[key](ends))
        ranges.append(limits or _range(values))
        bins.append(n_bins if limits else _BINS)
        columns.append(values)
        names.append(label)

    size = len(columns)
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure = Figure(figsize=(1.0 + 1.65 * max(size, 2),) * 2)
    corner.corner(
        np.column_stack(columns),
        fig=figure,
        labels=names,
        range=ranges,
        bins=bins,
        color=BLUE,
        smooth=0.8,
        levels=(0.683, 0.954),
        quantiles=(0.1587, 0.5, 0.8413),
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        max_n_ticks=5,
        labelpad=0.08,
        quiet=True,  # or corner reports sparse contours through the caller's root logger
    )
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                # A label at the very end would run into the next panel's.
                low, high = axis.get_view_interval()
                if axis.get_label_text() == "$N$":
                    locator.set_params(integer=True, min_n_ticks=1)
                ticks = np.asarray(locator.tick_values(low, high))
                inner = np.abs(ticks - (low + high) / 2) < 0.45 * (high - low)
                axis.set_major_locator(FixedLocator(ticks[inner].tolist()))
    inches = figure.get_figwidth()
    figure.subplots_adjust(1.0 / inches, 1.0 / inches, 1 - 0.15 / inches, 1 - 0.45 / inches)
    for i, title in enumerate(titles):
        figure.axes[i * (size + 1)].set_title(title, fontsize=11)
    known = "" if "N" in wanted else f"$N$ = {count.median:,}"
    heading = "\n".join(filter(None, (plain(result.source or ""), name, known)))
    figure.text(1 - 0.25 / inches, 1 - 0.55 / inches, heading, ha="right", va="top", fontsize=13)
    return figure


def _spread_out(n_total: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Samples of N that are spread evenly over N ± ½, the ends of its axis, and its bins.

    Whole numbers would fill some bins and skip others, and the contours would break into islands.
    So each value of N takes a whole number of bins, or each bin a whole number of values.
    """
    _, index, counts = np.unique(n_total, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(n_total, kind="stable")) - (np.cumsum(counts) - counts)[index]
    spread = n_total + (ranks + 0.5) / counts[index] - 0.5
    low, high = _range(n_total)
    low, values = math.floor(low), math.ceil(high) - math.floor(low) + 1
    if values < _BINS:
        return spread, np.array([low, low + values]) - 0.5, values * round(_BINS / values)
    step = round(values / _BINS)
    bins = math.ceil(values / step)
    return spread, np.array([low, low + bins * step]) - 0.5, bins


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin
