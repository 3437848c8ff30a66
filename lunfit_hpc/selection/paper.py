"""The paper's two methods of estimating a selection function (Dong et al. 2024, section 2.5).

The direct method fits the recovered fraction against measured brightness. The forward method fits
equation 12, through equation 13, to the recovered fraction against true brightness.
"""

from typing import TYPE_CHECKING

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection import checks, measurement
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import (
    AnySelection,
    SelectionFunction,
    check_noise,
    default_cut,
    replica_of,
    with_warnings,
)
from lunfit_hpc.selection.recovery import RecoveryFit
from lunfit_hpc.selection.resampling import half_samples
from lunfit_hpc.selection.warnings import coverage_warnings
from lunfit_kernels.arrays import Floats

if TYPE_CHECKING:
    from lunfit_hpc.selection.forward import ForwardFit

_LEAST_SHARE_MEASURED = 0.8  # of the found and of the missed injections, for the direct method


class PaperEstimator:
    """The fits behind a selection, kept so that they can be repeated on half the injections.

    The noise and the calibration are estimated once for each row of `half_samples`. Row 0 is the
    estimate from all the injections, and each later row belongs to a replica.
    """

    def __init__(
        self, injections: Injections, method: str, calibrate: bool, noise: float | None
    ) -> None:
        self.injections, self.given_noise = injections, noise
        t, detected = injections.injected, injections.detected
        self._raw = np.full(len(t), np.nan) if injections.measured is None else injections.measured
        self._method = paper_method(injections, method)
        self._against_true = RecoveryFit(t, detected)

        # Among detected pulses alone, only those at levels that miss none are a fair sample.
        known = np.isfinite(self._raw)
        complete = known & self._against_true.past_the_turn_on(t)
        self._fair = known if self._method == "direct" else complete
        direct = (
            RecoveryFit(self._raw[known], detected[known]) if self._method == "direct" else None
        )
        self._top = np.flatnonzero(self._fair)  # of those, the ones that σ_d is measured from
        if len(self._top) >= measurement.FEWEST_FOR_A_LINE:
            self._top = self._top[measurement.brightest(t[self._top], self._raw[self._top])]
        self._weights = half_samples(injections, self._influences(direct, calibrate))
        self._calibrations = None
        if calibrate:
            weights = self._weights[:, complete]
            self._calibrations = measurement.calibrations(t[complete], self._raw[complete], weights)
        self._noise_source, self._noises = self._find_noise(noise)

        self._fit: RecoveryFit | ForwardFit
        if direct is None:
            # SciPy's optimiser is slow to import, and only this method needs it.
            from lunfit_hpc.selection import forward

            trend = self._against_true
            half = trend.curve.first_reaching(0.5 * trend(t).max()) or 0.0
            self._unbiased = known.any() and (calibrate or self._bias_warning(half) is None)
            self._fit = forward.ForwardFit(t, detected, self._measured(0), self._noises[0], trend)
        else:
            self._fit = direct

    def estimate(self, cut: float | None) -> SelectionFunction:
        """The estimate from all the injections, at `cut` or else at the default cut."""
        curve, injections = self._on_injected_scale(self._fit.curve, 0), self.injections
        selection = SelectionFunction(
            curve,
            noise=float(self._noises[0]),
            cut=default_cut(curve, injections) if cut is None else float(cut),
            method=self._method,
            noise_source=self._noise_source,
            unit=injections.unit,
            calibration=self._calibrations[0] if self._calibrations else None,
            injections=injections,
            order=getattr(self._fit, "order", None),
            reduced_chi2=getattr(self._fit, "reduced_chi2", None),
        )
        coverage = coverage_warnings(injections.injected, self._against_true, selection)
        return with_warnings(selection, self._bias_warning(selection.cut), *coverage)

    def misfit(self, selection: SelectionFunction) -> checks.Misfit:
        """Compare the estimate with the injections, allowing for the error of σ_d and the line."""
        log_noise = 0.0
        if self._noise_source == "measured" and self._noises[0]:
            # The replicas' scatter is itself uncertain, so it is kept from falling under the
            # error that Gaussian noise gives.
            scatter = float(self._noises[1:].std() / self._noises[0])
            log_noise = max(scatter, (2 * len(self._top)) ** -0.5)
        if not self._calibrations:
            return checks.misfit(selection, checks.MeasurementErrors(log_noise))
        lines = np.array([(line.offset, line.slope) for line in self._calibrations[1:]])
        covariance = np.cov(lines.T / self._calibrations[0].slope)
        return checks.misfit(selection, checks.MeasurementErrors(log_noise, covariance))

    def replicas(self, selection: AnySelection) -> list[AnySelection]:
        """The estimate from each half of the injections, cutting at the same measured value."""
        weights, noises = self._weights[1:], self._noises[1:].tolist()
        if isinstance(self._fit, RecoveryFit):
            curves = self._fit.reweighted_curves(weights.compress(self._fair, axis=1))
        else:
            curves = [
                self._fit.reweighted_curve(weights[i], self._measured(i + 1), noise)
                for i, noise in enumerate(noises)
            ]
        replicas = []
        for row, (curve, noise) in enumerate(zip(curves, noises, strict=True), start=1):
            cut, calibration = max(selection.cut, selection.curve.start), None
            if self._calibrations:
                calibration = self._calibrations[row]
                cut = calibration.apply(self._calibrations[0].undo(cut))
            curve = self._on_injected_scale(curve, row)
            replicas.append(
                replica_of(selection, curve, noise=noise, cut=cut, calibration=calibration)
            )
        return replicas

    def _influences(self, direct: RecoveryFit | None, calibrate: bool) -> Floats:
        """Each injection's pull on the turn-on's place and slope, the noise and the calibration."""
        t, fair, top = self.injections.injected, self._fair, self._top
        expected = self._against_true(t) if direct is None else direct(self._raw)
        residual = np.nan_to_num(self.injections.detected - expected)
        influences = np.zeros((len(t), 4))
        influences[:, 0], influences[:, 1] = residual, np.nan_to_num(residual * expected)
        if fair.sum() >= measurement.FEWEST_FOR_A_LINE:
            squares = measurement.residuals(t[top], self._raw[top]) ** 2
            influences[top, 2] = squares - squares.mean()
            influences[fair, 3] = calibrate * measurement.residuals(t[fair], self._raw[fair])
        return influences

    def _find_noise(self, given: float | None) -> tuple[str, Floats]:
        """Where σ_d comes from, and its value for each row of weights."""
        if given is not None:
            check_noise(given)
            return "given", np.full(len(self._weights), float(given))
        if not np.isfinite(self._raw).any():
            return "assumed", np.zeros(len(self._weights))
        t, top = self.injections.injected, self._top
        noises = measurement.measure_noise(t[top], self._raw[top], self._weights[:, top])
        if self._calibrations:
            noises /= [calibration.slope for calibration in self._calibrations]
        return "measured", noises

    def _measured(self, row: int) -> Floats | None:
        """Measured brightness on the injected scale, if it can be put there."""
        if self._calibrations:
            return self._calibrations[row].apply(self._raw)
        return self._raw if self._unbiased else None

    def _bias_warning(self, cut: float) -> Notice | None:
        calibrations = self._calibrations
        measured = calibrations[0].apply(self._raw) if calibrations else self._raw
        return measurement.bias_warning(
            self.injections.injected,
            np.where(self._fair, measured, np.nan),
            self._weights,
            cut,
            calibrated=bool(calibrations),
        )

    def _on_injected_scale(self, curve: Curve, row: int) -> Curve:
        if self._calibrations is None or self._method == "forward":
            return curve
        return Curve(self._calibrations[row].apply(curve.edges), curve.coefficients)


def paper_method(injections: Injections, method: str = "auto") -> str:
    """`method` itself; or for `auto`, direct if missed injections were measured, else forward."""
    missed = ~injections.detected
    # Fits of the faintest injections often fail, and they say little: the misses that count are
    # those bright enough that others like them were found.
    near_misses = missed & (injections.injected >= np.quantile(injections.injected[~missed], 0.02))
    measured = injections.measured
    known = np.zeros(len(missed), dtype=bool) if measured is None else np.isfinite(measured)
    shares = known[near_misses if near_misses.any() else missed].mean(), known[~missed].mean()
    possible = min(shares) >= _LEAST_SHARE_MEASURED
    if method == "direct" and not possible:
        raise InputError(
            "The direct method needs the measured brightness of missed injections as well as "
            "found ones, and too many have none. Use --method forward, or --measured-column."
        )
    return "direct" if possible and method != "forward" else "forward"
