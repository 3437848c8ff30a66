"""The folder of a survey or a sweep as a web page."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.formatting import limit, listed, with_unit
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.surveys import estimate_kinds
from lunfit_hpc.io.text import read_text
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.plots.survey import survey_figures
from lunfit_hpc.plots.sweep import planned_figures
from lunfit_hpc.report import markup
from lunfit_hpc.report.markup import Html, tag
from lunfit_hpc.report.quoting import QUANTITIES, is_unseen, quoted
from lunfit_hpc.report.result import settings
from lunfit_hpc.report.summary_table import ESTIMATE_QUANTITY, MISCALIBRATED_P_VALUE
from lunfit_hpc.report.survey_table import NOT_CHECKED, PENDING, is_unfinished
from lunfit_hpc.results.estimate import LIMIT, MEASUREMENT, NO_NULLING
from lunfit_hpc.results.rates import SIGNIFICANT
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import METHODS

# A survey's settings and advice come from its first results, since opening thousands is slow.
_SETTINGS_READ = 200
_FAILURES_SHOWN = 10


def batch_page(summary: Path, folder: Path) -> str:
    """One self-contained page, from a summary table and the files in its batch's folder."""
    table = read_table(summary)
    name = folder.resolve().name
    if {"status", "error", "warnings", "source", "verdict", "result"} <= set(table.names):
        return markup.page(f"Survey: {name}", *_survey(table, summary, folder))
    if {"status", "error", "warnings", "grid", "true_model", "design"} <= set(table.names):
        return markup.page(f"Sweep: {name}", *_sweep(table, summary))
    raise InputError(
        f"{summary}: is not the summary of a survey or sweep. Give their --out folder, or a result."
    )


def stored_results(summary: Path, folder: Path) -> list[Path]:
    """The file of each source that was fitted."""
    table = read_table(summary)
    if "result" not in table.names:
        raise InputError(f"{summary}: names no stored results. Give a survey or result files.")
    return [folder / name for name in table.text("result") if name]


def _readable(files: list[Path]) -> Iterator[Result | Nulling]:
    """A summary that was copied without its results/ still makes a page."""
    for file in files:
        with suppress(InputError):
            if isinstance(result := load(file), Result | Nulling):
                yield result


def _survey(table: Table, summary: Path, folder: Path) -> Iterator[Html]:
    status, kinds = Counter(table.text("status")), Counter(estimate_kinds(table))
    verdict = f"{status['ok']:,} of {len(table):,} sources were fitted."
    if status[PENDING] or is_unfinished(folder):
        verdict = f"This survey is unfinished: it was stopped, or is still running. {verdict}"
        verdict += f" {status[PENDING]:,} are still to do." * bool(status[PENDING])
    if kinds[LIMIT]:
        verdict += f" For {kinds[LIMIT]:,} of them the data give only a limit."
    if kinds[NO_NULLING]:
        verdict += f" For {kinds[NO_NULLING]:,} the nulling fraction is consistent with 0."
    yield tag("p", verdict, class_="verdict")
    results = list(_readable(stored_results(summary, folder)[:_SETTINGS_READ]))
    advice = {
        notice.code: f"For {result.source}: {notice.message}"
        for result in reversed(results)
        for notice in reversed(result.warnings)
    }
    advice[NOT_CHECKED] = (
        "Their inputs could not be read, so these are the results of an earlier run. Run the "
        "survey again when the files are back."
    )
    yield markup.warnings([*_failures(table, "source"), *_warning_counts(table, advice)])
    origin = _origin(table)
    caption = f"The nulling fraction of each source that has one, {origin}."
    figures = (markup.figure(each, caption) for each in survey_figures(summary).values())
    yield markup.section("Figure", *figures, layout="figures")
    note = f"Estimates {origin}: medians with 68 % intervals, or 95 % limits. Click to sort."
    yield markup.section("Sources", tag("p", note, class_="quiet"), _sources(table))
    if fits := [result for result in results if isinstance(result, Result)]:
        scope = f"Of {len(fits)} of the results." if len(fits) < status["ok"] else ""
        yield markup.section("Settings", tag("p", scope, class_="quiet"), _settings(fits))


