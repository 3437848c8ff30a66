"""The outcome of a fit."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.dataset import Dataset, Group
from lunfit_hpc.models import Model
from lunfit_hpc.results.text import summarise
from lunfit_kernels.arrays import Floats

FORMAT_VERSION = 1
CURVE_DRAWS = 48


def derived_from_count(
    n_total: np.ndarray, n_rotations: int | None, obs_time: float | None
) -> dict[str, Floats]:
    """The nulling fraction, 1 − N / rotations, and the rate per hour, where each applies."""
    derived = {"nulling_fraction": 1 - n_total / n_rotations} if n_rotations else {}
    return derived | ({"rate_per_hour": n_total * (3600 / obs_time)} if obs_time else {})


@dataclass(frozen=True, eq=False)
class ModelResult:
    """One model's evidence and posterior.

    `samples` holds equal-weight samples, in random order, of each of the model's parameters, `N`,
    `detected_fraction`, and where they apply `nulling_fraction` and `rate_per_hour`.
    """

    name: str
    log_evidence: float
    log_evidence_error: float
    probability: float
    samples: Mapping[str, np.ndarray] = field(repr=False)
    # For figures: a model, and the θ at which it gives the curves of the first samples.
    _curves: tuple[Model, Floats] = field(repr=False)

    @classmethod
    def of(
        cls, model: Model, samples: Mapping[str, np.ndarray], name: str, document: Mapping[str, Any]
    ) -> "ModelResult":
        """From the engine's samples and the result's document."""
        entry = document["models"][name]
        thetas = np.column_stack(
            [samples[parameter][:CURVE_DRAWS] for parameter in entry["priors"]]
        )
        derived = derived_from_count(samples["N"], document["n_rotations"], document["obs_time"])
        evidence = entry["log_evidence"], entry["log_evidence_error"], entry["probability"]
        return cls(name, *evidence, {**samples, **derived}, (model, thetas))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `fit` found, with the pulses and selections that it was given."""

    _document: dict[str, Any]
    models: Mapping[str, ModelResult]
    pulses: Pulses
    groups: tuple[Group, ...]  # a single selection makes one group, which has no name

    def __repr__(self) -> str:
        return f"<Result {self.source or ''}: {self.verdict}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from lunfit_hpc.report import result_html

        return result_html(self)

    @property
    def source(self) -> str | None:
        """The source's name."""
        return self._document["source"]

    @property
    def verdict(self) -> str:
        """What the data support, in plain words."""
        return self._document["verdict"]

    @property
    def best_model(self) -> str:
        """The name of the model with the highest evidence."""
        return self._document["best_model"]

    @property
    def warnings(self) -> list[Notice]:
        """Reasons not to trust the numbers, each with what to do."""
        return [Notice(**warning) for warning in self._document["warnings"]]

    def with_warnings(self, notices: Iterable[Notice]) -> "Result":
        """A copy that carries these warnings too."""
        merged = [notice.to_dict() for notice in dict.fromkeys([*self.warnings, *notices])]
        return replace(self, _document=self._document | {"warnings": merged})

    def to_dict(self) -> dict[str, Any]:
        """What `lunfit fit --json` prints."""
        return copy.deepcopy(self._document)

    def summary(self) -> str:
        """What `lunfit fit` prints."""
        return summarise(self._document)

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load` reads."""
        from lunfit_hpc.io.stored.results import save_result

        save_result(self, path)

    def figures(self) -> dict[str, Any]:
        """Matplotlib figures by name: the fit, each model's corner plot, and the selection."""
        from lunfit_hpc.plots.result import result_figures

        return result_figures(self)

    def _dataset(self) -> Dataset:
        pulses, first = self.pulses, self.groups[0]
        selection = self.groups if first.name else first.selection
        return Dataset.of(
            pulses.brightness, selection, group=pulses.group, width_ms=pulses.width_ms
        )
