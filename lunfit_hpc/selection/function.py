"""`Selection`: the ways to make a selection function, and to derive others from it.

Its mathematics is in `equations`, its estimation from injections in `estimate`, a curve that the
user gives in `given`, and the ways to show and save it in `presented`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from numpy.typing import ArrayLike

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection import given
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import field_values
from lunfit_hpc.selection.estimate import Estimator, estimate, resampled_replicas
from lunfit_hpc.selection.presented import PresentedSelection


@dataclass(frozen=True, eq=False)
class Selection(PresentedSelection):
    """D(s), the chance that a pulse of measured brightness s is detected, and the noise on s.

    Make one with `from_injections`, `from_curve` or `from_threshold`, and call it to get D(s).
    With a calibration, the curve, the cut and the noise are on the injected scale.

    Attributes
    ----------
    curve
        D(s) before the cut. The empirical method's is never so low that Σ 1/D(s) over a source's
        pulses would overstate N on average.
    noise
        σ_d, the scatter of measured brightness about true brightness. The empirical method's
        scatter changes with brightness, and this is its value at the top of the turn-on.
    cut
        The measured brightness below which no pulse counts.
    method
        `"direct"`, `"forward"` or `"empirical"` if it was estimated from injections; `"curve"` or
        `"threshold"` if it was given.
    noise_source
        `"measured"` from the injections, `"given"` by the user, or `"assumed"` to be 0.
    unit
        The unit of brightness.
    calibration
        The line that maps measured brightness onto the injected scale, if one was fitted.
    injections
        The injections that it was estimated from, if any.
    order, reduced_chi2
        For the forward method, the polynomial's order and how well it fits the recovery.
    warnings
        Reasons not to trust it, each with what to do.
    empirical
        For the empirical method, the table that `response` is computed from.
    faintest_pulse
        The faintest pulse of a fit, which no misplaced curve can start above; otherwise infinite.
    position_error
        For a given curve or threshold, the 1 σ uncertainty of its position, as a fraction.
    """

    # The fits behind an estimate are kept, so that its replicas can start from them.
    _estimator: Estimator | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def from_threshold(
        cls,
        threshold: float,
        *,
        noise: float | None = None,
        cut: float | None = None,
        selection_error: float | None = None,
    ) -> "Selection":
        """Every pulse measured at or above `threshold` is detected, and no other.

        Parameters
        ----------
        threshold
            The measured brightness at which D(s) steps from 0 to 1. A quantity gives the selection
            its unit.
        noise
            σ_d, in the same unit. It is 0 unless given.
        cut
            Pulses measured below this do not count. The default is the threshold.
        selection_error
            The 1 σ uncertainty of its position, as a fraction. See `with_error`.

        Returns
        -------
        Selection

        Raises
        ------
        InputError
            If a value is not finite, the noise is negative, or the error is not a fraction.
        """
        if not math.isfinite(units.in_unit(threshold, None, "threshold")):
            raise InputError(f"The threshold is {threshold}. Give it as a finite number.")
        step = cls.from_curve([threshold], [1.0], noise=noise, cut=cut)
        return replace(step, method="threshold").with_error(selection_error)

    @classmethod
    def from_curve(
        cls,
        brightness: ArrayLike,
        probability: ArrayLike,
        *,
        noise: float | None = None,
        cut: float | None = None,
        selection_error: float | None = None,
    ) -> "Selection":
        """Straight lines between points of D(s): 0 before the first, flat after the last.

        Parameters
        ----------
        brightness, probability
            The points: measured brightness in any order, and the chance of detection at each.
            A repeated brightness makes a step.
        noise
            σ_d, in the unit of `brightness`. It is 0 unless given.
        cut
            Pulses measured below this do not count. The default is where the curve starts.
        selection_error
            The 1 σ uncertainty of its position, as a fraction. See `with_error`.

        Returns
        -------
        Selection

        Raises
        ------
        InputError
            If the lists differ in length, a value is not finite, a probability is outside 0–1,
            the noise is negative, the error is not a fraction, or the curve is 0 everywhere above
            the cut.
        """
        unit = units.unit_of(brightness) or units.unit_of(cut) or units.unit_of(noise) or SNR
        noise, cut = units.in_unit(noise, unit, "noise"), units.in_unit(cut, unit, "cut")
        curve = given.checked_curve(brightness, probability)
        return cls(
            curve,
            noise=0.0 if noise is None else float(noise),
            cut=curve.start if cut is None else float(cut),
            method="curve",
            noise_source="assumed" if noise is None else "given",
            unit=unit,
        ).with_error(selection_error)

    @classmethod
    def from_injections(
        cls,
        injected: ArrayLike | Injections,
        detected: ArrayLike | None = None,
        measured: ArrayLike | None = None,
        *,
        noise: float | None = None,
        cut: float | None = None,
        method: str = "auto",
        calibrate: bool = False,
        noise_id: ArrayLike | None = None,
        width_ms: ArrayLike | None = None,
        measured_width_ms: ArrayLike | None = None,
        unit: str = SNR,
    ) -> "Selection":
        """Estimate D(s) and σ_d from fake pulses that went through the pipeline.

        Parameters
        ----------
        injected, detected, measured
            Each injection's true brightness, whether it was found, and its measured brightness
            (NaN where there is none). `injected` may instead be a whole table of `Injections`.
        noise
            σ_d, in place of the scatter at the three brightest levels. Not for `"empirical"`.
        cut
            Pulses measured below this do not count. The default is 2 for S/N, and otherwise
            where the selection starts.
        method
            `"direct"` fits recovery against measured brightness, and `"forward"` against injected
            brightness; both take the noise to be Gaussian and unbiased. `"empirical"` models the
            bias and the scatter that the injections show. `"auto"` is direct if missed injections
            were measured and otherwise forward, but empirical if that does not reproduce them.
        calibrate
            Map measured brightness, the pulses' too, onto the injected scale.
        noise_id
            Equal for injections that share a stretch of noise, and so are not independent.
        width_ms, measured_width_ms
            Each injection's true and measured Gaussian σ, for a fit of widths.
        unit
            The unit of brightness.

        Returns
        -------
        Selection
            Its `warnings` say if the injections are too few, or do not support the method.

        Raises
        ------
        InputError
            If the arrays differ in length, all or none of the injections were recovered, or the
            method, the noise or the calibration needs measurements that are missing.
        """
        if not isinstance(injected, Injections):
            injected = Injections.from_arrays(
                injected, detected, measured, noise_id, unit, width_ms, measured_width_ms
            )
        noise = units.in_unit(noise, injected.unit, "noise")
        cut = units.in_unit(cut, injected.unit, "cut")
        selection, estimator = estimate(injected, method, calibrate, noise, cut)
        selection = replace(selection, warnings=(*injected.warnings, *selection.warnings))
        return cls(**field_values(selection), _estimator=estimator)

    def with_error(self, fraction: float | None) -> "Selection":
        """The same curve or threshold, with an uncertain position. A fit carries that into N.

        Parameters
        ----------
        fraction
            The 1 σ uncertainty of the brightness at which the selection turns on: 0.1 for 10 %.
            0 makes the selection exact, and None leaves it as it is.

        Returns
        -------
        Selection
            Its `replicas` are the curve stretched along the brightness axis. They keep its cut.

        Raises
        ------
        InputError
            If the fraction is not from 0 to below 1, or the selection came from injections.
        """
        if fraction is None:
            return self
        if self.method not in ("curve", "threshold"):
            raise given.error_with_injections()
        fraction = units.as_fraction(fraction, "selection's error")
        return replace(self, position_error=given.checked_error(fraction) or None)

    @cached_property
    def replicas(self) -> Sequence["Selection"]:
        """Selections that are as plausible as this one; none if it is exact.

        There are 32, in pairs that err in opposite directions. Their scatter is the uncertainty
        that comes from the number of injections, or from `with_error`.
        """
        if self.position_error:
            return given.stretched_replicas(self)
        return () if self.injections is None else resampled_replicas(self, self._estimator)

    def scaled(self, factor: float) -> "Selection":
        """The same selection in another unit of brightness.

        Parameters
        ----------
        factor
            True brightness, and measured brightness after any calibration, are multiplied by this.

        Returns
        -------
        Selection
            Unless `factor` is 1, it has no calibration, injections or replicas of its own.
        """
        if factor == 1:
            return self
        return Selection(
            self.curve.stretched(factor),
            self.noise * factor,
            self.cut * factor,
            self.method,
            self.noise_source,
            empirical=self.empirical and self.empirical.scaled(factor),
        )

    def in_unit(self, unit: str | None) -> "Selection":
        """The same selection converted to another unit, with its injections and its uncertainty.

        Parameters
        ----------
        unit
            Such as `"mJy ms"`. Nothing is converted unless both it and the selection's own unit
            are physical ones.

        Returns
        -------
        Selection

        Raises
        ------
        InputError
            If the two units measure different things, as a flux and a fluence do.
        """
        if unit is None or not (units.is_physical(unit) and units.is_physical(self.unit)):
            return self
        if (factor := units.conversion(self.unit, unit)) is None:
            raise InputError(
                f"The selection is in {self.unit}, which cannot be converted to {unit}. Give the "
                "pulses and their selection in the same quantity."
            )
        if factor == 1:
            return self
        noise, cut = units.rescaled(self.noise, factor), units.rescaled(self.cut, factor)
        if self.injections is None:
            curve = Curve(units.rescaled(self.curve.edges, factor), self.curve.coefficients)
            return replace(self, curve=curve, noise=noise, cut=cut, unit=unit)
        return self.from_injections(
            self.injections.converted(factor, unit),
            noise=noise if self.noise_source == "given" else None,
            cut=cut,
            method=self.method,
            calibrate=self.calibration is not None,
        )
