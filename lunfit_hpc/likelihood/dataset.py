"""A source's pulses, sorted into the groups of observations that saw them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses, finite_array, optional_number
from lunfit_hpc.likelihood.detections import Detections, Part
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_kernels.arrays import Floats

_DAY = 86400.0


@dataclass(frozen=True, eq=False)
class Group:
    """Observations that share one selection function: an epoch, or a telescope.

    `obs_time` is in seconds. `scale` takes the group's own brightness, in which its pulses and
    its selection are stated, to the unit common to all groups: Jy per unit S/N, for example.
    With `start_mjd` and `end_mjd`, groups that overlap in time are refused.
    """

    name: str
    selection: Selection
    obs_time: float
    scale: float = 1.0
    start_mjd: float | None = None
    end_mjd: float | None = None

    def __post_init__(self) -> None:
        # Plain types, whatever was given, so that they can be compared and stored.
        vars(self)["name"] = str(self.name)
        for name in ("obs_time", "scale", "start_mjd", "end_mjd"):
            vars(self)[name] = optional_number(
                getattr(self, name), f"{name} of group {self.name!r}"
            )
        if not (0 < self.obs_time < math.inf and 0 < self.scale < math.inf):
            raise InputError(f"Group {self.name!r} needs an obs_time and a scale above 0.")
        if (self.start_mjd is None) != (self.end_mjd is None):
            raise InputError(f"Group {self.name!r} needs both start_mjd and end_mjd, or neither.")
        if self.start_mjd is not None and self.end_mjd is not None:
            span = (self.end_mjd - self.start_mjd) * _DAY
            if not self.obs_time <= 1.001 * span + 1:
                raise InputError(
                    f"Group {self.name!r} has {self.obs_time:g} s of observing time between MJDs "
                    f"that are {span:g} s apart. Correct the dates or the time."
                )


@dataclass(frozen=True, eq=False)
class Dataset:
    """The pulses as they were given, the groups, and each group's part of the likelihood.

    A single selection makes one group, which has no name.
    """

    pulses: Pulses
    groups: tuple[Group, ...]
    parts: tuple[Part, ...]
    warnings: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        brightness: ArrayLike,
        selection: Selection | Sequence[Group],
        *,
        group: ArrayLike | None = None,
        mjd: ArrayLike | None = None,
        width_ms: ArrayLike | None = None,
        period: float | None = None,
    ) -> "Dataset":
        """Check the pulses and the groups, and leave out what the selections cannot detect."""
        pulses = Pulses(
            finite_array(brightness, "brightness"),
            width_ms=None if width_ms is None else finite_array(width_ms, "width"),
            group=None if group is None else np.asarray(group).astype(str),
            mjd=None if mjd is None else finite_array(mjd, "MJD"),
        )
        for column in (pulses.width_ms, pulses.group, pulses.mjd):
            if column is not None and column.shape != pulses.brightness.shape:
                raise InputError("The arrays of pulses differ in length. Give one entry for each.")
        members: list[slice | np.ndarray] = [slice(None)]
        if isinstance(selection, Selection):
            if group is not None:
                raise InputError("Pulses have groups, so give a list of Group as the selection.")
            groups: tuple[Group, ...] = (Group("", selection, 1.0),)
        else:
            groups = _checked_groups(selection)
            members = list(_members(pulses, groups))
            _refuse_repeats(pulses, groups, min(1.0, (period or math.inf) / 2))

        parts: list[Part] = []
        warnings: list[Notice] = []
        total_time = sum(entry.obs_time for entry in groups)
        # Widths are stated at the lowest cut, or at unit brightness if that is not above 0.
        pivot = max(min(entry.selection.cut * entry.scale for entry in groups), 0.0) or 1.0
        for entry, rows in zip(groups, members, strict=True):
            widths = None if pulses.width_ms is None else pulses.width_ms[rows]
            part, notices = _part(
                entry, pulses.brightness[rows], widths, entry.obs_time / total_time, pivot
            )
            parts.append(part)
            warnings += notices
        return cls(pulses, groups, tuple(parts), tuple(dict.fromkeys(warnings)))

    @property
    def n_detected(self) -> int:
        """The pulses that count."""
        return sum(len(part.brightness) for part in self.parts)

    @property
    def brightness(self) -> Floats:
        """Their calibrated brightness, in the common unit."""
        return np.concatenate([part.brightness for part in self.parts])

    @property
    def n_below_cut(self) -> int:
        """The pulses that were left out."""
        return len(self.pulses.brightness) - self.n_detected

    @property
    def grouped(self) -> bool:
        """Whether the user gave groups."""
        return bool(self.groups[0].name)

    @property
    def cut(self) -> float:
        """The lowest cut, in the common unit."""
        return min(group.selection.cut * group.scale for group in self.groups)


def _part(
    group: Group, brightness: Floats, width_ms: Floats | None, share: float, pivot: float
) -> tuple[Part, list[Notice]]:
    """A group's part of the likelihood, and the warnings about its selection."""
    selection = group.selection
    calibrated = selection.calibrated(brightness)
    kept = calibrated >= selection.cut
    if width_ms is not None:
        from lunfit_hpc.likelihood.widths import WidthDetections

        part = WidthDetections.of(
            calibrated[kept], width_ms[kept], selection, share, group.scale, pivot
        )
        return part, list(part.selection.warnings)
    # The likelihood is not normalised with a pulse that its selection cannot detect.
    notices, detectable = list(selection.warnings), selection(calibrated) > 0
    outside, kept = calibrated[~detectable & (calibrated > selection.cut)], kept & detectable
    # A curve that was fitted to injections may start a little late.
    if len(outside) > (0 if selection.injections is None else 0.02 * len(brightness)):
        message = (
            f"{len(outside):,} pulses above the cut (brightness {outside.min():.4g} to "
            f"{outside.max():.4g}) lie where the selection is 0, and were left out. Check that the "
            "selection belongs to these pulses and has their unit, or raise --cut."
        )
        notices.append(Notice("outside_selection", message))
    notices += width_warnings(selection, brightness, None)
    return Detections.of(calibrated[kept], selection, share, group.scale), notices