def _methods(table: Table) -> list[str]:
    """A table of version 1.0 has no such column, as its estimates all came from the models."""
    if "method" in table.names:
        return table.text("method")
    return ["models" if status == "ok" else "" for status in table.text("status")]


def _origin(table: Table) -> str:
    """Where the table's estimates come from, the commonest first."""
    counts = Counter(filter(None, _methods(table))).most_common()
    return " or ".join(METHODS.get(name, name) for name, _ in counts) or "where it was fitted"


def _sources(table: Table) -> Html:
    detected, methods = table.numbers("n_detected", allow_blank=True), _methods(table)
    kinds, unseen = estimate_kinds(table), list(map(is_unseen, detected, methods))
    sources = zip(table.text("source"), table.text("verdict"), strict=True)
    columns: dict[str, list[Any]] = {
        "source": [tag("span", source, title=verdict) for source, verdict in sources],
        "detected": ["" if np.isnan(count) else (f"{count:,.0f}", count) for count in detected],
    }
    for name, heading in QUANTITIES.items():
        ends = ("", "_lower", "_upper", "_at_least", "_at_most")
        values = np.array([table.numbers(name + end, allow_blank=True) for end in ends]).T.tolist()
        cells = [_estimate(name, *row) for row in zip(values, kinds, unseen, strict=True)]
        if any(cells):
            columns[heading] = cells
    if "above_brightness" in table.names:  # a table of version 1.0 has no such columns
        columns |= _above_columns(table)
    if len(set(methods) - {""}) > 1:
        columns["method"] = methods
    columns["best model"] = table.text("best_model")
    remarks = zip(*map(table.text, ("status", "error", "warnings")), strict=True)
    columns["warnings"] = [
        f"failed: {error}" if error else "still to do" if status == PENDING else codes
        for status, error, codes in remarks
    ]
    return markup.table(list(columns), zip(*columns.values(), strict=True), sortable=True)


def _above_columns(table: Table) -> dict[str, list[Any]]:
    """The brightness X, and each source's rate and slope above it."""

    def numbers(name: str) -> list[float]:
        if f"above_{name}" not in table.names:
            return [np.nan] * len(table)
        return table.numbers(f"above_{name}", allow_blank=True).tolist()

    def cells(name: str) -> list[Any]:
        rows = zip(*(numbers(name + end) for end in ("", "_lower", "_upper")), strict=True)
        return [_estimate(name, [*row, 0, 0], MEASUREMENT, False) for row in rows]

    places = zip(numbers("brightness"), table.text("unit"), strict=True)
    rates = zip(cells("rate_per_hour"), numbers("rate_per_hour_at_most"), strict=True)
    slopes = zip(cells("slope"), numbers("power_law_p_value"), strict=True)
    return {
        "X": ["" if np.isnan(x) else (with_unit(x, unit), x) for x, unit in places],
        "rate per hour above X": [
            cell if np.isnan(most) else (f"≤ {limit(most, upper=True)}", most)
            for cell, most in rates
        ],
        "slope α above X": ["no power law" if p < SIGNIFICANT else cell for cell, p in slopes],
    }


def _estimate(name: str, values: list[float], kind: str, unseen: bool) -> object:
    median, lower, upper, least, most = values
    if np.isnan(values).any():
        return ""
    interval = {"median": median, "lower": lower, "upper": upper}
    text = quoted(name, interval, {"lower": least, "upper": most}, kind, unseen)
    return markup.stacked(text), {"≥": least, "≤": most}.get(text[0], median)


