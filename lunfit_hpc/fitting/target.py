"""One model's priors and likelihood, in the form that the engines explore."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lunfit_hpc.likelihood.likelihood import Likelihood
from lunfit_hpc.models.model import like_the_lower
from lunfit_hpc.models.priors import Fixed, LogUniform, Prior, Uniform
from lunfit_hpc.models.python_density import PythonDensity
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class ModelTarget:
    """The posterior of θ with N summed out. A point x holds the free parameters' coordinates.

    The quantity that is derived beside ln L is the detected fraction p.
    """

    likelihood: Likelihood
    priors: Mapping[str, Prior]  # of every parameter, in the model's order

    @property
    def name(self) -> str:
        return self.likelihood.model.name

    @cached_property
    def free(self) -> list[Prior]:
        """The priors of the parameters that are fitted."""
        return [prior for prior in self.priors.values() if not isinstance(prior, Fixed)]

    @cached_property
    def dimensions(self) -> int:
        return len(self.free)

    def thetas(self, x: Floats) -> Floats:
        """The model's parameters, fixed ones included."""
        thetas, columns = np.empty((len(x), len(self.priors))), iter(x.T)
        for i, prior in enumerate(self.priors.values()):
            thetas[:, i] = (
                prior.value if isinstance(prior, Fixed) else prior.from_free(next(columns))
            )
        return thetas

    def log_prior(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        for i, prior in enumerate(self.free):
            total += prior.log_density_free(x[:, i])
        return total

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        thetas = self.thetas(x)
        log_likelihood, p = self.likelihood.summed_over_n(thetas)
        return self._in_order(thetas, log_likelihood), p

    def _in_order(self, thetas: Floats, log_likelihood: Floats) -> Floats:
        """ln L, barred where ordered parameters are not in order. A user's density need not be."""
        model = self.likelihood.model
        if model.ordered is None or not isinstance(model.density, PythonDensity):
            return log_likelihood
        lower, upper = (thetas[:, model.parameters.index(name)] for name in model.ordered)
        return np.where(lower <= like_the_lower(model, upper), log_likelihood, -np.inf)

    def from_cube(self, levels: Floats) -> Floats:
        pairs = zip(self.free, levels.T, strict=True)
        return np.column_stack([prior.to_free(prior.ppf(column)) for prior, column in pairs])

    def to_cube(self, x: Floats) -> Floats:
        pairs = zip(self.free, x.T, strict=True)
        levels = np.column_stack([prior.cdf(prior.from_free(column)) for prior, column in pairs])
        return np.clip(levels, 1e-300, 1 - 1e-16)

    @property
    def log_ordered_share(self) -> float:
        """ln of the share of the prior in which a model's ordered parameters are in order.

        The likelihood is 0 in the rest, so an engine's evidence must be divided by this share.
        """
        model = self.likelihood.model
        if model.ordered is None:
            return 0.0
        lower, upper = model.ordered
        with np.errstate(all="ignore"):
            values = like_the_lower(model, self.priors[upper].ppf((np.arange(4096) + 0.5) / 4096))
            return float(np.log(np.nan_to_num(self.priors[lower].cdf(values)).mean()))


class JointTarget(ModelTarget):
    """The posterior with the integer N as a last coordinate, as in the paper's section 2.3."""

    @cached_property
    def free(self) -> list[Prior]:
        term = self.likelihood.binomial
        family = Uniform if term.prior == "uniform" else LogUniform
        own = ModelTarget(self.likelihood, self.priors).free
        return [*own, family(term.n_detected, term.max_pulses + 1)]

    def n_total(self, x: Floats) -> Floats:
        """N, the whole part of the last parameter."""
        whole = np.floor(self.free[-1].from_free(x[:, -1]))
        return np.minimum(whole, self.likelihood.binomial.max_pulses)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        term, n_total = self.likelihood.binomial, self.n_total(x)
        thetas = self.thetas(x)
        log_likelihood, p = self.likelihood.at_n(thetas, n_total)
        if term.prior != "uniform":
            # The whole part of a log-uniform number has weight ln(1 + 1/N), not quite 1/N.
            span = math.log((term.max_pulses + 1) / term.n_detected)
            log_likelihood += term.log_prior(n_total) - np.log(np.log1p(1 / n_total) / span)
        return self._in_order(thetas, log_likelihood), p
