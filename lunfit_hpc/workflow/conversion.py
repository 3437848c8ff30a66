"""Bringing the pulses and selections that a Python caller gives into one unit of brightness."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.io.tables.brightness import stated_unit, unit_factor
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.selection import Selection


def unit_in_name_warnings(brightness: Any, unit: str) -> Iterator[Notice]:
    """A pandas column keeps its name through arithmetic, so its name's unit is only a hint."""
    name = getattr(brightness, "name", None)
    if not isinstance(name, str) or units.unit_of(brightness):
        return
    stated = stated_unit(name)
    if stated and units.is_physical(stated) and units.conversion(stated, unit) != 1:
        message = (
            f"The brightness is called {name!r}, but its numbers were taken to be in {unit}. Give "
            "their unit as unit=, or the whole table, whose columns are converted."
        )
        yield Notice("unit_mismatch", message)


def selections_in_unit(
    selection: Selection | Sequence[Group], unit: str | None, error: float | None
) -> Selection | Sequence[Group]:
    """The selection, or that of each group, in `unit` and with this error in its position."""
    if isinstance(selection, Selection):
        return selection.in_unit(unit).with_error(error)
    # Groups that share a selection go on sharing it, as their errors are then not independent.
    distinct = dict.fromkeys(group.selection for group in selection)
    converted = {each: each.in_unit(unit).with_error(error) for each in distinct}
    if all(new is old for old, new in converted.items()):
        return selection
    return [replace(group, selection=converted[group.selection]) for group in selection]


def _stated_unit(pulses: Pulses) -> str | None:
    """S/N is also the unit of plain numbers, so it is stated only by a column's name."""
    if units.is_physical(pulses.unit):
        return pulses.unit
    return SNR if stated_unit(pulses.column or "") == SNR else None


def pulses_in_unit(pulses: Pulses, unit: str | None) -> Pulses:
    """The pulses in `unit`. Numbers that state no unit are taken to be in it already."""
    if unit is None or (stated := _stated_unit(pulses)) is None:
        return pulses
    if (factor := unit_factor(stated, unit)) is None:
        raise InputError(f"The brightness is in {stated}, which cannot be converted to {unit}.")
    brightness, bound = units.rescaled(pulses.brightness, factor), pulses.removed_up_to
    return replace(pulses, brightness=brightness, unit=unit, removed_up_to=bound and bound * factor)


def with_snr_warning(pulses: Pulses, selection_unit: str | None) -> Pulses:
    """The pulses, with a warning if they are named as S/N and the selection is in a real unit."""
    if selection_unit is None or _stated_unit(pulses) != SNR:
        return pulses
    message = (
        f"The pulses' column {pulses.column!r} is named as S/N, but was taken to be in "
        f"{selection_unit}, as the selection is. If it is not, the fit is wrong."
    )
    return replace(pulses, warnings=(*pulses.warnings, Notice("unit_mismatch", message)))
