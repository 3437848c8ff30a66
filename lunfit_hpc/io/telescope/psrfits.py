"""Search-mode PSRFITS: each row of the SUBINT table holds NSBLK spectra, with scales of its own.

A sample stands for (DATA − |ZERO_OFF|) × DAT_SCL + DAT_OFFS, at every bit depth, as in PRESTO.
DAT_WTS serves only as a mask. The search weights the channels by their own noise, and a weight
that changed between rows would make a step in the baseline.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.observation import Observation, is_a_band
from lunfit_hpc.io.telescope.packed import size_warning
from lunfit_hpc.io.telescope.pointing import position_from_text
from lunfit_hpc.io.telescope.psrfits_times import place_rows, scan_start
from lunfit_hpc.io.telescope.samples import SampleFormat, settle_sign, spread_over
from lunfit_hpc.io.telescope.scaled import ScaledFile, StoredSpectra
from lunfit_hpc.io.telescope.subint import SubintTable, number_in, open_subint, text_in
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.raw.words import Singles

_GROUP_SCALES, _KEPT_GROUPS = 1 << 15, 256  # scales read at once; this keeps up to 75 MB of them
_SAMPLED = 1 << 16  # samples from which the sign is judged


class _Scales(NamedTuple):
    """For some rows: total intensity is offsets + Σ scales × level, and 0 where not `usable`."""

    scales: Singles  # by row, summed polarisation and channel
    offsets: Singles  # by row and channel
    usable: Flags  # by row and channel


class _RowScales:
    """The scales of all the rows, read a group at a time as they are needed."""

    def __init__(self, table: SubintTable, stored_as: SampleFormat) -> None:
        self._table, data = table, table.column("DATA")
        self.rows_per_group = max(_GROUP_SCALES // (table.n_polarisations * table.n_channels), 1)
        # The number in DATA is `gain` × level + `lowest`. FITS may scale a column, too.
        self._gain, self._lowest = data.scale, data.zero - data.scale * stored_as.zero_level
        self._lowest -= abs(number_in(table.header, "ZERO_OFF") or 0)
        self._groups: dict[int, _Scales] = {}

    def group(self, index: int) -> _Scales:
        if index not in self._groups:
            if len(self._groups) == _KEPT_GROUPS:
                del self._groups[next(iter(self._groups))]
            self._groups[index] = self._read(index)
        return self._groups[index]

    def _read(self, index: int) -> _Scales:
        table, size = self._table, self.rows_per_group
        rows, summed = slice(index * size, (index + 1) * size), slice(table.n_summed)
        with np.errstate(all="ignore"):
            scales = table.scales(rows)[:, summed]
            offsets = (table.offsets(rows)[:, summed] + self._lowest * scales).sum(axis=1)
            gains, levels = (self._gain * scales).astype(np.float32), offsets.astype(np.float32)
        usable = (table.weights(rows) > 0) & np.isfinite(levels)
        usable &= np.isfinite(gains).all(axis=1) & gains.any(axis=1)
        gains = np.ascontiguousarray(np.where(usable[:, None], gains, 0))
        return _Scales(gains, np.where(usable, levels, 0), usable)


@dataclass(frozen=True, eq=False, kw_only=True)
class Psrfits(ScaledFile):
    """Total intensity as floats, with the file's scales and offsets applied."""

    table: SubintTable
    per_row: int  # spectra
    firsts: Integers  # each row's first spectrum

    @functools.cached_property
    def _scales(self) -> _RowScales:
        return _RowScales(self.table, self.stored_as)

    @functools.cached_property
    def _stretches(self) -> tuple[Integers, Integers, list[Flags]]:
        """The first and last spectra, and the usable channels, of each run of like rows."""
        lows: list[int] = []
        highs: list[int] = []
        masks: list[Flags] = []
        size = self._scales.rows_per_group
        for row, first in enumerate(self.firsts.tolist()):
            usable = self._scales.group(row // size).usable[row % size]
            last = min(first + self.per_row, self.n_spectra)
            if highs and highs[-1] == first and np.array_equal(usable, masks[-1]):
                highs[-1] = last
            elif usable.any():
                lows.append(first)
                highs.append(last)
                masks.append(usable)
        return np.array(lows, dtype=np.int64), np.array(highs, dtype=np.int64), masks

    def stretches(self, first: int, last: int) -> Iterator[tuple[int, int, Flags]]:
        lows, highs, masks = self._stretches
        for index in range(highs.searchsorted(first, "right"), lows.searchsorted(last)):
            yield max(int(lows[index]), first), min(int(highs[index]), last), masks[index]

    def _stored(self, first: int, last: int) -> Iterator[StoredSpectra]:
        ends = self.firsts.searchsorted((first - self.per_row + 1, last))
        for row in range(*ends.tolist()):
            begins = int(self.firsts[row])
            low, high = max(begins, first), min(begins + self.per_row, last)
            bit = 8 * self.table.position("DATA", row) + (low - begins) * self._stored_bits
            index, within = divmod(row, self._scales.rows_per_group)
            scales, offsets, _ = self._scales.group(index)
            yield StoredSpectra(low, high - low, bit, scales[within], offsets[within])


def open_psrfits(name: str) -> Observation:
    """Read and check the headers, and the time and weights of each row."""
    with open_subint(name) as table:
        if table.is_folded:
            raise InputError(
                f"{name}: is already folded. Give single pulses to `lunfit nulling`, or give the "
                "search-mode data."
            )
        presumed, per_row = _layout(table)
        sample_time = _sample_time(table, per_row)
        day, seconds = scan_start(table)
        delay, firsts, about_times = place_rows(table, per_row, sample_time)
        mjd = day + (seconds + delay) / DAY
        n_spectra, about_length = _count_spectra(table, per_row, firsts)
        stored_as, about_sign = _settled(table, presumed, per_row)
        observation = Psrfits(
            name=name,
            frequencies=_frequencies(table),
            sample_time=sample_time,
            n_spectra=n_spectra,
            mjd=mjd,
            mjd_remainder=seconds + delay - (mjd - day) * DAY,
            source=table.source,
            position=position_from_text(*(text_in(table.primary, key) for key in ("RA", "DEC"))),
            telescope=text_in(table.primary, "TELESCOP"),
            beam=text_in(table.primary, "IBEAM"),
            warnings=(*about_times, *about_length, *about_sign),
            file=table.file,
            stored_as=stored_as,
            n_polarisations=table.n_polarisations,
            table=table,
            per_row=per_row,
            firsts=firsts,
        )
        if not any(observation.stretches(0, n_spectra)):
            raise InputError(
                f"{name}: every channel of every row has a DAT_WTS or DAT_SCL of 0. Check those."
            )
        return observation


def _layout(table: SubintTable) -> tuple[SampleFormat, int]:
    """The format of a sample by the header, and the spectra in a row.

    DATA is always ordered by time, polarisation and channel, so its TDIM is not needed.
    """
    data, width = table.column("DATA"), table.n_polarisations * table.n_channels
    typed = data.kind.itemsize > 1  # bytes may hold samples of any size
    nbits = 8 * data.kind.itemsize if typed else int(number_in(table.header, "NBITS") or 8)
    if nbits not in (1, 2, 4, 8, 16, 32, 64):
        raise InputError(f"{table.name}: has samples of {nbits} bits. Fix NBITS.")
    per_row = int(number_in(table.header, "NSBLK") or max(8 * data.size // (width * nbits), 1))
    if -(-per_row * width * nbits // 8) != data.size:
        raise InputError(
            f"{table.name}: DATA has {data.size} bytes in a row, which is not NSBLK × NPOL × NCHAN "
            f"= {per_row} × {table.n_polarisations} × {table.n_channels} samples of {nbits} bits. "
            "Fix the header."
        )
    floats = data.kind.kind == "f" if typed else nbits >= 32
    # FITS's wider integers are signed, and so are those of a column that TZERO makes unsigned.
    signed = nbits > 8 or (number_in(table.header, "SIGNINT") == 1 and not data.zero)
    if nbits == 16 and abs(number_in(table.header, "ZERO_OFF") or 0) >= 2**15 - 1:
        signed = bool(data.zero)
    # The 1-bit filterbank at Parkes filled its bytes from the other end.
    high_bits_first = not (nbits == 1 and text_in(table.primary, "BACKEND") == "FB_1BIT")
    signed &= nbits > 1 and not floats
    return SampleFormat(nbits, floats, signed, True, high_bits_first), per_row


def _settled(
    table: SubintTable, presumed: SampleFormat, per_row: int
) -> tuple[SampleFormat, list[Notice]]:
    """The format, with the sign that the first polarisation's noise shows."""
    if presumed.nbits not in (4, 8, 16):
        return presumed, []
    width = table.n_polarisations * table.n_channels
    rows = [row for row, _ in spread_over(table.n_rows, 1)]
    length = min(max(_SAMPLED // width, 64) // len(rows), per_row)
    runs = [presumed.read(table.file, 8 * table.position("DATA", r), length * width) for r in rows]
    levels = np.concatenate(runs).reshape(-1, width)[:, : table.n_channels]
    settled, notices = settle_sign(table.name, presumed, levels, certain=True)
    # Without SIGNINT, 16 bits are unsigned by PSRFITS and signed by FITS, so neither is a fault.
    undecided = presumed.nbits == 16 and number_in(table.header, "SIGNINT") != 1
    return settled, [] if undecided else notices


def _sample_time(table: SubintTable, per_row: int) -> float:
    seconds = number_in(table.header, "TBIN")
    if seconds is None and (durations := table.per_row("TSUBINT")) is not None:
        seconds = float(durations[0]) / per_row
    if seconds is None or not 0 < seconds < np.inf:
        raise InputError(f"{table.name}: TBIN does not give the sample time. Fix the header.")
    return seconds


def _count_spectra(table: SubintTable, per_row: int, firsts: Integers) -> tuple[int, list[Notice]]:
    """Up to the last valid spectrum. NSTOT counts them, since the last row may be partly filled."""
    stored, causes = table.n_rows * per_row, []
    valid = int(number_in(table.header, "NSTOT") or 0)
    # Writers that do not count leave 0 or 1, and some count the whole scan.
    valid = valid if 1 < valid < stored else stored
    if valid <= stored - per_row:
        causes.append(f"NSTOT says that {valid} of its {stored} samples are valid.")
    if table.uncounted_rows:
        causes.append(f"NAXIS2 leaves out its last {table.uncounted_rows} rows.")
    row, within = divmod(valid - 1, per_row)
    notices = [size_warning(table.name, " ".join(causes))] if causes else []
    return int(firsts[row]) + within + 1, notices


def _frequencies(table: SubintTable) -> Floats:
    """DAT_FREQ, with any unset ones on the line through the rest; or else the header's band."""
    channels = np.arange(table.n_channels)
    frequencies = table.frequencies() if table.has("DAT_FREQ") else np.full(len(channels), np.nan)
    known = np.isfinite(frequencies)
    if not known.all():
        if known.sum() > 1:
            line = np.polynomial.Polynomial.fit(channels[known], frequencies[known], 1)(channels)
        else:
            centre = number_in(table.primary, "OBSFREQ") or np.nan
            step = number_in(table.header, "CHAN_BW") or 0
            line = centre + step * (channels - channels.mean())
        frequencies = np.where(known, frequencies, line)
    if not is_a_band(frequencies):
        raise InputError(
            f"{table.name}: DAT_FREQ does not give {table.n_channels} distinct positive "
            "frequencies in order. Fix it, or copy the file again if it is damaged."
        )
    return frequencies
