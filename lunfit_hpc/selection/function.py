"""`Selection`: the ways to make a selection function, to vary it within its error and to show it.

Its mathematics is in `equations`, and its estimation from injections in `estimate`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import SNR, Injections, finite_array
from lunfit_hpc.selection import describe
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import SelectionFunction, field_values
from lunfit_hpc.selection.estimate import Estimator


@dataclass(frozen=True, eq=False)
class Selection(SelectionFunction):
    """D(s), the chance that a pulse of measured brightness s is detected, and the noise on s.

    Make one with `from_injections`, `from_curve` or `from_threshold`, and call it to get D(s).
    With a calibration, the curve, the cut and the noise are on the injected scale.

    Attributes
    ----------
    curve
        D(s) before the cut.
    noise
        σ_d, the scatter of measured brightness about true brightness.
    cut
        The measured brightness below which no pulse counts.
    method
        `"direct"` or `"forward"` if it was estimated from injections; `"curve"` or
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
    """

    # The fits behind an estimate are kept, so that its replicas can start from them.
    _estimator: Estimator | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def from_threshold(
        cls, threshold: float, *, noise: float | None = None, cut: float | None = None
    ) -> "Selection":
        """Every pulse measured at or above `threshold` is detected, and no other.

        Parameters
        ----------
        threshold
            The measured brightness at which D(s) steps from 0 to 1.
        noise
            σ_d, in the same unit. It is 0 unless given.
        cut
            Pulses measured below this do not count. The default is the threshold.

        Returns
        -------
        Selection

        Raises
        ------
        InputError
            If a value is not finite, or the noise is negative.
        """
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

        Parameters
        ----------
        brightness, probability
            The points: measured brightness in any order, and the chance of detection at each.
            A repeated brightness makes a step.
        noise
            σ_d, in the unit of `brightness`. It is 0 unless given.
        cut
            Pulses measured below this do not count. The default is where the curve starts.

        Returns
        -------
        Selection

        Raises
        ------
        InputError
            If the lists differ in length, a value is not finite, a probability is outside 0–1,
            the noise is negative, or the curve is 0 everywhere above the cut.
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
        # A list that runs from bright to faint is reversed first, so that its steps face the
        # right way.
        if s[0] > s[-1]:
            s, chance = s[::-1], chance[::-1]
        order = np.argsort(s, kind="stable")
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
            (NaN where there is none). `injected` may instead be a whole table of `Injections`.
        noise
            σ_d, in place of the scatter at the three brightest levels.
        cut
            Pulses measured below this do not count. The default is 2 for S/N, and otherwise
            where the selection starts.
        method
            `"direct"` fits recovery against measured brightness. `"forward"` models recovery
            against injected brightness. `"auto"` is direct if missed injections were measured.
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
        estimator = Estimator(injected, method, calibrate, noise)
        return cls(**field_values(estimator.estimate(cut)), _estimator=estimator)

    @cached_property
    def replicas(self) -> Sequence["Selection"]:
        """Selections that the injections could as well have given; none without injections.

        There are 32, in pairs that err in opposite directions. Their scatter is this selection's
        uncertainty.
        """
        if self.injections is None:
            return ()
        estimator = self._estimator
        given = self.noise if self.noise_source == "given" else None
        if estimator is None or not estimator.was_made_from(self.injections, given):
            estimator = Estimator(self.injections, self.method, bool(self.calibration), given)
        return [Selection(**field_values(replica)) for replica in estimator.replicas(self)]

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
        curve = self.curve.stretched(factor)
        return Selection(
            curve, self.noise * factor, self.cut * factor, self.method, self.noise_source
        )

    def to_dict(self) -> dict[str, Any]:
        """Describe the selection in plain values.

        Returns
        -------
        dict
            What `lunfit selection --json` prints: the settings, the brightness at which half of
            the pulses are recovered, and the warnings.
        """
        return describe.as_dict(self)

    def summary(self) -> str:
        """Describe the selection for a person to read.

        Returns
        -------
        str
            The lines that `lunfit selection` prints.
        """
        return describe.as_text(self)

    def figures(self) -> dict[str, Any]:
        """Draw recovery against true and against measured brightness, with the injections.

        Returns
        -------
        dict
            One Matplotlib figure, under the name `"selection"`.
        """
        from lunfit_hpc.plots.selection import selection_figure

        return {"selection": selection_figure(self)}

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load` and `--selection` read.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced only when the new one is complete.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from lunfit_hpc.io.stored.results import save_selection

        save_selection(self, path)
