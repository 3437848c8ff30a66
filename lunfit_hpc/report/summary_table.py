"""The `summary.csv` of a sweep or survey, in which each result is one row."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lunfit_hpc.core.constants import FIGURE_FORMATS
from lunfit_hpc.core.digests import MISSING, file_digest
from lunfit_hpc.io.atomic import remove
from lunfit_hpc.io.tables.files import write_rows
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.results.intervals import LEVELS, Interval
from lunfit_hpc.results.records import COUNT_NAMES
from lunfit_hpc.results.result import Result

SummaryRow = dict[str, Any]
_ENDINGS = {level: "" if level == "median" else f"_{level}" for level in LEVELS}
_LIMITS = {"lower": "_at_least", "upper": "_at_most"}  # one-sided, at 95 %
ESTIMATE_COLUMNS = tuple(
    name + ending
    for endings in (_ENDINGS, _LIMITS)
    for name in COUNT_NAMES
    for ending in endings.values()
)
# What the estimate is, and the average of the models of a fixed shape beside it.
BESIDE_ESTIMATE_COLUMNS = (
    "kind",
    "method",
    "fit_p_value",
    *(f"averaged_{name}{ending}" for name in COUNT_NAMES for ending in _ENDINGS.values()),
)
ESTIMATE_QUANTITY = "N of the estimate"  # names its rows in a sweep's `coverage.csv`
# Ranks are called not calibrated below this p-value. It is small because a sweep tests many
# quantities, and some of them would fall below the usual 0.05 by chance.
MISCALIBRATED_P_VALUE = 1e-3
_MODEL_COLUMNS = ("probability", "log_evidence", "log_bayes_ratio", "fit_p_value")


def result_row(result: Result) -> SummaryRow:
    """The columns for a result, without those that do not apply.

    An interval stays one list until the table is written, which halves rank 0's traffic.
    """
    row = {name: getattr(result, name) for name in ("n_detected", "max_pulses", "best_model")}
    row |= estimate_row(result) | _packed("averaged_{}", vars(result.averaged))
    if above := result.above:
        row |= {"above_brightness": above.brightness, "above_n_pulses": above.n_pulses}
        row |= _packed("above_{}", {"rate_per_hour": above.rate_per_hour, "slope": above.slope})
        row |= _packed("above_{}", {"clustered_rate_per_hour": above.clustered_rate_per_hour})
        row["above_rate_per_hour_at_most"] = above.upper_limit_per_hour
        row["above_power_law_p_value"] = above.power_law_p_value
    if variation := result.rate_variation:
        row["rate_variation_p_value"] = variation.p_value
    for name, model in result.models.items():
        row |= {f"{name}_{column}": getattr(model, column) for column in _MODEL_COLUMNS}
        row |= _packed(name + "_{}", model.parameters)
        row |= _packed(name + "_{}_jy", model.parameters_jy or {})
    row["warnings"] = warning_codes(result)
    return row


def estimate_row(result: Result | Nulling) -> SummaryRow:
    """The columns for the estimate and its limits."""
    row = {name: getattr(result.estimate, name) for name in ("kind", "method", "fit_p_value")}
    row |= _packed("{}", {name: getattr(result.estimate, name) for name in COUNT_NAMES})
    for name, bounds in vars(result.limits).items():
        row |= {name + ending: getattr(bounds, side) for side, ending in _LIMITS.items() if bounds}
    return row


def warning_codes(result: Result | Nulling) -> str:
    """The cell of warnings."""
    return " ".join(dict.fromkeys(notice.code for notice in result.warnings))


def _packed(template: str, intervals: Mapping[str, Interval | None]) -> SummaryRow:
    return {
        template.format(name): [getattr(interval, level) for level in _ENDINGS]
        for name, interval in intervals.items()
        if interval
    }


def _spread_out(packed: SummaryRow) -> SummaryRow:
    """The row with each interval, which is one list, spread over its five columns."""
    row: SummaryRow = {}
    for name, value in packed.items():
        if type(value) is list:
            row.update(zip(_interval_columns(name), value, strict=True))
        else:
            row[name] = value
    return row


@functools.cache
def _interval_columns(name: str) -> list[str]:
    return [name + ending for ending in _ENDINGS.values()]


def write_summary(
    path: Path,
    rows: Callable[[], Iterator[SummaryRow]],
    *,
    first: Sequence[str],
    last: Sequence[str],
    on_row: Callable[[SummaryRow], None] = lambda row: None,
    figures: Sequence[str],
) -> None:
    """Write the columns `first`, all others as they come, and `last`.

    `rows` is called twice, once to learn the columns and once to write them, so that only one row
    is in memory at a time. `on_row` is called once with each row. If the table has changed, the
    figures beside it whose names match the patterns in `figures` are out of date, and are removed.
    """
    seen = dict.fromkeys((*first, *last))
    for row in map(_spread_out, rows()):
        seen |= row
        on_row(row)
    names = [*first, *list(seen)[len(first) + len(last) :], *last]
    previous = file_digest(path)
    write_rows(path, names, map(_spread_out, rows()))
    if previous not in (MISSING, file_digest(path)):
        remove_figures(path.parent, figures)


def remove_figures(folder: Path, patterns: Sequence[str]) -> None:
    """Delete figures that would otherwise be taken for those of newer results."""
    for pattern in patterns:
        for file_format in FIGURE_FORMATS:
            for path in folder.glob(f"{pattern}.{file_format}"):
                remove(path)
