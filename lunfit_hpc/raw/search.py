"""The boxcar search of a dedispersed series: one event per pulse."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.raw import boxcar, whitening

# Events this bright are kept out of baselines and noise estimates, even if they are not reported.
FAINT_SNR = 4.5
_BLOCKS_PER_NOISE = 9  # the baseline follows single blocks; the noise is pooled over this many
_CLIP = 4.0  # σ; samples are clipped here, so that a spike cannot inflate the noise
# Crowded pulses hide each other, so the baseline is refined in rounds that each find more of them.
# That goes on while pulses cover more than the first share of the samples and grow by the second.
_CROWDED, _SETTLED, _MOST_ROUNDS = 0.08, 0.01, 6


@dataclass(frozen=True, eq=False)
class Events:
    """Boxcars in order of time. Positions are samples of the series that was searched."""

    centre: Floats
    width: Integers
    snr: Floats
    spans: Integers  # rows of (first, last): the pulse with its wings
    taken: Flags  # by sample: within some event's span


@dataclass(frozen=True, eq=False)
class Whitened:
    """A series with its baseline removed and unit noise, ready for boxcars."""

    total: Floats  # running sum, from 0
    widths: Integers
    noises: Floats  # of a sum over each width

    def events(self, threshold: float) -> Events:
        """The best boxcar of each pulse above `threshold`."""
        found = np.empty((int((len(self.total) // self.widths + 1).sum()), 3))
        found = found[: boxcar.peaks(self.total, self.widths, self.noises, threshold, found)]
        found = found[np.argsort(-found[:, 2], kind="stable")]
        firsts, widths = found[:, 0].astype(np.int64), found[:, 1].astype(np.int64)
        taken = np.zeros(len(self.total) - 1, dtype=bool)
        spans = np.zeros((len(found), 2), dtype=np.int64)
        boxcar.claim(self.total, firsts, widths, taken, spans)
        kept = np.flatnonzero(spans[:, 1])
        kept = kept[np.argsort(firsts[kept])]
        centres = firsts[kept] + (widths[kept] - 1) / 2
        return Events(centres, widths[kept], found[kept, 2], spans[kept], taken)

    def best_near(self, sample: float, reach: float) -> tuple[float, int]:
        """Centre and width of the best boxcar, however faint, centred within `reach` samples."""
        centres = np.arange(round(sample - reach), round(sample + reach) + 1)[:, None]
        firsts = np.clip(centres - self.widths // 2, 0, len(self.total) - 1 - self.widths)
        snrs = (self.total[firsts + self.widths] - self.total[firsts]) / self.noises
        place, trial = np.unravel_index(snrs.argmax(), snrs.shape)
        width = int(self.widths[trial])
        return firsts[place, trial] + (width - 1) / 2, width


def boxcar_widths(widest: int) -> Integers:
    """The widths that are tried: 1, 2, 3, 4, 6, 8, 12 and so on, up to `widest` samples."""
    widths = np.unique([base << power for base in (1, 3) for power in range(widest.bit_length())])
    return widths[widths <= widest]


def baseline_block(widest: int) -> int:
    """The samples behind each point of the running baseline, for boxcars of up to `widest`."""
    return max(4 * widest, 512)


def whiten(values: Floats, widest: int, sensitivity: Floats | None = None) -> Whitened:
    """Prepare `values` (NaN where masked) for boxcars of up to `widest` samples.

    Medians give a first baseline and noise. The pulses found with those are then left out of
    means, so that neither a dense pulsar nor the injections raise the threshold. `sensitivity`
    is inversely proportional to the noise, where a mask makes that vary.
    """
    size, block = len(values), baseline_block(widest)
    widths = boxcar_widths(max(min(widest, size // 4), 1))
    rows = np.full((-(-size // block), block), np.nan)
    rows.reshape(-1)[:size] = values
    live = ~np.isnan(rows)
    counts = np.count_nonzero(live, axis=1)
    if not counts.any():
        return Whitened(np.zeros(size + 1), widths, np.sqrt(widths))

    rows -= _between_blocks(_row_medians(rows, counts), counts, block)
    if sensitivity is not None:
        rows.reshape(-1)[:size] *= sensitivity
    spread = MAD_TO_SIGMA * _row_medians(abs(rows), counts)
    rows[~live] = 0
    # Coarsely quantised data can have most samples on the median itself.
    coarse = ~(spread > 0)
    spread[coarse] = rows[coarse].std(axis=1) + 1e-30
    whitened, excluded = _summed(rows / spread[:, None], live, size, widths), -math.inf
    for _ in range(_MOST_ROUNDS):
        quiet = live.copy()
        quiet.reshape(-1)[:size] &= ~whitened.events(FAINT_SNR).taken
        share = 1 - np.count_nonzero(quiet) / counts.sum()
        if share < excluded + _SETTLED or share > 7 / 8:
            break
        whitened, excluded = _refined(rows, live, quiet, spread, size, widths), share
        if share < _CROWDED:
            break
    return whitened


def _refined(
    rows: Floats, live: Flags, quiet: Flags, spread: Floats, size: int, widths: Integers
) -> Whitened:
    """Whiten by the mean and variance of the `quiet` samples, clipped at a few times `spread`."""
    moments, block = np.empty((3, len(rows))), rows.shape[1]
    whitening.clipped_moments(rows, quiet, _CLIP * spread, moments)
    counts, sums, squares = moments
    means = sums / np.maximum(counts, 1)
    squares -= counts * means**2
    noise = np.sqrt(_pooled(squares) / np.maximum(_pooled(counts) - 1, 1))
    rows = rows - _between_blocks(means, counts, block)
    rows *= live
    rows /= np.where(noise > 0, noise, np.inf)[:, None]
    summed = _summed(rows, quiet, size, widths)
    # A boxcar's sum also carries the error of the baseline, which is the mean of one block.
    return replace(summed, noises=np.sqrt(summed.noises**2 + widths**2 / block))


def _row_medians(rows: Floats, counts: Integers) -> Floats:
    """Medians that skip NaN. Sorting single precision is several times faster than `nanmedian`."""
    ordered = rows.astype(np.float32)
    ordered.sort(axis=1)
    return np.nan_to_num(ordered[np.arange(len(rows)), counts // 2]).astype(float)


def _between_blocks(levels: Floats, counts: Floats | Integers, block: int) -> Floats:
    """Straight lines through the levels of the well-filled blocks, by block and sample."""
    known = np.flatnonzero(counts >= counts.max() / 2)
    levels = np.interp(np.arange(len(levels)), known, levels[known])
    levels = np.pad(levels, 1, mode="reflect", reflect_type="odd")
    offsets = (np.arange(block) + 0.5) / block - 0.5
    shares = np.array([np.maximum(-offsets, 0), 1 - abs(offsets), np.maximum(offsets, 0)])
    return np.column_stack((levels[:-2], levels[1:-1], levels[2:])) @ shares


def _pooled(by_block: Floats | Integers) -> Floats:
    """The sum over each block and its neighbours."""
    half = _BLOCKS_PER_NOISE // 2
    return np.convolve(by_block, np.ones(_BLOCKS_PER_NOISE))[half:-half]


def _summed(rows: Floats, quiet: Flags, size: int, widths: Integers) -> Whitened:
    """The running sum, with each boxcar's noise: √width, or more if there is clear red noise."""
    total, sums, counts = (
        np.empty(size + 1),
        np.empty(rows.size // 4),
        np.empty(rows.size // 4, int),
    )
    whitening.running_sum(rows.reshape(-1), total)
    whitening.quiet_by_fours(rows.reshape(-1), quiet.reshape(-1), sums, counts)
    scales, excess = [1], [0.0]  # variance beyond that of white noise
    while scales[-1] < widths[-1]:
        scales.append(4 * scales[-1])
        full = counts > scales[-1] // 2
        # A few thousand sums pin the noise down well enough.
        every = slice(None, None, len(sums) // 8192 + 1)
        ratios = abs(sums[every][full[every]]) / np.sqrt(counts[every][full[every]])
        # With few sums to go by, expect red noise to go on growing with the width.
        expected = 3 * excess[-1] if len(ratios) < 100 else 0.0
        excess.append(max(_excess_variance(ratios), expected))
        sums, counts = _by_fours(sums), _by_fours(counts)
    noises = np.sqrt(widths * (1 + np.interp(widths, scales, excess)))
    return Whitened(total, widths, noises)


def _excess_variance(sizes: Floats) -> float:
    """Variance − 1, from the median of absolute values; shrunk to 0 unless it is significant."""
    if len(sizes) < 16:
        return 0.0
    excess = max(
        (MAD_TO_SIGMA * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) ** 2 - 1, 0.0
    )
    # A variance from the median of n absolute values has a relative error of 2.33 / √n.
    three_errors = 3 * 2.33 / np.sqrt(len(sizes))
    return excess**3 / (excess**2 + three_errors**2)


def _by_fours(values: np.ndarray) -> np.ndarray:
    whole = values[: len(values) // 4 * 4]
    return whole[::4] + whole[1::4] + whole[2::4] + whole[3::4]
