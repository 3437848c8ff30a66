"""Matching a truth table with candidates that the user's pipeline made in its own time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import TableHints
from lunfit_hpc.io.telescope.candidates import (
    Candidates,
    CandidateTable,
    DataFile,
    assign_to_files,
    read_candidates,
    seconds_in,
)
from lunfit_hpc.raw.campaign.external import OWN_PULSES
from lunfit_hpc.raw.campaign.files import Columns, rows_of
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.options import Tolerance


def match_files(
    truth_path: Path, candidates: Sequence[CandidateTable], tolerance: Tolerance, hints: TableHints
) -> Recovery:
    """The injections table that follows from a truth table and the candidates files."""
    truth = _read_truth(truth_path, hints)
    names = list(dict.fromkeys(truth["file"].tolist()))
    parts = [rows_of(truth, truth["file"] == name) for name in names]
    files = [
        DataFile(name, part["mjd"][0] - part["time"][0] / 86400, np.inf, 0.0)
        for name, part in zip(names, parts, strict=True)
    ]
    found = assign_to_files(candidates, files)
    if not found:
        raise InputError(f"No candidates file is named after a file in {truth_path}. Rename them.")
    beside = truth_path.with_name(OWN_PULSES)
    own = read_candidates(beside) if beside.exists() and "observation" in truth else None
    triples = []
    for index in sorted(found):
        part, pulses = parts[index], Candidates.joined([])
        if own is not None:
            pulses = own.candidates(files[index], np.array(own.files) == part["observation"][0])
        triples.append((part, found[index], pulses))
    recovery = Recovery.from_candidates(triples, tolerance)
    if missing := [name for index, name in enumerate(names) if index not in found]:
        message = (
            f"{len(missing)} injected file(s), such as {missing[0]}, have no candidates file, so "
            "their injections are left out. If they were searched, give an empty file for each."
        )
        recovery.warnings.append(Notice("not_searched", message))
    columns = ("injected_snr", "detected", *recovery.table)
    kept = {name: recovery.table[name] for name in columns if name not in ("file", "mjd", "dm")}
    return replace(recovery, table=kept)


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
