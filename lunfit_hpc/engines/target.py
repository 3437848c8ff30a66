"""What an engine is given, and the form in which it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from lunfit_kernels.arrays import Flags, Floats

_MOST_PRIOR_DRAWS = 1000  # for each point that is wanted


class Target(Protocol):
    """A prior and a likelihood. Points x are rows of coordinates that range over all numbers."""

    @property
    def name(self) -> str:
        """What to call it in messages."""

    @property
    def dimensions(self) -> int:
        """The length of a point."""

    def log_prior(self, x: Floats) -> Floats:
        """ln of the prior's density."""

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """ln L, and one derived quantity, which engines hand back with their samples."""

    def from_cube(self, levels: Floats) -> Floats:
        """The points at which the prior's cumulative probabilities are `levels`."""

    def to_cube(self, x: Floats) -> Floats:
        """The inverse of `from_cube`."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An engine's evidence, and its equal-weight samples with their derived quantity."""

    engine: str
    log_evidence: float
    log_evidence_error: float
    x: Floats
    derived: Floats
    # (target, size, rng) -> x and the derived quantity for a similar posterior, at little cost.
    nearby: Callable[[Target, int, np.random.Generator], tuple[Floats, Floats]]


class NotConverged(Exception):
    """The engine could not resolve the posterior."""


class ZeroLikelihood(Exception):
    """The likelihood was 0 wherever it was tried."""


def prior_draws(
    target: Target, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, float]:
    """Draws from the prior where L > 0; their ln L and derived quantity; and the prior's share."""
    batches, size, tried, found = list[tuple[Floats, Floats, Floats]](), count, 0, 0
    while found < count:
        if tried >= _MOST_PRIOR_DRAWS * count:
            raise ZeroLikelihood
        x = target.from_cube(rng.random((size, target.dimensions)))
        batches.append((x, *target.evaluate(x)))
        tried, found = tried + size, found + int((batches[-1][1] > -1e290).sum())
        # As many more as should make up the rest, and a few to spare.
        size = min((count - found + 16) * tried // max(found, 1), count)
    x, log_likelihood, derived = map(np.concatenate, zip(*batches, strict=True))
    kept = np.flatnonzero(log_likelihood > -1e290)[:count]
    return x[kept], log_likelihood[kept], derived[kept], found / tried


@dataclass(frozen=True, eq=False)
class Stratum:
    """The part of a target in which one coordinate lies between two quantiles of its prior.

    The coordinates must be independent under that prior.
    """

    whole: Target
    axis: int
    low: float
    high: float

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def dimensions(self) -> int:
        return self.whole.dimensions

    @property
    def share(self) -> float:
        """The share of the whole prior."""
        return self.high - self.low

    @cached_property
    def _ends(self) -> Floats:
        return self.from_cube(np.outer([0.0, 1.0], np.ones(self.dimensions)))[:, self.axis]

    def holds(self, x: Floats) -> Flags:
        """Whether each point lies in the stratum."""
        return (x[:, self.axis] >= self._ends[0]) & (x[:, self.axis] <= self._ends[1])

    def log_prior(self, x: Floats) -> Floats:
        """That of the whole target, so that points can pass between the two."""
        return self.whole.log_prior(x)

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        log_likelihood, derived = self.whole.evaluate(x)
        return np.where(self.holds(x), log_likelihood, -np.inf), derived

    def from_cube(self, levels: Floats) -> Floats:
        levels = levels.copy()
        levels[:, self.axis] = self.low + self.share * levels[:, self.axis]
        return self.whole.from_cube(levels)

    def to_cube(self, x: Floats) -> Floats:
        levels = self.whole.to_cube(x)
        levels[:, self.axis] = (levels[:, self.axis] - self.low) / self.share
        return levels


@dataclass(frozen=True, eq=False)
class StandardNormalTarget:
    """A likelihood of points whose prior is the standard normal distribution."""

    name: str
    dimensions: int
    log_likelihood: Callable[[Floats], Floats]

    def log_prior(self, x: Floats) -> Floats:
        return -0.5 * (np.einsum("ij,ij->i", x, x) + self.dimensions * math.log(2 * math.pi))

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        return self.log_likelihood(x), np.zeros(len(x))

    def from_cube(self, levels: Floats) -> Floats:
        return ndtri(levels)

    def to_cube(self, x: Floats) -> Floats:
        return np.clip(ndtr(x), 1e-300, 1 - 1e-16)
