"""Simulation-based calibration: truths drawn from the prior, and their ranks in the posterior.

If the inference is right, the rank of a truth drawn from the prior is uniform (Talts et al. 2018,
arXiv:1804.06788). That still holds if sources are kept or dropped by their data alone, such as
by their number of detections.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.models import Model
from lunfit_hpc.models.model import like_the_lower
from lunfit_hpc.models.priors import Prior
from lunfit_hpc.selection import Selection
from lunfit_hpc.simulation.sources import Simulation, simulate_pulses
from lunfit_kernels.arrays import Floats

_MOST_DRAWS = 2000  # before giving up: it allows priors under which 1 source in 200 is kept


def draw_source(
    model: Model,
    priors: Mapping[str, Prior],
    selection: Selection,
    *,
    max_pulses: int,
    n_prior: str,
    min_detected: int,
    rng: np.random.Generator,
) -> tuple[Floats, Simulation]:
    """θ and N from their priors, drawn afresh until at least `min_detected` pulses are detected."""
    for _ in range(_MOST_DRAWS):
        values = {name: float(prior.ppf(rng.random())) for name, prior in priors.items()}
        if model.ordered:
            lower, upper = (values[name] for name in model.ordered)
            if lower >= like_the_lower(model, upper):
                continue
        n_total = _draw_count(max_pulses, n_prior, rng)
        if n_total < min_detected:
            continue
        simulation = simulate_pulses(model, values, selection, n_total=n_total, seed=rng)
        if len(simulation.brightness) >= min_detected:
            return model.theta(values), simulation
    raise InputError(
        f"None of {_MOST_DRAWS:,} sources drawn from the prior had {min_detected} detections. "
        "Lower min_detected, raise max_pulses or choose brighter priors."
    )


def _draw_count(max_pulses: int, n_prior: str, rng: np.random.Generator) -> int:
    if n_prior == "uniform":
        return int(rng.integers(max_pulses + 1))
    while True:
        # The floor of a log-uniform number has weight ln(1 + 1/N); this thins it to 1/N.
        count = int((max_pulses + 1) ** rng.random())
        if rng.random() * count * np.log1p(1 / count) < np.log(2):
            return count


def rank(samples: Floats, truth: float, rng: np.random.Generator) -> float:
    """The posterior probability below the truth. Ties, as for the integer N, split at random."""
    below, tied = np.count_nonzero(samples < truth), np.count_nonzero(samples == truth)
    return float((below + rng.random() * (tied + 1)) / (len(samples) + 1))


def uniformity_p_value(ranks: Floats) -> float:
    """The Kolmogorov–Smirnov test against the uniform distribution.

    The constants are Stephens's correction for small samples. This spares a sweep the slow import
    of `scipy.stats`.
    """
    count = len(ranks)
    offsets = np.sort(ranks) - (np.arange(count) + 0.5) / count
    distance = np.abs(offsets).max() + 0.5 / count
    return float(special.kolmogorov(distance * (count**0.5 + 0.12 + 0.11 / count**0.5)))
