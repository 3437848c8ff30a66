"""The flexible luminosity function, whose N does not rest on one rigid shape.

ln t follows the generalised gamma distribution (Prentice 1974), with a location μ, a scale σ and a
shape Q. Q = 0 is the log-normal, Q = σ the gamma, and Q = 1 the Weibull; Q = σ = 1 is the
exponential. That density is multiplied by exp Σ w_k B_k(ln t), where the B_k are Gaussian bumps
from far below the faintest pulse up to the brightest. The pulses fix the bumps among them. Those
below the cut stay as free as their prior, and so widen the interval of N.

All of it is laid out from the pulses' own brightness, so the unit does not matter.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lunfit_hpc.models.density import Density, KernelCall
from lunfit_hpc.models.grid import brightness_grid
from lunfit_hpc.models.model import Model
from lunfit_hpc.models.priors import Normal
from lunfit_kernels.arrays import Floats
from lunfit_kernels.flexible import flexible_masses
from lunfit_kernels.gridded import Grid

FLEXIBLE = "flexible"
# The priors' widths are the narrowest with which the intervals of N cover the truth for the shapes
# of the validation page.
_MU_SCATTER = 1.3  # about ln of the median pulse
# ln σ is centred a quarter of the way from that of a typical pulsar to the pulses' own.
_TYPICAL_SIGMA, _OWN_SIGMA_WEIGHT, _LOG_SIGMA_SCATTER = 0.6, 0.25, 0.6
_MOST_SIGMA_RATIO = 3.0  # but no further than this from theirs, for a very narrow source
_SHAPE = Normal(0.4, 0.52)  # from the log-normal to the exponential, and a little beyond
_BUMPS_BELOW = np.array([2.3, 1.3, 0.6])  # how far below the faintest pulse, in ln t
# Each bump's scatter in ln g: those below the pulses, then those among them. The brightest are the
# freest, so that a tail of giant pulses does not set Q, and with it the faint end.
_BUMP_SCATTERS = (0.5, 0.5, 0.45, 0.4, 0.4, 0.4, 0.4, 0.75, 1.1, 1.5)
_BUMP_WIDTH = 0.8  # of their spacing
_NARROWEST_SPAN = 0.05  # of the bumps among the pulses, in ln t
_INNER_NODES, _GRID_MARGIN = 48, 1.3  # of the grid: over the pulses, and this factor beyond them
OPEN_SHARE = 0.002  # of the pulses, the brightest, lie beyond the bumps and are only counted


@dataclass(frozen=True, eq=False)
class FlexibleDensity(Density):
    """g(t | θ) for θ = (μ, ln σ, Q, w₁, …), on bumps at `centres` of `widths` in ln t."""

    centres: Floats
    widths: Floats
    span: tuple[float, float]  # the brightness over which the grid is even

    def run(self, kernel: KernelCall, thetas: Floats) -> Any:
        raise NotImplementedError("It is normalised on a grid, so only binned likelihoods take it.")

    @cached_property
    def grid(self) -> Grid:
        """The grid on which the density is normalised."""
        return brightness_grid(*self.span, math.log(self.span[1] / self.span[0]) / _INNER_NODES)

    @cached_property
    def _own_bumps(self) -> Floats:
        return self.bumps(self.grid.u)

    def bumps(self, u: Floats) -> Floats:
        """(bumps, u): B_k at each u = ln t."""
        z = (u - self.centres[:, None]) / self.widths[:, None]
        return np.exp(-0.5 * np.minimum(z * z, 200))

    def masses(self, grid: Grid, thetas: Floats) -> Floats:
        bumps = self._own_bumps if grid is self.grid else self.bumps(grid.u)
        return flexible_masses(thetas, grid, bumps)

    def curves(self, brightness: Floats, thetas: Floats) -> Floats:
        from scipy.interpolate import PchipInterpolator  # slow to import, and only for figures

        grid, u = self.grid, np.log(np.maximum(brightness, 1e-300))
        log_values = np.log(self.masses(grid, thetas) / grid.u_steps)
        smooth = PchipInterpolator(grid.u, log_values, axis=1, extrapolate=False)
        return np.nan_to_num(np.exp(smooth(u) - u))


def at_ranks(brightness: Floats, levels: Floats) -> Floats:
    """The pulse at or just below each quantile. `np.quantile` takes many times as long for this."""
    return np.sort(brightness)[(levels * (len(brightness) - 1)).astype(int)]


def flexible_model(brightness: Floats, noise: float) -> Model:
    """The model for pulses of this measured brightness, which has about this noise."""
    levels = np.array([0, 0.16, 0.5, 0.84, 1 - OPEN_SHARE])
    points = np.log(np.maximum(at_ranks(brightness, levels), noise))
    low, below, middle, above, high = points.tolist()
    high = max(high, low + _NARROWEST_SPAN)
    among = np.linspace(low, high, len(_BUMP_SCATTERS) - len(_BUMPS_BELOW))
    centres = np.concatenate((low - _BUMPS_BELOW, among))
    faintest = max(math.exp(low) - 3 * noise, noise / 2) / _GRID_MARGIN
    brightest = math.exp(high) * _GRID_MARGIN + 3 * noise
    density = FlexibleDensity(centres, _BUMP_WIDTH * np.gradient(centres), (faintest, brightest))
    # The cut leaves the detected pulses about 0.7 of the spread of those emitted.
    own_sigma = max((above - below) / 2 / 0.7, _NARROWEST_SPAN / 5)
    sigma = _TYPICAL_SIGMA * (own_sigma / _TYPICAL_SIGMA) ** _OWN_SIGMA_WEIGHT
    sigma = min(sigma, _MOST_SIGMA_RATIO * own_sigma)
    priors = {
        "mu": Normal(middle, _MU_SCATTER),
        "log_sigma": Normal(math.log(sigma), _LOG_SIGMA_SCATTER),
        "shape": _SHAPE,
    }
    priors |= {f"bump{k}": Normal(0, each) for k, each in enumerate(_BUMP_SCATTERS, 1)}
    return Model(FLEXIBLE, density, priors)
