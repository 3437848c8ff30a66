"""The pulses that were measured above a brightness X, and what the selection makes of true ones.

For any density G(u) of pulses per unit of u = ln(t / X), the pulses expected in bin b of pool j are

    (T_j / T) ∫ R_jb(t) G(u) du

where R_jb(t) is the chance that a pulse of true brightness t is detected and measured in that bin.
The integral is a Gauss rule whose panels end where the bins do, so it is exact without noise too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.rules import gauss_rule
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.equations import chance_in_bins
from lunfit_kernels.arrays import Flags, Floats, Integers

Response = Callable[[Floats, Floats], Floats]  # as `Selection.response`

_BINS = 20
# Noise lifts pulses into the bins from at most this far below, in ln t. A power law would diverge
# if it were followed to 0, where no true pulse is left but only the noise's own tail.
_DEPTH = math.log(4)
_PANELS_BELOW = 6
_LOG_BRIGHTEST = 600.0  # the panels beyond an absurdly bright pulse must not overflow
_PANELS_ABOVE = np.array([0.3, 1.0, 2.5, 5.0])  # beyond the last edge, in mean excesses
_TYPICAL_EXCESS = 0.7  # of ln s over a threshold, for α = 2.4; it counts as one pulse more


@dataclass(frozen=True, eq=False)
class BrightPulses:
    """The first axis of each array is the pool. Its last bin is open, and holds no pulse."""

    chosen: Flags  # of the dataset's pulses
    excess: Floats  # for each chosen pulse, ln(s / the start of its pool's bins)
    mean_excess: float  # which stays sensible for few pulses or none
    shares: Floats  # T_j / T
    edges: Floats  # (pools, bins + 1) of measured brightness, in each pool's own unit
    steps: Floats  # (bins,): ln(a bin's lower edge / the first)
    counts: Integers  # (pools, bins)
    panels: Floats  # (pools, panels + 1), in u
    u: Floats  # (pools, nodes)
    weights: Floats  # (pools, nodes), with T_j / T
    true: Floats  # (pools, nodes): t in each pool's own unit

    @classmethod
    def of(cls, dataset: Dataset, brightness: float) -> "BrightPulses":
        """For X = `brightness`, in the common unit. A pool's bins start at X, or at its cut."""
        scales = np.array([pool.scale for pool in dataset.pools])
        selections = [pool.selection for pool in dataset.pools]
        if isinstance(dataset.likelihoods[0], WidthLikelihood):
            # It has the paper's form at every width, whatever the pooled selection's method.
            selections = [Selection.from_threshold(each.cut) for each in selections]
        starts = np.array(
            [_start(each, brightness / k) for each, k in zip(selections, scales, strict=True)]
        )
        ratios = [
            seen.brightness / start
            for seen, start in zip(dataset.likelihoods, starts * scales, strict=True)
        ]
        # The slack keeps a pulse at X itself from being lost to rounding between units.
        chosen = [ratio >= 1 - 1e-12 for ratio in ratios]
        excesses = [np.log(np.maximum(r[rows], 1)) for r, rows in zip(ratios, chosen, strict=True)]
        excess = np.concatenate(excesses)

        # Even bins up to about the mean excess, and ever wider ones from there on.
        mean = (excess.sum() + _TYPICAL_EXCESS) / (len(excess) + 1)
        reach = max(1.001 * excess.max(initial=0), 2 * mean) + math.log(
            (starts * scales).max() / (starts * scales).min()
        )
        steps = mean * np.sinh(math.asinh(reach / mean) / _BINS * np.arange(_BINS + 1))
        counts = np.array(
            [np.bincount(np.searchsorted(steps[1:], x), minlength=_BINS + 1) for x in excesses]
        )
        edges = starts[:, None] * np.exp(steps)

        inner = np.log(
            [_true_at(each, row) for each, row in zip(selections, edges, strict=True)]
        ) + np.log(scales[:, None] / brightness)
        shrinking = min(steps[1] / _DEPTH, 0.1) ** (np.arange(_PANELS_BELOW) / (_PANELS_BELOW - 1))
        below, beyond = inner[:, :1] - _DEPTH * shrinking, inner[:, -1:] + mean * _PANELS_ABOVE
        panels = np.concatenate((below, inner, beyond), axis=1)
        u, weights = gauss_rule(panels)
        shares = np.array([seen.share for seen in dataset.likelihoods])
        return cls(
            np.concatenate(chosen),
            excess,
            mean,
            shares,
            starts[:, None] * np.exp(np.append(steps, math.inf)),
            steps,
            counts,
            panels,
            u,
            weights * shares[:, None],
            np.exp(np.minimum(u + np.log(brightness / scales[:, None]), _LOG_BRIGHTEST)),
        )

    @property
    def starts(self) -> Floats:
        """The u at which each pool's bins start: 0, unless its cut lies above X."""
        return self.panels[:, _PANELS_BELOW]

    def matrix(self, responses: Sequence[Response]) -> Floats:
        """(pools, bins, nodes), whose product with G at the nodes is the expected counts."""
        rows = zip(responses, self.edges, self.true, strict=True)
        return np.array([response(edges, t) for response, edges, t in rows]) * self.weights[:, None]

    def replica_matrices(self, dataset: Dataset, theta: Floats | None = None) -> Floats:
        """`matrix` under one of each mirrored pair of replicas, along a new first axis."""
        return np.array([self.matrix(each) for each in _replica_responses(dataset, theta)])


