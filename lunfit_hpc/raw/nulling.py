"""From whatever holds every rotation, be it raw data, pulse stacks or tables, to a result."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice, located
from lunfit_hpc.core.records import optional_number
from lunfit_hpc.io.tables.hints import NO_HINTS, TableHints
from lunfit_hpc.io.tables.memory import is_table
from lunfit_hpc.io.tables.rotations import read_rotations
from lunfit_hpc.io.tables.rows import Texts
from lunfit_hpc.io.telescope.readers import is_observation
from lunfit_hpc.io.telescope.sigpyproc_objects import is_from_sigpyproc, observation_paths
from lunfit_hpc.io.telescope.stack_rows import with_whole_pulses
from lunfit_hpc.io.telescope.stacks import as_stack, read_stack, stack_format
from lunfit_hpc.nulling.classical import emission_forms
from lunfit_hpc.nulling.energies import stack_energies
from lunfit_hpc.nulling.measure import nulling_from
from lunfit_hpc.nulling.mixture import SPREADS
from lunfit_hpc.nulling.records import PulseStack, RotationEnergies
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.options import RawOptions, require_positive
from lunfit_hpc.raw.run_options import RunOptions

_STACK, _RAW, _TABLE = "a pulse stack", "raw data", "a table of energies"


def fit_nulling(
    data: Any,
    *,
    period: float | None = None,
    emission: str | Sequence[str] = tuple(SPREADS),
    per_observation: bool = False,
    on_column: str | None = None,
    off_column: str | None = None,
    where: Texts = None,
    merge_by: Texts = None,
    hints: TableHints = NO_HINTS,
    source: str | None = None,
    workers: int = 1,
    seed: int = SEED,
    **reading: Any,
) -> Nulling:
    """The nulling fraction from every rotation, as `lunfit nulling` gives it.

    Parameters
    ----------
    data
        One observation, or a list of them. Each is the path of raw data, of a pulse stack or of
        a table of on- and off-pulse energies; or an array of rotations by phase bins, with NaN
        or a mask where data are missing; or what `read_stack` returned; or a DataFrame or astropy
        table of energies; or raw data as sigpyproc's reader, time series or block.
    period
        In seconds. Raw data need it, and it gives the others a rate per hour.
    emission
        What the mixture tries: `"gaussian"`, `"lognormal"` or, by default, both.
    per_observation
        Also fit each observation alone.
    on_column, off_column, hints
        For tables: the columns, by name or number, and how to read an ambiguous layout.
    where, merge_by
        For tables, as in `read_pulses`. A row that fails `where` is a missing rotation, and the
        rows that `merge_by` joins are one rotation.
    source
        The name in the result; by default the files' own.
    workers, seed
        The processes that read raw data, and the random seed.
    **reading
        How to read raw data: `dm`, `mask` (one or a list), `mask_order`, `auto_mask`,
        `zero_dm_filter`, `start`, `end` and `downsample`, as for `search`. An archive uses only
        `dm`.

    Returns
    -------
    Nulling
        Read its `verdict` and its `warnings` before quoting its `estimate`.

    Raises
    ------
    InputError
        If an option is bad, a file cannot be read or does not hold single rotations, the
        observations are of different kinds, or there are under 20 rotations.
    """
    items, raw = _as_list(data), RunOptions.of(reading, "fit_nulling", "raw").raw
    period, forms = optional_number(period, "period", "s"), emission_forms(emission)
    require_positive("--period", period)
    names = [_name(item, number) for number, item in enumerate(items, 1)]
    kind = _kind(items, names, named_columns=bool(on_column or off_column))
    rows = None
    if kind != _TABLE and (where or merge_by):
        raise InputError(f"{names[0]}: is {kind}, but --where and --merge-by are for tables.")
    if kind == _RAW:
        energies, stated = _fold(items, raw, period, workers, seed)
    elif kind == _TABLE:
        table = read_rotations(items, on_column, off_column, hints, where, merge_by)
        energies = RotationEnergies.from_table(table.on, table.off, table.observation)
        energies, stated, rows = replace(energies, warnings=table.warnings), "", table.rows
    else:
        _refuse_raw_options(raw, names[0])
        stacks = [_stack(*pair, period, raw.dm) for pair in zip(items, names, strict=True)]
        energies = stack_energies(stacks, seed)
        notices = [notice for stack in stacks for notice in stack.warnings]
        notices += [notice for stack in stacks for notice in _transposed(stack)]
        energies = replace(energies, warnings=(*notices, *energies.warnings))
        periods = [stack.period or 0.0 for stack in stacks]
        period, stated = float(np.median(periods)) if all(periods) else None, stacks[0].source
    if source is None and (_is_path(items[0]) or kind == _RAW):
        source = stated or Path(names[0]).stem
    with located(", ".join(names[:3])):
        result = nulling_from(
            energies,
            forms,
            per_observation=per_observation,
            period=period,
            source=source,
            seed=seed,
        )
    return replace(result, rows=rows)


def _transposed(stack: PulseStack) -> list[Notice]:
    """Profiles nearly always have a power of two of bins, and a count of rotations seldom does."""
    rotations, bins = stack.values.shape
    if not (rotations.bit_count() == 1 < bins.bit_count() and bins > rotations):
        return []
    message = (
        f"{stack.name} was read as {rotations:,} rotations of {bins:,} phase bins. If it is the "
        "other way round, the result is wrong: transpose it."
    )
    return [Notice("stack_may_be_transposed", message)]


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _as_list(data: Any) -> list[Any]:
    """The observations. A list of lists of numbers is one stack, and not many profiles."""
    if _is_one(data) or isinstance(data, np.ndarray) or not np.iterable(data):
        return [data]
    if not (items := list(data)):
        raise InputError("There are no observations. Give a path or a pulse stack.")
    return items if _is_one(items[0]) or np.ndim(items[0]) > 1 else [items]


def _is_one(item: Any) -> bool:
    return (
        _is_path(item) or is_table(item) or isinstance(item, PulseStack) or is_from_sigpyproc(item)
    )


def _name(item: Any, number: int) -> str:
    if _is_path(item):
        return os.fspath(item)
    if is_table(item):
        return f"table {number}"
    if is_from_sigpyproc(item):
        return str(getattr(getattr(item, "header", None), "filename", f"observation {number}"))
    return item.name if isinstance(item, PulseStack) else f"stack {number}"


def are_raw(names: Sequence[str], named_columns: bool) -> bool:
    """Whether these files are raw data, rather than pulse stacks or tables of energies."""
    return _kind(names, names, named_columns) == _RAW


def _kind(items: Sequence[Any], names: Sequence[str], named_columns: bool) -> str:
    """What all the observations are. A file that cannot be told is left to the others' reader."""
    kinds: dict[str, str] = {}
    seen: dict[Path, str] = {}
    for item, name in zip(items, names, strict=True):
        if not _is_path(item):
            kind = _RAW if is_from_sigpyproc(item) else _TABLE if is_table(item) else _STACK
            kinds.setdefault(kind, name)
            continue
        if (path := Path(name).resolve()) in seen:
            raise InputError(f"{name}: is the same observation as {seen[path]}. Give it once.")
        seen[path] = name
        if (form := stack_format(name, named_columns=named_columns)) not in (None, "unknown"):
            kinds.setdefault(_STACK, name)
        elif is_observation(name):
            kinds.setdefault(_RAW, name)
        else:
            kinds.setdefault(form or _TABLE, name)
    if _RAW in kinds and _STACK not in kinds:
        return _RAW  # whose reader leaves out, with a warning, any file that is not
    if "unknown" in kinds:
        read_stack(kinds["unknown"])  # which says what to do
    if len(kinds) > 1 and all(Path(name).exists() for name in seen.values()):
        mixed = ", and ".join(f"{name} is {kind}" for kind, name in kinds.items())
        raise InputError(f"{mixed}. Give observations of one kind.")
    return _STACK if _STACK in kinds else _TABLE


