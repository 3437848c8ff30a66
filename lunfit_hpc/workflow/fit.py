"""A fit from files: what `lunfit fit`, surveys and sweeps share."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice, located
from lunfit_hpc.core.records import WIDTH_PARAMETERS, Pulses
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.fitting import setup
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.models import Model
from lunfit_hpc.models.priors import Prior
from lunfit_hpc.results.result import Result
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_hpc.workflow.groups import GroupTable
from lunfit_hpc.workflow.options import FitOptions
from lunfit_hpc.workflow.selections import injections_from, selection_from, selection_source


def check_options(options: FitOptions) -> None:
    """Refuse options that cannot work, without reading any table."""
    selection_source(options)
    options.check_engine()
    if options.groups is None:
        if options.where_groups:
            raise InputError("--where-groups needs --groups. For the pulses, give --where.")
        setup.Exposure.of(0, options.obs_time, options.period, options.max_pulses)
    # The priors on width follow the injections, which are not read here.
    specs = {
        name: spec
        for name, spec in options.prior
        if not (options.width and name in WIDTH_PARAMETERS)
    }
    setup.resolve_priors(setup.models_of(options), specs, 1.0)
    options.jy_per_unit()


def input_files(options: FitOptions) -> list[Path]:
    """Every file that the options reach, those named in a table of groups too."""
    named = GroupTable(options.groups, options).input_files() if options.groups else []
    return list(dict.fromkeys([*options.input_files(), *named]))


def priors_for(model: Model, options: FitOptions, selection: Selection) -> dict[str, Prior]:
    """A model's priors as a fit with these options would resolve them."""
    unit = setup.resolve_unit(options.unit, selection.cut)
    scale = options.prior_scale or setup.default_prior_scale(unit, selection.cut, np.empty(0))
    return setup.resolve_priors([model, *setup.models_of(options)], dict(options.prior), scale)[0]


def fit_file(
    path: str | Path,
    options: FitOptions,
    *,
    source: str | None = None,
    seed: int = SEED,
    sampler: WalkRunner | None = None,
) -> Result:
    """Read a table of pulses and its selection, and fit them."""
    check_options(options)
    table = GroupTable(options.groups, options) if options.groups else None
    # With scales, --unit is the one to which they convert, and the column is in the groups' own.
    scaled = table is not None and table.has_scales
    read = functools.partial(
        read_pulses,
        path,
        options.column,
        hints=options.hints,
        where=options.where,
        merge_by=options.merge_by,
        with_width=options.width or None,
        **(table.pulse_columns() if table else {}),
    )
    pulses = read(unit=None if scaled else options.unit)
    if table:
        if table.unit and not units.is_physical(pulses.unit):
            pulses = read(unit=options.unit or table.unit)
        pulses = table.with_warnings(pulses)
    in_unit = options if options.unit or pulses.unit == SNR else replace(options, unit=pulses.unit)
    selection = table.groups(pulses, in_unit.unit) if table else selection_from(in_unit)
    with located(path):
        name = Path(path).stem if source is None else source
        result = fit_pulses(pulses, selection, in_unit, source=name, seed=seed, sampler=sampler)
    if not isinstance(selection, Selection) or selection.injections is None:
        return result
    return result.with_warnings(_mismatches(pulses, selection, options))


def _mismatches(pulses: Pulses, selection: Selection, options: FitOptions) -> Iterator[Notice]:
    """Signs that the injections were not made for these pulses."""
    unit = injections_from(options, options.hints).unit if options.injections else selection.unit
    # Injections that were taken to be in the pulses' physical unit have a warning of their own.
    warned = any(notice.code == "unit_mismatch" for notice in selection.warnings)
    if options.unit is None and (unit == SNR) != (pulses.unit == SNR) and not warned:
        message = (
            f"The pulses' column is named as {pulses.unit} and the injections' as {unit}. If they "
            "are in one unit, say which with --unit; otherwise convert one."
        )
        yield Notice("unit_mismatch", message)
    if not options.width:
        yield from width_warnings(selection, pulses.brightness, pulses.width_ms)
