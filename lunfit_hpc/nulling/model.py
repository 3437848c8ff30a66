"""The model of nulling, as a target for the sampler. For a rotation of energy x and gain G,

    p(x | null)  = noise(x)
    p(x | pulse) = ∫ noise(x − G t) g(t) dt

where g is the flexible luminosity function, and nulls and pulses follow a Markov chain. g ends at
1 % of the typical pulse, and whatever is fainter counts as a null.

Rotations with the same bin of energy and level of gain form one cell, so that a call costs one
small matrix product and one table look-up for each rotation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from lunfit_hpc.models.flexible import FlexibleDensity
from lunfit_hpc.models.grid import SMOOTHING
from lunfit_hpc.nulling.chain import Chain, levels_at, log_odds_at, log_odds_prior, transitions
from lunfit_hpc.nulling.response import STEP, EnergyResponse
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.flexible import flexible_thetas
from lunfit_kernels.gridded import Grid
from lunfit_kernels.lanes import WIDTH
from lunfit_kernels.rotations.chain import chain_log_likelihoods

FAINTEST_PULSE = 0.01  # of the typical one
# The normal priors of μ about the typical pulse, ln σ and Q, and the scatter of each bump.
_MEANS, _SCATTERS = np.array([0.0, -0.6, 0.25]), np.array([1.0, 0.7, 0.45])
_BUMP_SCATTERS = np.array([0.35, 0.4, 0.4, 0.45, 0.5, 0.8, 1.3])
_RANKS = np.linspace(0.002, 0.998, 2 * WIDTH)
_BATCH = 64  # points whose table of cells stays in the processor's cache
_SEEN = 3.5  # σ
# The coordinates of a point, after the chain's three.
_NOISE, _SHAPE = slice(3, 8), slice(8, None)


@dataclass(frozen=True, eq=False)
class PulseEnergies:
    """The luminosity function g, laid out for the pulses at hand.

    g is a generalised gamma distribution (μ, σ, Q) with bumps added to its logarithm. Where the
    pulses fix g, the bumps must undo any change in μ, σ or Q, so the posterior is a thin curved
    sheet, which is hard to sample. Therefore the coordinate of each bump is its height plus its
    coefficient in a least-squares fit of the bumps to the generalised gamma's logarithm. `image` is
    the matrix of that fit, and `places` are the values of ln t at which it is made.
    """

    density: FlexibleDensity
    grid: Grid
    means: Floats
    scatters: Floats
    places: Floats
    image: Floats
    blur: float  # in ln t: the pulses show no detail of g that is finer than this

    @classmethod
    def of(cls, energy: Floats, weights: Floats, log_typical: float, step: float) -> Self:
        """From energies over their gain and the probability that each is a pulse, on a grid with
        this `step` in ln t."""
        log_energy = np.log(np.fmax(energy, 1))
        places = np.quantile(log_energy, _RANKS, weights=weights, method="inverted_cdf")
        lowest, highest = log_typical + np.log(FAINTEST_PULSE), max(log_energy.max(), log_typical)
        u = lowest + step * np.arange(WIDTH * np.ceil((highest + 1 - lowest) / step / WIDTH))
        low = min(log_typical - 1.5, places[1] - 0.7)
        centres = np.linspace(low, max(places[-1], log_typical + 0.5), len(_BUMP_SCATTERS))
        density = FlexibleDensity(centres, 0.8 * np.gradient(centres), tuple(np.exp(u[[0, -1]])))

        bumps = density.bumps(places)
        bumps -= bumps.mean(axis=1, keepdims=True)  # the pulses do not see a constant in ln g
        seen = bumps * weights.sum() / len(places)
        return cls(
            density,
            Grid(np.exp(u), u, np.full(len(u), step), SMOOTHING * step),
            np.concatenate((_MEANS + np.array([log_typical, 0, 0]), 0 * _BUMP_SCATTERS)),
            np.concatenate((_SCATTERS, _BUMP_SCATTERS)),
            places,
            np.linalg.solve(seen @ bumps.T + np.diag(_BUMP_SCATTERS**-2.0), seen),
            float(np.hypot(SMOOTHING * step, min(np.exp(-log_typical), 0.5))),
        )

    def thetas(self, x: Floats) -> Floats:
        """(μ, ln σ, Q, bumps) at these coordinates."""
        return self._less_image(x, self.image)

    def coordinates(self, thetas: Floats) -> Floats:
        """The inverse of `thetas`."""
        return self._less_image(thetas, -self.image)

    def _less_image(self, points: Floats, image: Floats) -> Floats:
        moved = points.copy()
        moved[:, 1] = np.logaddexp(2 * points[:, 1], 2 * np.log(self.blur)) / 2
        flexible_thetas(moved, self.places, image)
        moved[:, 1] = points[:, 1]
        return moved

    def masses(self, x: Floats) -> Floats:
        """(points, nodes): the probability of each node of the grid."""
        return self.density.masses(self.grid, self.thetas(x))


class NullingTarget:
    """The posterior for one path of the gain. Cell 0 holds the missing rotations."""

    name = "rotations"

    def __init__(
        self,
        response: EnergyResponse,
        pulses: PulseEnergies,
        bins: Integers,
        log_gain: Floats,
        bounds: Integers,
    ) -> None:
        self.response, self.pulses, self.bounds = response, pulses, bounds
        self._last = np.empty(0), np.empty(0)
        self.dimensions = _SHAPE.start + len(pulses.means)
        lowest, count = log_gain.min(), len(response.null)
        levels = np.rint((log_gain - lowest) / STEP).astype(np.int64)
        keys = np.where(bins < 0, 0, 1 + levels * count + bins)
        occupied = np.bincount(keys)
        used = np.flatnonzero(occupied[1:])
        self.cells = np.searchsorted(used + 1, keys, side="right")
        self._bins, self._log_gains = used % count, lowest + STEP * (used // count)
        self._counts = occupied[used + 1] * 1.0
        columns = response.columns(self._log_gains[:, None] + pulses.grid.u)
        self._pulse = response.pulse[self._bins[:, None], columns]
        self._bin_counts = np.bincount(self._bins, self._counts, count)

    def same_as(self, other: Self) -> bool:
        """Whether the two have one likelihood, as for two draws of a steady gain."""
        return np.array_equal(self.cells, other.cells) and np.array_equal(self._pulse, other._pulse)

    def _log_seen(self, masses: Floats) -> Floats:
        """ln of about the share of the pulses that stand out of the noise.

        The data fix its product with the share of pulses, so the first coordinate includes it.
        """
        return np.log(masses @ np.tanh(self.pulses.grid.t / _SEEN))

    def _normal(self, x: Floats) -> Floats:
        """All parameters but the first, as standard normal numbers."""
        shape = (self.pulses.thetas(x[:, _SHAPE]) - self.pulses.means) / self.pulses.scatters
        return np.hstack((x[:, 1 : _SHAPE.start], shape))

    def _log_odds(self, x: Floats, masses: Floats) -> Floats:
        return x[:, 0] - self._log_seen(masses)

    def log_prior(self, x: Floats) -> Floats:
        """ln of the prior's density."""
        z = self._normal(x)
        constant = np.log(self.pulses.scatters).sum() + z.shape[1] * np.log(2 * np.pi) / 2
        odds = log_odds_prior(self._log_odds(x, self.masses(x)))
        return odds - 0.5 * np.einsum("ij,ij->i", z, z) - constant

    def from_cube(self, levels: Floats) -> Floats:
        """The points at which the prior's cumulative probabilities are `levels`."""
        x, pulses = ndtri(levels.clip(1e-16, 1 - 1e-16)), self.pulses
        x[:, _SHAPE] = pulses.coordinates(pulses.means + pulses.scatters * x[:, _SHAPE])
        x[:, 0] = log_odds_at(levels[:, 0]) + self._log_seen(self.masses(x))
        return x

    def to_cube(self, x: Floats) -> Floats:
        """The inverse of `from_cube`."""
        first = levels_at(self._log_odds(x, self.masses(x)))
        return np.column_stack((first, ndtr(self._normal(x)))).clip(1e-16, 1 - 1e-16)

    def chain(self, x: Floats, masses: Floats) -> Chain:
        """The chain of nulls at these points."""
        return transitions(self._log_odds(x, masses), x[:, 1], x[:, 2])

    def masses(self, x: Floats) -> Floats:
        """(points, nodes): the luminosity function."""
        # The sampler asks for the prior and then the likelihood of the same points.
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.pulses.masses(x[:, _SHAPE])
        return self._last[1]

    def null_shares(self, x: Floats) -> Floats:
        """(bins, points): the probability of each bin for a null."""
        changes = self.response.errors.T @ x[:, _NOISE].T.clip(-6, 6)
        null = self.response.null[:, None] * np.exp(changes)
        return null / null.sum(axis=0)

    def ratios(self, masses: Floats, null_shares: Floats, single: Floats) -> Floats:
        """(cells, points): p(x | burst) / p(x | null). `single` is the share of nulls in bursts."""
        ratios = np.empty((len(self._bins) + 1, len(masses)))
        ratios[0] = 1
        np.matmul(self._pulse, masses.T, out=ratios[1:])
        ratios[1:] *= ((1 - single) / null_shares)[self._bins]
        ratios[1:] += single
        return ratios

    def evaluate(self, x: Floats) -> tuple[Floats, Floats]:
        """ln L, and the long-term nulling fraction."""
        count = len(x)
        x = np.vstack((x, x[np.zeros(-count % WIDTH, int)]))
        masses, null = self.masses(x), self.null_shares(x)
        (to_pulse, to_null, single), totals = self.chain(x, masses), self._bin_counts @ np.log(null)
        for first in range(0, len(x), _BATCH):
            some = slice(first, first + _BATCH)
            ratios = self.ratios(masses[some], null[:, some], single[some])
            totals[some] += chain_log_likelihoods(
                ratios, self.cells, self.bounds, to_pulse[some], to_null[some]
            )
        totals[~np.isfinite(totals)] = -np.inf
        return totals[:count], ((to_null + to_pulse * single) / (to_null + to_pulse))[:count]

    def expected_counts(self, x: Floats, null_probability: Floats) -> tuple[Floats, Floats]:
        """The nulls and the pulses that the points x expect in each bin, on average."""
        response, size = self.response, len(self._bins) + 1
        pulses = np.bincount(self.cells, 1 - null_probability, size)[1:]
        log_gains, level = np.unique(self._log_gains, return_inverse=True)
        columns = response.columns(log_gains[:, None] + self.pulses.grid.u)
        by_level = response.pulse[:, columns] @ self.masses(x).mean(axis=0)
        nulls = self._counts.sum() - pulses.sum()
        return nulls * self.null_shares(x).mean(axis=1), by_level @ np.bincount(level, pulses)
