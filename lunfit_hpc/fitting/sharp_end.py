"""A rival to the flexible luminosity function: a power law that ends sharply among the pulses.

The flexible function is smooth. It follows such an end only by going on below it, which gives too
high an N, and its check of fit seldom notices.
"""

from typing import NamedTuple

import numpy as np

from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.fitting.posterior import Posterior
from lunfit_hpc.fitting.solving import thinned
from lunfit_hpc.likelihood.likelihood import Likelihood
from lunfit_hpc.models import get_model
from lunfit_hpc.models.flexible import FlexibleDensity, at_ranks
from lunfit_kernels.arrays import Floats

# The power law is a rival if its best ln L comes this near to the flexible samples' median. With a
# wider margin, over 1 % of the smooth sources of the validation page would have one by chance.
_LOG_MARGIN = 1.0
_SAMPLES = 55
# Its best fit is found on a lattice in ln s_min and ln(α − 1), which closes in on its best point.
_LOG_SLOPES = np.log([0.1, 7.0])
_LATTICE = np.stack(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2), axis=-1).reshape(-1, 2)
_ROUNDS, _SHRINKAGE = 5, 0.4


class SharpEnd(NamedTuple):
    """g(t) ∝ t^−α above the true brightness `s_min`, and the N that it implies."""

    s_min: float
    n_total: float


def rival_with_a_sharp_end(flexible: Posterior, brightness: Floats) -> SharpEnd | None:
    """The best power law, if it describes the pulses' `brightness` as well as the flexible fit."""
    own = flexible.target.likelihood
    density = own.model.density
    if set(WIDTH_PARAMETERS) & set(own.model.parameters):
        return None
    assert isinstance(density, FlexibleDensity)
    rival = own.with_groups(own.groups)  # a copy, with the same bins
    rival.model = get_model("power-law")
    [median] = at_ranks(brightness, np.array([0.5]))
    ranges = np.array([np.log([density.span[0], max(median, density.span[0])]), _LOG_SLOPES])
    centre, reach = ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2
    for _ in range(_ROUNDS):
        points = centre + reach * _LATTICE
        log_shapes, p = _log_shapes(rival, np.exp(points) + np.array([0.0, 1.0]))
        best = int(log_shapes.argmax())
        centre, reach = points[best], _SHRINKAGE * reach
    usual = np.median(_log_shapes(own, thinned(flexible.thetas, _SAMPLES))[0])
    if not log_shapes[best] > usual - _LOG_MARGIN:
        return None
    return SharpEnd(float(np.exp(centre[0])), own.n_detected / float(p[best]))


def _log_shapes(likelihood: Likelihood, thetas: Floats) -> tuple[Floats, Floats]:
    """Σ ln(φ_i / p), which is ln L for the pulses' brightness whatever their number; and p."""
    with np.errstate(all="ignore"):
        log_product, p = likelihood.pulses_term(thetas)
        log_shapes = log_product - likelihood.n_detected * np.log(p)
    return np.where(np.isfinite(log_shapes), log_shapes, -np.inf), p
