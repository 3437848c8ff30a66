"""Results and selections in HDF5. docs/reference/results.md gives the layout."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Injections, Pulses, RowCounts
from lunfit_hpc.io.stored import hdf5, nulling
from lunfit_hpc.io.stored.rotations import rotation_items, rotations_from_items
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.models import BUILTIN, Model
from lunfit_hpc.models.flexible import FLEXIBLE, FlexibleDensity
from lunfit_hpc.models.python_density import PythonDensity
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.results.estimate import Estimate, averaged_samples, kind_stated
from lunfit_hpc.results.records import FLEXIBLE_CURVE_DRAWS, Curves, Limits, ModelResult
from lunfit_hpc.results.result import FORMAT_VERSION, Result
from lunfit_hpc.results.serialising import from_json
from lunfit_hpc.selection import Calibration, Selection
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import SelectionFunction
from lunfit_hpc.selection.response import EmpiricalResponse

RESULT, SELECTION = "lunfit-result", "lunfit-selection"
VERSIONS = {RESULT: FORMAT_VERSION, SELECTION: 2, nulling.NULLING: nulling.FORMAT_VERSION}
_GROUP_KEYS = ("name", "obs_time", "scale", "start_mjd", "end_mjd")
_SELECTION_KEYS = ("noise", "cut", "method", "noise_source", "unit", "order", "reduced_chi2")
_CURVE_POINTS = 400


def load(path: str | Path) -> Result | Selection | Nulling:
    """Read a result or a selection that this or an earlier release saved.

    Parameters
    ----------
    path
        The HDF5 file, from `save` or from `--out`.

    Returns
    -------
    The `Result`, the `Selection` or the `Nulling`, with the inputs that it was made from.

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a later release.
    """
    kind, items = hdf5.read(path, VERSIONS)
    try:
        if kind == nulling.NULLING:
            return nulling.nulling_from_items(items, items["summary"])
        return _result(items) if kind == RESULT else _selection(items, "")
    except (KeyError, TypeError, ValueError) as error:
        raise hdf5.damaged(path, repr(error)) from error


def load_selection(path: str | Path) -> Selection:
    """A stored selection, or the one that a stored result used."""
    stored = load(path)
    if isinstance(stored, Selection):
        return stored
    if isinstance(stored, Nulling):
        raise InputError(f"{path}: is a result of `lunfit nulling`, which has no selection.")
    if len(stored.groups) > 1:
        raise InputError(f"{path}: is a result with several selections. Give a single selection.")
    return stored.groups[0].selection


def save_selection(selection: SelectionFunction, path: str | Path) -> None:
    """Write a selection, with the injections that it came from."""
    hdf5.write(path, SELECTION, VERSIONS[SELECTION], _selection_items(selection, ""))


def save_result(result: Result, path: str | Path, *, sync: bool = True) -> bytes:
    """Write a result with its inputs, and return the file's content.

    `sync=False` leaves the flush to disk to the system.
    """
    items: dict[str, Any] = {
        "summary": result.to_dict() | {"format_version": FORMAT_VERSION},
        "pulses": _table(_arrays(result.pulses)),
    }
    # Groups that share a selection share its copy, as their errors are then not independent.
    selections = list(dict.fromkeys(group.selection for group in result.groups))
    items["groups"] = [
        {key: getattr(group, key) for key in _GROUP_KEYS}
        | {"selection": selections.index(group.selection)}
        for group in result.groups
    ]
    for number, selection in enumerate(selections):
        items |= _selection_items(selection, f"selections/{number}/")
    for name, fitted in result.models.items():
        kept = [*fitted.priors, "N", "detected_fraction"]
        items[f"samples/{name}"] = _table({key: fitted.samples[key] for key in kept})
        if isinstance(fitted.curves.model.density, PythonDensity):
            items[f"curves/{name}"] = _tabulated(result, *fitted.curves)
    items |= _estimate_items(result.estimate, "estimate")
    if result.from_detections:
        items |= _estimate_items(result.from_detections, "from_detections")
    if result.rotations:
        items |= rotation_items(result.rotations)
    return hdf5.write(path, RESULT, VERSIONS[RESULT], items, sync=sync)


def _result(items: Mapping[str, Any]) -> Result:
    document = items["summary"]
    numbers = {group["selection"] for group in items["groups"]}
    selections = {number: _selection(items, f"selections/{number}/") for number in numbers}
    groups = tuple(
        Group(**group | {"selection": selections[group["selection"]]}) for group in items["groups"]
    )
    models = {name: _model_result(items, name) for name in document["models"]}
    pulses = Pulses(**_columns(items["pulses"]), unit=document["unit"], **_origin(document))
    parts: dict[str, Any] = {"estimate": _estimate(items, models, "estimate")}
    if document.get("from_detections"):
        parts["from_detections"] = _estimate(items, models, "from_detections")
    if document.get("rotations"):
        parts["rotations"] = rotations_from_items(items, document["rotations"])
    return from_json(Result, document, **parts, models=models, pulses=pulses, groups=groups)


def _estimate_items(estimate: Estimate, key: str) -> dict[str, Any]:
    """The models' own samples give those of their average, so only another method's are stored."""
    if estimate.method == "models":
        return {}
    items: dict[str, Any] = {f"{key}/samples": _table(estimate.samples)}
    if estimate.curves and isinstance(density := estimate.curves.model.density, FlexibleDensity):
        layout = {"centres": density.centres.tolist(), "widths": density.widths.tolist()}
        items[f"{key}/layout"] = layout | {"span": density.span}
    return items


def _estimate(items: Mapping[str, Any], models: Mapping[str, ModelResult], key: str) -> Estimate:
    document = items["summary"]
    if (entry := document.get(key)) is None:  # version 1 stated its average
        kind = kind_stated(document["verdict"], from_json(Limits, document["limits"]))
        entry = {"kind": kind, "method": "models", **document["averaged"]}
    if entry["method"] == "models":
        return from_json(Estimate, entry, samples=averaged_samples(models.values()))
    samples, curves = _columns(items[f"{key}/samples"]), None
    if layout := items.get(f"{key}/layout"):
        centres, widths = (np.array(layout[name]) for name in ("centres", "widths"))
        density = FlexibleDensity(centres, widths, tuple(layout["span"]))
        thetas = [samples[name][:FLEXIBLE_CURVE_DRAWS] for name in entry["priors"]]
        model = Model(FLEXIBLE, density, {"mu": entry["priors"]["mu"]})
        curves = Curves(model, np.column_stack(thetas))
    return from_json(Estimate, entry, samples=samples, curves=curves)


def _model_result(items: Mapping[str, Any], name: str) -> ModelResult:
    table = items.get(f"curves/{name}")
    model = BUILTIN[name] if table is None else _from_table(name, table)
    fitted = ModelResult.of(model, _columns(items[f"samples/{name}"]), name, items["summary"])
    if table is None:
        return fitted
    rows = fitted.curves.thetas.copy()
    rows[:, 0] = np.arange(len(rows))
    return replace(fitted, curves=Curves(model, rows))


def _tabulated(result: Result, model: Model, thetas: np.ndarray) -> np.ndarray:
    """A user's density cannot be stored, so its curves are: ln t, then ln[t g(t)] for each θ."""
    seen = result.dataset.brightness
    seen = np.log(seen[seen > 0]) if (seen > 0).any() else np.zeros(1)
    u = np.linspace(seen.min() - 6, seen.max() + 3, _CURVE_POINTS)
    rows = [model.density.per_log_brightness(u, theta)[0] for theta in thetas]
    return np.array([u, *rows], dtype=np.float32)


