"""Why the paper's fit of the detections differs from the count of every rotation."""

from collections.abc import Iterator

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_hpc.results.text import supposing
from lunfit_kernels.arrays import Floats

_NEGLIGIBLE = 0.02  # a difference in nulling fraction that is not worth a warning
_GAIN_RATIO = 1.3  # between the high and the low gains; less hardly moves the paper's fit
_PROFILE_MISMATCH = 0.04  # of the mean profile's power, that the injected Gaussian does not match
_FALSE_SHARE = 0.1  # of the detections, that may be interference
_LEAST_PERIOD = 15  # in widths W; pulses that come faster are measured low
_WIDTH_SCATTER = 0.2  # in ln W, beyond that of the injections


def comparison_warnings(
    result: Result, search: SearchResult, injections: Injections, scales: dict[str, float]
) -> list[Notice]:
    """Warn, with the likely causes, if the two nulling fractions differ by more than their errors.

    `scales` are those that the fit was given, by the observations' names in tables.
    """
    rotations, fitted = result.rotations, result.averaged.nulling_fraction
    if rotations is None or rotations.unusable or fitted is None:
        return []
    if any(notice.code.startswith("period_too") for notice in result.warnings):
        return []  # both are wrong, and that warning says why
    own = result.estimate.nulling_fraction if result.estimate.method == "rotations" else None
    counted = own or rotations.nulling_fraction
    low, high = sorted((counted, fitted), key=lambda interval: interval.median)
    allowed = np.hypot(low.upper95 - low.median, high.median - high.lower95)
    if high.median - low.median <= max(allowed, _NEGLIGIBLE):
        return []
    causes = list(_sensitivity(rotations, scales))
    if search.n_off_phase and search.most_false() > _FALSE_SHARE * result.n_detected:
        # It also distorts the mean profile and the widths, so those say nothing more.
        causes.append("interference that falls at the pulse's phase, and is taken for pulses")
    else:
        causes += _pulse_shape(result, rotations, injections)
    if any(notice.code == "saturated_pulses" for notice in result.warnings):
        causes.append("saturation of the brightest pulses")
    causes = causes or ["a luminosity function of another shape below the cut"]
    message = (
        f"Every rotation gives a nulling fraction of {counted}, but the detections alone give "
        f"{fitted} {supposing(result.models)}. The likely cause is {'; and '.join(causes)}. Quote "
        "the former, which does not depend on that."
    )
    return [Notice("methods_differ", message)]


def _sensitivity(rotations: EveryRotation, scales: dict[str, float]) -> Iterator[str]:
    typical = np.array([each.gain or np.nan for each in rotations.observations])
    measured = np.isfinite(rotations.gain) & np.isfinite(typical[rotations.observation])
    own, gain = rotations.observation[measured], rotations.gain[measured]
    known = np.array([scales.get(each.name, 1.0) for each in rotations.observations])
    if (ratio := _spread((typical * known)[own])) > _GAIN_RATIO:
        remedy = "check --scales" if scales else "--scales corrects that, if it is known"
        yield f"sensitivity that varies between files, by a factor of {ratio:.1f} ({remedy})"
    if (ratio := _spread(gain / typical[own])) > _GAIN_RATIO:
        yield (
            f"sensitivity that varies in time, by a factor of {ratio:.1f}, as in a transit or with "
            "scintillation"
        )


def _spread(values: Floats) -> float:
    low, high = np.quantile(values, [0.05, 0.95])
    return float(high / low)


def _pulse_shape(result: Result, rotations: EveryRotation, injections: Injections) -> Iterator[str]:
    widths, injected = result.pulses.width_ms, injections.width_ms
    if widths is None or injected is None or not len(widths) or result.period is None:
        return
    if _LEAST_PERIOD * np.median(injected) * 1e-3 > result.period:
        yield "a pulse so wide that it leaves the search too little baseline"
    if rotations.profiles is not None:
        sigma = float(np.median(injected)) * 1e-3 / result.period
        n_pulses = np.nansum(1 - rotations.null_probability)
        if _mismatch(rotations.profiles[0], sigma, n_pulses) > _PROFILE_MISMATCH:
            yield "a profile unlike the injected Gaussian (see the figure of the profiles)"
            return
    found = np.asarray(injections.measured_width_ms)[injections.detected]
    if len(np.unique(injected)) == 1 and np.isfinite(found).any():
        excess = _log_scatter(widths) ** 2 - _log_scatter(found[np.isfinite(found)]) ** 2
        if excess > _WIDTH_SCATTER**2:
            yield (
                "a profile unlike the injected one: the pulses vary in width (inject several, as "
                "with --width-ms 1:32:6)"
            )


def _mismatch(profile: Floats, sigma: float, n_pulses: float) -> float:
    """The share of a mean profile's power that a Gaussian of `sigma` turns cannot match."""
    count = len(profile)
    spectrum = np.fft.rfft(np.nan_to_num(profile))[1:]
    harmonics = np.arange(1, len(spectrum) + 1)
    # A bin's own width smooths the profile too.
    gaussian = np.exp(-2 * (np.pi * sigma * harmonics) ** 2) * np.sinc(harmonics / count)
    shifts = np.fft.ifft(np.append(0, spectrum * gaussian), 8 * count).real * 8 * count
    matched = shifts.max() ** 2 / (gaussian @ gaussian)
    # The noise of a bin is 1 / √n_pulses. Three errors of its power are taken off with it.
    noise = count / max(n_pulses, 1) * (len(spectrum) + 3 * len(spectrum) ** 0.5)
    power = (abs(spectrum) ** 2).sum() - noise
    return float(1 - matched / power) if power > 0 else 0.0


def _log_scatter(widths: Floats) -> float:
    """The standard deviation of ln W, from its quartiles."""
    low, high = np.quantile(np.log(widths), [0.25, 0.75])
    return float(high - low) / 1.349
