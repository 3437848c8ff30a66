"""Measuring every rotation of raw observations.

The farm's workers dedisperse the segments, which is the only reading of the files. The series go
to scratch files, from which they are folded and measured a stretch at a time.
"""

import bisect
import functools
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice, explaining_writes
from lunfit_hpc.nulling.energies import series_energies
from lunfit_hpc.nulling.records import Fold, RotationEnergies, WindowEnergies
from lunfit_hpc.nulling.series import FoldableSeries
from lunfit_hpc.parallel import hold
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import Metadata, ObservationFiles, segment_series
from lunfit_hpc.raw.campaign.scans import on_every_scan
from lunfit_hpc.raw.folding import on_off, require_foldable
from lunfit_hpc.raw.options import RawOptions, require_positive

_SEGMENTS_AT_ONCE = 32  # whose series are in memory together: about 35 MB
# A series has one pair of on- and off-pulse windows, or one for each piece if it is longer.
_LONGEST_WHOLE, _PIECE = 1 << 21, 1 << 19  # samples
_CLEAR_PROFILE_SNR = 7.0  # noise alone does not reach this, at any phase or width


class _Scratch:
    """An observation's dedispersed series, in a file for each segment.

    A sample is its value, and its noise beside the least.
    """

    def __init__(self, metadata: Metadata, stem: Path) -> None:
        self.metadata, self._edges = metadata, (metadata.edges - metadata.edges[0]).tolist()
        self.paths = [Path(f"{stem}-{index}.f32") for index in range(len(self._edges) - 1)]

    def read(self, first: int, last: int) -> np.ndarray:
        parts = [np.empty(0, np.float32)]
        for index in range(bisect.bisect_right(self._edges, first) - 1, len(self.paths)):
            start, end = self._edges[index : index + 2]
            if start >= last:
                break
            low, high = max(first, start) - start, min(last, end) - start
            parts.append(np.fromfile(self.paths[index], np.float32, 2 * (high - low), "", 8 * low))
        return np.concatenate(parts).reshape(-1, 2)


def measure_rotations(
    paths: Sequence[str | Path],
    raw: RawOptions,
    period: float,
    farm: Farm,
    seed: int = SEED,
    work: Path | None = None,
) -> RotationEnergies:
    """The energy of every rotation, folding each observation near `period` seconds.

    An observation that cannot be folded is left out, with the warning `observation_failed`. Given
    `work`, a folder that all workers see, they keep the series there and do the folding too.
    """
    require_positive("--period", period)
    folder = work / "series" if work else Path(tempfile.mkdtemp())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        store = functools.partial(_store, folder, period, farm, work is not None)
        usable, scratches, failed = on_every_scan([str(path) for path in paths], raw, farm, store)
        fold = functools.partial(_fold, scratches, period, seed)
        energies, windows, weak = farm.call(fold)[0] if work else fold()
    finally:
        hold.check()  # or the folder may be another job's by now
        shutil.rmtree(folder, ignore_errors=True)
    notices = [Notice("observation_failed", cause) for cause in failed.values()]
    notices += [notice for metadata in usable for notice in metadata.warnings]
    files = tuple(
        {file.label: start for file, start in zip(each.members, each.starts.tolist(), strict=True)}
        for each in usable
    )
    warnings = (*notices, *energies.warnings, *weak)
    return replace(energies, windows=windows, warnings=warnings, files=files)


def _store(
    folder: Path, period: float, farm: Farm, shared: bool, all_metadata: Sequence[Metadata]
) -> tuple[list[_Scratch], dict[str, str]]:
    """The series of the observations that can be folded, and the error of each other one."""
    scratches, errors = [], {}
    for number, metadata in enumerate(all_metadata):
        try:
            length = int(metadata.edges[-1] - metadata.edges[0])
            require_foldable(length, period / metadata.clock.step, metadata.files.title)
            scratches.append(_Scratch(metadata, folder / str(number)))
        except InputError as error:
            errors[metadata.name] = str(error)
    errors |= _dedisperse(scratches, farm, shared=shared)
    return [each for each in scratches if each.metadata.name not in errors], errors


