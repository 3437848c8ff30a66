"""PRESTO's rfifind masks, and whether one belongs to a file.

A mask's header gives the start, the band and the intervals of the data that it was made over. Those
may be one file or a whole scan. Its channel 0 is the lowest frequency.
"""

import functools
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_kernels.arrays import Flags

_HEADER_BYTES = 60  # six doubles and three integers
_SPARE_INTERVALS = 2  # by which a file may outlast its mask; the last interval then goes on


@dataclass(frozen=True, eq=False)
class Rfifind:
    """One mask."""

    name: str
    mjd: float
    interval: float  # s
    lowest: float  # MHz, the middle of channel 0
    channel_width: float  # MHz
    cells: Flags  # by interval and channel

    @property
    def seconds(self) -> float:
        """The time that it covers."""
        return len(self.cells) * self.interval

    @functools.cached_property
    def always(self) -> Flags:
        """The channels that are masked throughout."""
        return self.cells.all(axis=0)

    def check_band(self, observation: Observation) -> list[Notice]:
        """Refuse an observation of another band, and warn if only the channels' widths differ."""
        count, frequencies = self.cells.shape[1], observation.frequencies
        if count != observation.n_channels:
            raise InputError(
                f"{self.name}: is a mask for {count} channels, but {observation.name} has "
                f"{observation.n_channels}. Give the mask made for this file."
            )
        message = (
            f"{self.name}: is a mask for {self.lowest:.6g} to {self._highest:.6g} MHz, but "
            f"{observation.name} has {frequencies.min():.6g} to {frequencies.max():.6g} MHz. Give "
            "the mask made for this file."
        )
        lowest, highest = self._ends_agree(observation)
        if not lowest:
            raise InputError(message)
        return [] if highest else [Notice("mask_band", message)]

    @property
    def _highest(self) -> float:
        return self.lowest + (self.cells.shape[1] - 1) * abs(self.channel_width)

    def _ends_agree(self, observation: Observation) -> tuple[bool, bool]:
        """Whether the lowest and the highest channel are the observation's, to within one.

        Programs differ by half a channel in what a frequency refers to, and some give none.
        """
        if observation.n_channels == 1 or not (self.lowest > 0 and self.channel_width):
            return True, True
        frequencies, allowed = observation.frequencies, 1.01 * abs(self.channel_width)
        return (
            bool(abs(self.lowest - frequencies.min()) <= allowed),
            bool(abs(self._highest - frequencies.max()) <= allowed),
        )

    def covers(self, observation: Observation) -> bool:
        """Whether it was made over this band and over all of this time."""
        start = (observation.mjd - self.mjd) * DAY
        end = start + observation.n_spectra * observation.sample_time
        inside = -self.interval / 2 <= start < self.seconds - observation.sample_time
        inside = inside and end <= self.seconds + _SPARE_INTERVALS * self.interval
        dated = self.mjd > 0 and observation.mjd > 0
        return dated and inside and self._ends_agree(observation)[0]

    def place(self, observation: Observation) -> tuple[int, list[Notice]]:
        """The spectra from the mask's start to the observation's, and any warning about that."""
        if self.covers(observation):
            return round((observation.mjd - self.mjd) * DAY / observation.sample_time), []
        seconds = observation.n_spectra * observation.sample_time
        times = (
            f"{self.name}: is a mask for {self.seconds:.6g} s from MJD {self.mjd:.6f}, but "
            f"{observation.name} lasts {seconds:.6g} s from MJD {observation.mjd:.6f}."
        )
        if not abs(self.seconds - seconds) <= _SPARE_INTERVALS * self.interval:
            raise InputError(f"{times} Give the mask made for this file, or for its whole scan.")
        if not (self.mjd > 0 and observation.mjd > 0):
            return 0, []
        message = (
            f"{times} It was laid on the file from its start, so it may miss the interference and "
            "mask good data. Give the mask made for this file, or a list of channels."
        )
        return 0, [Notice("mask_time", message)]


def is_rfifind(content: bytes, name: str) -> bool:
    """Whether a file is an rfifind mask, which has no signature: is it binary and not text?"""
    header = content[:_HEADER_BYTES]
    wide_text = header.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    return b"\0\0\0" in header and not wide_text and (max(header) > 127 or name.endswith(".mask"))


@functools.lru_cache(maxsize=4)  # every file of a scan asks for the same mask
def read_rfifind(content: bytes, name: str) -> Rfifind:
    """The mask that the file `name` holds, in either byte order."""
    damaged = InputError(f"{name}: is not a whole rfifind mask. Run rfifind again.")
    if len(content) < _HEADER_BYTES + 8 or len(content) % 4:
        raise damaged
    readings = []
    for order in "<>":
        sizes = np.frombuffer(content, f"{order}i4", 3, 48).astype(np.int64)
        if sizes.min() > 0 and 4 * sizes[1] < len(content) and sizes[0] <= 1 << 20:
            readings.append((sizes.prod(dtype=float), order, sizes.tolist()))
    if not readings:
        raise damaged
    _, order, (n_channels, n_intervals, _) = min(readings)
    mjd, interval, lowest, width = numbers = np.frombuffer(content, f"{order}f8", 4, 16).tolist()
    if not (np.abs(numbers).max() < 1e9 and interval > 0):
        raise damaged
    rest = np.frombuffer(content, f"{order}i4", offset=_HEADER_BYTES)

    def take(count: int, limit: int) -> np.ndarray:
        nonlocal rest
        taken, rest = rest[:count], rest[count:]
        if len(taken) != count or ((taken < 0) | (taken >= limit)).any():
            raise damaged
        return taken

    cells = np.zeros((n_intervals, n_channels), dtype=bool)
    cells[:, take(int(take(1, n_channels + 1)[0]), n_channels)] = True
    cells[take(int(take(1, n_intervals + 1)[0]), n_intervals)] = True
    for index, count in enumerate(take(n_intervals, n_channels + 1).tolist()):
        cells[index, slice(None) if count == n_channels else take(count, n_channels)] = True
    if len(rest):
        raise damaged
    return Rfifind(name, mjd, interval, lowest, width, cells)
