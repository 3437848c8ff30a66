"""Flags that the commands on raw data share."""

import dataclasses
import functools
import shlex
from collections.abc import Callable
from typing import Any

import click

from lunfit_hpc.cli.common import figure_format_flag, json_flag
from lunfit_hpc.cli.outputs import FILE, FOLDER, plots_flag
from lunfit_hpc.cli.raw_output import Output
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

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _gathered(name: str, record: Any, *options: _Decorator, prefix: str = "") -> _Decorator:
    """Add `options` to a command, and pass their values as one `record` called `name`.

    Each option is named after its field, with `prefix` in front where two records share a name.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(**values: Any) -> Any:
            names = [prefix + field.name for field in dataclasses.fields(record)]
            given = {key.removeprefix(prefix): values.pop(key) for key in names if key in values}
            return function(**values, **{name: record(**given)})

        decorated: Callable[..., Any] = wrapper
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def declared_flags(record: Any, *names: str) -> list[_Decorator]:
    """A flag for each option that the dataclass `record` declares, or for those named."""
    options = options_of(record)
    return [_flag(name, options[name], getattr(record, name)) for name in names or options]


def _flag(name: str, option: Option, default: Any) -> _Decorator:
    spellings = [flag(each) for each in (option.name, option.alias) if each]
    if option.kind == "switch":
        pairs = [f"{each}/--no-{each[2:]}" if default else each for each in spellings]
        return click.option(*pairs, name, is_flag=True, default=default, help=option.help)

    def read(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        return default if value in (None, ()) else option.read(value)

    shown = f"  [default: {default:g}]" if default and isinstance(default, float) else ""
    return click.option(
        *spellings,
        name,
        type=click.Choice(option.choices, case_sensitive=False) if option.choices else str,
        metavar=option.metavar or None,
        multiple=option.kind == "repeatable",
        callback=read,
        help=option.help + shown,
    )


_RAW = list(options_of(RawOptions))
_READING = _RAW[: _RAW.index("search_threshold")]
reading_flags = _gathered("raw", RawOptions, *declared_flags(RawOptions, *_READING))
search_flags = _gathered("raw", RawOptions, *declared_flags(RawOptions))
injection_flags = _gathered("grid", InjectionOptions, *declared_flags(InjectionOptions))
nulling_flags = _gathered("nulling", NullingOptions, *declared_flags(NullingOptions))
[scales_flag] = declared_flags(RunOptions, "scales")
_CANDIDATES = (
    click.option(
        "--dm-tolerance",
        "within_dm",
        type=float,
        help="How far a candidate's DM may be off.  [default: the larger of 10 and 10 %]",
    ),
    click.option(
        "--time-offset",
        "within_offset",
        default=Tolerance.offset,
        help="Seconds by which the candidates' times run late.",
    ),
)
candidate_flags = _gathered("tolerance", Tolerance, *_CANDIDATES, prefix="within_")
matching_flags = _gathered(
    "tolerance",
    Tolerance,
    click.option(
        "--time-tolerance",
        "within_time",
        default=Tolerance.time,
        show_default=True,
        help="Seconds between a candidate and its injection, at most.",
    ),
    *_CANDIDATES,
    prefix="within_",
)


def _arguments(ctx: click.Context, param: click.Parameter, text: str | None) -> tuple[str, ...]:
    try:
        return tuple(shlex.split(text or ""))
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from error


pipeline_flags = _gathered(
    "pipeline",
    OwnPipeline,
    click.option(
        "--write",
        "folder",
        type=FOLDER,
        metavar="DIR",
        help="Keep injected copies of the observations in this folder, with truth.csv.",
    ),
    click.option(
        "--command",
        callback=_arguments,
        help="Your own search, run on each copy without a shell. {file}, {stem}, {dir} and {dm} "
        "are filled in. With {files} it is run once on all the files of a scan.",
    ),
    click.option(
        "--candidates",
        metavar="GLOB",
        help="The command's output, in {dir}; - for what it prints.  [default: *.singlepulse, "
        "*.cand, *.cands, *.csv]",
    ),
    click.option(
        "--timeout", default=OwnPipeline.timeout, show_default=True, help="Seconds for one copy."
    ),
)
_SIMULATION_HELP = {
    "duration": "Seconds of observing time.",
    "period": "Seconds.",
    "nulling_fraction": "Share of rotations without a pulse.",
    "dm": "pc cm⁻³.",
    "width_ms": "The pulses' Gaussian σ.",
    "channels": "Frequency channels.",
    "bits": "1, 2, 4, 8, 16 or 32.",
    "sample_time": "Seconds per spectrum.",
    "top_frequency": "MHz.",
    "bandwidth": "MHz.",
    "bursts_per_minute": "Undispersed interference.",
    "bad_channels": "Share of channels with interference.",
    "wander": "The baseline's rms, over the noise's.",
}
simulation_flags = _gathered(
    "setup",
    SimulationOptions,
    *(
        click.option(
            flag(name), default=getattr(SimulationOptions, name), show_default=True, help=text
        )
        for name, text in _SIMULATION_HELP.items()
    ),
)
observations_argument = click.argument("observations", nargs=-1, required=True, metavar="OBS...")
_TABLE = click.option("--out", type=FILE, required=True, metavar="F.csv", help="The table.")
table_output = _gathered("output", Output, _TABLE, json_flag)
table_and_figures = _gathered("output", Output, _TABLE, plots_flag, figure_format_flag, json_flag)
