"""Groups of observations that share a selection function, and their factors of the likelihood."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import optional_number
from lunfit_hpc.core.units import as_mjd
from lunfit_hpc.models import Model
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats

# Logs round their starts, to a minute or to 0.001 days, so neighbours may seem to overlap.
_ROUNDING_SECONDS = 90


@dataclass(frozen=True, eq=False)
class Group:
    """Observations that share one selection function: a night, an epoch or a telescope.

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
        Its dates. A start alone means one unbroken observation of `obs_time`. With dates, a fit
        can assign pulses by their `mjd`, and refuses groups that overlap in time.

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
            if (value := getattr(self, name)) is not None and type(value) is not float:
                what, unit = f"{name} of group {self.name!r}", "s" if name == "obs_time" else None
                value = as_mjd(value) if name.endswith("_mjd") else value
                vars(self)[name] = optional_number(value, what, unit)
        if not (0 < self.obs_time < math.inf and 0 < self.scale < math.inf):
            raise InputError(f"Group {self.name!r} needs an obs_time and a scale above 0.")
        if self.start_mjd is None and self.end_mjd is not None:
            raise InputError(f"Group {self.name!r} has an end_mjd, so it needs a start_mjd.")
        if self.start_mjd is not None and self.end_mjd is None:
            vars(self)["end_mjd"] = self.start_mjd + self.obs_time / DAY
        if self.start_mjd is not None and self.end_mjd is not None:
            span = (self.end_mjd - self.start_mjd) * DAY
            # Dates and times are often rounded.
            if not self.obs_time <= 1.001 * span + min(_ROUNDING_SECONDS, max(span / 2, 1)):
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

    def rough(self) -> Self:
        """The group with quicker integrals, which do for a sampler on its way from the prior."""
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
    for (earlier, end, first), (start, later, second) in itertools.pairwise(sorted(spans)):
        assert end is not None and later is not None
        if end - start > min(_ROUNDING_SECONDS / DAY, (end - earlier) / 2, (later - start) / 2):
            raise InputError(
                f"Groups {first!r} and {second!r} overlap in time from MJD {start}, so a pulse "
                "could fall in both. Keep one telescope for that time, as with --where-groups, or "
                "split the groups."
            )
    return tuple(groups)