def _from_table(name: str, table: np.ndarray) -> Model:
    """A stand-in for a user's model, whose first parameter is a row of its stored curves."""
    u, values = table[0].astype(float), np.exp(table[1:].astype(float))

    def density(t: np.ndarray, row: float) -> np.ndarray:
        return np.interp(np.log(t), u, values[int(row)], left=0, right=0) / t

    return Model(name, density, {"row": 0})


def _selection_items(selection: SelectionFunction, prefix: str) -> dict[str, Any]:
    settings = {key: getattr(selection, key) for key in _SELECTION_KEYS}
    settings["calibration"] = selection.calibration and vars(selection.calibration)
    settings["warnings"] = [notice.to_dict() for notice in selection.warnings]
    curve = np.column_stack((selection.curve.edges, selection.curve.coefficients))
    settings["position_error"] = selection.position_error
    items = {"settings": settings, "curve": curve}
    if response := selection.empirical:
        columns = _arrays(response)
        settings["response"] = {k: v for k, v in vars(response).items() if k not in columns}
        items["response"] = _table(columns)
    if (injections := selection.injections) is not None:
        items["injections"] = _table(_arrays(injections))
        settings["column"] = injections.column
        settings["rows"] = injections.rows and injections.rows.to_dict()
    return {prefix + name: item for name, item in items.items()}


def _selection(items: Mapping[str, Any], prefix: str) -> Selection:
    settings, curve = items[prefix + "settings"], items[prefix + "curve"]
    # Version 1 has neither a response nor a position's error.
    response = settings.get("response") and EmpiricalResponse(
        **_columns(items[prefix + "response"]), **settings["response"]
    )
    selection = Selection(
        Curve(curve[:, 0].copy(), curve[:, 1:].copy()),
        **{key: settings[key] for key in _SELECTION_KEYS},
        calibration=settings["calibration"] and Calibration(**settings["calibration"]),
        warnings=tuple(Notice(**warning) for warning in settings["warnings"]),
        empirical=response,
        position_error=settings.get("position_error"),
    )
    if (table := items.get(prefix + "injections")) is None:
        return selection
    origin = _origin(settings)
    return replace(
        selection, injections=Injections(**_columns(table), unit=selection.unit, **origin)
    )


def _origin(document: Mapping[str, Any]) -> dict[str, Any]:
    """The column and the rows of the table that was read, which version 1 does not record."""
    return {"column": document.get("column"), "rows": from_json(RowCounts, document.get("rows"))}


def _arrays(record: Pulses | Injections | EmpiricalResponse) -> dict[str, np.ndarray]:
    values = {entry.name: getattr(record, entry.name) for entry in fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _table(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Columns as one array of records, with text in UTF-8."""
    arrays = [np.char.encode(a, "utf-8") if a.dtype.kind == "U" else a for a in columns.values()]
    table = np.empty(
        len(arrays[0]), [(name, a.dtype) for name, a in zip(columns, arrays, strict=True)]
    )
    for name, array in zip(columns, arrays, strict=True):
        table[name] = array
    return table


def _columns(table: np.ndarray) -> dict[str, Any]:
    columns = {name: table[name].copy() for name in table.dtype.names or ()}
    return {n: np.char.decode(a, "utf-8") if a.dtype.kind == "S" else a for n, a in columns.items()}
