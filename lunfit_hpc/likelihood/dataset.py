"""A source's pulses, sorted into the groups of observations that saw them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.binned import BinnedLikelihood, shape_weight
from lunfit_hpc.likelihood.groups import Group, GroupLikelihood, checked_groups
from lunfit_hpc.likelihood.membership import NO_GROUP, group_numbers
from lunfit_hpc.likelihood.unbinned import UnbinnedLikelihood
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.summary import SelectionSummary
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.gridded import Grid

# A curve that was fitted to injections may start a little late, and miss this share of the pulses.
_LATE_START = 0.02


@dataclass(frozen=True, eq=False)
class Dataset:
    """The pulses and the groups as they were given, and the factors of the likelihood.

    A single selection makes one group, which has no name. Groups with the same selection and scale
    are pooled, so that a log of a thousand nights costs the likelihood no more than one.
    """

    pulses: Pulses
    groups: tuple[Group, ...]
    pools: tuple[Group, ...]  # each has the observing time of all its groups
    likelihoods: tuple[GroupLikelihood, ...]  # one for each pool
    pool_of_group: Integers
    group_of_pulse: Integers  # for each element of `brightness`
    row_of_pulse: Integers  # likewise, its place in `pulses`
    n_outside: int  # pulses that fall in no group's dates
    warnings: tuple[Notice, ...]
    # Whether the source's rate is the same in all pools, so that their counts tell of its shape.
    steady: bool = True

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
        warnings: list[Notice] = []
        if isinstance(selection, Selection):
            if pulses.group is not None:
                raise InputError("Pulses have groups, so give a list of Group as the selection.")
            groups: tuple[Group, ...] = (Group("", selection, 1.0),)
            numbers = np.zeros(len(pulses.brightness), dtype=np.int64)
        else:
            groups = checked_groups(selection)
            numbers, warnings = group_numbers(pulses, groups, min(1.0, (period or math.inf) / 2))

        pools, pool_of_group = _pooled(groups)
        # The last element serves NO_GROUP.
        pool_of_pulse = np.append(pool_of_group, NO_GROUP)[numbers]
        likelihoods: list[GroupLikelihood] = []
        counted: list[Integers] = []
        total_time = sum(pool.obs_time for pool in pools)
        for j, pool in enumerate(pools):
            rows, share = np.flatnonzero(pool_of_pulse == j), pool.obs_time / total_time
            brightness = pulses.brightness[rows]
            pool = pools[j] = _with_faintest(pool, brightness)
            if fit_widths and pulses.width_ms is not None:
                # Widths are stated at the lowest cut, or at unit brightness if that is not above 0.
                pivot = max(_lowest_cut(pools), 0.0) or 1.0
                widths = WidthLikelihood.of(brightness, pulses.width_ms[rows], pool, share, pivot)
                counts = pool.selection.calibrated(brightness) >= pool.selection.cut
                likelihoods.append(widths)
                warnings += widths.selection.warnings
            else:
                likelihood, counts, notices = _without_widths(brightness, pool, share)
                likelihoods.append(likelihood)
                warnings += notices
            counted.append(rows[counts])
        groups = tuple(
            group if group.selection is shared else replace(group, selection=shared)
            for group, shared in zip(
                groups, (pools[j].selection for j in pool_of_group.tolist()), strict=True
            )
        )
        return cls(
            pulses,
            groups,
            tuple(pools),
            tuple(likelihoods),
            pool_of_group,
            numbers[np.concatenate(counted)],
            np.concatenate(counted),
            int(np.count_nonzero(numbers == NO_GROUP)),
            tuple(dict.fromkeys(warnings)),
        )

    @property
    def n_detected(self) -> int:
        """The pulses that count."""
        return sum(len(each.brightness) for each in self.likelihoods)

    @property
    def brightness(self) -> Floats:
        """The calibrated brightness of the pulses that count, in the common unit."""
        return np.concatenate([each.brightness for each in self.likelihoods])

    @property
    def n_below_cut(self) -> int:
        """The pulses that were left out, though they fell within an observation."""
        return len(self.pulses.brightness) - self.n_outside - self.n_detected

    @cached_property
    def group_counts(self) -> Integers:
        """The pulses that count, in each group."""
        return np.bincount(self.group_of_pulse, minlength=len(self.groups))

    @cached_property
    def shares_of_pool(self) -> Floats:
        """Each group's share of its pool's observing time."""
        times = np.array([group.obs_time for group in self.groups])
        return times / np.bincount(self.pool_of_group, times)[self.pool_of_group]

    @property
    def grouped(self) -> bool:
        """Whether the user gave groups."""
        return bool(self.groups[0].name)

    @property
    def cut(self) -> float:
        """The lowest cut, in the common unit."""
        return _lowest_cut(self.pools)

    @property
    def least_noise(self) -> float:
        """The lowest σ_d, in the common unit."""
        return min(pool.selection.noise * pool.scale for pool in self.pools)

    def on_grid(self, grid: Grid) -> tuple[GroupLikelihood, ...]:
        """The factors of the likelihood for a density that is known only on a grid."""
        if isinstance(self.likelihoods[0], WidthLikelihood):
            return self.likelihoods
        pairs = list(zip(self.likelihoods, self.pools, strict=True))
        weight = shape_weight(self.n_detected)
        if self.steady:
            seen = [(each.brightness, pool) for each, pool in pairs]
            return (BinnedLikelihood.joint(seen, grid, weight),)
        return tuple(
            replace(
                BinnedLikelihood.joint([(each.brightness, pool)], grid, weight), share=each.share
            )
            for each, pool in pairs
        )


def _pooled(groups: Sequence[Group]) -> tuple[list[Group], Integers]:
    """One group for each selection and scale, and the place among those of each given group."""
    keys = {selection: _key(selection) for selection in {group.selection for group in groups}}
    places: dict[object, int] = {}
    numbers = np.array(
        [places.setdefault((keys[g.selection], g.scale), len(places)) for g in groups]
    )
    times = np.bincount(numbers, [group.obs_time for group in groups]).tolist()
    firsts = [groups[first] for first in np.unique(numbers, return_index=True)[1]]
    return [
        Group(first.name, first.selection, time, first.scale)
        for first, time in zip(firsts, times, strict=True)
    ], numbers


def _key(selection: Selection) -> object:
    """Equal for given curves with the same values. One from injections is equal only to itself."""
    if selection.method not in ("curve", "threshold"):
        return selection
    curve = selection.curve.edges.tobytes(), selection.curve.coefficients.tobytes()
    return curve, SelectionSummary.of(selection), selection.unit, selection.warnings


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
) -> tuple[GroupLikelihood, Flags, list[Notice]]:
    """A group's factors of the likelihood, which pulses count, and the selection's warnings."""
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
    return kind.of(calibrated[detectable], selection, share, group.scale), detectable, notices
