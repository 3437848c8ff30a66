"""Signs that the pulses' brightness is not as it was measured: wrong, rounded or filtered."""

from collections.abc import Iterator

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.likelihood.dataset import Dataset

_COARSE_STEP = 0.3  # of rounded brightness, over the cut
_WIDEST_RANGE = 1e7  # of the brightest pulse over the median; giant pulses stay below it


def brightness_warnings(dataset: Dataset) -> Iterator[Notice]:
    """The warnings for a data set that has at least one pulse. They need no fit."""
    yield from _outlying_pulse(dataset.brightness)
    yield from _coarse_rounding(dataset)
    yield from _where_on_brightness(dataset)


def _coarse_rounding(dataset: Dataset) -> Iterator[Notice]:
    # A thousand pulses are enough to show ties.
    values, counts = np.unique(dataset.brightness[:1000], return_counts=True)
    if dataset.grouped or len(values) < 3 or counts.mean() < 3:
        return
    step, cut = float(np.diff(values).min()), dataset.cut
    if step > _COARSE_STEP * cut > 0 and abs(values[0] - step / 2 - cut) > 0.1 * step:
        message = (
            f"Brightness is rounded to steps of {step:.3g}, which is coarse beside the cut at "
            f"{cut:.3g}, so pulses were rounded across it. Give unrounded values, or put --cut "
            "half way between two steps."
        )
        yield Notice("coarse_rounding", message)


def _where_on_brightness(dataset: Dataset) -> Iterator[Notice]:
    if (bound := dataset.pulses.removed_up_to) is None:
        return
    just_under = np.array([bound * (1 - 1e-6)])
    if np.isinf(bound):
        message = (
            "--where removed the brightest pulses, which the fit cannot know. If they are real, "
            "the slope is too steep and the rate too low: keep them."
        )
    elif any(
        pool.selection(pool.selection.calibrated(just_under))[0] > 0 for pool in dataset.pools
    ):
        message = (
            f"--where removed pulses fainter than {bound:.4g}, but the selection takes them to be "
            f"detectable, so the source seems to emit none. Give --cut {bound:.10g} as well."
        )
    else:
        return
    yield Notice("where_on_brightness", message)


def _outlying_pulse(brightness: np.ndarray) -> Iterator[Notice]:
    brightest = brightness.max()
    if (
        2 * np.count_nonzero(brightness < brightest / _WIDEST_RANGE) >= len(brightness)
        and brightest > 0
    ):
        message = (
            f"One pulse has brightness {brightest:.4g}, over {_WIDEST_RANGE:.0e} times the median. "
            "If that marks a failed measurement, remove it."
        )
        yield Notice("outlying_pulse", message)
