"""Writing injected copies of observations, and running the user's own search on each."""

import functools
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.atomic import remove
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.telescope.candidates import Candidates, DataFile, read_candidates
from lunfit_hpc.io.telescope.placing import assign_to_files
from lunfit_hpc.io.telescope.readers import open_observation
from lunfit_hpc.io.telescope.scans import JoinedObservation
from lunfit_hpc.io.telescope.writers import editable_copy, require_room
from lunfit_hpc.parallel import hold
from lunfit_hpc.parallel.farm import OUTPUT_CHANGED, Farm
from lunfit_hpc.parallel.tasks import Task
from lunfit_hpc.raw.campaign.command import ALL_FILES, run_command
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    ScanFile,
    fingerprint,
    prepare,
    require_some,
    rows_of,
    searched_segment,
    stacked,
)
from lunfit_hpc.raw.campaign.found import ObservationResult
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.options import OwnPipeline, Tolerance

TRUTH, OWN_PULSES, COPIES = "truth.csv", "source_pulses.csv", "copies.csv"
COPY_COLUMNS = ("file", "observation", "scan", "mjd", "seconds", "sample_time")


@dataclass(frozen=True, eq=False)
class Copy:
    """What one task writes: an injected copy of a file, or of all the files of a scan."""

    original: ObservationResult
    number: int
    paths: dict[int, Path]  # by the index of each file in its scan

    @property
    def path(self) -> Path:
        """That of its first file."""
        return next(iter(self.paths.values()))

    @property
    def files(self) -> dict[Path, ScanFile]:
        """The original of each path."""
        return {path: self.original.metadata.members[index] for index, path in self.paths.items()}

    def rows(self, table: Columns) -> Columns:
        """This copy's rows of the injections table, with a column for its DM."""
        rows = rows_of(table, table["copy"] == self.number)
        rows = rows_of(rows, np.isin(rows["observation"], [f.label for f in self.files.values()]))
        return rows | {"dm": np.full(len(rows["time"]), self.original.metadata.dm)}


class Copies:
    """The copies that a plan calls for. With a command, each has a folder to itself.

    A scan is copied file by file. A sweep that crosses a join goes on in the next file's copy.
    """

    def __init__(
        self,
        pipeline: OwnPipeline,
        work: Path,
        label: str,
        planned: Mapping[ObservationResult, Sequence[PlannedInjections]],
    ) -> None:
        self._pipeline, self._observations = pipeline, list(planned)
        self._folder = pipeline.folder or work / label
        self._journal = work / f"{label}-copies.jsonl"
        self._planned: dict[Copy, PlannedInjections] = {}
        stems = {f.name: Path(f.label).stem for one in planned for f in one.metadata.members}
        if len(set(stems.values())) < len(stems):
            stems = {name: f"{stem}_{n}" for n, (name, stem) in enumerate(stems.items(), 1)}
        for one, its_planned in planned.items():
            members = one.metadata.members
            for some in its_planned:
                for number in np.unique(some.copy).tolist():
                    own = some[some.copy == number]
                    for indices in self._searched_together(one.metadata, own):
                        names = {i: f"{stems[members[i].name]}_copy{number:04d}" for i in indices}
                        folder = self._folder / (names[indices[0]] if pipeline.command else "")
                        paths = {i: folder / (names[i] + members[i].copy_suffix) for i in indices}
                        self._planned[Copy(one, number, paths)] = own

    def _searched_together(self, metadata: Metadata, planned: PlannedInjections) -> list[list[int]]:
        """The indices of the files that each task writes."""
        every = list(range(len(metadata.members)))
        if any(ALL_FILES in word for word in self._pipeline.command):
            return [every]
        # Copies that are kept are whole scans. Otherwise a file with no injection is not needed.
        injected = np.unique(metadata.file_at(planned.time)).tolist()
        return [[index] for index in (every if self._pipeline.folder else injected)]

    def write_and_search(
        self, table: Columns, farm: Farm, seed: int, tolerance: Tolerance
    ) -> Recovery:
        """Write the truth table and every copy, and run the command if there is one.

        Without a command `table` comes back as it is. With one, only the rows of the copies that
        were searched come back, and the command's candidates decide which were detected.
        """
        pipeline, copies = self._pipeline, list(self._planned)
        inputs = {Path(file.name).resolve() for one in self._observations for file in one.files}
        written = {path: file for copy in copies for path, file in copy.files.items()}
        if clashes := inputs & {path.resolve() for path in written}:
            raise InputError(f"{min(clashes)}: is an input. Choose another folder for --write.")
        if pipeline.folder:
            size = sum(file.copy_bytes for path, file in written.items() if not path.exists())
            require_room(self._folder, size, f"That is for {len(written)} copies: lower --count.")
            self._write_truth(table)
        # A word of the command may name the user's script; editing it makes every copy run again.
        scripts = [file_digest(word) for word in pipeline.command if Path(word[:255]).is_file()]
        command = digest([pipeline.command, pipeline.candidates, str(pipeline.folder), scripts])
        tasks = [
            copy.original.metadata.files.task(
                f"copy {copy.number} from file {min(copy.paths)}",
                (copy.original.metadata, planned, copy.paths),
                injections=fingerprint([planned]),
                command=command,
            )
            for copy, planned in self._planned.items()
        ]
        work = functools.partial(_write_and_search, pipeline, seed)
        outcomes = farm.run(
            work, tasks, journal=self._journal, seed=seed, label="copies", outdated=self._outdated
        )
        searched, failed = [], {}
        for copy, outcome in zip(copies, outcomes, strict=True):
            if outcome.error is not None:
                failed[str(copy.path)] = outcome.error
            elif pipeline.command:
                found = {
                    start: Candidates(*np.array(columns, dtype=float))
                    for start, columns in outcome.value["candidates"]
                }
                searched.append((copy.rows(table), found, copy.original.candidates()))
        if len(failed) == len(copies):
            require_some([], failed)
        recovery = Recovery.from_candidates(searched, tolerance) if searched else Recovery(table)
        lost = [
            Notice("copy_failed", f"{why} Its injections are left out.") for why in failed.values()
        ]
        return replace(recovery, failed=failed, warnings=lost + recovery.warnings)

    def _outdated(self, task: Task, value: dict[str, Any]) -> str | None:
        sizes = [path.stat().st_size for path in task.payload[-1].values() if path.exists()]
        return OUTPUT_CHANGED if self._pipeline.folder and sizes != value["bytes"] else None

    def _write_truth(self, table: Columns) -> None:
        names = ("dm", "time", "injected_snr", "width_ms", "measured_snr", "measured_width_ms")
        parts = []
        for copy in self._planned:
            rows = copy.rows(table)
            file_of = {file.label: path.name for path, file in copy.files.items()}
            parts.append(
                {"file": np.array([file_of[label] for label in rows["observation"]], dtype=str)}
                | {name: rows[name] for name in (*names, "observation", "copy", "mjd")}
            )
        write_csv(self._folder / TRUTH, stacked(parts))
        events = stacked([one.events for one in self._observations])
        own = {name: events[name] for name in ("observation", "time", "search_snr")}
        write_csv(self._folder / OWN_PULSES, own)
        self._write_list()

    def _write_list(self) -> None:
        """List the copies of scans, so that candidates can be placed in them without the data."""
        rows, firsts = [], dict[tuple[ObservationResult, int], str]()
        for copy in self._planned:
            scan = firsts.setdefault((copy.original, copy.number), copy.path.name)
            for path, file in copy.files.items():
                header = file.header
                rows.append(
                    (path.name, file.label, scan, header.mjd, header.seconds, header.sample_time)
                )
        if len(rows) > len(firsts):
            columns = map(np.array, zip(*rows, strict=True))
            write_csv(self._folder / COPIES, dict(zip(COPY_COLUMNS, columns, strict=True)))
        else:
            remove(self._folder / COPIES)


