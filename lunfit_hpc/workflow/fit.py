"""From files and `FitOptions` to a result: what `lunfit fit` and the batch commands share."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import SNR, WIDTH_PARAMETERS, Injections, Pulses
from lunfit_hpc.engines.sampler import Sampler
from lunfit_hpc.fitting import setup
from lunfit_hpc.fitting.fit import fit
from lunfit_hpc.fitting.posterior import Method
from lunfit_hpc.io.stored.hdf5 import is_hdf5
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.inputs import read_curve, read_injections, read_pulses
from lunfit_hpc.likelihood.dataset import Group
from lunfit_hpc.models import DEFAULT_MODELS, Model, get_models
from lunfit_hpc.models.priors import Prior
from lunfit_hpc.results.result import Result
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_hpc.workflow.groups import read_groups
from lunfit_hpc.workflow.options import SELECTION_SOURCES, TABLE_OPTIONS, FitOptions, flag

_RADIOMETER = ("tsys", "gain", "bandwidth", "tsamp")


def check_options(options: FitOptions) -> None:
    """Refuse options that cannot work, without reading any table."""
    _selection_source(options)
    Method(options.engine, options.sample_n, options.live_points)
    if options.groups is None:
        setup.Exposure.of(0, options.obs_time, options.period, options.max_pulses)
    specs = {
        name: spec
        for name, spec in options.prior
        if not (options.width and name in WIDTH_PARAMETERS)
    }
    setup.resolve_priors(_models(options), specs, 1.0)
    _flux_scale(options)


def input_files(options: FitOptions) -> list[Path]:
    """Every file that the options reach, those named in a table of groups too."""
    rows = read_groups(options.groups, options) if options.groups else []
    files = [*options.input_files(), *(file for row in rows for file in row.options.input_files())]
    return list(dict.fromkeys(files))


def priors_for(model: Model, options: FitOptions, selection: Selection) -> dict[str, Prior]:
    """A model's priors as a fit with these options would resolve them."""
    unit = setup.resolve_unit(options.unit, selection.cut)
    scale = options.prior_scale or setup.default_prior_scale(unit, selection.cut, np.empty(0))
    return setup.resolve_priors([model, *_models(options)], dict(options.prior), scale)[0]


def fit_file(
    path: str | Path,
    options: FitOptions,
    *,
    source: str | None = None,
    seed: int = SEED,
    sampler: Sampler | None = None,
) -> Result:
    """Read a table of pulses and its selection, and fit them."""
    check_options(options)
    pulses = read_pulses(
        path,
        options.column,
        options.unit,
        options.hints,
        with_width=options.width,
        with_groups=options.groups is not None,
    )
    stated = options
    if pulses.unit != SNR:
        options = replace(options, unit=pulses.unit)
    selection = groups_from(options) if options.groups else selection_from(options)
    with _located(path):
        name = Path(path).stem if source is None else source
        result = fit_pulses(pulses, selection, options, source=name, seed=seed, sampler=sampler)
    if not isinstance(selection, Selection) or selection.injections is None:
        return result
    return result.with_warnings(_mismatches(path, pulses, selection, stated))


def _mismatches(
    path: str | Path, pulses: Pulses, selection: Selection, options: FitOptions
) -> Iterator[Notice]:
    """Signs that the injections were not made for these pulses."""
    unit = _injections(options).unit if options.injections else selection.unit
    if options.unit is None and (unit == SNR) != (pulses.unit == SNR):
        message = (
            f"The pulses' column is named as {pulses.unit} and the injections' as {unit}. If they "
            "are in one unit, say which with --unit; otherwise convert one."
        )
        yield Notice("unit_mismatch", message)
    if not options.width and selection.injections and selection.injections.width_ms is not None:
        # The fit does not need the pulses' widths, so their absence is no fault.
        with suppress(InputError):
            widths = read_pulses(
                path, options.column, hints=options.hints, with_width=True
            ).width_ms
            yield from width_warnings(selection, pulses.brightness, widths)


def fit_pulses(
    pulses: Pulses,
    selection: Selection | Sequence[Group],
    options: FitOptions,
    *,
    source: str | None = None,
    seed: int = SEED,
    sampler: Sampler | None = None,
) -> Result:
    """`fit`, with its settings taken from `options`."""
    grouped = not isinstance(selection, Selection)
    return fit(
        pulses.brightness,
        selection,
        obs_time=options.obs_time,
        period=options.period,
        max_pulses=options.max_pulses,
        models=_models(options),
        priors=dict(options.prior),
        n_prior=options.n_prior,
        unit=options.unit or (None if pulses.unit == SNR else pulses.unit),
        prior_scale=options.prior_scale,
        flux_scale=_flux_scale(options),
        group=pulses.group if grouped else None,
        mjd=pulses.mjd if grouped else None,
        width_ms=pulses.width_ms if options.width else None,
        n_observations=pulses.n_observations,
        engine=options.engine,
        sample_n=options.sample_n,
        live_points=options.live_points,
        fixed_selection=options.fixed_selection,
        checks=not options.no_checks,
        source=source,
        seed=seed,
        sampler=sampler,
    )


