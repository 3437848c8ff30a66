"""A luminosity function as masses on a grid of u = ln t, seen through a fixed response matrix."""

import math
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.density import MAX_LANDMARKS, call_density
from lunfit_kernels.elementary import exp, log
from lunfit_kernels.jit import inline_kernel, inner_kernel, kernel
from lunfit_kernels.lanes import (
    WIDTH,
    Lanes,
    if_less,
    lane_sum,
    larger,
    load,
    smaller,
    spread,
    store,
)
from lunfit_kernels.piecewise import locate

_LOG_FLOOR = -300.0  # of a mass; products of smaller ones would be denormal, and slow


class Grid(NamedTuple):
    """The nodes, of which there are a multiple of WIDTH."""

    t: Floats
    u: Floats
    u_steps: Floats  # each node's weight in the trapezoid rule
    narrowest: float  # in u; a sharper peak would fall between the nodes


class Response(NamedTuple):
    """A sparse matrix whose columns are the nodes, in runs of WIDTH entries."""

    weights: Floats  # (runs, WIDTH)
    columns: Integers  # where each run starts
    starts: Integers  # row i holds the runs from starts[i] to starts[i + 1]


@inner_kernel
def _split_at_break(
    density: int, theta: Floats, grid: Grid, at: float, h: Floats, masses: Floats, work: Floats
) -> None:
    """Make the break a further node of the trapezoid rule, and share it between its neighbours.

    The masses then change smoothly as the break moves, though the density jumps.
    """
    j = locate(grid.u, at)
    if not 0 <= j < len(grid.u) - 1:
        return
    for side in range(2):
        work[0, side] = at + (2 * side - 1) * 1e-9
        work[1, side] = math.exp(work[0, side])
    call_density(density, theta, work[1], work[0], 2, work[2], work[3])
    half, f = (grid.u[j + 1] - grid.u[j]) / 2, (at - grid.u[j]) / (grid.u[j + 1] - grid.u[j])
    shared = half * (f * exp(work[2, 0]) + (1 - f) * exp(work[2, 1]))
    masses[j] = max(masses[j] + (1 - f) * (shared - half * exp(h[j])), 0.0)
    masses[j + 1] = max(masses[j + 1] + f * (shared - half * exp(h[j + 1])), 0.0)


@kernel
def node_masses(density: int, thetas: Floats, grid: Grid) -> Floats:
    """(θ, nodes): the probability of each node; 0 throughout where θ is not allowed."""
    size = len(grid.t)
    masses, h, work = (
        np.zeros((len(thetas), size)),
        np.empty(size),
        np.empty((5, 2 * MAX_LANDMARKS)),
    )
    for i in range(len(thetas)):
        marks = work[4]
        found = call_density(density, thetas[i], grid.t, grid.u, size, h, marks)
        allowed = found >= 0
        for mark in range(found):
            allowed &= not 0 < marks[2 * mark + 1] < grid.narrowest
        for first in range(0, size if allowed else 0, WIDTH):
            mass = exp(larger(load(h, first), _LOG_FLOOR)) * load(grid.u_steps, first)
            store(masses, i * size + first, mass)
        for mark in range(found if allowed else 0):
            if marks[2 * mark + 1] == 0:
                _split_at_break(density, thetas[i], grid, marks[2 * mark], h, masses[i], work)
    return masses


@kernel
def around_nodes(values: Floats, points: Floats, weights: Floats, u: Floats) -> Floats:
    """(nodes, columns): the average of (points, columns) over the triangle around each node.

    The ascending `points` and their `weights` are a rule of integration from u[0] to u[-1].
    """
    out, last, node = np.zeros((len(u), values.shape[1])), len(u) - 1, 0
    for i in range(len(points)):
        while node < last - 1 and u[node + 1] <= points[i]:
            node += 1
        place = (points[i] - u[node]) / (u[node + 1] - u[node])
        lower = 2 * weights[i] * (1 - place) / (u[node + 1] - u[max(node - 1, 0)])
        upper = 2 * weights[i] * place / (u[min(node + 2, last)] - u[node])
        for column in range(values.shape[1]):
            out[node, column] += lower * values[i, column]
            out[node + 1, column] += upper * values[i, column]
    return out


