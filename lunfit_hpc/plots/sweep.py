"""The figures of a sweep, drawn from its summary table.

Where a grid has repeats, a point and the ends of its bar are medians over the repeats.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.models import BUILTIN
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.plots.style import BLUE, COLOURS, GREEN, GREY, ORANGE, RED, plain, styled
from lunfit_hpc.results.text import supposing
from lunfit_kernels.arrays import Flags, Floats

_MOST_ROWS = 6  # of panels in a figure, one for each number of pulses; more would not fit a page
_MOST_POINTS = 2000  # in a panel; more would only overlap, and take long to draw
_COMPARED_AT = 1000  # pulses, at which the paper compares LuNfit with the conventional method
_MARKERS = "osD^v<>ph"
_INTERVAL = ("", "_lower", "_upper")


@dataclass(frozen=True)
class _FittedGrid:
    """The fitted sources of one grid."""

    name: str
    model: str
    parameters: list[str]
    rivals: list[str]  # the columns of the other models' evidences
    design: np.ndarray  # each source's number of pulses, such as "n_detected=150"
    columns: dict[str, Floats]

    @property
    def quantities(self) -> list[str]:
        return [*self.parameters, "N"]

    @property
    def swept(self) -> str:
        """The parameter that takes the most values."""
        return max(self.parameters, key=lambda name: len(np.unique(self.columns[f"true_{name}"])))

    @property
    def designs(self) -> list[str]:
        """The numbers of pulses to draw, spread over those of the grid, in rising order."""
        found = sorted(set(self.design.tolist()), key=_count)
        return [found[i] for i in np.unique(np.linspace(0, len(found) - 1, _MOST_ROWS).astype(int))]

    def label(self, quantity: str) -> str:
        labels = BUILTIN[self.model].labels if self.model in BUILTIN else {}
        return {**labels, "N": "$N$"}.get(quantity, plain(quantity))

    def estimates(self, quantity: str) -> list[Floats]:
        return [self.columns[f"{self.model}_{quantity}{end}"] for end in _INTERVAL]

    def typical(self, design: str, *columns: Floats) -> Floats:
        """For each parameter set of a design, the median of each column over the repeats."""
        chosen: Flags = self.design == design
        truths = np.column_stack([self.columns[f"true_{name}"] for name in self.parameters])
        sets = np.unique(truths[chosen], axis=0, return_inverse=True)[1].ravel()
        values, order = np.column_stack(columns)[chosen], np.argsort(sets, kind="stable")
        groups = np.split(values[order], np.flatnonzero(np.diff(sets[order])) + 1)
        groups = groups[:: 1 + len(groups) // _MOST_POINTS]
        return np.array([np.median(group, axis=0) for group in groups]).T


def planned_figures(summary: str | Path) -> dict[str, Callable[[], Figure]]:
    """For each figure, by name, a function that draws it and can be sent to another process."""
    plans: dict[str, Callable[[], Figure]] = {}
    alike: dict[str, list[_FittedGrid]] = defaultdict(list)
    for grid in _read_grids(read_table(summary)):
        if grid.design[0].startswith("min_detected"):
            plans[f"calibration_{grid.name}"] = functools.partial(_calibration, grid)
            continue
        plans[f"recovery_{grid.name}"] = functools.partial(_recovery, grid, grid.designs, False)
        if grid.rivals:
            plans[f"bayes_ratio_{grid.name}"] = functools.partial(_bayes_ratio, grid)
        if "conventional_N" in grid.columns:
            nearest = min(grid.designs, key=lambda design: abs(_count(design) - _COMPARED_AT))
            plans[f"comparison_{grid.name}"] = functools.partial(_recovery, grid, [nearest], True)
        alike[grid.model].append(grid)
    for model, grids in alike.items():
        shared = [d for d in grids[0].designs if all(d in grid.design for grid in grids)]
        if len(grids) > 1 and shared:
            plans[f"grids_{model}"] = functools.partial(_side_by_side, grids, shared)
    return plans


def _read_grids(table: Table) -> list[_FittedGrid]:
    """The grids in which the true model was fitted."""
    numbers = functools.cache(functools.partial(table.numbers, allow_blank=True))
    grid_of, model_of, design_of = (
        np.array(table.text(c)) for c in ("grid", "true_model", "design")
    )

    def filled(prefix: str, suffix: str, rows: Flags) -> list[str]:
        names = [name for name in table.names if name.startswith(prefix) and name.endswith(suffix)]
        return [name for name in names if np.isfinite(numbers(name)[rows]).any()]

    grids = []
    for name in dict.fromkeys(grid_of.tolist()) if "rank_N" in table.names else ():
        rows = (grid_of == name) & np.isfinite(numbers("rank_N"))
        if not rows.any():
            continue
        model, ranks = str(model_of[rows][0]), filled("rank_", "", rows)
        quantities = [column.removeprefix("rank_") for column in ranks]
        evidences = filled("", "_log_evidence", rows)
        wanted = [*ranks, *evidences, *filled("conventional_", "", rows)]
        wanted += [f"true_{quantity}" for quantity in quantities]
        wanted += [f"{model}_{quantity}{end}" for quantity in quantities for end in _INTERVAL]
        if "method" in table.names and FLEXIBLE in np.array(table.text("method"))[rows]:
            wanted += [f"N{end}" for end in _INTERVAL]
        rivals = [column for column in evidences if column != f"{model}_log_evidence"]
        parameters = [quantity for quantity in quantities if quantity != "N"]
        columns = {column: numbers(column)[rows] for column in wanted}
        grids.append(_FittedGrid(name, model, parameters, rivals, design_of[rows], columns))
    return grids


def _count(design: str) -> int:
    return int(design.partition("=")[2])


def _pulses(design: str) -> str:
    return f"{_count(design):,} {'detected' if design.startswith('n_detected') else 'emitted'}"


def _panels(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(3.0 * columns, 4.5), 2.2 * rows + 0.7))
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _bars(axes: Axes, x: Floats, estimates: Sequence[Floats], **style: Any) -> None:
    median, lower, upper = estimates
    axes.errorbar(x, median, (median - lower, upper - median), ms=3.2, lw=0.9, ls="none", **style)


def _log_axis(axes: Axes, which: str) -> None:
    """Make the `x` or `y` axis logarithmic, with more ticks if it spans only a decade or two."""
    axes.set(**{f"{which}scale": "log"})
    low, high = getattr(axes, f"get_{which}lim")()
    axis = getattr(axes, f"{which}axis")
    if high / low < (200 if which == "y" else 30):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if which == "y" else (1, 3)))
    if high < 1e6:
        axis.set_major_formatter(lambda value, _: f"{value:,g}")
    axis.set_minor_formatter(NullFormatter())


def _against_truth(
    axes: Axes, grid: _FittedGrid, design: str, quantity: str, compare: bool
) -> None:
    """Draw a quantity against its true value, or if that is fixed, against the swept parameter."""
    truth = grid.columns[f"true_{quantity}"]
    across = quantity if np.ptp(truth[grid.design == design]) else grid.swept
    columns = [grid.columns[f"true_{across}"], truth, *grid.estimates(quantity)]
    x, truths, *estimates = grid.typical(design, *columns)
    order = np.argsort(x)
    axes.plot(x[order], truths[order], "--", color=GREY, lw=1, label="truth")
    label = "LuNfit, 68 % interval"
    if quantity in grid.columns:  # the estimate's N, where that is not from the models
        flexible = grid.typical(design, *(grid.columns[quantity + end] for end in _INTERVAL))
        style = {"marker": "D", "color": GREEN, "elinewidth": 3.0, "alpha": 0.6}
        _bars(axes, x, list(flexible), label="the estimate (flexible), 68 % interval", **style)
        label = supposing([grid.model])
    _bars(axes, x, estimates, marker="o", color=BLUE, label=label)
    others = [(quantity, RED, "s", "scaled histogram, fitted")]
    others += [("N_counted", ORANGE, "^", "scaled histogram, summed")] * (quantity == "N")
    for name, colour, marker, label in others if compare else ():
        (values,) = grid.typical(design, grid.columns[f"conventional_{name}"])
        axes.plot(x, values, marker, color=colour, mfc="none", ms=4, label=label)
    axes.set(xlabel=f"True {grid.label(across)}", ylabel=f"Recovered {grid.label(quantity)}")
    if quantity == "N" and truths.min() > 0 and truths.max() > 4 * truths.min():
        _log_axis(axes, "x")
        _log_axis(axes, "y")


def _legend(figure: Figure, axes: Axes, columns: int) -> None:
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=columns, handletextpad=0.4)


@styled
def _recovery(grid: _FittedGrid, designs: Sequence[str], compare: bool) -> Figure:
    """Recovered against true values; with `compare`, those of the conventional method too."""
    figure, panels = _panels(len(designs), len(grid.quantities))
    for design, row in zip(designs, panels, strict=True):
        for quantity, axes in zip(grid.quantities, row, strict=True):
            _against_truth(axes, grid, design, quantity, compare)
        row[0].text(0.05, 0.93, _pulses(design), transform=row[0].transAxes, va="top")
    _legend(figure, panels[0, -1], 4 if len(grid.quantities) > 2 and "N" not in grid.columns else 2)
    return figure


@styled
def _bayes_ratio(grid: _FittedGrid) -> Figure:
    best_rival = np.max([grid.columns[column] for column in grid.rivals], axis=0)
    ratio = grid.columns[f"{grid.model}_log_evidence"] - best_rival
    figure = Figure(figsize=(5.6, 4.0))
    axes = figure.subplots()
    for design, marker in zip(grid.designs, _MARKERS, strict=False):
        x, values = grid.typical(design, grid.columns[f"true_{grid.swept}"], ratio)
        axes.plot(x, values, marker, ms=4.5, label=_pulses(design))
    axes.axhline(0, color=GREY, lw=1, ls="--")
    axes.set_yscale("symlog", linthresh=1, linscale=0.6)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,g}".replace("-", "−"))
    axes.autoscale(axis="y")
    rival = grid.rivals[0].removesuffix("_log_evidence") if len(grid.rivals) == 1 else "next best"
    axes.set_xlabel(f"True {grid.label(grid.swept)}")
    axes.set_ylabel(f"ln Bayes ratio, {grid.model} over {rival}")
    _legend(figure, axes, 3 if len(grid.designs) > 4 else 2)
    return figure


@styled
def _side_by_side(grids: Sequence[_FittedGrid], designs: Sequence[str]) -> Figure:
    """N over the truth for grids of one true model, which differ in how they are fitted."""
    columns = min(len(designs), 2)
    figure, panels = _panels(-(-len(designs) // columns), columns, sharex=True, sharey=True)
    figure.set_figwidth(4.5 * columns)
    swept = grids[0].swept
    values = np.unique(np.concatenate([grid.columns[f"true_{swept}"] for grid in grids]))
    gap = 0.6 * (np.median(np.diff(values)) if len(values) > 1 else 0.1) / len(grids)
    for design, axes in zip(designs, panels.flat, strict=False):
        for index, grid in enumerate(grids):
            ratios = np.array(grid.estimates("N")) / np.maximum(grid.columns["true_N"], 1)
            x, *estimates = grid.typical(design, grid.columns[f"true_{swept}"], *ratios)
            style = {"marker": _MARKERS[index % len(_MARKERS)], "label": grid.name}
            _bars(axes, x + gap * (index - (len(grids) - 1) / 2), estimates, **style)
        axes.axhline(1, color=GREY, lw=1, ls="--")
        axes.text(0.95, 0.93, _pulses(design), transform=axes.transAxes, va="top", ha="right")
        axes.set(xlabel=f"True {grids[0].label(swept)}", ylabel="Recovered $N$ / true $N$")
        axes.label_outer()
    _log_axis(panels[0, 0], "y")
    for axes in panels.flat[len(designs) :]:
        axes.remove()
    _legend(figure, panels[0, 0], 4 if columns > 1 else 1)
    return figure


@styled
def _calibration(grid: _FittedGrid) -> Figure:
    """A P–P plot, with its departure from the diagonal beneath."""
    figure = Figure(figsize=(4.8, 6.0))
    whole, departure = figure.subplots(2, sharex=True, height_ratios=(2.2, 1))
    level, count = np.linspace(0, 1, 201), len(grid.design)
    error = np.sqrt(level * (1 - level) / count)
    for sigmas in (1, 2, 3):
        band = {"color": GREY, "alpha": 0.12, "lw": 0}
        whole.fill_between(level, level - sigmas * error, level + sigmas * error, **band)
        departure.fill_between(level, -100 * sigmas * error, 100 * sigmas * error, **band)
    for quantity, colour in zip(grid.quantities, COLOURS, strict=False):
        below = np.searchsorted(np.sort(grid.columns[f"rank_{quantity}"]), level) / count
        whole.plot(level, below, color=colour, lw=1.2, label=grid.label(quantity))
        departure.plot(level, 100 * (below - level), color=colour, lw=1.2)
    whole.legend(title=f"{count:,} sources", loc="upper left", alignment="left")
    whole.text(0.95, 0.05, "bands: 1, 2 and 3 binomial errors", ha="right", color=GREY)
    whole.set(xlim=(0, 1), ylim=(0, 1), ylabel="Fraction of truths below that quantile")
    whole.set_title(grid.name)
    departure.set(xlabel="Posterior quantile", ylabel="Excess (%)")
    return figure
