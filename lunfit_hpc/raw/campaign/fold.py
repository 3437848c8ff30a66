"""Measuring every rotation of raw observations.

The farm's workers dedisperse the segments, which is the only reading of the files. The series go
to a scratch file, from which they are folded and measured a stretch at a time.
"""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.nulling.energies import series_energies
from lunfit_hpc.nulling.records import RotationEnergies, WindowEnergies
from lunfit_hpc.nulling.series import Series
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import (
    Metadata,
    ObservationFiles,
    prepare,
    read_all_metadata,
    require_some,
)
from lunfit_hpc.raw.folding import on_off, require_foldable
from lunfit_hpc.raw.options import RawOptions, require_positive
from lunfit_hpc.raw.series import dedisperse

_SEGMENTS_AT_ONCE = 32  # whose series are in memory together: about 35 MB
# A series has one pair of on- and off-pulse windows, or one for each piece if it is longer.
_LONGEST_WHOLE, _PIECE = 1 << 21, 1 << 19  # samples
_CLEAR_PROFILE_SNR = 7.0  # noise alone does not reach this, at any phase or width


class _Scratch:
    """Dedispersed series in one file. A sample is its value, and its noise beside the least."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.length = file, 0

    def append(self, samples: np.ndarray) -> None:
        self._file.seek(self.length * 8)
        self._file.write(samples.data)
        self.length += len(samples)

    def read(self, first: int, last: int) -> np.ndarray:
        self._file.seek(first * 8)
        return np.frombuffer(self._file.read((last - first) * 8), np.float32).reshape(-1, 2)


def measure_rotations(
    paths: Sequence[str | Path], raw: RawOptions, period: float, farm: Farm, seed: int = SEED
) -> RotationEnergies:
    """The energy of every rotation, folding each observation near `period` seconds.

    An observation that cannot be folded is left out, with the warning `observation_failed`.
    """
    require_positive("--period", period)
    all_metadata, failed = read_all_metadata([str(path) for path in paths], raw, farm)
    for metadata in all_metadata:
        try:
            length = int(metadata.edges[-1] - metadata.edges[0])
            require_foldable(length, period / metadata.clock.step, metadata.name)
        except InputError as error:
            failed[metadata.name] = str(error)
    with tempfile.TemporaryFile() as file:
        scratch, offsets = _Scratch(file), dict[str, int]()
        for metadata, samples in _segments([m for m in all_metadata if m.name not in failed], farm):
            if isinstance(samples, str):
                failed.setdefault(metadata.name, samples)
            else:
                offsets.setdefault(metadata.name, scratch.length)
                scratch.append(samples)
        usable = [metadata for metadata in all_metadata if metadata.name not in failed]
        require_some(usable, failed)
        all_series = [_series(each, period, scratch, offsets[each.name]) for each in usable]
        energies = series_energies(all_series, seed)
        windows, weak = _windows(all_series, [offsets[each.name] for each in usable], scratch)
    notices = [Notice("observation_failed", cause) for cause in failed.values()]
    notices += [notice for metadata in usable for notice in metadata.warnings]
    return replace(energies, windows=windows, warnings=(*notices, *energies.warnings, *weak))


def _segments(
    all_metadata: Sequence[Metadata], farm: Farm
) -> Iterator[tuple[Metadata, np.ndarray | str]]:
    """The samples of each segment in order, or the reason that it could not be read."""
    items = [(each, index) for each in all_metadata for index in range(len(each.edges) - 1)]
    for first in range(0, len(items), _SEGMENTS_AT_ONCE):
        some = items[first : first + _SEGMENTS_AT_ONCE]
        results = farm.map(_dedispersed, [(each.files, index) for each, index in some])
        yield from zip((each for each, _ in some), results, strict=True)


def _dedispersed(item: tuple[ObservationFiles, int]) -> np.ndarray | str:
    try:
        prepared = prepare(item[0])
        series = dedisperse(prepared, item[1])
    except InputError as error:
        return str(error)
    whole = prepared.downsample * np.count_nonzero(prepared.band.weights)
    samples = np.empty((series.own.stop - series.own.start, 2), np.float32)
    samples[:, 0] = series.values[series.own]
    samples[:, 1] = np.sqrt(whole / series.cells[series.own].clip(1))
    return samples


def _series(metadata: Metadata, period: float, scratch: _Scratch, offset: int) -> Series:
    def read(first: int, last: int) -> np.ndarray:
        # Where part of the band is masked, a sample is scaled to the same noise as the others.
        values, noise = scratch.read(offset + first, offset + last).T
        return values / noise

    clock, (first, last) = metadata.clock, metadata.edges[[0, -1]].tolist()
    start = clock.time_of(first - 0.5)
    return Series(metadata.label, read, last - first, period / clock.step, start, clock.step)


def _windows(
    all_series: Sequence[Series], offsets: Sequence[int], scratch: _Scratch
) -> tuple[WindowEnergies | None, list[Notice]]:
    """The plain window sums at the period given, and a warning if their phase may be wrong."""
    parts, weak = [], {}
    for series, offset in zip(all_series, offsets, strict=True):
        name = np.array([series.name], dtype=object)  # shared, not copied for each rotation
        count = series.length // max(_PIECE, int(200 * series.period))
        count = max(count * (series.length > _LONGEST_WHOLE), 1)
        edges = np.linspace(offset, offset + series.length, count + 1).astype(int).tolist()
        for first, last in pairwise(edges):
            try:
                folded = on_off(scratch.read(first, last)[:, 0].astype(float), series.period, "")
            except InputError:  # masks touch nearly every rotation
                continue
            parts.append((folded.on, folded.off, np.repeat(name, len(folded.on))))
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
