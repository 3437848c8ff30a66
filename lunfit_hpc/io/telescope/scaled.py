"""Files whose samples must be scaled, and summed over polarisations, to give total intensity."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lunfit_hpc.io.telescope.binary import BinaryFile
from lunfit_hpc.io.telescope.observation import Bytes, Levels, Observation
from lunfit_hpc.io.telescope.samples import SampleFormat
from lunfit_kernels.raw.words import Singles, aligned_words, transpose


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

    def levels(self, first: int, last: int) -> Iterator[Levels] | None:
        if self.stored_as.nbits > 8 or self._stored_bits % 32:
            return None
        return map(self._transposed, self._stored(first, last))

    def _transposed(self, part: StoredSpectra) -> Levels:
        nbits, high_bits_first = self.stored_as.nbits, self.stored_as.high_bits_first
        packed = aligned_words(part.length, self._stored_bits // 32, zeroed=False)
        self.file.read_into(part.bit // 8, packed)
        # The polarisations that are not summed come last, and are left behind.
        words = aligned_words(-(-part.scales.size * nbits // 32), part.length, False, padded=True)
        transpose(packed, part.length, len(words), words, self.stored_as.sign_bits)
        return Levels(
            part.first, part.length, words, nbits, high_bits_first, part.scales, part.offsets
        )
