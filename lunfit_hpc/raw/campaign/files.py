"""The observations of a campaign, and running tasks on them.

An observation is one file, or a scan's consecutive files. Its clock counts from the start of the
first; tables give each time from the start of the file that it is in.
"""

import functools
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.digests import digest, file_digest, sampled_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.masks import for_observation, is_typed_list, read_mask
from lunfit_hpc.io.telescope.readers import open_observation
from lunfit_hpc.io.telescope.scans import FileHeader, JoinedObservation
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.tasks import Task
from lunfit_hpc.raw.injection import PlannedInjections
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.preparation import Clock, LaterFile, PreparedObservation
from lunfit_hpc.raw.pulses import SegmentResult
from lunfit_hpc.raw.series import Series, dedisperse
from lunfit_kernels.arrays import Floats, Integers

Columns = dict[str, np.ndarray]
# A process keeps its latest segments, at about 3 MB each. Consecutive tasks mostly share one, and
# all stages on a quarter of an hour of data share one dedispersion.
_KEPT_SEGMENTS = 8


def data_files(name: str) -> list[Path]:
    """An observation's file, or a PRESTO series' two."""
    pair = (".dat", ".inf")
    return [Path(name).with_suffix(s) for s in pair] if Path(name).suffix in pair else [Path(name)]


def mask_files(name: str, raw: RawOptions) -> list[Path]:
    """An observation's mask files. A list of channels typed after --mask is not one."""
    names = [for_observation(mask, name) for mask in raw.masks]
    return [Path(mask) for mask in names if not is_typed_list(mask)]


@dataclass(frozen=True)
class ScanFile:
    """One file of an observation."""

    header: FileHeader
    label: str  # its name in tables
    copy_bytes: int  # size of an injected copy
    copy_suffix: str
    # These two are known only of a file that has a neighbour.
    masks: tuple[str, ...] = ()
    levels_jump: bool = False  # at its start

    @property
    def name(self) -> str:
        """Its path, as the user gave it."""
        return self.header.name


@dataclass(frozen=True)
class ObservationFiles:
    """All that a worker needs to open an observation, with fingerprints of its files."""

    name: str  # of the first file
    raw: RawOptions
    key: str  # its name in journals
    data_fingerprint: str
    mask_fingerprint: str = ""
    joined: tuple[ScanFile, ...] = ()  # its files, if there are several

    @classmethod
    def of(cls, name: str, raw: RawOptions) -> Self:
        """One file. Data are too large to hash, so their size, date and a sample stand in."""
        files = [file for file in data_files(name) if file.exists()]
        states = [(f.stat().st_size, f.stat().st_mtime_ns, sampled_digest(f)) for f in files]
        return cls(name, raw, data_files(name)[0].name, digest(states)).with_masks(raw.masks)

    def with_masks(self, patterns: Sequence[str]) -> Self:
        """The same with these masks, which count by their content."""
        masks = [for_observation(pattern, self.name) for pattern in patterns]
        contents = [mask if is_typed_list(mask) else file_digest(mask) for mask in masks]
        raw = replace(self.raw, masks=tuple(patterns))
        return replace(self, raw=raw, mask_fingerprint=digest(contents))

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"{self.name} to {self.joined[-1].name}" if self.joined else self.name

    def naming(self, error: str) -> str:
        """An error, with the observation's name in front unless it starts with one of its files."""
        names = [file.name for file in self.joined] or [self.name]
        if error.startswith((*names, *(str(data_files(name)[0]) for name in names))):
            return error
        return f"{self.title}: {error}"

    def task(self, key: str, payload: tuple, **more: str) -> Task:
        """A task on this observation, to be done again if it or the settings change."""
        inputs = {
            "observation": self.data_fingerprint,
            "mask": self.mask_fingerprint,
            "settings": digest(replace(self.raw, masks=()).to_dict()),
        }
        return Task(f"{self.key} {key}", (self, *payload), inputs | more)


@functools.lru_cache(maxsize=1)
def opened(files: ObservationFiles) -> tuple[PreparedObservation, list[Notice]]:
    """The observation, ready to be read, and the warnings about its masks."""
    raw = files.raw
    if not files.joined:
        observation = open_observation(files.name)
        mask, notices = read_mask(observation, raw.masks, raw.mask_order)
        return PreparedObservation(observation, raw, mask), notices
    scan = JoinedObservation.of([file.header for file in files.joined], open_observation)
    parts, notices = [], []
    for index, file in enumerate(files.joined):
        mask, warnings = read_mask(scan.file(index), file.masks, raw.mask_order)
        parts.append(LaterFile(scan.firsts[index], mask, file.levels_jump))
        notices += warnings
    return PreparedObservation(scan, raw, parts[0].mask, parts[1:]), notices


def prepare(files: ObservationFiles) -> PreparedObservation:
    """The observation, ready to be read."""
    return opened(files)[0]


@functools.lru_cache(maxsize=_KEPT_SEGMENTS)
def segment_series(files: ObservationFiles, segment: int) -> Series:
    """One segment, dedispersed."""
    return dedisperse(prepare(files), segment)


@functools.lru_cache(maxsize=_KEPT_SEGMENTS)
def searched_segment(files: ObservationFiles, segment: int) -> SegmentResult:
    """One segment, dedispersed and searched."""
    return SegmentResult.of(segment_series(files, segment))


# A forked worker would share its parent's position in each open file.
os.register_at_fork(after_in_child=opened.cache_clear)
os.register_at_fork(after_in_child=segment_series.cache_clear)
os.register_at_fork(after_in_child=searched_segment.cache_clear)


@dataclass(frozen=True, eq=False)
class Metadata:
    """What is needed to plan the work on an observation without reading its samples."""

    files: ObservationFiles
    members: tuple[ScanFile, ...]  # its files, in order of time
    clock: Clock
    edges: Integers  # of its segments, in samples
    dm: float
    sweep_per_dm: float  # s of delay across the band at DM 1
    source_name: str
    warnings: list[Notice]

    @property
    def name(self) -> str:
        """The path of its first file, as the user gave it."""
        return self.files.name

    @property
    def label(self) -> str:
        """The name of its first file in tables."""
        return self.members[0].label

    @functools.cached_property
    def firsts(self) -> Integers:
        """The number of each file's first spectrum, and then the number of all spectra."""
        return np.cumsum([0, *(file.header.n_spectra for file in self.members)])

    @property
    def starts(self) -> Floats:
        """The time at which each file starts."""
        return self.firsts[:-1].astype(float) * self.clock.sample_time

    def file_at(self, times: Floats) -> Integers:
        """The index of the file that holds each time, or of the nearest."""
        return np.searchsorted(self.starts[1:], times, side="right")

    def in_files(self, times: Floats, decimals: int) -> Columns:
        """Times on the observation's clock as the columns `observation`, `time` and `mjd`."""
        index = self.file_at(times)
        seconds = (times - self.starts[index]).round(decimals)
        return {
            "observation": np.array([file.label for file in self.members])[index],
            "time": seconds,
            "mjd": np.array([file.header.mjd for file in self.members])[index] + seconds / DAY,
        }

    def segment_at(self, times: Floats) -> Integers:
        """The segment that holds each time; −1 outside the span."""
        samples = np.rint(self.clock.sample_at(times))
        segments = np.searchsorted(self.edges, samples, side="right") - 1
        return np.where(samples < self.edges[-1], segments, -1)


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
        files = outcome.task.payload[0]
        name = files.name
        if (error := outcome.error) is None:
            values[name].append(outcome.value)
        else:
            failed.setdefault(name, files.naming(error))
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
