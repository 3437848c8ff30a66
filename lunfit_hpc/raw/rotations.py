"""Keeping at most one pulse for each rotation.

No rule here needs the pulsar's phase, which drifts unless the period is known very precisely.
"""

import numpy as np

from lunfit_kernels.arrays import Flags, Floats

# Events nearer than this many periods belong to one rotation. It is above ½, so that an interpulse
# joins its main pulse, and below 1, so that pulses may jitter in phase.
_SAME_ROTATION = 0.75


def one_per_rotation(times: Floats, snrs: Floats, period: float, rotations: int) -> Flags:
    """Which events to keep in an observation of `rotations` rotations. Times are in seconds.

    Three rules are applied in turn, each in favour of the brighter events: no two events are
    within ¾ of a period, no stretch of time has more events than rotations, and neither has the
    whole observation.
    """
    rows = np.flatnonzero(brightest_nearby(times, snrs, period))
    rows = rows[np.argsort(times[rows], kind="stable")]
    rows = np.delete(rows, _surplus(times[rows] / period, snrs[rows]))
    rows = rows[np.argsort(-snrs[rows], kind="stable")[:rotations]]
    return np.isin(np.arange(len(times)), rows)


def brightest_nearby(times: Floats, snrs: Floats, period: float) -> Flags:
    """Which events remain when each, from the brightest down, removes those within ¾ period."""
    order = np.argsort(times, kind="stable")
    ordered, kept = times[order], np.zeros(len(times), dtype=bool)
    lows = np.searchsorted(ordered, ordered - _SAME_ROTATION * period, side="right")
    highs = np.searchsorted(ordered, ordered + _SAME_ROTATION * period)
    for index in np.argsort(-snrs[order], kind="stable"):
        kept[index] = not kept[lows[index] : highs[index]].any()
    return kept[np.argsort(order)]


def _surplus(turns: Floats, snrs: Floats) -> list[int]:
    """The events to drop so that any n of the others span more than n − 2 periods.

    Events in n different rotations always do, as n − 2 whole rotations lie between the first and
    the last. `turns` are the times in periods, in rising order.
    """
    dropped: list[int] = []
    # Rotations are counted from the event at `start`, which is taken to be at the very end of its
    # own. That leaves the most room for those that follow. `latest` is in rotation `number`.
    start, number, latest = -np.inf, 0, 0
    for event, turn in enumerate(turns.tolist()):
        if turn - start >= number + 1:  # there is room to spare, so count afresh
            start, number, latest = turn, 0, event
        elif turn - start > number:
            number, latest = number + 1, event
        elif snrs[event] > snrs[latest]:
            dropped.append(latest)
            latest = event
        else:
            dropped.append(event)
    return dropped
