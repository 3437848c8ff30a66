"""Matching a truth table with candidates that the user's pipeline made in its own time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.telescope.candidates import (
    Candidates,
    CandidateTable,
    DataFile,
    read_candidates,
    seconds_in,
)
from lunfit_hpc.io.telescope.placing import Streams, assign_to_files
from lunfit_hpc.raw.campaign.external import COPIES, COPY_COLUMNS, OWN_PULSES
from lunfit_hpc.raw.campaign.files import Columns, rows_of, stacked
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.options import Tolerance


def match_files(
    truth_path: Path, candidates: Sequence[CandidateTable], tolerance: Tolerance, hints: TableHints
) -> Recovery:
    """The injections table that follows from a truth table and the candidates files."""
    truth = _read_truth(truth_path, hints)
    files, labels = _injected_files(truth, truth_path.with_name(COPIES))
    found, streams = assign_to_files(candidates, files, tolerance.offset), Streams(files)
    searched = {index for each in found.values() for index in each.files}
    beside = truth_path.with_name(OWN_PULSES)
    own = read_candidates(beside) if beside.exists() and "observation" in truth else None
    triples = []
    for first in sorted({streams.scan(index)[0] for index in searched}):
        starts = {i: streams.start(i, first) for i in streams.scan(first)}
        rows, pulses = [], []
        for index in (index for index in starts if index in searched):
            part = rows_of(truth, truth["file"] == files[index].name)
            rows.append(part | {"scan_time": starts[index] + part["time"]})
            if own is not None:
                in_file = own.candidates(files[index], np.array(own.files) == labels[index])
                pulses.append(in_file.earlier(-starts[index]))
        by_start = {starts[index]: found[index].candidates for index in starts if index in found}
        triples.append((stacked(rows), by_start, Candidates.joined(pulses)))
    if not any(len(rows["time"]) for rows, _, _ in triples):
        raise InputError(f"No candidates file is named after a file in {truth_path}. Rename them.")
    recovery = Recovery.from_candidates(triples, tolerance)
    names = {files[index].name for index in searched}
    if missing := [name for name in dict.fromkeys(truth["file"].tolist()) if name not in names]:
        message = (
            f"{len(missing)} injected file(s), such as {missing[0]}, have no candidates file, so "
            "their injections are left out. If they were searched, give an empty file for each."
        )
        recovery.warnings.append(Notice("not_searched", message))
    columns = ("injected_snr", "detected", *recovery.table)
    dropped = ("file", "mjd", "dm", "scan_time")
    return replace(recovery, table={n: recovery.table[n] for n in columns if n not in dropped})


def _injected_files(truth: Columns, listing: Path) -> tuple[list[DataFile], list[str]]:
    """The injected copies, and the name of each one's original.

    Those of a scan are in `listing`. Otherwise a file's start follows from any of its injections.
    """
    names, rows = np.unique(truth["file"], return_index=True)
    files, labels = {}, {}
    for row in np.sort(rows).tolist():
        name, start = str(truth["file"][row]), truth["mjd"][row] - truth["time"][row] / DAY
        files[name] = DataFile(name, start, np.inf, 0.0)
        labels[name] = str(truth["observation"][row]) if "observation" in truth else ""
    if listing.exists() and "copy" in truth:
        table = read_table(listing)
        if lacking := [key for key in COPY_COLUMNS if key not in table.names]:
            raise missing_column(table, lacking[0], "Write the copies again, or delete this list.")
        texts, numbers = map(table.text, COPY_COLUMNS[:3]), map(table.numbers, COPY_COLUMNS[3:])
        listed = list(zip(*texts, *numbers, strict=True))
        wanted = {scan for name, _, scan, *_ in listed if name in names}
        for name, label, scan, mjd, seconds, sample_time in listed:
            if scan in wanted:
                files.pop(name, None)
                files[name], labels[name] = (
                    DataFile(name, mjd, seconds, sample_time, scan, scan),
                    label,
                )
    return list(files.values()), [labels[name] for name in files]


def _read_truth(path: Path, hints: TableHints) -> Columns:
    table = read_table(path, hints)
    time, snr = table.find("time", "toa"), table.find("injected_snr", "snr", "sigma")
    if time is None or snr is None:
        raise missing_column(table, "time or injected_snr", "Give the truth table first.")
    if not len(table):
        raise InputError(f"{path}: has no injections. Add one row for each.")
    columns = {"injected_snr": table.numbers(snr), "time": seconds_in(table, time)}
    columns |= {"file": np.full(len(table), "data")}
    columns |= dict.fromkeys(("dm", "mjd"), np.full(len(table), np.nan))
    for name in ("dm", "mjd", "measured_snr", "width_ms", "measured_width_ms"):
        if found := table.find(name):
            columns[name] = table.numbers(found, allow_blank=True)
    for name in ("file", "observation", "copy"):
        if found := table.find(name):
            columns[name] = np.array(table.text(found))
    return columns
