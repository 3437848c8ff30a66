"""Streaming an observation through a buffer that fits the processor's cache."""

import numpy as np

from lunfit_hpc.io.telescope.observation import Bytes, Levels, Observation
from lunfit_kernels.arrays import Integers
from lunfit_kernels.raw import dedispersion, scaling
from lunfit_kernels.raw.words import Singles, aligned_words, transpose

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
        ones = np.ones(observation.n_channels, dtype=np.float32)
        self._unscaled = ones[None], 0 * ones  # scales and offsets

    def load(self, first: int, count: int) -> None:
        """Read `count` spectra from number `first` on."""
        observation, rows = self._observation, self._spectra[:count].view(np.uint8)
        if (parts := observation.levels(first, first + count)) is not None:
            floats, filled = self.words.view(np.float32), 0
            for part in parts:
                floats[:, filled : part.first - first] = 0
                scaling.scale_levels(*part[1:], floats, part.first - first)
                filled = part.first - first + part.length
            floats[:, filled:count] = 0
            return
        if observation.spectrum_bytes % 4:
            rows[:, : observation.spectrum_bytes] = observation.packed(first, count)
        else:
            observation.read_into(first, rows)
        transpose(self._spectra, count, self._columns, self.words, observation.sign_bits)

    def dedisperse(
        self,
        first: int,
        count: int,
        channels: tuple[Singles, Singles, Integers],
        series: Singles,
        zero_dm: Singles,
    ) -> None:
        """Add `count` spectra to the sums, as in `dedispersion`.

        `channels` are their weights, means and leads. Stored levels are summed as they are, since
        floats take four times the room in the cache.
        """
        nbits, parts = self._observation.nbits, self._observation.levels(first, first + count)
        if parts is None:
            self.load(first, count)
            if nbits == 32:
                floats = self.words.view(np.float32)
                dedispersion.dedisperse_floats(count, floats, *channels, series, zero_dm)
                return
            parts = iter([Levels(first, count, self.words, nbits, False, *self._unscaled)])
        for part in parts:
            start = part.first - first
            dedispersion.dedisperse_levels(*part[1:], *channels, series[start:], zero_dm[start:])

    def packed(self, count: int) -> Bytes:
        """What `words` now holds, in the file's layout."""
        transpose(self.words, self._columns, count, self._spectra, self._observation.sign_bits)
        return self._spectra[:count].view(np.uint8)[:, : self._observation.spectrum_bytes]
