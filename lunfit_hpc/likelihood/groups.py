"""Groups of observations that share a selection function, and the pulses that belong to each."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Pulses, optional_number
from lunfit_hpc.models import Model
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats

_DAY = 86400.0  # seconds


@dataclass(frozen=True, eq=False)
class Group:
    """Observations that share one selection function: an epoch, or a telescope.

    Parameters
    ----------
    name
        What the pulses call it, in the `group` of `fit`.
    selection
        Its `Selection`, in the group's own unit of brightness, as its pulses are.
    obs_time
        Its observing time, in seconds.
    scale
        The factor from its own unit to the one common to all groups: Jy per unit S/N, for example.
    start_mjd, end_mjd
        Its dates. With them, a fit refuses groups that overlap in time.

    Raises
    ------
    InputError
        If the time or the scale is not above 0, or the time does not fit between the dates.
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
            # Dates and times are often rounded.
            if not self.obs_time <= 1.001 * span + 1:
                raise InputError(
                    f"Group {self.name!r} has {self.obs_time:g} s of observing time between MJDs "
                    f"that are {span:g} s apart. Correct the dates or the time."
                )


@dataclass(frozen=True, eq=False)
class GroupLikelihood(ABC):
    """One group's factors of the likelihood."""

    brightness: Floats  # of the pulses that count, as measured, in the common unit
    share: float  # T_j / T, of the observing time

    @property
    @abstractmethod
    def replicas(self) -> Sequence["GroupLikelihood"]:
        """The same pulses under each replica of the selection; none if that is exact."""

    @abstractmethod
    def integrate(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """Σ ln φ_i and the detected fraction p, for each row of `thetas`."""

    @abstractmethod
    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """For the check of fit: each cell's chance, as (θ, cells), and the pulses in each."""

    @abstractmethod
    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        """(θ, bins): the chance that an emitted pulse is detected within each bin of brightness."""

    def log_missed(self, model: Model, theta: Floats) -> float:
        """ln(1 − p)."""
        return math.log1p(-min(self.integrate(model, theta[None])[1][0], 1 - 1e-16))

    def prepared(self, model: Model) -> Self:
        """The group at the resolution that this model needs to start with."""
        return self

    def refined(self, model: Model, thetas: Floats) -> Self:
        """Itself if `integrate` is accurate at `thetas`, otherwise a copy that is more so."""
        return self

    def unabridged(self) -> Self:
        """The group at full accuracy for any θ, however slow that is."""
        return self


def checked_groups(groups: Sequence[Group]) -> tuple[Group, ...]:
    """The groups, once it is certain that their names differ and their dates do not overlap."""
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


def rows_by_group(pulses: Pulses, groups: Sequence[Group]) -> list[np.ndarray]:
    """The rows of each group's pulses."""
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


def refuse_repeats(pulses: Pulses, groups: Sequence[Group], within_seconds: float) -> None:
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
