"""The outcome of a fit."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import Pulses, RowCounts
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.results import text
from lunfit_hpc.results.estimate import Estimate
from lunfit_hpc.results.rates import Above, RateVariation
from lunfit_hpc.results.records import (
    GroupSummary,
    Limits,
    ModelResult,
    PulseCount,
    RecordedSettings,
)
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_hpc.results.serialising import json_key, to_json
from lunfit_hpc.selection.summary import SelectionSummary

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What `fit` found, with the pulses and selections that it was given.

    Attributes
    ----------
    format_version
        The version of the JSON and of the stored file.
    source, unit
        The source's name, and the unit of brightness.
    column, rows
        For pulses from a table: the column of brightness, and how many rows were read and how many
        each `--where` and the `--merge-by` removed.
    verdict
        What the data support, in plain words.
    estimate
        The answer to quote: N, the nulling fraction and the rate, and whether they are measured.
    above
        The source's rate, with its Poisson error, and its slope, for pulses above a brightness.
    rate_variation
        With groups, the test of whether the rate is the same in all.
    n_detected, n_below_cut, n_outside_observations
        The pulses that count, those that were too faint, and those that fell in no group's dates.
    n_rotations, max_pulses
        The rotations observed, if the period is known; and the bound on N.
    obs_time, period
        In seconds.
    prior_scale, flux_scale
        The brightness to which default priors are scaled; and Jy per unit of brightness.
    best_model
        The name of the model with the highest evidence.
    averaged
        N, the nulling fraction and the rate, averaged over the models by their evidence.
    limits
        The estimate's one-sided 95 % limits.
    rotations
        From `lunfit run` with a period: the fit to the energy of every rotation.
    from_detections
        The estimate from the detections alone, where `estimate` is from every rotation.
    models
        Each model's `ModelResult`, by name.
    selection, group_summaries
        How the selection was made; or, with groups, each group's. The latter is `groups` in JSON.
    settings
        How the fit was made.
    warnings
        Reasons not to trust the numbers, each with what to do.
    pulses, groups
        The inputs. A single selection makes one group, which has no name. Not in JSON.
    """

    format_version: int = FORMAT_VERSION
    source: str | None
    verdict: str
    estimate: Estimate
    above: Above | None = None
    rate_variation: RateVariation | None = None
    unit: str
    column: str | None = None
    rows: RowCounts | None = None
    n_detected: int
    n_below_cut: int
    n_outside_observations: int = 0
    n_rotations: int | None
    max_pulses: int
    obs_time: float | None
    period: float | None
    prior_scale: float
    flux_scale: float | None
    best_model: str
    averaged: PulseCount
    limits: Limits
    rotations: EveryRotation | None = None
    from_detections: Estimate | None = None
    models: Mapping[str, ModelResult]
    selection: SelectionSummary | None
    group_summaries: Mapping[str, GroupSummary] | None = json_key("groups")
    settings: RecordedSettings
    warnings: list[Notice]
    pulses: Pulses = json_key(None)
    groups: tuple[Group, ...] = json_key(None)

    def __repr__(self) -> str:
        return f"<Result {self.source or ''}: {self.verdict}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from lunfit_hpc.report import result_html

        return result_html(self)

    @property
    def ranked_models(self) -> list[ModelResult]:
        """The models in order of evidence, the best first."""
        return sorted(self.models.values(), key=lambda model: -model.log_evidence)

    @property
    def bounded_by_rotations(self) -> bool:
        """Whether N's bound is one pulse in every rotation, so that it stands for no nulling."""
        return bool(self.n_rotations) and self.max_pulses == max(
            self.n_rotations or 0, self.n_detected
        )

    @cached_property
    def dataset(self) -> Dataset:
        """The pulses that count, sorted into their groups, as the figures need them."""
        selection = self.groups if self.groups[0].name else self.groups[0].selection
        dataset = Dataset.of(
            self.pulses, selection, fit_widths=self.settings.width, period=self.period
        )
        differ = self.rate_variation is not None and self.rate_variation.rates_differ
        return replace(dataset, steady=not differ)

    def with_warnings(self, notices: Iterable[Notice]) -> "Result":
        """A copy that carries these warnings too."""
        return replace(self, warnings=list(dict.fromkeys([*self.warnings, *notices])))

    def to_dict(self) -> dict[str, Any]:
        """What `lunfit fit --json` prints."""
        return to_json(self)

    def summary(self) -> str:
        """What `lunfit fit` prints."""
        return text.summary(self)

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load` reads. Raises `InputError` if it cannot be written."""
        from lunfit_hpc.io.stored.results import save_result

        save_result(self, path)

    def figures(self) -> dict[str, Any]:
        """Matplotlib figures by name: the fit, the cumulative rate, the corners, the selection."""
        from lunfit_hpc.plots.result import result_figures

        return result_figures(self)
