"""Dispersed Gaussian pulses, added to the quantised samples of real data.

Dedispersion is linear, so the change that a pulse makes to the samples can be summed along its
sweep and added to the dedispersed series. The result is the same as if the file were rewritten
and dedispersed again, but only the spectra under the pulse are read.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from lunfit_hpc.io.telescope.observation import Bytes, Observation
from lunfit_hpc.raw.blocks import BlockReader
from lunfit_hpc.raw.measurement import BOXCAR_PER_SIGMA, Guess, Window
from lunfit_hpc.raw.narrow_band import boxcar_span, narrow_band
from lunfit_hpc.raw.pulses import SegmentResult
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw import injection
from lunfit_kernels.raw.words import Singles

_REACH = 4.0  # σ; a Gaussian is cut off at 0.03 % of its peak
_VECTOR_SPECTRA = 32  # the kernel is fastest on a multiple of this many spectra
_RESPONSE_CELLS = 1 << 18  # samples from which the effect of saturation is measured


@dataclass(frozen=True, eq=False)
class PlannedInjections:
    """Pulses of one width for one observation. Those of one `copy` are in the data together."""

    width_ms: float
    copy: Integers
    time: Floats  # s
    snr: Floats

    @property
    def reach(self) -> float:
        """Seconds from a pulse's middle to where it is cut off."""
        return _REACH * self.width_ms * 1e-3

    def __getitem__(self, rows: Any) -> "PlannedInjections":
        return PlannedInjections(self.width_ms, self.copy[rows], self.time[rows], self.snr[rows])


class Injector:
    """The pulses of `planned`, scaled to the noise around each and ready to be added."""

    def __init__(self, searched: SegmentResult, planned: PlannedInjections, seed: int) -> None:
        self._searched, self._planned = searched, planned
        series, prepared = searched.series, searched.series.prepared
        factor = prepared.downsample
        self._width = planned.width_ms * 1e-3 / prepared.step
        self._centres = prepared.clock.sample_at(planned.time) - series.first
        reach = int(_REACH * self._width) + 2
        self._firsts = np.rint(self._centres).astype(np.int64) - reach
        multiple = _VECTOR_SPECTRA // math.gcd(_VECTOR_SPECTRA, factor)
        self._length = math.ceil((2 * reach + 1) / multiple) * multiple

        # Averaging `factor` spectra broadens a pulse; the width asked for is that of the series.
        width = np.sqrt(max(self._width**2 - (1 - factor**-2.0) / 12, 0.25 * factor**-2.0))
        noises = np.array([self._noise_at(centre) for centre in self._centres.tolist()])
        scale = np.nan_to_num(noises) * self._width / width
        # Saturated samples cannot rise, so the input amplitude is raised to make up for them.
        inputs, responses = _response(searched)
        peaks = np.minimum(planned.snr * scale, responses[-1])
        self.usable = noises > 0
        self.snr = np.where(
            peaks < planned.snr * scale, peaks / np.maximum(scale, 1e-300), planned.snr
        )
        samples = (np.arange(self._length * factor) + 0.5) / factor - 0.5
        distances = (samples - (self._centres - self._firsts)[:, None]) / width
        wanted = peaks[:, None] * np.exp(-0.5 * distances**2)
        self._profiles = np.interp(wanted, responses, inputs).astype(np.float32)

        self._dithers = np.empty_like(self._profiles)
        for copy, rows in self._copies():
            rng = np.random.default_rng([seed, copy, series.first])
            self._dithers[rows] = rng.random((len(rows), len(samples)), dtype=np.float32)
        self.clipped = np.zeros(len(peaks))

    def _copies(self) -> Iterator[tuple[int, Integers]]:
        for copy in np.unique(self._planned.copy).tolist():
            yield copy, np.flatnonzero(self._planned.copy == copy)

    def _guess(self, centre: float) -> Guess:
        return Guess.around(centre, max(BOXCAR_PER_SIGMA * self._width, 1))

    def _noise_at(self, centre: float) -> float:
        series, taken = self._searched.series, self._searched.events.taken
        return Window(series.values, taken, self._guess(centre), series.prepared.window).noise

    def stream(
        self,
        observation: Observation,
        write: Callable[[int, Bytes], None] | None = None,
        within: tuple[int, int] | None = None,
    ) -> Singles:
        """Read the spectra under the pulses, and return what each adds to the dedispersed sums.

        With `write`, each block that changes is handed to it with its first spectrum's number.
        `within` limits the work to one range of spectra, such as one file of a scan.
        """
        series, prepared = self._searched.series, self._searched.series.prepared
        order = np.argsort(self._firsts, kind="stable")
        starts = (series.first + self._firsts[order]) * prepared.downsample
        profiles, dithers = self._profiles[order], self._dithers[order]
        changes, clipped = np.zeros_like(profiles), np.zeros(len(order))
        track, reader = profiles.shape[1] + prepared.sweep, BlockReader(observation)
        begins, ends = within or (0, observation.n_spectra)
        for start, stop, weights in series.pieces():
            low, high, gains = max(start, begins), min(stop, ends), prepared.band_at(start).gains
            for first in range(low, high, reader.size):
                count = min(reader.size, high - first)
                here = slice(*np.searchsorted(starts, (first - track + 1, first + count)))
                if here.start == here.stop:
                    continue
                reader.load(first, count)
                injection.inject(
                    reader.words, count, observation.nbits, weights, gains,
                    prepared.delays, starts[here] - first, profiles[here], dithers[here],
                    changes[here], clipped[here], write is not None,
                )  # fmt: skip
                if write is not None:
                    write(first, reader.packed(count))
        self.clipped[order] = clipped
        return changes[np.argsort(order)]

    def recover(self) -> dict[str, np.ndarray]:
        """Search and measure each copy as real data are; return the injections table's columns."""
        series, prepared = self._searched.series, self._searched.series.prepared
        by_spectrum = self.stream(prepared.observation)
        changes = by_spectrum.reshape(-1, self._length, prepared.downsample).sum(2, dtype=float)
        indices = self._firsts[:, None] + np.arange(self._length)
        inside = (indices >= 0) & (indices < len(series.values))
        results = np.full((len(changes), 4), np.nan)
        guesses: dict[int, Guess] = {}  # of the injections that were found, by row
        added = []  # to the series' mean over the boxcar of each
        for _, rows in self._copies():
            values, places = series.values.copy(), indices[rows][inside[rows]]
            values[places] += changes[rows][inside[rows]] / np.maximum(series.cells[places], 1)
            for row, guess in self._recover_copy(values, rows, results):
                guesses[row], boxcar = guess, slice(*boxcar_span(guess))
                change = values[boxcar] - series.values[boxcar]
                added.append(np.nansum(change) / len(change))
        # All copies at once, so that the data are read only once more.
        found = list(guesses)
        narrow = narrow_band(series, list(guesses.values()), results[found, 1], np.array(added))
        for row in compress(found, narrow):
            results[row, [0, 2, 3]] = False, np.nan, np.nan
        detected, search_snr, snr, width = results.T
        return {
            "injected_snr": self.snr,
            "detected": detected == 1,
            "measured_snr": snr,
            "measured_width_ms": width * prepared.step * 1e3,
            "search_snr": search_snr,
            "clipped": self.clipped.astype(int),
            "usable": self.usable,
        }

    def _recover_copy(
        self, values: Floats, rows: Integers, results: Floats
    ) -> Iterator[tuple[int, Guess]]:
        """Fill in these rows of `results`, and yield the event of each that was detected."""
        found = SegmentResult.of(self._searched.series, values)
        events, threshold = found.events, found.series.prepared.options.search_threshold
        for row in rows.tolist():
            guess = self._guess(self._centres[row])
            event = found.event_near(guess.centre, 0.5 * guess.boxcar + 1)
            if event is None or events.snr[event] < threshold:
                fit = found.window(guess).fit()
                results[row] = False, np.nan, fit.snr, fit.width
            elif (fit := found.measure(found.guess(event))[1]).failure:
                # A real pulse whose fit fails never reaches the pulses table either.
                results[row, :2] = False, events.snr[event]
            else:
                results[row] = True, events.snr[event], fit.snr, fit.width
                yield row, found.guess(event)