def _fold(
    items: Sequence[Any], raw: RawOptions, period: float | None, workers: int, seed: int
) -> tuple[RotationEnergies, str]:
    """The energies, and the source's name in the first header that can be read."""
    from lunfit_hpc.io.telescope.readers import open_observation
    from lunfit_hpc.raw.campaign.fold import measure_rotations

    if period is None:
        raise InputError("Raw data are folded at the pulsar's period. Give it with --period.")
    with Farm(workers) as farm, tempfile.TemporaryDirectory() as folder:
        names = observation_paths(items, Path(folder))
        energies = measure_rotations(names, raw, period, farm, seed)
        first = next(name for name in names if energies.names[0] in (name, Path(name).name))
        return energies, open_observation(first).source


def _refuse_raw_options(raw: RawOptions, name: str) -> None:
    """A user who masks channels or times must not be left to think that it was done."""
    if raw.masks or raw.start or raw.end is not None:
        raise InputError(
            f"{name}: is a pulse stack, but --mask, --start and --end are for raw data. Zap the "
            "archive with `paz`, or set the rotations to NaN."
        )


def _stack(item: Any, name: str, period: float | None, dm: float | None) -> PulseStack:
    if _is_path(item):
        return read_stack(name, period=period, dm=dm)
    if isinstance(item, PulseStack):
        return replace(item, period=item.period or period)
    return PulseStack(name, with_whole_pulses(as_stack(item, name)), period)
