"""Streaming an observation through a buffer that fits the processor's cache."""

import numpy as np

from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_kernels.raw.words import aligned_words, transpose

_BLOCK_BYTES = 1 << 20  # about the size of one core's cache


class BlockReader:
    """Holds up to `size` spectra at a time in `words[word, time]`, the kernels' layout."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._columns = -(-observation.spectrum_bytes // 4)
        # Short rows slow the kernels, but wide spectra of floats would outgrow even the last cache.
        fewest = 512 if observation.nbits == 32 else 1024
        self.size = max(_BLOCK_BYTES // (4 * self._columns) // 512 * 512, fewest)
        self._spectra = aligned_words(self.size, self._columns)
        self.words = aligned_words(self._columns, self.size, padded=True)

    def load(self, first: int, count: int) -> None:
        """Read `count` spectra from number `first` on."""
        self._observation.read_words(first, count, self._spectra, self.words)

    def packed(self, count: int) -> Bytes:
        """What `words` now holds, in the file's layout."""
        transpose(self.words, self._columns, count, self._spectra, self._observation.sign_bits)
        return self._spectra[:count].view(np.uint8)[:, : self._observation.spectrum_bytes]
