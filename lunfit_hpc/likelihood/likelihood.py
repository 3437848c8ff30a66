"""The likelihood: equation 5 of Dong et al. 2024 (arXiv:2406.04597).

A source emits N pulses, whose true brightness t has the density g(t | θ). Each is measured as
s = t + Normal(0, σ_d), and is detected with the probability D(s). With n pulses detected,

    L(θ, N) = C(N, n) (1 − p)^(N − n) Π φ_i                       equation 5
    φ_i     = D(s_i) ∫ Normal(s_i − t; σ_d) g(t | θ) dt           equation 3
    p       = ∫ D_T(t) g(t | θ) dt                                equation 4

φ_i is the density of "detected, and measured as s_i", p is the detected fraction, and D_T is the
chance of detection at a true brightness. The paper writes α for θ, and P(det | S_det) for D.

Groups of observations, each with its own selection, take the shares T_j / T of the observing time.
Then p = Σ (T_j / T) p_j, and each φ_i carries its group's share. If the source's rate differs
between groups, their counts must not bend its shape, and each φ_i is multiplied by p / p_j.

`Likelihood` is the equation, `BinomialTerm` its factor in N, and a `GroupLikelihood` does the two
integrals for one group.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.core.units import unit_of
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group, GroupLikelihood
from lunfit_hpc.models import Model, get_model
from lunfit_hpc.selection import Selection
from lunfit_kernels import binomial
from lunfit_kernels.arrays import Floats
from lunfit_kernels.gridded import Grid

N_PRIORS = ("uniform", "log-uniform")
MAX_BOUND = 10**15  # whole numbers are exact in floating point up to here
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly


class Likelihood:
    """L(θ, N) for one luminosity function, at a given N or with N summed out.

    Parameters
    ----------
    model
        A `Model`, or the name of one.
    brightness
        Measured brightness of the pulses. Those that the selection cannot detect are left out.
    selection, group
        A `Selection`; or a list of `Group`, and the name of each pulse's group.
    max_pulses, n_prior
        The prior on N that `marginal` averages over: `"uniform"` or `"log-uniform"` on n…M.

    Attributes
    ----------
    model
        The `Model`. Its `parameters` give the order of θ.
    n_detected
        n, the pulses that count.

    Raises
    ------
    InputError
        For an unknown model, pulses that are not finite numbers, or `max_pulses` below n. The
        methods raise it for a θ of the wrong shape.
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
        if isinstance(selection, Selection):
            selection = selection.in_unit(unit_of(brightness))
        dataset = Dataset.of(Pulses.from_arrays(brightness, group=group), selection)
        term = BinomialTerm(dataset.n_detected, int(max_pulses), n_prior)
        self._assemble(get_model(model), dataset, dataset.likelihoods, term)

    @classmethod
    def of(
        cls, model: Model, dataset: Dataset, term: "BinomialTerm", grid: Grid | None = None
    ) -> "Likelihood":
        """Build one from a dataset that several models share. A density may need its `grid`."""
        likelihood = cls.__new__(cls)
        factors = dataset.likelihoods if grid is None else dataset.on_grid(grid)
        likelihood._assemble(model, dataset, factors, term)
        return likelihood

    def _assemble(
        self,
        model: Model,
        dataset: Dataset,
        groups: Iterable[GroupLikelihood],
        term: "BinomialTerm",
    ) -> None:
        self.model, self.binomial, self.n_detected = model, term, term.n_detected
        self.groups, self.steady = tuple(group.prepared(model) for group in groups), dataset.steady
        self._log_shares = sum(len(each.brightness) * math.log(each.share) for each in self.groups)
        self._log_shares += float(dataset.group_counts @ np.log(dataset.shares_of_pool))
        self._unabridged: Likelihood | None = None

    def pulses_term(self, thetas: Floats) -> tuple[Floats, Floats]:
        """ln Π φ_i and the detected fraction p, for each row of `thetas`."""
        if len(self.groups) == 1:
            log_product, p = self.groups[0].integrate(self.model, thetas)
            return (log_product + self._log_shares if self._log_shares else log_product), p
        log_product, p = np.full(len(thetas), self._log_shares), np.zeros(len(thetas))
        for group in self.groups:
            log_product_j, p_j = group.integrate(self.model, thetas)
            log_product += log_product_j
            p += group.share * p_j
            if not self.steady:
                log_product -= len(group.brightness) * np.log(np.maximum(p_j, 1e-300))
        if not self.steady:
            log_product += special.xlogy(self.n_detected, p)
        return log_product, np.minimum(p, 1.0)

    def summed_over_n(self, thetas: Floats) -> tuple[Floats, Floats]:
        """ln Σ_N P(N) L(θ, N) and p, for each row of `thetas`. The engines call this."""
        log_product, p = self.pulses_term(thetas)
        return log_product + self.binomial.log_marginal(p), p

    def at_n(self, thetas: Floats, n_total: Floats) -> tuple[Floats, Floats]:
        """ln L(θ, N) and p, for each row of `thetas` and the N ≥ n beside it."""
        log_product, p = self.pulses_term(thetas)
        log_missed = np.log1p(-np.minimum(p, 1 - 1e-16))
        return log_product + self.binomial.log_value(n_total, log_missed), p

    def __call__(self, theta: ArrayLike, n_total: float) -> float:
        """ln L at one θ and one N, with all its constants; −inf where either is impossible."""
        thetas = self._checked(np.reshape(theta, (1, -1)))
        if not math.isfinite(n_total):
            raise InputError(f"N is {n_total}. Give it as a whole number.")
        if n_total < self.n_detected:
            return -math.inf
        if self._unabridged is None:
            self._unabridged = self.with_groups(group.unabridged() for group in self.groups)
        exact, counts = self._unabridged, np.array([n_total], dtype=float)
        log_likelihood, p = exact.at_n(thetas, counts)
        if p[0] < 0.9 or log_likelihood[0] == -math.inf:
            return float(log_likelihood[0])
        # p may be 1 to rounding, so 1 − p is integrated directly.
        each = [math.log(g.share) + g.log_missed(self.model, thetas[0]) for g in self.groups]
        log_binomial = self.binomial.log_value(counts, np.logaddexp.reduce(each, keepdims=True))
        return float(exact.pulses_term(thetas)[0][0] + log_binomial[0])

    def marginal(self, thetas: ArrayLike) -> Floats:
        """ln L averaged over the prior on N, for each row of `thetas`: (m, d) → (m,)."""
        return self.summed_over_n(self._checked(thetas))[0]

    def detected_fraction(self, thetas: ArrayLike) -> Floats:
        """p(θ) for each row of `thetas`: (m, d) → (m,)."""
        return self.pulses_term(self._checked(thetas))[1]

    def with_groups(self, groups: Iterable[GroupLikelihood]) -> "Likelihood":
        """The likelihood of the same pulses, under other selections or at another resolution."""
        other = copy.copy(self)
        other.groups, other._unabridged = tuple(groups), None
        return other

    def with_n_prior(self, n_prior: str) -> "Likelihood":
        """The same likelihood, summed over N under another prior."""
        other = copy.copy(self)
        other.binomial = self.binomial.with_prior(n_prior)
        return other

    def refined(self, thetas: Floats) -> "Likelihood":
        """Itself if its integrals are accurate at `thetas`, otherwise a more accurate copy."""
        groups = list(self.groups)
        for j in range(len(groups)):
            while (finer := groups[j].refined(self.model, thetas)) is not groups[j]:
                groups[j] = finer
        return self if tuple(groups) == self.groups else self.with_groups(groups)

    def replicas(self) -> list["Likelihood"]:
        """The likelihood under each replica of the selections; none if they are all exact."""
        count = max(len(group.replicas) for group in self.groups)
        columns = [group.replicas or [group] * count for group in self.groups]
        return [self.with_groups(groups) for groups in zip(*columns, strict=True)]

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


