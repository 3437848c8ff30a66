"""The part of the likelihood that holds θ, over all groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from lunfit_hpc.likelihood.detections import Part
from lunfit_hpc.likelihood.predictive import g_statistic
from lunfit_hpc.models import Model
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class Terms:
    """Π (T_j / T) D_j(s_i) f_j(s_i | θ) and p(θ) = Σ (T_j / T) p_j(θ), for one model."""

    model: Model
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, model: Model, parts: Sequence[Part]) -> "Terms":
        """The terms at the resolution that the model needs to start with."""
        return cls(model, tuple(part.prepared(model) for part in parts))

    @cached_property
    def _log_shares(self) -> float:
        return sum(len(part.brightness) * math.log(part.share) for part in self.parts)

    def __call__(self, thetas: Floats) -> tuple[Floats, Floats]:
        """ln of the product, and p, for each row of `thetas`."""
        if len(self.parts) == 1:
            return self.parts[0].terms(self.model, thetas)
        log_sums, fractions = np.full(len(thetas), self._log_shares), np.zeros(len(thetas))
        for part in self.parts:
            log_sum, fraction = part.terms(self.model, thetas)
            log_sums += log_sum
            fractions += part.share * fraction
        return log_sums, np.minimum(fractions, 1.0)

    def refined(self, thetas: Floats) -> "Terms":
        """Itself if it is accurate at `thetas`, otherwise terms that are."""
        parts = list(self.parts)
        for j in range(len(parts)):
            while (finer := parts[j].refined(self.model, thetas)) is not parts[j]:
                parts[j] = finer
        return self if tuple(parts) == self.parts else Terms(self.model, tuple(parts))

    def replicas(self) -> list["Terms"]:
        """The terms under each replica of the selections; none if they are all exact."""
        count = max(len(part.replicas) for part in self.parts)
        columns = [part.replicas or [part] * count for part in self.parts]
        return [Terms(self.model, parts) for parts in zip(*columns, strict=True)]

    def _check_cells(self, thetas: Floats) -> list[tuple[Floats, Floats]]:
        """Chances and counts: for the bins within each group, and for the groups themselves."""
        tables = [
            part.check_cells(self.model, thetas) for part in self.parts if len(part.brightness)
        ]
        if len(self.parts) > 1:
            cells = [part.share * part.terms(self.model, thetas)[1] for part in self.parts]
            counts = np.array([len(part.brightness) for part in self.parts], dtype=float)
            tables.append((np.column_stack(cells), counts))
        return tables

    def p_value(self, thetas: Floats, replicas: Sequence[tuple["Terms", Floats]]) -> float:
        """The posterior predictive p-value, given n > 0, over posterior samples `thetas`.

        The discrepancy is G, whose distribution for replicated data is χ², so none need be drawn.
        An error in the selection adds to it; `replicas`, each with its own samples, say how much.
        """
        tables = self._check_cells(thetas)
        freedom = sum(len(counts) - 1 for _, counts in tables)
        if freedom == 0:
            return 1.0
        statistic = sum(g_statistic(*table) for table in tables)
        excesses = np.zeros(max(len(replicas), 1))
        for i, (replica, own_thetas) in enumerate(replicas):
            for (best, counts), (other, _) in zip(
                tables, replica._check_cells(own_thetas), strict=True
            ):
                excesses[i] += g_statistic(
                    _mean_shares(best)[None], counts.sum() * _mean_shares(other)
                )[0]
        # The scaled χ² with the mean and variance of that mixture of non-central ones.
        mean = freedom + excesses.mean()
        variance = 2 * freedom + 4 * excesses.mean() + max(excesses.var(), excesses.mean() ** 2)
        return float(
            chdtrc(2 * mean**2 / variance, np.maximum(statistic, 0) * 2 * mean / variance).mean()
        )


def _mean_shares(fractions: Floats) -> Floats:
    return (fractions / fractions.sum(axis=1, keepdims=True)).mean(axis=0)
