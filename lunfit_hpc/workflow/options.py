"""The options of a fit, declared once for the command line, catalogue columns and job files."""

# ruff: noqa: RUF009  (each default is a dataclass field)
import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.hints import TableHints

SELECTION_SOURCES = ("injections", "selection", "threshold", "groups")
TABLE_OPTIONS = tuple(hint.name for hint in fields(TableHints))


@dataclass(frozen=True)
class Option:
    """How an option is read from text, and what `--help` says of it."""

    parse: Callable[[Any], Any]
    metavar: str
    help: str
    kind: Literal["value", "switch", "repeatable"] = "value"


def _option(parse: Callable[[Any], Any], metavar: str, text: str, default: Any = None) -> Any:
    kind: Any = "repeatable" if default == () else "value"
    return field(default=default, metadata={"option": Option(parse, metavar, text, kind)})


def _choice(text: str, *choices: str) -> Any:
    return _option(parsing.one_of(*choices), "|".join(choices), text, choices[0])


def _switch(text: str) -> Any:
    return field(default=False, metadata={"option": Option(parsing.boolean, "", text, "switch")})


def _models(value: Any) -> tuple[str, ...]:
    entries = [value] if isinstance(value, str) else list(value)
    # A path may hold spaces, so they separate built-in names only.
    parts = [part.strip() for entry in entries for part in re.split("[,;|]", str(entry))]
    return tuple(name for part in parts for name in ([part] if ":" in part else part.split()))


def _priors(value: Any) -> tuple[tuple[str, str], ...]:
    if isinstance(value, Mapping):
        return tuple((str(name), str(spec)) for name, spec in value.items())
    text = value if isinstance(value, str) else ";".join(map(str, value))
    pattern = r"([A-Za-z][\w.-]*)\s*=\s*([^=;(),\s]+\s*(?:\([^()]*\))?)"
    if re.sub(pattern, "", text).strip(",; "):
        raise ValueError("write NAME=SPEC, such as mu=normal(0,4)")
    return tuple((name, spec.strip()) for name, spec in re.findall(pattern, text))