def groups_from(options: FitOptions) -> list[Group]:
    """The groups of `--groups`, each with its selection."""
    assert options.groups is not None
    groups = []
    for row in read_groups(options.groups, options):
        with _located(row.place):
            # A group with a scale of its own does not measure in the common unit.
            own = row.options if row.scale == 1 else replace(row.options, unit=None)
            time = row.options.obs_time or 0.0
            groups.append(
                Group(row.name, selection_from(own), time, row.scale, row.start_mjd, row.end_mjd)
            )
    return groups


def selection_from(options: FitOptions) -> Selection:
    """The selection of `--injections`, `--selection` or `--threshold`."""
    source = _selection_source(options)
    if source == "threshold":
        _refuse_injection_options(options, "--threshold")
        return Selection.from_threshold(
            options.threshold or 0.0, noise=options.noise, cut=options.cut
        )
    kept = (
        source,
        "noise",
        "cut",
        "calibrate",
        "measured_column",
        "method",
        "unit",
        *TABLE_OPTIONS,
    )
    needed = FitOptions(**{name: getattr(options, name) for name in kept})
    return _read_selection(needed, _version(getattr(options, source)))


def _version(path: Path) -> object:
    """Changes when the file does. A survey's sources often share a file, so reading is cached."""
    status = path.stat() if path.is_file() else None
    return status and (path.resolve(), status.st_mtime_ns, status.st_size)


def _injections(options: FitOptions) -> Injections:
    """The table of injections, in the unit that its own columns give."""
    assert options.injections is not None
    return _read_injections(
        options.injections, options.measured_column, options.hints, _version(options.injections)
    )


@functools.lru_cache(maxsize=8)
def _read_injections(
    path: Path, column: str | None, hints: TableHints, version: object
) -> Injections:
    return read_injections(path, column, None, hints)


@functools.lru_cache(maxsize=64)
def _read_selection(options: FitOptions, version: object) -> Selection:
    if options.injections is not None:
        injections = _injections(options)
        with _located(options.injections):
            return _estimated(replace(injections, unit=options.unit or injections.unit), options)
    assert options.selection is not None
    if is_hdf5(options.selection):
        return _stored_selection(options.selection, options)
    _refuse_injection_options(options, "a curve")
    points = read_curve(options.selection, options.hints)
    with _located(options.selection):
        return Selection.from_curve(*points, noise=options.noise, cut=options.cut)


def _estimated(injections: Injections, options: FitOptions) -> Selection:
    return Selection.from_injections(
        injections,
        noise=options.noise,
        cut=options.cut,
        method=options.method,
        calibrate=options.calibrate,
    )


def _stored_selection(path: Path, options: FitOptions) -> Selection:
    """As stored; or, if an option would change it, estimated again from its injections."""
    from lunfit_hpc.io.stored.results import load_selection

    stored = load_selection(path)
    cut = stored.cut if options.cut is None else options.cut
    given = stored.noise if stored.noise_source == "given" else None
    noise = given if options.noise is None else options.noise
    if stored.injections is None:
        _refuse_injection_options(options, "a stored curve")
        stored = replace(stored, cut=cut)
        return stored if noise is None else replace(stored, noise=noise, noise_source="given")
    _refuse_injection_options(
        FitOptions(measured_column=options.measured_column), "a stored selection"
    )
    method = stored.method if options.method == "auto" else options.method
    calibrate = options.calibrate or stored.calibration is not None
    if (cut, noise, method, calibrate) == (
        stored.cut,
        given,
        stored.method,
        stored.calibration is not None,
    ):
        return stored
    with _located(path):
        return _estimated(
            stored.injections, FitOptions(noise=noise, cut=cut, method=method, calibrate=calibrate)
        )


def _refuse_injection_options(options: FitOptions, what: str) -> None:
    for name in ("calibrate", "measured_column", "method"):
        if getattr(options, name) not in (None, False, "auto"):
            raise InputError(
                f"{flag(name)} cannot change {what}. Leave it out, or use --injections."
            )


def _selection_source(options: FitOptions) -> str:
    given = [name for name in SELECTION_SOURCES if getattr(options, name) is not None]
    if len(given) != 1:
        found = f"{' and '.join(map(flag, given))} both give one" if given else "None was given"
        raise InputError(
            f"A fit needs exactly one selection. {found}: use --injections FILE, --selection FILE, "
            "--threshold S or --groups FILE."
        )
    return given[0]


def _models(options: FitOptions) -> list[Model]:
    return get_models(options.model or DEFAULT_MODELS)


def _flux_scale(options: FitOptions) -> float | None:
    values = [getattr(options, name) for name in _RADIOMETER]
    if not any(values):
        return options.flux_scale
    if options.flux_scale is not None:
        raise InputError("Give either --flux-scale or the radiometer's figures, not both.")
    if missing := [flag(name) for name in _RADIOMETER if getattr(options, name) is None]:
        raise InputError(f"The radiometer equation also needs {' and '.join(missing)}.")
    tsys, gain, bandwidth, tsamp = values
    return setup.radiometer_flux_scale(tsys, gain, bandwidth, tsamp, options.npol)


@contextmanager
def _located(place: str | Path) -> Iterator[None]:
    """Put the file's name before a message from code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
