"""A run's fit of its detections, and the trial fits that say whether it has injected enough."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Injections, Pulses
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.models.registry import DEFAULT_MODELS
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.results.result import Result
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_hpc.workflow.options import FitOptions
from lunfit_hpc.workflow.selections import estimate_selection

# The options of a trial fit, in place of the user's. The injections are then the same whichever
# models, priors and engine are tried on them later, and a slow one is not run in every round.
_PAPERS_FIT: dict[str, Any] = {
    "model": DEFAULT_MODELS,
    "prior": (),
    "engine": "auto",
    "sample_n": False,
    "live_points": None,
    "fixed_selection": False,
    "no_checks": True,
    "above": None,
}


@dataclass(frozen=True, eq=False)
class Detections:
    """The pulses of `search`, and how to fit them. `scales` are by the files' paths."""

    search: SearchResult
    scales: Mapping[str, float]
    options: FitOptions
    seed: int

    @property
    def scales_by_label(self) -> dict[str, float]:
        """The scales by the observations' names in tables."""
        return {file.label: self.scales[file.name] for file in self.search.files if self.scales}

    def fit(self, selection: Selection, source: str | None = None) -> Result:
        """The paper's fit, and the flexible one."""
        search, options, table = self.search, self.options, self.search.pulses()
        pulses = Pulses(
            table["snr"], width_ms=table["width_ms"], n_observations=len(search.observations)
        )
        seen_by: Selection | list[Group] = selection
        if self.scales:
            seen_by, group_of = _groups(search, selection, self.scales_by_label)
            groups = np.array([group_of[label] for label in table["observation"]], dtype=str)
            pulses = replace(pulses, group=groups)
        below_cut = Dataset.of(pulses, seen_by, fit_widths=options.width).n_below_cut
        result = fit_pulses(
            pulses,
            seen_by,
            replace(options, obs_time=search.obs_time),
            source=source,
            seed=self.seed,
            # Every false event is taken to lie under the cut, which can only lower the limit on N.
            n_real_below_cut=max(below_cut - search.most_false(), 0),
        )
        if options.width:
            return result
        return result.with_warnings(width_warnings(selection, pulses.brightness, pulses.width_ms))


class TrialFits:
    """Fits the paper's two models after each round of injections, on one of the farm's workers."""

    def __init__(self, detections: Detections, farm: Farm) -> None:
        self._detections = replace(detections, options=replace(detections.options, **_PAPERS_FIT))
        self._farm = farm
        self.selection: Selection | None = None  # of the latest round, if it could be estimated

    def selection_share(self, recovery: Recovery) -> float | None:
        """The selection's share of the variance of ln N, in the model where that is larger."""
        trial = functools.partial(_trial_fit, self._detections, recovery.injections())
        [(self.selection, share)] = self._farm.call(trial)
        return share


def _trial_fit(
    detections: Detections, injections: Injections
) -> tuple[Selection | None, float | None]:
    """The selection and its share; None for what these injections cannot be trusted to give."""
    try:
        selection = estimate_selection(injections, detections.options)
        result = detections.fit(selection)
    except InputError:  # the final fit will report it, unless more injections mend it
        return None, None
    if any(notice.code == "few_injections" for notice in selection.warnings):
        return selection, None
    errors = [model.selection_error for model in result.models.values()]
    return selection, max((error.variance_share for error in errors if error), default=None)


def _groups(
    search: SearchResult, selection: Selection, scales: dict[str, float]
) -> tuple[list[Group], dict[str, str]]:
    """A group for each scale, and the group of each observation.

    Injections are scaled to the noise around them, so in S/N one selection serves all.
    """
    groups, group_of = [], dict[str, str]()
    for scale in dict.fromkeys(scales[file.label] for file in search.files if file.seconds):
        members = [file for file in search.files if scales[file.label] == scale]
        name = members[0].label + f" and {len(members) - 1} more" * (len(members) > 1)
        groups.append(Group(name, selection, sum(file.seconds for file in members), scale))
        group_of |= {file.label: name for file in members}
    return groups, group_of
