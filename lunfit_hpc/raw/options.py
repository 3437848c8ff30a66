"""How raw data are read and searched, and what is injected. Nothing heavy is imported here."""

import math
import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.options import flag, option, switch

MASK_ORDERS = ("file", "lowest-first")
EMISSION_FORMS = ("gaussian", "lognormal")


def require_positive(name: str, *values: float | None) -> None:
    """Refuse a value of the flag `name` that is given but is not a finite number above 0."""
    for value in values:
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} is {value:g}. Give a number above 0.")


def _masks(value: Any) -> tuple[str, ...]:
    """Files or lists of channels. Several in one text have `;` or `|` between them."""
    if isinstance(value, str):
        return tuple(part.strip() for part in re.split("[;|]", value) if part.strip())
    if isinstance(value, os.PathLike) or not isinstance(value, Iterable):
        return (str(value),)
    return tuple(map(str, value))


def number_grid(value: Any) -> tuple[float, ...]:
    """One number or several, or LOW:HIGH:COUNT in equal ratios."""
    try:
        if not isinstance(value, str):
            numbers = value if isinstance(value, Iterable) else [value]
        elif ":" not in value:
            numbers = re.split(r"\s*[,;|\s]\s*", value.strip())
        else:
            low, high, count = value.split(":")
            ratio, steps = float(high) / float(low), int(count) - 1
            if not (float(low) > 0 and ratio > 1 and 0 < steps < 10_000):
                raise ValueError(value)
            numbers = [f"{float(low) * ratio ** (step / steps):.4g}" for step in range(steps + 1)]
        return tuple(sorted(set(map(float, numbers))))
    except (ValueError, ZeroDivisionError):
        raise ValueError("it is not a number, a list like 2,4,8 or a range like 1:10:20") from None


def command_words(value: str | Iterable[Any]) -> tuple[str, ...]:
    """A command as a list of its words, or as text that is split as a shell would."""
    return tuple(shlex.split(value) if isinstance(value, str) else map(str, value))


def _emission_forms(value: Any) -> tuple[str, ...]:
    words = re.split(r"[,;|\s]+", value.strip()) if isinstance(value, str) else value
    return tuple(map(parsing.one_of(*EMISSION_FORMS), words))


@dataclass(frozen=True)
class RawOptions:
    """How files are read and searched. Real and injected pulses must get the same options."""

    dm: float | None = option(
        parsing.number, "DM", "The source's DM, in pc cm⁻³. Not needed for .dat or .tim."
    )
    masks: tuple[str, ...] = option(
        _masks,
        "FILE",
        "An rfifind .mask or a list of channels; repeatable. {stem} in the name stands for each "
        "observation's own.",
        (),
        name="mask",
    )
    mask_order: str | None = option(
        parsing.one_of(*MASK_ORDERS),
        "",
        "How a list counts channels. PRESTO's lists are lowest-first.",
        choices=MASK_ORDERS,
    )
    auto_mask: bool = switch("Also mask channels that stand out (on).", True)
    zero_dm_filter: bool = switch("Blank bursts of undispersed interference (on).", True, "guard")
    start: float = option(parsing.number, "S", "Use the data from this second on.", 0.0)
    end: float | None = option(
        parsing.number, "S", "Use them up to this second; negative: from the end."
    )
    downsample: int | None = option(
        parsing.count, "K", "Spectra per sample.  [default: nearest 1 ms]"
    )
    # The fields from here on concern the search, which `lunfit nulling` does not make.
    search_threshold: float = option(parsing.number, "SNR", "Lowest boxcar S/N of an event.", 6.0)
    max_boxcar_ms: float = option(
        parsing.number,
        "MS",
        "Widest boxcar; about 2.8 times the Gaussian σ of the widest pulse.",
        130.0,
    )
    min_bandwidth: float = option(
        parsing.number,
        "SHARE",
        "An event that fills less of the band than this is interference; 0 keeps all.",
        0.125,
    )

    def __post_init__(self) -> None:
        for name, value in (("--dm", self.dm), ("--start", self.start)):
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} is {value:g}. Give a number, 0 or above.")
        if self.end is not None and (not math.isfinite(self.end) or 0 <= self.end <= self.start):
            raise InputError(f"--end is {self.end:g}. Give a time after --start, {self.start:g} s.")
        if self.mask_order not in (None, *MASK_ORDERS):
            raise InputError(f"--mask-order must be {' or '.join(MASK_ORDERS)}.")
        if not 3 <= self.search_threshold < math.inf:
            raise InputError(
                f"--search-threshold is {self.search_threshold:g}. Give 3 or more: below that, "
                "noise alone passes it all the time."
            )
        if not 0 <= self.min_bandwidth <= 0.5:
            raise InputError(
                f"--min-bandwidth is {self.min_bandwidth:g}. Give a share of the band, 0 to 0.5."
            )
        require_positive("--downsample", self.downsample)
        require_positive("--max-boxcar-ms", self.max_boxcar_ms)

    def to_dict(self) -> dict[str, Any]:
        """The `settings` of observations.json, where the zero-DM filter has the key `guard`."""
        keys = {"zero_dm_filter": "guard"}
        return {keys.get(name, name): value for name, value in asdict(self).items()}


