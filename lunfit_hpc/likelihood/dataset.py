"""A source's pulses, sorted into the groups of observations that saw them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.binned import BinnedLikelihood
from lunfit_hpc.likelihood.groups import (
    Group,
    GroupLikelihood,
    checked_groups,
    refuse_repeats,
    rows_by_group,
)
from lunfit_hpc.likelihood.unbinned import UnbinnedLikelihood
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_kernels.arrays import Floats
from lunfit_kernels.gridded import Grid

# A curve that was fitted to injections may start a little late, and miss this share of the pulses.
_LATE_START = 0.02


@dataclass(frozen=True, eq=False)
class Dataset:
    """The pulses as they were given, the groups, and each group's factors of the likelihood.

    A single selection makes one group, which has no name.
    """

    pulses: Pulses
    groups: tuple[Group, ...]
    likelihoods: tuple[GroupLikelihood, ...]
    warnings: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        pulses: Pulses,
        selection: Selection | Sequence[Group],
        *,
        fit_widths: bool = False,
        period: float | None = None,
    ) -> "Dataset":
        """Check the groups, and leave out the pulses that their selections cannot detect."""
        members: Sequence[slice | np.ndarray] = [slice(None)]
        if isinstance(selection, Selection):
            if pulses.group is not None:
                raise InputError("Pulses have groups, so give a list of Group as the selection.")
            groups: tuple[Group, ...] = (Group("", selection, 1.0),)
        else:
            groups = checked_groups(selection)
            members = rows_by_group(pulses, groups)
            refuse_repeats(pulses, groups, min(1.0, (period or math.inf) / 2))

        groups = tuple(
            _with_faintest(g, pulses.brightness[rows])
            for g, rows in zip(groups, members, strict=True)
        )
        likelihoods: list[GroupLikelihood] = []
        warnings: list[Notice] = []
        total_time = sum(group.obs_time for group in groups)
        for group, rows in zip(groups, members, strict=True):
            brightness, share = pulses.brightness[rows], group.obs_time / total_time
            if fit_widths and pulses.width_ms is not None:
                # Widths are stated at the lowest cut, or at unit brightness if that is not above 0.
                pivot = max(_lowest_cut(groups), 0.0) or 1.0
                widths = WidthLikelihood.of(brightness, pulses.width_ms[rows], group, share, pivot)
                likelihoods.append(widths)
                warnings += widths.selection.warnings
            else:
                likelihood, notices = _without_widths(brightness, group, share)
                likelihoods.append(likelihood)
                warnings += notices
        return cls(pulses, groups, tuple(likelihoods), tuple(dict.fromkeys(warnings)))

    @property
    def n_detected(self) -> int:
        """The pulses that count."""
        return sum(len(each.brightness) for each in self.likelihoods)

    @property
    def brightness(self) -> Floats:
        """Their calibrated brightness, in the common unit."""
        return np.concatenate([each.brightness for each in self.likelihoods])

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
        return _lowest_cut(self.groups)

    def on_grid(self, grid: Grid) -> tuple[GroupLikelihood, ...]:
        """The factors of the likelihood for a density that is known only on a grid."""
        if isinstance(self.likelihoods[0], WidthLikelihood):
            return self.likelihoods
        seen = [each.brightness for each in self.likelihoods]
        return (BinnedLikelihood.joint(list(zip(seen, self.groups, strict=True)), grid),)


def _lowest_cut(groups: Sequence[Group]) -> float:
    return min(group.selection.cut * group.scale for group in groups)


def _with_faintest(group: Group, brightness: Floats) -> Group:
    """Tell a selection whose position is uncertain how far up it can start."""
    selection = group.selection
    if not selection.position_error:
        return group
    faintest = float(brightness[selection(brightness) > 0].min(initial=math.inf))
    return replace(group, selection=replace(selection, faintest_pulse=faintest))


def _without_widths(
    brightness: Floats, group: Group, share: float
) -> tuple[GroupLikelihood, list[Notice]]:
    """A group's factors of the likelihood, and the warnings about its selection."""
    selection = group.selection
    calibrated = selection.calibrated(brightness)
    # The likelihood is not normalised with a pulse that its selection cannot detect.
    notices, detectable = list(selection.warnings), selection(calibrated) > 0
    outside = calibrated[~detectable & (calibrated > selection.cut)]
    if len(outside) > (0 if selection.injections is None else _LATE_START * len(brightness)):
        message = (
            f"{len(outside):,} pulses above the cut (brightness {outside.min():.4g} to "
            f"{outside.max():.4g}) lie where the selection is 0, and were left out. Check that the "
            "selection belongs to these pulses and has their unit, or raise --cut."
        )
        notices.append(Notice("outside_selection", message))
    notices += width_warnings(selection, brightness, None)
    kind = UnbinnedLikelihood if selection.is_gaussian else BinnedLikelihood
    return kind.of(calibrated[detectable], selection, share, group.scale), notices
