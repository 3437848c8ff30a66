"""How the likelihood changes from the best selection to each of its replicas, for many θ at once.

The change is a small and smooth function of θ, so the pulses' counts in a few bins give it well
even for a model whose own likelihood is unbinned. The bins and the grid are those of the flexible
luminosity function. Each replica is then one response matrix, which all the models of a fit share.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lunfit_hpc.likelihood.binned import BinnedLikelihood, in_cells, packed
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.widths import WidthLikelihood
from lunfit_hpc.models import Model
from lunfit_hpc.models.flexible import FlexibleDensity, flexible_model
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.gridded import Grid, binned_sums


class _Factor(NamedTuple):
    """The groups that share one rate. The first axis of each response is the selection."""

    share: float  # of the observing time
    packed: tuple[Floats, Integers, Floats]  # the arguments of `binned_sums`
    cells: Floats  # the response of the check's cells
    cell_counts: Floats


@dataclass(frozen=True, eq=False)
class BinnedReplicas:
    """The binned likelihood under each selection. The best is number 0, and its replicas follow."""

    grid: Grid
    factors: tuple[_Factor, ...]

    @classmethod
    def of(cls, dataset: Dataset) -> "BinnedReplicas | None":
        """None without pulses or replicas, and for a fit of widths."""
        if not dataset.n_detected or isinstance(dataset.likelihoods[0], WidthLikelihood):
            return None
        if not any(pool.selection.replicas for pool in dataset.pools):
            return None
        density = flexible_model(dataset.brightness, dataset.least_noise).density
        assert isinstance(density, FlexibleDensity)
        grid, factors = density.grid, []
        for binned in dataset.on_grid(grid):
            assert isinstance(binned, BinnedLikelihood)
            responses = [histogram.responses_with_replicas(grid) for histogram in binned.histograms]
            counts = [histogram.counts for histogram in binned.histograms]
            factors.append(
                _Factor(binned.share, packed(responses, counts), *in_cells(responses, counts))
            )
        return cls(grid, tuple(factors))

    def integrate(self, model: Model, thetas: Floats, numbers: Integers) -> tuple[Floats, Floats]:
        """ln of the chance of the counts given their total, and p, each as (selections, θ)."""
        masses = model.density.masses(self.grid, thetas)
        log_shape, p = np.zeros((2, len(numbers), len(thetas)))
        for factor in self.factors:
            lanes, spans, counts = factor.packed
            sums = np.array([binned_sums(masses, lanes[i], spans, counts, 1.0) for i in numbers])
            log_shape += sums[:, 0] - counts.sum() * np.log(sums[:, 1])
            p += factor.share * sums[:, 1]
        return log_shape, p

    def cells(self, model: Model, thetas: Floats, numbers: Integers) -> list[tuple[Floats, Floats]]:
        """For the check of fit: the chances as (selections, θ, cells), and the counts.

        `thetas` is (selections, θ, parameters), as each selection has its own samples.
        """
        masses = model.density.masses(self.grid, thetas.reshape(-1, thetas.shape[-1]))
        masses = masses.reshape(*thetas.shape[:-1], -1)
        return [
            (masses @ factor.cells[numbers].transpose(0, 2, 1), factor.cell_counts)
            for factor in self.factors
            if factor.cell_counts.any()
        ]
