"""A density for the kernels that looks its values up, and lists those that it does not have.

A call into Python costs as much as a thousand points of a density, and adaptive integration asks
for sixteen at a time. So a user's density is not called from the kernels. A kernel runs on
`look_up`, Python then answers all its requests at once, and the kernel runs again. It keeps only
the sums whose values were all known, so it ends with what direct calls would have given.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from lunfit_kernels.arrays import Floats
from lunfit_kernels.density import MAX_LANDMARKS
from lunfit_kernels.jit import inline_kernel, inner_kernel
from lunfit_kernels.lanes import WIDTH, Lanes, if_less, load, store

POINTS = 16  # in one request; a longer call makes several

# The columns of the table of requests: the row of θ that asked, the previous request in its chain,
# the values of t, and ln g at them. Row 0 is not a request, and holds three counts of rows.
OWNER, _PREVIOUS, T, LOG_G, COLUMNS = 0, 1, 2, 2 + POINTS, 2 + 2 * POINTS
USED, ANSWERED, CAPACITY = range(3)

# The columns of the rows that the kernels take for θ: the addresses of the table and of its index,
# the row's own number, whether it has had to wait, and ln t of each break (or NaN).
TABLE, INDEX, NUMBER, WAITING, BREAKS = range(5)
THETA_COLUMNS = BREAKS + MAX_LANDMARKS
CHAINS = 2**13  # the index is a hash table, which holds the last request in each of these

_LARGEST_U = 690.0  # beyond it t is near the ends of floating point, and g is taken as 0
_LEAST_LOG_G = -700.0  # a smaller g has lost digits, and no integral of it would settle


@intrinsic
def _pointer_to(typing_context: Any, address: Any) -> Any:
    """The numbers that start at this address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), generate


@inline_kernel
def _find(table: Floats, index: Floats, owner: float, t: Floats, u: float) -> int:
    """The request for the points t, which start at u. It is added if new; 0 if there is no room."""
    chain, size = (int(abs(u) * 1e6) + 1237 * int(owner)) & (CHAINS - 1), len(t)
    request = int(index[chain])
    while request:
        if table[request, OWNER] == owner and table[request, T] == t[0]:
            differences = 0
            for k in range(size):
                differences += table[request, np.uintp(T + k)] != t[k]
            if differences == 0:
                return request
        request = int(table[request, _PREVIOUS])
    if table[0, USED] < table[0, CAPACITY]:
        request = int(table[0, USED])
        table[request, OWNER], table[request, _PREVIOUS] = owner, index[chain]
        for k in range(POINTS):
            table[request, T + k] = t[min(k, size - 1)]
        index[chain], table[0, USED] = request, request + 1
    return request


@inline_kernel
def _per_log_brightness(log_g: Lanes, u: Lanes) -> Lanes:
    """ln[t g(t)], or −inf where g cannot be used.

    Formulas overflow to inf · 0 in the far tails. If that hides real weight, the check of
    normalisation finds it.
    """
    h = if_less(_LEAST_LOG_G, log_g, if_less(log_g, math.inf, log_g + u, -math.inf), -math.inf)
    return if_less(abs(u), _LARGEST_U, h, -math.inf)


@inner_kernel
def _nearest(u: Floats, point: int, side: float) -> int:
    """The next point above (`side` 1) or below (−1) this one in an unsorted u; −1 if none is."""
    nearest, least, place = -1, math.inf, u[point]
    for i in range(len(u)):
        distance = side * (u[i] - place)
        if 0 < distance < least:
            nearest, least = i, distance
    return nearest


@inner_kernel
def _peak(u: Floats, h: Floats, has_breaks: bool) -> tuple[float, float]:
    """The place and width of the parabola through the highest point and its neighbours, or NaN."""
    top, highest = 0, -math.inf
    for i in range(len(u)):
        if h[i] > highest:
            top, highest = i, h[i]
    if highest == -math.inf:
        return math.nan, math.nan
    below, above = _nearest(u, top, -1.0), _nearest(u, top, 1.0)
    if below < 0 <= above:
        below, top, above = top, above, _nearest(u, above, 1.0)
    elif above < 0 <= below:
        below, top, above = _nearest(u, below, -1.0), below, top
    if min(below, above) < 0:
        return math.nan, math.nan
    if min(h[below], h[top], h[above]) == -math.inf:
        return math.nan if has_breaks else u[top], (u[above] - u[below]) / 8
    left = (h[top] - h[below]) / (u[top] - u[below])
    right = (h[above] - h[top]) / (u[above] - u[top])
    curvature = max(2 * (left - right) / (u[above] - u[below]), 1e-2)
    peak = min(max((u[below] + u[top]) / 2 + left / curvature, u[below]), u[above])
    return peak, min(0.7 / math.sqrt(curvature), 1.0)


def look_up(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    """A density in the form of `density.py`. It returns −1 until its requests are answered."""
    row, start = carray(theta, THETA_COLUMNS), _pointer_to(int(theta[TABLE]))
    table = carray(start, (int(start[CAPACITY]), COLUMNS))
    index = carray(_pointer_to(int(row[INDEX])), CHAINS)
    all_t, all_u, h, complete = carray(t, size), carray(u, size), carray(out, size), True
    for first in range(0, size, POINTS):
        count = min(POINTS, size - first)
        request = _find(table, index, row[NUMBER], all_t[first : first + count], u[first])
        if not 0 < request < table[0, ANSWERED]:
            complete = False
            for k in range(count):
                out[first + k] = -math.inf
            continue
        in_lanes, answer = count // WIDTH * WIDTH, request * COLUMNS + LOG_G
        for k in range(0, in_lanes, WIDTH):
            values = _per_log_brightness(load(table, answer + k), load(all_u, first + k))
            store(h, first + k, values)
        for k in range(in_lanes, count):
            out[first + k] = _per_log_brightness(start[answer + k], u[first + k])
    if not complete:
        row[WAITING] = 1.0
        return -1
    if size <= POINTS:
        return 0  # one interval of an integral, whose landmarks are known already
    count = 0
    for column in range(BREAKS, THETA_COLUMNS):
        if not math.isnan(row[column]):
            marks[2 * count], marks[2 * count + 1] = row[column], 0.0
            count += 1
    marks[2 * count], marks[2 * count + 1] = _peak(all_u, h, count > 0)
    return count if math.isnan(marks[2 * count]) else count + 1
