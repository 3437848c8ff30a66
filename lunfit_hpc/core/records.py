"""The two tables that a fit starts from, as arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lunfit_hpc.core import parsing, units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_kernels.arrays import Flags, Floats, Integers

WIDTH_PARAMETERS = ("width_mu", "width_sigma", "width_slope")


def optional_number(value: Any, what: str, unit: str | None = None) -> float | None:
    """`value` as a plain number or None, or an `InputError`. A quantity is converted to `unit`."""
    value = units.as_seconds(value) if unit == "s" else value
    value = units.in_unit(value, unit, what) if unit else value
    try:
        return None if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(f"The {what} is {value!r}. Give a number; times are in seconds.") from None


def finite_array(values: ArrayLike | None, what: str, unit: str | None = None) -> Floats:
    """`values` as a list of finite numbers, or an `InputError` that says which one is not.

    A quantity is converted to `unit`, or else keeps its own.
    """
    values = units.in_unit(values, unit, what)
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


@dataclass(frozen=True)
class RowStep:
    """One `--where` or the `--merge-by`.

    Attributes
    ----------
    step, text
        `"where"` and its condition, or `"merge_by"` and its columns.
    removed
        By how many it lessened the rows.
    combined_by
        For a merge, what became of the brightness: `"sum"` or `"largest"`.
    """

    step: str
    text: str
    removed: int
    combined_by: str | None = field(default=None, metadata={"only_if_set": True})

    def __str__(self) -> str:
        if self.step == "where":
            return f"{self.removed:,} removed by --where {self.text}"
        how = {"sum": " (summed)", "largest": " (the largest kept)"}.get(self.combined_by or "", "")
        return f"{self.removed:,} merged into others by --merge-by {self.text}{how}"


@dataclass(frozen=True)
class RowCounts:
    """What became of a table's rows.

    Attributes
    ----------
    read, kept
        The rows in the table, and those that are left after all steps.
    steps
        A `RowStep` for each condition and for the merge, in the order in which they were applied.
    """

    read: int
    steps: list[RowStep] = field(hash=False)
    kept: int

    def __add__(self, other: "RowCounts") -> "RowCounts":
        """The counts of two tables that went through the same steps."""
        pairs = zip(self.steps, other.steps, strict=True)
        steps = [replace(own, removed=own.removed + more.removed) for own, more in pairs]
        return RowCounts(self.read + other.read, steps, self.kept + other.kept)

    def __str__(self) -> str:
        return "; ".join([f"{self.read:,} read", *map(str, self.steps), f"{self.kept:,} left"])

    def as_lines(self) -> dict[str, str]:
        """Labels and text for a summary: a line for each step, and none if there were no steps."""
        if not self.steps:
            return {}
        steps = {f"  step {number}": str(step) for number, step in enumerate(self.steps, 1)}
        return {"rows": f"{self.read:,} read, {self.kept:,} left"} | steps

    def to_dict(self) -> dict[str, Any]:
        """The `rows` of a JSON document."""
        steps = [{key: v for key, v in vars(step).items() if v is not None} for step in self.steps]
        return vars(self) | {"steps": steps}

    def combined_by(self, rule: str) -> "RowCounts":
        """These counts, with the rule by which merged rows were combined."""
        steps = [s if s.step == "where" else replace(s, combined_by=rule) for s in self.steps]
        return replace(self, steps=steps)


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
    column, rows, warnings
        For pulses from a table: the column of brightness, the `RowCounts`, and any signs that the
        table was not read as meant.
    removed_up_to
        If a condition on the brightness removed rows, how bright those could be.
    """

    brightness: Floats
    unit: str = SNR
    width_ms: Floats | None = None
    group: NDArray[np.str_] | None = None
    mjd: Floats | None = None
    n_observations: int = 1
    column: str | None = None
    rows: RowCounts | None = None
    warnings: tuple[Notice, ...] = ()
    removed_up_to: float | None = None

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
        brightness = getattr(brightness, "physical", brightness)  # of a logarithmic quantity
        pulses = cls(
            finite_array(brightness, "brightness"),
            units.unit_of(brightness) or SNR,
            width_ms=None if width_ms is None else finite_array(width_ms, "width", "ms"),
            group=None if group is None else np.asarray(group).astype(str),
            mjd=None if mjd is None else finite_array(units.as_mjd(mjd), "MJD"),
            n_observations=n_observations,
        )
        for column in (pulses.width_ms, pulses.group, pulses.mjd):
            if column is not None and column.shape != pulses.brightness.shape:
                raise InputError("The arrays of pulses differ in length. Give one entry for each.")
        return pulses


@dataclass(frozen=True, eq=False)
class Injections:
    """Fake pulses and what became of them. Each array has one element for each injection.

    Attributes
    ----------
    injected, unit
        The true brightness, and its unit.
    detected
        Whether the pipeline found it.
    measured
        The measured brightness, with NaN where there is no measurement; None if none has one.
    width_ms, measured_width_ms
        The injected and the measured Gaussian σ in ms, likewise.
    noise_id
        Equal for injections that share a stretch of noise. None if that is not known.
    column, rows, warnings
        For injections from a table: the column of injected brightness, the `RowCounts`, and any
        signs that the table was not read as meant.
    """

    injected: Floats
    detected: Flags
    measured: Floats | None = None
    width_ms: Floats | None = None
    measured_width_ms: Floats | None = None
    noise_id: Integers | None = None
    unit: str = SNR
    column: str | None = None
    rows: RowCounts | None = None
    warnings: tuple[Notice, ...] = ()

    def converted(self, factor: float, unit: str) -> "Injections":
        """A copy in `unit`, with every brightness multiplied by `factor`."""
        measured = None if self.measured is None else units.rescaled(self.measured, factor)
        injected = units.rescaled(self.injected, factor)
        return replace(self, injected=injected, measured=measured, unit=unit)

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
        unit = parsing.unit(unit)
        if unit == SNR:
            unit = units.unit_of(injected) or units.unit_of(measured) or SNR
        brightness = finite_array(injected, "injected brightness", unit)
        measured = units.in_unit(measured, unit, "measured brightness")
        measured_width_ms = units.in_unit(measured_width_ms, "ms", "measured width")
        found = finite_array(detected, "detected flags")
        if not np.isin(found, (0, 1)).all():
            raise InputError("The detected flags must be true or false, or 1 or 0.")
        widths = None if width_ms is None else finite_array(width_ms, "injected width", "ms")
        values, measured_widths = (
            None if array is None else np.asarray(array, dtype=float)
            for array in (measured, measured_width_ms)
        )
        ids = None if noise_id is None else np.unique(noise_id, return_inverse=True)[1]
        others = found, values, widths, measured_widths, ids
        if any(other is not None and other.shape != brightness.shape for other in others):
            raise InputError("The arrays of injections differ in length. Give one entry for each.")
        return cls(brightness, found == 1, values, widths, measured_widths, ids, unit)
