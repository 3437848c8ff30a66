"""What sweeps and surveys share: a result as a row, the table, and the closing words."""

import functools
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lunfit_hpc.core.digests import file_digest
from lunfit_hpc.io.tables.files import write_rows
from lunfit_hpc.parallel.farm import Outcomes
from lunfit_hpc.results.intervals import LEVELS

Row = dict[str, Any]
_ENDINGS = {level: "" if level == "median" else f"_{level}" for level in LEVELS}
_DERIVED = ("N", "nulling_fraction", "rate_per_hour")
_LIMITS = {"lower": "_at_least", "upper": "_at_most"}  # one-sided, at 95 %
AVERAGED_COLUMNS = tuple(
    name + ending
    for endings in (_ENDINGS, _LIMITS)
    for name in _DERIVED
    for ending in endings.values()
)
_MODEL_COLUMNS = ("probability", "log_evidence", "log_bayes_ratio", "fit_p_value")


def result_row(document: Mapping[str, Any]) -> Row:
    """The columns for a result's JSON, without those that do not apply.

    An interval stays one list until the table is written, which halves rank 0's traffic.
    """
    row = {name: document[name] for name in ("n_detected", "max_pulses", "best_model")}
    row |= _packed("{}", document["averaged"])
    for name, limits in document["limits"].items():
        row |= {name + ending: limits[side] for side, ending in _LIMITS.items() if limits}
    for model, fit in document["models"].items():
        row |= {f"{model}_{name}": fit[name] for name in _MODEL_COLUMNS}
        row |= _packed(model + "_{}", fit["parameters"])
        row |= _packed(model + "_{}_jy", fit["parameters_jy"] or {})
    row["warnings"] = " ".join(dict.fromkeys(notice["code"] for notice in document["warnings"]))
    return row


def _packed(template: str, intervals: Mapping[str, Any]) -> Row:
    return {
        template.format(name): [interval[level] for level in _ENDINGS]
        for name, interval in intervals.items()
        if interval
    }


def _spread_out(packed: Row) -> Row:
    """A row with a column for each point of its intervals."""
    row: Row = {}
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
    rows: Callable[[], Iterator[Row]],
    *,
    first: Sequence[str],
    last: Sequence[str],
    notice: Callable[[Row], None],
    figures: Sequence[str],
) -> None:
    """Write the columns `first`, all others as they come, and `last`.

    `rows` is called twice, for the names and then the values, so one row is in memory at a time.
    `notice` is shown each row once. If the table changes, the figures of the old one, whose names
    match the patterns in `figures`, are removed.
    """
    seen = dict.fromkeys((*first, *last))
    for row in map(_spread_out, rows()):
        seen |= row
        notice(row)
    names = [*first, *list(seen)[len(first) + len(last) :], *last]
    previous = file_digest(path) if path.exists() else None
    write_rows(path, names, (list(map(row.get, names)) for row in map(_spread_out, rows())))
    if previous and previous != file_digest(path):
        remove_figures(path.parent, figures)


def remove_figures(folder: Path, patterns: Sequence[str]) -> None:
    """Delete figures that would otherwise be taken for those of newer results."""
    for pattern in patterns:
        for file_format in ("png", "pdf", "svg"):
            for path in folder.glob(f"{pattern}.{file_format}"):
                path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Run:
    """A finished batch. `failures` maps the key of each failed task to the cause."""

    table: Path
    figures: Sequence[Path]
    n_tasks: int
    n_resumed: int
    failures: Mapping[str, str]

    @classmethod
    def of(cls, outcomes: Outcomes, figures: Sequence[Path], **others: Any) -> Self:
        """The run whose journal stands beside its `summary.csv`."""
        failed = outcomes if outcomes.n_failed else ()
        failures = {each.task.key: each.error for each in failed if each.error is not None}
        table = outcomes.journal.with_name("summary.csv")
        return cls(table, figures, len(outcomes.tasks), outcomes.n_resumed, failures, **others)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "summary": str(self.table),
            "figures": [str(path) for path in self.figures],
            "n_tasks": self.n_tasks,
            "n_ok": self.n_tasks - len(self.failures),
            "n_failed": len(self.failures),
            "n_resumed": self.n_resumed,
            "failures": dict(self.failures),
        }

    def summary(self) -> str:
        """A few lines for a person to read."""
        lines = [f"{self.n_tasks - len(self.failures):,} of {self.n_tasks:,} sources done."]
        if self.failures:
            lines[0] += f" {len(self.failures):,} failed, and the same command will try them again:"
            lines += [f"  {key}: {cause}" for key, cause in list(self.failures.items())[:5]]
            lines += ["  … and more, in the table's error column."] * (len(self.failures) > 5)
        lines.append(f"Table: {self.table}")
        if self.figures:
            names = ", ".join(path.name for path in self.figures)
            text = f"Figures, in the same folder: {names}"
            lines += textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)
