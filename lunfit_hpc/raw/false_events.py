"""How many of a search's events may be noise or interference rather than pulses."""

import numpy as np
from scipy.special import betainc, ndtr, pdtr

from lunfit_hpc.raw.search import boxcar_widths

_CONFIDENCE = 0.99
# The search measures its own noise, and in real data may take it for this much less than it is.
_NOISE_ERROR = 0.1


def expected_from_noise(n_samples: float, widest: int, threshold: float) -> float:
    """At most the events that Gaussian noise gives, in boxcars of up to `widest` samples.

    Sums over w samples pass u σ at a rate of at most min(1, u² / w) Q(u) for each sample, where Q
    is the normal tail (Pickands 1969). Adding the widths counts some events several times.
    """
    level = threshold * (1 - _NOISE_ERROR)
    trials = n_samples * np.minimum(1, level**2 / boxcar_widths(widest)).sum()
    return float(trials * ndtr(-level))


def most_false(n_events: int, from_noise: float, n_off_phase: int, on_share: float) -> int:
    """A count that the false ones among `n_events` exceed with a chance of 1 % at most.

    False events come at any phase. So `from_noise` of them are expected in all, of which
    `on_share` fall on the emitting phases; and `n_off_phase` events at the other phases show their
    real rate, interference included. Given those, the count on the emitting phases is negative
    binomial. The larger of the two limits is returned.
    """
    counts = np.arange(n_events + 1)
    chances = pdtr(counts, from_noise * on_share)
    if n_off_phase:
        chances = np.minimum(chances, betainc(n_off_phase + 1, counts + 1, 1 - on_share))
    return min(int(np.count_nonzero(chances < _CONFIDENCE)), n_events)
