"""The likelihood of the pulses' counts in narrow bins of measured brightness.

It serves where the paper's integrals do not: for a selection that is not Gaussian, and for the
flexible luminosity function. With R_b(t) the chance that a pulse of true brightness t is detected
and measured in bin b, equations 3 and 4 become

    φ_i = ∫ R_b(t) g(t | θ) dt / (the width of b)       for a pulse i in bin b
    p   = Σ_b ∫ R_b(t) g(t | θ) dt

R does not depend on θ, so both are one fixed matrix times g on a grid, for any number of pulses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lunfit_hpc.likelihood.groups import Group, GroupLikelihood
from lunfit_hpc.likelihood.rules import gauss_rule
from lunfit_hpc.models import Model
from lunfit_hpc.models.flexible import OPEN_SHARE, at_ranks
from lunfit_hpc.models.grid import brightness_grid
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.equations import chance_in_bins
from lunfit_hpc.selection.resampling import REPLICAS
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.gridded import Grid, around_nodes, binned_sums
from lunfit_kernels.lanes import WIDTH

# For a model of a fixed shape: the grid's step in ln t, which adds 0.01 in quadrature to a
# log-normal's σ; and the bins, which are then narrower than any feature that the noise leaves.
_FINE_STEP, _FINE_BINS = 0.025, 96
_MARGIN = 1.6  # of that grid around the pulses, as a biased s may be this far from t
# For the flexible luminosity function: three bins to each bump. The brightest few pulses share an
# open bin, so that a giant pulse or a wrong value cannot bend the faint end.
_COARSE_BINS = 31
# No selection is known to the 1 % that more pulses than this would fix a bin to. Their shape counts
# as this many, or it would claim a precision that the model does not have.
MOST_PULSES = 10_000
_END_MARGIN = 0.02  # of the bins beyond the faintest and the brightest pulse, in asinh(s / σ_d)
# A replica may start above the faintest pulses. So much of the best response is added to its own,
# so that they stay possible, as they do in the unbinned likelihood.
_TRACE = 1e-6
_PULSES_PER_CELL = 5  # at least, in the check of fit


@dataclass(frozen=True, eq=False)
class Histogram:
    """One group's pulses in bins of calibrated brightness, in its own unit."""

    edges: Floats  # from the cut to infinity
    counts: Floats
    selection: Selection
    share: float  # T_j / T
    scale: float  # to the common unit

    @classmethod
    def of(
        cls,
        calibrated: Floats,
        selection: Selection,
        share: float,
        scale: float,
        bins: int,
        open_share: float = 0.0,
    ) -> "Histogram":
        """About this many bins. The last is open, and holds the brightest `open_share`."""
        inner = _inner_edges(calibrated, selection.noise, bins, open_share)
        edges = np.concatenate(([selection.cut], inner[inner > selection.cut], [math.inf]))
        counts = np.histogram(np.maximum(calibrated, selection.cut), edges)[0]
        return cls(edges, counts.astype(float), selection, share, scale)

    def under(self, replica: Selection) -> "Histogram":
        """The same bins of measured brightness, under a replica with its own calibration."""
        best = self.selection.calibration
        edges = replica.calibrated(best.undo(self.edges)) if best else self.edges
        return replace(self, edges=edges, selection=replica)

    def response(self, grid: Grid, edges: Floats) -> Floats:
        """(bins, nodes): T_j / T × R_b(t), averaged over the triangle around each node."""
        return self._responses([self.selection], grid, edges)[0]

    def responses_with_replicas(self, grid: Grid) -> Floats:
        """(selections, bins, nodes): the response of its own bins, and that under each replica."""
        replicas, edges = self.selection.replicas, self.open_edges
        if self.selection.calibration and replicas:
            histograms = self, *map(self.under, replicas)
            responses = np.array([each.response(grid, each.open_edges) for each in histograms])
        else:
            responses = self._responses([self.selection, *replicas], grid, edges)
        responses[1:] += _TRACE * responses[0]
        return np.broadcast_to(responses, (1 + REPLICAS, *responses.shape[1:]))

    @property
    def open_edges(self) -> Floats:
        """The edges with the first bin open, as a replica may detect pulses below the cut."""
        return np.append(-math.inf, self.edges[1:])

    def _responses(self, selections: Sequence[Selection], grid: Grid, edges: Floats) -> Floats:
        # R may step within a triangle, at a bin's edge, so the edges split the average's pieces.
        u, steps = grid.u, np.log(edges[(edges > 0) & (edges < math.inf)] * self.scale)
        points, weights = gauss_rule(np.union1d(u, steps[(steps > u[0]) & (steps < u[-1])]))
        t, weights = np.exp(points) / self.scale, self.share * weights
        chances = (chance_in_bins(each, edges[:, None], t) for each in selections)
        return np.array([around_nodes(each.T.copy(), points, weights, u).T for each in chances])


