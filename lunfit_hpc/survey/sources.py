"""The work on one source of a survey: a fit of its table, a run, or the nulling of its stacks.

Each returns the source's value in the survey's journal: its `row` of the summary, the fingerprints
of the `files` that it wrote, and what else it takes to tell later whether those are current.
"""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from lunfit_hpc.core.digests import by_name, digest
from lunfit_hpc.io.atomic import write_bytes
from lunfit_hpc.io.stored.results import load, save_result
from lunfit_hpc.io.tables.rotations import write_rotations
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.report.summary_table import remove_figures
from lunfit_hpc.report.survey_table import finished_row
from lunfit_hpc.results.result import Result
from lunfit_hpc.survey.catalogue import CatalogueEntry, Observed
from lunfit_hpc.survey.folder import own_folder, result_path
from lunfit_hpc.workflow.fingerprints import read_while_fitting
from lunfit_hpc.workflow.fit import fit_file

JournalValue = dict[str, Any]


def fit_source(
    folder: Path, plot_format: str | None, entry: CatalogueEntry, seed: int
) -> JournalValue:
    """Fit and store a source that has a table of pulses."""
    assert entry.pulses is not None
    result = fit_file(entry.pulses, entry.options, source=entry.source, seed=seed)
    # Its fingerprint exposes a file that a power cut has damaged, so there is no need to flush.
    content = save_result(result, folder / result_path(entry), sync=False)
    figures = _draw(result, folder / own_folder(entry), plot_format)
    return _value(entry, result, content, by_name(figures), read_while_fitting(entry.options))


def run_source(folder: Path, entry: CatalogueEntry, farm: Farm) -> JournalValue:
    """Take a source's observations through their stages, as a staged task of the farm."""
    from lunfit_hpc.raw.campaign.finished import run_once

    observed = entry.observed
    assert observed is not None
    if not farm.call(observed.are_raw)[0]:
        return farm.call(functools.partial(_measure_stacks, folder, entry, observed))[0]
    run = run_once(observed.names, folder / own_folder(entry), observed.options, farm, entry.source)
    [value] = farm.call(functools.partial(_collect, folder, entry, run.files, run.model_data))
    value["row"]["n_injected"] = run.summary["n_injected"]
    return value | {"left_out": list(run.summary["failed"])}


def listing_digest(entry: CatalogueEntry) -> str:
    """A fingerprint of which files the row names, for when their content cannot be read."""
    return digest([entry.as_listed, *(file.name for file in entry.options.input_files())])


def observation_names(entry: CatalogueEntry) -> list[str]:
    """The names of the source's observations, without their folders, which may be moved."""
    return [Path(name).name for name in entry.observed.names] if entry.observed else []


def _measure_stacks(folder: Path, entry: CatalogueEntry, observed: Observed) -> JournalValue:
    """What `lunfit nulling` gives for pulse stacks, or for tables of energies."""
    from lunfit_hpc.raw.nulling import fit_nulling

    options, out = observed.for_stacks(), folder / own_folder(entry)
    result = fit_nulling(
        observed.names,
        period=options.fit.period,
        hints=options.fit.hints,
        source=entry.source,
        seed=options.seed,
        **vars(options.nulling),
        **vars(options.raw),
    )
    written = [out / "result.h5", out / "rotations.csv", *_draw(result, out, options.plot_format)]
    result.save(written[0])
    write_rotations(written[1], result.rotations)
    return _collect(folder, entry, by_name(written), {})


def _collect(
    folder: Path, entry: CatalogueEntry, files: Mapping[str, str], model_data: Mapping[str, str]
) -> JournalValue:
    """Put a copy of the result in the source's own folder among the other sources' results."""
    own = folder / own_folder(entry) / "result.h5"
    content = own.read_bytes()
    write_bytes(folder / result_path(entry), content, sync=False)
    result = load(own)
    assert isinstance(result, Result | Nulling)
    value = _value(entry, result, content, files, model_data)
    value["row"]["outputs"] = own_folder(entry)
    return value | {"observations": observation_names(entry)}


def _draw(result: Result | Nulling, out: Path, plot_format: str | None) -> Iterable[Path]:
    if out.is_dir():
        remove_figures(out, ["*"])
    if plot_format is None:
        return []
    from lunfit_hpc.plots.style import save_figures

    return save_figures(result.figures(), out, plot_format)


def _value(
    entry: CatalogueEntry,
    result: Result | Nulling,
    content: bytes,
    own_files: Mapping[str, str],
    model_data: Mapping[str, str],
) -> JournalValue:
    stored = result_path(entry)
    files = {stored: digest(content)}
    files |= {f"{own_folder(entry)}/{name}": known for name, known in own_files.items()}
    value = {"row": finished_row(result, stored), "files": files, "listing": listing_digest(entry)}
    return value | {"model_data": model_data} if model_data else value
