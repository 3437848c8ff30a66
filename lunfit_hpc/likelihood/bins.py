"""What a model predicts for bins of measured brightness, for the check of fit and the figures."""

import math

import numpy as np

from lunfit_hpc.likelihood.compression import Compression
from lunfit_hpc.likelihood.convolution import Convolution
from lunfit_hpc.likelihood.rules import Panels, weighted_points
from lunfit_hpc.models import Model
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats
from lunfit_kernels.gauss import gauss_rules

# A bin's count scatters by far more than these leave in error.
_NODES_PER_PANEL, _TOLERANCE = 3, 1e-4
_WIDEST_PANEL = 0.5  # in v = asinh(s / σ_d)
_TAIL = np.cumsum([0.03, 0.08, 0.2, 0.5, 1.2, 3.0])  # the panels beyond the last edge, in v


class BinRule:
    """∫ D(s) f(s | θ) ds below the first edge, between edges, and above the last."""

    def __init__(self, selection: Selection, panels: Panels, edges: Floats) -> None:
        noise, curve = selection.noise, selection.after_cut

        # Without noise, v = asinh(s / unit) is ln s for any tiny unit.
        unit = noise or 1e-6 * float(edges[0] if len(edges) else 1.0)
        bin_edges = np.arcsinh(edges / unit)
        if len(edges) == 0:
            self._convolution = Convolution(edges, None, noise, panels, _TOLERANCE)
            self._weights = np.empty((0, 0))
            return
        gaps = np.diff(bin_edges)
        cuts = [
            np.linspace(low, low + gap, math.ceil(gap / _WIDEST_PANEL) + 1)[1:-1]
            for low, gap in zip(
                bin_edges[:-1][gaps > _WIDEST_PANEL], gaps[gaps > _WIDEST_PANEL], strict=True
            )
        ]
        bounds = np.sort(np.concatenate((bin_edges, *cuts, bin_edges[-1] + _TAIL)))
        knots = np.arcsinh(curve.edges / unit)
        pieces = np.union1d(bounds, knots[(knots > bounds[0]) & (knots < bounds[-1])])
        v, weights = weighted_points(curve, pieces, lambda v: unit * np.sinh(v))
        starts = np.searchsorted(v, bounds)
        nodes, weights = gauss_rules(v, weights + 1e-200, starts, _NODES_PER_PANEL)
        bins = np.repeat(np.searchsorted(bin_edges, bounds[:-1], side="right"), _NODES_PER_PANEL)
        weights = (weights * unit * np.cosh(nodes)).ravel()
        self._convolution = Convolution(
            unit * np.sinh(nodes.ravel()), None, noise, panels, _TOLERANCE
        )
        self._weights = weights[:, None] * (bins[:, None] == np.arange(1, len(edges) + 1))

    def fractions(self, model: Model, thetas: Floats) -> Floats:
        """(θ, bins). The first bin, which may hold the model's own edge, is what remains of p."""
        log_f, total = self._convolution.each(model, thetas)
        upper = np.exp(log_f) @ self._weights
        return np.column_stack((np.maximum(total - upper.sum(axis=1), 1e-6 * total), upper))


def spacings(pulses: Compression, start: float) -> tuple[Floats, Floats]:
    """Edges at chosen pulses, and how many of the n + 1 gaps between pulses each bin holds.

    The bins hold equal numbers, but for ever smaller ones towards the brightest pulse.
    """
    n = pulses.multiplicity.sum()
    # The power of a χ² test is greatest when its bins grow as n^0.4 (Mann & Wald 1942).
    bins = int(np.clip(1.5 * n**0.4, 2, 40))
    even = (n + 1) * np.arange(1, bins) / bins
    bright = n + 1 - 3.0 ** np.arange(max(math.log((n + 1) / (2 * bins), 3), 0))
    last_ranks = np.cumsum(pulses.multiplicity)
    chosen = np.unique(np.searchsorted(last_ranks, np.round(np.append(even, bright))))
    chosen = chosen[chosen < len(last_ranks)]
    chosen = chosen[pulses.values[chosen] > start]
    # Rounded values tie, and stand for the middle of their run.
    ranks = last_ranks[chosen] - (pulses.multiplicity[chosen] - 1) / 2
    return pulses.values[chosen], np.diff(ranks, prepend=0, append=n + 1)