@dataclass(frozen=True)
class BinomialTerm:
    """C(N, n) (1 − p)^(N − n), and the prior on N: 1 or 1/N on the integers n…M.

    Its sum over N is an incomplete beta function I, so N need not be sampled:

        uniform:       p^−(n + 1) I_p(n + 1, M − n + 1) / (M − n + 1)
        log-uniform:   p^−n I_p(n, M − n + 1) / (n Σ 1/N)

    Given θ, the number of missed pulses N − n is negative binomial, cut off at M − n.
    """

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

    def log_value(self, n_total: Floats, log_missed_fraction: Floats) -> Floats:
        """ln[C(N, n) (1 − p)^(N − n)] for each N ≥ n and the ln(1 − p) beside it."""
        return binomial.log_factor(n_total, float(self.n_detected), log_missed_fraction)

    def log_prior(self, n_total: Floats | float) -> Floats | float:
        """ln P(N), for N within its range."""
        if self.prior == "uniform":
            return -math.log(self._most_missed + 1)
        harmonic = special.digamma(self.max_pulses + 1) - special.digamma(self.n_detected)
        return -np.log(n_total * harmonic)

    def log_marginal(self, p: Floats) -> Floats:
        """ln Σ_N P(N) C(N, n) (1 − p)^(N − n) for each p."""
        return binomial.log_sum_over_missed(p, self._table) + self._log_first_prior

    def draw(self, p: Floats) -> Floats:
        """One N for each p. Neighbours in p get evenly spread quantiles, which adds no noise."""
        order, turns = p.argsort(), 0.5 + _GOLDEN_RATIO * np.arange(len(p))
        levels = turns - np.floor(turns)
        missed = np.empty(len(p))
        missed[order] = binomial.missed_quantiles(p[order], levels, self._shape, self._most_missed)
        return missed + self.n_detected

    def with_prior(self, prior: str) -> "BinomialTerm":
        """The same counts under this prior on N."""
        return self if prior == self.prior else self._under_other_prior

    @cached_property
    def _under_other_prior(self) -> "BinomialTerm":
        (other,) = set(N_PRIORS) - {self.prior}
        return BinomialTerm(self.n_detected, self.max_pulses, other)

    @property
    def _shape(self) -> float:
        """The shape parameter of the negative binomial distribution."""
        return self.n_detected + (1.0 if self.prior == "uniform" else 0.0)

    @property
    def _most_missed(self) -> float:
        return float(self.max_pulses - self.n_detected)

    @cached_property
    def _log_first_prior(self) -> float:
        return float(self.log_prior(self.n_detected))

    @cached_property
    def _table(self) -> Floats:
        return binomial.tabulate_sum(self._shape, self._most_missed)
