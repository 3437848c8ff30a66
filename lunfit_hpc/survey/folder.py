"""Where a survey keeps each source's outputs, and where it puts those that are no longer current.

A result that does not belong to the summary must not pass for one that does, but may have cost
hours. So it is moved to a folder whose name says what it is, and never deleted.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from lunfit_hpc.core.errors import Notice, explaining_writes
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.parallel import hold
from lunfit_hpc.report.survey_table import RUNS, sources_known_in
from lunfit_hpc.survey.catalogue import CatalogueEntry, file_names_of

DROPPED, SUPERSEDED = "dropped", "superseded"
RESULTS, FIGURES = "results", "figures"


def result_path(entry: CatalogueEntry) -> str:
    """The source's stored result, within the survey's folder."""
    return f"{RESULTS}/{entry.file_name}.h5"


def own_folder(entry: CatalogueEntry) -> str:
    """The folder of its other outputs: those of its run, or the figures of a table's fit."""
    return f"{RUNS if entry.observed else FIGURES}/{entry.file_name}"


def set_aside_dropped(folder: Path, entries: Sequence[CatalogueEntry]) -> list[Notice]:
    """Move away the outputs of sources that have left the catalogue, and back those that return."""
    wanted = {path for entry in entries for path in (result_path(entry), own_folder(entry))}
    present = set(_outputs_in(folder))
    for path in (wanted - present).intersection(_outputs_in(folder / DROPPED)):
        _move(folder / DROPPED / path, folder / path)
    if not (strays := present - wanted):
        return []
    # Whatever else is in these folders is the user's.
    known = {name: source for source in sources_known_in(folder) for name in file_names_of(source)}
    dropped = set()
    for path in strays:
        kind, name = path.split("/")
        if source := known.get(name.removesuffix(".h5") if kind == RESULTS else name):
            _move(folder / path, folder / DROPPED / path)
            dropped.add(source)
    if not (dropped := dropped - {entry.source for entry in entries}):
        return []
    message = (
        f"{len(dropped):,} source(s) are no longer in the catalogue: {listed(sorted(dropped))}. "
        f"Their results were moved to {folder / DROPPED}, and come back if they are listed again."
    )
    return [Notice("sources_dropped", message)]


def set_aside_superseded(folder: Path, failed: Sequence[CatalogueEntry]) -> list[Notice]:
    """Move away the earlier results of sources that have now failed, from other inputs."""
    moved = [entry.source for entry in failed if (folder / result_path(entry)).exists()]
    for entry in failed:
        own = own_folder(entry)
        # A run's tables and journals stay, so that it resumes.
        others = [f"{own}/result.h5", f"{own}/rotations.csv"] if entry.observed else [own]
        for path in (result_path(entry), *others):
            if (folder / path).exists():
                _move(folder / path, folder / SUPERSEDED / path)
    message = (
        f"{len(moved):,} source(s) that failed had a result from earlier inputs or options: "
        f"{listed(moved)}. Those results were moved to {folder / SUPERSEDED}."
    )
    return [Notice("results_superseded", message)] if moved else []


def set_aside_fuller(folder: Path, lost: Mapping[str, Sequence[str]]) -> list[Notice]:
    """Move away results that are about to be replaced by ones from fewer observations.

    `lost` has the observations that have gone, by the path of the result within the folder.
    """
    lost = {path: names for path, names in lost.items() if (folder / path).exists()}
    for path in lost:
        _move(folder / path, folder / SUPERSEDED / path)
    names = [name for each in lost.values() for name in each]
    message = (
        f"{len(lost):,} source(s) are fitted again without observations that their patterns no "
        f"longer match: {listed(names)}. Their earlier results were moved to "
        f"{folder / SUPERSEDED}. If those files should be there, restore them and run this again."
    )
    return [Notice("observations_gone", message)] if lost else []


def _outputs_in(folder: Path) -> Iterator[str]:
    for kind in (RESULTS, FIGURES, RUNS):
        if (folder / kind).is_dir():
            yield from (f"{kind}/{path.name}" for path in (folder / kind).iterdir())


def _move(old: Path, new: Path) -> None:
    hold.check()
    with explaining_writes(new):
        new.parent.mkdir(parents=True, exist_ok=True)
        if new.is_dir():
            shutil.rmtree(new)  # set aside before, and older than this one
        shutil.move(old, new)
