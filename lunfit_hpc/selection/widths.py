"""The selection and the noise as functions of pulse width, and the error of a measured width.

Brightness is on the scale of the selection made from all the injections, and ω = ln(width / ms).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.selection.checks import FALSE_ALARM_RATE
from lunfit_hpc.selection.equations import Calibration, field_values, with_warnings
from lunfit_hpc.selection.estimate import fitted, misfit_warning
from lunfit_hpc.selection.function import Selection
from lunfit_hpc.selection.paper import paper_method
from lunfit_hpc.selection.recovery import quantile_bins
from lunfit_kernels.arrays import Flags, Floats

# Widths off a grid are gathered into levels, each with enough injections for a selection.
_MOST_LEVELS, _INJECTIONS_PER_LEVEL = 12, 400
_FEWEST_RECOVERED = 8  # a width with fewer recovered injections is taken to be undetectable
_FEWEST_MEASURED_WIDTHS = 30  # with fewer, a measured width is given the ideal error
# A Gaussian fitted in white noise has σ_W / W = √(4/3) σ_d / s.
_IDEAL_WIDTH_ERROR = 4 / 3


@dataclass(frozen=True)
class WidthError:
    """measured ω − true ω = bias(ω) + coupling × (noise in s) / s + Normal(0, τ).

    τ² = floor + gain × (σ_d / s)².
    """

    bias: Floats  # at each injected width
    coupling: float = 0.0
    floor: float = 0.0
    gain: float = _IDEAL_WIDTH_ERROR

    def scatter(self, relative_noise: Floats) -> Floats:
        """τ, given σ_d / s."""
        return np.sqrt(self.floor + self.gain * relative_noise**2)


@dataclass(frozen=True, eq=False)
class WidthSelection:
    """A selection at each injected width, and what lies between them."""

    pooled: Selection
    omega: Floats
    levels: Sequence[Selection]  # where nothing was recovered, a neighbour's stands in
    recovered: Flags
    error: WidthError
    warnings: tuple[Notice, ...] = ()

    @property
    def replicas(self) -> list["WidthSelection"]:
        """The selections that the injections could as well have given, one for each replica."""
        columns = [level.replicas for level in self.levels]
        return [replace(self, levels=levels) for levels in zip(*columns, strict=True)]

    def _calibration(self, level: Selection) -> Calibration:
        """From a level's own scale, on which it is unbiased, to the pooled one."""
        pooled, own = self.pooled.calibration, level.calibration
        if pooled is None or own is None:
            return Calibration(0.0, 1.0)
        return Calibration(pooled.apply(own.offset), own.slope / pooled.slope)

    def measurement(self, omega: Floats) -> tuple[Floats, Floats, Floats]:
        """a, b and σ at each ω, for s = a + b t + Normal(0, σ). They are held beyond the ends."""
        lines = [self._calibration(level) for level in self.levels]
        noises = [
            level.noise * line.slope + 1e-300
            for level, line in zip(self.levels, lines, strict=True)
        ]
        offset = np.interp(omega, self.omega, [line.offset for line in lines])
        slope = np.exp(np.interp(omega, self.omega, np.log([line.slope for line in lines])))
        return offset, slope, np.exp(np.interp(omega, self.omega, np.log(noises)))

    def detection(self, brightness: Floats, omega: Floats) -> Floats:
        """D(s, ω) before the cut, as (s, ω).

        Between two widths the turn-on moves as a power of the width, and the two curves, each
        stretched to turn on there, are blended.
        """
        lines, halves = [self._calibration(level) for level in self.levels], []
        for level, line in zip(self.levels, lines, strict=True):
            halves.append(max(line.undo(level.curve.turn_on(0.5)), level.noise, 1e-300))
        turn_on = np.exp(np.interp(omega, self.omega, np.log(halves)))
        chance = np.zeros((len(brightness), len(omega)))
        for j in np.flatnonzero(self.recovered).tolist():
            weight = np.interp(omega, self.omega, np.arange(len(self.omega)) == j)
            stretched = np.outer(brightness, halves[j] / turn_on[weight > 0])
            chance[:, weight > 0] += weight[weight > 0] * self.levels[j].curve(
                lines[j].apply(stretched)
            )
        return chance


