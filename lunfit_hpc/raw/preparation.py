"""An observation made ready for the pipeline: its span, delays, masks and segments."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lunfit_hpc.core.constants import DISPERSION_CONSTANT
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.masks import Mask
from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.telescope.scans import cut_at
from lunfit_hpc.raw.band import Band, measure_band
from lunfit_hpc.raw.levels import COMPARED_SECONDS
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


def dispersion_delays(frequencies: Floats, dm: float) -> Floats:
    """Seconds by which each frequency (MHz) lags the highest: K DM (ν⁻² − ν_top⁻²)."""
    return DISPERSION_CONSTANT * dm * (frequencies**-2.0 - frequencies.max() ** -2.0)


@dataclass(frozen=True)
class Clock:
    """Converts samples of a series to seconds from the scan's start, at the highest frequency."""

    step: float  # s per sample of the series
    sample_time: float  # s per spectrum

    def time_of(self, sample: Any) -> Any:
        """The time of a sample's middle."""
        return (sample + 0.5) * self.step - 0.5 * self.sample_time

    def sample_at(self, time: Any) -> Any:
        """The inverse of `time_of`."""
        return (time + 0.5 * self.sample_time) / self.step - 0.5


@dataclass(frozen=True, eq=False)
class LaterFile:
    """A file that goes on where the one before it ends."""

    first: int  # the number of its first spectrum in the whole observation
    mask: Mask
    levels_jump: bool  # at its start


class PreparedObservation:
    """An observation with its options and mask applied, ready to be dedispersed.

    With k = `downsample`, sample j of the series is the mean of spectra jk to jk + k − 1 in the
    highest channel, and of the same spectra plus the dispersion delay in each other channel.
    """

    def __init__(
        self,
        observation: Observation,
        options: RawOptions,
        mask: Mask,
        later: Sequence[LaterFile] = (),
    ) -> None:
        """If `observation` joins several files, `mask` is the first one's."""
        self.observation, self.options = observation, options
        self._masks = [mask, *(file.mask for file in later)]
        self._file_edges = [0, *(file.first for file in later), observation.n_spectra]
        # Files share their channels' means and weights for as long as these can be the same.
        changes = [
            file.first
            for before, file in zip(self._masks, later, strict=False)
            if file.levels_jump or (file.mask.channels != before.channels).any()
        ]
        self._band_edges = [0, *changes, observation.n_spectra]
        self._bands: dict[int, Band] = {}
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
        begins, ends = without_padding(observation)
        tick = observation.sample_time
        if ends - begins <= sweep:
            raise InputError(
                f"{observation.name}: the sweep at DM {self.dm:g} lasts {sweep * tick:.4g} s, but "
                f"the file holds {(ends - begins) * tick:.4g} s of data. Check --dm."
            )
        stop = ends - round(sweep)
        if options.end is not None:
            # Files are joined only where --start and --end leave the data on both sides.
            origin = self._file_edges[-1 if options.end < 0 else -2]
            stop = min(stop, origin + round(options.end / tick))
        first = math.ceil(max(begins, round(options.start / tick)) / self.downsample)
        last = stop // self.downsample
        if last - first < _FEWEST_SAMPLES:
            raise InputError(
                f"{observation.name}: only {max(last - first, 0) * self.step:.3g} s of its "
                f"{observation.n_spectra * tick:.4g} s are left after the sweep, --start and "
                f"--end, and {_FEWEST_SAMPLES * self.step:.3g} s are needed. Widen the span."
            )
        return first, last

    @property
    def band(self) -> Band:
        """The channels' means and weights at the start of the span."""
        return self.band_at(self.first * self.downsample)

    def band_at(self, spectrum: int) -> Band:
        """The channels' means and weights at a spectrum."""
        index = bisect_right(self._band_edges, spectrum, hi=len(self._band_edges) - 1) - 1
        if index not in self._bands:
            low, high = self._band_edges[index : index + 2]
            first = max(self.first * self.downsample, low)
            last = min(self.last * self.downsample + self.sweep, high)
            first, last = (first, last) if first < last else (low, high)
            masked = self._masks[self._file_edges.index(low)].channels
            self._bands[index] = measure_band(
                self.observation, first, last, masked, self.delays, self.options
            )
        return self._bands[index]

    def masked_channels(self, first: int, last: int) -> list[int]:
        """How many channels are masked throughout, in each file that starts in this range."""
        starts = [start for start in self._file_edges[:-1] if first <= start < last]
        return [int(np.count_nonzero(self.band_at(start).weights == 0)) for start in starts]

    @cached_property
    def edges(self) -> Integers:
        """Samples at which segments meet. Each is processed alone, which bounds the memory."""
        longest = max(min(_SEGMENT_SAMPLES, _SEGMENT_SPECTRA // self.downsample), 8 * self.window)
        count = math.ceil((self.last - self.first) / longest)
        return np.linspace(self.first, self.last, count + 1).astype(np.int64)

    def pieces(self, first: int, last: int) -> Iterator[tuple[int, int, Singles]]:
        """Cut a range of spectra where a mask or the file changes; yield each with its weights."""
        for index, begins, ends in cut_at(self._file_edges, first, last):
            mask, origin = self._masks[index], self._file_edges[index]
            for low, high, usable in self.observation.stretches(begins, ends):
                for start, stop, masked in mask.pieces(low - origin, high - origin):
                    if (weights := self.band_at(low).weights * (usable & ~masked)).any():
                        yield origin + start, origin + stop, weights

    def baselines(self, first: int, last: int) -> dict[Band, Singles]:
        """What to subtract from each channel in a range of spectra, for each band in it.

        The means of two files differ by the baseline's wander as well as by any jump in level. Each
        is therefore shifted to meet the one before, since a step would pass for a pulse.
        """
        count = max(round(COMPARED_SECONDS / self.observation.sample_time), 256)
        baselines, shift = {}, 0.0
        for index, low, _ in cut_at(self._band_edges, first, last):
            if low > first:
                start, stop = self._band_edges[index - 1], self._band_edges[index + 1]
                before = self._level(max(low - count, start), low)
                shift += float(np.nan_to_num(self._level(low, min(low + count, stop)) - before))
            band = self.band_at(low)
            baselines[band] = band.means + np.float32(shift) * band.gains
        return baselines

    def _level(self, first: int, last: int) -> float:
        """The median over some spectra of the band's weighted mean; NaN if they are all masked."""
        levels = []
        for low, high, weights in self.pieces(first, last):
            used = weights > 0
            samples = self.observation.unpack(self.observation.packed(low, high - low))[:, used]
            levels.append((samples - self.band_at(low).means[used]) @ weights[used] / used.sum())
        return float(np.median(np.concatenate(levels))) if levels else math.nan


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


def without_padding(observation: Observation) -> tuple[int, int]:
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
