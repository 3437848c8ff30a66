"""Logistic regression: the fraction of trials that succeed is 1 / (1 + exp(−Σ c_k B_k))."""

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.jit import inline_kernel, lean_kernel

_RIDGE = 1e-4  # keeps the slope finite when no failure lies above any success
_MOST_STEPS = 80
_SETTLED = 1e-4  # twice the rise in ln L that a further step promises


@inline_kernel
def _log_likelihood(
    basis: Floats, trials: Floats, found: Floats, coefficients: Floats, chances: Floats
) -> float:
    """ln L less the ridge's penalty. It fills `chances`."""
    total = 0.0
    for i in range(len(chances)):
        chances[i] = 0.0
    for k in range(len(basis)):
        total -= 0.5 * _RIDGE * coefficients[k] * coefficients[k]
        for i in range(len(chances)):
            chances[i] += coefficients[k] * basis[k, i]
    for i in range(len(chances)):
        logit = chances[i]
        odds = exp(-abs(logit))
        total += (found[i] - (trials[i] if logit > 0 else 0.0)) * logit - trials[i] * log(1 + odds)
        chances[i] = (1.0 if logit > 0 else odds) / (1 + odds)
    return total


@inline_kernel
def _newton_step(
    basis: Floats,
    trials: Floats,
    found: Floats,
    coefficients: Floats,
    chances: Floats,
    work: Floats,
) -> float:
    """Put the step in the last column of `work`, and return its product with the gradient."""
    size = len(basis)
    for j in range(size):
        gradient = -_RIDGE * coefficients[j]
        for i in range(len(chances)):
            gradient += basis[j, i] * (found[i] - trials[i] * chances[i])
        work[j, size] = gradient
        for k in range(j + 1):
            curvature = _RIDGE if k == j else 0.0
            for i in range(len(chances)):
                curvature += basis[j, i] * basis[k, i] * trials[i] * chances[i] * (1 - chances[i])
            work[j, k] = work[k, j] = curvature
        # A wild brightness, as of a failed fit, can swamp the ridge. This keeps the pivots above 0.
        work[j, j] *= 1 + 1e-13
    # Gauss–Jordan elimination, which needs no pivoting for a positive definite matrix.
    promised = 0.0
    for j in range(size):
        inverse = 1 / work[j, j]
        promised += work[j, size] * work[j, size] * inverse
        for k in range(j, size + 1):
            work[j, k] *= inverse
        for row in range(size):
            factor = work[row, j] if row != j else 0.0
            for k in range(j, size + 1):
                work[row, k] -= factor * work[j, k]
    return promised


def fit(bases: Floats, trials: Floats, found: Floats, start: Floats) -> tuple[Floats, Floats]:
    """The most likely coefficients and their ln L, for a batch of fits from one `start`.

    `bases` is (fits, coefficients, bins), and the counts are (fits, bins). Either may have one row,
    which then serves all the fits.
    """
    count, size = max(len(bases), len(trials)), len(start)
    coefficients, scores = np.tile(start, (count, 1)), np.empty(count)
    work = np.empty((count, size, size + 1)), np.ones(count), np.empty(count)
    scratch = np.empty(bases.shape[2]), np.empty(size)
    _climb(np.ascontiguousarray(bases), trials, found, coefficients, scores, *work, *scratch)
    return coefficients, scores


@lean_kernel
def _climb(
    bases: Floats,
    all_trials: Floats,
    all_found: Floats,
    coefficients: Floats,
    scores: Floats,
    steps: Floats,
    lengths: Floats,
    promised: Floats,
    chances: Floats,
    proposal: Floats,
) -> None:
    """Newton's method, with steps that are shortened until they gain, until all fits settle."""
    size = len(proposal)
    for turn in range(_MOST_STEPS):
        settled = True
        for i in range(len(scores)):
            basis, row = bases[min(i, len(bases) - 1)], min(i, len(all_found) - 1)
            trials, found, best = all_trials[row], all_found[row], coefficients[i]
            for k in range(size):
                proposal[k] = best[k] + (lengths[i] * steps[i, k, size] if turn else 0.0)
            score = _log_likelihood(basis, trials, found, proposal, chances)
            if turn == 0 or score >= scores[i]:
                for k in range(size):
                    best[k] = proposal[k]
                scores[i], lengths[i] = score, min(2 * lengths[i], 1.0)
                promised[i] = _newton_step(basis, trials, found, best, chances, steps[i])
            else:
                lengths[i] /= 4
            settled &= not promised[i] >= _SETTLED
        if settled:
            break
