"""The paper's S/N: the amplitude of a Gaussian fit over the scatter about a polynomial baseline."""

import functools
import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Flags, Floats
from lunfit_kernels.raw import pulse_fit

BOXCAR_PER_SIGMA = 2.8  # the best boxcar for a Gaussian, in units of its σ
RAN_AWAY = "the fit ran away from the event"
_NARROWEST = 0.5  # samples; any narrower Gaussian could hide its peak between two samples


class Guess(NamedTuple):
    """Where a fit starts, in samples of the series."""

    centre: float
    boxcar: float
    first: int  # the pulse with its wings lies in first:last
    last: int

    @classmethod
    def around(cls, centre: float, boxcar: float) -> "Guess":
        """A guess for a pulse whose extent the search did not give."""
        reach = 0.5 * boxcar + max(boxcar, 3)
        return cls(centre, boxcar, round(centre + 0.5 - reach), round(centre + 0.5 + reach))


class Fit(NamedTuple):
    """F(x) = A exp(−(x − centre)² / 2W²) + B, with A and B over σ_noise and x in samples."""

    snr: float = math.nan
    centre: float = math.nan
    width: float = math.nan
    offset: float = math.nan
    failure: str = ""  # why the numbers cannot be used, if so
    at_edge: bool = False  # part of the pulse is masked, or beyond the data


class Window:
    """The data around one pulse, less the baseline. Other pulses are left out of both fits."""

    def __init__(self, values: Floats, taken: Flags, guess: Guess, length: int) -> None:
        length = min(length, len(values))
        self.start = min(max(round(guess.centre) - length // 2, 0), len(values) - length)
        self._guess, part = guess, slice(self.start, self.start + length)
        self.live = ~np.isnan(values[part])
        self._own = slice(max(guess.first - self.start, 0), max(guess.last - self.start, 0))
        self._used = (self.live & ~taken[part]).astype(float)
        self._used[self._own] = 0
        self.values = np.where(self.live, values[part], 0)
        centre = min(max(round(guess.centre) - self.start, 0), length - 1)
        self.noise = pulse_fit.remove_baseline(
            self.values, self._used, _chebyshev(length), centre, 0.5 / guess.boxcar
        )

    def fit(self) -> Fit:
        """Fit the Gaussian. Its width may move threefold from the guess, its centre by a boxcar."""
        guess, own = self._guess, self.live[self._own]
        if not own.any():
            return Fit(failure="the pulse is in masked data")
        if not self.noise > 0:
            return Fit(failure="too little data around the pulse for a baseline")
        self._used[self._own] = own
        values, centre = self.values / self.noise, guess.centre - self.start
        width, shift = max(guess.boxcar / BOXCAR_PER_SIGMA, _NARROWEST), max(guess.boxcar, 2)
        widest = max(3 * width, (guess.last - guess.first) / 4)
        bounds = np.array(
            [
                (-np.inf, centre - shift, max(width / 3, _NARROWEST), -np.inf),
                (np.inf, centre + shift, widest, np.inf),
            ]
        )
        best = np.array([max(values[self._own].sum() / (2.5 * width), 0.1), centre, width, 0])
        reach = shift + 4.5 * widest
        first, last = max(int(centre - reach), 0), int(centre + reach) + 1
        converged = pulse_fit.fit_gaussian(values, self._used, first, last, best, bounds)
        snr, fitted_centre, width, offset = best.tolist()
        if not converged:
            return Fit(failure="the fit did not converge")
        if not 0 <= round(fitted_centre) < len(values) or not self._used[round(fitted_centre)]:
            return Fit(failure="the fit's peak is outside the usable data")
        failure = ""
        if snr <= 0:
            failure = "the amplitude is not positive"
        elif width >= widest or abs(fitted_centre - centre) >= shift - 1e-9:
            failure = RAN_AWAY
        at_edge = np.count_nonzero(own) < guess.last - guess.first
        return Fit(snr, fitted_centre + self.start, width, offset, failure, bool(at_edge))


@functools.lru_cache(maxsize=4)
def _chebyshev(length: int) -> Floats:
    by_sample = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, length), 20)
    return np.ascontiguousarray(by_sample.T, dtype=float)