def _settings(results: list[Result]) -> Html:
    values: dict[str, Counter[str]] = defaultdict(Counter)
    for result in results:
        for label, value in settings(result).items():
            values[label][value] += 1
    del values["--seed"]  # each source has its own
    rows = {}
    for label, counts in values.items():
        common = [f"{value} in {count}" for value, count in counts.most_common()]
        rows[label] = listed(list(counts) if len(counts) == 1 else common, 3)
    return markup.facts(rows)


def _failures(table: Table, label: str) -> Iterator[tuple[str, str]]:
    failed = [pair for pair in zip(table.text(label), table.text("error"), strict=True) if pair[1]]
    for name, cause in failed[:_FAILURES_SHOWN]:
        yield f"failed ({name})", cause
    if len(failed) > _FAILURES_SHOWN:
        yield "failed", f"{len(failed) - _FAILURES_SHOWN:,} more: see the summary's error column."


def _warning_counts(table: Table, advice: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    for code, count in Counter(" ".join(table.text("warnings")).split()).most_common():
        yield code, f"in {count:,} of {len(table):,} sources. {advice.get(code, '')}"


def _sweep(table: Table, summary: Path) -> Iterator[Html]:
    status = Counter(table.text("status"))
    verdict = f"{status['ok']:,} of {len(table):,} simulated sources were fitted."
    if status["undetected"]:
        verdict += f" {status['undetected']:,} had no detections."
    coverage = read_table(summary.with_name("coverage.csv"))
    labels = list(zip(coverage.text("grid"), coverage.text("quantity"), strict=True))
    counts, p_values = (coverage.numbers(name, True) for name in ("n_sources", "rank_p_value"))
    rates = {level: coverage.numbers(f"coverage{level}") for level in (68, 95)}
    if (own := np.array(coverage.text("quantity")) == ESTIMATE_QUANTITY).any():
        held = 100 * np.average(rates[95][own], weights=counts[own])
        verdict += f" The estimate, {_origin(table)}, holds the true N within {held:.1f}% of its"
        verdict += " 95% intervals."
    if len(coverage):
        pooled = [100 * np.average(rate, weights=counts) for rate in rates.values()]
        verdict += (
            f" Over all quantities, the truth is within {pooled[0]:.1f}% of the 68% intervals"
        )
        verdict += f" and {pooled[1]:.1f}% of the 95% ones."
    yield tag("p", verdict, class_="verdict")
    uncalibrated = [
        (f"not calibrated ({grid})", f"The ranks of {quantity} are not uniform: p = {p_value:.2g}.")
        for (grid, quantity), p_value in zip(labels, p_values, strict=True)
        if p_value < MISCALIBRATED_P_VALUE
    ]
    yield markup.warnings([*_failures(table, "grid"), *uncalibrated, *_warning_counts(table, {})])

    columns: list[list[Any]] = [[(f"{count:,.0f}", count) for count in counts]]
    for level, rate in rates.items():
        pairs = zip(100 * rate, 100 * coverage.numbers(f"coverage{level}_error"), strict=True)
        columns.append([(f"{value:.1f} ± {error:.1f}", value) for value, error in pairs])
    columns.append(["" if np.isnan(value) else (f"{value:.2g}", value) for value in p_values])
    headings = ["grid", "quantity", "sources", "within 68 %", "within 95 %", "p of uniform ranks"]
    rows = ([*label, *cells] for label, *cells in zip(labels, *columns, strict=True))
    yield markup.section("Coverage", markup.table(headings, rows, sortable=True))
    plans = planned_figures(summary)
    figures = (markup.figure(draw(), name.replace("_", " ")) for name, draw in plans.items())
    yield markup.section("Figures", *figures, layout="figures")
    job = summary.with_name("job-as-run.toml")
    source = [tag("pre", read_text(job), class_="scroll")] if job.is_file() else []
    yield markup.section("Settings", _grids(table), *source)


def _grids(table: Table) -> Html:
    keys = zip(table.text("grid"), table.text("true_model"), table.text("design"), strict=True)
    rows = ([*key, f"{count:,}"] for key, count in Counter(keys).items())
    return markup.table(["grid", "true model", "design", "sources"], rows)
