"""A sweep's job file, checked and turned into grids of simulated sources."""

import itertools
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lunfit_hpc.core import limits, parsing
from lunfit_hpc.core.digests import digest
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.fitting.setup import models_of
from lunfit_hpc.models import DEFAULT_MODELS, Model, get_model
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.sweep.grid import SourceGrid
from lunfit_hpc.sweep.job_selection import SELECTION_OPTIONS, read_selection
from lunfit_hpc.sweep.job_values import (
    at_least_one,
    grid_name,
    read_axis,
    require_few,
    section_with,
    whole_number,
    with_table,
)
from lunfit_hpc.sweep.toml_sections import Section, read_sections
from lunfit_hpc.workflow.fingerprints import fingerprints
from lunfit_hpc.workflow.fit import check_options
from lunfit_hpc.workflow.options import FitOptions

_GRID_KEYS = (
    "name", "model", "parameters", "n_detected", "n_total", "min_detected", "repeats",
    "bound_factor", "conventional", "selection", "inject", "fit",
)  # fmt: skip
_DEFAULT_BOUND_FACTOR = 2.0  # the bound on N over the true N: the truth is in the prior's middle


def read_job(path: Path, repeats: int | None = None) -> tuple[list[SourceGrid], int | None]:
    """The job's grids, and its seed if it gives one. `repeats` overrides the file's."""
    top, sections = read_sections(path, "grid")
    top.allow_only([key for key in (*_GRID_KEYS, "seed", "grid") if key != "name"])
    if not sections:
        raise top.error_at(None, "there is nothing to simulate. Add a [[grid]] table.")
    grids: dict[str, SourceGrid] = {}
    for section in sections:
        section.allow_only(_GRID_KEYS)
        with section.errors_at(None):
            grid = _GridReader(top, section).read()
        if grid.name.lower() in grids:
            raise section.error_at("name", f"two grids are called {grid.name!r}. Give each a name.")
        grids[grid.name.lower()] = replace(grid, repeats=repeats or grid.repeats)
    # `len()` would raise for a number beyond 2⁶³, which must get the same message as any other.
    require_few(sum(grid.__len__() for grid in grids.values()), f"{path}: simulated sources")
    return list(grids.values()), top.get("seed", whole_number)


