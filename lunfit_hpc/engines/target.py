"""What an engine is given, and the form in which it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lunfit_kernels.arrays import Floats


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
