"""The lower limit on N that needs no luminosity function."""

import math

import numpy as np

from lunfit_hpc.fitting.solving import thinned
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats

_ONE_SIDED_95 = 1.645
# A pulse that was detected against long odds would swamp the sum with its variance. Counting it
# for less can only lower the limit.
_LEAST_CHANCE = 0.05


def pulses_above_the_cut(dataset: Dataset, fixed_selection: bool) -> int:
    """A 95 % lower limit on the emitted pulses that were measured above the cut, seen or not.

    A pulse that had the chance D_i of detection stands for 1 / D_i pulses. Their sum has the
    variance Σ (1 − D_i) / D_i² (Horvitz & Thompson 1952), to which the selection's own is added.
    """
    total = variance = 0.0
    replica_totals: list[Floats] = []
    for group, seen in zip(dataset.pools, dataset.likelihoods, strict=True):
        selection, calibrated = group.selection, seen.brightness / group.scale
        if isinstance(seen, WidthLikelihood):
            # A pulse's true width is uncertain, so it is given the best chance of any width.
            chances = seen.selection.detection(calibrated, seen.selection.omega).max(axis=1)
            weights = _weights(chances)
        else:
            weights = _weights(selection(calibrated))
            if selection.replicas and len(calibrated) and not fixed_selection:
                replica_totals.append(_replica_totals(selection, calibrated))
        total, variance = total + weights.sum(), variance + float(weights @ (weights - 1))
    if replica_totals:
        variance += np.sum(replica_totals, axis=0).var()
    return max(math.floor(total - _ONE_SIDED_95 * math.sqrt(variance) + 1e-6), dataset.n_detected)


def _weights(chances: Floats) -> Floats:
    return 1 / np.maximum(chances, _LEAST_CHANCE)


def _replica_totals(selection: Selection, calibrated: Floats) -> Floats:
    """The sum under each replica. A thousand quantiles stand in for more pulses than that."""
    some = thinned(np.sort(calibrated), min(len(calibrated), 1000))
    measured = selection.calibration.undo(some) if selection.calibration else some
    chances = [replica.after_cut(replica.calibrated(measured)) for replica in selection.replicas]
    return len(calibrated) * _weights(np.array(chances)).mean(axis=1)