@functools.lru_cache(maxsize=1)
def _response(searched: SegmentResult) -> tuple[Floats, Floats]:
    """Input amplitudes, and the mean amplitude that each adds to the data after saturation.

    With stochastic rounding, an input a raises a sample by min(a, top level − sample) on average.
    The response is the mean of that over samples from all over the segment.
    """
    series, prepared = searched.series, searched.series.prepared
    observation = prepared.observation
    if observation.nbits == 32:
        return np.array([0, 1e30]), np.array([0, 1e30])
    free, origin = np.flatnonzero(~series.blank), series.first * prepared.downsample
    count = min(max(_RESPONSE_CELLS // observation.n_channels, 128), 2048)
    rows = free[np.linspace(0, len(free) - 1, count, dtype=int)]
    samples = observation.unpack(np.vstack([observation.packed(origin + row, 1) for row in rows]))
    weights = np.array([prepared.band_at(origin + row).weights for row in rows])
    # Injections keep clear of the source's pulses, under which more samples are at the top.
    arrivals = (rows[:, None] - prepared.delays) // prepared.downsample
    clear = ~searched.events.taken.take(arrivals, mode="clip") & (weights != 0)
    rooms = ((1 << observation.nbits) - 1 - samples) * weights
    rooms, counts = np.unique(rooms[clear], return_counts=True)
    inputs = np.append(0.0, rooms)
    rising = counts[::-1].cumsum()[::-1] / counts.sum()
    responses = np.append(0.0, np.cumsum(np.diff(inputs) * rising))
    # Once nearly every sample is at the top, a higher input would change nothing.
    kept = np.append(True, rising > 0.01)
    return inputs[kept], responses[kept]
