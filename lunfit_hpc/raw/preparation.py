"""An observation made ready for the pipeline: its span, delays, masks and segments."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.masks import Mask
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.raw.band import Band, measure_band
from lunfit_hpc.raw.options import RawOptions
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw.words import Singles

_RESOLUTION = 1e-3  # s; the series is downsampled to about this, as in the paper
_WINDOW = 2.0  # s of data around a pulse from which its baseline and noise are measured
# A segment is one task. These bound its memory: about two minutes of 1 ms samples, and fewer
# where each sample is the mean of many spectra.
_SEGMENT_SAMPLES, _SEGMENT_SPECTRA = 1 << 17, 1 << 21
_FEWEST_SAMPLES = 128  # in an observation; fewer do not measure the noise
PADDING_SPECTRA = 32  # this many equal spectra in a row are not data


DISPERSION_CONSTANT = 4148.808  # s MHz² cm³ / pc, the value that sigpyproc uses


def dispersion_delays(frequencies: Floats, dm: float) -> Floats:
    """Seconds by which each frequency (MHz) lags the highest: K DM (ν⁻² − ν_top⁻²)."""
    return DISPERSION_CONSTANT * dm * (frequencies**-2.0 - frequencies.max() ** -2.0)


@dataclass(frozen=True)
class Clock:
    """Converts samples of a series to seconds from the file's start, at the highest frequency."""

    step: float  # s per sample of the series
    sample_time: float  # s per spectrum

    def time_of(self, sample: Any) -> Any:
        """The time of a sample's middle."""
        return (sample + 0.5) * self.step - 0.5 * self.sample_time

    def sample_at(self, time: Any) -> Any:
        """The inverse of `time_of`."""
        return (time + 0.5 * self.sample_time) / self.step - 0.5


class PreparedObservation:
    """An observation with its options and mask applied, ready to be dedispersed.

    With k = `downsample`, sample j of the series is the mean of spectra jk to jk + k − 1 in the
    highest channel, and of the same spectra plus the dispersion delay in each other channel.
    """

    def __init__(self, observation: Observation, options: RawOptions, mask: Mask) -> None:
        self.observation, self.options, self._mask = observation, options, mask
        self.downsample = options.downsample or usual_downsampling(observation.sample_time)
        self.step = self.downsample * observation.sample_time
        self.clock = Clock(self.step, observation.sample_time)
        self.dm = _choose_dm(observation, options.dm)
        delays = dispersion_delays(observation.frequencies, self.dm) / observation.sample_time
        self.first, self.last = self._span(delays.max())
        self.delays: Integers = np.rint(delays).astype(np.int64)
        self.sweep = int(self.delays.max())  # spectra
        self.widest = max(int(options.max_boxcar_ms * 1e-3 / self.step), 1)  # boxcar, in samples
        self.window = max(round(_WINDOW / self.step), 15 * self.widest, 256)  # samples

    def _span(self, sweep: float) -> tuple[int, int]:
        """The samples that every channel covers, less padding, between --start and --end."""
        observation, options = self.observation, self.options
        begins, ends = _without_padding(observation)
        tick = observation.sample_time
        if ends - begins <= sweep:
            raise InputError(
                f"{observation.name}: the sweep at DM {self.dm:g} lasts {sweep * tick:.4g} s, but "
                f"the file holds {(ends - begins) * tick:.4g} s of data. Check --dm."
            )
        stop = ends - round(sweep)
        if options.end is not None:
            stop = min(stop, round(options.end / tick) + (options.end < 0) * observation.n_spectra)
        first = math.ceil(max(begins, round(options.start / tick)) / self.downsample)
        last = stop // self.downsample
        if last - first < _FEWEST_SAMPLES:
            raise InputError(
                f"{observation.name}: only {max(last - first, 0) * self.step:.3g} s of its "
                f"{observation.n_spectra * tick:.4g} s are left after the sweep, --start and "
                f"--end, and {_FEWEST_SAMPLES * self.step:.3g} s are needed. Widen the span."
            )
        return first, last

    @cached_property
    def band(self) -> Band:
        """The channels' means and weights."""
        first, last = self.first * self.downsample, self.last * self.downsample + self.sweep
        masked = self._mask.channels
        return measure_band(self.observation, first, last, masked, self.options)

    @cached_property
    def edges(self) -> Integers:
        """Samples at which segments meet. Each is processed alone, which bounds the memory."""
        longest = max(min(_SEGMENT_SAMPLES, _SEGMENT_SPECTRA // self.downsample), 8 * self.window)
        count = math.ceil((self.last - self.first) / longest)
        return np.linspace(self.first, self.last, count + 1).astype(np.int64)

    def pieces(self, first: int, last: int) -> Iterator[tuple[int, int, Singles]]:
        """Cut a range of spectra where a mask changes; yield each piece with its weights."""
        for low, high, usable in self.observation.stretches(first, last):
            for start, stop, weights in self._under_users_mask(low, high):
                if (kept := weights * usable).any():
                    yield start, stop, kept

    def _under_users_mask(self, first: int, last: int) -> Iterator[tuple[int, int, Singles]]:
        cells, interval = self._mask.cells, self._mask.interval
        if cells is None:
            yield first, last, self.band.weights
            return
        for index in range(first // interval, math.ceil(last / interval)):
            weights = self.band.weights * ~cells[min(index, len(cells) - 1)]
            yield max(first, index * interval), min(last, (index + 1) * interval), weights


def usual_downsampling(sample_time: float) -> int:
    """The number of spectra that comes nearest to 1 ms."""
    return max(round(_RESOLUTION / sample_time), 1)


def _choose_dm(observation: Observation, dm: float | None) -> float:
    own = observation.dm
    if observation.n_channels > 1 and dm is None:
        raise InputError(f"{observation.name}: is not dedispersed. Give the source's DM with --dm.")
    if own and dm is not None and abs(dm - own) > max(1, 0.02 * own):
        raise InputError(
            f"{observation.name}: was dedispersed at DM {own:g}, not {dm:g}. Leave out --dm, or "
            "give the series made at the source's DM."
        )
    return dm if dm is not None else own or 0.0


def _without_padding(observation: Observation) -> tuple[int, int]:
    """The range of spectra that is left when runs of equal spectra are taken off both ends."""
    total, runs = observation.n_spectra, []
    for backwards in (False, True):
        edge = observation.packed(total - 1 if backwards else 0, 1)
        run, size = 0, PADDING_SPECTRA
        while run < total:
            count = min(size, total - run)
            spectra = observation.packed(total - run - count if backwards else run, count)
            same = (spectra == edge).all(axis=1)[:: -1 if backwards else 1]
            if not same.all():
                run += int(same.argmin())
                break
            run, size = run + count, min(2 * size, 2048)
        runs.append(run if run >= PADDING_SPECTRA else 0)
    if runs[0] == total:
        raise InputError(f"{observation.name}: every spectrum is the same, so it holds no data.")
    return runs[0], total - runs[1]
