"""Streaming an observation through a buffer that fits the processor's cache."""

import numpy as np

from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_kernels.raw.words import Words, transpose

_BLOCK_BYTES = 1 << 20  # about the size of one core's cache
_LINE_WORDS = 16  # one cache line


class BlockReader:
    """Holds up to `size` spectra at a time in `words[word, time]`, the kernels' layout."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._columns = -(-observation.spectrum_bytes // 4)
        self.size = max(_BLOCK_BYTES // (4 * self._columns) // 512, 2) * 512
        self._spectra = aligned_words(self.size, self._columns)
        # Rows a power of two apart would all compete for the same few cache sets.
        self.words = aligned_words(self._columns, self.size + _LINE_WORDS)

    def load(self, first: int, count: int) -> None:
        """Read `count` spectra from number `first` on."""
        observation, rows = self._observation, self._spectra[:count].view(np.uint8)
        if observation.spectrum_bytes % 4:
            rows[:, : observation.spectrum_bytes] = observation.packed(first, count)
        else:
            observation.read_into(first, rows)
        transpose(self._spectra, count, self._columns, self.words, observation.sign_bits)

    def packed(self, count: int) -> Bytes:
        """What `words` now holds, in the file's layout."""
        transpose(self.words, self._columns, count, self._spectra, self._observation.sign_bits)
        return self._spectra[:count].view(np.uint8)[:, : self._observation.spectrum_bytes]


def aligned_words(rows: int, columns: int) -> Words:
    """Zeros that start on a cache line, so that no vector load or store straddles two."""
    memory = np.zeros(rows * columns + _LINE_WORDS, dtype=np.uint32)
    start = -memory.ctypes.data // 4 % _LINE_WORDS
    return memory[start : start + rows * columns].reshape(rows, columns)
