"""Pulse stacks as text: PSRCHIVE's `pdv -t`, and lines of bin and value as SIGPROC writes them."""

import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.stack_rows import (
    FEWEST_BINS,
    blank_zapped,
    require_a_stack,
    require_single_pulses,
    rotation_numbers,
    with_gaps,
)
from lunfit_hpc.nulling.records import PulseStack
from lunfit_kernels.arrays import Floats
from lunfit_kernels.raw.words import Singles

_PDV_HEADER = re.compile(
    r"(?m)^[#\s]*File:.*?(?:Src:\s*(\S*)\s+)?Nsub:\s*\d+\s+Nch:\s*(\d+)\s+Npol:\s*(\d+)\s+Nbin:\s*(\d+)"
)
# `# MJD seconds period pulses frequency DM bins site scan source`, above each of SIGPROC's profiles
_SIGPROC_HEADER = re.compile(
    r"(?m)^#\s*(\d{5}(?:\.\d*)?) +(\d+\.\d+) +(\d+\.\d+)(?: +\S+){6} +(\S+) *$"
)
_LABEL = re.compile(r"(?m)^[ \t]*(?:#|File:|MJD\(mid\):).*$")  # `pdv` omits the # unless asked
_SEPARATORS = str.maketrans(",;\xa0\0", "    ")
_SNIFFED_LINES = 400


def is_pdv(start: str) -> bool:
    """Whether text begins as the output of `pdv -t` does."""
    return _PDV_HEADER.search(start) is not None


def is_bins_and_values(start: str) -> bool:
    """Whether text has two columns, of which the first counts up in ones as no energy does."""
    lines = [words for _, words in itertools.islice(_data_lines(start), _SNIFFED_LINES)]
    bins = [_number(words[0]) for words in lines if len(words) == 2]
    if len(bins) < max(FEWEST_BINS, 0.9 * len(lines)):
        return False
    return bool(np.mean(np.diff(np.array(bins, dtype=float)) == 1) > 0.7)


def read_bins_and_values(name: str, text: str, period: float | None = None) -> PulseStack:
    """A new rotation starts wherever the bins start again. Lines that start with # are labels."""
    bins, values = _numbers(name, text, 2).T
    rows = _as_rows(name, text, bins, values)
    require_a_stack(name, *rows.shape)
    blank_zapped(rows)
    headers = _SIGPROC_HEADER.findall(text)
    if len(headers) != len(rows):
        return PulseStack(name, rows, period)
    days, seconds, periods = np.array([header[:3] for header in headers], dtype=float).T
    period = float(np.median(periods)) or period
    numbers = rotation_numbers(name, (days - days[0]) * DAY + seconds, period, len(rows))
    return PulseStack(name, with_gaps(rows, numbers), period, source=headers[0][3])


