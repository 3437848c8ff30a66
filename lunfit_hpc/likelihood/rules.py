"""The fixed points and weights on which the kernels evaluate f(s | θ) and p(θ)."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.curve import Curve
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.convolution import GRID_STEP, ORDER, Rules
from lunfit_kernels.gauss import gauss_rules
from lunfit_kernels.lanes import WIDTH
from lunfit_kernels.piecewise import GAUSS_NODES, GAUSS_WEIGHTS

# In units of σ_d. Below the first, the noise reaches down towards t = 0, where g may change fast,
# so those values of s share a grid. Above the second the noise is lost in rounding, and f = g.
_FAINT, _NOISELESS = 20.0, 1e6
_GRID_LOG_STEP = 0.25  # in ln t, of that grid below σ_d; it resolves a log-normal of σ ≥ 0.2
# Widths in ln t of the panels for p. They are narrow where the pulses are, and widen on either
# side, where only a smooth tail of g lies. A θ that they do not resolve is integrated adaptively.
_WIDEST_PANEL = 0.9
_PANELS_BELOW = np.cumsum([1.3, 2.5, 5.5, 13.0])
_PANELS_ABOVE = np.cumsum([0.6, 1.1, 2.2, 5.0, 13.0])

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(ORDER)
_HERMITE_WEIGHTS /= _HERMITE_WEIGHTS.sum()


class Panels(NamedTuple):
    """A rule for p = ∫ D_T g dt: for each panel of u = ln t, a Gauss rule weighted by D_T."""

    t: Floats
    weights: Floats
    bounds: Floats  # rows of the lower u, the upper u and the largest D_T
    recovery: Curve


def gauss_rule(panels: Floats) -> tuple[Floats, Floats]:
    """Three Gauss–Legendre nodes and weights for panels whose ends lie along the last axis."""
    half, shape = np.diff(panels)[..., None] / 2, (*panels.shape[:-1], -1)
    nodes = panels[..., :-1, None] + half * (1 + _NODES)
    return nodes.reshape(shape), (half * _WEIGHTS).reshape(shape)


def weighted_points(
    curve: Curve, edges: Floats, to_brightness: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Points x and weights for ∫ curve(to_brightness(x)) · dx between smooth `edges` in x."""
    widths = (edges[1:] - edges[:-1])[:, None]
    x = (edges[:-1, None] + widths * GAUSS_NODES).ravel()
    return x, (widths * GAUSS_WEIGHTS).ravel() * curve(to_brightness(x))


def fraction_panels(selection: Selection, faintest: float, brightest: float) -> Panels:
    """Panels that are narrow from the turn-on up to the `brightest` pulse, and widen beyond."""
    turn_on = max(selection.after_cut.start - 3 * selection.noise, selection.noise)
    low = math.log(turn_on if turn_on > 0 else faintest / 2)
    # Rounded, so that sources with one selection mostly share their panels.
    span = 0.5 * max(math.ceil(2 * (math.log(max(brightest, 1e-300)) - low)) + 1, 3)
    return _panels(selection, low, span)


@functools.lru_cache(maxsize=512)
def _panels(selection: Selection, low: float, span: float) -> Panels:
    recovery = selection.recovery
    knots = np.log(recovery.edges[recovery.edges > 0])
    below = low - _PANELS_BELOW[::-1]
    if recovery.edges[0] > 0:
        low = max(low, knots[0])
        below = np.append(knots[0], below[below > knots[0]])[: None if low > knots[0] else 0]
    # The inner panels are made narrower until there are enough to fill whole lanes.
    count = math.ceil(span / _WIDEST_PANEL)
    count += -(count + len(below) + len(_PANELS_ABOVE)) % WIDTH
    inner = low + span * np.arange(count + 1) / count
    edges = np.concatenate((below, inner, inner[-1] + _PANELS_ABOVE))
    pieces = np.union1d(edges, knots[(knots > edges[0]) & (knots < edges[-1])])
    u, weights = weighted_points(recovery, pieces, np.exp)
    starts = np.searchsorted(u, edges)
    # A trace of weight everywhere gives a rule to a panel in which nothing is detected.
    nodes, node_weights = gauss_rules(u, weights + 1e-250, starts, ORDER)
    largest = np.maximum.reduceat(recovery(np.exp(u)), starts[:-1])
    bounds = np.array([edges[:-1], edges[1:], largest])
    return Panels(np.exp(_in_lanes(nodes)).ravel(), _in_lanes(node_weights), bounds, recovery)