def _checked_groups(groups: Sequence[Group]) -> tuple[Group, ...]:
    if not (isinstance(groups, Sequence) and groups and all(isinstance(g, Group) for g in groups)):
        raise InputError("The selection must be a Selection, or a list of Group.")
    names = [group.name for group in groups]
    if len(set(names) - {""}) < len(names):
        name = next(name for name in names if not name or names.count(name) > 1)
        raise InputError(f"The group name {name!r} is blank or repeated. Give each its own.")
    spans = [(g.start_mjd, g.end_mjd, g.name) for g in groups if g.start_mjd is not None]
    for (_, end, first), (start, _, second) in itertools.pairwise(sorted(spans)):
        if end is not None and start < end:
            raise InputError(
                f"Groups {first!r} and {second!r} overlap in time from MJD {start}, so a pulse "
                "could fall in both. Keep one telescope for that time, or split the groups."
            )
    return tuple(groups)


def _members(pulses: Pulses, groups: Sequence[Group]) -> list[np.ndarray]:
    """The rows of each group."""
    if pulses.group is None and len(pulses.brightness):
        raise InputError("With groups, every pulse must name its own. Add a column called group.")
    names, index = np.unique([] if pulses.group is None else pulses.group, return_inverse=True)
    known = [group.name for group in groups]
    for position, name in enumerate(names.tolist()):
        if name not in known:
            raise InputError(
                f"Pulse {int((index == position).argmax()) + 1} is in group {name!r}, which is "
                f"unknown. Add it to the groups ({', '.join(known[:12])}), or remove its pulses."
            )
    split = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    rows = dict(zip(names.tolist(), split, strict=False))
    return [rows.get(name, np.empty(0, dtype=int)) for name in known]


def _refuse_repeats(pulses: Pulses, groups: Sequence[Group], within_seconds: float) -> None:
    """Refuse a pulse that stands in two groups, or outside its own group's dates."""
    if pulses.mjd is None or pulses.group is None:
        return
    # Whole MJDs are dates, not arrival times.
    order = np.argsort(pulses.mjd)
    order = order[pulses.mjd[order] % 1 != 0]
    mjd, names = pulses.mjd[order], pulses.group[order]
    repeats = np.flatnonzero((np.diff(mjd) * _DAY < within_seconds) & (names[1:] != names[:-1]))
    if repeats.size:
        i = repeats[0]
        raise InputError(
            f"The pulse at MJD {mjd[i]:.6f} is listed in groups {str(names[i])!r} and "
            f"{str(names[i + 1])!r}, so they observed at once. Groups must not overlap: keep one "
            "telescope for that time."
        )
    for group in groups:
        if group.start_mjd is not None and group.end_mjd is not None:
            own = mjd[names == group.name]
            if (stray := own[(own < group.start_mjd) | (own > group.end_mjd)]).size:
                raise InputError(
                    f"A pulse of group {group.name!r} has MJD {stray[0]:.6f}, outside the group's "
                    f"{group.start_mjd}–{group.end_mjd}. Correct its group or the dates."
                )
