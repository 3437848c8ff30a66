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
from lunfit_hpc.core.options import flag
from lunfit_hpc.raw.options import (
    MASK_ORDERS,
    InjectionOptions,
    OwnPipeline,
    RawOptions,
    SimulationOptions,
    Tolerance,
)

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _NumberList(click.ParamType):
    """Numbers with commas between them, or LOW:HIGH:COUNT in equal ratios."""

    name = "grid"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        if isinstance(value, tuple):
            return value
        try:
            if ":" not in value:
                return tuple(sorted({float(word) for word in value.split(",")}))
            low, high, count = value.split(":")
            ratio, steps = float(high) / float(low), int(count) - 1
            if not (float(low) > 0 and ratio > 1 and 0 < steps < 10_000):
                raise ValueError(value)
            values = (float(low) * ratio ** (step / steps) for step in range(steps + 1))
            return tuple(sorted({float(f"{value:.4g}") for value in values}))
        except (ValueError, ZeroDivisionError):
            self.fail(f"{value!r} is not a number, a list like 2,4,8 or a range like 1:10:20.")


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


_READING = (
    click.option("--dm", type=float, help="The source's DM. Not needed for .dat or .tim."),
    click.option(
        "--mask",
        "masks",
        multiple=True,
        metavar="FILE",
        help="An rfifind .mask or a list of channels; repeatable. {stem} in the name stands for "
        "each observation's own.",
    ),
    click.option(
        "--mask-order",
        type=click.Choice(MASK_ORDERS),
        help="How a list counts channels. PRESTO's lists are lowest-first.",
    ),
    click.option(
        "--auto-mask/--no-auto-mask", default=True, help="Also mask channels that stand out (on)."
    ),
    click.option(
        "--zero-dm-filter/--no-zero-dm-filter",
        "--guard/--no-guard",
        "zero_dm_filter",
        default=True,
        help="Blank bursts of undispersed interference (on).",
    ),
    click.option("--start", type=float, default=0.0, help="Use the data from this second on."),
    click.option("--end", type=float, help="Use them up to this second; negative: from the end."),
    click.option("--downsample", type=int, help="Spectra per sample.  [default: nearest 1 ms]"),
)
_SEARCHING = (
    click.option(
        "--search-threshold",
        default=RawOptions.search_threshold,
        show_default=True,
        help="Lowest boxcar S/N of an event.",
    ),
    click.option(
        "--max-boxcar-ms",
        default=RawOptions.max_boxcar_ms,
        show_default=True,
        help="Widest boxcar; about 2.8 times the Gaussian σ of the widest pulse.",
    ),
)

reading_flags = _gathered("raw", RawOptions, *_READING)
search_flags = _gathered("raw", RawOptions, *_READING, *_SEARCHING)
injection_flags = _gathered(
    "grid",
    InjectionOptions,
    click.option(
        "--width-ms",
        "widths_ms",
        type=_NumberList(),
        default=(),
        help="Gaussian σ to inject: 10, a list 2,5,10 or LOW:HIGH:COUNT.  [default: the mean of "
        "the source's pulses]",
    ),
    click.option(
        "--snr",
        "levels",
        type=_NumberList(),
        default=(),
        help="S/N to inject: a list or LOW:HIGH:COUNT.  [default: find and cover the turn-on]",
    ),
    click.option(
        "--count", type=int, help="Injections in all.  [default: 20000; fewer for little data]"
    ),
)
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
        "are filled in.",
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