def _write_and_search(
    pipeline: OwnPipeline,
    seed: int,
    payload: tuple[Any, Metadata, PlannedInjections, dict[int, Path]],
    _: int,
) -> dict[str, Any]:
    _files, metadata, planned, by_index = payload
    paths = list(by_index.values())
    if pipeline.command:
        # What an earlier attempt left must not be read as this one's candidates.
        hold.check()
        shutil.rmtree(paths[0].parent, ignore_errors=True)
    try:
        for index, path in by_index.items():
            _write_copy(metadata, index, planned, seed, path)
        sizes = [path.stat().st_size for path in paths]
        if not pipeline.command:
            return {"bytes": sizes}
        tables = [read_candidates(output) for output in run_command(pipeline, paths, metadata.dm)]
    finally:
        for path in () if pipeline.folder else paths:
            path.unlink(missing_ok=True)
    if not pipeline.folder:
        shutil.rmtree(paths[0].parent, ignore_errors=True)
    starts = metadata.starts[list(by_index)]
    headers = [metadata.members[index].header for index in by_index]
    files = [
        DataFile(path.name, header.mjd, header.seconds, header.sample_time, "scan", "scan")
        for path, header in zip(paths, headers, strict=True)
    ]
    if len(files) == 1:
        found = {0: Candidates.joined([table.candidates(files[0]) for table in tables])}
    else:
        found = {index: each.candidates for index, each in assign_to_files(tables, files).items()}
    by_start = [(starts[index], list(asdict(each).values())) for index, each in found.items()]
    return {"bytes": sizes, "candidates": by_start}


def _write_copy(
    metadata: Metadata, index: int, planned: PlannedInjections, seed: int, path: Path
) -> None:
    """Copy one file of an observation, with every part of an injection that falls in it."""
    prepared, segments = prepare(metadata.files), metadata.segment_at(planned.time)
    scan, (first, last) = prepared.observation, metadata.firsts[index : index + 2].tolist()
    spectra, wing = planned.time / scan.sample_time, planned.reach / scan.sample_time
    wing += 64 * prepared.downsample  # the injector rounds a pulse's length up
    touching = (spectra + prepared.sweep + wing >= first) & (spectra - wing < last)
    with editable_copy(open_observation(metadata.members[index].name), path) as (copy, overwrite):
        edited = scan.with_file(index, copy) if isinstance(scan, JoinedObservation) else copy
        for segment in np.unique(segments[touching]).tolist():
            searched = searched_segment(metadata.files, segment)
            injector = Injector(searched, planned[segments == segment], seed)
            injector.stream(edited, lambda at, new: overwrite(at - first, new), (first, last))
