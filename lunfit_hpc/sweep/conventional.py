"""The conventional correction, which Dong et al. 2024 compare LuNfit with.

Each bin of the histogram of measured brightness is divided by its detection probability,
w_b = n_b / D(s_b), and the luminosity function is fitted to those heights by maximising
Σ w_b ln(P_b / ΣP), where P_b is its probability in bin b. Then N = Σw / ΣP. The method takes
measured brightness for true brightness.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import optimize

from lunfit_hpc.models import Model
from lunfit_hpc.models.priors import Fixed, Prior
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats

# Each bin's probability is a Gauss–Legendre sum. A density is smooth across a bin, so 8 nodes do.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The last bin has no upper end. It is summed over further panels that end this far up in ln s.
_TAIL = np.array([0.1, 0.3, 1.0, 3.0, 10.0])
# The quantiles of each prior that give the search its lower bound, its start and its upper bound.
_SEARCH_LEVELS = np.array([1e-6, 0.5, 1 - 1e-6])
# There are √n bins, the usual rule. Under 10 pulses would give too few to fit two parameters.
_FEWEST_PULSES, _MOST_BINS = 10, 50


def scale_up(
    model: Model, priors: Mapping[str, Prior], brightness: Floats, selection: Selection
) -> dict[str, float]:
    """The fitted parameters, `N`, and `N_counted` = Σw, which leaves out pulses below the cut.

    The priors serve only to bound the search and to fix parameters. The answer is empty if there
    are too few pulses for a histogram.
    """
    s = selection.calibrated(brightness)
    s = s[s > 0]
    if len(np.unique(s)) < _FEWEST_PULSES:
        return {}
    lowest = selection.after_cut.start if selection.after_cut.start > 0 else s.min()
    edges = np.geomspace(lowest, s.max(), min(math.isqrt(len(s)), _MOST_BINS) + 1)
    chance = selection(np.sqrt(edges[1:] * edges[:-1]))
    heights = np.histogram(s, edges)[0] / np.where(chance > 0, chance, np.inf)

    panels = np.log(edges)
    panels = np.append(panels, panels[-1] + _TAIL)
    half = np.diff(panels)[:, None] / 2
    u = (panels[:-1, None] + half * (1 + _NODES)).ravel()
    free = [name for name in model.parameters if not isinstance(priors[name], Fixed)]

    def theta_at(x: Floats) -> dict[str, float]:
        values = {name: float(priors[name].from_free(v)) for name, v in zip(free, x, strict=True)}
        return {name: values.get(name, getattr(priors[name], "value", 0)) for name in priors}

    def bin_probabilities(x: Floats) -> Floats:
        log_density = model.density.per_log_brightness(u, model.theta(theta_at(x)))[0]
        masses = (np.exp(log_density).reshape(len(half), -1) * half) @ _WEIGHTS
        return np.add.reduceat(masses, np.arange(len(heights))) + 1e-300

    def cost(x: Floats) -> float:
        probabilities = bin_probabilities(x)
        if probabilities.sum() < 1e-200:  # the model puts nothing in the histogram
            return 1e100
        return float(-heights @ np.log(probabilities / probabilities.sum()))

    ranges = np.array([priors[name].to_free(priors[name].ppf(_SEARCH_LEVELS)) for name in free])
    best = np.empty(0)
    if free:
        start, bounds = ranges[:, 1], ranges[:, ::2]
        simplex = start + np.vstack((np.zeros(len(free)), 0.5 * np.eye(len(free))))
        options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-4}
        best = optimize.minimize(
            cost, start, method="Nelder-Mead", bounds=bounds, options=options
        ).x
    counted = float(heights.sum())
    return {**theta_at(best), "N": counted / bin_probabilities(best).sum(), "N_counted": counted}
