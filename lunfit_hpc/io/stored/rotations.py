"""The arrays of `EveryRotation` as items of a stored file. The rest of it is in the summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lunfit_hpc.results.rotations import EveryRotation
from lunfit_hpc.results.serialising import from_json


def rotation_items(rotations: EveryRotation, prefix: str = "") -> dict[str, np.ndarray]:
    """Each array under its name in the file."""
    return named_arrays(vars(rotations), f"{prefix}rotations/")


def rotations_from_items(
    items: Mapping[str, Any], entry: Mapping[str, Any], prefix: str = ""
) -> EveryRotation:
    """The inverse of `rotation_items`; `entry` is the record's JSON."""
    return from_json(EveryRotation, entry, **arrays_in(items, f"{prefix}rotations/"))


def named_arrays(values: Mapping[str, Any], folder: str) -> dict[str, np.ndarray]:
    """Those of `values` that are arrays, as items in `folder`."""
    return {folder + name: each for name, each in values.items() if isinstance(each, np.ndarray)}


def arrays_in(items: Mapping[str, Any], folder: str) -> dict[str, Any]:
    """The inverse of `named_arrays`."""
    return {name[len(folder) :]: each for name, each in items.items() if name.startswith(folder)}
