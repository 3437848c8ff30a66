"""What a file of single pulses holds, whatever its format, and the checks that formats share."""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw.words import Singles

FEWEST_BINS = 8  # fewer leave no phases from which to measure the noise
_MOST_TURNS_IN_A_ROW = 1.5
_REFOLD = "Fold the raw data into single pulses, with `dspsr -s -K -A`."


@dataclass(frozen=True, eq=False)
class StackFile:
    """Total intensity by rotation and phase bin. What is masked, zapped or absent is NaN."""

    name: str  # as the user gave it
    values: Singles
    period: float | None = None  # s, where the file says
    source: str = ""
    warnings: tuple[Notice, ...] = ()


def require_a_stack(name: str, n_rows: int, n_bins: int) -> None:
    """Refuse a single profile, and rows that are too short to be profiles."""
    if n_rows < 2:
        raise InputError(
            f"{name}: holds a single profile, but nulls are found in a stack with one row for "
            f"each rotation. {_REFOLD} If each file holds one pulse, join them with `psradd`."
        )
    if n_bins < FEWEST_BINS:
        raise InputError(
            f"{name}: has {n_bins} phase bins, too few to tell the pulse from the noise. "
            f"Fold with at least {FEWEST_BINS}."
        )


def require_single_pulses(name: str, row_seconds: float, period: float) -> None:
    """Refuse rows that are each the sum of several rotations."""
    if row_seconds > _MOST_TURNS_IN_A_ROW * period:
        raise InputError(
            f"{name}: each row lasts {row_seconds:.4g} s, or {row_seconds / period:.3g} rotations "
            f"of {period:.4g} s, so its nulls are averaged with its pulses. {_REFOLD}"
        )


def rotation_numbers(name: str, times: Floats | None, period: float | None, count: int) -> Integers:
    """The rotation of each of `count` rows, from 0. Rows that were deleted leave gaps.

    Where the rows' times, in seconds, are unknown or do not advance, the rows are consecutive.
    """
    if times is None or period is None or not (np.diff(times) > 0).all():
        return np.arange(count)
    require_single_pulses(name, float(np.quantile(np.diff(times), 0.25)), period)
    steps = np.maximum(np.rint(np.diff(times) / period), 1)
    limits.require_within(
        steps.sum() + 1,
        max(10 * count, 10_000),
        f"{name}: rotations from its first row to its last",
        "It seems to join several observations. Give each as a file of its own.",
    )
    return np.append(0, steps.cumsum()).astype(np.int64)


def with_gaps(rows: Singles, numbers: Integers) -> Singles:
    """The rows in the places of their rotations, with NaN between them."""
    if numbers[-1] + 1 == len(rows):
        return rows
    values = np.full((numbers[-1] + 1, rows.shape[1]), np.nan, dtype=np.float32)
    values[numbers] = rows
    return values


def blank_zapped(rows: Singles) -> None:
    """Set to NaN the rows that hold no data: flat ones, and a first or last one part filled."""
    rows[np.isinf(rows)] = np.nan
    rows[~(np.fmax.reduce(rows, axis=1) > np.fmin.reduce(rows, axis=1))] = np.nan
    # An observation starts and ends within a rotation, and folding leaves the rest of it flat.
    repeats = np.count_nonzero(np.diff(rows[:: len(rows) // 200 + 1], axis=1) == 0, axis=1)
    for end in (0, -1):
        if np.count_nonzero(np.diff(rows[end]) == 0) > repeats[1:-1].max(initial=0) + max(
            rows.shape[1] / 16, 3
        ):
            rows[end] = np.nan
