"""The integrals f(s | θ) and p(θ) of equations 3 and 4, to a stated tolerance.

Fixed rules serve nearly every θ (`lunfit_kernels.convolution`). Where their estimate of the error
is too large, the integral is done again on panels laid out for that θ (`patching`), and failing
that by adaptive bisection (`adaptive`).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lunfit_hpc.likelihood.rules import Panels, build_rules
from lunfit_hpc.models import Model
from lunfit_kernels import adaptive, convolution, patching
from lunfit_kernels.arrays import Floats
from lunfit_kernels.density import MAX_LANDMARKS


class Convolution:
    """The integrals at ascending values of s, each with a weight in Σ ln f, for one selection."""

    def __init__(
        self,
        measured: Floats,
        counts: Floats | None,
        noise: float,
        panels: Panels,
        tolerance: float,
    ) -> None:
        self._rules, self._rows = build_rules(measured, counts, noise, panels)
        self._tolerance = tolerance

    @property
    def n_points(self) -> int:
        """At how many points the fixed rules evaluate the density."""
        return len(self._rules.t)

    def totals(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """Σ counts · ln f and p, for each row of `thetas`."""
        size = model.density.batch_size
        if len(thetas) <= size:
            totals = self._evaluate(model, thetas)[0]
        else:
            chunks = (thetas[i : i + size] for i in range(0, len(thetas), size))
            totals = np.hstack([self._evaluate(model, chunk)[0] for chunk in chunks])
        return totals[0], totals[1]

    def each(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """ln f as (θ, values of s), and p."""
        totals, sums = self._evaluate(model, thetas)
        return sums.log_f[:, self._rows], totals[1]

    def _evaluate(self, model: Model, thetas: Floats) -> tuple[Floats, convolution.Sums]:
        rules, count = self._rules, len(thetas)
        sums = convolution.Sums(
            np.empty((count, len(rules.measured))),
            np.empty((count, rules.panels.shape[1])),
            np.empty((count, 2 * MAX_LANDMARKS)),
            np.empty(count, dtype=np.int64),
        )
        totals = np.empty((2, count))

        def run(kernel: Callable[..., Any], scratch: tuple[int, int]) -> Any:
            rest = rules, self._tolerance, sums, totals, np.empty(scratch)
            return model.density.run(lambda *first: kernel(*first, *rest), thetas)

        if run(convolution.fixed_sums, (3, len(rules.t))):
            # A smooth model fails only far out in its prior, where patches would not help.
            if not model.is_smooth:
                run(patching.patch, patching.SCRATCH_SHAPE)
            run(adaptive.finish, adaptive.SCRATCH_SHAPE)
        return totals, sums
