"""From injections to a selection function, and to replicas that show its uncertainty."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import SNR, Injections
from lunfit_hpc.selection import measurement
from lunfit_hpc.selection import warnings as doubts
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.function import Calibration, Selection
from lunfit_hpc.selection.recovery import RecoveryFit
from lunfit_hpc.selection.resampling import half_samples
from lunfit_kernels.arrays import Flags, Floats

if TYPE_CHECKING:
    from lunfit_hpc.selection.forward import ForwardFit


SNR_CUT = 2.0


class Estimator:
    """The fits behind a selection, kept so that they can be repeated on half the injections."""

    def __init__(
        self,
        injections: Injections,
        method: str,
        calibrate: bool,
        noise: float | None,
        cut: float | None,
    ) -> None:
        _check(injections)
        self._injections, self._cut = injections, cut
        t, detected = injections.injected, injections.detected
        self._raw = np.full(len(t), np.nan) if injections.measured is None else injections.measured
        self._method = _choose_method(method, self._raw, injections)
        self.trend = RecoveryFit(t, detected)

        # Among detected pulses alone, only those at levels that miss none are a fair sample.
        known = np.isfinite(self._raw)
        complete = known & _past_the_turn_on(t, self.trend)
        self._fair = known if self._method == "direct" else complete
        direct = (
            RecoveryFit(self._raw[known], detected[known]) if self._method == "direct" else None
        )
        self._weights = half_samples(injections, self._influences(direct, calibrate))
        self._calibrations = self._calibrate(complete) if calibrate else None
        self._noise_source, self._noises = self._find_noise(noise)

        self._fit: RecoveryFit | ForwardFit
        if direct is None:
            from lunfit_hpc.selection import forward

            half = self.trend.curve().first_reaching(0.5 * self.trend(t).max()) or 0.0
            self._unbiased = known.any() and (calibrate or self._bias(half) is None)
            self._fit = forward.ForwardFit(
                t, detected, self._measured(0), self._noises[0], self.trend
            )
        else:
            self._fit = direct

    def _influences(self, direct: RecoveryFit | None, calibrate: bool) -> Floats:
        """Each injection's pull on the turn-on's place and slope, the noise and the calibration."""
        t, fair = self._injections.injected, np.flatnonzero(self._fair)
        expected = self.trend(t) if direct is None else direct(self._raw)
        surprise = np.nan_to_num(self._injections.detected - expected)
        influences = np.zeros((len(t), 4))
        influences[:, 0], influences[:, 1] = surprise, np.nan_to_num(surprise * expected)
        if len(fair) >= 5:
            top = fair[measurement.brightest(t[fair], self._raw[fair])]
            squares = measurement.residuals(t[top], self._raw[top]) ** 2
            influences[top, 2] = squares - squares.mean()
            influences[fair, 3] = calibrate * measurement.residuals(t[fair], self._raw[fair])
        return influences

    def _calibrate(self, complete: np.ndarray) -> list[Calibration]:
        rows = np.flatnonzero(complete)
        t, s = self._injections.injected[rows], self._raw[rows]
        if len(rows) < 5 or np.ptp(t) == 0:
            raise InputError(
                "--calibrate needs measured brightness at two or more fully recovered levels. "
                "Name the column with --measured-column, or inject brighter pulses."
            )
        kept = measurement.without_outliers(t, s)
        offsets, slopes = measurement.fit_lines(t[kept], s[kept], self._weights[:, rows[kept]])
        if not (slopes > 0).all():
            raise InputError(
                "Measured brightness does not clearly rise with injected brightness, so it cannot "
                "be calibrated. Check --measured-column, or inject a wider range."
            )
        return [Calibration(a, b) for a, b in zip(offsets.tolist(), slopes.tolist(), strict=True)]

    def _find_noise(self, given: float | None) -> tuple[str, Floats]:
        if given is not None or not np.isfinite(self._raw).any():
            if given is not None and not 0 <= given < np.inf:
                raise InputError(f"The noise is {given}. Give σ_d as a number, 0 or above.")
            return "assumed" if given is None else "given", np.full(
                len(self._weights), given or 0.0
            )
        t, weights = self._injections.injected[self._fair], self._weights[:, self._fair]
        noises = measurement.measure_noise(t, self._raw[self._fair], weights)
        if self._calibrations:
            noises /= [calibration.slope for calibration in self._calibrations]
        return "measured", noises

    def _measured(self, row: int) -> Floats | None:
        """Measured brightness on the injected scale, if it can be put there."""
        if self._calibrations:
            return self._calibrations[row].apply(self._raw)
        return self._raw if self._unbiased else None

    def _bias(self, cut: float) -> Notice | None:
        measured, calibrations = self._raw[self._fair], self._calibrations
        return measurement.bias_warning(
            self._injections.injected[self._fair],
            calibrations[0].apply(measured) if calibrations else measured,
            self._weights[:, self._fair],
            cut,
            calibrated=bool(calibrations),
        )

    def _on_injected_scale(self, curve: Curve, row: int) -> Curve:
        if self._calibrations is None or self._method == "forward":
            return curve
        return Curve(self._calibrations[row].apply(curve.edges), curve.coefficients)

    def selection(self) -> Selection:
        """The estimate from all the injections."""
        curve, unit = self._on_injected_scale(self._fit.curve(), 0), self._injections.unit
        cut, t = self._cut, self._injections.injected
        if cut is None:
            # A table that is all below the usual cut, or turns on far above it, is not in S/N.
            is_snr = unit == SNR and (curve.first_reaching(0.5) or 0) <= 1000 and t.max() > SNR_CUT
            cut = SNR_CUT if is_snr else max(curve.first_reaching(1e-3) or curve.start, 0.0)
        selection = Selection(
            curve,
            noise=float(self._noises[0]),
            cut=float(cut),
            method=self._method,
            noise_source=self._noise_source,
            unit=unit,
            calibration=self._calibrations[0] if self._calibrations else None,
            injections=self._injections,
            order=getattr(self._fit, "order", None),
            reduced_chi2=getattr(self._fit, "reduced_chi2", None),
        )
        warnings = (
            *filter(None, [self._bias(selection.cut)]),
            *doubts.coverage_warnings(t, self.trend, selection),
            *doubts.misfit_warnings(selection),
        )
        return replace(selection, warnings=warnings)

    def replicas(self, selection: Selection) -> list[Selection]:
        """The estimate from each half of the injections, cutting at the same measured value."""
        weights, noises = self._weights[1:], self._noises[1:].tolist()
        if isinstance(self._fit, RecoveryFit):
            curves = self._fit.reweighted_curves(weights[:, self._fair])
        else:
            curves = [
                self._fit.reweighted_curve(weights[i], self._measured(i + 1), noise)
                for i, noise in enumerate(noises)
            ]
        replicas = []
        for row, (curve, noise) in enumerate(zip(curves, noises, strict=True), start=1):
            cut, calibration = max(selection.cut, selection.curve.start), None
            if self._calibrations:
                best, calibration = self._calibrations[0], self._calibrations[row]
                cut = calibration.apply(best.offset + best.slope * cut)
            curve = self._on_injected_scale(curve, row)
            replicas.append(
                Selection(
                    curve, noise, cut, self._method, self._noise_source, calibration=calibration
                )
            )
        return replicas


def _past_the_turn_on(injected: Floats, trend: RecoveryFit) -> Flags:
    """Where recovery has levelled off. Under a ceiling the fitted trend may creep up to the end."""
    expected, curve = trend(injected), trend.curve()
    relative = expected / expected.max()
    half, most = (curve.first_reaching(x * expected.max()) or np.inf for x in (0.5, 0.8))
    # A logistic reaches 98 % at 2.8 times the distance from its midpoint to 80 %.
    return (relative >= 0.98) | ((relative >= 0.8) & (injected >= most + 1.8 * max(most - half, 0)))


def _check(injections: Injections) -> None:
    total, found = len(injections.injected), int(injections.detected.sum())
    if found in (0, total):
        which, remedy = ("None", "brighter") if found == 0 else ("All", "fainter")
        raise InputError(
            f"{which} of the {total} injections were recovered, so they do not show where the "
            f"selection turns on. Inject {remedy} pulses as well."
        )
    if np.ptp(injections.injected) == 0 or injections.injected.min() < 0:
        raise InputError(
            "The injected brightness must be 0 or above and take more than one value. Inject "
            "pulses from below the turn-on to well above it."
        )


def _choose_method(method: str, measured: Floats, injections: Injections) -> str:
    if method not in ("auto", "direct", "forward"):
        raise InputError(f"Unknown method {method!r}. Choose auto, direct or forward.")
    missed = ~injections.detected
    # Fits of the faintest injections often fail, and they say little: the misses that count are
    # those bright enough that others like them were found.
    rivals = missed & (injections.injected >= np.quantile(injections.injected[~missed], 0.02))
    known = np.isfinite(measured)
    possible = min(known[rivals if rivals.any() else missed].mean(), known[~missed].mean()) >= 0.8
    if method == "direct" and not possible:
        raise InputError(
            "The direct method needs the measured brightness of missed injections as well as "
            "found ones, and too many have none. Use --method forward, or --measured-column."
        )
    return "direct" if possible and method != "forward" else "forward"
