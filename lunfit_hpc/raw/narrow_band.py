"""Telling brief narrow-band interference from pulses, by its bandwidth and its lack of dispersion.

Such interference is too rare for the mask of channels, and too narrow for dedispersion to smear it
much, so the zero-DM filter passes it too. But an event of S/N s that fills a share f of the band
has S/N s / √f there, so even at the search's threshold it is well measured in its own sub-bands.

Where those sub-bands are clearly stronger at the source's DM than at DM 0, or the other way round,
that decides. Otherwise an event is interference if its times of arrival across them are those of
DM 0, or if it fills under `min_bandwidth` of the band.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.series import Series
from lunfit_hpc.raw.subbands import subband_of, subband_sums
from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.raw.subbands import remove_lines

NARROW_BAND = "narrow_band"  # the flag of such an event
_SUBBANDS = 64
# Noise on a broad pulse does not make a narrow feature this strong.
_LINE_SNR = 7.0
# A further feature counts if noise gives it in under 1 % of spectra, and if it is more than the
# leakage of the strongest: a tenth of its sum.
_FEATURE_SNR, _LEAKAGE = 4.5, 0.1
# This S/N in the rest of the band shows a pulse, of which the narrow feature is a bright scintle.
_REST_SNR = 3.5
# Dispersion is tested where one feature holds the first share of an event in under the second of
# the band. The zero-DM filter deals with wider interference.
_MOST_OF_EVENT, _PART_OF_BAND = 0.6, 0.4
_BASELINE_BOXCARS = 2  # length of the baseline on each side of an event
_BINS, _BINS_PER_BOXCAR = 24, 8  # of the profiles that are compared at the two DMs
# An event leans as interference does if that is this significant, and between these shares of what
# DM 0 would give. It is measured within this many boxcars of the centre, which cuts off a part.
_LEAN_SNR, _LEAN_SHARES, _LEAN_BOXCARS = 3.5, (0.4, 1.5), 0.75


class _Spectra(NamedTuple):
    """By event and sub-band, in the units of `subband_sums`."""

    excess: Floats  # the boxcar's sum, less the baseline
    variance: Floats
    cells: Floats  # in the boxcar
    baseline: Floats  # of one cell
    noise: Floats  # by event alone: how far it exceeds that of independent samples


class _Profiles(NamedTuple):
    """By event, bin of time and sub-band."""

    excess: Floats
    cells: Floats
    times: Floats  # by event and bin: samples from the event's centre


def narrow_band(
    series: Series, guesses: Sequence[Guess], search_snr: Floats, injected: Floats | float = 0.0
) -> list[str]:
    """For each event, its frequencies as text if it is narrow-band interference, or else "".

    `search_snr` is each event's S/N in the series, or NaN if that is not known. `injected` is what
    an injection adds to the series' mean over the event's boxcar; it is flat in spectrum.
    """
    prepared = series.prepared
    frequencies, widest = prepared.observation.frequencies, prepared.options.min_bandwidth
    if not len(guesses) or widest * len(frequencies) < 1:
        return [""] * len(guesses)
    subband = subband_of(len(frequencies), _SUBBANDS)
    excess, variance, cells, baseline, noise = _spectra(series, guesses, subband)
    excess += np.reshape(injected, (-1, 1)) * cells
    # Red noise is common to all channels. The search has measured how far it lowers a band's S/N.
    redness = np.fmax(_snr(excess, variance) / search_snr, 1)
    whole, found = excess.sum(axis=1), np.zeros((len(guesses), 5))
    shares = cells / cells.sum(axis=1, keepdims=True).clip(1)
    remove_lines(excess, variance, shares, widest + 1e-9, _FEATURE_SNR, _LEAKAGE, found)
    line_snr, line_sum, firsts, lasts, too_wide_snr = found.T
    numbers = np.arange(excess.shape[1])
    lit = (firsts[:, None] <= numbers) & (numbers < lasts[:, None])
    lit_share, strong = (shares * lit).sum(axis=1), line_snr >= _LINE_SNR

    in_rest = (_snr(excess, variance) > _REST_SNR * redness) & (excess.sum(1) > _LEAKAGE * whole)
    too_wide = (lit_share > widest + 1e-9) | (too_wide_snr > _FEATURE_SNR * redness)
    rejected = strong & ~too_wide & ~in_rest
    partial = strong & (line_sum > _MOST_OF_EVENT * whole) & (lit_share < _PART_OF_BAND)
    if len(rows := np.flatnonzero(rejected | partial).tolist()):
        some = [guesses[row] for row in rows]
        swept, unswept = _profiles(series, some, subband, lit[rows], baseline[rows])
        at_dm, at_zero = _best_snr(swept), _best_snr(unswept)
        delays = np.bincount(subband, prepared.delays) / np.bincount(subband)
        boxcars = np.array([guess.boxcar for guess in some])
        rejected[rows] |= _leans_to_zero_dm(
            swept, boxcars, delays, prepared.downsample, noise[rows]
        )
        rejected[rows] &= ~_clearly_above(at_dm, at_zero)
        rejected[rows] |= _clearly_above(at_zero, at_dm)
    return [
        _range_as_text(frequencies[lit[row, subband]]) if rejected[row] else ""
        for row in range(len(guesses))
    ]


def boxcar_span(guess: Guess) -> tuple[int, int]:
    """The samples, first:last, of an event's boxcar."""
    first = round(guess.centre + 0.5 - guess.boxcar / 2)
    return first, first + max(round(guess.boxcar), 1)


