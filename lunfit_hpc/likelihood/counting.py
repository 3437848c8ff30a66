"""The part of the likelihood that holds N: C(N, n) (1 − p)^(N − n), and the prior on N."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lunfit_hpc.core.errors import InputError
from lunfit_kernels import counting
from lunfit_kernels.arrays import Floats

N_PRIORS = ("uniform", "log-uniform")
MAX_BOUND = 10**15  # whole numbers are exact in floating point up to here
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Counting:
    """n pulses were detected, and N lies on the integers n…M with a prior of 1 or 1/N."""

    n_detected: int
    max_pulses: int
    prior: str = "uniform"

    def __post_init__(self) -> None:
        if self.prior not in N_PRIORS:
            raise InputError(f"Unknown prior on N {self.prior!r}. Choose uniform or log-uniform.")
        if not self.n_detected <= self.max_pulses <= MAX_BOUND:
            raise InputError(
                f"The bound on N is {self.max_pulses:,}, but it must lie between the "
                f"{self.n_detected:,} detected pulses and {MAX_BOUND:.0e}. Check --max-pulses."
            )
        if self.n_detected == 0 and self.prior != "uniform":
            raise InputError(
                "With no detections the log-uniform prior on N gives no limit, as it cannot hold "
                "N = 0. Use --n-prior uniform."
            )

    @cached_property
    def log_uniform(self) -> "Counting":
        """The same counts under the log-uniform prior."""
        return Counting(self.n_detected, self.max_pulses, "log-uniform")

    @property
    def _shape(self) -> float:
        return self.n_detected + (1.0 if self.prior == "uniform" else 0.0)

    @property
    def _max_missed(self) -> float:
        return float(self.max_pulses - self.n_detected)

    @cached_property
    def _table(self) -> Floats:
        return counting.tabulate_sum(self._shape, self._max_missed)

    def log_prior(self, n_total: Floats | float) -> Floats | float:
        """ln P(N), for N within its range."""
        if self.prior == "uniform":
            return -math.log(self._max_missed + 1)
        harmonic = special.digamma(self.max_pulses + 1) - special.digamma(self.n_detected)
        return -np.log(n_total * harmonic)

    def log_marginal(self, detected_fraction: Floats) -> Floats:
        """ln Σ_N P(N) C(N, n) (1 − p)^(N − n) for each p."""
        log_sum = counting.log_sum_over_missed(detected_fraction, self._table)
        return log_sum + self.log_prior(self.n_detected)

    def log_factor(self, n_total: Floats, log_missed_fraction: Floats) -> Floats:
        """ln[C(N, n) (1 − p)^(N − n)] for each N ≥ n and ln(1 − p)."""
        return counting.log_factor(n_total, float(self.n_detected), log_missed_fraction)

    def draw(self, detected_fraction: Floats) -> Floats:
        """One N for each p. Its quantiles are spread evenly over neighbours in p, not at random."""
        order = np.argsort(detected_fraction)
        levels = (0.5 + _GOLDEN * np.arange(len(order))) % 1.0
        missed = np.empty(len(order))
        missed[order] = counting.missed_quantiles(
            detected_fraction[order], levels, self._shape, self._max_missed
        )
        return missed + self.n_detected
