"""How a survey ends: its summary table, and the record that `run_survey` returns."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.io.atomic import remove
from lunfit_hpc.parallel.tasks import Outcomes
from lunfit_hpc.report import survey_table
from lunfit_hpc.report.summary_table import SummaryRow
from lunfit_hpc.survey import folder as layout
from lunfit_hpc.survey.catalogue import CatalogueEntry
from lunfit_hpc.workflow.batch import BatchResult
from lunfit_hpc.workflow.fingerprints import OWN_MODEL_KEPT, model_files


@dataclass(frozen=True)
class Survey(BatchResult):
    """A finished survey. It has `table`, `figures`, `n_tasks`, `n_resumed` and `failures` too.

    Attributes
    ----------
    warning_counts
        The number of sources that carry each warning, by its code, the commonest first.
    warnings
        Warnings about the survey as a whole, such as periods that were not found.
    unchecked
        The finished sources whose inputs could not be read, and whose earlier results were kept.
    incomplete
        The sources that were fitted without one or more of their observations.
    """

    warning_counts: Mapping[str, int]
    warnings: Sequence[Notice]
    unchecked: Sequence[str] = ()
    incomplete: Sequence[str] = ()

    @property
    def succeeded(self) -> bool:
        """Whether no source failed, and none is unchecked or incomplete."""
        return not (self.failures or self.unchecked or self.incomplete)

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "warning_counts": dict(self.warning_counts),
            "warnings": [notice.to_dict() for notice in self.warnings],
            "unchecked": list(self.unchecked),
            "incomplete": list(self.incomplete),
        }

    def summary(self) -> str:
        lines = [super().summary(), f"Results: {self.table.with_name('results')}"]
        if self.unchecked:
            lines.append(f"{len(self.unchecked):,} kept from an earlier run could not be checked.")
        if self.warning_counts:
            counts = ", ".join(f"{code} ({count:,})" for code, count in self.warning_counts.items())
            lines.append(f"Sources with warnings: {counts}. `lunfit show` a result for the advice.")
        return "\n".join(lines)


def _in_order(outcomes: Outcomes, entries: Sequence[CatalogueEntry]) -> Outcomes:
    """The outcomes in the catalogue's order, which is not that of the work."""
    places = {task.key: place for place, task in enumerate(outcomes.tasks)}
    order = [places[entry.source] for entry in entries if entry.source in places]
    return replace(
        outcomes,
        tasks=[outcomes.tasks[place] for place in order],
        offsets=[outcomes.offsets[place] for place in order],
    )


def conclude(
    folder: Path,
    entries: Sequence[CatalogueEntry],
    outcomes: Outcomes,
    kept: Mapping[str, SummaryRow],
) -> Survey:
    """Write the summary, and leave no result beside it that it does not list."""
    outcomes = _in_order(outcomes, entries)
    survey = Survey.of(outcomes, [], warning_counts={}, warnings=[])
    failed = [entry for entry in entries if entry.source in survey.failures]
    notices = layout.set_aside_superseded(folder, failed)
    counts: Counter[str] = Counter()
    incomplete = []

    def note_warnings(row: SummaryRow) -> None:
        counts.update(codes := row.get("warnings", "").split())
        if "observation_failed" in codes:
            incomplete.append(row["source"])

    rows = functools.partial(_rows, folder, entries, outcomes, kept)
    survey_table.write_survey_table(survey.table, rows, list(entries[0].carried), note_warnings)
    remove(folder / survey_table.UNFINISHED)
    if incomplete:
        message = (
            f"{len(incomplete):,} source(s) were fitted without some of their observations: "
            f"{listed(incomplete)}. `lunfit show` a result for the cause. The same command tries "
            "them again."
        )
        notices.append(Notice("observation_failed", message))
    if any(model_files(each.options) for each in entries if each.source in outcomes.resumed):
        notices.append(OWN_MODEL_KEPT)
    return replace(
        survey,
        n_tasks=len(entries),
        n_resumed=outcomes.n_resumed + len(kept),
        warning_counts=dict(counts.most_common()),
        warnings=notices,
        unchecked=[entry.source for entry in entries if entry.source in kept],
        incomplete=incomplete,
    )


def _rows(
    folder: Path,
    entries: Sequence[CatalogueEntry],
    outcomes: Outcomes,
    kept: Mapping[str, SummaryRow],
) -> Iterator[SummaryRow]:
    found = (survey_table.outcome_row(folder, each.value, each.error) for each in outcomes)
    for entry in entries:
        yield catalogue_row(entry) | (kept.get(entry.source) or next(found))


def catalogue_row(entry: CatalogueEntry) -> SummaryRow:
    """The part of a source's row that the catalogue gives."""
    return {
        "source": entry.source,
        "obs_time": entry.options.obs_time,
        "period": entry.options.period,
        "period_from": entry.period_from,
        **entry.carried,
    }
