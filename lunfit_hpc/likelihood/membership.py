"""The group that each pulse belongs to: the one that it names, or the one that was observing."""

from collections.abc import Sequence

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.formatting import listed
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.groups import Group
from lunfit_kernels.arrays import Floats, Integers

NO_GROUP = -1
# A barycentric time differs from the observatory's by up to 499 s of light travel and 69 s between
# TDB and UTC. The rest allows for the dispersion delay.
_BARYCENTRIC_SECONDS = 600
_MARGIN = _BARYCENTRIC_SECONDS / DAY
# Of the pulses. If allowing for rounded dates takes in no more than this, they are real strays.
_FEW_STRAYS = 0.05


def group_numbers(
    pulses: Pulses, groups: Sequence[Group], same_pulse_seconds: float
) -> tuple[Integers, list[Notice]]:
    """Each pulse's place in `groups`, or `NO_GROUP` if none was observing; and any warnings.

    The pulses' names are used if they hold. If they do not, and every group has dates, the pulses'
    `group` means something else, such as a class of bursts, and their MJDs are used.
    """
    if len(pulses.brightness) == 0:
        return np.empty(0, dtype=np.int64), []
    spans = np.array([(group.start_mjd, group.end_mjd) for group in groups], dtype=float)
    notices = []
    if pulses.group is not None:
        try:
            numbers = _named(pulses.group, groups)
            _refuse_strays(pulses, numbers, spans)
        except InputError as error:
            if pulses.mjd is None or np.isnan(spans).any():
                raise
            if not {group.name for group in groups}.isdisjoint(pulses.group.tolist()):
                message = f"{error} All pulses were therefore assigned by their MJDs."
                notices.append(Notice("group_names_ignored", message))
        else:
            _refuse_repeats(pulses, same_pulse_seconds)
            return numbers, []
    if pulses.mjd is None or np.isnan(spans).any():
        raise InputError(
            "With groups, every pulse must name its own, in a column called group. Or give every "
            "pulse its MJD, and every group its start."
        )
    numbers = _observing(pulses.mjd, spans)
    if (numbers == NO_GROUP).any():
        nearest = _allowing_for_rounding(pulses.mjd, spans, groups)
        taken_in = (numbers == NO_GROUP) & (nearest != NO_GROUP)
        if taken_in.all() or taken_in.sum() > max(2, _FEW_STRAYS * len(numbers)):
            numbers = np.where(nearest == NO_GROUP, numbers, nearest)
            message = (
                f"The MJDs of the pulses or of the log are rounded, so {taken_in.sum():,} pulses "
                "that seemed to fall in no observation were given to the nearest. The mean rate "
                "holds, but a pulse may count for the wrong night. Give times to 0.001 days."
            )
            notices.append(Notice("rounded_times", message))
    return numbers, notices + _outside(pulses.mjd, numbers, spans)


def _named(names: np.ndarray, groups: Sequence[Group]) -> Integers:
    used, index = np.unique(names, return_inverse=True)
    places = {group.name: number for number, group in enumerate(groups)}
    numbers = np.array([places.get(name, NO_GROUP) for name in used.tolist()])[index]
    if (unknown := np.flatnonzero(numbers == NO_GROUP)).size:
        raise InputError(
            f"Pulse {unknown[0] + 1} is in group {str(names[unknown[0]])!r}, which is unknown. Add "
            f"it to the groups ({', '.join(list(places)[:12])}), or remove its pulses."
        )
    return numbers


def _arrival_rows(mjd: Floats) -> Integers:
    """The rows in order of time, without whole MJDs, which are dates and not arrival times."""
    order = np.argsort(mjd)
    return order[mjd[order] % 1 != 0]


def _refuse_strays(pulses: Pulses, numbers: Integers, spans: Floats) -> None:
    """Refuse a pulse that lies outside the dates of the group that it names."""
    if pulses.mjd is None or pulses.group is None:
        return
    rows = _arrival_rows(pulses.mjd)
    mjd, (start, end) = pulses.mjd[rows], spans[numbers[rows]].T
    if (strays := np.flatnonzero((mjd < start - _MARGIN) | (mjd > end + _MARGIN))).size:
        i = strays[0]
        raise InputError(
            f"A pulse of group {str(pulses.group[rows[i]])!r} has MJD {mjd[i]:.6f}, outside the "
            f"group's {start[i]}–{end[i]}. Correct its group or the dates."
        )


