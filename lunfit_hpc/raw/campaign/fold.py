"""Folding observations into the on-pulse and off-pulse energy of each rotation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import (
    Columns,
    Metadata,
    prepare,
    read_all_metadata,
    require_some,
    stacked,
)
from lunfit_hpc.raw.folding import on_off
from lunfit_hpc.raw.options import RawOptions, require_positive
from lunfit_hpc.raw.series import dedisperse
from lunfit_kernels.arrays import Floats

_CLEAR_PROFILE_SNR = 7.0


@dataclass(frozen=True, eq=False)
class Folded:
    """One element per rotation, in units of its observation's off-pulse rms."""

    on: Floats
    off: Floats
    observation: NDArray[np.str_]
    time: Floats  # s
    warnings: tuple[Notice, ...]
    failed: dict[str, str]  # cause by file


def fold_observations(paths: Sequence[str | Path], raw: RawOptions, period: float) -> Folded:
    """Fold each observation at `period` seconds, on the phase of its own profile."""
    require_positive("--period", period)
    with Farm() as farm:
        all_metadata, failed = read_all_metadata([str(path) for path in paths], raw, farm)
        results = farm.map(_fold, [(metadata, period) for metadata in all_metadata])
    parts, notices = [], []
    for metadata, result in zip(all_metadata, results, strict=True):
        if isinstance(result, str):
            failed[metadata.name] = result
            continue
        parts.append(result[0])
        notices += metadata.warnings
        if result[1] < _CLEAR_PROFILE_SNR:
            message = (
                f"{metadata.name}: the folded profile has S/N {result[1]:.1f}, so the "
                "on-pulse window may be on noise. Check --dm, and that --period is as observed."
            )
            notices.append(Notice("weak_profile", message))
    require_some(parts, failed)
    return Folded(**stacked(parts), warnings=tuple(notices), failed=failed)


def _fold(item: tuple[Metadata, float]) -> tuple[Columns, float] | str:
    metadata, period = item
    try:
        prepared = prepare(metadata.files)
        segments = (dedisperse(prepared, index) for index in range(len(metadata.edges) - 1))
        values = np.concatenate([series.values[series.own] for series in segments])
        rotations = on_off(values, period / prepared.step, metadata.name)
    except InputError as error:
        return str(error)
    columns = {
        "on": rotations.on,
        "off": rotations.off,
        "observation": np.full(len(rotations.on), metadata.label),
        "time": prepared.clock.time_of(prepared.first + rotations.sample),
    }
    return columns, rotations.profile_snr
