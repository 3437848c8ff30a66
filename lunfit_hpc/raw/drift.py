"""Candidates whose times drift against the data's, as those of a barycentred series do.

PRESTO barycentres unless told -nobary. It adds or drops samples, so its times start level with the
file's and then gain or lose up to 1e-4 s each second, or 0.36 s in an hour.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.candidates import Candidates
from lunfit_hpc.io.telescope.placing import LARGEST_OFFSET
from lunfit_hpc.raw.matching import merge_trials, pairs_within
from lunfit_hpc.raw.options import Tolerance
from lunfit_kernels.arrays import Floats, Integers

FASTEST_DRIFT = 1.1e-4  # s per s: the Earth's speed over that of light, and a little more
_LEAST_WINDOW = 0.02  # s within which a candidate agrees with a pulse
# Every pulse is compared with every candidate, so only the brightest are used.
_FEWEST_PULSES, _MOST_PULSES, _MOST_CANDIDATES = 12, 100, 600
# A line must run through this many of the pulses compared, and this share of them.
_LEAST_COUNT, _LEAST_SHARE = 4, 0.4


def without_drift(
    pulses: Candidates,
    candidates: Candidates,
    tolerance: Tolerance,
    expected: Callable[[Floats], Floats] | None = None,
    stated: bool = False,
) -> tuple[Candidates, float | None]:
    """The candidates on the clock of `pulses`, and the drift in s per s if one had to be found.

    `expected` gives what barycentring would have added to each time. That is taken off if it brings
    more candidates onto pulses, or no fewer where it is `stated` that they are barycentred. Any
    drift that is left is fitted. A constant offset stays.
    """
    widths = [float(np.median(each.width)) for each in (pulses, candidates) if len(each)]
    window, latest = max([_LEAST_WINDOW, *widths]), candidates.time.max(initial=0)
    if FASTEST_DRIFT * latest < window / 2:
        return candidates, None

    def landed(times: Floats) -> int:
        pairs = pairs_within(pulses, replace(candidates, time=times), window, tolerance)
        return len(np.unique(pairs[0]))

    times, rate = candidates.time, 0.0
    if expected is not None:
        before = landed(times)
        if stated or before < min(len(pulses), len(candidates)):
            after = landed(corrected := times - expected(times))
            if after >= 0.9 * before if stated else after > 1.1 * before:
                rate = 0.0 if stated else float(1 - corrected[times.argmax()] / latest)
                times = corrected
    left = _fitted_drift(pulses, replace(candidates, time=times), window, tolerance)
    return replace(candidates, time=times / (1 + left)), (rate + left) or None


def _fitted_drift(
    pulses: Candidates, candidates: Candidates, window: float, tolerance: Tolerance
) -> float:
    """The slope of the line, in candidate − pulse against time, on which most bright pulses lie.

    It is 0 unless that line is clearly better than a level one.
    """
    bright = pulses.brightest(min(max(len(pulses) // 3, _FEWEST_PULSES), _MOST_PULSES))
    candidates = merge_trials(candidates.brightest(10 * _MOST_CANDIDATES), 0.0)
    candidates = candidates.brightest(_MOST_CANDIDATES)
    on_time = np.unique(pairs_within(bright, candidates, window / 2, tolerance)[0])
    if len(bright) < _LEAST_COUNT or len(on_time) > 0.85 * len(bright):
        return 0.0
    pulse, candidate = pairs_within(bright, candidates, LARGEST_OFFSET, tolerance)
    times = bright.time[pulse]
    lags = candidates.time[candidate] - times
    steps = int(FASTEST_DRIFT * np.ptp(bright.time) / (window / 2))
    if not len(lags) or not steps:
        return 0.0

    def lines(rate: float) -> tuple[Floats, Integers]:
        """The offsets of lines of this slope, and the pairs within half a window of each."""
        places = (lags - rate * times) / (window / 2)
        lowest = np.floor(places.min())
        counts = np.bincount((places - lowest).astype(np.int64))
        return (lowest + np.arange(len(counts) + 1)) * window / 2, np.convolve(counts, [1, 1])

    rates = np.linspace(-FASTEST_DRIFT, FASTEST_DRIFT, 2 * steps + 1)
    best = np.array([lines(rate)[1].max() for rate in rates])
    if best.max() <= 1.2 * best[steps] + 1:
        return 0.0
    # A pulsar's pulses also line up when shifted by whole periods, so the least offset is taken.
    offsets, counts = lines(rate := rates[best.argmax()])
    offset = min(offsets[counts >= 0.85 * counts.max()], key=abs)
    near = abs(lags - rate * times - offset) <= window
    if len(np.unique(pulse[near])) < max(_LEAST_COUNT, _LEAST_SHARE * len(bright)):
        return 0.0
    return float(np.polyfit(times[near], lags[near], 1)[0])


def drift_warning(rate: float) -> Notice:
    """Tell the user of a drift that `without_drift` found."""
    return Notice(
        "time_drift",
        f"The candidates' times {'gain' if rate > 0 else 'lose'} {abs(rate) * 3600:.3f} s an hour "
        "on the data's, which was corrected for. They are probably barycentred, as PRESTO's are "
        "without -nobary. If so, keep each .inf beside its .singlepulse, which says so.",
    )