def _refuse_repeats(pulses: Pulses, within_seconds: float) -> None:
    """Refuse a pulse that stands in two groups."""
    if pulses.mjd is None or pulses.group is None:
        return
    rows = _arrival_rows(pulses.mjd)
    mjd, names = pulses.mjd[rows], pulses.group[rows]
    repeats = np.flatnonzero((np.diff(mjd) * DAY < within_seconds) & (names[1:] != names[:-1]))
    if repeats.size:
        i = repeats[0]
        raise InputError(
            f"The pulse at MJD {mjd[i]:.6f} is listed in groups {str(names[i])!r} and "
            f"{str(names[i + 1])!r}, so they observed at once. Groups must not overlap: keep one "
            "telescope for that time."
        )


def _observing(mjd: Floats, spans: Floats) -> Integers:
    """The group whose dates hold each time, or miss it by no more than a barycentric time can."""
    order = np.argsort(spans[:, 0])
    starts, ends = spans[order].T
    nearest = np.searchsorted((ends[:-1] + starts[1:]) / 2, mjd)
    rows = np.flatnonzero((mjd >= starts[nearest] - _MARGIN) & (mjd <= ends[nearest] + _MARGIN))

    # In a session of observations that follow each other closely, the offset would move pulses
    # into a neighbour. It is the same throughout the session, and is at least as large as the
    # pulses' overhang at either end, so that much is taken off.
    is_first = np.append(True, starts[1:] - ends[:-1] > 2 * _MARGIN)
    session = (np.cumsum(is_first) - 1)[nearest[rows]]
    late, early = np.zeros((2, is_first.sum()))
    np.maximum.at(late, session, mjd[rows] - ends[np.roll(is_first, -1)][session])
    np.maximum.at(early, session, starts[is_first][session] - mjd[rows])
    shifted = mjd[rows] - (late - early)[session]

    numbers = np.full(len(mjd), NO_GROUP)
    numbers[rows] = order[np.searchsorted((ends[:-1] + starts[1:]) / 2, shifted)]
    return numbers


def _allowing_for_rounding(mjd: Floats, spans: Floats, groups: Sequence[Group]) -> Integers:
    """The nearest group, if the rounding of its start and of the MJD can explain the distance."""
    (pulse_shift, pulse_error), (start_shift, start_error) = _rounding(mjd), _rounding(spans[:, 0])
    if not pulse_error + start_error:
        return np.full(len(mjd), NO_GROUP)
    order = np.argsort(spans[:, 0])
    starts, ends = spans[order].T
    if start_shift:
        # A date alone was given the whole day, but its observation may run on past midnight.
        lengths = np.array([group.obs_time for group in groups])[order] / DAY
        ends = np.maximum(starts + lengths, ends - 1)
    times, reach = mjd + pulse_shift - start_shift, _MARGIN + pulse_error + start_error
    nearest = np.searchsorted((ends[:-1] + starts[1:]) / 2, times)
    within = (times >= starts[nearest] - reach) & (times <= ends[nearest] + reach)
    return np.where(within, order[nearest], NO_GROUP)


def _rounding(mjd: Floats) -> tuple[float, float]:
    """In days: what to add to rounded MJDs to centre them, and how far off they can then be."""
    if not (mjd % 1).any():
        return 0.5, 0.5  # dates
    for step in (0.1, 0.01):
        if np.abs(mjd / step - np.round(mjd / step)).max() < 1e-6:
            return 0.0, step
    return 0.0, 0.0


def _outside(mjd: Floats, numbers: Integers, spans: Floats) -> list[Notice]:
    """The warning about pulses that fall in no observation; an error if all do."""
    outside = mjd[numbers == NO_GROUP]
    advice = "Check the log's dates, that its times are in UTC, and the unit of its durations."
    if len(outside) == len(mjd):
        raise InputError(
            f"No pulse falls in an observation: the pulses have MJD {mjd.min():.5f} to "
            f"{mjd.max():.5f}, and the observations {spans.min():.5f} to {spans.max():.5f}. "
            + advice
        )
    if len(outside) == 0:
        return []
    examples = listed([f"{each:.6f}" for each in outside], 5, ", ")
    message = (
        f"Left out, as they fall in no observation: {len(outside):,} of the {len(mjd):,} pulses "
        f"(MJD {examples}). {_BARYCENTRIC_SECONDS} s were allowed for barycentric times. {advice}"
    )
    return [Notice("outside_observations", message)]
