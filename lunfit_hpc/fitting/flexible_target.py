"""The posterior of the flexible luminosity function, in coordinates that are quick to sample.

Wherever the pulses fix the density, a change in μ, σ or Q must be undone by the bumps, so in θ the
posterior is a thin curved sheet. Three changes of coordinates flatten it, and none alters it:

1. μ is measured from the median pulse in units of σ^1.5. A source whose peak lies below the cut
   fixes little but the slope, about (μ − ln t) / σ², so its ridge in μ and σ becomes straight.
2. Each bump's coordinate includes its part in the least-squares image of the generalised gamma.
3. The origin and the axes are those of a Gaussian approximation at the mode.

The engine starts from a distribution somewhat wider than that Gaussian, and not from the prior. The
ratio of the two is counted with the likelihood.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.fitting import check_of_fit
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.fitting.target import ModelTarget
from lunfit_hpc.likelihood.binned import MOST_PULSES
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.likelihood import BinomialTerm, Likelihood
from lunfit_hpc.likelihood.widths import with_width
from lunfit_hpc.models.flexible import FlexibleDensity, at_ranks, flexible_model
from lunfit_hpc.models.priors import Normal, parse_prior
from lunfit_kernels.arrays import Floats
from lunfit_kernels.flexible import flexible_thetas, from_ridge, log_logistic, log_normal

# The starting distribution is logistic along each axis, with this scale in the Gaussian's σ. Its
# own σ is 1.8 times that, and its tails are heavier than the posterior's.
_START_SCALE = 0.62
_MOST_STEPS, _SETTLED = 40, 0.05  # the search for the mode ends when χ² falls by less than this
_STEP_SHARES = np.array([1.0, 0.5, 0.2, 0.05, 0.01])  # of a Gauss–Newton step, tried together
_RIDGE_POWER = 1.5  # between the slope's 2 and the 1 that suits a source whose peak is seen
_MEDIAN = 6  # the place in _RANKS from which μ is measured
_RANKS = np.array([0, 1, 4, 10, 20, 32, 44, 56, 68, 78, 86, 92, 96, 98, 99.3, 99.8]) / 100
_RANK_SHARES = np.gradient(_RANKS)


@dataclass(frozen=True, eq=False)
class FlexibleTarget(ModelTarget):
    """x is measured from `origin` along `axes`. `image` acts on the density at `places` in ln t."""

    places: Floats
    image: Floats  # (bumps, places)
    origin: Floats
    axes: Floats

    @classmethod
    def of(
        cls, dataset: Dataset, binomial: BinomialTerm, settings: FitSettings
    ) -> "FlexibleTarget":
        """The flexible model for these pulses, with their widths if those are fitted."""
        brightness = dataset.brightness
        model = flexible_model(brightness, dataset.least_noise)
        density = model.density
        assert isinstance(density, FlexibleDensity)
        if settings.width:
            given = {
                name: parse_prior(spec) for name, spec in settings.prior if name in WIDTH_PARAMETERS
            }
            model = with_width(model, dataset.likelihoods).with_priors(given)
        likelihood = Likelihood.of(model, dataset, binomial, density.grid)
        priors = model.priors
        places = np.log(np.maximum(at_ranks(brightness, _RANKS), math.exp(density.centres[3])))
        counts = min(len(brightness), MOST_PULSES) * _RANK_SHARES
        # The pulses do not see a constant added to ln g.
        information = np.diag(counts) - np.outer(counts, counts) / counts.sum()
        bumps = density.bumps(places)
        scatter = np.array([prior.sd for prior in priors.values() if isinstance(prior, Normal)])[
            3 : 3 + len(bumps)
        ]
        image = np.linalg.solve(
            bumps @ information @ bumps.T + np.diag(scatter**-2.0), bumps @ information
        )
        plain = ModelTarget(likelihood, priors)
        size = plain.dimensions
        target = cls(likelihood, priors, places, image, np.zeros(size), np.eye(size))
        start = plain.from_cube(np.full((1, size), 0.5))[0]
        start[:3] = places[_MEDIAN], math.log(max((places[11] - places[3]) / 2.5, 0.01)), 0.0
        return target._at_the_mode(2 * start - target._coordinates(start[None])[0])

    def _coordinates(self, x: Floats) -> Floats:
        """The priors' own coordinates."""
        points = from_ridge(x @ self.axes, self.origin, self.places[_MEDIAN], _RIDGE_POWER)
        return flexible_thetas(points, self.places, self.image)

    @cached_property
    def _normal(self) -> tuple[Floats, Floats, list[int]]:
        """Each prior's mean and 1 / σ if it is normal, and which are not: those of width."""
        normal = [(p.mean, 1 / p.sd) if isinstance(p, Normal) else (0, 0) for p in self.free]
        means, precisions = np.array(normal, dtype=float).T.copy()
        return means, precisions, np.flatnonzero(precisions == 0).tolist()

    def thetas(self, x: Floats) -> Floats:
        return self._parameters(self._coordinates(x))

    def _parameters(self, coordinates: Floats) -> Floats:
        plain = len(self.free) == len(self.priors) and not self._normal[2]
        return coordinates if plain else super().thetas(coordinates)

    def log_prior(self, x: Floats) -> Floats:
        return log_logistic(np.ascontiguousarray(x))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        coordinates, (means, precisions, others) = self._coordinates(x), self._normal
        log_likelihood, p = self.likelihood.summed_over_n(self._parameters(coordinates))
        log_prior = log_normal(coordinates, means, precisions)
        for i in others:
            log_prior += self.free[i].log_density_free(coordinates[:, i])
        log_jacobian = _RIDGE_POWER * coordinates[:, 1]
        return log_likelihood + log_prior + log_jacobian - self.log_prior(x), p

    def from_cube(self, levels: Floats) -> Floats:
        inside = np.clip(levels, 1e-16, 1 - 1e-16)
        return np.log(inside / (1 - inside))

    def to_cube(self, x: Floats) -> Floats:
        return np.clip(expit(x), 1e-16, 1 - 1e-16)

    def _residuals(self, x: Floats) -> Floats:
        """Terms whose squares add up to about −2 ln(posterior), leaving out the bound on N."""
        coordinates, (means, precisions, _) = self._coordinates(x), self._normal
        tables = check_of_fit.cells(self.likelihood, self._parameters(coordinates))
        # A bounded prior is a logistic distribution in its own coordinate, with a σ of 1.8.
        priors = (coordinates - means) * np.where(precisions > 0, precisions, 1 / 1.8)
        return np.hstack([priors, *(check_of_fit.residuals(*table) for table in tables)])

    def _at_the_mode(self, point: Floats) -> "FlexibleTarget":
        """Gauss–Newton steps from `point`; their last matrix gives the axes."""
        nudges = np.vstack((np.zeros(len(point)), 1e-4 * np.eye(len(point))))
        for _ in range(_MOST_STEPS):
            residuals = np.nan_to_num(self._residuals(point + nudges))
            slopes = (residuals[1:] - residuals[0]) / 1e-4
            curvatures, directions = np.linalg.eigh(slopes @ slopes.T)
            curvatures = np.maximum(curvatures, 1e-2)
            step = directions @ (directions.T @ (slopes @ residuals[0]) / curvatures)
            tried = point - _STEP_SHARES[:, None] * step
            falls = residuals[0] @ residuals[0] - (self._residuals(tried) ** 2).sum(axis=1)
            best = int(np.fmax(falls, -1.0).argmax())
            point = tried[best] if falls[best] > 0 else point
            if not falls[best] > _SETTLED:
                break
        return replace(self, origin=point, axes=_START_SCALE * (directions / np.sqrt(curvatures)).T)
