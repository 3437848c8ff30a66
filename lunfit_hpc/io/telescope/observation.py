"""What the pipeline needs to know of an observation, whatever its file format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.pointing import Position
from lunfit_kernels.arrays import Flags, Floats
from lunfit_kernels.raw.words import Singles, Words

Bytes = NDArray[np.uint8]
_FREQUENCIES = 1e-3, 1e12  # MHz; beyond these a header is damaged


def is_a_band(frequencies: Floats) -> bool:
    """Whether these can be channels' frequencies in MHz: all rising, or all falling."""
    if not ((frequencies > _FREQUENCIES[0]) & (frequencies < _FREQUENCIES[1])).all():
        return False
    steps = np.diff(frequencies)
    return bool((steps > 0).all() or (steps < 0).all())


class Levels(NamedTuple):
    """Spectra as integers, whose total intensity is `offsets` + Σ `scales` × level."""

    first: int
    length: int
    words: Words  # by word and time, with one polarisation's channels after another's
    nbits: int
    high_bits_first: bool  # where several levels share a byte
    scales: Singles  # by summed polarisation and channel
    offsets: Singles  # by channel


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation(ABC):
    """A sequence of spectra, evenly spaced in time. A dedispersed series has one channel.

    Spectra that the file lacks keep their numbers, so that the later ones keep their times.
    """

    name: str  # as the user gave it
    frequencies: Floats  # MHz, in the file's order
    sample_time: float  # s
    n_spectra: int
    nbits: int  # 32 means floats
    signed: bool = False
    mjd: float = 0.0  # of the first spectrum
    mjd_remainder: float = 0.0  # s to add to `mjd`, which as one float resolves only 0.6 µs
    barycentred: bool = False  # whether `mjd` and the samples refer to the barycentre
    source: str = ""
    position: Position | None = None
    telescope: str = ""  # as the file names it; empty where it does not
    beam: str = ""  # of a receiver that has several; empty where the file does not say
    dm: float | None = None  # at which a series was dedispersed, where its file says
    warnings: tuple[Notice, ...] = ()

    @abstractmethod
    def read_into(self, first: int, spectra: Bytes) -> None:
        """Fill the contiguous rows of `spectra` with packed spectra, from number `first` on."""

    def levels(self, first: int, last: int) -> Iterator[Levels] | None:
        """The stored levels behind these spectra of floats, which are quicker to work on.

        None where there are none that the kernels can take. Missing spectra are left out.
        """
        return None

    def stretches(self, first: int, last: int) -> Iterator[tuple[int, int, Flags]]:
        """The ranges of spectra between `first` and `last` that hold data, in order.

        Each comes with a flag for every channel, which is false where the file itself masks it.
        What `read_into` gives for any other cell is a filler, and must not be used.
        """
        yield first, last, np.ones(self.n_channels, dtype=bool)

    def seconds_after(self, other: "Observation") -> float:
        """The time from the first spectrum of `other` to the first of this one."""
        return (self.mjd - other.mjd) * DAY + (self.mjd_remainder - other.mjd_remainder)

    @property
    def n_channels(self) -> int:
        """Channels in one spectrum."""
        return len(self.frequencies)

    @property
    def spectrum_bytes(self) -> int:
        """Size of one packed spectrum."""
        return self.n_channels * self.nbits // 8

    @property
    def sign_bits(self) -> int:
        """The bits of a 32-bit word to flip so that its samples count up from 0."""
        return {8: 0x80808080, 16: 0x80008000}[self.nbits] if self.signed else 0

    def packed(self, first: int, count: int) -> Bytes:
        """`count` spectra as they are stored."""
        spectra = np.empty((count, self.spectrum_bytes), dtype=np.uint8)
        self.read_into(first, spectra)
        return spectra

    def unpack(self, spectra: Bytes) -> Singles:
        """Samples by time and channel, with integers counted up from their lowest level."""
        if self.nbits == 32:
            return spectra.view("<f4")
        if self.nbits < 8:
            shifts = np.arange(0, 8, self.nbits, dtype=np.uint8)
            levels = (np.arange(256, dtype=np.uint8)[:, None] >> shifts) & ((1 << self.nbits) - 1)
            return levels.astype(np.float32).take(spectra, axis=0).reshape(len(spectra), -1)
        samples = spectra.view(f"<u{self.nbits // 8}")
        return (samples ^ (1 << self.nbits - 1) if self.signed else samples).astype(np.float32)