def faintest(dataset: Dataset) -> float | None:
    """The highest X above which all pulses of positive brightness lie; None if there are none."""
    lowest = [
        float(_true_at(pool.selection, positive.min(keepdims=True) / pool.scale)[0]) * pool.scale
        for pool, seen in zip(dataset.pools, dataset.likelihoods, strict=True)
        if len(positive := seen.brightness[seen.brightness > 0])
    ]
    return min(lowest, default=None)


def responses(dataset: Dataset, theta: Floats | None = None) -> list[Response]:
    """Each pool's response. A fit of widths needs its θ, which says how wide the pulses are."""
    return [
        functools.partial(seen.response, theta=theta)
        if isinstance(seen, WidthLikelihood) and theta is not None
        else pool.selection.response
        for pool, seen in zip(dataset.pools, dataset.likelihoods, strict=True)
    ]


def _replica_responses(dataset: Dataset, theta: Floats | None) -> list[list[Response]]:
    """The responses under one of each mirrored pair of replicas; none for exact selections."""
    columns: list[list[Response]] = []
    for pool, seen in zip(dataset.pools, dataset.likelihoods, strict=True):
        if isinstance(seen, WidthLikelihood) and theta is not None:
            columns.append([functools.partial(r.response, theta=theta) for r in seen.replicas[::2]])
        else:
            best = pool.selection
            columns.append([functools.partial(_as_replica, best, r) for r in best.replicas[::2]])
    count = max(map(len, columns))
    filled = (
        column or [exact] * count
        for column, exact in zip(columns, responses(dataset, theta), strict=True)
    )
    return [list(row) for row in zip(*filled, strict=True)]


def _as_replica(best: Selection, replica: Selection, edges: Floats, t: Floats) -> Floats:
    """The response of a replica, whose own calibration moves the same bins."""
    if best.calibration:
        edges = replica.calibrated(best.calibration.undo(edges))
    return chance_in_bins(replica, edges[:, None], t)


def _start(selection: Selection, true: float) -> float:
    """Where a pulse of this true brightness is usually measured, or where the selection starts."""
    if (table := selection.empirical) is None:
        return max(true, selection.after_cut.start)
    usual = float(np.interp(true, table.true, np.maximum.accumulate(table.location)))
    # A biased measurement may read 0 or less, which has no logarithm.
    return max(usual, selection.cut, table.floor, selection.noise / 10)


def _true_at(selection: Selection, measured: Floats) -> Floats:
    """The true brightness of the pulses that are usually measured so."""
    if (table := selection.empirical) is None:
        return measured
    true = np.interp(measured, np.maximum.accumulate(table.location), table.true)
    return np.maximum(true, selection.noise / 10)
