"""The selection function in the equations of Dong et al. (2024), and the code that evaluates them.

A pulse of true brightness t is measured as s, and is detected with a chance that depends on s
alone. In the paper's notation t is S_T and s is S_det.

    P(s | t)   = Normal(s − t; σ_d)                                  the noise
    P(det | s) = D(s), which is 0 below the cut                      `SelectionFunction.__call__`
    D(s)       = 0, then c₀ + c₁ s + … + cₙ sⁿ, then 1     (eq. 12)  `piecewise_polynomial`
    P(det | t) = D_T(t) = ∫ D(s) Normal(s − t; σ_d) ds     (eq. 13)  `true_recovery`

The likelihood (eq. 5) takes D(s) at each detected pulse, and D_T(t) for those that were missed.
Equation 12 is the form that the forward method fits. Any other D(s) is a `Curve` too.

Where the injections contradict the first two lines, the empirical method replaces their product by
the density p(det, s | t) of `response`, and equation 13 becomes D_T(t) = ∫ p(det, s | t) ds.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.response import EmpiricalResponse
from lunfit_kernels.arrays import Floats

_Brightness = TypeVar("_Brightness", float, Floats)
AnySelection = TypeVar("AnySelection", bound="SelectionFunction")

SNR_CUT = 2.0  # the paper's cut
_HIGHEST_SNR_TURN_ON = 1000  # a selection that turns on above this is not in S/N
_START_OF_SELECTION = 1e-3  # in other units, the default cut is where D(s) reaches this


@dataclass(frozen=True)
class Calibration:
    """The straight line measured = offset + slope × injected.

    Attributes
    ----------
    offset
        The measured brightness of a pulse of true brightness 0.
    slope
        The rise in measured brightness for each unit of true brightness.
    """

    offset: float
    slope: float

    def apply(self, measured: _Brightness) -> _Brightness:
        """Put measured brightness on the injected scale: (measured − offset) / slope."""
        return (measured - self.offset) / self.slope

    def undo(self, calibrated: _Brightness) -> _Brightness:
        """Return brightness on the injected scale to the scale on which it was measured."""
        return self.offset + self.slope * calibrated


@dataclass(frozen=True, eq=False)
class SelectionFunction:
    """The values and the mathematics of a `Selection`, which documents the attributes."""

    curve: Curve
    noise: float
    cut: float
    method: str
    noise_source: str
    unit: str = SNR
    calibration: Calibration | None = None
    injections: Injections | None = None
    order: int | None = None
    reduced_chi2: float | None = None
    warnings: tuple[Notice, ...] = ()
    empirical: EmpiricalResponse | None = None
    position_error: float | None = None
    faintest_pulse: float = math.inf

    def __post_init__(self) -> None:
        check_noise(self.noise)
        if not math.isfinite(self.cut):
            raise InputError(f"The cut is {self.cut}. Give it as a finite number.")
        if self.curve.is_zero_above(self.cut):
            raise InputError(
                f"The selection is 0 everywhere above the cut at {self.cut:g}, so no pulse could "
                "be detected. Check the probabilities, or lower the cut."
            )

    def __call__(self, measured: ArrayLike) -> Floats:
        """D(s), the chance that a pulse measured as s is detected. It is 0 below the cut.

        Parameters
        ----------
        measured
            Measured brightness s, after any calibration, in an array of any shape.

        Returns
        -------
        numpy.ndarray
            The chances, in the shape of `measured`.
        """
        return self.after_cut(self.in_own_unit(measured))

    def in_own_unit(self, brightness: ArrayLike) -> ArrayLike:
        """A brightness as plain numbers in the selection's unit.

        Parameters
        ----------
        brightness
            A quantity, which is converted if the selection's unit is a physical one; or numbers.

        Returns
        -------
        numpy.ndarray or float

        Raises
        ------
        InputError
            If the quantity cannot be converted.
        """
        if units.unit_of(brightness) is None:
            return brightness
        unit = self.unit if units.is_physical(self.unit) else None
        return np.asarray(units.in_unit(brightness, unit, "brightness"))

    def true_recovery(self, true_brightness: ArrayLike) -> Floats:
        """D_T(t) = ∫ D(s) Normal(s − t; σ_d) ds, with the cut applied (eq. 13).

        Parameters
        ----------
        true_brightness
            True brightness t, in an array of any shape.

        Returns
        -------
        numpy.ndarray
            The chance that each pulse is detected and measured at or above the cut.
        """
        true_brightness = self.in_own_unit(true_brightness)
        if self.empirical is None:
            return self.after_cut.convolved(self.noise, true_brightness)
        t = np.asarray(true_brightness, dtype=float)
        return self.response([self.cut, np.inf], t).reshape(t.shape)

    def recovery_before_cut(self, true_brightness: ArrayLike) -> Floats:
        """The chance of being detected at all, which is what the injections' flags record.

        Parameters
        ----------
        true_brightness
            True brightness t, in an array of any shape.

        Returns
        -------
        numpy.ndarray
            The chances, in the shape of `true_brightness`.
        """
        true_brightness = self.in_own_unit(true_brightness)
        if self.empirical is None:
            return self.curve.convolved(self.noise, true_brightness)
        return self.empirical.recovery(np.asarray(true_brightness, dtype=float))

    def response(self, edges: ArrayLike, true_brightness: ArrayLike) -> Floats:
        """The chance that a pulse is detected and measured within each bin, with the cut applied.

        This is the integral of equation 13, taken over one bin at a time. Over bins that cover
        all measured brightness it adds up to `true_recovery`.

        Parameters
        ----------
        edges
            The bins' edges in measured brightness, after any calibration. They ascend, and may be
            infinite. A bin includes its lower edge.
        true_brightness
            A list of true brightness t.

        Returns
        -------
        numpy.ndarray
            The chances, with a row for each bin and a column for each t.

        Raises
        ------
        InputError
            If the edges are not an ascending list of two or more numbers.
        """
        edges, true_brightness = self.in_own_unit(edges), self.in_own_unit(true_brightness)
        bounds = np.asarray(edges, dtype=float)
        if bounds.ndim != 1 or len(bounds) < 2 or not (bounds[1:] >= bounds[:-1]).all():
            raise InputError("The bins' edges must be an ascending list of two or more numbers.")
        t = np.asarray(true_brightness, dtype=float).ravel()
        return chance_in_bins(self, bounds[:, None], t)

    def calibrated(self, measured: Floats) -> Floats:
        """Put measured brightness on this selection's scale.

        Parameters
        ----------
        measured
            Brightness as the pipeline measured it.

        Returns
        -------
        numpy.ndarray
            Brightness on the injected scale, or `measured` itself if there is no calibration.
        """
        return self.calibration.apply(measured) if self.calibration else measured

    @property
    def is_gaussian(self) -> bool:
        """Whether the paper's D(s) Normal(s − t; σ_d) describes this selection."""
        return self.empirical is None

    @cached_property
    def replicas(self) -> Sequence["SelectionFunction"]:
        """None, since only a `Selection` knows its own uncertainty."""
        return ()

    @cached_property
    def after_cut(self) -> Curve:
        """D(s) with the cut applied, as a piecewise polynomial."""
        return self.curve.cut_at(self.cut)

    @cached_property
    def recovery(self) -> Curve:
        """D_T(t) as a piecewise polynomial, which the compiled likelihood evaluates quickly."""
        if self.empirical is None:
            return self.after_cut.smoothed(self.noise)
        table = self.empirical.true
        t = np.union1d(table, table[-2] * np.geomspace(1, 1e3, 100))
        return Curve.through(t, self.true_recovery(t))


