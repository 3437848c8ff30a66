"""Command-line flags, made from the options that the library's records declare.

Each set of flags is a decorator. Its command receives them as one record, such as a `FitOptions`.
"""

import functools
from collections.abc import Callable, Container, Iterable
from typing import Any

import click

from lunfit_hpc.cli.outputs import FOLDER
from lunfit_hpc.core.options import Option, flag, options_of
from lunfit_hpc.raw.options import (
    InjectionOptions,
    NullingOptions,
    OwnPipeline,
    RawOptions,
    SimulationOptions,
    Tolerance,
)
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.workflow.options import OPTIONS, FitOptions

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def record_flags(
    argument: str,
    record: Any,
    names: Iterable[str] | None = None,
    build: Callable[[dict[str, Any]], Any] | None = None,
) -> Decorator:
    """Add a flag for each option of the dataclass `record`, or for the fields in `names`.

    The command receives the record as `argument`. With `build`, it receives what that makes of
    the text that was typed for each field.
    """
    declared = options_of(record)
    options = {name: declared[name] for name in (declared if names is None else names)}

    def parsed(typed: dict[str, Any]) -> Any:
        return record(**{name: options[name].read(value) for name, value in typed.items()})

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_record(**values: Any) -> Any:
            own = {name: values.pop(option.name) for name, option in options.items()}
            typed = {name: value for name, value in own.items() if value not in (None, ())}
            return command(**values, **{argument: (build or parsed)(typed)})

        for name, option in reversed(options.items()):
            _flag(option, getattr(record, name))(with_record)
        return with_record

    return decorate


def _flag(option: Option, default: Any) -> Decorator:
    spellings = [flag(each) for each in (option.name, option.alias) if each]
    if option.kind == "switch":
        pairs = [f"{each}/--no-{each[2:]}" if default else each for each in spellings]
        return click.option(*pairs, option.name, is_flag=True, default=default, help=option.help)
    kind: click.ParamType = FOLDER if option.metavar == "DIR" else click.STRING
    shown = f"  [default: {default:g}]" if default and isinstance(default, int | float) else ""
    return click.option(
        *spellings,
        option.name,
        type=click.Choice(option.choices, case_sensitive=False) if option.choices else kind,
        metavar=option.metavar or None,
        multiple=option.kind == "repeatable",
        help=option.help + shown,
    )


def fit_flags(names: Iterable[str] = OPTIONS, but: Container[str] = ()) -> Decorator:
    """Add these options of a fit, all by default. The command receives `options`."""
    chosen = [name for name in names if name not in but]
    return record_flags("options", FitOptions, chosen, FitOptions().updated)


_RAW = list(options_of(RawOptions))
reading_flags = record_flags("raw", RawOptions, _RAW[: _RAW.index("search_threshold")])
search_flags = record_flags("raw", RawOptions)
injection_flags = record_flags("grid", InjectionOptions)
nulling_flags = record_flags("nulling", NullingOptions)
candidate_flags = record_flags("tolerance", Tolerance, ["dm", "offset"])
matching_flags = record_flags("tolerance", Tolerance)
pipeline_flags = record_flags("pipeline", OwnPipeline)
simulation_flags = record_flags("setup", SimulationOptions)
scales_flag = record_flags(
    "scales", RunOptions, ["scales"], lambda typed: RunOptions().updated(typed).scales
)
