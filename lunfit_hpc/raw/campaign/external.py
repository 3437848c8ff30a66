"""Injected copies on disk, the user's own search on each, and its candidates against the truth."""

import functools
import glob
import os
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.telescope.candidates import Candidates, read_candidates
from lunfit_hpc.io.telescope.writers import editable_copy, require_room
from lunfit_hpc.parallel.farm import Farm, Task
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    prepare,
    require_some,
    rows_of,
    searched_segment,
    stacked,
    stamp_of,
)
from lunfit_hpc.raw.campaign.measure import own_pulses
from lunfit_hpc.raw.campaign.search import ObservationResult
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.matching import Matching, match_injections
from lunfit_hpc.raw.options import OwnPipeline, Tolerance

TRUTH, OWN_PULSES = "truth.csv", "source_pulses.csv"
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "MV2_COMM_", "SLURM_STEP_", "SLURM_PROCID")
_USUAL_OUTPUTS = ("*.singlepulse", "*.singlepulse.gz", "*.cand", "*.cands", "*.csv")


def check(pipeline: OwnPipeline) -> None:
    """Refuse a command that cannot start, before any work is done."""
    if pipeline.command and shutil.which(pipeline.command[0]) is None:
        raise InputError(
            f"--command: {pipeline.command[0]} was not found, or is not executable. Give its path."
        )


@dataclass(frozen=True, eq=False)
class Copy:
    """One injected copy of an observation."""

    observations: ObservationResult
    number: int
    path: Path

    def rows(self, table: Columns) -> np.ndarray:
        """Its injections' rows in the campaign's table."""
        ours = np.flatnonzero(table["copy"] == self.number)
        return ours[table["observation"][ours] == self.observations.metadata.label]


@dataclass(frozen=True, eq=False)
class Searches:
    """The candidates of each copy that the user's command searched, and the causes of failures."""

    found: dict[Copy, Candidates]
    failed: dict[str, str]

    def apply(self, table: Columns, tolerance: Tolerance) -> tuple[Columns, Matching | None]:
        """The rows of the searched copies, with the command's verdicts in place of ours."""
        if not self.found:
            return table, None
        parts = [rows_of(table, copy.rows(table)) for copy in self.found]
        files = [
            (
                as_candidates(part, copy.observations.metadata.dm),
                candidates,
                own_pulses(copy.observations),
            )
            for part, (copy, candidates) in zip(parts, self.found.items(), strict=True)
        ]
        matching = match_injections(files, tolerance)
        return with_verdicts(stacked(parts), matching), matching

    def warnings(self, matching: Matching | None) -> list[Notice]:
        """The failures, and doubts about the matching."""
        lost = [f"{cause} Its injections are left out." for cause in self.failed.values()]
        return [Notice("copy_failed", text) for text in lost] + [
            *(matching.warnings if matching else ())
        ]


def as_candidates(table: Columns, dm: Any) -> Candidates:
    """Injections in the form that is matched."""
    time = table["time"]
    return Candidates(
        time, np.broadcast_to(dm, time.shape), table["injected_snr"], np.zeros(len(time))
    )


def with_verdicts(table: Columns, matching: Matching) -> Columns:
    """`table`, whose rows go file by file, with `detected` and `search_snr` from a matching."""
    snr = np.concatenate(matching.search_snr)
    return table | {"detected": np.isfinite(snr), "search_snr": snr}


class Copies:
    """The copies that a plan calls for. With a command, each has a folder to itself."""

    def __init__(
        self,
        pipeline: OwnPipeline,
        work: Path,
        label: str,
        planned: Mapping[ObservationResult, Sequence[PlannedInjections]],
    ) -> None:
        self._pipeline, self._observations = pipeline, list(planned)
        self._folder, self._journal = (
            pipeline.folder or work / label,
            work / f"{label}-copies.jsonl",
        )
        self._planned: dict[Copy, PlannedInjections] = {}
        stems = [Path(one.metadata.label).stem for one in planned]
        for index, (one, its_planned) in enumerate(planned.items()):
            stem = stems[index] if len(set(stems)) == len(stems) else f"{stems[index]}_{index + 1}"
            for some in its_planned:
                for number in np.unique(some.copy).tolist():
                    name = f"{stem}_copy{number:04d}"
                    folder = self._folder / name if pipeline.command else self._folder
                    path = folder / (name + one.metadata.copy_suffix)
                    self._planned[Copy(one, number, path)] = some[some.copy == number]

    def write_and_search(self, table: Columns, farm: Farm, seed: int) -> Searches:
        """Write the truth table and every copy, and run the command if there is one."""
        pipeline, copies = self._pipeline, list(self._planned)
        inputs = {Path(one.metadata.name).resolve() for one in self._observations}
        if clashes := inputs & {copy.path.resolve() for copy in copies}:
            raise InputError(f"{min(clashes)}: is an input. Choose another folder for --write.")
        if pipeline.folder:
            size = sum(c.observations.metadata.copy_bytes for c in copies if not c.path.exists())
            require_room(self._folder, size, f"That is for {len(copies)} copies: lower --count.")
            self._write_truth(table)
        scripts = [file_digest(word) for word in pipeline.command if Path(word[:255]).is_file()]
        command = digest([pipeline.command, pipeline.candidates, str(pipeline.folder), scripts])
        tasks = [
            copy.observations.metadata.files.task(
                f"copy {copy.number}",
                (copy.observations.metadata, planned, copy.path),
                injections=stamp_of([planned]),
                command=command,
            )
            for copy, planned in self._planned.items()
        ]
        work = functools.partial(_write_and_search, pipeline, seed)
        outcomes = farm.run(
            work, tasks, journal=self._journal, seed=seed, label="copies", intact=self._intact
        )
        found, failed = {}, {}
        for copy, outcome in zip(copies, outcomes, strict=True):
            if outcome.error is not None:
                failed[str(copy.path)] = outcome.error
            elif pipeline.command:
                found[copy] = Candidates(*np.array(outcome.value["candidates"], dtype=float))
        if len(failed) == len(copies):
            require_some([], failed)
        return Searches(found, failed)

    def _intact(self, task: Task, value: dict[str, Any]) -> bool:
        path = task.payload[-1]
        return not self._pipeline.folder or (
            path.exists() and path.stat().st_size == value["bytes"]
        )

    def _write_truth(self, table: Columns) -> None:
        names = ("time", "injected_snr", "width_ms", "measured_snr", "measured_width_ms")
        parts = []
        for copy in self._planned:
            part, metadata = rows_of(table, copy.rows(table)), copy.observations.metadata
            count = len(part["time"])
            parts.append(
                {"file": np.full(count, copy.path.name), "dm": np.full(count, metadata.dm)}
                | {name: part[name] for name in (*names, "observation", "copy")}
                | {"mjd": metadata.data.mjd + part["time"] / 86400}
            )
        write_csv(self._folder / TRUTH, stacked(parts))
        events = stacked([one.events for one in self._observations])
        own = {name: events[name] for name in ("observation", "time", "search_snr")}
        write_csv(self._folder / OWN_PULSES, own)