@dataclass(frozen=True)
class InjectionOptions:
    """The grid of a campaign: `count` pulses shared evenly among all widths and levels."""

    widths_ms: tuple[float, ...] = option(
        number_grid,
        "GRID",
        "Gaussian σ to inject: 10, a list 2,5,10 or LOW:HIGH:COUNT.  [default: the mean of the "
        "source's pulses]",
        (),
        kind="value",
        name="width_ms",
    )
    levels: tuple[float, ...] = option(
        number_grid,
        "GRID",
        "S/N to inject: a list or LOW:HIGH:COUNT.  [default: find and cover the turn-on]",
        (),
        kind="value",
        name="snr",
    )
    count: int | None = option(
        parsing.count,
        "N",
        "Injections in all.  [default: 20000, or fewer for little data; `run` stops once the "
        "selection's error is under 5 % of the variance of ln N]",
    )

    def __post_init__(self) -> None:
        require_positive("--width-ms", *self.widths_ms)
        require_positive("--snr", *self.levels)
        require_positive("--count", self.count)
        cells = max(len(self.widths_ms), 1) * max(len(self.levels), 1)
        if self.count is not None and self.count < cells:
            raise InputError(
                f"--count is {self.count}, but the grid has {cells} points. Raise it, or give "
                "fewer levels and widths."
            )


@dataclass(frozen=True)
class NullingOptions:
    """What `lunfit nulling` is told, beyond the period and how to read its files."""

    per_observation: bool = switch("Also fit each observation alone.")
    emission: tuple[str, ...] = option(
        _emission_forms,
        "",
        "The mixture's pulse energies.  [default: both, weighted by their evidence]",
        EMISSION_FORMS,
        kind="repeatable",
        choices=EMISSION_FORMS,
    )
    on_column: str | None = option(
        parsing.text, "NAME_OR_NUMBER", "The on-pulse energy.  [default: on]"
    )
    off_column: str | None = option(
        parsing.text, "NAME_OR_NUMBER", "The off-pulse one.  [default: off]"
    )


@dataclass(frozen=True)
class Tolerance:
    """How far another pipeline's candidate may lie from a pulse and still be that pulse."""

    time: float = option(
        parsing.number,
        "S",
        "Seconds between a candidate and its injection, at most.",
        0.5,
        name="time_tolerance",
    )
    dm: float | None = option(
        parsing.number,
        "DM",
        "How far a candidate's DM may be off.  [default: the larger of 10 and 10 %]",
        name="dm_tolerance",
    )
    offset: float = option(
        parsing.number,
        "S",
        "Seconds by which the candidates' times run late.",
        0.0,
        name="time_offset",
    )

    def __post_init__(self) -> None:
        require_positive("--time-tolerance", self.time)
        require_positive("--dm-tolerance", self.dm)
        if not math.isfinite(self.offset):
            raise InputError(f"--time-offset is {self.offset:g}. Give it in seconds.")

    def in_dm(self, dm: float) -> float:
        """The tolerance in DM for a pulse at `dm`."""
        return self.dm or max(10.0, 0.1 * dm)