@kernel
def spread_over_width(masses: Floats, widths: Floats, u: Floats, omega: Floats) -> Floats:
    """(θ, ω × nodes): the masses, normalised, and shared out over a grid of ω = ln width.

    At each node ω is Normal. A row of `widths` holds its mean at u = 0, its scatter, and the
    mean's slope in u.
    """
    size = len(u)
    out = np.zeros((len(masses), len(omega) * size))
    for i in range(len(masses)):
        centre, scatter, slope, row, total = widths[i, 0], widths[i, 1], widths[i, 2], out[i], 0.0
        for node in range(size):
            total += masses[i, node]
        for first in range(0, size if scatter > 0 and total > 1e-100 else 0, WIDTH):
            mean = centre + slope * load(u, first)
            mean, norm = smaller(larger(mean, omega[0]), omega[-1]), spread(1e-300)
            for k in range(len(omega)):
                offset = mean - omega[k]
                weight = exp(larger(offset * offset * (-0.5 / scatter**2), -200.0))
                store(row, k * size + first, weight)
                norm += weight
            mass = load(masses, i * size + first) / (norm * total)
            for k in range(len(omega)):
                store(row, k * size + first, load(row, k * size + first) * mass)
    return out


@kernel
def respond(masses: Floats, response: Response) -> Floats:
    """(θ, rows): the matrix times each row of masses."""
    out = np.empty((len(masses), len(response.starts) - 1))
    for i in range(len(masses)):
        own = masses[i]
        for row in range(out.shape[1]):
            even = odd = spread(0.0)
            for run in range(response.starts[row], response.starts[row + 1]):
                column = response.columns[np.uintp(run)]
                # Two sums take turns, so that each addition need not wait for the last.
                even, odd = odd + load(response.weights, run * WIDTH) * load(own, column), even
            out[i, row] = lane_sum(even + odd)
    return out


@inline_kernel
def four_products(
    rows: Floats, first: int, columns: range, matrix: Floats, start: int, stride: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Σ row[k] × (the lanes of `matrix` at start + k · stride), for four rows from `first` on.

    Reading the matrix is the larger cost, and the rows share it. The last row stands in for any
    beyond it.
    """
    last = len(rows) - 1
    row_a, row_b = rows[first], rows[min(first + 1, last)]
    row_c, row_d = rows[min(first + 2, last)], rows[min(first + 3, last)]
    a = b = c = d = spread(0.0)
    for column in columns:
        k, lanes = np.uintp(column), load(matrix, start + column * stride)
        a, b = a + lanes * row_a[k], b + lanes * row_b[k]
        c, d = c + lanes * row_c[k], d + lanes * row_d[k]
    return a, b, c, d


@kernel
def binned_sums(
    masses: Floats, response: Floats, spans: Integers, counts: Floats, weight: float
) -> tuple[Floats, Floats]:
    """For each row of masses, n ln p + weight · Σ counts · ln(a bin's chance / p); and p.

    p is the sum of the chances, and n that of the counts. `response` is (bins / WIDTH, nodes,
    WIDTH), so that a lane holds a bin. Row g of `spans` gives the nodes outside which the bins of
    `response[g]` see nothing.
    """
    sums, fractions, size = np.empty(len(masses)), np.empty(len(masses)), masses.shape[1]
    chances = np.empty((4, len(counts)))
    for first in range(0, len(masses), 4):
        for group in range(len(response)):
            nodes = range(spans[group, 0], spans[group, 1])
            four = four_products(masses, first, nodes, response, group * size * WIDTH, WIDTH)
            for j in range(4):
                store(chances, j * len(counts) + group * WIDTH, four[j])
        for j in range(min(4, len(masses) - first)):
            log_sum = total = spread(0.0)
            for at in range(0, len(counts), WIDTH):
                chance, count = load(chances, j * len(counts) + at), load(counts, at)
                impossible = if_less(0.0, count, -math.inf, 0.0)
                log_sum += if_less(1e-300, chance, count * log(chance), impossible)
                total += chance
            sums[first + j], fractions[first + j] = lane_sum(log_sum), lane_sum(total)
    n = 0.0
    for row in range(len(counts)):
        n += counts[row]
    for i in range(len(sums)):
        # The trapezoid rule may take p just over 1, so the shape is normalised by its own p.
        p = fractions[i]
        log_p = log(larger(p, 1e-300))
        value = weight * (sums[i] - n * log_p) + n * smaller(log_p, 0.0)
        sums[i], fractions[i] = if_less(0.0, p, value, -math.inf), smaller(1.0, p)
    return sums, fractions
