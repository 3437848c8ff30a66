"""One segment of an observation, masked, dedispersed and averaged over the band."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.raw.blocks import BlockReader
from lunfit_hpc.raw.preparation import PADDING_SPECTRA, PreparedObservation
from lunfit_hpc.raw.search import Whitened, whiten
from lunfit_hpc.raw.zero_dm import undispersed_bursts
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.raw.dedispersion import downsample
from lunfit_kernels.raw.words import Singles, aligned_words

_LEAST_COVERAGE = 0.5  # of the unmasked band; with less, a sample is not observing time


@dataclass(frozen=True, eq=False)
class Series:
    """A segment with a margin on each side. Index 0 is sample `first` of the whole series."""

    prepared: PreparedObservation
    first: int
    own: slice  # the indices that belong to this segment and to no other
    values: Floats  # weighted mean over the unmasked cells; NaN where too few are left
    cells: Floats  # how many cells each value is the mean of
    blank: Flags  # by spectrum, from the first of sample `first`: padding or interference
    bursts: Integers  # the index at which each burst begins that the zero-DM filter blanked

    def whitened(self, values: Floats) -> Whitened:
        """Prepare this series' values, with or without injected pulses, for the search."""
        return _whitened(values, self.cells, self.prepared.widest)

    def pieces(self) -> Iterator[tuple[int, int, Singles]]:
        """The ranges of spectra behind the series, with their channels' weights."""
        origin = self.first * self.prepared.downsample
        for first, last in (origin + runs(~self.blank)).tolist():
            yield from self.prepared.pieces(first, last)


def dedisperse(prepared: PreparedObservation, segment: int) -> Series:
    """Dedisperse one segment, then subtract the spectra that are padding or interference."""
    low, high = prepared.edges[segment : segment + 2].tolist()
    first = max(low - prepared.window, prepared.first)
    last = min(high + prepared.window, prepared.last)
    sums = _Sums(prepared, first, last)

    # Padding shows as a run of spectra whose sum over the band does not change.
    level = sums.zero_dm
    repeats = runs(abs(np.diff(level)) <= 1e-5 * (1 + abs(level[1:])))
    repeats[:, 1] += 1
    sums.blank_out(repeats[np.diff(repeats)[:, 0] >= PADDING_SPECTRA])
    bursts = np.empty((0, 2), dtype=np.int64)
    if prepared.options.zero_dm_filter and prepared.sweep > 0:
        bursts = _undispersed_bursts(sums, prepared)
        sums.blank_out(bursts * prepared.downsample)
    inside = (bursts[:, 0] >= low - first) & (bursts[:, 0] < high - first)
    own = slice(low - first, high - first)
    return Series(prepared, first, own, *sums.dedispersed(), sums.blank, bursts[inside, 0])


def runs(flags: Flags) -> Integers:
    """Rows of (first, last) for each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class _Sums:
    """Sums over the band at the source's DM and at DM 0, with the number of cells in each."""

    def __init__(self, prepared: PreparedObservation, first: int, last: int) -> None:
        self._prepared, self._origin = prepared, first * prepared.downsample
        self._reader = BlockReader(prepared.observation)
        self._leads = prepared.sweep - prepared.delays
        length = (last - first) * prepared.downsample + prepared.sweep
        self.zero_dm = aligned_words(1, length)[0].view(np.float32)
        self.blank = np.zeros(length, dtype=bool)
        self._swept = np.zeros(length + prepared.sweep, dtype=np.float32)
        # By spectrum, how many more cells each kind of sum has than it had at the one before.
        self._zero_dm_changes = np.zeros(length + 1, dtype=np.int32)
        self._swept_changes = np.zeros(length + prepared.sweep + 1, dtype=np.int32)
        self._baselines = prepared.baselines(self._origin, self._origin + length)
        self._add(0, length, 1)

    def _add(self, first: int, last: int, sign: int) -> None:
        prepared, reader, origin = self._prepared, self._reader, self._origin
        for low, high, weights in prepared.pieces(origin + first, origin + last):
            means = self._baselines[prepared.band_at(low)]
            signed, leads = sign * weights, self._leads[weights != 0]
            for start in range(low - origin, high - origin, reader.size):
                count = min(reader.size, high - origin - start)
                swept, zero_dm = self._swept[start:], self.zero_dm[start:]
                reader.dedisperse(
                    origin + start, count, (signed, means, self._leads), swept, zero_dm
                )
            for end, change in ((low - origin, sign), (high - origin, -sign)):
                self._zero_dm_changes[end] += change * len(leads)
                np.add.at(self._swept_changes, end + leads, np.int32(change))

    def blank_out(self, ranges: Integers) -> None:
        """Take spectra out again. Dedispersion is linear, so only those are read again."""
        wanted = np.zeros_like(self.blank)
        for first, last in ranges.tolist():
            wanted[max(first, 0) : last] = True
        for first, last in runs(wanted & ~self.blank).tolist():
            self._add(first, last, -1)
        self.blank |= wanted

    def dedispersed(self) -> tuple[Floats, Floats]:
        """The downsampled mean at the source's DM, and its number of cells."""
        sweep, length = self._prepared.sweep, len(self.zero_dm)
        changes = self._swept_changes[sweep:].copy()
        changes[0] += self._swept_changes[:sweep].sum()
        return self._mean(self._swept[sweep:length], changes)

    def undispersed(self) -> tuple[Floats, Floats]:
        """The same at DM 0."""
        return self._mean(self.zero_dm, self._zero_dm_changes)

    def _mean(self, sums: Singles, changes: np.ndarray) -> tuple[Floats, Floats]:
        factor = self._prepared.downsample
        channels = min(np.count_nonzero(band.weights) for band in self._baselines)
        means, cells = np.empty((2, len(sums) // factor))
        downsample(sums, changes, factor, _LEAST_COVERAGE * factor * channels, means, cells)
        return means, cells


def _whitened(values: Floats, cells: Floats, widest: int) -> Whitened:
    return whiten(values, widest, np.sqrt(cells) if np.ptp(cells) else None)


def _undispersed_bursts(sums: _Sums, prepared: PreparedObservation) -> Integers:
    """The spans, in samples, that the zero-DM filter blanks."""
    values, cells = sums.undispersed()

    def undispersed(left_out: Flags | None) -> Whitened:
        kept = values if left_out is None else np.where(left_out, np.nan, values)
        return _whitened(kept, cells, prepared.widest)

    def dedispersed() -> Whitened:
        return _whitened(*sums.dedispersed(), prepared.widest)

    sweep = prepared.sweep / prepared.downsample
    return undispersed_bursts(undispersed, dedispersed, sweep, prepared.widest)
