"""The stage of a run that measures every rotation, and the estimate that comes from it."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice, OutputError
from lunfit_hpc.fitting.warnings import NOT_THE_ESTIMATE
from lunfit_hpc.nulling.estimate import estimate_from, every_rotation
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.records import RotationEnergies, RotationFit
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.fold import measure_rotations
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.results.result import Result
from lunfit_kernels.arrays import Integers


@dataclass(frozen=True, eq=False)
class RotationCount:
    """The rotations of a run's observations and their fit, where those could be had."""

    energies: RotationEnergies | None
    fit: RotationFit | None
    unusable: str | None  # why they give no estimate

    @classmethod
    def of(
        cls, search: SearchResult, raw: RawOptions, farm: Farm, work: Path, seed: int
    ) -> "RotationCount":
        """Measure and fit the rotations. The search's events are given their phases."""
        assert search.period is not None
        names = [file.name for file in search.files]
        try:
            energies = measure_rotations(names, raw, search.period, farm, seed, work)
            [fit] = farm.call(functools.partial(fit_rotations, energies, seed))
        except OutputError:
            raise
        except InputError as error:
            return cls(None, None, str(error))
        folds = dict(zip(energies.names, energies.folds, strict=True))
        for one in search.observations:
            fold = folds.get(one.metadata.label) or folds.get(Path(one.name).name)
            # Without a trustworthy fold, no event can be said to be off the pulse's phase.
            one.fold = None if fit.unusable else fold
        return cls(energies, fit, fit.unusable)

    def warnings(self) -> list[Notice]:
        """Those of the fit, and the reason if there is no estimate."""
        # The search could read these files, so they still count in the paper's fit.
        notices = [
            replace(notice, code="not_folded") if notice.code == "observation_failed" else notice
            for notice in (self.fit.warnings if self.fit else ())
            if notice.model != "mixture"  # which a run does not fit
        ]
        if self.unusable:
            message = (
                "The rotations could not be used, so the estimate is from the detections alone. "
                f"{self.unusable}"
            )
            notices.append(Notice("rotations_unusable", message))
        return notices

    def added_to(
        self, result: Result, search: SearchResult, *, as_estimate: bool, seed: int
    ) -> Result:
        """The result with the rotations' record and, if asked and possible, their estimate."""
        if self.energies is None or self.fit is None:
            return result
        result = replace(result, rotations=every_rotation(self.energies, self.fit, timed=True))
        if self.unusable or not as_estimate:
            return result
        n_pulses, count = _over_the_observing_time(self.fit, search, seed)
        estimate, limits = estimate_from(self.fit, n_pulses, count, result.obs_time)
        # All of the result's warnings so far are about the fit of the detections.
        warnings = [
            replace(each, message=each.message.removesuffix(NOT_THE_ESTIMATE) + NOT_THE_ESTIMATE)
            for each in result.warnings
        ]
        return replace(
            result,
            estimate=estimate,
            limits=limits,
            from_detections=result.estimate,
            warnings=warnings,
        )


def _over_the_observing_time(
    fit: RotationFit, search: SearchResult, seed: int
) -> tuple[Integers, int]:
    """Samples of N, and the rotations, in all the time that was searched.

    A rotation that is partly masked, or cut by the end of a file, has no energy but may hold a
    pulse. Such rotations emit as often as the measured ones, and every pulse found was emitted.
    """
    assert search.period is not None
    turns = sum(
        one.coverage.seconds / (one.fold.period if one.fold else search.period)
        for one in search.observations
    )
    found = max(len(search.pulses()["snr"]) - search.most_false(), 0)
    count = max(int(turns), fit.n_rotations, found)
    rng = np.random.default_rng(seed)
    shares = rng.beta(fit.n_pulses + 0.5, fit.n_rotations - fit.n_pulses + 0.5)
    return np.maximum(fit.n_pulses + rng.binomial(count - fit.n_rotations, shares), found), count