def _dedisperse(scratches: Sequence[_Scratch], farm: Farm, *, shared: bool) -> dict[str, str]:
    """Fill the scratch files. Returns the first error of each observation that had one.

    Unless the workers see the files (`shared`), they send the samples here to be written.
    """
    items = [
        (each.metadata.files, index, path)
        for each in scratches
        for index, path in enumerate(each.paths)
    ]
    errors = farm.map(_dedispersed_and_saved, items) if shared else []
    while len(errors) < len(items):
        some = items[len(errors) : len(errors) + _SEGMENTS_AT_ONCE]
        results = farm.map(_dedispersed, [item[:2] for item in some])
        errors += [_saved(result, item[2]) for result, item in zip(results, some, strict=True)]
    failed: dict[str, str] = {}
    for (files, _, _), error in zip(items, errors, strict=True):
        if error:
            failed.setdefault(files.name, error)
    return failed


def _dedispersed_and_saved(item: tuple[ObservationFiles, int, Path]) -> str | None:
    return _saved(_dedispersed(item[:2]), item[2])


def _saved(samples: np.ndarray | str, path: Path) -> str | None:
    """Write a segment's samples; or pass on the reason that it could not be read."""
    if isinstance(samples, str):
        return samples
    hold.check()
    with explaining_writes(path):
        path.write_bytes(samples.data)
    return None


def _dedispersed(item: tuple[ObservationFiles, int]) -> np.ndarray | str:
    try:
        series = segment_series(*item)
    except InputError as error:
        return str(error)
    prepared = series.prepared
    whole = prepared.downsample * np.count_nonzero(prepared.band.weights)
    samples = np.empty((series.own.stop - series.own.start, 2), np.float32)
    samples[:, 0] = series.values[series.own]
    samples[:, 1] = np.sqrt(whole / series.cells[series.own].clip(1))
    return samples


def _fold(
    scratches: Sequence[_Scratch], period: float, seed: int
) -> tuple[RotationEnergies, WindowEnergies | None, list[Notice]]:
    all_series = [_series(scratch, period) for scratch in scratches]
    energies = series_energies(all_series, seed)
    return energies, *_windows(all_series, scratches, energies.folds)


def _series(scratch: _Scratch, period: float) -> FoldableSeries:
    def read(first: int, last: int) -> np.ndarray:
        # Where part of the band is masked, a sample is scaled to the same noise as the others.
        values, noise = scratch.read(first, last).T
        return values / noise

    metadata = scratch.metadata
    clock, (first, last) = metadata.clock, metadata.edges[[0, -1]].tolist()
    start = clock.time_of(first - 0.5)
    joins = tuple(round((time - start) / clock.step) for time in metadata.starts[1:].tolist())
    samples = period / clock.step
    return FoldableSeries(
        metadata.label, read, last - first, samples, start, clock.step, joins=joins
    )


def _windows(
    all_series: Sequence[FoldableSeries], scratches: Sequence[_Scratch], folds: Sequence[Fold]
) -> tuple[WindowEnergies | None, list[Notice]]:
    """The plain window sums at the period given, and a warning if their phase may be wrong."""
    parts, weak = [], {}
    for series, scratch, fold in zip(all_series, scratches, folds, strict=True):
        # As objects they are shared, not copied for each rotation.
        labels = np.array([file.label for file in scratch.metadata.members], dtype=object)
        count = series.length // max(_PIECE, int(200 * series.period))
        count = max(count * (series.length > _LONGEST_WHOLE), 1)
        edges = np.linspace(0, series.length, count + 1).astype(int).tolist()
        # Where the fold began afresh with a file, the phase may jump.
        restarts = np.rint((fold.starts - series.start) / series.step).astype(int).tolist()
        for first, last in pairwise(sorted({*edges, *set(series.joins) & set(restarts)})):
            try:
                folded = on_off(scratch.read(first, last)[:, 0].astype(float), series.period, "")
            except InputError:  # masks touch nearly every rotation
                continue
            times = series.start + series.step * (first + folded.sample + 0.5)
            parts.append((folded.on, folded.off, labels[scratch.metadata.file_at(times)]))
            if folded.profile_snr < _CLEAR_PROFILE_SNR:
                weak[series.name] = folded.profile_snr
    notices = []
    if weak:
        (label, snr), others = next(iter(weak.items())), len(weak) - 1
        message = (
            f"{label}{f' (and {others} more)' * (others > 0)}: the profile folded at the period "
            f"given has S/N {snr:.1f}, so the on-pulse window of Ritchings' method and the mixture "
            "may be on noise. Check --dm, and that --period is as observed."
        )
        notices.append(Notice("weak_profile", message, "mixture"))
    windows = WindowEnergies(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
    return windows, notices
