"""What each source depends on, and whether an earlier run's result still stands for it."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lunfit_hpc.core.digests import MISSING, Fingerprints, file_digest, is_readable
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.parallel.farm import OUTPUT_CHANGED, Farm
from lunfit_hpc.parallel.journal import last_records
from lunfit_hpc.parallel.tasks import VERSION_INPUT, Task, changed_names
from lunfit_hpc.parallel.worker import Failure
from lunfit_hpc.report.summary_table import SummaryRow
from lunfit_hpc.report.survey_table import JOURNAL, NOT_CHECKED, finished_row
from lunfit_hpc.results.result import Result
from lunfit_hpc.survey.catalogue import CatalogueEntry, Observed
from lunfit_hpc.survey.folder import result_path
from lunfit_hpc.survey.sources import JournalValue, listing_digest, observation_names
from lunfit_hpc.workflow.fingerprints import (
    MODEL_DATA_CHANGED,
    fingerprints,
    reached_files,
    still_as_read,
)


def source_tasks(entries: Sequence[CatalogueEntry], farm: Farm) -> list[Task]:
    """A task for each source. Those with the most data come first, so that none is left to last."""
    observed = [entry for entry in entries if entry.observed]
    # A source that fails here does so again in its run, and then becomes a failed row.
    examined = [
        ({"observations": MISSING}, 0) if isinstance(each, Failure) else each
        for each in farm.attempt(_examine, [entry.observed for entry in observed])
    ]
    by_size = sorted(zip(observed, examined, strict=True), key=lambda pair: -pair[1][1])
    tasks = [Task(entry.source, entry, inputs, staged=True) for entry, (inputs, _) in by_size]
    of_shared_file = functools.cache(file_digest)  # sources often share one selection
    for entry in entries:
        if entry.pulses:
            options = fingerprints(entry.options, of_shared_file)
            tasks.append(Task(entry.source, entry, {"pulses": file_digest(entry.pulses)} | options))
    return tasks


def _examine(observed: Observed) -> tuple[Fingerprints, int]:
    """The fingerprints of a source's observations and options, and the bytes of its data."""
    from lunfit_hpc.raw.campaign.finished import files_of, run_inputs

    inputs = run_inputs(observed.names, observed.options)
    if inputs["mask"] == MISSING != inputs["observations"]:
        with suppress(InputError):  # the run will report it
            if not observed.are_raw():
                inputs["mask"] = run_inputs(observed.names, observed.for_stacks())["mask"]
    files = filter(is_readable, files_of(observed.names, observed.options))
    return inputs, sum(file.stat().st_size for file in files)


def reason_to_redo(
    folder: Path,
    table_format: str | None,
    of_data: Callable[[Path], str],
    task: Task,
    value: JournalValue,
) -> str | None:
    """Why a finished source needs more work although its inputs' fingerprints agree, if it does.

    `table_format` is that of the figures wanted for a table of pulses. An observation that was
    left out may be readable by now, so it is tried again.
    """
    entry = task.payload
    wanted = entry.observed.options.plot_format if entry.observed else table_format
    if MISSING in task.inputs.values():
        return "an input cannot be read"
    if value.get("left_out"):
        return "an observation was left out"
    if wanted and not any(name.endswith(f".{wanted}") for name in value["files"]):
        return "figures are wanted"
    if not still_as_read(value.get("model_data", {}), entry.options, of_data):
        return MODEL_DATA_CHANGED
    return None if _has_outputs(folder, entry, value) else OUTPUT_CHANGED


def _has_outputs(folder: Path, entry: CatalogueEntry, value: JournalValue) -> bool:
    files = value["files"]
    return result_path(entry) in files and all(
        file_digest(folder / name) == known for name, known in files.items()
    )


def unchecked_rows(
    folder: Path, tasks: Sequence[Task], common: Mapping[str, str]
) -> tuple[dict[str, SummaryRow], list[Notice]]:
    """The rows of finished sources whose inputs cannot now be read, and a warning that says so.

    A file system may be down, or the data archived. Such a source can be neither checked nor
    fitted again, so its result is kept, provided that all else in its row is as it was.
    """
    doubtful = {task.key: task for task in tasks if MISSING in task.inputs.values()}
    records = last_records(folder / JOURNAL, doubtful) if doubtful else {}
    rows, examples = {}, []
    for source, record in records.items():
        if (value := record.get("value")) is None:
            continue
        task = doubtful[source]
        entry, inputs = task.payload, {**task.inputs, **common}
        changed = set(changed_names(record["inputs"], inputs))
        # An observation that the result already lacks is no reason to keep it.
        lacked = {Path(name).stem for name in value.get("left_out", ())}
        unreadable = [file for file in _unreadable(entry) if file.stem not in lacked]
        if (
            unreadable
            and all(inputs.get(name) == MISSING for name in changed - {VERSION_INPUT})
            and value.get("listing") in (None, listing_digest(entry))
            and _has_outputs(folder, entry, value)
        ):
            row = _restated(folder, entry) if VERSION_INPUT in changed else value["row"]
            rows[source] = row | {"warnings": f"{NOT_CHECKED} {row['warnings']}".strip()}
            examples += unreadable[:1]
    if not rows:
        return {}, []
    message = (
        f"{len(rows):,} finished source(s) could not be checked, as files such as {examples[0]} "
        f"cannot be read: {listed(list(rows))}. Their earlier results are kept, and marked in the "
        "summary's warnings. Run the same command again when the files are back."
    )
    return rows, [Notice(NOT_CHECKED, message)]


def lost_observations(folder: Path, tasks: Sequence[Task]) -> dict[str, list[str]]:
    """The observations of earlier results that an unchanged pattern no longer matches.

    They may have been deleted on purpose, or be on a disk that is down. The keys are the results'
    paths within the folder.
    """
    entries = {task.key: task.payload for task in tasks if task.staged}
    records = last_records(folder / JOURNAL, entries) if entries else {}
    lost = {}
    for source, record in records.items():
        entry, value = entries[source], record.get("value") or {}
        if value.get("listing") == listing_digest(entry):
            gone = Counter(value.get("observations", ())) - Counter(observation_names(entry))
            if gone:
                lost[result_path(entry)] = list(gone)
    return lost


def _unreadable(entry: CatalogueEntry) -> list[Path]:
    files = [entry.pulses, *reached_files(entry.options)]
    if observed := entry.observed:
        from lunfit_hpc.raw.campaign.finished import files_of

        files += [*files_of(observed.names, observed.options), observed.options.scales]
    return [file for file in files if file and not is_readable(file)]


def _restated(folder: Path, entry: CatalogueEntry) -> SummaryRow:
    """The row, in today's columns, of a result that another version stored."""
    result = load(folder / result_path(entry))
    assert isinstance(result, Result | Nulling)
    return finished_row(result, result_path(entry))
