"""The mixture fit of Kaplan et al. (2018, ApJ 855, 14), in units of the off-pulse noise:

    p(x) = NF Normal(x; b, s) + (1 − NF) ∫ Normal(x − t; b, s) g(t) dt

The off-pulse energies fix b and s, to within their errors. The emission g has a median
`brightness` and a `spread`: the σ of a log-normal, or a Gaussian's σ over its mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.engines.sampling import sample
from lunfit_hpc.engines.target import StandardNormalTarget
from lunfit_kernels.arrays import Floats
from lunfit_kernels.mixture import noisy_lognormal

# NF and the spread have uniform priors; the brightness a log-uniform one, up to twice the
# brightest rotation. Emission fainter than the lower bound cannot be told from a null.
SPREADS = {"gaussian": (0.01, 1.0), "lognormal": (0.01, 2.0)}
_FAINTEST = 0.2
_PARTICLES = 512  # ample for five parameters
# A floor under p(x), so that interference over 7σ from both components cannot dominate the fit.
_OUTLIER_DENSITY = 1e-13
_LINEAR_RANGE = 10.0  # bins and grids are even in x below this, and even in ln x above
_BIN = 0.04  # in asinh(x / 10): 0.4σ near zero, and 4 % of a bright pulse's energy


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The posterior under one form of emission. Each row of `samples` is
    (NF, brightness, spread, b, s)."""

    emission: str
    samples: Floats
    log_evidence: float

    def curves(self, energy: Floats) -> tuple[Floats, Floats, Floats]:
        """Posterior means of the two terms of p(x), and of the probability that x is a null."""
        null, emitting = components(
            self.emission, self.samples[:: len(self.samples) // 200], energy
        )
        # Far from both components, what lies below the baseline counts as a null.
        floor = _outlier_density(energy)
        probability = (null + floor * (energy < 0)) / (null + emitting + floor)
        return null.mean(axis=0), emitting.mean(axis=0), probability.mean(axis=0)


def fit_mixture(on: Floats, n_off: int, emission: str, rng: np.random.Generator) -> MixtureFit:
    """Fit standardised on-pulse energies, the noise having been measured on `n_off` others."""
    nodes, weights = compress(on)
    floor = _outlier_density(nodes)
    log_range = np.log(2 * max(on.max(), 2.0) / _FAINTEST)
    narrowest, widest = SPREADS[emission]

    def parameters(points: Floats) -> Floats:
        fraction, brightness, spread = ndtr(points[:, :3]).T
        return np.column_stack(
            [
                fraction,
                _FAINTEST * np.exp(log_range * brightness),
                narrowest + (widest - narrowest) * spread,
                points[:, 3] / np.sqrt(n_off),
                np.exp(np.clip(points[:, 4] / np.sqrt(2 * (n_off - 1)), -5, 5)),
            ]
        )

    def log_likelihood(points: Floats) -> Floats:
        null, emitting = components(emission, parameters(points), nodes)
        return np.log(null + emitting + floor) @ weights

    solution = sample(StandardNormalTarget("mixture", 5, log_likelihood), rng, _PARTICLES)
    return MixtureFit(emission, parameters(solution.x), solution.log_evidence)


def components(emission: str, samples: Floats, energy: Floats) -> tuple[Floats, Floats]:
    """The null and emission terms of p(x): a row for each sample, a column for each energy."""
    fraction, brightness, spread, baseline, rms = samples.T[:, :, None]
    z = (energy - baseline) / rms
    if emission == "gaussian":
        width = np.hypot(1, spread * brightness / rms)
        emitting = _normal((z - brightness / rms) / width) / width
    else:
        emitting = noisy_lognormal(z, np.log(brightness / rms).ravel(), spread.flatten())
    return fraction / rms * _normal(z), (1 - fraction) / rms * emitting


def compress(energy: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights that stand for the data in Σ ln p(x), so that its cost does not grow.

    Each narrow bin becomes two points with its mean and variance, which is exact for a Gaussian.
    """
    bins = np.round(np.arcsinh(energy / _LINEAR_RANGE) / _BIN)
    _, member, counts = np.unique(bins, return_inverse=True, return_counts=True)
    mean = np.bincount(member, energy) / counts
    deviation = np.sqrt(np.bincount(member, (energy - mean[member]) ** 2) / counts)
    nodes, node = np.unique([mean - deviation, mean + deviation], return_inverse=True)
    return nodes, np.bincount(node.ravel(), np.tile(counts / 2, 2))


def energy_grid(on: Floats) -> Floats:
    """Points that cover standardised energies finely enough to interpolate between."""
    low, high = np.arcsinh(np.array([min(on.min(), -6), max(on.max(), 6)]) / _LINEAR_RANGE)
    return _LINEAR_RANGE * np.sinh(np.linspace(low, high, int((high - low) / 0.004) + 2))


def _normal(z: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(z * z, 1000)) / np.sqrt(2 * np.pi)  # denormals are slow


def _outlier_density(energy: Floats) -> Floats:
    return _OUTLIER_DENSITY / (1 + np.abs(energy))
