"""Which channels to use, and with what weight, from a sample of spectra spread over the span."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.raw.flares import Chunks, lit_by_the_source
from lunfit_hpc.raw.options import RawOptions
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.raw.words import Singles

_CHUNKS, _CHUNK_SPECTRA = 64, 64  # 4,096 spectra measure a channel's σ to about 1 %
_NEIGHBOURS = 33  # channels with which each is compared; few enough to follow the bandpass
_OUTLIER_SIGMAS = 6  # a bad channel exceeds its neighbours by this much, and by a factor of 2
_MOST_ROUNDS = 3
_SPARED_FLARE = 2 * _CHUNKS  # times a channel's variance; more would triple its mean power


@dataclass(frozen=True, eq=False)
class Band:
    """One element per channel."""

    means: Singles
    weights: Singles  # about 1/σ; 0 where masked
    gains: Singles  # counts that a flat-spectrum pulse of unit weighted amplitude adds


def measure_band(
    observation: Observation,
    first: int,
    last: int,
    masked: Flags,
    delays: Integers,
    options: RawOptions,
) -> Band:
    """Measure the channels between spectra `first` and `last`. `delays` are the source's.

    Each weight is 1/σ rounded to a power of two. A flat band is then simply averaged, as in the
    paper, and a few injected pulses do not change the weights. A sloping band loses under 2 % of
    its S/N to the rounding.
    """
    size = min(_CHUNK_SPECTRA, last - first)
    starts, means, variances = _chunk_moments(observation, first, last, size)
    variance = _median(variances)
    variance = np.where(variance > 0, variance, variances.mean(axis=0))
    alive = np.isfinite(variance) & (variance > 0)
    good = alive & ~masked
    if options.auto_mask and good.sum() >= 16:
        # A lone flare is left to the test of bandwidth, which costs no sensitivity.
        spared = _SPARED_FLARE if options.min_bandwidth else 0
        chunks = Chunks(observation, starts, size, delays, _median(means), variance**0.5)
        good[good] = ~_interference(chunks, good, means[:, good], variances[:, good], spared)
    if not good.any():
        raise InputError(
            f"{observation.name}: every channel is masked or constant. Check --mask and the file."
        )
    typical = np.sqrt(np.median(variance[good]))
    octaves = np.rint(np.log2(np.sqrt(variance[good]) / typical))
    if observation.nbits < 32:
        # A channel that barely leaves one level holds only rounding noise, so limit its weight.
        octaves = np.maximum(octaves, -2)
    gains = typical * np.interp(np.arange(len(good)), np.flatnonzero(good), 2**octaves)
    return Band(
        means=np.where(alive, _levels(means, variance), 0).astype(np.float32),
        weights=np.where(good, 1 / gains, 0).astype(np.float32),
        gains=np.where(alive, gains, 0).astype(np.float32),
    )


def _median(values: Floats) -> Floats:
    """Of each column. Sorting uses vector instructions, and is twice as fast as `median`."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _levels(means: Floats, variance: Floats) -> Floats:
    """Each channel's mean over the chunks, with those that hold a bright burst clipped.

    An error that differs between channels would pass for a pulse wherever some of them are blanked.
    """
    usual = _median(means)
    wander = MAD_TO_SIGMA * _median(abs(means - usual))
    limit = np.maximum(np.sqrt(variance), _OUTLIER_SIGMAS * wander)
    return means.clip(usual - limit, usual + limit).mean(axis=0)


