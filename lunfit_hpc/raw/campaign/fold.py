"""Folding observations into the on-pulse and off-pulse energy of each rotation."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.rotations import Rotations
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

_CLEAR_PROFILE_SNR = 7.0  # noise alone does not reach this, at any phase or width


def fold_observations(
    paths: Sequence[str | Path], raw: RawOptions, period: float
) -> tuple[Rotations, list[Notice]]:
    """Fold each observation at `period` seconds, on the phase of its own profile.

    Energies are in units of their observation's off-pulse rms. An observation that cannot be
    folded is left out, with the warning `observation_failed`.
    """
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
    failures = [Notice("observation_failed", cause) for cause in failed.values()]
    return Rotations(**stacked(parts)), failures + notices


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
