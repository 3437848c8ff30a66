"""The two fits behind a pulse's S/N: a polynomial baseline, then a Gaussian with an offset."""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import exp
from lunfit_kernels.jit import inner_kernel, kernel

_TERMS = 11  # polynomials up to order 10
_MOST_STEPS = 200  # of Levenberg–Marquardt; a clear pulse needs only a few


@inner_kernel
def _cholesky(matrix: Floats) -> int:
    """Factor in place, into the lower triangle. Returns how many leading rows are independent."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            value = matrix[row, column]
            for k in range(column):
                value -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            elif value > 1e-10 * matrix[row, row]:
                matrix[row, row] = math.sqrt(value)
            else:
                return row
    return len(matrix)


@inner_kernel
def _forward(factor: Floats, size: int, vector: Floats) -> None:
    for row in range(size):
        for k in range(row):
            vector[row] -= factor[row, k] * vector[k]
        vector[row] /= factor[row, row]


@inner_kernel
def _backward(factor: Floats, size: int, vector: Floats) -> None:
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            vector[row] -= factor[k, row] * vector[k]
        vector[row] /= factor[row, row]


@inner_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def remove_baseline(
    values: Floats, quiet: Floats, chebyshev: Floats, centre: int, most_variance: float
) -> float:
    """Subtract from `values` a polynomial fitted where `quiet` is 1, and return σ_noise there.

    `chebyshev[k]` is T_k over the window, for k up to 20. The order is that of least BIC among
    those whose variance at `centre` is under `most_variance` σ², so a gap at the end of the data
    is never bridged by a wild extrapolation. NaN if there is too little to fit.
    """
    moments, projections = np.empty(2 * _TERMS - 1), np.empty(_TERMS)
    gram, at_centre, kept = np.empty((_TERMS, _TERMS)), np.empty(_TERMS), np.empty(len(values))
    for index in range(len(values)):
        kept[index] = values[index] * quiet[index]
    for k in range(len(moments)):
        moments[k] = _dot(quiet, chebyshev[k])
    count = moments[0]
    if count < 32:
        return math.nan
    for row in range(_TERMS):
        projections[row], at_centre[row] = _dot(kept, chebyshev[row]), chebyshev[row, centre]
        for column in range(row + 1):
            gram[row, column] = 0.5 * (moments[row + column] + moments[row - column])
    rank = _cholesky(gram)
    _forward(gram, rank, projections)
    _forward(gram, rank, at_centre)

    squares, variance = _dot(kept, kept), 0.0
    terms, least, noise = 1, math.inf, math.nan
    for k in range(rank):
        squares -= projections[k] ** 2
        variance += at_centre[k] ** 2
        if squares <= 0 or (k > 0 and variance > most_variance):
            break
        criterion = count * math.log(squares) + k * math.log(count)
        if criterion < least:
            terms, least, noise = k + 1, criterion, math.sqrt(squares / (count - k - 1))
    _backward(gram, terms, projections)
    for k in range(terms):
        for index in range(len(values)):
            values[index] -= projections[k] * chebyshev[k, index]
    return noise


@inner_kernel
def _linearise(values: Floats, used: Floats, trial: Floats, rows: Floats) -> None:
    """Rows 0 to 3 get the model's derivatives by its parameters, and row 4 the residual."""
    amplitude, centre, inverse, offset = trial[0], trial[1], 1 / trial[2], trial[3]
    shape, by_centre, by_width, residual = rows[0], rows[1], rows[2], rows[4]
    for index in range(len(values)):
        x = (index - centre) * inverse
        shape[index] = used[index] * exp(-0.5 * x * x)
    for index in range(len(values)):
        x = (index - centre) * inverse
        by_centre[index] = amplitude * inverse * x * shape[index]
        by_width[index] = x * by_centre[index]
    for index in range(len(values)):
        residual[index] = used[index] * (values[index] - offset) - amplitude * shape[index]


@kernel
def fit_gaussian(
    values: Floats, used: Floats, first: int, last: int, best: Floats, bounds: Floats
) -> bool:
    """Least squares of A exp(−(i − centre)² / 2W²) + B to the samples where `used` is 1.

    `values` are in units of the noise. `best` holds (A, centre, W, B): the guess on entry and the
    fit on return, within `bounds[0]` and `bounds[1]`. Outside first:last the Gaussian is taken as
    0. Returns whether Levenberg–Marquardt converged.
    """
    near, weights = values[first:last], used[first:last]
    far_count = _dot(used, used) - _dot(weights, weights)
    far_mean = (_dot(values, used) - _dot(near, weights)) / max(far_count, 1.0)
    rows, normal, factor = np.empty((5, len(near))), np.empty((4, 4)), np.empty((4, 4))
    gradient, step, trial = np.empty(4), np.empty(4), np.empty(4)
    for index in range(len(near)):
        rows[3, index] = weights[index]
    for k in range(4):
        trial[k] = best[k]
    least, damping = math.inf, 1e-2
    for _ in range(_MOST_STEPS):
        trial[1] -= first
        _linearise(near, weights, trial, rows)
        trial[1] += first
        squares = _dot(rows[4], rows[4]) + far_count * (far_mean - trial[3]) ** 2
        gain = least - squares
        if gain >= 0:
            least, damping = squares, damping / 4
            for row in range(4):
                best[row], gradient[row] = trial[row], _dot(rows[row], rows[4])
                for column in range(row + 1):
                    normal[row, column] = _dot(rows[row], rows[column])
            gradient[3] += far_count * (far_mean - best[3])
            normal[3, 3] += far_count
        else:
            damping = 8 * damping + 1e-3
        if abs(gain) < 1e-7 + 1e-12 * least:
            return True
        for row in range(4):
            step[row] = gradient[row]
            for column in range(row + 1):
                factor[row, column] = normal[row, column]
            # A parameter that presses against its bound stays there.
            held = best[row] == bounds[int(gradient[row] > 0), row]
            factor[row, row] = 1e30 if held else normal[row, row] * (1 + damping) + 1e-12
        if _cholesky(factor) < 4:
            return False
        _forward(factor, 4, step)
        _backward(factor, 4, step)
        for k in range(4):
            trial[k] = min(max(best[k] + step[k], bounds[0, k]), bounds[1, k])
    # For a faint pulse χ² can be almost flat. A fit that still creeps, but gains little, is done.
    return abs(gain) < 1e-3
