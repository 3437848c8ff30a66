"""Files whose samples must be scaled, and summed over polarisations, to give total intensity."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lunfit_hpc.io.telescope.binary import BinaryFile
from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.io.telescope.samples import SampleFormat
from lunfit_kernels.raw.scaling import scale_levels
from lunfit_kernels.raw.words import Singles, Words, aligned_words, transpose


class StoredSpectra(NamedTuple):
    """Spectra that lie together in a file and share their scales."""

    first: int
    length: int
    bit: int  # of the file, at which the first begins
    scales: Singles  # of the levels, by summed polarisation and channel
    offsets: Singles  # of the sum, by channel


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledFile(Observation):
    """Total intensity as floats, from samples stored by time, then polarisation, then channel.

    Spectra that the file lacks read as zeros.
    """

    nbits: int = 32
    file: BinaryFile
    stored_as: SampleFormat
    n_polarisations: int

    @abstractmethod
    def _stored(self, first: int, last: int) -> Iterator[StoredSpectra]:
        """Where the spectra from `first` to `last` are, in order."""

    @property
    def _stored_bits(self) -> int:
        """The size of one spectrum in the file, with all its polarisations."""
        return self.n_polarisations * self.n_channels * self.stored_as.nbits

    def read_into(self, first: int, spectra: Bytes) -> None:
        intensity, shape = spectra.view(np.float32), (-1, self.n_polarisations, self.n_channels)
        intensity[:] = 0
        for part in self._stored(first, first + len(spectra)):
            levels = self.stored_as.read(self.file, part.bit, part.length * shape[1] * shape[2])
            target = intensity[part.first - first :][: part.length]
            target += part.offsets
            with np.errstate(over="ignore", invalid="ignore"):  # corrupt floats are left out later
                for polarisation, scales in enumerate(part.scales):
                    target += levels.reshape(shape)[:, polarisation] * scales

    def read_words(self, first: int, count: int, spare: Words, words: Words) -> None:
        stored_as, (width, leftover) = self.stored_as, divmod(self._stored_bits, 32)
        if stored_as.nbits > 8 or leftover or width > spare.shape[1]:
            super().read_words(first, count, spare, words)
            return
        intensity, filled = words.view(np.float32), 0
        for part in self._stored(first, first + count):
            packed = spare.reshape(-1)[: part.length * width].reshape(-1, width)
            self.file.read_into(part.bit // 8, packed)
            summed = -(-part.scales.size * stored_as.nbits // 32)  # words
            levels = aligned_words(summed, part.length, zeroed=False, padded=True)
            transpose(packed, part.length, summed, levels, stored_as.sign_bits)
            start = part.first - first
            intensity[:, filled:start] = 0
            scale_levels(
                levels, part.length, stored_as.nbits, stored_as.high_bits_first,
                part.scales, part.offsets, intensity, start,
            )  # fmt: skip
            filled = start + part.length
        intensity[:, filled:count] = 0
