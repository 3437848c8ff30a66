"""The two tables that a fit starts from, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_kernels.arrays import Flags, Floats, Integers

SNR = "S/N"
WIDTH_PARAMETERS = ("width_mu", "width_sigma", "width_slope")


def optional_number(value: Any, what: str) -> float | None:
    """`value` as a plain number or None, or an `InputError`."""
    try:
        return None if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(f"The {what} is {value!r}. Give a number; times are in seconds.") from None


def finite_array(values: ArrayLike | None, what: str) -> Floats:
    """`values` as a list of finite numbers, or an `InputError` that says which one is not."""
    try:
        array = np.asarray(values, dtype=float)
        if np.ma.isMaskedArray(values):
            array = np.where(np.ma.getmaskarray(values), np.nan, array)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers: {error}.") from error
    if array.ndim != 1:
        raise InputError(f"The {what} must be a list of numbers, but has shape {array.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(array))).size:
        raise InputError(
            f"The {what} at index {bad[0]} is {array[bad[0]]}. Correct or remove that entry."
        )
    return np.asarray(array)


@dataclass(frozen=True, eq=False)
class Pulses:
    """Detected pulses. Each array has one element for each pulse.

    Attributes
    ----------
    brightness, unit
        The measured brightness, and its unit.
    width_ms
        The measured width, as a Gaussian σ in ms.
    group, mjd
        The epoch or telescope that saw the pulse, and its arrival time.
    n_observations
        The number of separate observations that the pulses come from.
    """

    brightness: Floats
    unit: str = SNR
    width_ms: Floats | None = None
    group: NDArray[np.str_] | None = None
    mjd: Floats | None = None
    n_observations: int = 1

    @classmethod
    def from_arrays(
        cls,
        brightness: ArrayLike,
        width_ms: ArrayLike | None = None,
        group: ArrayLike | None = None,
        mjd: ArrayLike | None = None,
        n_observations: int = 1,
    ) -> "Pulses":
        """Check a caller's arrays and convert them."""
        pulses = cls(
            finite_array(brightness, "brightness"),
            width_ms=None if width_ms is None else finite_array(width_ms, "width"),
            group=None if group is None else np.asarray(group).astype(str),
            mjd=None if mjd is None else finite_array(mjd, "MJD"),
            n_observations=n_observations,
        )
        for column in (pulses.width_ms, pulses.group, pulses.mjd):
            if column is not None and column.shape != pulses.brightness.shape:
                raise InputError("The arrays of pulses differ in length. Give one entry for each.")
        return pulses


@dataclass(frozen=True, eq=False)
class Injections:
    """Fake pulses and what became of them, one element each."""

    injected: Floats
    detected: Flags
    measured: Floats | None = None  # NaN where there is no measurement
    width_ms: Floats | None = None  # injected Gaussian σ
    measured_width_ms: Floats | None = None  # NaN where there is no measurement
    noise_id: Integers | None = None  # equal for injections that share a stretch of noise
    unit: str = SNR

    @classmethod
    def from_arrays(
        cls,
        injected: ArrayLike,
        detected: ArrayLike | None,
        measured: ArrayLike | None,
        noise_id: ArrayLike | None,
        unit: str,
        width_ms: ArrayLike | None = None,
        measured_width_ms: ArrayLike | None = None,
    ) -> "Injections":
        """Check a caller's arrays and convert them."""
        brightness = finite_array(injected, "injected brightness")
        found = finite_array(detected, "detected flags")
        if not np.isin(found, (0, 1)).all():
            raise InputError("The detected flags must be true or false, or 1 or 0.")
        widths = None if width_ms is None else finite_array(width_ms, "injected width")
        values, measured_widths = (
            None if array is None else np.asarray(array, dtype=float)
            for array in (measured, measured_width_ms)
        )
        ids = None if noise_id is None else np.unique(noise_id, return_inverse=True)[1]
        others = found, values, widths, measured_widths, ids
        if any(other is not None and other.shape != brightness.shape for other in others):
            raise InputError("The arrays of injections differ in length. Give one entry for each.")
        return cls(brightness, found == 1, values, widths, measured_widths, ids, parsing.unit(unit))