def _inner_edges(brightness: Floats, noise: float, bins: int, open_share: float) -> Floats:
    """Edges that are half way between even steps in rank and even steps in asinh(s / σ_d)."""
    if len(brightness) == 0:
        return np.empty(0)
    [brightest] = at_ranks(brightness, np.array([1 - open_share]))
    values, counts = np.unique(brightness[brightness <= brightest], return_counts=True)
    unit, ranks = noise or 1e-6 * float(np.abs(values).min() or 1), np.cumsum(counts)
    v = np.arcsinh(values / unit)
    # Rounded values tie, and each stands for the range up to half way to its neighbours.
    rounded = len(values) > 1 and counts.mean() > 1.5
    margins = np.diff(v)[[0, -1]] / 2 if rounded else (_END_MARGIN, _END_MARGIN)
    knots = np.concatenate(([v[0] - margins[0]], (v[1:] + v[:-1]) / 2, [v[-1] + margins[1]]))
    blend = np.append(0, ranks) / ranks[-1] + (knots - knots[0]) / np.ptp(knots)
    levels = np.linspace(0, 2, bins - 1)
    edges = (
        knots[np.minimum(np.searchsorted(blend, levels), len(v))]
        if rounded
        else np.interp(levels, blend, knots)
    )
    return unit * np.sinh(np.unique(edges))


