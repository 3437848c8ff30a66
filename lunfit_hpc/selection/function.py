"""The selection function: which pulses the telescope and its pipeline detect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import SNR, Injections, finite_array
from lunfit_hpc.selection.curve import Curve
from lunfit_kernels.arrays import Floats

if TYPE_CHECKING:
    from lunfit_hpc.selection.estimate import Estimator


@dataclass(frozen=True)
class Calibration:
    """measured = offset + slope × injected."""

    offset: float
    slope: float

    def apply(self, measured: Any) -> Any:
        """Measured brightness on the injected scale."""
        return (measured - self.offset) / self.slope


@dataclass(frozen=True, eq=False)
class Selection:
    """D(s), the chance that a pulse of measured brightness s is detected, and the noise on s.

    Make one with `from_injections`, `from_curve` or `from_threshold`. With a calibration, the
    curve, the cut and the noise are on the injected scale.
    """

    curve: Curve  # before the cut
    noise: float  # σ_d
    cut: float
    method: str  # "direct", "forward", "curve" or "threshold"
    noise_source: str  # "measured", "given" or "assumed"
    unit: str = SNR
    calibration: Calibration | None = None
    injections: Injections | None = None
    order: int | None = None  # of the forward-modelled polynomial
    reduced_chi2: float | None = None  # of the model of recovery against injected brightness
    warnings: tuple[Notice, ...] = ()

    def __post_init__(self) -> None:
        if not 0 <= self.noise < math.inf:
            raise InputError(f"The noise is {self.noise}. Give σ_d as a number, 0 or above.")
        if not math.isfinite(self.cut):
            raise InputError(f"The cut is {self.cut}. Give it as a finite number.")
        if not self.after_cut.coefficients.any():
            raise InputError(
                f"The selection is 0 everywhere above the cut at {self.cut:g}, so no pulse could "
                "be detected. Check the probabilities, or lower the cut."
            )

    @classmethod
    def from_threshold(
        cls, threshold: float, *, noise: float | None = None, cut: float | None = None
    ) -> "Selection":
        """Every pulse measured at or above `threshold` is detected, and no other."""
        if not math.isfinite(threshold):
            raise InputError(f"The threshold is {threshold}. Give it as a finite number.")
        return replace(cls.from_curve([threshold], [1.0], noise=noise, cut=cut), method="threshold")

    @classmethod
    def from_curve(
        cls,
        brightness: ArrayLike,
        probability: ArrayLike,
        *,
        noise: float | None = None,
        cut: float | None = None,
    ) -> "Selection":
        """Straight lines between points of D(s): 0 before the first, flat after the last.

        The noise is 0 unless given, and the cut is where the curve starts.
        """
        s, chance = finite_array(brightness, "brightness"), finite_array(probability, "probability")
        if len(s) != len(chance) or len(s) == 0:
            raise InputError(
                f"The curve has {len(s)} brightness values and {len(chance)} probabilities. "
                "Give one of each for every point."
            )
        if (outside := chance[(chance < 0) | (chance > 1)]).size:
            raise InputError(
                f"The curve has a probability of {outside[0]:g}, outside 0–1. If the values are "
                "percentages, divide them by 100."
            )
        order = (
            np.argsort(s, kind="stable") if s[0] <= s[-1] else np.lexsort((-np.arange(len(s)), s))
        )
        curve = Curve.through(s[order], chance[order])
        return cls(
            curve,
            noise=0.0 if noise is None else float(noise),
            cut=curve.start if cut is None else float(cut),
            method="curve",
            noise_source="assumed" if noise is None else "given",
        )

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
            (NaN where there is none).
        noise
            σ_d, in place of the scatter at the three brightest levels.
        cut
            2 for S/N, otherwise where the selection starts.
        method
            `"direct"` fits recovery against measured brightness. `"forward"` models recovery
            against injected brightness. `"auto"` is direct if missed injections were measured.
        calibrate
            Map measured brightness, the pulses' too, onto the injected scale.
        noise_id
            Equal for injections that share a stretch of noise, and so are not independent.
        width_ms, measured_width_ms
            Each injection's true and measured Gaussian σ, for a fit of widths.
        """
        from lunfit_hpc.selection.estimate import Estimator

        if not isinstance(injected, Injections):
            injected = Injections.from_arrays(
                injected, detected, measured, noise_id, unit, width_ms, measured_width_ms
            )
        estimator = Estimator(injected, method, calibrate, noise, cut)
        selection = estimator.selection()
        vars(selection)["_estimator"] = estimator
        return selection

    def __call__(self, measured: ArrayLike) -> Floats:
        """D(s), with the cut."""
        return self.after_cut(measured)

    def true_recovery(self, true_brightness: ArrayLike) -> Floats:
        """D_T(t) = ∫ D(s) Normal(s − t; σ_d) ds, with the cut."""
        return self.after_cut.convolved(self.noise, true_brightness)

    def calibrated(self, measured: Floats) -> Floats:
        """Measured brightness on this selection's scale."""
        return self.calibration.apply(measured) if self.calibration else measured

    @cached_property
    def after_cut(self) -> Curve:
        """D(s)."""
        return self.curve.cut_at(self.cut)

    @cached_property
    def recovery(self) -> Curve:
        """D_T(t), tabulated for the kernels."""
        return self.after_cut.smoothed(self.noise)

    @cached_property
    def _estimator(self) -> "Estimator":
        from lunfit_hpc.selection.estimate import Estimator

        assert self.injections is not None
        noise = self.noise if self.noise_source == "given" else None
        return Estimator(self.injections, self.method, bool(self.calibration), noise, self.cut)

    @cached_property
    def replicas(self) -> Sequence["Selection"]:
        """Selections that the injections could as well have given; none without injections."""
        return () if self.injections is None else self._estimator.replicas(self)

    def scaled(self, factor: float) -> "Selection":
        """The same selection for brightness multiplied by `factor`, after any calibration."""
        if factor == 1:
            return self
        curve = Curve(self.curve.edges * factor, self.curve.coefficients)
        return Selection(
            curve, self.noise * factor, self.cut * factor, self.method, self.noise_source
        )

    def to_dict(self) -> dict[str, Any]:
        """What `lunfit selection --json` prints."""
        from lunfit_hpc.selection.describe import describe

        return describe(self)

    def summary(self) -> str:
        """A few lines for a person to read."""
        from lunfit_hpc.selection.describe import summarise

        return summarise(self)

    def figures(self) -> dict[str, Any]:
        """Matplotlib figures by name: recovery against true and measured brightness."""
        from lunfit_hpc.plots.selection import selection_figure

        return {"selection": selection_figure(self)}

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load` and `--selection` read."""
        from lunfit_hpc.io.stored.results import save_selection

        save_selection(self, path)
