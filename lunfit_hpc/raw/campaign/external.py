"""Writing injected copies of observations, and running the user's own search on each."""

import functools
import glob
import os
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.telescope.candidates import Candidates, read_candidates
from lunfit_hpc.io.telescope.writers import editable_copy, require_room
from lunfit_hpc.parallel import hold
from lunfit_hpc.parallel.farm import Farm, Task
from lunfit_hpc.parallel.launcher import environment_without_launcher
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    fingerprint,
    prepare,
    require_some,
    rows_of,
    searched_segment,
    stacked,
)
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.campaign.search import ObservationResult
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.options import OwnPipeline, Tolerance

TRUTH, OWN_PULSES = "truth.csv", "source_pulses.csv"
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

    original: ObservationResult
    number: int
    path: Path

    def rows(self, table: Columns) -> Columns:
        """This copy's rows of the injections table, with a column for its DM."""
        metadata = self.original.metadata
        rows = rows_of(table, table["copy"] == self.number)
        rows = rows_of(rows, rows["observation"] == metadata.label)
        return rows | {"dm": np.full(len(rows["time"]), metadata.dm)}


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
        self._folder = pipeline.folder or work / label
        self._journal = work / f"{label}-copies.jsonl"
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

    def write_and_search(
        self, table: Columns, farm: Farm, seed: int, tolerance: Tolerance
    ) -> Recovery:
        """Write the truth table and every copy, and run the command if there is one.

        Without a command `table` comes back as it is. With one, only the rows of the copies that
        were searched come back, and the command's candidates decide which were detected.
        """
        pipeline, copies = self._pipeline, list(self._planned)
        inputs = {Path(one.name).resolve() for one in self._observations}
        if clashes := inputs & {copy.path.resolve() for copy in copies}:
            raise InputError(f"{min(clashes)}: is an input. Choose another folder for --write.")
        if pipeline.folder:
            size = sum(c.original.metadata.copy_bytes for c in copies if not c.path.exists())
            require_room(self._folder, size, f"That is for {len(copies)} copies: lower --count.")
            self._write_truth(table)
        # A word of the command may name the user's script; editing it makes every copy run again.
        scripts = [file_digest(word) for word in pipeline.command if Path(word[:255]).is_file()]
        command = digest([pipeline.command, pipeline.candidates, str(pipeline.folder), scripts])
        tasks = [
            copy.original.metadata.files.task(
                f"copy {copy.number}",
                (copy.original.metadata, planned, copy.path),
                injections=fingerprint([planned]),
                command=command,
            )
            for copy, planned in self._planned.items()
        ]
        work = functools.partial(_write_and_search, pipeline, seed)
        outcomes = farm.run(
            work, tasks, journal=self._journal, seed=seed, label="copies", intact=self._intact
        )
        searched, failed = [], {}
        for copy, outcome in zip(copies, outcomes, strict=True):
            if outcome.error is not None:
                failed[str(copy.path)] = outcome.error
            elif pipeline.command:
                found = Candidates(*np.array(outcome.value["candidates"], dtype=float))
                searched.append((copy.rows(table), found, copy.original.candidates()))
        if len(failed) == len(copies):
            require_some([], failed)
        recovery = Recovery.from_candidates(searched, tolerance) if searched else Recovery(table)
        lost = [
            Notice("copy_failed", f"{why} Its injections are left out.") for why in failed.values()
        ]
        return replace(recovery, failed=failed, warnings=lost + recovery.warnings)

    def _intact(self, task: Task, value: dict[str, Any]) -> bool:
        path = task.payload[-1]
        return not self._pipeline.folder or (
            path.exists() and path.stat().st_size == value["bytes"]
        )

    def _write_truth(self, table: Columns) -> None:
        names = ("dm", "time", "injected_snr", "width_ms", "measured_snr", "measured_width_ms")
        parts = []
        for copy in self._planned:
            rows = copy.rows(table)
            parts.append(
                {"file": np.full(len(rows["time"]), copy.path.name)}
                | {name: rows[name] for name in (*names, "observation", "copy")}
                | {"mjd": copy.original.metadata.data.mjd + rows["time"] / 86400}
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
        hold.check()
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
        for name, value in values.items():
            text = text.replace(name, escape(value))
        return text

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
    with printed.open("wb") as stdout, errors.open("wb") as stderr:
        try:
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment_without_launcher(),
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
