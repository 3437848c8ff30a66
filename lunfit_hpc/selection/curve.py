"""A probability against brightness, as a piecewise polynomial."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lunfit_kernels import piecewise, ramps
from lunfit_kernels.arrays import Floats
from lunfit_kernels.lanes import WIDTH

# D_T is tabulated as one polynomial for each σ_d of brightness. Twelve points hold it to 1e-12.
_CHEBYSHEV_NODES = (1 - np.cos(np.pi * (np.arange(12) + 0.5) / 12)) / 2
_VANDERMONDE = np.vander(_CHEBYSHEV_NODES, increasing=True)
_NOISE_REACH = 10  # in σ_d; a Gaussian holds 1e-23 beyond it
_SEARCH_STEPS = 16


@dataclass(frozen=True, eq=False)
class Curve:
    """0 before the first edge, a polynomial between edges, and constant from the last edge on.

    Attributes
    ----------
    edges
        The rising brightnesses at which the pieces start.
    coefficients
        A row for each piece. `lunfit_kernels.piecewise` gives their layout.
    """

    edges: Floats
    coefficients: Floats

    @classmethod
    def through(cls, brightness: ArrayLike, probability: ArrayLike) -> "Curve":
        """Straight lines between ascending points. A repeated brightness makes a step."""
        x, y = np.asarray(brightness, dtype=float), np.asarray(probability, dtype=float)
        coefficients, pieces = np.zeros((len(x), 2)), np.ones(len(x), dtype=bool)
        coefficients[:, 0], coefficients[:-1, 1], pieces[:-1] = y, y[1:] - y[:-1], x[1:] > x[:-1]
        return cls(x[pieces], coefficients[pieces])

    def __call__(self, brightness: ArrayLike) -> Floats:
        s = np.asarray(brightness, dtype=float)
        return piecewise.evaluate(self.edges, self.coefficients, s.flatten()).reshape(s.shape)

    @cached_property
    def start(self) -> float:
        """The brightness below which the curve is 0."""
        return float(self.edges[self.coefficients.any(axis=1).argmax()])

    @property
    def final_value(self) -> float:
        """The constant that the curve ends on."""
        return float(self.coefficients[-1, 0])

    def is_zero_above(self, brightness: float) -> bool:
        """Whether the curve is 0 from this brightness on."""
        if self.final_value:
            return False
        return not self.cut_at(brightness).coefficients.any()

    def turn_on(self, share: float) -> float:
        """The lowest brightness at which the curve reaches `share` of its greatest height."""
        return self.first_reaching(share * float(self(self.edges).max())) or 0.0

    def stretched(self, factor: float) -> "Curve":
        """The same curve against brightness that is multiplied by `factor`."""
        return Curve(self.edges * factor, self.coefficients)

    def cut_at(self, cut: float) -> "Curve":
        """The curve, made 0 below `cut`."""
        cut = max(cut, self.start)
        piece = int(self.edges.searchsorted(cut, side="right")) - 1
        edges, coefficients = self.edges[piece:].copy(), self.coefficients[piece:].copy()
        if len(edges) > 1:
            # The first piece's x becomes a + (1 − a) x.
            a, old = (cut - edges[0]) / (edges[1] - edges[0]), self.coefficients[piece].tolist()
            coefficients[0] = [
                (1 - a) ** j
                * sum(math.comb(k, j) * a ** (k - j) * old[k] for k in range(j, len(old)))
                for j in range(len(old))
            ]
        edges[0] = cut
        return Curve(edges, coefficients)

    def complement(self) -> Floats:
        """The coefficients of 1 minus the curve."""
        coefficients = -self.coefficients
        coefficients[:, 0] += 1
        return coefficients

    def convolved(self, noise: float, brightness: ArrayLike) -> Floats:
        """∫ D(s) Normal(s − t; noise) ds at each true brightness t."""
        t = np.asarray(brightness, dtype=float)
        if noise == 0:
            return self(t)
        if self._is_gentle_lines(noise):
            everything = np.array([-math.inf, math.inf])
            return np.minimum(self._lines_in_bins(noise, everything, t.ravel()), 1).reshape(t.shape)
        return piecewise.smooth(self.edges, self.coefficients, noise, t.flatten()).reshape(t.shape)

    def convolved_in_bins(self, noise: float, edges: Floats, t: Floats) -> Floats:
        """The same integral over each bin of s, as (bins, t).

        `edges` has a column of the bins' edges for each t, or one column for all.
        """
        if noise == 0:
            return np.where((edges[:-1] <= t) & (t < edges[1:]), self(t), 0.0)
        if edges.shape[1] == 1 and self._is_gentle_lines(noise):
            return self._lines_in_bins(noise, edges.flatten(), t)
        for_each_t = np.array(np.broadcast_to(edges, (len(edges), len(t))).T, order="C")
        return piecewise.smooth_in_bins(
            self.edges, self.coefficients, noise, for_each_t, t.copy()
        ).T

    def _is_gentle_lines(self, noise: float) -> bool:
        """Whether the pieces are straight, and none is too steep for the closed form."""
        return self.coefficients.shape[1] <= 2 and self._steepest * noise <= ramps.STEEPEST

    @cached_property
    def _steepest(self) -> float:
        """The greatest slope of a curve of straight lines."""
        widths = np.maximum(self.edges[1:] - self.edges[:-1], 1e-300)
        return float((np.abs(self.coefficients[:-1, 1:]) / widths[:, None]).max(initial=0))

    def _lines_in_bins(self, noise: float, bins: Floats, t: Floats) -> Floats:
        padded = np.concatenate((t, t[-1:].repeat(-len(t) % WIDTH)))
        sums = ramps.smooth_lines(self.edges, self.coefficients, float(noise), bins, padded)
        return sums[:, : len(t)]

    def smoothed(self, noise: float) -> "Curve":
        """The convolution with Gaussian noise as a curve of its own, for t ≥ 0."""
        if noise == 0:
            return self.cut_at(0.0)
        # Further than the reach from any edge, the convolution of a polynomial is a polynomial.
        steps = np.round(self.edges / noise)[:, None] + np.arange(-_NOISE_REACH, _NOISE_REACH + 1)
        steps = np.sort(np.maximum(steps * noise, 0.0), axis=None)
        edges = steps[np.append(True, steps[1:] > steps[:-1])]
        values = self.convolved(
            noise, edges[:-1, None] + np.diff(edges)[:, None] * _CHEBYSHEV_NODES
        )
        coefficients = np.zeros((len(edges), len(_CHEBYSHEV_NODES)))
        coefficients[:-1] = np.linalg.solve(_VANDERMONDE, values.T).T
        coefficients[-1, 0] = self.final_value
        return Curve(edges, coefficients)

    def first_reaching(self, level: float) -> float | None:
        """The lowest brightness at which the curve is at least `level`, if there is one."""
        s = self.edges
        # The pieces are searched coarsely, and then the step in which the curve gets there.
        for _ in range(2):
            steps = np.arange(_SEARCH_STEPS * (len(s) - 1) + 1) / _SEARCH_STEPS
            s = np.interp(steps, np.arange(len(s)), s)
            values = self(s)
            if values.max() < level:
                return None
            above = int((values >= level).argmax())
            bracket = slice(max(above - 1, 0), above + 1)
            s = s[bracket]
        return float(np.interp(level, values[bracket], s))
