"""The result of `lunfit nulling` in HDF5. docs/reference/results.md gives the layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.io.stored import hdf5
from lunfit_hpc.io.stored.rotations import (
    arrays_in,
    named_arrays,
    rotation_items,
    rotations_from_items,
)
from lunfit_hpc.nulling.noise import Noise
from lunfit_hpc.nulling.result import FORMAT_VERSION, Nulling
from lunfit_hpc.results.estimate import Estimate
from lunfit_hpc.results.records import Limits
from lunfit_hpc.results.serialising import from_json

NULLING = "lunfit-nulling"


def save_nulling(result: Nulling, path: str | Path) -> None:
    """Write a result with each rotation's energy, and all that its figures need."""
    hdf5.write(path, NULLING, FORMAT_VERSION, {"summary": result.to_dict()} | _items(result, ""))


def nulling_from_items(
    items: Mapping[str, Any], document: Mapping[str, Any], prefix: str = ""
) -> Nulling:
    """The result whose JSON is `document`, and whose arrays' names start with `prefix`."""
    alone = {
        name: nulling_from_items(items, entry, f"observations/{number}/")
        for number, (name, entry) in enumerate(document["observations"].items())
    }
    samples = arrays_in(items, f"{prefix}estimate/samples/")
    return Nulling(
        **{key: document[key] for key in ("source", "verdict", "ritchings", "mixture", "emission")},
        **arrays_in(items, f"{prefix}classical/"),
        noise=Noise(**items[f"{prefix}noise"]),
        estimate=from_json(Estimate, document["estimate"], samples=samples),
        limits=from_json(Limits, document["limits"]),
        rotations=rotations_from_items(items, document["rotations"], prefix),
        observations=alone,
        rows=from_json(RowCounts, document.get("rows")),
        warnings=tuple(Notice(**warning) for warning in document["warnings"]),
    )


def _items(result: Nulling, prefix: str) -> dict[str, Any]:
    items: dict[str, Any] = {f"{prefix}noise": vars(result.noise)}
    items |= named_arrays(vars(result), f"{prefix}classical/")
    items |= named_arrays(result.estimate.samples, f"{prefix}estimate/samples/")
    items |= rotation_items(result.rotations, prefix)
    for number, each in enumerate(result.observations.values()):
        items |= _items(each, f"observations/{number}/")
    return items
