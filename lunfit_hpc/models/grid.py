"""The grid of true brightness on which a binned likelihood takes a luminosity function."""

import math

import numpy as np

from lunfit_kernels.arrays import Floats
from lunfit_kernels.gridded import Grid
from lunfit_kernels.lanes import WIDTH

# Beyond the pulses only a smooth tail matters, so the steps grow by these factors.
OUTER_STEPS = 1.3 ** np.arange(1, 17)
_MOST_NODES = 400
# A Gaussian this many steps wide leaves no ripple between the nodes.
SMOOTHING = 0.6


def brightness_grid(faintest: float, brightest: float, step: float) -> Grid:
    """Nodes that are `step` apart in ln t over this range, and ever wider apart outside it."""
    span = math.log(brightest / faintest)
    step = max(step, span / _MOST_NODES)
    count, outer = WIDTH * math.ceil(span / step / WIDTH - 1e-9), np.cumsum(OUTER_STEPS)
    u = math.log(faintest) + step * np.concatenate(
        (-outer[::-1], np.arange(count), count - 1 + outer)
    )
    return Grid(np.exp(u), u, np.gradient(u), SMOOTHING * step)


def shares_above(grid: Grid, brightness: float) -> Floats:
    """The share of each node's mass that is brighter, if it is a triangle up to its neighbours."""
    steps = np.diff(grid.u)
    above = np.clip((grid.u[1:] - math.log(brightness)) / steps, 0, 1)  # of each step
    rising, falling = steps * (1 - (1 - above) ** 2), steps * above**2
    return (np.append(0, rising) + np.append(falling, 0)) / np.convolve(steps, [1, 1])
