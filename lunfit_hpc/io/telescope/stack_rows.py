"""The rows of a pulse stack, whatever its format: which are refused, and which are missing."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw.words import Singles

FEWEST_BINS = 8  # fewer leave no phases from which to measure the noise
_MOST_TURNS_IN_A_ROW = 1.5
_AT_THE_EDGE = 0.05  # of the mean profile's peak, at both ends of the rows
_SAMPLED_VALUES = 1 << 22
_REFOLD = "Fold the raw data into single pulses, with `dspsr -s -K -A`."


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
    most = repeats[1:-1].max(initial=0) + max(rows.shape[1] / 16, 3)
    for end in (0, -1):
        if np.count_nonzero(np.diff(rows[end]) == 0) > most:
            rows[end] = np.nan


def with_whole_pulses(rows: Singles) -> Singles:
    """Start the rows at another phase, if each pulse begins in one row and ends in the next.

    That happens when the ephemeris puts the pulse at phase 0. A stack that was instead turned row
    by row looks the same, but there a row's end goes with its own start, and is left as it is.
    """
    count, n_bins = rows.shape
    sample = rows[: max(_SAMPLED_VALUES // n_bins, 1000)]
    sample = sample - np.median(sample, axis=1, keepdims=True)
    pairs = np.flatnonzero(np.isfinite(sample[:-1] + sample[1:]).all(axis=1))
    if len(pairs) < 10:
        return rows
    profile = sample[pairs].mean(axis=0)
    profile = np.maximum(profile - np.median(profile), 0)
    cut = int(uniform_filter1d(profile, n_bins // 4, mode="wrap").argmin())
    reach = max(n_bins // 64, 1)
    if min(profile[:reach].mean(), profile[-reach:].mean()) < _AT_THE_EDGE * profile.max():
        return rows
    heads, tails = sample[:, :cut] @ profile[:cut] ** 2, sample[:, cut:] @ profile[cut:] ** 2
    preference = (tails[pairs] - tails[pairs].mean()) * (heads[pairs + 1] - heads[pairs])
    if not preference.mean() > 2 * preference.std() / len(pairs) ** 0.5:
        return rows
    levelled = np.full((count + 2, n_bins), np.nan, dtype=np.float32)
    levelled[1:-1] = rows - np.ma.median(np.ma.masked_invalid(rows), axis=1).filled(0)[:, None]
    # Each pulse stays in the row that held its peak.
    first = cut + n_bins * int(profile.argmax() >= cut)
    return levelled.ravel()[first : first + count * n_bins].reshape(count, n_bins)
