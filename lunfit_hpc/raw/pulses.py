"""Searching one segment and measuring its events, which gives rows of the pulses table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lunfit_hpc.raw.measurement import BOXCAR_PER_SIGMA, RAN_AWAY, Fit, Guess, Window
from lunfit_hpc.raw.search import FAINT_SNR, Events
from lunfit_hpc.raw.series import Series
from lunfit_hpc.results.cutout import Cutout
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class SegmentResult:
    """A series with its events, down to those too faint to report."""

    series: Series
    events: Events
    values: Floats  # the series' own, or those with injections

    @classmethod
    def of(cls, series: Series, values: Floats | None = None) -> "SegmentResult":
        """Search `series`, or `values` that differ from it by injected pulses."""
        values = series.values if values is None else values
        threshold = min(FAINT_SNR, series.prepared.options.search_threshold)
        return cls(series, series.whitened(values).events(threshold), values)

    def guess(self, event: int) -> Guess:
        """Where the fit of an event starts."""
        events = self.events
        first, last = events.spans[event].tolist()
        return Guess(float(events.centre[event]), int(events.width[event]), first, last)

    def window(self, guess: Guess) -> Window:
        """The data around one pulse, ready to be fitted."""
        return Window(self.values, self.events.taken, guess, self.series.prepared.window)

    def measure(self, guess: Guess) -> tuple[Guess, Fit]:
        """Fit one pulse; returns also the guess that the fit started from.

        In red noise the best boxcar may be far narrower than its pulse, so a fit that outgrows
        its guess starts again from a wider one.
        """
        fit = self.window(guess).fit()
        while fit.failure == RAN_AWAY and 2 * guess.boxcar <= self.series.prepared.widest:
            guess = Guess.around(fit.centre, max(2 * guess.boxcar, BOXCAR_PER_SIGMA * fit.width))
            fit = self.window(guess).fit()
        return guess, fit

    def event_near(self, sample: float, reach: float) -> int | None:
        """The nearest event, if its boxcar comes within `reach` of `sample`."""
        gaps = abs(self.events.centre - sample) - self.events.width / 2
        return int(gaps.argmin()) if len(gaps) and gaps.min() <= reach else None

    def guesses_at(self, times: Floats, reaches: Floats) -> list[Guess]:
        """Guesses for another pipeline's candidates, each known to within its reach in seconds.

        They start from our own event or best boxcar there, as the fits of injections do.
        """
        prepared, guesses = self.series.prepared, []
        whitened = self.series.whitened(self.values)
        for time, reach in zip(times, reaches / prepared.step, strict=True):
            sample = prepared.clock.sample_at(time) - self.series.first
            event = self.event_near(sample, reach)
            guesses.append(
                Guess.around(*whitened.best_near(sample, reach))
                if event is None
                else self.guess(event)
            )
        return guesses

    def own_pulses(self) -> list[dict[str, Any]]:
        """A row for each event that reaches the search threshold and touches this segment.

        Two segments may centre a pulse at their join on different sides of it, so both report it.
        `in_margin` marks a row whose centre is in the neighbouring segment.
        """
        series, events = self.series, self.events
        samples = np.rint(events.centre).astype(int)
        beyond = np.maximum(series.own.start - samples, samples + 1 - series.own.stop)
        chosen = beyond <= events.width / 2 + 1
        chosen &= events.snr >= series.prepared.options.search_threshold
        chosen &= ~np.isnan(series.values[samples])
        return [
            self.row(self.guess(i), events.snr[i]) | ({"in_margin": True} if beyond[i] > 0 else {})
            for i in np.flatnonzero(chosen).tolist()
        ]

    def row(self, guess: Guess, search_snr: float) -> dict[str, Any]:
        """Measure one pulse. `guess` is kept, so that the gallery can repeat the fit."""
        prepared, (guess, fit) = self.series.prepared, self.measure(guess)
        centre = guess.centre if fit.failure else fit.centre
        return {
            "snr": fit.snr,
            "time": prepared.clock.time_of(self.series.first + centre),
            "width_ms": fit.width * prepared.step * 1e3,
            "search_snr": search_snr,
            "flag": "edge" if fit.at_edge else "",
            "failure": fit.failure,
            "guess": guess,
        }

    def cutout(self, guess: Guess, observation: str) -> Cutout:
        """Repeat a fit, and keep the data around it."""
        clock, window = self.series.prepared.clock, self.window(guess)
        fit, reach = window.fit(), max(guess.last - guess.first, 30)
        samples = window.start + np.arange(len(window.values))
        near = abs(samples - guess.centre) <= reach
        model = fit.snr * np.exp(-0.5 * ((samples[near] - fit.centre) / fit.width) ** 2)
        return Cutout(
            observation,
            clock.time_of(self.series.first + guess.centre),
            (samples[near] - guess.centre) * clock.step * 1e3,
            np.where(window.live, window.values / window.noise, np.nan)[near],
            model + fit.offset,
            fit.snr,
            fit.width * clock.step * 1e3,
            fit.failure,
        )