class _GridReader:
    """Reads one `[[grid]]` table. A key that it lacks is taken from the top of the file."""

    def __init__(self, top: Section, own: Section) -> None:
        self._top, self._own, self._folder = top, own, own.path.parent
        self._section_with = partial(section_with, top, own)

    def _get(self, key: str, parse: Any, default: Any = None) -> Any:
        return self._section_with(key).get(key, parse, default)

    def read(self) -> SourceGrid:
        model = self._get("model", self._one_model)
        if model is None:
            raise InputError('this grid has no true model. Add one, as in model = "lognormal".')
        true_model = get_model(model)
        parameters = self._parameters(true_model)
        count_name, counts = self._counts(from_prior=parameters is None)
        selection, selection_inputs = read_selection(self._top, self._own)
        levels, per_level = self._injections()
        options = self._fit_options(model, from_prior=parameters is None)
        bound_factor = self._bound_factor(options, from_prior=parameters is None)
        conventional = self._get("conventional", parsing.boolean, False)
        with self._section_with("fit").errors_at("fit"):
            # Stand-ins for the selection, and for a bound that will follow from each true N.
            bound = options.max_pulses or (None if bound_factor is None else 1)
            check_options(replace(options, threshold=0.0, max_pulses=bound))
        inputs = {
            "the true model": digest(fingerprints(FitOptions(model=(model,)))),
            "[selection]": digest(selection_inputs),
            "[fit]": digest(fingerprints(options)),
            "[[grid]]": digest([levels, per_level, bound_factor, conventional]),
        }
        return SourceGrid(
            name=self._get("name", grid_name, true_model.name),
            model=model,
            model_name=true_model.name,
            parameter_names=tuple(true_model.parameters),
            parameters=parameters,
            count_name=count_name,
            counts=counts,
            repeats=self._get("repeats", parsing.count, 1),
            selection=selection,
            injection_levels=levels,
            injections_per_level=per_level,
            options=options,
            bound_factor=bound_factor,
            conventional=conventional,
            inputs=inputs,
        )

    def _one_model(self, value: Any) -> str:
        models = FitOptions().updated({"model": value}, self._folder).model
        if len(models) != 1 or models[0] == "all":
            raise ValueError("name one true model, and write another [[grid]] for another")
        if models[0].lower() == FLEXIBLE:
            raise ValueError("it can be fitted but not simulated, so name it in fit.model instead")
        get_model(models[0])
        return models[0]

    def _parameters(self, model: Model) -> dict[str, tuple[float, ...]] | None:
        section = self._section_with("parameters")
        if str(section.values.get("parameters")).strip().lower() == "prior":
            return None
        table = section.table("parameters")
        table.allow_only(model.parameters)
        if missing := [name for name in model.parameters if name not in table.values]:
            raise section.error_at(
                "parameters",
                f"the true {missing[0]} is not given. Write parameters = {{ {missing[0]} = … }}, "
                'or parameters = "prior" for a calibration.',
            )
        values = {name: read_axis(table, name, parsing.number) for name in model.parameters}
        require_few(math.prod(map(len, values.values())), "parameter sets")
        with section.errors_at("parameters"):
            for corner in itertools.product(*({min(axis), max(axis)} for axis in values.values())):
                model.cumulative(corner)
                model.check_normalised(corner)
        return values

    def _counts(self, from_prior: bool) -> tuple[str, tuple[int, ...]]:
        allowed = ("min_detected",) if from_prior else ("n_detected", "n_total")
        for key in {"min_detected", "n_detected", "n_total"} - set(allowed):
            if key in self._own.values:
                kind = "draws N from its prior" if from_prior else "has fixed parameters"
                raise self._own.error_at(key, f"this grid {kind}, so {key} has no use. Remove it.")
        if from_prior:
            return "min_detected", (self._get("min_detected", whole_number, 1),)
        section = self._section_with(*allowed)
        given = [key for key in allowed if key in section.values]
        if len(given) != 1:
            raise section.error_at(
                "n_total", "give either n_detected or n_total, the pulses emitted."
            )
        counts = read_axis(
            section, given[0], parsing.count if given == ["n_detected"] else whole_number
        )
        with section.errors_at(given[0]):
            limits.require_within(max(counts), limits.MAX_SIMULATED_PULSES, "pulses", "Use fewer.")
        return given[0], counts

    def _injections(self) -> tuple[tuple[float, ...], int]:
        table = self._section_with("inject").table("inject")
        table.allow_only(("levels", "per_level"))
        if not table.values:
            return (), 0
        if len(table.values) < 2:
            raise table.error_at(None, "inject needs both levels and per_level.")
        levels = read_axis(table, "levels", parsing.not_negative)
        per_level = table.get("per_level", parsing.count)
        if len(levels) < 2:
            raise table.error_at("levels", "give levels from below the turn-on to well above it.")
        with table.errors_at("per_level"):
            limits.require_within(
                len(levels) * per_level, limits.MAX_ROWS, "injections", "Use fewer."
            )
        return levels, per_level

    def _fit_options(self, true_model: str, from_prior: bool) -> FitOptions:
        options = FitOptions()
        for table in (self._top.table("fit"), self._own.table("fit")):
            for key in table.values:
                name = key.lower().replace("-", "_")
                if name in ("column", "groups", "width"):
                    raise table.error_at(
                        key, f"{key} does not apply to simulated sources. Remove it."
                    )
                if name in SELECTION_OPTIONS and name not in ("method", "calibrate"):
                    raise table.error_at(key, f"{key} belongs under [selection]. Move it there.")
            options = with_table(options, table)
            with table.errors_at("model"):
                models_of(options)
        others = () if from_prior else (FLEXIBLE, *DEFAULT_MODELS)
        return replace(options, model=options.model or tuple(dict.fromkeys((*others, true_model))))

    def _bound_factor(self, options: FitOptions, from_prior: bool) -> float | None:
        bounded = options.max_pulses is not None or options.obs_time is not None
        if from_prior:
            if options.max_pulses is None or "bound_factor" in self._own.values:
                raise InputError(
                    "a calibration draws N from 0…M. Give fit.max_pulses, and no bound_factor."
                )
            with self._section_with("fit").errors_at("fit"):
                limit = limits.MAX_SIMULATED_PULSES
                limits.require_within(options.max_pulses, limit, "max_pulses", "Lower it.")
            return None
        if options.max_pulses is not None and "bound_factor" in self._own.values:
            raise self._own.error_at("bound_factor", "fit.max_pulses bounds N as well. Keep one.")
        factor = self._get("bound_factor", at_least_one, None if bounded else _DEFAULT_BOUND_FACTOR)
        return None if options.max_pulses is not None else factor
