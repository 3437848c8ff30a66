"""Sorting the files that the user gave into scans, each of which is one observation from then on.

Only workers open the files. The process that hands out the tasks works from their `Metadata`.
"""

import os
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from lunfit_hpc.core.digests import digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.masks import masks_in_scan, read_mask
from lunfit_hpc.io.telescope.overlaps import hold_the_same_time, overlapping, seconds_shared
from lunfit_hpc.io.telescope.readers import open_observation, require_sigpyproc
from lunfit_hpc.io.telescope.scans import FileHeader, find_scans
from lunfit_hpc.io.telescope.writers import copy_suffix
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.parallel.worker import Failure
from lunfit_hpc.raw.campaign.files import (
    Metadata,
    ObservationFiles,
    ScanFile,
    data_files,
    opened,
    require_some,
)
from lunfit_hpc.raw.levels import levels_jump
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.preparation import dispersion_delays, without_padding

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class _Inspected:
    """One file that can be opened."""

    file: ScanFile
    alone: ObservationFiles
    # Whether the data that are used reach the file's start and its end.
    from_start: bool
    to_end: bool
    warnings: tuple[Notice, ...]


def on_every_scan(
    names: Sequence[str],
    raw: RawOptions,
    farm: Farm,
    attempt: Callable[[list[Metadata]], tuple[_Result, dict[str, str]]],
) -> tuple[list[Metadata], _Result, dict[str, str]]:
    """Call `attempt` on the scans. It returns its result, and an error for each scan that failed.

    A file that turns out to be damaged must cost no more than itself. So its scan is cut there, or
    into single files if the error names none, and `attempt` is called again. Returns the scans that
    are left, the last result, and the cause for each file that failed.
    """
    usable, failed = _inspect_all(names, raw, farm)
    apart: set[str] = set()
    while True:
        scans = _scans([each for each in usable if each.file.name not in failed], apart)
        results = _of_each_file(farm, _read_metadata, scans, [files.name for files, _ in scans])
        errors = {
            files.name: result
            for (files, _), result in zip(scans, results, strict=True)
            if isinstance(result, str)
        }
        all_metadata = [result for result in results if isinstance(result, Metadata)]
        if not _set_aside(errors, scans, failed, apart):
            require_some(all_metadata, failed)
            value, errors = attempt(all_metadata)
            if not _set_aside(errors, scans, failed, apart):
                all_metadata = [each for each in all_metadata if each.name not in errors]
                require_some(all_metadata, failed)
                return all_metadata, value, failed


def _of_each_file(
    farm: Farm, work: Callable[[Any], _Result], items: Sequence[Any], names: Sequence[str]
) -> list[_Result | str]:
    """As `farm.map`, but a file that kills its worker gets an error, as a damaged one does."""
    results = farm.attempt(work, items)
    for place, (name, result) in enumerate(zip(names, results, strict=True)):
        if isinstance(result, Failure):
            if not result.is_death:
                raise result.exception()
            results[place] = f"{name}: {result.message}"
    return results


def _set_aside(
    errors: dict[str, str],
    scans: Sequence[tuple[ObservationFiles, list[_Inspected]]],
    failed: dict[str, str],
    apart: set[str],
) -> bool:
    """Note what the errors mean for each file. Returns whether any scan has to be cut."""
    cut = False
    for files, members in scans:
        if (error := errors.get(files.name)) is None:
            continue
        names = [each.file.name for each in members]
        if len(names) == 1:
            failed[files.name] = error
            continue
        named = [name for name in names if error.startswith(f"{data_files(name)[0]}:")]
        named += [name for name in names if error.startswith(f"{name}:")]
        failed |= dict.fromkeys(named, error)
        apart.update(() if named else names)
        cut = True
    return cut


def _inspect_all(
    names: Sequence[str], raw: RawOptions, farm: Farm
) -> tuple[list[_Inspected], dict[str, str]]:
    """The files that can be opened, with their masks, and the error for each other one."""
    require_sigpyproc()
    short = [Path(name).name for name in names]
    labels = short if len(set(short)) == len(short) else names
    items = [(*each, raw) for each in zip(names, labels, _journal_keys(names), strict=True)]
    outcomes = dict(zip(names, _of_each_file(farm, _inspect, items, names), strict=True))
    usable = [each for each in outcomes.values() if isinstance(each, _Inspected)]
    joins = [
        (usable[index], usable[before], usable[scan[0]].file.name)
        for scan in find_scans([each.file.header for each in usable])
        for before, index in zip([scan[0], *scan], scan, strict=False)
        if len(scan) > 1
    ]
    for (each, _, _), result in zip(joins, farm.map(_inspect_in_scan, joins), strict=True):
        outcomes[each.file.name] = result
    failed = {name: each for name, each in outcomes.items() if isinstance(each, str)}
    usable = [each for each in outcomes.values() if isinstance(each, _Inspected)]
    return _with_overlaps_noted(usable, farm), failed