def _spectra(series: Series, guesses: Sequence[Guess], subband: Integers) -> _Spectra:
    spans = []
    for guess in guesses:
        length = max(round(_BASELINE_BOXCARS * guess.boxcar), 8)
        before, after = (guess.first - length, guess.first), (guess.last, guess.last + length)
        spans += [boxcar_span(guess), before, after]
    sums, cells = (
        values.reshape(len(guesses), 3, -1)
        for values in subband_sums(series, np.array(spans, dtype=np.int64), subband)
    )
    beside = cells[:, 1:].sum(axis=1)
    on, baseline = np.where(beside > 0, cells[:, 0], 0), sums[:, 1:].sum(axis=1) / beside.clip(1)
    excess = np.where(on > 0, sums[:, 0] - on * baseline, 0)
    variance = on * (1 + on / beside.clip(1))
    # Samples may be correlated. Differences between neighbours measure the noise under any pulse.
    steps = abs(np.diff(excess / np.sqrt(variance.clip(1)), axis=1))
    noise = (MAD_TO_SIGMA * np.median(steps, axis=1, keepdims=True) / np.sqrt(2)).clip(1)
    return _Spectra(excess, variance * noise**2, on, baseline, noise[:, 0])


def _snr(excess: Floats, variance: Floats) -> Floats:
    return excess.sum(axis=1) / np.sqrt(variance.sum(axis=1).clip(1))


def _profiles(
    series: Series, guesses: Sequence[Guess], subband: Integers, lit: Flags, baseline: Floats
) -> list[_Profiles]:
    """Each event in its `lit` sub-bands: at the source's DM, and at DM 0."""
    centres, boxcars = np.array([(guess.centre, guess.boxcar) for guess in guesses]).T
    sizes = np.rint(boxcars / _BINS_PER_BOXCAR).clip(1)
    offsets = sizes[:, None] * (np.arange(_BINS + 1) - _BINS // 2)
    channels = lit[:, subband]
    delays = channels @ series.prepared.delays / channels.sum(axis=1) / series.prepared.downsample
    profiles = []
    for dedispersed, middles in ((True, centres), (False, centres + delays)):
        edges = (np.rint(middles + 0.5)[:, None] + offsets).astype(np.int64)
        spans = np.stack((edges[:, :-1], edges[:, 1:]), axis=-1).reshape(-1, 2)
        sums, cells = (
            values.reshape(len(guesses), _BINS, -1) * lit[:, None]
            for values in subband_sums(series, spans, subband, dedispersed)
        )
        times = (edges[:, :-1] + edges[:, 1:] - 1) / 2 - middles[:, None]
        profiles.append(_Profiles(sums - cells * baseline[:, None], cells, times))
    return profiles


def _best_snr(profiles: _Profiles) -> Floats:
    """Each event's S/N in the best boxcar."""
    starts, ends = np.triu_indices(_BINS + 1, 1)
    excess, counts = (
        np.pad(values.sum(axis=2).cumsum(axis=1), ((0, 0), (1, 0)))
        for values in (profiles.excess, profiles.cells)
    )
    noise = np.sqrt((counts[:, ends] - counts[:, starts]).clip(1))
    return ((excess[:, ends] - excess[:, starts]) / noise).max(axis=1)


def _leans_to_zero_dm(
    swept: _Profiles, boxcars: Floats, delays: Floats, downsample: int, noise: Floats
) -> Flags:
    """Whether, once dedispersed, an event comes early by about each sub-band's delay.

    The lean is −Σ excess × time × delay, with times and delays from their means. It is 0 for a
    pulse, and Σ excess × delay² for an undispersed burst. It shows a sweep that is well under the
    event's width, which hardly changes the S/N. `boxcars` are in samples and `delays` in spectra,
    of which `downsample` make a sample.
    """
    inside = (abs(swept.times) <= _LEAN_BOXCARS * boxcars[:, None] + 1)[..., None]
    excess, cells = swept.excess * inside, swept.cells * inside
    total = excess.sum(axis=(1, 2), keepdims=True).clip(1)
    times, lags = (
        each - (excess * each).sum(axis=(1, 2), keepdims=True) / total
        for each in (swept.times[..., None], delays)
    )
    lean = -(excess * times * lags).sum(axis=(1, 2))
    error = noise * np.sqrt((cells * (times * lags) ** 2).sum(axis=(1, 2)))
    spread = (excess * lags**2).sum(axis=(1, 2))
    least, most = np.outer(_LEAN_SHARES, spread / downsample)
    # Delays are rounded to whole spectra, so a pulse leans too where they differ by one or two.
    resolved = spread >= total.ravel()
    margin = _LEAN_SNR * error
    return resolved & (lean > np.maximum(margin, least)) & (lean < most + margin)


def _clearly_above(snr: Floats, other: Floats) -> Flags:
    """By more than the noise, and than a boxcar's fit to the profile, could explain."""
    return snr > 1.05 * other + 1


def _range_as_text(frequencies: Floats) -> str:
    ends = dict.fromkeys(f"{end:.5g}" for end in (frequencies.min(), frequencies.max()))
    return f"{'–'.join(ends)} MHz"