@dataclass(frozen=True, eq=False)
class BinnedLikelihood(GroupLikelihood):
    """The factors of one group, or of several that share a grid."""

    histograms: tuple[Histogram, ...]
    grid: Grid
    # Below 1, the shape of the histograms counts as if they held this share of their pulses.
    weight: float = 1.0
    best: "BinnedLikelihood | None" = None  # that this is a replica of

    @classmethod
    def of(
        cls, calibrated: Floats, selection: Selection, share: float, scale: float
    ) -> "BinnedLikelihood":
        """One group, finely enough for a model of a fixed shape."""
        noise, cut = selection.noise, selection.cut
        faintest = max(cut - 3 * noise, noise / 2) or calibrated.min(initial=1.0)
        brightest = calibrated.max(initial=3 * max(cut, faintest)) + 3 * noise
        grid = brightness_grid(scale * faintest / _MARGIN, scale * brightest * _MARGIN, _FINE_STEP)
        histogram = Histogram.of(calibrated, selection, 1.0, scale, _FINE_BINS)
        return cls(calibrated * scale, share, (histogram,), grid)

    @classmethod
    def joint(
        cls, groups: Sequence[tuple[Floats, Group]], grid: Grid, weight: float = 1.0
    ) -> "BinnedLikelihood":
        """All groups, each with its pulses in the common unit, for the flexible model."""
        time = sum(g.obs_time for _, g in groups)
        brightness = np.concatenate([s for s, _ in groups])
        histograms = (
            Histogram.of(
                s / g.scale,
                g.selection,
                g.obs_time / time,
                g.scale,
                min(_COARSE_BINS, 4 + 2 * len(s)),
                OPEN_SHARE,
            )
            for s, g in groups
        )
        return cls(brightness, 1.0, tuple(histograms), grid, weight)

    @cached_property
    def _responses(self) -> list[Floats]:
        own = [h.response(self.grid, h.open_edges) for h in self.histograms]
        if self.best is None:
            return own
        return [each + _TRACE * best for each, best in zip(own, self.best._responses, strict=True)]

    @cached_property
    def _packed(self) -> tuple[Floats, Integers, Floats]:
        return packed(self._responses, [h.counts for h in self.histograms])

    @cached_property
    def _log_widths(self) -> float:
        """Σ ln(a pulse's bin width), which turns chances into densities. An open bin has none."""
        return sum(
            float(h.counts[:-1] @ np.log(np.diff(h.edges[:-1]) * h.scale)) for h in self.histograms
        )

    def integrate(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        masses = model.density.masses(self.grid, thetas)
        log_product, p = binned_sums(masses, *self._packed, self.weight)
        return log_product - self.weight * self._log_widths, p

    @cached_property
    def replicas(self) -> Sequence["BinnedLikelihood"]:
        count = max(len(h.selection.replicas) for h in self.histograms)
        columns = [
            [h.under(r) for r in h.selection.replicas] or [h] * count for h in self.histograms
        ]
        return [replace(self, histograms=each, best=self) for each in zip(*columns, strict=True)]

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        response, counts = in_cells(self._responses, [h.counts for h in self.histograms])
        return response, self.weight * counts

    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        response, counts = self._cells
        return model.density.masses(self.grid, thetas) @ response.T, counts

    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        response = np.sum([h.response(self.grid, edges / h.scale) for h in self.histograms], axis=0)
        return model.density.masses(self.grid, thetas) @ response.T


def shape_weight(n_detected: int) -> float:
    """The `weight` of the histograms for the flexible luminosity function."""
    return min(1.0, MOST_PULSES / max(n_detected, 1))


def packed(
    responses: Sequence[Floats], counts: Sequence[Floats]
) -> tuple[Floats, Integers, Floats]:
    """The arguments of `binned_sums`, from each histogram's (…, bins, nodes) and its counts.

    The empty bins matter only through p, so they are one.
    """
    response, in_bins = np.concatenate(responses, axis=-2), np.concatenate(counts)
    filled, (*leading, _, nodes) = in_bins > 0, response.shape
    size = np.count_nonzero(filled)
    groups = size // WIDTH + 1
    lanes = np.zeros((*leading, groups * WIDTH, nodes))
    lanes[..., :size, :] = response[..., filled, :]
    lanes[..., size, :] = response[..., ~filled, :].sum(axis=-2)
    lanes[lanes <= 1e-40] = 0  # products with still smaller chances would be denormal, and slow
    lanes = lanes.reshape(*leading, groups, WIDTH, nodes).swapaxes(-1, -2).copy()
    seen = lanes.reshape(-1, groups, nodes, WIDTH).max(axis=0).any(axis=2)
    spans = np.column_stack((seen.argmax(axis=1), nodes - seen[:, ::-1].argmax(axis=1)))
    return lanes, spans, np.concatenate((in_bins[filled], np.zeros(groups * WIDTH - size)))


def in_cells(responses: Sequence[Floats], counts: Sequence[Floats]) -> tuple[Floats, Floats]:
    """The response and the counts of the check's cells, from the arguments of `packed`."""
    rows, in_each = [], []
    for response, in_bins in zip(responses, counts, strict=True):
        starts = _cell_starts(in_bins)
        members = np.add.reduceat(np.eye(len(in_bins)), starts)
        rows.append(members @ response)
        in_each.append(members @ in_bins)
    return np.concatenate(rows, axis=-2), np.concatenate(in_each)


def _cell_starts(counts: Floats) -> list[int]:
    """Where each run of bins starts, for runs that hold enough pulses to be compared with χ²."""
    starts, held, left = [0], 0.0, counts.sum()
    # As in the unbinned check, the cells grow in number as n^0.4.
    fewest = max(_PULSES_PER_CELL, left**0.6 / 6)
    for i, count in enumerate(counts.tolist()):
        if held >= fewest and left >= _PULSES_PER_CELL:
            starts.append(i)
            held = 0.0
        held, left = held + count, left - count
    return starts
