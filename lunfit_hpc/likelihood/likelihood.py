"""The likelihood of Dong et al. 2024, at a given N or with N summed out."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.likelihood.counting import Counting
from lunfit_hpc.likelihood.dataset import Dataset, Group
from lunfit_hpc.likelihood.detections import Detections
from lunfit_hpc.likelihood.terms import Terms
from lunfit_hpc.models import Model, get_model
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Floats


class Likelihood:
    """L(θ, N) = C(N, n) (1 − p)^(N − n) Π D(s_i) f(s_i | θ).

    f is the luminosity function convolved with the noise, and p the detected fraction. With
    groups, p = Σ (T_j / T) p_j, and each pulse carries the factor T_j / T of its group.

    Parameters
    ----------
    model
        A `Model`, or the name of one.
    brightness
        Measured brightness of the pulses. Those that the selection cannot detect are left out.
    selection
        A `Selection`, or a list of `Group`; `group` then names each pulse's.
    max_pulses, n_prior
        The prior on N that `marginal` averages over: uniform or log-uniform on n…M.
    """

    def __init__(
        self,
        model: str | Model,
        brightness: ArrayLike,
        selection: Selection | Sequence[Group],
        *,
        max_pulses: int,
        n_prior: str = "uniform",
        group: ArrayLike | None = None,
    ) -> None:
        dataset = Dataset.of(brightness, selection, group=group)
        self.model = get_model(model)
        self.n_detected = dataset.n_detected
        self._counting = Counting(self.n_detected, int(max_pulses), n_prior)
        self._terms = Terms.of(self.model, dataset.parts)
        self._parts = [part for part in dataset.parts if isinstance(part, Detections)]

    def __call__(self, theta: ArrayLike, n_total: float) -> float:
        """ln L at one θ and one N, all constants included."""
        thetas = self._checked(np.reshape(theta, (1, -1)))
        if not math.isfinite(n_total):
            raise InputError(f"N is {n_total}. Give it as a whole number.")
        log_sum, fraction = self._exact(thetas)
        if n_total < self.n_detected or log_sum[0] == -math.inf:
            return -math.inf
        if fraction[0] < 0.9:
            log_missed = np.log1p(-fraction)
        else:
            # 1 − p is integrated directly, since p may be 1 to rounding.
            each = [[part.log_missed(self.model, thetas[0])] for part in self._parts]
            log_missed = np.logaddexp.reduce(np.log([[part.share] for part in self._parts]) + each)
        factor = self._counting.log_factor(np.array([n_total], dtype=float), log_missed)
        return float(log_sum[0] + factor[0])

    def marginal(self, thetas: ArrayLike) -> Floats:
        """ln L averaged over the prior on N, for each row of `thetas`: (m, d) → (m,)."""
        log_sums, fractions = self._terms(self._checked(thetas))
        return log_sums + self._counting.log_marginal(fractions)

    def detected_fraction(self, thetas: ArrayLike) -> Floats:
        """p(θ) for each row of `thetas`."""
        return self._terms(self._checked(thetas))[1]

    @cached_property
    def _exact(self) -> Terms:
        return Terms(self.model, tuple(part.exact() for part in self._parts))

    def _checked(self, thetas: ArrayLike) -> Floats:
        array, size = np.asarray(thetas, dtype=float), len(self.model.parameters)
        if array.ndim == 1 and (size == 1 or len(array) in (0, size)):
            array = array.reshape(-1, size)
        if array.ndim != 2 or array.shape[1] != size:
            raise InputError(
                f"Model {self.model.name!r} takes {', '.join(self.model.parameters)}, so θ needs "
                f"the shape (m, {size}), not {array.shape}."
            )
        return np.require(array, requirements=["C", "W"])