@functools.lru_cache(maxsize=64)
def by_width(pooled: Selection) -> WidthSelection:
    """Split a selection's injections by their width."""
    injections = pooled.injections
    widths = None if injections is None else injections.width_ms
    if injections is None or widths is None or np.ptp(widths) == 0 or widths.min() <= 0:
        raise InputError(
            "A fit of widths needs injections at two or more widths above 0, in a column width_ms. "
            "Give lunfit inject several, or leave out --width."
        )
    on_grid = len(np.unique(widths)) <= _MOST_LEVELS
    affordable = int(np.clip(len(widths) // _INJECTIONS_PER_LEVEL, 2, _MOST_LEVELS))
    index = quantile_bins(widths, _MOST_LEVELS if on_grid else affordable)
    omega = np.bincount(index, np.log(widths)) / np.bincount(index)
    recovered = np.bincount(index, injections.detected) >= _FEWEST_RECOVERED
    if not recovered.any():
        raise InputError("Too few injections were recovered at every width. Inject more.")
    found = {
        j: _level(pooled, _rows(injections, index == j), omega[j], int(recovered.sum()))
        for j in np.flatnonzero(recovered)
    }
    levels = [found[min(found, key=lambda other: abs(other - j))] for j in range(len(omega))]
    warnings = {
        notice.code: replace(
            notice, message=f"At width {np.exp(omega[j]):.3g} ms: {notice.message}"
        )
        for j, level in found.items()
        for notice in level.warnings
    }
    unchecked = WidthError(np.zeros(len(omega)))
    selection = WidthSelection(
        pooled, omega, levels, recovered, unchecked, tuple(warnings.values())
    )
    return replace(selection, error=_measured_error(selection, injections, index) or unchecked)


def _rows(injections: Injections, chosen: Flags) -> Injections:
    arrays: dict[str, Any] = {
        name: value[chosen]
        for name, value in vars(injections).items()
        if isinstance(value, np.ndarray)
    }
    return replace(injections, **arrays)


def _level(pooled: Selection, injections: Injections, omega: float, count: int) -> Selection:
    """The selection at one of `count` widths. The likelihood of widths needs a paper's method.

    Where the pooled selection is empirical, the direct method may fail. The forward one then takes
    its place, since it follows the recovery against true brightness whatever the measurement does.
    """
    noise = pooled.noise if pooled.noise_source == "given" else None
    methods = ["forward" if pooled.method == "forward" else paper_method(injections)]
    if methods == ["direct"] and not pooled.is_gaussian:
        methods.append("forward")
    for method in methods:
        try:
            estimator = fitted(injections, method, pooled.calibration is not None, noise)
            level = estimator.estimate(pooled.cut)
        except InputError as error:
            raise InputError(f"At width {np.exp(omega):.3g} ms: {error}") from error
        misfit = estimator.misfit(level)
        # Each width is one more chance of a false alarm.
        if misfit.p_value * count >= FALSE_ALARM_RATE:
            break
    else:
        remedy = (
            "A fit of widths takes the noise to be Gaussian and unbiased. Try --calibrate or a "
            "higher --cut, and compare N."
        )
        level = with_warnings(level, misfit_warning(level, misfit, remedy))
    return Selection(**field_values(level), _estimator=estimator)


def _measured_error(
    selection: WidthSelection, injections: Injections, index: np.ndarray
) -> WidthError | None:
    """Fit the error of a measured width to the injections that would count as pulses.

    The mean and the variance are fitted in turn by weighted least squares. Returns None if too few
    widths were measured.
    """
    if (
        injections.measured_width_ms is None
        or injections.measured is None
        or injections.width_ms is None
    ):
        return None
    s = selection.pooled.calibrated(injections.measured)
    used = (
        injections.detected
        & (s >= max(selection.pooled.cut, 1e-300))
        & (injections.measured_width_ms > 0)
    )
    if used.sum() < _FEWEST_MEASURED_WIDTHS:
        return None
    s, omega = s[used], np.log(injections.width_ms[used])
    offset, slope, noise = selection.measurement(omega)
    error = np.log(injections.measured_width_ms[used]) - omega
    scale = np.maximum(s, noise)
    design = np.column_stack(
        (
            (s - offset - slope * injections.injected[used]) / scale,
            index[used, None] == np.arange(len(selection.omega)),
        )
    )
    powers = np.column_stack((np.ones(len(s)), (noise / scale) ** 2))
    variance = np.ones(len(s))
    for _ in range(4):
        weight = variance[:, None] ** -0.5
        # Levels with nothing measured get no bias, and a coupling with no noise to go on is 0.
        mean = np.linalg.lstsq(design * weight, error * weight[:, 0], rcond=1e-8)[0]
        # A failed fit must not set the scatter.
        squares = np.minimum((error - design @ mean) ** 2, 25 * variance)
        terms = np.maximum(
            np.linalg.lstsq(powers * weight**2, squares / variance, rcond=1e-12)[0], 0
        )
        variance = powers @ terms + 1e-6
    return WidthError(mean[1:], float(mean[0]), *terms.tolist())
