"""The observations of a campaign, and running tasks on them.

Only workers open the files. The process that hands out the tasks works from their `Metadata`.
"""

import functools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.candidates import DataFile
from lunfit_hpc.io.telescope.masks import for_observation, is_typed_list, read_mask
from lunfit_hpc.io.telescope.readers import open_observation, require_sigpyproc
from lunfit_hpc.io.telescope.writers import copy_suffix
from lunfit_hpc.parallel.farm import Farm, Task
from lunfit_hpc.raw.injection import PlannedInjections
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.preparation import Clock, PreparedObservation, dispersion_delays
from lunfit_hpc.raw.pulses import SegmentResult
from lunfit_hpc.raw.series import dedisperse
from lunfit_kernels.arrays import Floats, Integers

Columns = dict[str, np.ndarray]


def data_files(name: str) -> list[Path]:
    """An observation's file, or a PRESTO series' two."""
    pair = (".dat", ".inf")
    return [Path(name).with_suffix(s) for s in pair] if Path(name).suffix in pair else [Path(name)]


def mask_files(name: str, raw: RawOptions) -> list[Path]:
    """An observation's mask files. A list of channels typed after --mask is not one."""
    names = [for_observation(mask, name) for mask in raw.masks]
    return [Path(mask) for mask in names if not is_typed_list(mask)]


@dataclass(frozen=True)
class ObservationFiles:
    """All that a worker needs to open an observation, with fingerprints of its files."""

    name: str
    raw: RawOptions
    data_fingerprint: str
    mask_fingerprint: str

    @classmethod
    def of(cls, name: str, raw: RawOptions) -> "ObservationFiles":
        """Fingerprint the files. Data files are too large to hash, so size and date stand in."""
        states = [file.stat() for file in data_files(name) if file.exists()]
        masks = [file_digest(file) for file in mask_files(name, raw)]
        return cls(name, raw, digest([(s.st_size, s.st_mtime_ns) for s in states]), digest(masks))

    def task(self, key: str, payload: tuple, **more: str) -> Task:
        """A task on this observation, to be done again if it or the settings change."""
        # Stored journals hold the fingerprint of exactly this text, so its form must not change.
        values = ", ".join(f"{name}={value!r}" for name, value in self.raw.to_dict().items())
        settings = digest(f"RawOptions({values})")
        inputs = {
            "observation": self.data_fingerprint,
            "mask": self.mask_fingerprint,
            "settings": settings,
        }
        return Task(f"{self.name} {key}", (self, *payload), inputs | more)


@functools.lru_cache(maxsize=1)
def _opened(files: ObservationFiles) -> tuple[PreparedObservation, list[Notice]]:
    observation = open_observation(files.name)
    mask, notices = read_mask(observation, files.raw.masks, files.raw.mask_order)
    return PreparedObservation(observation, files.raw, mask), [*observation.warnings, *notices]


def prepare(files: ObservationFiles) -> PreparedObservation:
    """The observation, ready to be read."""
    return _opened(files)[0]


@functools.lru_cache(maxsize=2)
def searched_segment(files: ObservationFiles, segment: int) -> SegmentResult:
    """One segment, dedispersed and searched. Consecutive tasks mostly share it."""
    return SegmentResult.of(dedisperse(prepare(files), segment))


# A forked worker would share its parent's position in each open file.
os.register_at_fork(after_in_child=_opened.cache_clear)
os.register_at_fork(after_in_child=searched_segment.cache_clear)


@dataclass(frozen=True, eq=False)
class Metadata:
    """What is needed to plan the work on an observation without reading its samples."""

    files: ObservationFiles
    label: str  # its name in tables
    data: DataFile
    clock: Clock
    edges: Integers  # of its segments, in samples
    dm: float
    sweep_per_dm: float  # s of delay across the band at DM 1
    source_name: str
    copy_bytes: int  # size of an injected copy
    copy_suffix: str
    warnings: list[Notice]

    @property
    def name(self) -> str:
        """The observation's path, as the user gave it."""
        return self.files.name

    def segment_at(self, times: Floats) -> Integers:
        """The segment that holds each time; −1 outside the span."""
        samples = np.rint(self.clock.sample_at(times))
        segments = np.searchsorted(self.edges, samples, side="right") - 1
        return np.where(samples < self.edges[-1], segments, -1)


def _read_metadata(item: tuple[ObservationFiles, str]) -> Metadata | str:
    files, label = item
    try:
        prepared, notices = _opened(files)
    except InputError as error:
        return str(error)
    observation, tick = prepared.observation, prepared.observation.sample_time
    return Metadata(
        files,
        label,
        DataFile(label, observation.mjd, observation.n_spectra * tick, tick),
        prepared.clock,
        prepared.edges,
        prepared.dm,
        float(dispersion_delays(observation.frequencies, 1.0).max()),
        observation.source,
        observation.n_spectra * observation.spectrum_bytes,
        copy_suffix(observation),
        notices,
    )


def read_all_metadata(
    names: Sequence[str], raw: RawOptions, farm: Farm
) -> tuple[list[Metadata], dict[str, str]]:
    """The metadata of the observations that can be opened, and the error for each other one."""
    require_sigpyproc()
    seen: dict[Path, str] = {}
    for name in names:
        file = data_files(name)[0].resolve()
        if file in seen:
            raise InputError(
                f"{name}: is the same observation as {seen[file]}, so its pulses would "
                "count twice. Give it once."
            )
        seen[file] = name
    short = [Path(name).name for name in names]
    labels = short if len(set(short)) == len(short) else names
    items = [
        (ObservationFiles.of(name, raw), label) for name, label in zip(names, labels, strict=True)
    ]
    results = farm.map(_read_metadata, items)
    failed = {name: r for name, r in zip(names, results, strict=True) if isinstance(r, str)}
    all_metadata = [result for result in results if isinstance(result, Metadata)]
    require_some(all_metadata, failed)
    return all_metadata, failed


def require_some(usable: Sequence[object], failed: dict[str, str]) -> None:
    """Raise the first failure as an `InputError` if nothing usable is left."""
    if not usable:
        others = f" The other {len(failed) - 1} failed too." if len(failed) > 1 else ""
        raise InputError(next(iter(failed.values())) + others)


def run_tasks(
    farm: Farm, work: Callable[[Any, int], Any], tasks: Sequence[Task], journal: Path, seed: int = 0
) -> tuple[dict[str, list[Any]], dict[str, str]]:
    """Run tasks made by `ObservationFiles.task`, and group their outcomes by observation.

    Returns the values of each observation's tasks in order, and the first error of each
    observation on which a task failed.
    """
    values: dict[str, list[Any]] = defaultdict(list)
    failed: dict[str, str] = {}
    for outcome in farm.run(work, tasks, journal=journal, seed=seed, label=journal.stem):
        name = outcome.task.payload[0].name
        if (error := outcome.error) is None:
            values[name].append(outcome.value)
        else:
            failed.setdefault(name, error if error.startswith(name) else f"{name}: {error}")
    return values, failed


def fingerprint(batch: Sequence[PlannedInjections]) -> str:
    """The fingerprint of planned injections."""
    return digest(b"".join(np.hstack(astuple(planned)).tobytes() for planned in batch))


def stacked(parts: Sequence[Columns]) -> Columns:
    """Tables with the same columns, one below the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def rows_of(columns: Columns, rows: np.ndarray) -> Columns:
    """Some rows of a table."""
    return {name: values[rows] for name, values in columns.items()}