def _write_and_search(
    pipeline: OwnPipeline, seed: int, payload: tuple[Any, Metadata, PlannedInjections, Path], _: int
) -> dict[str, Any]:
    files, metadata, planned, path = payload
    if pipeline.command:
        # What an earlier attempt left must not be read as this one's candidates.
        shutil.rmtree(path.parent, ignore_errors=True)
    segments = metadata.segment_at(planned.time)
    with editable_copy(prepare(files).observation, path) as (copy, overwrite):
        for segment in np.unique(segments).tolist():
            injector = Injector(
                searched_segment(files, segment), planned[segments == segment], seed
            )
            injector.stream(copy, overwrite)
    size = path.stat().st_size
    if not pipeline.command:
        return {"bytes": size}
    try:
        tables = [read_candidates(output) for output in _run(pipeline, path, metadata.dm)]
    finally:
        if not pipeline.folder:
            path.unlink(missing_ok=True)
    if not pipeline.folder:
        shutil.rmtree(path.parent, ignore_errors=True)
    candidates = Candidates.joined([table.candidates(metadata.data) for table in tables])
    return {"bytes": size, "candidates": list(asdict(candidates).values())}


def _run(pipeline: OwnPipeline, path: Path, dm: float) -> list[Path]:
    """Run the command on one copy, and return the candidates files that it made."""
    folder = path.parent.absolute()
    values = {
        "{file}": str(path.absolute()),
        "{stem}": path.stem,
        "{dir}": str(folder),
        "{dm}": f"{dm}",
    }

    def filled(text: str, escape: Any = str) -> str:
        return functools.reduce(
            lambda t, item: t.replace(item[0], escape(item[1])), values.items(), text
        )

    arguments = [filled(word) for word in pipeline.command]
    if not any(name in word for word in pipeline.command for name in ("{file}", "{stem}")):
        arguments.append(values["{file}"])
    printed, errors = folder / "stdout.log", folder / "stderr.log"
    status = _wait_for(arguments, printed, errors, pipeline.timeout)
    if status != 0:
        ending = f"was stopped after {pipeline.timeout:g} s (--timeout)"
        if status is not None:
            ending = f"exited with status {status}" if status > 0 else f"died of signal {-status}"
        said = errors.read_bytes()[-300:].decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"{path}: {pipeline.command[0]} {ending}{said and ': '}{said}. See {errors}."
        )
    if pipeline.candidates == "-":
        return [printed]
    patterns = (pipeline.candidates,) if pipeline.candidates else _USUAL_OUTPUTS
    outputs = [
        folder / name
        for pattern in patterns
        for name in sorted(glob.glob(filled(pattern, glob.escape), root_dir=folder))  # noqa: PTH207
    ]
    if not outputs:
        raise InputError(
            f"{path}: {pipeline.command[0]} left no {' or '.join(patterns)} in {folder}. Have it "
            "write to {dir}, even if it finds nothing, or name its output with --candidates."
        )
    return outputs


def _wait_for(arguments: list[str], printed: Path, errors: Path, timeout: float) -> int | None:
    """The command's exit status, or None if it ran out of time. Its children end with it."""
    # A program that uses MPI itself must not take this rank's place in the job for its own.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    with printed.open("wb") as stdout, errors.open("wb") as stderr:
        try:
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment,
                process_group=0,
            )
        except OSError as error:
            raise InputError(
                f"--command: {arguments[0]} cannot be run ({error.strerror})."
            ) from error
        try:
            return process.wait(timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