def read_pdv(name: str, text: str, period: float | None = None) -> PulseStack:
    """Lines of row, channel, bin and each polarisation. Several files' texts may be joined."""
    headers = _PDV_HEADER.findall(text)
    if len({header[1:] for header in headers}) > 1:
        raise InputError(f"{name}: joins archives of different shapes. Give each its own file.")
    source, n_polarisations = headers[0][0], int(headers[0][2])
    table = _numbers(name, text, None)
    if table.shape[1] < 3 + max(n_polarisations, 1):
        raise InputError(
            f"{name}: has {table.shape[1]} columns, too few for the row, the channel, the bin and "
            f"{n_polarisations} polarisation(s). Write it again with `pdv -t`."
        )
    first, *others = (
        _as_rows(name, text, table[:, 2], table[:, 3 + index])
        for index in range(min(max(n_polarisations, 1), 2))
    )
    # `pdv -n` prints one channel of many, so the lines are counted and the header is not trusted.
    channels = table[:: first.shape[1], 1]
    n_channels = len(np.unique(channels))
    if len(first) % n_channels or np.ptp(channels.reshape(-1, n_channels), axis=0).any():
        raise InputError(f"{name}: its rows differ in their channels. It may be truncated.")
    require_a_stack(name, len(first) // n_channels, first.shape[1])
    if period is not None and (durations := re.findall(r"Tsub:\s*(\d+\.?\d*)\s", text)):
        require_single_pulses(name, float(np.median(np.array(durations, dtype=float))), period)
    rows = _summed_channels(first, n_channels)
    if others:
        rows = _total_intensity(rows, _summed_channels(others[0], n_channels), n_polarisations)
    blank_zapped(rows)
    message = (
        f"{name}: its {n_channels} channels were added as they stand, since the text does not say "
        "whether they are dedispersed or zapped. Write it with `pdv -t -F`, or give the archive."
    )
    warnings = (Notice("channels_added", message),) if n_channels > 1 else ()
    return PulseStack(name, rows, period, source=source, warnings=warnings)


def _summed_channels(profiles: Singles, n_channels: int) -> Singles:
    """The mean of each row's channels that are not flat."""
    if n_channels == 1:
        return profiles
    cube = profiles.reshape(-1, n_channels, profiles.shape[1])
    live = np.ptp(cube, axis=2, keepdims=True) > 0
    return np.divide(cube.sum(axis=1, where=live), np.maximum(live.sum(axis=1), 1), dtype="f4")


def _total_intensity(first: Singles, second: Singles, n_polarisations: int) -> Singles:
    """AA + BB, or Stokes I.

    With four polarisations the text does not say whether the second is BB or Q. It is added if
    that makes the mean profile stand out more: BB nearly always does, and Q seldom.
    """
    both = first + second

    def contrast(rows: Singles) -> float:
        rows = rows[np.isfinite(rows).all(axis=1)].astype(float)
        steps = abs(np.diff(rows, axis=1))
        # The median, so that bright pulses do not pass for noise; flat rows are zapped.
        noise = np.median(steps[steps > 0]) ** 2 if steps.any() else 0.0
        return float(rows.mean(axis=0).var() / noise) if noise > 0 else 0.0

    return both if n_polarisations == 2 or contrast(both) > contrast(first) else first


def _data_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that is neither blank nor a label."""
    for number, line in enumerate(io.StringIO(text), 1):
        if not _LABEL.match(line) and (
            words := line.partition("#")[0].translate(_SEPARATORS).split()
        ):
            yield number, words


def _number(word: str) -> float | None:
    try:
        return None if "_" in word or not word.isascii() else float(word)
    except ValueError:
        return None


def _numbers(name: str, text: str, n_columns: int | None) -> Floats:
    """The lines as an array. NumPy reads them; only a fault is sought line by line."""
    lines = _data_lines(text)
    if (first := next(lines, None)) is None:
        raise InputError(f"{name}: has a header but no data. It may be truncated; copy it again.")
    n_columns = n_columns or len(first[1])
    try:
        plain = _LABEL.sub("", text).translate(_SEPARATORS)
        if (table := np.loadtxt(io.StringIO(plain), ndmin=2)).shape[1] == n_columns:
            return table
    except ValueError:
        pass
    for number, words in itertools.chain([first], lines):
        if len(words) != n_columns or None in map(_number, words):
            raise InputError(
                f"{name}:{number}: {' '.join(words)[:60]!r} is not {n_columns} numbers, as the "
                "lines of this pulse stack must be. Correct it, or start it with #."
            )
    raise InputError(f"{name}: cannot be read as a pulse stack. Save it again as plain text.")


def _as_rows(name: str, text: str, bins: Floats, values: Floats) -> Singles:
    """The values as one row for each run through the bins, which must all be alike."""
    restarts = np.flatnonzero(bins[1:] == bins[0])
    n_bins = int(restarts[0]) + 1 if len(restarts) else len(bins)
    expected = bins[0] + np.arange(len(bins)) % n_bins
    if (wrong := np.flatnonzero(bins != expected)).size:
        number, _ = next(itertools.islice(_data_lines(text), wrong[0], None))
        raise InputError(
            f"{name}:{number}: has bin {bins[wrong[0]]:g} where {expected[wrong[0]]:g} is due. In "
            "a pulse stack every rotation has the same bins, in order. Restore the lines."
        )
    if len(bins) % n_bins:
        raise InputError(
            f"{name}: the last rotation has {len(bins) % n_bins} of {n_bins} bins. The file may "
            "be truncated; copy it again, or remove those lines."
        )
    with np.errstate(over="ignore"):
        return values.reshape(-1, n_bins).astype(np.float32)
