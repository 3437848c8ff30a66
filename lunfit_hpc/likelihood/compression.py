"""A few weighted values of s that stand in for all the pulses in Σ ln f(s_i).

ln f is smooth in v = asinh(s / σ_d), so the sum is a Gauss rule for the pulses' own distribution
in v. That makes the likelihood's cost independent of their number.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lunfit_kernels.arrays import Flags, Floats, Integers
from lunfit_kernels.gauss import gauss_rules

# In v. A wider panel would need a rule of so high an order that its recurrence loses digits.
_WIDEST_PANEL = 4.5
# A rule's order rises with its panel's width in v. These suit the paper's models, and each fit
# checks the rule where its posterior lies.
_LOWEST_ORDER, _ORDER_PER_WIDTH = 8, 2.2


@dataclass(frozen=True, eq=False)
class Compression:
    """A Gauss rule of `order` nodes on each panel of the distinct, ascending `values` of s."""

    values: Floats
    multiplicity: Floats
    v: Floats
    noise: float
    starts: Integers  # panel i is values[starts[i]:starts[i + 1]]
    order: int

    @classmethod
    def of(cls, brightness: Floats, noise: float) -> "Compression":
        """The smallest rule that serves a smooth luminosity function."""
        values, multiplicity = np.unique(brightness, return_counts=True)
        v = np.arcsinh(values / noise) if noise > 0 else np.log(values)
        span = float(v[-1] - v[0]) if len(v) else 0.0
        panels = max(math.ceil(span / _WIDEST_PANEL), 1)
        order = _LOWEST_ORDER + math.ceil(_ORDER_PER_WIDTH * span / panels)
        whole = cls(values, multiplicity.astype(float), v, noise, np.unique([0, len(v)]), order)
        return whole.split(panels) if panels > 1 else whole

    def split(self, parts: int, which: Flags | None = None) -> "Compression":
        """The rule with panels (all, or `which`) cut into `parts` of equal width."""
        low, high = self.v[self.starts[:-1]], self.v[self.starts[1:] - 1]
        cuts = low[:, None] + (high - low)[:, None] * (np.arange(1, parts) / parts)
        starts = np.union1d(
            self.starts, np.searchsorted(self.v, cuts if which is None else cuts[which])
        )
        return replace(self, starts=starts)

    def balanced(self, panels: int, order: int) -> "Compression":
        """A rule for a function with a sharp feature somewhere: closer where the pulses are.

        Its error is the pulses near the feature times the nodes' spacing squared, which a spacing
        of density^−1/3 makes least.
        """
        need = np.cumsum(np.cbrt(np.diff(self.v) ** 2 * self.multiplicity[1:]))
        cuts = np.searchsorted(need, need[-1:, None] * np.arange(1, panels) / panels) + 1
        return replace(
            self, starts=np.union1d(self.starts[[0, -1]], cuts).astype(np.int64), order=order
        )

    @cached_property
    def finer(self) -> "Compression":
        """The rule against which this one is checked."""
        return self.split(3)

    @cached_property
    def rule(self) -> tuple[Floats, Floats, Integers]:
        """The ascending nodes in s, their weights, and where each one's panel starts."""
        sizes = np.diff(self.starts)
        # A panel with few values is summed as it stands.
        kept = np.repeat(sizes <= self.order, sizes)
        parts = [
            (self.values[kept], self.multiplicity[kept], np.repeat(self.starts[:-1], sizes)[kept])
        ]
        if not kept.all():
            v, weights = gauss_rules(self.v, self.multiplicity, self.starts, self.order)
            nodes = self.noise * np.sinh(v) if self.noise > 0 else np.exp(v)
            used = (sizes > self.order)[:, None] & (weights > 1e-12)
            parts.append((nodes[used], weights[used], self.starts[np.nonzero(used)[0]]))
        nodes, weights, origins = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(nodes, kind="stable")
        return nodes[order], weights[order], origins[order]
