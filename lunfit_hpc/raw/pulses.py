"""Searching one segment and measuring its events, which gives rows of the pulses table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lunfit_hpc.raw.measurement import BOXCAR_PER_SIGMA, RAN_AWAY, Fit, Guess, Window
from lunfit_hpc.raw.narrow_band import NARROW_BAND, narrow_band
from lunfit_hpc.raw.search import FAINT_SNR, Events
from lunfit_hpc.raw.series import Series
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
        picked = np.flatnonzero(chosen).tolist()
        guesses = [self.guess(event) for event in picked]
        rows = [self.row(*pair) for pair in zip(guesses, events.snr[picked], strict=True)]
        places = narrow_band(series, guesses, events.snr[picked])
        for row, place, in_margin in zip(rows, places, beyond[picked] > 0, strict=True):
            if place:
                row |= {"flag": NARROW_BAND, "failure": f"narrow-band, at {place}"}
            if in_margin:
                row["in_margin"] = True
        return rows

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