def _in_lanes(rules: Floats) -> Floats:
    """(rules, points) as (rules / WIDTH, points, WIDTH), so that each rule has a lane."""
    return rules.reshape(len(rules) // WIDTH, WIDTH, rules.shape[1]).transpose(0, 2, 1).copy()


@functools.cache
def _faint_grid() -> tuple[Floats, Floats]:
    """t / σ_d and the step in ln t, on a grid that is even in t above σ_d and even in ln t below.

    Towards 0 the steps in ln t grow exponentially, to hold the tail of a wide distribution. The
    map is smooth throughout, so the trapezoid rule on it converges exponentially.
    """
    # From about e^−28 σ_d to 13 σ_d above the brightest s that shares the grid.
    x = np.arange(-31.0, (_FAINT + 13) / GRID_STEP)
    stretch = np.exp(-0.25 * (x + 19))
    y = _GRID_LOG_STEP * x - stretch
    softplus = np.logaddexp(0, y)
    steps = (_GRID_LOG_STEP + 0.25 * stretch) / (1 + np.exp(-y)) / softplus
    return softplus * GRID_STEP / _GRID_LOG_STEP, steps


def build_rules(
    measured: Floats, counts: Floats | None, noise: float, panels: Panels
) -> tuple[Rules, Integers]:
    """Rules for p and for f at the ascending values `measured`, and the row of each value."""
    ends = [
        0,
        *np.searchsorted(measured, [_FAINT * noise, _NOISELESS * noise]).tolist(),
        len(measured),
    ]
    source, rows, sizes = list[int](), list[int](), []
    for first, end in itertools.pairwise(ends):
        # The last value of each kind is repeated, with no weight, to fill the lanes.
        rows += range(len(source), len(source) + end - first)
        source += [*range(first, end), *[end - 1] * (-(end - first) % WIDTH)]
        sizes.append(len(source))
    padded, padded_counts = measured[source], np.zeros(len(source))
    padded_counts[rows] = 0.0 if counts is None else counts
    faint, bright, noiseless = padded[: sizes[0]], padded[sizes[0] : sizes[1]], padded[sizes[1] :]

    grid, grid_weights = np.empty(0), np.empty((0, 0, WIDTH))
    if len(faint):
        grid, steps = _faint_grid()
        # The noise's weight is below 1e-9 beyond 6.5 σ_d.
        size = -(-int(np.searchsorted(grid, max(faint[-1] / noise, 0) + 6.5)) // WIDTH) * WIDTH
        squares = (faint.reshape(-1, 1, WIDTH) / noise - grid[:size, None]) ** 2
        # Products with still smaller weights would be denormal, and slow.
        grid_weights = np.exp(-0.5 * np.minimum(squares, 1200)) * (squares < 1200)
        grid_weights *= steps[:size, None] / (noise * math.sqrt(2 * math.pi))
        grid = grid[:size] * noise
    hermite = bright.reshape(-1, 1, WIDTH) + noise * _HERMITE_NODES[:, None]
    t = np.concatenate((grid, panels.t, hermite.ravel(), noiseless))
    rule_weights = np.concatenate((panels.weights, _HERMITE_WEIGHTS[:, None] / hermite))
    recovery = panels.recovery
    rules = Rules(
        padded, padded_counts, float(noise), t, np.log(t), grid_weights, rule_weights,
        panels.bounds, recovery.edges, recovery.coefficients,
    )  # fmt: skip
    return rules, np.array(rows, dtype=np.int64)