def _with_overlaps_noted(usable: list[_Inspected], farm: Farm) -> list[_Inspected]:
    """Give one warning for all the files that repeat another's time."""
    headers = [each.file.header for each in usable]
    pairs = overlapping(headers)
    verdicts = farm.map(_recorded_at_once, [(headers[a].name, headers[b].name) for a, b in pairs])
    repeated = {b: a for (a, b), at_once in zip(pairs, verdicts, strict=True) if at_once}
    if not repeated:
        return usable
    index = min(repeated)
    earlier, later = headers[repeated[index]], headers[index]
    others = f", and {len(repeated) - 1} more file(s) overlap too" * (len(repeated) > 1)
    message = (
        f"{earlier.name} and {later.name} cover the same {seconds_shared(earlier, later):.4g} s"
        f"{others}. That time and its pulses count twice. Give one copy, beam or band of each "
        "stretch of time."
    )
    warnings = (*usable[index].warnings, Notice("overlapping_files", message))
    return [*usable[:index], replace(usable[index], warnings=warnings), *usable[index + 1 :]]


def _recorded_at_once(names: tuple[str, str]) -> bool:
    try:
        return hold_the_same_time(*map(open_observation, names))
    except InputError:  # the search will meet it too, and name the file
        return False


def _journal_keys(names: Sequence[str]) -> list[str]:
    """For each file a name that does not depend on how its path was typed."""
    seen: dict[Path, str] = {}
    for name in names:
        file = data_files(name)[0].resolve()
        if file in seen:
            raise InputError(
                f"{name}: is the same observation as {seen[file]}, so its pulses would "
                "count twice. Give it once."
            )
        seen[file] = name
    counts = Counter(file.name for file in seen)
    root = os.path.commonpath(list(seen) or [Path("/")])
    return [file.name if counts[file.name] == 1 else str(file.relative_to(root)) for file in seen]


def _inspect(item: tuple[str, str, str, RawOptions]) -> _Inspected | str:
    name, label, key, raw = item
    try:
        observation = open_observation(name)
        begins, ends = without_padding(observation)
    except InputError as error:
        return str(error)
    count, tick = observation.n_spectra, observation.sample_time
    end = count if raw.end is None else round(raw.end / tick) + (raw.end < 0) * count
    size = count * observation.spectrum_bytes
    return _Inspected(
        ScanFile(FileHeader.of(observation, name), label, size, copy_suffix(observation)),
        replace(ObservationFiles.of(name, raw), key=key),
        from_start=max(begins, round(raw.start / tick)) == 0,
        to_end=min(ends, end) == count,
        warnings=observation.warnings,
    )


def _inspect_in_scan(item: tuple[_Inspected, _Inspected, str]) -> _Inspected | str:
    """Settle a file's masks, and compare its levels with those of the file `before`."""
    each, before, first = item
    name, raw = each.file.name, each.alone.raw
    try:
        observation = open_observation(name)
        masks = masks_in_scan(observation, raw.masks, first)
        read_mask(observation, masks, raw.mask_order)
    except InputError as error:
        return str(error)
    jump = False
    if name != first and before.to_end and each.from_start:
        try:
            jump = levels_jump(open_observation(before.file.name), observation)
        except InputError:  # the search will meet it too, and name the file
            jump = True
    alone = each.alone.with_masks(masks)
    return replace(each, file=replace(each.file, masks=masks, levels_jump=jump), alone=alone)


def _scans(
    usable: Sequence[_Inspected], apart: Collection[str]
) -> list[tuple[ObservationFiles, list[_Inspected]]]:
    """The files that are read as one: those of a scan, for as long as no data are left out."""
    groups = []
    for scan in find_scans([each.file.header for each in usable]):
        groups.append([usable[scan[0]]])
        for before, each in pairwise(usable[index] for index in scan):
            if before.to_end and each.from_start and each.file.name not in apart:
                groups[-1].append(each)
            else:
                groups.append([each])
    return [(_joined(members), members) for members in groups]


def _joined(members: Sequence[_Inspected]) -> ObservationFiles:
    if len(members) == 1:
        return members[0].alone
    return replace(
        members[0].alone,
        data_fingerprint=digest([each.alone.data_fingerprint for each in members]),
        mask_fingerprint=digest([each.alone.mask_fingerprint for each in members]),
        joined=tuple(each.file for each in members),
    )


def _read_metadata(item: tuple[ObservationFiles, list[_Inspected]]) -> Metadata | str:
    files, members = item
    try:
        prepared, notices = opened(files)
    except InputError as error:
        return str(error)
    return Metadata(
        files,
        tuple(each.file for each in members),
        prepared.clock,
        prepared.edges,
        prepared.dm,
        float(dispersion_delays(prepared.observation.frequencies, 1.0).max()),
        prepared.observation.source,
        [*(notice for each in members for notice in each.warnings), *notices],
    )
