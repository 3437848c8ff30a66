"""An event's spectrum: the data along its sweep, summed in sub-bands."""

import numpy as np

from lunfit_hpc.raw.blocks import BlockReader
from lunfit_hpc.raw.series import Series
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw import subbands


def subband_of(n_channels: int, most: int) -> Integers:
    """The sub-band of each channel, when the band is cut into at most `most` equal parts."""
    return np.arange(n_channels) * min(most, n_channels) // n_channels


def subband_sums(
    series: Series, spans: Integers, subband: Integers, dedispersed: bool = True
) -> tuple[Floats, Floats]:
    """Sums of weight × (sample − mean), and their numbers of cells, by span and sub-band.

    `spans` are rows of (first, last) in samples of `series`, and `subband` is each channel's. The
    cells are those that the series is the mean of, so a cell's variance is about 1.
    """
    prepared = series.prepared
    delays = prepared.delays * dedispersed
    order = np.argsort(spans[:, 0], kind="stable")
    spectra = (series.first + spans[order]) * prepared.downsample
    # Rising, unlike the spans' own ends, so that a block's spans can be found by bisection.
    ends = np.maximum.accumulate(spectra[:, 1]) + delays.max()
    sums, cells = np.zeros((2, len(spans), subband.max() + 1))
    reader = BlockReader(prepared.observation)
    for low, high, weights in series.pieces():
        means = prepared.band_at(low).means
        while (next_span := np.searchsorted(ends, low, side="right")) < len(spans):
            low = max(low, int(spectra[next_span, 0]))
            if low >= high:
                break
            here = slice(next_span, np.searchsorted(spectra[:, 0], min(low + reader.size, high)))
            count = min(reader.size, high - low, int(ends[here.stop - 1]) - low)
            reader.load(low, count)
            subbands.accumulate(
                reader.words, count, prepared.observation.nbits, weights, means,
                delays, subband, spectra[here] - low, sums[here], cells[here],
            )  # fmt: skip
            low += count
    as_given = np.argsort(order)
    return sums[as_given], cells[as_given]
