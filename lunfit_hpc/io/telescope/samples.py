"""How samples are stored, and whether stored integers are signed."""

from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.binary import BinaryFile

_PLACES = 16  # over the file, from which spectra are taken to judge the samples


@dataclass(frozen=True)
class SampleFormat:
    """One stored number. The defaults are SIGPROC's."""

    nbits: int
    floats: bool = False
    signed: bool = False  # two's complement
    big_endian: bool = False
    high_bits_first: bool = False  # where several samples share a byte

    @property
    def zero_level(self) -> int:
        """The level that stands for the number 0."""
        return 1 << self.nbits - 1 if self.signed else 0

    @property
    def sign_bits(self) -> int:
        """The bits of a 32-bit word to flip so that its samples count up from 0."""
        return sum(self.zero_level << shift for shift in range(0, 32, self.nbits))

    def read(self, file: BinaryFile, bit: int, count: int) -> np.ndarray:
        """`count` samples from this bit of a file on. Integers count up from their lowest level."""
        start, skipped = divmod(bit, 8)
        stored = np.empty(-(-(skipped + count * self.nbits) // 8), dtype=np.uint8)
        file.read_into(start, stored)
        if self.nbits < 8:
            shifts = np.arange(0, 8, self.nbits, dtype=np.uint8)
            shifts = shifts[::-1] if self.high_bits_first else shifts
            by_byte = (np.arange(256, dtype=np.uint8)[:, None] >> shifts) & ((1 << self.nbits) - 1)
            levels = by_byte.take(stored, axis=0).reshape(-1)[skipped // self.nbits :][:count]
        else:
            order, kind = ">" if self.big_endian else "<", "f" if self.floats else "u"
            levels = stored.view(f"{order}{kind}{self.nbits // 8}")
        return levels ^ self.zero_level if self.signed else levels


def spread_over(n_spectra: int, wanted: int) -> list[tuple[int, int]]:
    """The first spectrum and the length of runs that sample a file, about `wanted` in all."""
    length = min(max(wanted // _PLACES, 1), n_spectra)
    firsts = np.linspace(0, n_spectra - length, min(_PLACES, n_spectra // length), dtype=np.int64)
    return [(first, length) for first in firsts.tolist()]


def settle_sign(
    name: str, presumed: SampleFormat, levels: np.ndarray, certain: bool
) -> tuple[SampleFormat, list[Notice]]:
    """Let the noise decide whether integers are signed. `levels[time, channel]` are as `presumed`.

    Under the wrong reading, noise wraps round from the top level to the lowest. Under the right
    one it may instead cross the middle level. Noise that does neither reads alike both ways, and
    the presumption stands. If the header is `certain`, it takes most of the channels to overrule
    it, and there is a warning.
    """
    top, middle = (1 << presumed.nbits) - 1, 1 << presumed.nbits - 1
    reach = middle // 4

    def astride(below: int, above: int) -> np.ndarray:
        """By channel, the fewer of the samples just under one level and just over another."""
        under = (levels >= below - reach) & (levels < below)
        over = (levels > above) & (levels <= above + reach)
        return np.minimum(under.sum(axis=0), over.sum(axis=0))

    # The levels at the two boundaries are left out, because saturated samples pile up there.
    wrapping, crossing = astride(top, 0), astride(middle - 1, middle)
    against = (wrapping > 2 * crossing) & (wrapping > len(levels) / 100)
    if certain:
        needed = np.count_nonzero(np.ptp(levels, axis=0)) // 2
    else:
        # A few samples count too, unless a bright pulse may have crossed the middle to get there.
        against |= wrapping > 20 * crossing + 2
        needed = np.count_nonzero(crossing > 2 * wrapping)
    if np.count_nonzero(against) <= needed:
        return presumed, []
    stated, found = ("signed", "unsigned") if presumed.signed else ("unsigned", "signed")
    message = (
        f"{name}: by its header the samples are {stated}, but their noise then wraps round, so "
        f"they were read as {found}. Fix the header, since other programs will misread it."
    )
    notices = [Notice("sample_sign", message)] if certain else []
    return replace(presumed, signed=not presumed.signed), notices