@dataclass(frozen=True)
class FitOptions:
    """Everything that `lunfit fit` can be told, but for its files of pulses and outputs."""

    column: str | None = _option(
        parsing.text, "NAME_OR_NUMBER", "The brightness column; numbers count from 1."
    )
    injections: Path | None = _option(Path, "FILE", "A table of injected pulses.")
    selection: Path | None = _option(
        Path, "FILE", "A stored selection, or a curve of probability against measured brightness."
    )
    threshold: float | None = _option(parsing.number, "S", "A selection that steps from 0 to 1.")
    groups: Path | None = _option(
        Path, "FILE", "A table of epochs or telescopes, each with its time and selection."
    )
    noise: float | None = _option(
        parsing.not_negative, "SIGMA", "σ_d. Default: measured from injections, otherwise 0."
    )
    cut: float | None = _option(
        parsing.number,
        "S",
        "Drop fainter pulses. Default: 2 with S/N injections, else where the selection starts.",
    )
    calibrate: bool = _switch("Map measured brightness onto the injected scale.")
    measured_column: str | None = _option(
        parsing.text, "NAME", "The injections' column of measured brightness."
    )
    method: str = _choice("How injections become a selection.", "auto", "direct", "forward")
    fixed_selection: bool = _switch("Treat the selection as exact, as the paper does.")
    width: bool = _switch("Fit pulse width too. Needs width_ms in pulses and injections.")
    obs_time: float | None = _option(
        parsing.duration, "T", "Observing time, in seconds or with a unit (59.5h)."
    )
    period: float | None = _option(
        parsing.duration, "P", "Rotation period, in seconds or with a unit (33ms)."
    )
    max_pulses: int | None = _option(
        parsing.count, "M", "Upper bound on N. Default: the rotations, or T / 1 ms."
    )
    model: tuple[str, ...] = _option(
        _models,
        "NAME",
        "A built-in model, all, or FILE.py:NAME. Repeatable. Default: lognormal and exponential.",
        (),
    )
    prior: tuple[tuple[str, str], ...] = _option(
        _priors,
        "NAME=SPEC",
        "normal(a,b), lognormal(a,b), invgamma(a,b), uniform(a,b), loguniform(a,b) or a fixed "
        "number, in the data's unit. Repeatable.",
        (),
    )
    n_prior: str = _choice("The prior on N.", "uniform", "log-uniform")
    engine: str = _choice(
        "Default: quadrature for up to two parameters.", "auto", "quadrature", "dynesty"
    )
    sample_n: bool = _switch("Have dynesty sample the integer N, as the paper does.")
    live_points: int = _option(parsing.count, "K", "dynesty's live points. Default: 500.", 500)
    no_checks: bool = _switch("Skip the check of fit and the comparison of priors on N.")
    unit: str | None = _option(parsing.unit, "TEXT", "The unit of brightness, if not S/N.")
    prior_scale: float | None = _option(
        parsing.positive,
        "X",
        "Default priors are for brightness / X. Default: 1 for S/N, otherwise half the cut.",
    )
    flux_scale: float | None = _option(
        parsing.positive, "JY", "Jy per unit S/N, to report parameters in Jy as well."
    )
    tsys: float | None = _option(parsing.positive, "K", "System temperature, for the flux scale.")
    gain: float | None = _option(parsing.positive, "K_PER_JY", "Gain, for the flux scale.")
    bandwidth: float | None = _option(parsing.positive, "MHZ", "Bandwidth, for the flux scale.")
    tsamp: float | None = _option(
        parsing.duration, "T", "Sample time at which S/N was measured, for the flux scale."
    )
    npol: int = _option(parsing.count, "N", "Polarisations summed. Default: 2.", 2)
    separator: str | None = _option(str, "TEXT", "Tables: comma, semicolon, tab, pipe or space.")
    decimal: str | None = _option(parsing.text, "MARK", "Tables: the decimal mark, point or comma.")
    header: str | None = _option(
        parsing.text, "yes|no|LINE", "Tables: whether or where there is a header."
    )
    sheet: str | None = _option(parsing.text, "NAME", "Tables: the worksheet or FITS extension.")
    encoding: str | None = _option(parsing.text, "NAME", "Tables: the text encoding.")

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
            name = key.strip().lower().replace("-", "_")
            if name not in OPTIONS:
                close = difflib.get_close_matches(name, OPTIONS, 1)
                remedy = f"Did you mean {close[0]}?" if close else "See lunfit fit --help."
                raise InputError(f"There is no option {key!r}. {remedy}")
            if value is not None and not (isinstance(value, str | tuple) and len(value) == 0):
                changes[name] = _parsed(name, value, base)
        if any(name in changes for name in SELECTION_SOURCES):
            changes = dict.fromkeys(SELECTION_SOURCES) | changes
        if "prior" in changes:
            changes["prior"] = tuple((dict(self.prior) | dict(changes["prior"])).items())
        return replace(self, **changes)

    def input_files(self) -> list[Path]:
        """The files that these options name directly: a selection's, and users' models."""
        files = [self.injections, self.selection, self.groups]
        files += [Path(name.rpartition(":")[0]) for name in self.model if ".py:" in name]
        return [file for file in files if file is not None]


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(FitOptions)}


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return "--" + name.replace("_", "-")


def _parsed(name: str, value: Any, base: Path | None) -> Any:
    try:
        parsed = OPTIONS[name].parse(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{flag(name)} cannot be {value!r}: {error}.") from None
    if base is not None and isinstance(parsed, Path):
        return base / parsed
    if base is not None and name == "model":
        return tuple(str(base / model) if ".py:" in model else model for model in parsed)
    return parsed
