"""`fit` as Python users call it: from arrays, quantities or a table to the records of a fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from lunfit_hpc.core import parsing, units
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Pulses, optional_number
from lunfit_hpc.engines.walks import WalkRunner
from lunfit_hpc.fitting import setup
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.io.tables.brightness import brightness_column
from lunfit_hpc.io.tables.files import TableSource, read_table
from lunfit_hpc.io.tables.memory import is_table
from lunfit_hpc.io.tables.pulses import CHOOSE_COLUMN, read_pulses
from lunfit_hpc.io.tables.rows import Texts
from lunfit_hpc.likelihood.groups import Group, checked_groups
from lunfit_hpc.models import Model
from lunfit_hpc.results.result import Result
from lunfit_hpc.selection import Selection
from lunfit_hpc.workflow.conversion import (
    pulses_in_unit,
    selections_in_unit,
    unit_in_name_warnings,
    with_snr_warning,
)
from lunfit_hpc.workflow.groups import GroupTable
from lunfit_hpc.workflow.options import FitOptions


def fit(
    brightness: ArrayLike | TableSource | Pulses,
    selection: Selection | Sequence[Group],
    *,
    obs_time: float | None = None,
    period: float | None = None,
    max_pulses: int | None = None,
    models: str | Model | Iterable[str | Model] | None = None,
    priors: setup.PriorSpecs | None = None,
    n_prior: str = "auto",
    unit: str | None = None,
    prior_scale: float | None = None,
    flux_scale: float | None = None,
    group: ArrayLike | None = None,
    mjd: ArrayLike | None = None,
    width_ms: ArrayLike | None = None,
    n_observations: int = 1,
    engine: str = "auto",
    sample_n: bool = False,
    live_points: int | None = None,
    fixed_selection: bool = False,
    checks: bool = True,
    source: str | None = None,
    seed: int = SEED,
    sampler: WalkRunner | None = None,
    selection_error: float | None = None,
    above: float | None = None,
    column: str | int | None = None,
    where: Texts = None,
    merge_by: Texts = None,
    groups: TableSource | None = None,
    where_groups: Texts = None,
) -> Result:
    """Infer a source's luminosity function, total pulse count N and nulling fraction.

    Times, brightness and widths may be astropy quantities, and `mjd` an astropy time or datetimes.

    Parameters
    ----------
    brightness
        Measured brightness of the detected pulses; or their table, as a path, a DataFrame or an
        astropy table; or what `read_pulses` returned. With no pulses, and `priors` for every
        parameter, the result is an upper limit.
    selection
        A `Selection`, or a `Group` for each night, epoch or telescope.
    obs_time, period
        In seconds. Groups carry their own times. Without a period there is no nulling fraction.
    max_pulses
        The bound on N; by default the number of rotations, or `obs_time` / 1 ms.
    models
        Models or their names. By default the estimate comes from the flexible luminosity function,
        with the paper's two models beside it. If you name models it comes from them, unless
        `"flexible"` is among them.
    priors, n_prior
        Priors such as `{"mu": "normal(0,4)"}`, in the data's unit; and `"uniform"` or
        `"log-uniform"` for N. By default, N's is uniform for the models of a fixed shape if
        `period` or `max_pulses` is given, and otherwise log-uniform.
    unit
        The unit of brightness, to which quantities, columns and selections are converted. By
        default it is the pulses' own, or else the selection's, or else S/N.
    prior_scale
        Default priors are for brightness / `prior_scale`: 1 for S/N, otherwise half the cut.
    flux_scale
        Jy per unit of brightness, to report the parameters in Jy as well.
    group, mjd
        Each pulse's group, and its arrival time. If every group has dates, `mjd` alone will do;
        it may be barycentric.
    width_ms
        Each pulse's measured Gaussian σ, to fit widths too. The injections must span widths.
    n_observations
        Each observation may hold one pulse more than its whole rotations.
    engine, sample_n, live_points
        `"auto"`, `"quadrature"`, `"smc"` or `"dynesty"`. The other two select dynesty: to sample
        N too, and with these live points in place of the compiled sampler.
    fixed_selection
        Leave out the selection's uncertainty.
    selection_error
        The 1 σ uncertainty of the position of a given curve or threshold: 0.1 for 10 %.
    above
        The brightness above which `Result.above` gives the source's rate and slope. By default it
        is where the selection is complete.
    column, where, merge_by
        For a table, as in `read_pulses`: the column of brightness, conditions such as
        `"dish = st"` that a row must pass, and the columns by which rows are joined into a pulse.
    groups, where_groups
        An observing log or a table of groups, as a path, a DataFrame or an astropy table, and
        conditions on its rows. `selection` serves the rows that have none of their own.
    checks
        Whether to check each model's fit, and to compare the priors on N.
    source, seed
        The name in the result, and the random seed.
    sampler
        Spreads dynesty's work over processes; `lunfit fit` supplies it under MPI.

    Returns
    -------
    A `Result`. Read its `verdict` and its `warnings` before quoting a number.

    Raises
    ------
    InputError
        For input that cannot be fitted. The message gives the cause and the remedy.
    """
    # Most arguments are settings under the same name.
    arguments = {name: value for name, value in locals().items() if hasattr(FitSettings, name)}
    log = _log(groups, where_groups, selection)
    listed = () if isinstance(selection, Selection) else checked_groups(selection)
    selections = [selection] if isinstance(selection, Selection) else [g.selection for g in listed]
    arguments["unit"] = unit = None if unit is None else parsing.unit(unit)
    # With scales, `unit` is the one to which they convert, and the pulses are in the groups' own.
    scaled = log.has_scales if log else any(each.scale != 1 for each in listed)
    own_unit = None if scaled else unit
    selection_unit = next((s.unit for s in selections if units.is_physical(s.unit)), None)
    selection_unit = selection_unit or (log.unit if log else None)

    if is_table(brightness) or isinstance(brightness, str | PathLike):
        table = read_table(brightness)
        if column is None:
            column = brightness_column(table, own_unit or selection_unit, CHOOSE_COLUMN)
        read = partial(read_pulses, table, column, own_unit, where=where, merge_by=merge_by)
        brightness = _read_for_groups(read, log, listed, mjd_given=mjd is not None)
    elif column is not None or where or merge_by:
        raise InputError(
            "column, where and merge_by need a table. Give the table in place of its brightness."
        )
    pulses = pulses_in_unit(_pulses(brightness, width_ms, group, mjd, n_observations), own_unit)
    pulses = with_snr_warning(pulses, selection_unit)

    if own_unit is None and units.is_physical(pulses.unit):
        own_unit = pulses.unit
    elif own_unit is None and not scaled:
        own_unit = selection_unit
    selection = selections_in_unit(selection, own_unit, selection_error)
    if log and isinstance(selection, Selection):
        selection = log.groups(pulses, own_unit, selection)
        pulses = log.with_warnings(pulses)

    common = unit or own_unit or pulses.unit
    if unit is None:
        notices = unit_in_name_warnings(brightness, common)
        pulses = replace(pulses, warnings=(*pulses.warnings, *notices))
    for name, what, wanted_unit in (
        ("obs_time", "observing time", "s"),
        ("period", "period", "s"),
        ("flux_scale", "flux scale", "Jy"),
        ("above", "above", common),
        ("prior_scale", "prior scale", common),
    ):
        arguments[name] = optional_number(arguments[name], what, wanted_unit)
    settings = FitSettings(
        **arguments,
        model=named_models(models),
        prior=_priors(priors or {}, common),
        width=width_ms is not None,
        no_checks=not checks,
    )
    return fit_pulses(pulses, selection, settings, source=source, seed=seed, sampler=sampler)


def _log(
    table: TableSource | None, where: Texts, selection: Selection | Sequence[Group]
) -> GroupTable | None:
    if table is None:
        if where:
            raise InputError("where_groups needs a table as groups.")
        return None
    if not isinstance(selection, Selection):
        raise InputError("With a table as groups, give one Selection, and no list of Group.")
    return GroupTable(table, FitOptions().updated({"where_groups": where}))


def _read_for_groups(
    read: Callable[..., Pulses], log: GroupTable | None, groups: Sequence[Group], mjd_given: bool
) -> Pulses:
    """The pulses of a table, with the names or the times that assign them to the groups."""
    if log:
        return read(**log.pulse_columns(mjd_given))
    try:
        return read(with_groups=bool(groups))
    except InputError:
        # Groups with dates need no names, so a column called `group` may mean something else.
        if not groups or any(each.start_mjd is None for each in groups):
            raise
        return read(with_mjd=True)


def _pulses(
    brightness: Any,
    width_ms: ArrayLike | None,
    group: ArrayLike | None,
    mjd: ArrayLike | None,
    n_observations: int,
) -> Pulses:
    """The caller's arrays. They take the place of those that came with pulses from a table."""
    if not isinstance(brightness, Pulses):
        return Pulses.from_arrays(brightness, width_ms, group, mjd, n_observations)
    given = Pulses.from_arrays(brightness.brightness, width_ms, group, mjd)
    arrays = {name: getattr(given, name) for name in ("width_ms", "group", "mjd")}
    return replace(
        brightness,
        **{name: values for name, values in arrays.items() if values is not None},
        n_observations=max(n_observations, brightness.n_observations),
    )


def _priors(priors: Mapping[str, Any], unit: str) -> tuple[tuple[str, Any], ...]:
    """The priors as pairs. A value that is an astropy quantity is converted to `unit`."""
    return tuple((name, units.in_unit(spec, unit, name)) for name, spec in priors.items())


def named_models(models: str | Model | Iterable[str | Model] | None) -> tuple[str | Model, ...]:
    """The argument `models` as the setting `model`, in which none stands for the defaults."""
    if models is None:
        return ()
    named = (models,) if isinstance(models, str | Model) else tuple(models)
    if not named:
        raise InputError("There is no model to fit. Name at least one.")
    return named
