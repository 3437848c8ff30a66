"""One event for the user to look at: its profile with the fit, and its dynamic spectrum."""

import math

import numpy as np

from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.raw.pulses import SegmentResult
from lunfit_hpc.raw.series import Series
from lunfit_hpc.raw.subbands import subband_of, subband_sums
from lunfit_hpc.results.cutout import Cutout, DynamicSpectrum

# Few enough pixels that a pulse at the search's threshold stands about 1 σ high in each.
_SUBBANDS, _BINS_PER_BOXCAR = 16, 2
_LEAST_REACH = 30  # samples on each side of the event


def cut_out(searched: SegmentResult, guess: Guess, observation: str, failure: str) -> Cutout:
    """Repeat an event's fit, and keep the data around it."""
    series, window = searched.series, searched.window(guess)
    clock, fit = series.prepared.clock, window.fit()
    reach = max(guess.last - guess.first, _LEAST_REACH)
    samples = window.start + np.arange(len(window.values))
    near = abs(samples - guess.centre) <= reach
    model = fit.snr * np.exp(-0.5 * ((samples[near] - fit.centre) / fit.width) ** 2)
    return Cutout(
        observation,
        clock.time_of(series.first + guess.centre),
        (samples[near] - guess.centre) * clock.step * 1e3,
        np.where(window.live, window.values / window.noise, np.nan)[near],
        model + fit.offset,
        fit.snr,
        fit.width * clock.step * 1e3,
        failure,
        _dynamic_spectrum(series, guess, reach),
    )


def _dynamic_spectrum(series: Series, guess: Guess, reach: int) -> DynamicSpectrum | None:
    frequencies = series.prepared.observation.frequencies
    if len(frequencies) == 1:
        return None
    size = max(round(guess.boxcar / _BINS_PER_BOXCAR), 1)
    count = math.ceil(reach / size) + 1
    edges = round(guess.centre + 0.5) + size * np.arange(-count, count + 1)
    spans = np.column_stack((edges[:-1], edges[1:]))
    sums, cells = subband_sums(series, spans, subband_of(len(frequencies), _SUBBANDS))
    means = np.ma.masked_where(cells == 0, sums / cells.clip(1))
    snr = ((means - np.ma.median(means, axis=0)) * np.sqrt(cells)).filled(np.nan).T
    start, end = (edges[[0, -1]] - 0.5 - guess.centre) * series.prepared.step * 1e3
    half = abs(frequencies[1] - frequencies[0]) / 2
    return DynamicSpectrum(
        snr if frequencies[0] < frequencies[-1] else snr[::-1],
        (start, end),
        (frequencies.min() - half, frequencies.max() + half),
    )
