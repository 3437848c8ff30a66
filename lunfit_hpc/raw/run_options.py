"""All that a source's observations can be told, by name: in Python, or in a catalogue's row."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lunfit_hpc.core import parsing
from lunfit_hpc.core.constants import FIGURE_FORMATS
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.options import Option, option, option_name, options_of
from lunfit_hpc.raw.options import InjectionOptions, NullingOptions, RawOptions
from lunfit_hpc.workflow.options import OPTIONS, ROW_OPTIONS, SELECTION_SOURCES, FitOptions

# The options of a fit that concern its tables, which a run makes for itself.
SETTLED_BY_THE_DATA = (
    "column", "measured_column", "where_injections", "where_groups", "obs_time", "width",
    "selection_error", *SELECTION_SOURCES, *ROW_OPTIONS,
)  # fmt: skip
_UNSET = vars(FitOptions())


def _seed(value: Any) -> int:
    digits = parsing.text(value).removesuffix(".0")  # not through a float, which has 53 bits
    if not digits.isdecimal():
        raise ValueError("give a whole number, 0 or above")
    return int(digits)


@dataclass(frozen=True)
class RunOptions:
    """The options of `lunfit run`, and of `lunfit nulling` for observations that are folded."""

    raw: RawOptions = field(default_factory=RawOptions)
    grid: InjectionOptions = field(default_factory=InjectionOptions)
    nulling: NullingOptions = field(default_factory=NullingOptions)
    fit: FitOptions = field(default_factory=FitOptions)
    scales: Path | None = option(
        Path,
        "F.csv",
        "A table of `observation` and `scale`: what S/N 1 is in each, in a common --unit.",
    )
    seed: int = option(_seed, "N", "Random seed.", SEED)
    plot_format: str | None = option(
        parsing.one_of(*FIGURE_FORMATS), "", "File format of the figures.", "png"
    )

    @classmethod
    def of(cls, values: Mapping[str, Any], call: str, *allowed: str) -> "RunOptions":
        """The options given to a Python call, which takes only the `allowed` parts or names.

        There are no figures unless `values` ask for them.
        """
        options = cls(plot_format=None).updated(values)
        for name in values:
            part = RUN_OPTIONS[name][0] if name in RUN_OPTIONS else "fit"
            if name in SETTLED_BY_THE_DATA or not {name, part} & set(allowed):
                raise InputError(f"{call} has no option {name!r}. See help(lunfit_hpc.{call}).")
        return options

    def updated(self, values: Mapping[str, Any], base: Path | None = None) -> "RunOptions":
        """These options, overridden by `values` as text or typed. Blank values change nothing.

        Paths are relative to `base`.
        """
        changes: dict[str, dict[str, Any]] = defaultdict(dict)
        for key, value in values.items():
            name = option_name(key, [*RUN_OPTIONS, *OPTIONS], "run")
            if name in OPTIONS:
                changes["fit"][name] = value
            elif value is not None and not (isinstance(value, str | tuple | list) and not value):
                part, attribute, declared = RUN_OPTIONS[name]
                changes[part][attribute] = _relative_to_base(attribute, declared.read(value), base)
        own, fit = changes.pop("", {}), self.fit.updated(changes.pop("fit", {}), base)
        parts = {part: replace(getattr(self, part), **new) for part, new in changes.items()}
        return replace(self, fit=fit, **parts, **own)

    def fit_options(self, injections: Path | None) -> FitOptions:
        """The options of the fit of a run's own tables."""
        settled = {name: value for name, value in _UNSET.items() if name in SETTLED_BY_THE_DATA}
        settled |= {"injections": injections, "width": len(self.grid.widths_ms) > 1}
        return replace(self.fit, **settled)

    def check(self) -> None:
        """Refuse options that cannot work, before hours are spent on the data."""
        from lunfit_hpc.workflow.fit import check_options

        options = self.fit_options(Path("injections.csv"))
        check_options(replace(options, obs_time=1e6 * (options.period or 1)))  # not yet known
        if options.unit and not self.scales:
            raise InputError("A run measures in S/N. For another --unit, give --scales too.")


def _relative_to_base(attribute: str, value: Any, base: Path | None) -> Any:
    if base is None or attribute not in ("masks", "scales"):
        return value
    if attribute == "scales":
        return base / value
    from lunfit_hpc.io.telescope.masks import is_typed_list

    return tuple(
        mask if is_typed_list(mask) and not (base / mask[:200]).is_file() else str(base / mask)
        for mask in value
    )


def _negated(value: Any) -> bool:
    return not parsing.boolean(value)


def _by_name() -> dict[str, tuple[str, str, Option]]:
    found = {}
    parts = {"raw": RawOptions, "grid": InjectionOptions, "nulling": NullingOptions, "": RunOptions}
    for part, record in parts.items():
        for attribute, declared in options_of(record).items():
            for name in filter(None, (declared.name, declared.alias, attribute)):
                found[name] = part, attribute, declared
                if getattr(record, attribute) is True:
                    negated = replace(declared, parse=_negated, name=f"no_{name}")
                    found[negated.name] = part, attribute, negated
    return found


# Every name of each option that a fit does not have: its part of `RunOptions`, its field there,
# and its declaration. A switch that is on by default also goes by `no_NAME`, as its flag does.
RUN_OPTIONS = _by_name()
