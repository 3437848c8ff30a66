"""The posterior that an engine explores, and the form in which it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.likelihood.counting import Counting
from lunfit_hpc.likelihood.terms import Terms
from lunfit_hpc.models.priors import Fixed, Prior
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class Target:
    """Prior × likelihood with N summed out, at points x: rows of the priors' free coordinates."""

    terms: Terms
    counting: Counting
    priors: Mapping[str, Prior]  # of every parameter, in the model's order

    @cached_property
    def free(self) -> list[Prior]:
        """The priors of the parameters that are fitted."""
        return [prior for prior in self.priors.values() if not isinstance(prior, Fixed)]

    def thetas(self, x: Floats) -> Floats:
        """The model's parameters, fixed ones included."""
        thetas, columns = np.empty((len(x), len(self.priors))), iter(x.T)
        for i, prior in enumerate(self.priors.values()):
            thetas[:, i] = (
                prior.value if isinstance(prior, Fixed) else prior.from_free(next(columns))
            )
        return thetas

    def log_prior(self, x: Floats) -> Floats:
        """ln of the prior's density in x, before `log_ordered_share`."""
        total = np.zeros(len(x))
        for i, prior in enumerate(self.free):
            total += prior.log_density_free(x[:, i])
        return total

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """ln L and p."""
        log_sums, fractions = self.terms(self.thetas(x))
        return log_sums + self.counting.log_marginal(fractions), fractions

    def from_cube(self, levels: Floats) -> Floats:
        """The points at which the priors' CDFs have these values."""
        pairs = zip(self.free, levels.T, strict=True)
        return np.column_stack([prior.to_free(prior.ppf(column)) for prior, column in pairs])

    @property
    def log_ordered_share(self) -> float:
        """ln of the prior's share in which a model's ordered parameters are in order."""
        model = self.terms.model
        if model.ordered is None:
            return 0.0
        lower, upper = model.ordered
        with np.errstate(all="ignore"):
            values = self.priors[upper].ppf((np.arange(4096) + 0.5) / 4096)
            if model.scaling.get(lower) == "log" != model.scaling.get(upper):
                values = np.log(values)
            return float(np.log(np.nan_to_num(self.priors[lower].cdf(values)).mean()))

    def impossible(self) -> InputError:
        """The error for a likelihood that is 0 wherever it was tried."""
        return InputError(
            f"Model {self.terms.model.name!r} gives these pulses no chance anywhere in its priors. "
            "Check the priors and their unit; for a pulse beyond the model's edge, give --noise."
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """An engine's evidence and equal-weight samples."""

    engine: str
    log_evidence: float
    log_evidence_error: float
    x: Floats
    detected_fraction: Floats
    # (target, size, rng) -> x and p for a similar posterior, at a fraction of the cost.
    nearby: Callable[[Target, int, np.random.Generator], tuple[Floats, Floats]]
    n_total: Floats | None = None  # if N was sampled
