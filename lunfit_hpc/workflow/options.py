"""The options of `lunfit fit`: the settings of the fit, and the files that it reads."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core import parsing
from lunfit_hpc.core.conditions import column_names, conditions
from lunfit_hpc.core.options import choice, option, option_name, options_of, switch
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.io.tables.hints import TableHints

SELECTION_SOURCES = ("injections", "selection", "threshold", "groups")
TABLE_OPTIONS = tuple(hint.name for hint in fields(TableHints))
ROW_OPTIONS = ("where", "merge_by")


def _fraction(value: Any) -> float:
    if not 0 <= parsing.number(value) < 1:
        raise ValueError("give a fraction from 0 to below 1, such as 0.1 for 10 %")
    return parsing.number(value)


@dataclass(frozen=True)
class SelectionOptions:
    """Where one selection function comes from, and how it is made."""

    injections: Path | None = option(Path, "FILE", "A table of injected pulses.")
    selection: Path | None = option(
        Path, "FILE", "A stored selection, or a curve of probability against measured brightness."
    )
    threshold: float | None = option(parsing.number, "S", "A selection that steps from 0 to 1.")
    noise: float | None = option(
        parsing.not_negative, "SIGMA", "σ_d. Default: measured from injections, otherwise 0."
    )
    cut: float | None = option(
        parsing.number,
        "S",
        "Drop fainter pulses. Default: 2 with S/N injections, else where the selection starts.",
    )
    calibrate: bool = switch("Map measured brightness onto the injected scale.")
    measured_column: str | None = option(
        parsing.text, "NAME", "The injections' column of measured brightness."
    )
    where_injections: tuple[str, ...] = option(
        conditions, "'COLUMN OP VALUE'", "As --where, for the rows of --injections.", ()
    )
    method: str = choice(
        "How injections become a selection. Default: direct or forward if that reproduces them, "
        "else empirical.",
        "auto",
        "direct",
        "forward",
        "empirical",
    )
    selection_error: float | None = option(
        _fraction,
        "FRACTION",
        "The 1 σ uncertainty of a curve's or threshold's position (0.1 for 10 %).",
    )


@dataclass(frozen=True)
class FitOptions(FitSettings, SelectionOptions):
    """Everything that `lunfit fit` can be told, but for its files of pulses and outputs."""

    groups: Path | None = option(
        Path,
        "FILE",
        "An observing log, or a table of epochs or telescopes. Rows may have their own selections.",
    )
    where_groups: tuple[str, ...] = option(
        conditions, "'COLUMN OP VALUE'", "As --where, for the rows of --groups.", ()
    )
    column: str | None = option(
        parsing.text, "NAME_OR_NUMBER", "The brightness column; numbers count from 1."
    )
    where: tuple[str, ...] = option(
        conditions,
        "'COLUMN OP VALUE'",
        "Keep only the rows that pass; OP is =, !=, <, <=, > or >=. A blank cell fails, unless "
        "'or blank' follows. Repeatable.",
        (),
    )
    merge_by: tuple[str, ...] = option(
        column_names,
        "COLUMN",
        "After --where, join the rows that have the same value: fluences and energies are summed, "
        "and of a flux or S/N the largest is kept. Repeat it for a key of several columns.",
        (),
    )
    separator: str | None = option(str, "TEXT", "Tables: comma, semicolon, tab, pipe or space.")
    decimal: str | None = option(parsing.text, "MARK", "Tables: the decimal mark, point or comma.")
    header: str | None = option(
        parsing.text, "yes|no|LINE", "Tables: whether or where there is a header."
    )
    sheet: str | None = option(parsing.text, "NAME", "Tables: the worksheet or FITS extension.")
    encoding: str | None = option(parsing.text, "NAME", "Tables: the text encoding.")

    @property
    def hints(self) -> TableHints:
        """How to read tables."""
        return TableHints(**{name: getattr(self, name) for name in TABLE_OPTIONS})

    def updated(self, values: Mapping[str, Any], base: Path | None = None) -> "FitOptions":
        """These options, overridden by `values` as text or typed. Blank values change nothing.

        Paths are relative to `base`. A new source of the selection replaces the old one, and
        priors add to those already given.
        """
        changes = {}
        for key, value in values.items():
            name = option_name(key, OPTIONS, "fit")
            if value is not None and not (isinstance(value, str | tuple) and len(value) == 0):
                changes[name] = _parsed(name, value, base)
        if any(name in changes for name in SELECTION_SOURCES if name != "groups"):
            # Groups take the new selection, unless there is an observing time in their place.
            groups = None if changes.get("obs_time", self.obs_time) else self.groups
            changes = dict.fromkeys(SELECTION_SOURCES) | {"groups": groups} | changes
        if "prior" in changes:
            changes["prior"] = tuple((dict(self.prior) | dict(changes["prior"])).items())
        return replace(self, **changes)

    def input_files(self) -> list[Path]:
        """The files that these options name directly: a selection's, and users' models."""
        files = [self.injections, self.selection, self.groups]
        files += [Path(name.rpartition(":")[0]) for name in self.model if ".py:" in str(name)]
        return [file for file in files if file is not None]


OPTIONS = options_of(FitOptions)


def _parsed(name: str, value: Any, base: Path | None) -> Any:
    parsed = OPTIONS[name].read(value)
    if base is not None and isinstance(parsed, Path):
        return base / parsed
    if base is not None and name == "model":
        return tuple(str(base / model) if ".py:" in model else model for model in parsed)
    return parsed
