"""What becomes of a pulse of true brightness t, without the paper's assumptions about the noise.

The density of being detected, and measured as s, is

    p(det, s | t) = R(t) q(s | t)

R is the recovered fraction: stray + (ceiling(t) − stray) Φ(probit(t)), with Φ the normal CDF. q is
the distribution of s among the recovered pulses. It is the sinh–arcsinh distribution, in which

    sinh(tail × asinh(z) − skew(t)),   with z = (s − location(t)) / scale(t),

is a standard normal variable. With a skew of 0 and a tail of 1 that is a Gaussian, and a smaller
tail makes outlying values more likely. A small share of the measurements fail, and follow a much
wider distribution instead. Both end at a floor, since a search reports nothing below its threshold.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from lunfit_kernels.arrays import Floats

OUTLIER_WIDTH = 5.0  # of failed measurements, in units of the scale
_LARGEST_NORMAL = 30.0  # the normal tail beyond about 37 underflows


@dataclass(frozen=True, eq=False)
class EmpiricalResponse:
    """The recovered fraction R(t), and the distribution q(s | t) of the measured brightness s.

    Attributes
    ----------
    true
        The true brightnesses t at which the other arrays are given. Straight lines join them.
    probit, ceiling, stray
        R = stray + (ceiling − stray) Φ(probit). So `stray` is the recovered fraction of pulses
        that are too faint to be seen, and `ceiling` that of pulses well above the turn-on.
    location, scale, skew, tail
        The parameters of q, a sinh–arcsinh distribution. It is a Gaussian for skew 0 and tail 1.
    outliers
        The share of the measurements that fail, and follow a much wider distribution.
    floor
        The lowest measured brightness.
    """

    true: Floats
    probit: Floats
    ceiling: Floats
    location: Floats
    scale: Floats
    skew: Floats
    tail: float
    stray: float
    outliers: float
    floor: float

    def recovery(self, t: Floats) -> Floats:
        """R(t), which knows nothing of the cut."""
        ceiling, probit = (np.interp(t, self.true, row) for row in (self.ceiling, self.probit))
        return self.stray + (ceiling - self.stray) * ndtr(probit)

    def in_bins(self, edges: Floats, t: Floats) -> Floats:
        """∫ p(det, s | t) ds over each bin, as (bins, t).

        `edges` has a column of the bins' edges for each t, or one column for all.
        """
        location, scale, skew = self._shape(t)
        z = (np.maximum(edges, self.floor) - location) / scale
        normal, outlying = self._normal(z, skew), outlier_survival(z)
        # Each bin is taken from the nearer tail, so that a small chance keeps its digits.
        nearer_tail = np.copysign(ndtr(-np.abs(normal)), normal)
        core = np.diff(np.signbit(normal), axis=0) - np.diff(nearer_tail, axis=0)
        core_above, outlying_above = self._above_floor(location, scale, skew)
        recovery = self.recovery(t)
        chance = core * (recovery * (1 - self.outliers) / core_above)
        chance -= np.diff(outlying, axis=0) * (recovery * self.outliers / outlying_above)
        return np.clip(chance, 0.0, 1.0)

    def quantile(self, t: Floats, share_above: Floats | float) -> Floats:
        """The s that `share_above` of the recovered pulses exceed, leaving failed ones aside."""
        location, scale, skew = self._shape(t)
        normal = -ndtri(share_above * self._above_floor(location, scale, skew)[0])
        return location + scale * np.sinh((np.arcsinh(normal) + skew) / self.tail)

    def draw(self, t: Floats, rng: np.random.Generator) -> Floats:
        """Measured brightness for pulses of true brightness t, or NaN for those that are missed."""
        measured = np.full(len(t), np.nan)
        found = rng.random(len(t)) < self.recovery(t)
        t, share = t[found], rng.uniform(np.finfo(float).tiny, 1.0, found.sum())
        location, scale, skew = self._shape(t)
        # The inverse of `outlier_survival`.
        above = share * self._above_floor(location, scale, skew)[1]
        failed = location + scale * OUTLIER_WIDTH * (1 - 2 * above) / np.sqrt(
            2 * above * (1 - above)
        )
        measured[found] = np.where(
            rng.random(len(t)) < self.outliers, failed, self.quantile(t, share)
        )
        return np.maximum(measured, self.floor)

    def scaled(self, factor: float) -> "EmpiricalResponse":
        """The same response, with true and measured brightness multiplied by `factor`."""
        return replace(
            self,
            true=self.true * factor,
            location=self.location * factor,
            scale=self.scale * factor,
            floor=self.floor * factor,
        )

    def _shape(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        location, scale, skew = (
            np.interp(t, self.true, row) for row in (self.location, self.scale, self.skew)
        )
        # Pulses that lie far under the floor are all measured just above it, however far that is.
        deepest = np.sinh((np.arcsinh(_LARGEST_NORMAL) + skew) / self.tail)
        return np.maximum(location, self.floor - deepest * scale), scale, skew

    def _normal(self, z: Floats, skew: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.sinh(self.tail * np.arcsinh(z) - skew)

    def _above_floor(self, location: Floats, scale: Floats, skew: Floats) -> tuple[Floats, Floats]:
        """The shares of the ordinary and of the failed measurements that the floor leaves."""
        z = (self.floor - location) / scale
        return ndtr(-self._normal(z, skew)), outlier_survival(z)


def outlier_survival(z: Floats) -> Floats:
    """The chance that a failed measurement exceeds z: Student's t with 2 degrees of freedom."""
    x = np.clip(z, -1e100, 1e100) / OUTLIER_WIDTH
    return 0.5 - 0.5 * x / np.sqrt(2 + x * x)


def outlier_density(z: Floats) -> Floats:
    """The density of z for a failed measurement."""
    variance = 2 + (z / OUTLIER_WIDTH) ** 2
    return 1 / (OUTLIER_WIDTH * variance * np.sqrt(variance))
