"""The reasons not to trust a selection that came from injections, or its use for some pulses."""

from collections.abc import Iterator

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.selection.equations import SelectionFunction
from lunfit_hpc.selection.recovery import RecoveryFit
from lunfit_kernels.arrays import Floats

# The share of pulses that may be under half or over twice the injected width.
_MOST_ODD_WIDTHS = 0.2
_FEWEST_ON_THE_RISE = 35  # with fewer, the replicas understate the error of the turn-on
# The injections stop short if recovery still gains this much over the top tenth of their range,
# or is already this high at the faintest of them.
_STILL_RISING, _ALREADY_RISEN = 0.03, 0.25
# They step over the turn-on if recovery leaps from under 10 % to over 85 % between two levels
# that differ by more than this factor.
_WIDEST_GAP = 1.3


def coverage_warnings(
    injected: Floats, trend: RecoveryFit, selection: SelectionFunction
) -> Iterator[Notice]:
    """Whether the injections stop short of the turn-on, step over it, or are too few on it."""
    levels, counts = np.unique(injected, return_counts=True)
    recovery, near_brightest = trend(levels), trend(0.9 * levels[-1:])[0]
    cut, relative = selection.cut, recovery / recovery.max()
    on_the_rise = counts[(relative > 0.1) & (relative < 0.9)].sum()
    rise = int((recovery >= 0.1 * recovery.max()).argmax())
    low, high = levels[max(rise - 1, 0)], levels[rise]
    starts_late = recovery[0] > _ALREADY_RISEN and levels[0] > cut
    if starts_late or recovery[-1] - near_brightest > _STILL_RISING:
        message = (
            f"Recovery runs from {recovery[0]:.0%} to {recovery[-1]:.0%} over the injected range "
            f"{levels[0]:.3g}–{levels[-1]:.3g}, so the selection beyond it is a guess. Inject "
            "pulses from below the turn-on to well above it."
        )
        yield Notice("turn_on_not_covered", message)
    elif recovery[rise] > 0.85 * recovery.max() and high > _WIDEST_GAP * max(low, cut):
        message = (
            f"Recovery turns on somewhere between {low:.3g} and {high:.3g}, where nothing was "
            "injected, so its place is a guess. Inject pulses in between."
        )
        yield Notice("turn_on_not_covered", message)
    elif selection.noise > 0 and on_the_rise < _FEWEST_ON_THE_RISE:
        message = (
            f"Only {on_the_rise} injections lie on the turn-on, too few to know even its error "
            "well. Inject a hundred or more where recovery is between 10 % and 90 %."
        )
        yield Notice("few_injections", message)


def width_warnings(
    selection: SelectionFunction, brightness: Floats, width_ms: Floats | None
) -> Iterator[Notice]:
    """`variable_width`, if a fit that leaves width out has injections unlike the pulses.

    Noise scatters measured widths too, so the injections' own share of odd ones is allowed for.
    """
    injections = selection.injections
    if injections is None or injections.width_ms is None or injections.width_ms.min() <= 0:
        return
    injected, width = injections.width_ms, float(np.median(injections.width_ms))
    if injected.max() > 2 * injected.min():
        message = (
            f"The injections' widths run from {injected.min():.3g} to {injected.max():.3g} ms, and "
            "this fit takes that mixture for the source's own. Use --width to fit the widths."
        )
        yield Notice("variable_width", message)
        return
    if width_ms is None:
        return
    real = width_ms[(selection.calibrated(brightness) >= selection.cut) & (width_ms > 0)]
    fake = np.full(1, width)
    if injections.measured is not None and injections.measured_width_ms is not None:
        counted = injections.detected & (selection.calibrated(injections.measured) >= selection.cut)
        fake = np.append(fake, injections.measured_width_ms[counted])
    odd, odd_fake = ((widths < width / 2) | (widths > 2 * width) for widths in (real, fake))
    if odd.sum() >= 3 and odd.mean() - odd_fake.mean() > _MOST_ODD_WIDTHS:
        low, high = np.percentile(real, (2, 98))
        message = (
            f"{odd.mean():.0%} of the pulses are under half or over twice the injected σ of "
            f"{width:g} ms, and the search is not equally sensitive to those. Inject a range, so "
            f"that width is fitted too: --width-ms {low / 2:.2g}:{high * 2:.3g}:8."
        )
        yield Notice("variable_width", message)
