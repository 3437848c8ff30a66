"""A survey's summary table, at its end or at any time before.

From its start until its summary is written, a survey's folder holds a list of its sources with the
fingerprint of each one's inputs. That tells which lines of the journal belong to this run, so a
survey that was stopped, or is still running, can be shown as far as it has come.
"""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lunfit_hpc.core.digests import digest
from lunfit_hpc.io.atomic import replacing
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.parallel.journal import kind_of, last_records
from lunfit_hpc.report.summary_table import (
    BESIDE_ESTIMATE_COLUMNS,
    ESTIMATE_COLUMNS,
    SummaryRow,
    estimate_row,
    result_row,
    warning_codes,
    write_summary,
)
from lunfit_hpc.results.result import Result

JOURNAL, SUMMARY, UNFINISHED = "journal.jsonl", "summary.csv", "unfinished.jsonl"
JOURNAL_KIND = "sources"
RUNS = "runs"  # has a folder for each source with observations
PENDING = "pending"  # the status of a source that an unfinished survey has yet to do
NOT_CHECKED = "inputs_not_checked"  # the warning of one whose inputs could not be read
_FIRST_COLUMNS = (
    "source", "status", "error", "n_detected", "best_model", *ESTIMATE_COLUMNS,
    "obs_time", "period", "period_from", "max_pulses", "unit", "column", *BESIDE_ESTIMATE_COLUMNS,
)  # fmt: skip
_LAST_COLUMNS = ("warnings", "verdict", "result")


def finished_row(result: Result | Nulling, stored: str) -> SummaryRow:
    """The columns that come from a source's result, which is `stored` within the folder."""
    if isinstance(result, Result):
        row = result_row(result) | {"obs_time": result.obs_time, "unit": result.unit}
        row["column"] = result.column
    else:
        row = estimate_row(result) | {"warnings": warning_codes(result)}
        row["max_pulses"] = result.rotations.n_measured
    return {"status": "ok", **row, "verdict": result.verdict, "result": stored}


def outcome_row(folder: Path, value: Mapping[str, Any] | None, error: str | None) -> SummaryRow:
    """The columns that come from a source's line in the journal."""
    if value is not None:
        return value["row"]
    # The table must not depend on where it is written.
    return {"status": "failed", "error": str(error).replace(f"{folder / RUNS}/", f"{RUNS}/")}


def write_survey_table(
    path: Path,
    rows: Callable[[], Iterator[SummaryRow]],
    carried: Sequence[str],
    on_row: Callable[[SummaryRow], None],
) -> None:
    """Write a survey's summary. `carried` are the catalogue's own columns: see `write_summary`."""
    last = (*_LAST_COLUMNS, *carried)
    figures = ("nulling_fractions",)
    write_summary(path, rows, first=_FIRST_COLUMNS, last=last, on_row=on_row, figures=figures)


def write_unfinished(
    folder: Path, sources: Iterable[tuple[SummaryRow, Mapping[str, str] | None]]
) -> None:
    """List each source's row as far as it is known, and its inputs if it awaits the journal."""
    with replacing(folder / UNFINISHED) as path, path.open("w", encoding="ascii") as stream:
        for row, inputs in sources:
            stream.write(json.dumps({"row": row, "inputs": inputs and digest(inputs)}) + "\n")


def is_unfinished(folder: Path) -> bool:
    """Whether a survey was stopped in this folder, or is running there."""
    if (folder / UNFINISHED).is_file():
        return True
    # Version 1.0 kept no list.
    return not (folder / SUMMARY).is_file() and kind_of(folder / JOURNAL) == JOURNAL_KIND


def sources_known_in(folder: Path) -> set[str]:
    """Every source on which a survey in this folder has worked."""
    return {*last_records(folder / JOURNAL), *(each["row"]["source"] for each in _listed(folder))}


def write_table_so_far(folder: Path, path: Path) -> None:
    """Write to `path` the summary of the unfinished survey in `folder`, which is only read."""
    listed, records = _listed(folder), last_records(folder / JOURNAL)
    rows = [each["row"] for each in listed] or [{"source": source} for source in records]
    wanted = {each["row"]["source"]: each["inputs"] for each in listed}
    for row in rows:
        record = records.get(row["source"])
        if record and (not listed or wanted[row["source"]] == digest(record["inputs"])):
            row |= outcome_row(folder, record.get("value"), record.get("error"))
        row.setdefault("status", PENDING)
    # The rows of version 1.0 are told by their lack of these columns.
    old = not any("kind" in row for row in rows)
    first = [name for name in _FIRST_COLUMNS if not (old and name in ("kind", "method"))]
    each_row = functools.partial(iter, rows)
    write_summary(path, each_row, first=first, last=_LAST_COLUMNS, figures=())


def _listed(folder: Path) -> list[dict[str, Any]]:
    try:
        return [json.loads(line) for line in (folder / UNFINISHED).read_bytes().splitlines()]
    except (OSError, ValueError):  # the survey may have just finished
        return []