def _chunk_moments(
    observation: Observation, first: int, last: int, size: int
) -> tuple[Integers, Floats, Floats]:
    """The chunks' starts, and the mean and variance by chunk and channel.

    Padding and corrupt samples are left out. A channel that the file masks in a chunk gets the mean
    of its other chunks.
    """
    starts, means, variances, masks = [], [], [], []
    for start, usable in _chunks(observation, first, last, size):
        packed = observation.packed(start, size)
        if (packed[1:] == packed[:-1]).all(axis=1).mean() > 0.25 and packed.shape[1] >= 4:
            continue
        starts.append(start)
        masks.append(~usable)
        samples = observation.unpack(packed)
        if observation.nbits == 32:
            finite = abs(samples) < 1e30
            with np.errstate(invalid="ignore"):
                samples = samples.astype(float)
            if not finite.all():
                samples = np.where(finite, samples, 0)
                samples = np.where(finite, samples, samples.sum(0) / np.maximum(finite.sum(0), 1))
        means.append(samples.mean(axis=0))
        samples -= means[-1]
        variances.append(np.einsum("tc,tc->c", samples, samples) / size)
    if not means:
        raise InputError(f"{observation.name}: the data are constant. Check the file and the span.")
    moments, masked = np.array([means, variances], dtype=float), np.array(masks)
    others = moments.sum(axis=1, where=~masked) / np.maximum((~masked).sum(axis=0), 1)
    moments = np.where(masked, others[:, None], moments)
    return np.array(starts), moments[0], moments[1]


def _chunks(
    observation: Observation, first: int, last: int, size: int
) -> Iterator[tuple[int, Flags]]:
    """The starts of chunks spread over the spectra that are there, with their usable channels."""
    ranges = [(low, high) for low, high, _ in observation.stretches(first, last)]
    lows, highs = np.array(ranges, dtype=np.int64).reshape(-1, 2).T
    totals = np.append(0, np.cumsum(highs - lows))
    for place in np.linspace(0, totals[-1] - size, min(_CHUNKS, totals[-1] // size), dtype=int):
        index = totals.searchsorted(place, side="right") - 1
        start = int(lows[index] + place - totals[index])
        parts = list(observation.stretches(start, start + size))
        if sum(high - low for low, high, _ in parts) == size:
            yield start, np.all([usable for _, _, usable in parts], axis=0)


def _interference(
    chunks: Chunks, usable: Flags, means: Floats, variances: Floats, spared: float
) -> Flags:
    """Which of the `usable` channels stand out, when the source's own pulses are passed over."""
    usual, typical = chunks.means[usable], chunks.sigmas[usable] ** 2
    bad = _standing_out(means, variances, typical, spared)
    # Once the brightest pulses are passed over, fainter ones may stand out in their turn.
    for _ in range(_MOST_ROUNDS):
        powers = (variances + (means - usual) ** 2) / typical
        lit = lit_by_the_source(chunks, np.flatnonzero(usable), powers, bad)
        if not lit.any():
            break
        means, variances = np.where(lit, usual, means), np.where(lit, typical, variances)
        bad = _standing_out(means, variances, typical, spared)
    return bad


def _standing_out(means: Floats, variances: Floats, typical: Floats, spared: float) -> Flags:
    """Channels that stand out from their neighbours in noise, in drift, or by flaring.

    Each channel's worst chunk is passed over if its power is under `spared` times the usual.
    """
    # A change that all channels share comes from the sky or the gain, so it is taken out first.
    drifts = (means - means.mean(axis=0)) / np.sqrt(typical)
    drifts -= _median(drifts.T)[:, None]
    flares = variances / typical
    flares /= np.maximum(_median(flares.T)[:, None], 1)
    powers = flares + (drifts - _median(drifts)) ** 2
    counted = (powers < powers.max(axis=0)) | (powers >= spared)
    counted |= counted.sum(axis=0) < _CHUNKS // 2
    drift = drifts.var(axis=0, where=counted) + 1 / _CHUNK_SPECTRA
    bad = np.zeros(len(typical), dtype=bool)
    for power in (typical, drift, flares.max(axis=0, where=counted, initial=0)):
        excess = np.log(power) - median_filter(np.log(power), _NEIGHBOURS, mode="mirror")
        bad |= excess > max(_OUTLIER_SIGMAS * MAD_TO_SIGMA * np.median(abs(excess)), np.log(2))
    return bad
