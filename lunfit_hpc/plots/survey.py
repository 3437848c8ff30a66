"""The nulling fractions of a survey, drawn from its summary table."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.surveys import estimate_kinds
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.plots.style import BLUE, GREY, RED, plain, styled
from lunfit_hpc.results.estimate import MEASUREMENT
from lunfit_hpc.results.records import POOR_FIT
from lunfit_kernels.arrays import Flags

_NULLING_FRACTION = [
    f"nulling_fraction{end}" for end in ("", "_lower", "_upper", "_at_least", "_at_most")
]
# All that the figure reads, in a summary of this version.
COLUMNS = (*_NULLING_FRACTION, "source", "n_detected", "kind", "method", "fit_p_value", "warnings")
_MOST_NAMED = 60  # sources whose names fit on one page; a larger survey is drawn without names
# The warnings that bear on an estimate from the models of a fixed shape.
_MODELS_WARNINGS = {"weakly_constrained", "poor_fit", "models_disagree", "prior_conflict"}


@styled
def survey_figures(summary: str | Path | Table) -> dict[str, Figure]:
    """Each source's estimate or limit, in order, over a histogram. Empty without any period."""
    table = read_table(summary)
    median, lower, upper, least, most = (
        table.numbers(name, allow_blank=True) for name in _NULLING_FRACTION
    )
    measured = np.array(estimate_kinds(table)) == MEASUREMENT
    undetected = ~measured & (table.numbers("n_detected", allow_blank=True) == 0)
    quoted = np.select([measured, undetected], [median, least], most)
    rows = np.argsort(quoted, kind="stable")[: np.isfinite(quoted).sum()]
    if not len(rows):
        return {}
    quoted, lower, upper = quoted[rows], lower[rows], upper[rows]
    measured, undetected, flagged = measured[rows], undetected[rows], _doubtful(table)[rows]

    named = len(rows) <= _MOST_NAMED
    height = max(0.17 * len(rows), 1.6) if named else 5.0
    figure = Figure(figsize=(6.4, height + 2.0))
    sources, histogram = figure.subplots(2, sharex=True, height_ratios=(height, 1.1))
    rank = np.arange(1, len(rows) + 1)
    size, width = (4.5, 1.2) if named else (1.5, max(150 / len(rows), 0.15) / 2.5)
    for chosen, colour, face, label in (
        (measured & ~flagged, BLUE, BLUE, "median and 68 % interval"),
        (measured & flagged, RED, "white" if named else RED, "with a warning"),
    ):
        if chosen.any():
            sources.hlines(rank[chosen], lower[chosen], upper[chosen], colour, lw=width)
            sources.plot(
                quoted[chosen], rank[chosen], "o", color=colour, mfc=face, ms=size, label=label
            )
    for chosen, marker, label in (
        (~measured & ~undetected, "<", "95 % upper limit"),
        (undetected, ">", "no pulses: 95 % lower limit"),
    ):
        if chosen.any():
            sources.plot(quoted[chosen], rank[chosen], marker, color=GREY, ms=size + 1, label=label)
    if named:
        names = table.text("source")
        sources.set_yticks(rank, [plain(names[row][:28]) for row in rows], fontsize=8.5)
        sources.tick_params(axis="y", length=0)
    else:
        sources.set_ylabel("Sources, in order of nulling fraction")
    sources.set_ylim(0.2, len(rows) + 0.8)
    figure.legend(loc="outside upper center", ncols=2, markerscale=4.5 / size, handletextpad=0.1)

    edges = np.linspace(min(quoted.min(), 0), 1, 11 if named else 26)
    stack = [quoted[measured & ~flagged], quoted[measured & flagged]]
    histogram.hist(stack, edges, stacked=True, color=(BLUE, RED), edgecolor="white", lw=0.4)
    histogram.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    histogram.set(xlabel="Nulling fraction", ylabel="Measured")
    histogram.set_xlim(min(lower[measured].min(initial=0), quoted.min()) - 0.02, 1.02)
    return {"nulling_fractions": figure}


def _doubtful(table: Table) -> Flags:
    """Whether each source has a warning that bears on its estimate."""
    codes = [set(cell.split()) for cell in table.text("warnings")]
    doubtful = np.array([bool(each & _MODELS_WARNINGS) for each in codes])
    if "method" in table.names:
        # The codes do not say whose fit was poor, and the estimate's own check does.
        poor = table.numbers("fit_p_value", allow_blank=True) < POOR_FIT
        doubtful = np.where(np.array(table.text("method")) == FLEXIBLE, poor, doubtful)
    return doubtful | np.array(["poor_selection_fit" in each for each in codes])