def chance_in_bins(selection: SelectionFunction, edges: Floats, t: Floats) -> Floats:
    """The response as (bins, t). `edges` has a column of edges for each t, or one for all."""
    if selection.empirical is None:
        return selection.after_cut.convolved_in_bins(selection.noise, edges, t)
    return selection.empirical.in_bins(np.maximum(edges, selection.cut), t)


def with_warnings(selection: SelectionFunction, *notices: Notice | None) -> SelectionFunction:
    """The selection, with those of the warnings that are not None added to its own."""
    return replace(selection, warnings=(*selection.warnings, *filter(None, notices)))


def piecewise_polynomial(start: float, end: float, heights: Floats) -> Curve:
    """Equation 12: D(s) is 0 below `start`, a polynomial up to `end`, and constant above it.

    With x = (s − start) / (end − start) and n heights h₁ … hₙ, the polynomial is written in
    Bernstein's form, Σ h_k C(n, k) x^k (1 − x)^(n − k). That is continuous at both joins, and lies
    within [0, 1] if the heights do. The last height is the constant: 1 in the paper, and less for
    a pipeline that misses some pulses however bright they are.
    """
    coefficients = np.zeros((2, len(heights) + 1))
    coefficients[0] = _bernstein_to_powers(len(heights))[:, 1:] @ heights
    coefficients[1, 0] = heights[-1]
    return Curve(np.array([start, end]), coefficients)


@functools.cache
def _bernstein_to_powers(order: int) -> Floats:
    """The matrix that turns Bernstein coefficients into those of 1, x, x², …"""
    powers = range(order + 1)
    rows = [
        [math.comb(order, j) * math.comb(j, k) * (-1.0) ** (j - k) for k in powers] for j in powers
    ]
    return np.array(rows)


def default_cut(curve: Curve, injections: Injections) -> float:
    """The paper's cut for S/N, and otherwise where the selection starts."""
    # A table that is all below the usual cut, or turns on far above it, is not in S/N.
    if (
        injections.unit == SNR
        and (curve.first_reaching(0.5) or 0) <= _HIGHEST_SNR_TURN_ON
        and injections.injected.max() > SNR_CUT
    ):
        return SNR_CUT
    return max(curve.first_reaching(_START_OF_SELECTION) or curve.start, 0.0)


def replica_of(
    selection: AnySelection,
    curve: Curve,
    *,
    noise: float | None = None,
    cut: float | None = None,
    calibration: Calibration | None = None,
    empirical: EmpiricalResponse | None = None,
) -> AnySelection:
    """A selection of the same class and method, without injections or an error of its own."""
    return type(selection)(
        curve,
        selection.noise if noise is None else noise,
        selection.cut if cut is None else cut,
        selection.method,
        selection.noise_source,
        calibration=calibration,
        empirical=empirical,
    )


def field_values(selection: SelectionFunction) -> dict[str, Any]:
    """The fields by name, as a constructor takes them."""
    return {entry.name: getattr(selection, entry.name) for entry in fields(SelectionFunction)}


def check_noise(noise: float) -> None:
    """Raise an `InputError` unless `noise` could be a σ_d."""
    if not 0 <= noise < math.inf:
        raise InputError(f"The noise is {noise}. Give σ_d as a number, 0 or above.")
