"""The empirical method: a selection that is modelled on what the injections show.

The paper takes the measurement to be unbiased and Gaussian with one σ_d, and detection to depend on
the measured brightness alone. Near the cut, the amplitude of a fitted pulse is none of these. This
method fits the response p(det, s | t) of `response` instead, which the injections sample directly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection import checks, measurement
from lunfit_hpc.selection.detection import END_OF_RISE, MeasuredBins
from lunfit_hpc.selection.equations import (
    AnySelection,
    SelectionFunction,
    default_cut,
    replica_of,
    with_warnings,
)
from lunfit_hpc.selection.recovery import RecoveryFit
from lunfit_hpc.selection.regressions import MeasurementRegression, RecoveryRegression
from lunfit_hpc.selection.resampling import half_samples
from lunfit_hpc.selection.response import EmpiricalResponse
from lunfit_hpc.selection.warnings import coverage_warnings
from lunfit_kernels.arrays import Flags, Floats

FEWEST_MEASURED = 30  # recovered injections; fewer cannot show the scatter's size and shape
_NEGLIGIBLE_SHARE = 0.01  # of the recovered injections, under the cut
_TABLE_POINTS = 240  # straight lines between so many points have no visible corners
_FAR_BEYOND = 1e15  # the table's last point, in units of the brightest injection
_LARGEST_SCALE_ERROR = 1.5  # a measurement that is off by a larger factor should be calibrated
_BINS_ON_THE_RISE, _BINS_ABOVE = 40, 24  # the bins of s in which D(s) is found


def can_be_modelled(injections: Injections) -> bool:
    """Whether enough recovered injections have a measured brightness."""
    if injections.measured is None:
        return False
    known = injections.detected & np.isfinite(injections.measured) & (injections.injected > 0)
    return int(known.sum()) >= FEWEST_MEASURED


class EmpiricalEstimator:
    """The fits behind an empirical selection, kept so that its replicas can follow from them."""

    def __init__(self, injections: Injections, calibrate: bool, noise: float | None) -> None:
        if noise is not None:
            raise InputError(
                "The empirical method measures the scatter at every brightness, so it cannot take "
                "--noise. Leave that out, or use --method direct or forward."
            )
        if injections.measured is None or not can_be_modelled(injections):
            raise InputError(
                f"The empirical method needs the measured brightness of {FEWEST_MEASURED} or more "
                "recovered injections. Name the column with --measured-column, inject more "
                "pulses, or use --method forward."
            )
        self.injections, self.given_noise = injections, None
        t, s = injections.injected, injections.measured
        self._against_true = RecoveryFit(t, injections.detected)
        self._calibration = None
        if calibrate:
            # The line only relabels s. Its error is modelled like any other bias.
            rows = np.isfinite(s) & self._against_true.past_the_turn_on(t)
            [self._calibration] = measurement.calibrations(
                t[rows], s[rows], np.ones((1, rows.sum()))
            )
            s = self._calibration.apply(s)
        self._s = s
        self._recovered = _Fits.of(t, s, injections.detected, self._against_true)
        self._response = self._recovered.best
        self._counted: dict[float, _Fits] = {}

    def _above(self, cut: float) -> "_Fits":
        """The fits to the injections that count as pulses, which are what the likelihood needs.

        The search fades out in s under the cut. A fit that must follow that too misses the shape
        just above the cut by several per cent, which lowers a nulling fraction by about 0.005.
        """
        if cut not in self._counted:
            t, s, found = self.injections.injected, self._s, self.injections.detected
            counted = found & ~(s < cut)
            enough = (counted & np.isfinite(s)).sum() >= FEWEST_MEASURED
            refit = enough and counted.sum() < (1 - _NEGLIGIBLE_SHARE) * found.sum()
            self._counted[cut] = (
                _Fits.of(t, s, counted, RecoveryFit(t, counted), cut) if refit else self._recovered
            )
        return self._counted[cut]

    def estimate(self, cut: float | None) -> SelectionFunction:
        """The estimate from all the injections, at `cut` or else at the default cut."""
        bins = self._bins
        chance = bins.detected_fraction(self._response)
        cut = default_cut(bins.curve(chance), self.injections) if cut is None else float(cut)
        selection = SelectionFunction(
            bins.curve(bins.raised_to_a_limit(chance, self._response, cut)),
            noise=self._typical_noise(),
            cut=cut,
            method="empirical",
            noise_source="measured",
            unit=self.injections.unit,
            calibration=self._calibration,
            injections=self.injections,
            empirical=self._above(cut).best,
        )
        coverage = coverage_warnings(self.injections.injected, self._against_true, selection)
        return with_warnings(selection, self._scale_warning(), *coverage)

    def misfit(self, selection: SelectionFunction) -> checks.Misfit:
        """Compare the estimate with the injections."""
        return checks.misfit(selection)

    def replicas(self, selection: AnySelection) -> list[AnySelection]:
        """The estimate from each half of the injections, by one Newton step from the best."""
        fits, bins = self._above(selection.cut), self._bins
        offsets = half_samples(self.injections, fits.influences())[1:] - 1
        responses = fits.responses(
            fits.recovery.parameters + offsets @ fits.recovery.pulls,
            fits.measurement.parameters + offsets[:, fits.rows] @ fits.measurement.pulls,
        )
        raised = selection.curve(bins.centres) / bins.detected_fraction(fits.best)
        return [
            replica_of(
                selection,
                bins.curve(raised * bins.detected_fraction(response)),
                calibration=self._calibration,
                empirical=response,
            )
            for response in responses
        ]

    @cached_property
    def _complete(self) -> float:
        """The true brightness at which recovery has reached 95 % of its greatest value."""
        t = self._response.true[:-1]
        recovery = self._response.recovery(t)
        return max(
            float(t[(recovery >= 0.95 * recovery.max()).argmax()]), self._recovered.recovery.turn_on
        )

    def _typical_noise(self) -> float:
        """Half the range of the middle 68 % of the measurements, at the top of the turn-on."""
        low, high = self._response.quantile(np.full(2, self._complete), ndtr(np.array([1.0, -1.0])))
        return float(high - low) / 2

    @cached_property
    def _bins(self) -> MeasuredBins:
        brightest, end_of_rise = float(self.injections.injected.max()), END_OF_RISE * self._complete
        above = np.geomspace(end_of_rise, 4 * max(brightest, end_of_rise), _BINS_ABOVE + 1)
        t = np.append(np.linspace(0, end_of_rise, _BINS_ON_THE_RISE + 1), above[1:])
        # Only above the turn-on do the recovered injections show where all pulses are measured.
        # Below it, the line is carried down.
        response = self._response
        s = response.quantile(np.maximum(t, self._complete), 0.5)
        slope = (s[_BINS_ON_THE_RISE] - s[0]) / (end_of_rise - self._complete)
        s += slope * np.minimum(t - self._complete, 0)
        # The edges must ascend even where the measurement does not.
        least_steps = 0.01 * np.diff(t) * np.abs(s).max() / t[-1]
        s = s[0] + np.append(0, np.maximum(np.diff(s), least_steps).cumsum())
        return MeasuredBins.of(t, s, response.floor, self._complete, max(brightest, end_of_rise))

    def _scale_warning(self) -> Notice | None:
        """`biased_measurement`, if s is so far from t that they seem to be in different units."""
        t = max(self._complete, float(np.median(self.injections.injected[self._recovered.rows])))
        ratio = float(self._response.quantile(np.array([t]), 0.5)[0]) / t
        if self._calibration or 1 / _LARGEST_SCALE_ERROR < ratio < _LARGEST_SCALE_ERROR:
            return None
        return Notice(
            "biased_measurement",
            f"Measured brightness is {ratio:.3g} times the injected at {t:.3g}. The selection "
            "models that, but the cut and the default priors take the two to be on one scale. Use "
            "--calibrate to map measured brightness onto the injected scale.",
        )


@dataclass(frozen=True, eq=False)
class _Fits:
    """R(t) and q(s | t) for one set of injections."""

    recovery: RecoveryRegression
    measurement: MeasurementRegression
    rows: Flags  # the injections whose s is fitted
    brightest: float  # of all injections

    @classmethod
    def of(
        cls, t: Floats, s: Floats, found: Flags, trend: RecoveryFit, floor: float | None = None
    ) -> "_Fits":
        rows, recovery = found & np.isfinite(s), RecoveryRegression(t, found, trend)
        return cls(
            recovery, MeasurementRegression(t[rows], s[rows], recovery, floor), rows, float(t.max())
        )

    @cached_property
    def best(self) -> EmpiricalResponse:
        return self.responses(self.recovery.parameters[None], self.measurement.parameters[None])[0]

    def influences(self) -> Floats:
        """Each injection's pull on the turn-on's place and slope, and on the location near it."""
        influences = np.zeros((len(self.rows), 4))
        influences[:, :2] = self.recovery.pulls[:, :2]
        places = self.recovery.turn_on * np.array([1.0, 1.5])
        influences[self.rows, 2:] = self.measurement.shape(self.measurement.pulls, places)[0]
        return influences

    def responses(self, of_recovery: Floats, of_measurement: Floats) -> list[EmpiricalResponse]:
        """Tabulate the two fits for each row of their parameters."""
        recovery, measured = self.recovery, self.measurement
        brightest, knee = self.brightest, 0.3 * recovery.turn_on
        t = knee * np.sinh(np.linspace(0, np.arcsinh(brightest / knee), _TABLE_POINTS))
        probit, ceiling = recovery.probit(of_recovery, t), recovery.ceiling(of_recovery, t)
        location, scale, skew = measured.shape(of_measurement, t)

        # Above the brightest injection the location and the scale go on as they do over the upper
        # half of the range, and an unfinished turn-on is completed. The rest is held.
        upper = np.array([brightest / 2, brightest])
        slope = np.diff(measured.unselected_location(of_measurement, upper)) / (brightest / 2)
        slope = np.maximum(slope, 0.1 * np.abs(location[:, -1:]) / brightest)
        growth = np.diff(measured.shape(of_measurement, upper)[1]) / (brightest / 2)
        growth = np.clip(growth, 0, scale[:, -1:] / brightest)
        rise = np.maximum(np.diff(probit[:, -2:]) / (t[-1] - t[-2]), 0)
        reach = _FAR_BEYOND * brightest
        table = {
            name: np.hstack((values, values[:, -1:] + reach * gradient))
            for name, values, gradient in (
                ("probit", probit, rise),
                ("ceiling", ceiling, 0),
                ("location", location, slope),
                ("scale", scale, growth),
                ("skew", skew, 0),
            )
        }
        return [
            EmpiricalResponse(
                true=np.append(t, brightest + reach),
                **{name: values[row] for name, values in table.items()},
                tail=measured.tail(of_measurement[row]),
                stray=recovery.stray(of_recovery[row]),
                outliers=measured.outliers(of_measurement[row]),
                floor=measured.floor,
            )
            for row in range(len(of_recovery))
        ]