@dataclass(frozen=True)
class OwnPipeline:
    """Where injected copies are written, and the user's search to run on each."""

    folder: Path | None = option(  # noqa: RUF009
        Path,
        "DIR",
        "Keep injected copies of the observations in this folder, with truth.csv.",
        name="write",
    )
    command: tuple[str, ...] = option(
        command_words,
        "TEXT",
        "Your own search, run on each copy without a shell. {file}, {stem}, {dir} and {dm} are "
        "filled in. With {files} it is run once on all the files of a scan.",
        (),
        kind="value",
    )
    candidates: str | None = option(
        str,
        "GLOB",
        "The command's output, in {dir}; - for what it prints.  [default: *.singlepulse, *.cand, "
        "*.cands, *.csv]",
    )
    timeout: float = option(parsing.number, "S", "Seconds for one copy.", 3600.0)

    def __post_init__(self) -> None:
        require_positive("--timeout", self.timeout)
        if self.candidates and not self.command:
            raise InputError("--candidates names the output of --command. Give that too.")


@dataclass(frozen=True)
class SimulationOptions:
    """A pulsar and a telescope, for `lunfit simulate filterbank`."""

    duration: float = option(parsing.number, "S", "Seconds of observing time.", 600.0)
    period: float = option(parsing.number, "S", "The rotation period, in seconds.", 0.5)
    nulling_fraction: float = option(parsing.number, "SHARE", "Rotations without a pulse.", 0.4)
    dm: float = option(parsing.number, "DM", "In pc cm⁻³.", 30.0)
    width_ms: float = option(parsing.number, "MS", "The pulses' Gaussian σ.", 10.0)
    channels: int = option(parsing.count, "N", "Frequency channels.", 64)
    bits: int = option(parsing.count, "N", "1, 2, 4, 8, 16 or 32.", 8)
    sample_time: float = option(parsing.number, "S", "Seconds per spectrum.", 983.04e-6)
    top_frequency: float = option(parsing.number, "MHZ", "The top of the band.", 800.0)
    bandwidth: float = option(parsing.number, "MHZ", "The width of the band.", 400.0)
    bursts_per_minute: float = option(parsing.number, "RATE", "Undispersed interference.", 3.0)
    bad_channels: float = option(parsing.number, "SHARE", "Channels with interference.", 0.05)
    wander: float = option(parsing.number, "X", "The baseline's rms, over the noise's.", 1.0)

    def __post_init__(self) -> None:
        positive = ("duration", "period", "width_ms", "sample_time", "top_frequency", "bandwidth")
        for name in positive:
            require_positive(flag(name), getattr(self, name))
        most = {"nulling_fraction": 1, "bad_channels": 0.4, "dm": 1e5, "wander": 1e3}
        for name, limit in (most | {"bursts_per_minute": 1e4}).items():
            if not 0 <= (value := getattr(self, name)) <= limit:
                raise InputError(f"{flag(name)} is {value:g}. Give 0 to {limit:g}.")
        if self.bits not in (1, 2, 4, 8, 16, 32):
            raise InputError(f"--bits is {self.bits}. Give 1, 2, 4, 8, 16 or 32.")
        if not 2 <= self.channels <= 1 << 16 or self.channels * self.bits % 8:
            raise InputError(f"--channels is {self.channels}. Give a multiple of 8, up to 65536.")
        if self.bandwidth >= self.top_frequency:
            raise InputError("--bandwidth must be less than --top-frequency.")
