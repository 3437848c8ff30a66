"""The selection function of `--injections`, `--selection` or `--threshold`."""

import functools
from dataclasses import fields, replace
from pathlib import Path

from lunfit_hpc.core.errors import InputError, located
from lunfit_hpc.core.options import flag
from lunfit_hpc.core.records import Injections
from lunfit_hpc.io.stored.hdf5 import is_hdf5
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.tables.inputs import read_curve, read_injections
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.given import error_with_injections
from lunfit_hpc.workflow.options import SELECTION_SOURCES, FitOptions, SelectionOptions


def selection_source(options: FitOptions) -> str:
    """The name of the one option that gives the selection. Groups may take theirs from another."""
    given = [name for name in SELECTION_SOURCES if getattr(options, name) is not None]
    given = [name for name in given if name != "groups"] or given
    if len(given) != 1:
        found = f"{' and '.join(map(flag, given))} both give one" if given else "None was given"
        raise InputError(
            f"A fit needs exactly one selection. {found}: use --injections FILE, --selection FILE, "
            "--threshold S or --groups FILE."
        )
    if options.injections is not None and options.selection_error is not None:
        raise error_with_injections()
    return given[0]


def selection_from(options: FitOptions) -> Selection:
    """The selection that the options name. A survey's sources often share one, so it is cached."""
    source = selection_source(options)
    if options.threshold is not None:
        _refuse_injection_options(options, "--threshold")
        step = Selection.from_threshold(options.threshold, noise=options.noise, cut=options.cut)
        return step.with_error(options.selection_error)
    own = SelectionOptions(**{f.name: getattr(options, f.name) for f in fields(SelectionOptions)})
    return _read_selection(own, options.unit, options.hints, _version(getattr(options, source)))


def injections_from(
    options: SelectionOptions,
    hints: TableHints,
    unit: str | None = None,
    merge_by: tuple[str, ...] = (),
) -> Injections:
    """The table of `--injections`, in `unit` or else in that which its own columns give."""
    assert options.injections is not None
    path, column, where = options.injections, options.measured_column, options.where_injections
    return _read_injections(path, column, unit, hints, where, merge_by, _version(path))


def estimate_selection(injections: Injections, options: SelectionOptions) -> Selection:
    """The selection that these injections show, by the options' method."""
    return Selection.from_injections(
        injections,
        noise=options.noise,
        cut=options.cut,
        method=options.method,
        calibrate=options.calibrate,
    )


def _version(path: Path) -> object:
    """A key for the caches, which changes when the file does."""
    status = path.stat() if path.is_file() else None
    return status and (path.resolve(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=8)
def _read_injections(
    path: Path,
    column: str | None,
    unit: str | None,
    hints: TableHints,
    where: tuple[str, ...],
    merge_by: tuple[str, ...],
    version: object,
) -> Injections:
    return read_injections(path, column, unit, hints, where=where, merge_by=merge_by)


@functools.lru_cache(maxsize=64)
def _read_selection(
    options: SelectionOptions, unit: str | None, hints: TableHints, version: object
) -> Selection:
    if options.injections is not None:
        injections = injections_from(options, hints, unit)
        with located(options.injections):
            return estimate_selection(injections, options)
    assert options.selection is not None
    if is_hdf5(options.selection):
        stored = _stored_selection(options.selection, options, unit)
        with located(options.selection):
            return stored.with_error(options.selection_error)
    _refuse_injection_options(options, "a curve")
    brightness, probability, unit, warnings = read_curve(options.selection, hints, unit)
    with located(options.selection):
        curve = Selection.from_curve(brightness, probability, noise=options.noise, cut=options.cut)
    return replace(curve, unit=unit, warnings=warnings).with_error(options.selection_error)


def _stored_selection(path: Path, options: SelectionOptions, unit: str | None) -> Selection:
    """Load a selection. If an option would change it, estimate it again from its injections."""
    from lunfit_hpc.io.stored.results import load_selection

    stored = load_selection(path)
    with located(path):
        stored = stored.in_unit(unit)
    used = SelectionOptions(
        noise=stored.noise if stored.noise_source == "given" else None,
        cut=stored.cut,
        method=stored.method,
        calibrate=stored.calibration is not None,
    )
    noise = used.noise if options.noise is None else options.noise
    cut = stored.cut if options.cut is None else options.cut
    if stored.injections is None:
        _refuse_injection_options(options, "a stored curve")
        stored = replace(stored, cut=cut)
        return stored if noise is None else replace(stored, noise=noise, noise_source="given")
    _refuse_injection_options(
        replace(options, calibrate=False, method="auto"), "a stored selection"
    )
    method = used.method if options.method == "auto" else options.method
    # `auto` chooses afresh, since the empirical method cannot take a given noise.
    if options.method == "auto" and method == "empirical" and noise is not None:
        method = "auto"
    calibrate = options.calibrate or used.calibrate
    wanted = SelectionOptions(noise=noise, cut=cut, method=method, calibrate=calibrate)
    with located(path):
        return stored if wanted == used else estimate_selection(stored.injections, wanted)


def _refuse_injection_options(options: SelectionOptions, what: str) -> None:
    for name in ("calibrate", "measured_column", "where_injections", "method"):
        if getattr(options, name) not in (None, False, "auto", ()):
            raise InputError(
                f"{flag(name)} cannot change {what}. Leave it out, or use --injections."
            )
