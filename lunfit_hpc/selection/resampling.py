"""Estimate the selection's uncertainty by refitting it on random halves of the injections.

The estimates from halves scatter about the estimate from all, as that one does about the truth.
"""

import numpy as np

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.records import Injections
from lunfit_kernels.arrays import Floats, Integers

REPLICAS = 32  # 16 ways to split the injections, with both halves of each
_CANDIDATES = 96  # random splits, from which the 16 are chosen
_FEWEST_CLUSTERS = 8  # fewer stretches of noise cannot be split in enough ways, and are ignored


def noise_clusters(injections: Injections) -> Integers:
    """A number for each injection, from 0 up, that is equal for those that share their noise."""
    if injections.noise_id is not None:
        stretches, numbers = np.unique(injections.noise_id, return_inverse=True)
        if len(stretches) >= _FEWEST_CLUSTERS:
            return numbers
    return np.arange(len(injections.injected))


def half_samples(injections: Injections, influences: Floats) -> Floats:
    """Weights on the injections: a row of ones, then pairs of rows that are complementary halves.

    Injections that share noise stay together. Neighbours in brightness go to opposite halves, as
    the injected values are a design, not a random draw. A few random halves would misjudge the
    scatter, so they are chosen to give each column of `influences` its exact variance. A column
    holds each injection's pull on one quantity that is estimated.
    """
    t, cluster = injections.injected, noise_clusters(injections)
    rng, count = np.random.default_rng(SEED), cluster.max() + 1
    brightness = np.bincount(cluster, t) / np.bincount(cluster)
    rank = np.argsort(np.lexsort((rng.random(count), brightness)))[cluster]
    pair, side = rank // 2, 1.0 - 2 * (rank % 2)
    differences = np.column_stack([np.bincount(pair, side * column) for column in influences.T])
    signs = 2 * rng.integers(2, size=(_CANDIDATES, len(differences)), dtype=np.int8) - 1
    offsets = signs[_balanced(signs, differences)].take(pair, axis=1) * side
    weights = np.ones((1 + REPLICAS, len(t)))
    weights[1::2] += offsets
    weights[2::2] -= offsets
    return weights


def _balanced(signs: np.ndarray, differences: Floats) -> Integers:
    """Choose the splits that together come nearest to the covariance over all possible splits.

    A row of `signs` says, for each pair of injections, which of the two goes to the first half.
    One split at a time is exchanged for another, for as long as that helps.
    """
    directions, sizes, _ = np.linalg.svd(
        differences / (np.abs(differences).max(axis=0) + 1e-300), full_matrices=False
    )
    scores = signs @ directions[:, sizes > 1e-6]
    excess = (scores[:, :, None] * scores[:, None] - np.eye(scores.shape[1])).reshape(
        len(signs), -1
    )
    chosen, squares = np.arange(REPLICAS // 2), (excess**2).sum(axis=1)
    for _ in range(REPLICAS):
        total = excess[chosen].sum(axis=0)
        rest = total - excess[chosen]
        after_swap = (rest**2).sum(axis=1)[:, None] + 2 * rest @ excess.T + squares
        after_swap[:, chosen] = np.inf
        if after_swap.min() >= total @ total:
            break
        leaving, joining = np.unravel_index(after_swap.argmin(), after_swap.shape)
        chosen[leaving] = joining
    return chosen
