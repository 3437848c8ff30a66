"""The passes over a series that prepare it for the boxcar search. `rows` are its blocks."""

import numpy as np

from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.jit import lean_kernel


@lean_kernel
def clipped_moments(rows: Floats, quiet: Flags, limits: Floats, moments: Floats) -> None:
    """Set moments[:, row] to the count, sum and sum of squares of its `quiet` samples.

    Each sample is first clipped at ± the row's limit.
    """
    for row in range(len(rows)):
        values, used, limit = rows[row], quiet[row], limits[row]
        count = total = squares = 0.0
        for index in range(len(values)):
            weight = np.float64(used[index])
            value = weight * min(max(values[index], -limit), limit)
            count, total, squares = count + weight, total + value, squares + value * value
        moments[0, row], moments[1, row], moments[2, row] = count, total, squares


@lean_kernel
def running_sum(values: Floats, total: Floats) -> None:
    """Set total[i] to the sum of the first i values, for all of `total`."""
    total[0] = so_far = 0.0
    for index in range(len(total) - 1):
        so_far += values[index]
        total[index + 1] = so_far


@lean_kernel
def quiet_by_fours(values: Floats, quiet: Flags, sums: Floats, counts: Integers) -> None:
    """The sum and the number of the `quiet` samples among each four neighbours."""
    for index in range(len(sums)):
        total, count = 0.0, 0
        for sample in range(4 * index, 4 * index + 4):
            total, count = total + values[sample] * quiet[sample], count + quiet[sample]
        sums[index], counts[index] = total, count
