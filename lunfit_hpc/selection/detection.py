"""D(s) for the empirical method: the chance that a pulse measured as s is detected.

Where detection does not depend on s alone, that chance differs from source to source. It is first
found for pulses spread evenly in true brightness t. It is then raised until Σ 1/D(s_i), the count
that needs no luminosity function, does not overstate N for any source.
"""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.response import EmpiricalResponse
from lunfit_kernels.arrays import Floats

END_OF_RISE = 1.6  # in units of the true brightness at which recovery reaches 95 %
_POINTS_PER_BIN = 4  # values of t; they are aligned with the bins, so a few will do
_LOCAL_ROUNDS, _COMMON_ROUNDS = 30, 10  # in which D is raised


@dataclass(frozen=True, eq=False)
class MeasuredBins:
    """Bins of measured brightness, with the points of true brightness that feed them."""

    edges: Floats
    true_edges: Floats  # the true brightness that is measured at each edge, on average
    true: Floats  # points that cover all t
    steps: Floats  # the range of t that each point stands for
    floor: float
    complete: float  # the true brightness at the top of the turn-on

    @classmethod
    def of(
        cls, t: Floats, s: Floats, floor: float, complete: float, brightest: float
    ) -> "MeasuredBins":
        """From ascending true brightness `t`, and the brightness `s` at which each is measured."""
        start = float(np.interp(floor, s, t))
        # A sliver of a bin just above the floor would hold no point.
        later = t > start + 0.5 * t[1]
        last = max(np.count_nonzero(t[later] <= brightest), 2)
        bounds = np.concatenate((t[t < start], [start], t[later]))
        places = np.arange((len(bounds) - 1) * _POINTS_PER_BIN + 1) / _POINTS_PER_BIN
        fine = np.interp(places, np.arange(len(bounds)), bounds)
        edges = np.append(max(floor, s[0]), s[later][:last])
        true_edges = np.append(start, t[later][:last])
        return cls(edges, true_edges, (fine[1:] + fine[:-1]) / 2, np.diff(fine), floor, complete)

    @property
    def centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def detected_fraction(self, response: EmpiricalResponse) -> Floats:
        """D in each bin, for pulses that are spread evenly in t."""
        found = response.in_bins(self.edges[:, None], self.true) @ self.steps
        chance, t = found / np.diff(self.true_edges), self.true_edges[:-1]
        # D does not fall during the turn-on. Above that the noise hardly matters, and it is no
        # less than the recovery itself.
        rising = t <= END_OF_RISE * self.complete
        least = np.where(rising, np.maximum.accumulate(chance), response.recovery(t))
        return np.clip(np.maximum(chance, least), 1e-12, 1.0)

    def curve(self, chance: Floats) -> Curve:
        """Straight lines between the bins' centres, from the floor on."""
        chance = np.minimum(chance, 1.0)
        return Curve.through(np.append(self.floor, self.centres), np.append(chance[0], chance))

    def raised_to_a_limit(self, chance: Floats, response: EmpiricalResponse, cut: float) -> Floats:
        """Raise D until Σ 1/D(s_i) is a lower limit on N, whatever the luminosity function.

        A pulse of true brightness t adds ∫ p(det, s | t) / D(s) ds to that sum on average, and
        this must not exceed 1 for any t. A pulse that is found under the cut adds 1.
        """
        edges = np.unique([self.floor, *self.edges, *self.centres, max(cut, self.floor), np.inf])
        s = np.minimum((edges[1:] + edges[:-1]) / 2, edges[-2])
        found = response.in_bins(edges[:, None], self.true)
        sources = found * self.steps + 1e-300
        sources /= sources.sum(axis=1, keepdims=True)
        for step in range(_LOCAL_ROUNDS + _COMMON_ROUNDS):
            added = np.where(s < cut, 1.0, 1 / np.interp(s, self.centres, chance)) @ found
            # First each bin answers for the t that it comes from. Then all share what is left.
            added = np.maximum(added, 1.0)
            own = np.interp(self.centres, s, sources @ added)
            chance = np.minimum(chance * (own if step < _LOCAL_ROUNDS else added.max()), 1.0)
        return chance
