"""Figures of the raw-data stages: the gallery of fits, and what became of the injections."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from lunfit_hpc.plots.panels import Panel
from lunfit_hpc.plots.style import BLUE, GREY, RED, plain, styled
from lunfit_hpc.results.cutout import Cutout, DynamicSpectrum

_COLUMNS = 4  # of the gallery
_MOST_LEVELS = 48  # more distinct values of S/N than this are binned
_MOST_POINTS = 4000  # a scatter plot is thinned to this many
_SPECTRUM_COLOURS = matplotlib.colormaps["viridis"].with_extremes(bad="white")
_Table = Mapping[str, np.ndarray]


@styled
def gallery_figure(cutouts: Sequence[Cutout]) -> Figure:
    """Each pulse with its fitted Gaussian, above its dedispersed dynamic spectrum.

    Events that were left out are red, and say why.
    """
    columns = max(min(len(cutouts), _COLUMNS), 1)
    rows = max(math.ceil(len(cutouts) / columns), 1)
    has_spectra = any(cutout.spectrum for cutout in cutouts)
    # In inches.
    left, bottom, width, gap, profile, spectrum = 0.75, 0.65, 2.0, 0.5, 0.7, 1.0 * has_spectra
    pitch = profile + spectrum + 0.8
    size = np.array([left + columns * (width + gap) - 0.3, bottom + rows * pitch - 0.25])
    figure = Figure(figsize=tuple(size))
    figure.set_layout_engine("none")
    several = len({cutout.observation for cutout in cutouts}) > 1
    for place, cutout in enumerate(cutouts):
        row, column = divmod(place, columns)
        x, y = left + column * (width + gap), bottom + (rows - 1 - row) * pitch
        times = float(cutout.milliseconds[0]), float(cutout.milliseconds[-1])
        lowest = Panel(figure, (x, y + spectrum, width, profile), times, _heights(cutout))
        _draw_profile(lowest, cutout, several)
        if cutout.spectrum:
            lowest = Panel(figure, (x, y, width, spectrum), times, cutout.spectrum.frequencies)
            _draw_spectrum(lowest, cutout.spectrum)
        lowest.x_ticks(4)
    if not cutouts:
        figure.text(0.5, 0.5, "No pulses", ha="center")
    figure.supxlabel("Time from the event (ms)", fontsize=11, y=0.1 / size[1])
    label = r"Intensity / $\sigma_\mathrm{noise}$"
    label = ("MHz;  " if rows == 1 else "Frequency (MHz);  ") * has_spectra + label
    figure.supylabel(label, fontsize=11, x=0.08 / size[0])
    return figure


def _heights(cutout: Cutout) -> tuple[float, float]:
    """A range that holds the profile, its fit and the noise about 0, with a margin."""
    values = np.concatenate((cutout.values, cutout.model, [-1, 1]))
    values = values[np.isfinite(values)]
    margin = 0.05 * np.ptp(values)
    return values.min() - margin, values.max() + margin


def _draw_profile(panel: Panel, cutout: Cutout, name_observation: bool) -> None:
    panel.plot(cutout.milliseconds, cutout.values, color=GREY, lw=0.6, drawstyle="steps-mid")
    panel.plot(cutout.milliseconds, cutout.model, color=RED if cutout.failure else BLUE, lw=1.5)
    where = f"{plain(cutout.observation)[-20:]}, " * name_observation + f"{cutout.time:.3f} s"
    verdict = textwrap.fill(cutout.failure, 36) or (
        f"S/N {cutout.snr:.1f}, W = {cutout.width_ms:.1f} ms"
    )
    panel.title(f"{where}\n{verdict}", fontsize=9, color=RED if cutout.failure else "black")
    panel.y_ticks(3)


def _draw_spectrum(panel: Panel, spectrum: DynamicSpectrum) -> None:
    # Noise spans the scale unless the event is far brighter, so that a faint pulse shows.
    top = max(np.percentile(np.nan_to_num(spectrum.snr), 99.5), 3.5)
    panel.image(
        spectrum.snr, spectrum.milliseconds, cmap=_SPECTRUM_COLOURS, norm=Normalize(-1.5, top)
    )
    panel.y_ticks(4, up_to=0.9)  # a higher label would run into those of the profile above


@styled
def injection_figures(table: _Table) -> dict[str, Figure]:
    """Recovery for each width, and search S/N against injected S/N, from an injections table."""
    return {"recovery": _recovery(table), "search_snr": _search_snr(table)}


def _width_colours(table: _Table) -> dict[float, tuple[float, ...] | str]:
    widths = np.unique(table["width_ms"]).tolist()
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(widths)))
    return dict(zip(widths, map(tuple, shades) if len(widths) > 1 else [BLUE], strict=True))


def _levels(snrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level of each injection and the levels' values, binned if they are not on a grid."""
    values, level = np.unique(snrs, return_inverse=True)
    if len(values) > _MOST_LEVELS:
        level = np.unique(level * _MOST_LEVELS // len(values), return_inverse=True)[1]
    return level, np.bincount(level, snrs) / np.bincount(level)


def _recovered(axes: Axes, x: np.ndarray, detected: np.ndarray, **style: object) -> None:
    level, values = _levels(x)
    trials = np.bincount(level)
    fractions = np.bincount(level, detected) / trials
    errors = np.sqrt(fractions * (1 - fractions) / trials)
    axes.errorbar(values, fractions, errors, marker="o", ms=3, lw=1, **style)  # type: ignore[arg-type]
    axes.set_ylim(-0.04, 1.04)


def _logarithmic(axes: Axes, which: str) -> None:
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def _recovery(table: _Table) -> Figure:
    """Against S/N for each width and, given several widths, against width at a few S/N."""
    colours, snrs, detected = _width_colours(table), table["injected_snr"], table["detected"]
    panels = 2 if len(colours) > 1 else 1
    figure = Figure(figsize=(5.0 * panels, 3.8))
    left = figure.add_subplot(1, panels, 1)
    for width, colour in colours.items():
        rows = table["width_ms"] == width
        _recovered(left, snrs[rows], detected[rows], color=colour, label=f"{width:g} ms")
    left.set(xlabel="Injected S/N", ylabel="Fraction recovered")
    _logarithmic(left, "x")
    left.legend(title="$W$", loc="lower right", ncols=1 + len(colours) // 10)
    if panels == 2:
        right = figure.add_subplot(1, 2, 2, sharey=left)
        level, values = _levels(snrs)
        fractions = np.bincount(level, detected) / np.bincount(level)
        rising = np.maximum.accumulate(fractions) / max(fractions.max(), 1e-9)
        picks = np.unique(
            [abs(rising - share).argmin() for share in (0.15, 0.35, 0.55, 0.75, 0.93)]
        )
        for pick in picks:
            rows = level == pick
            _recovered(right, table["width_ms"][rows], detected[rows], label=f"{values[pick]:.3g}")
        right.set(xlabel="Gaussian width $W$ (ms)")
        _logarithmic(right, "x")
        right.legend(title="Injected S/N", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _search_snr(table: _Table) -> Figure:
    """The recovered injections, and their median at each level."""
    figure = Figure(figsize=(5.0, 3.8))
    axes = figure.add_subplot()
    axes.set(xlabel="Injected S/N", ylabel="Search S/N")
    seen = table["detected"] & (table["search_snr"] > 0)
    every = int(seen.sum()) // _MOST_POINTS + 1
    for width, colour in _width_colours(table).items():
        rows = seen & (table["width_ms"] == width)
        if not rows.any():
            continue
        snrs, found = table["injected_snr"][rows], table["search_snr"][rows]
        axes.scatter(
            snrs[::every], found[::every], 4, color=colour, alpha=0.15, lw=0, rasterized=True
        )
        level, values = _levels(snrs)
        medians = [np.median(found[level == index]) for index in range(len(values))]
        axes.plot(values, medians, color=colour, label=f"{width:g} ms")
    if seen.any():
        _logarithmic(axes, "x")
        _logarithmic(axes, "y")
        axes.legend(title="$W$", loc="upper left")
    return figure
