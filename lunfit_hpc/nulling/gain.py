"""The gain: how the source's brightness varies between observations and slowly within each.

ln G is a random walk, which starts each observation at a level of its own. On a grid of levels it
is summed out exactly, together with the nulls, so that no path is overlooked, and a long null is
weighed fairly against a fade. How fast it walks and how much the observations differ are fitted,
with log-normal pulses. The result is a few posterior draws of the whole path.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize
from scipy.special import ive, softmax

from lunfit_hpc.nulling.chain import transitions
from lunfit_hpc.nulling.response import STEP, EnergyResponse
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.rotations.chain import LONGEST_RUN
from lunfit_kernels.rotations.gain import draw_gain, filter_gain

_LEVELS = STEP * np.arange(-21, 11)  # ln G
_APART = abs(np.subtract.outer(np.arange(len(_LEVELS)), np.arange(len(_LEVELS))))
_SHORT_BLOCK, _FEW_ROTATIONS = 8, 4000  # the gain is constant within a block
_PATHS_FOR_MEAN = 24
_NUDGE = 1e-5  # the step of the finite differences that give the gradient
_SETTLED = 0.01  # the search for a mode ends when ln L rises by less than this
# Two searches for the mode: from a varying gain with few nulls, and a steady one with long nulls.
_STARTS = np.array([[0.4, -0.3, 0, 0, 1.3, 0, 0.5, -0.5], [0, 0.8, 0, 0, -0.7, 0, -0.5, 1.5]])


@dataclass(frozen=True, eq=False)
class GainDraws:
    """Posterior draws of ln G in each block of rotations. 0 is typical of the pulses."""

    blocks: Integers  # the first rotation of each, followed by the total number of rotations
    paths: Floats  # (draws, blocks)
    log_energy: float  # of the median pulse at G = 1
    sigma: float  # of the pulses' ln(energy)

    def by_rotation(self, values: np.ndarray) -> np.ndarray:
        """Each block's value for all of its rotations."""
        return np.repeat(values, np.diff(self.blocks))


def _sigma(coordinate: float) -> float:
    return math.hypot(0.5 * math.exp(0.6 * coordinate), STEP / 2)


class _GainModel:
    """The posterior of the gain's model, in coordinates that are standard normal under the prior.

    In order, they set: the chain's `log_odds` and `memory`; the pulses' median and σ; the speed of
    the walk; the mean and scatter of its starting level; and the chain's `single`.
    """

    def __init__(
        self, response: EnergyResponse, bins: Integers, bounds: Integers, guess: float
    ) -> None:
        self._response, self._cells, self._guess = response, bins + 1, guess
        self._length = _SHORT_BLOCK if len(bins) < _FEW_ROTATIONS else LONGEST_RUN
        starts = [np.arange(*ends, self._length) for ends in pairwise(bounds)]
        self.blocks = np.concatenate([*starts, bounds[-1:]])
        self._fresh = np.isin(self.blocks[:-1], bounds)
        # A step in one coordinate, for the gradient, leaves the other tables as they are.
        self._ratios, self._walk = lru_cache(4)(self._new_ratios), lru_cache(4)(self._new_walk)

    def log_median(self, coordinate: float) -> float:
        return self._guess + 0.7 * coordinate

    def _new_ratios(self, median: float, spread: float) -> Floats:
        ratios = np.ones((len(self._response.null) + 1, len(_LEVELS)))
        pulses = self._response.lognormal(self.log_median(median) + _LEVELS, _sigma(spread))
        ratios[1:] = pulses / self._response.null[:, None]
        return ratios

    def _new_walk(self, speed: float) -> Floats:
        """The walk's rms over 1,000 rotations is log-normal about 0.15."""
        variance = min((0.15 * math.exp(1.5 * speed)) ** 2 / 1000, 0.03) * self._length
        walk = (ive(np.arange(len(_LEVELS)), variance / STEP**2) + 1e-40)[_APART]
        return walk / walk.sum(axis=1, keepdims=True)

    def _filter(self, point: Floats, filtered: Floats) -> tuple[float, tuple[Floats, ...]]:
        """ln L, and the tables that a draw of the path needs."""
        _, _, median, spread, speed, level, scatter, _ = point.tolist()
        ratios, walk = self._ratios(median, spread), self._walk(speed)
        scatter = math.hypot(0.3 * math.exp(scatter), STEP / 3)
        start = (1 + ((_LEVELS - 1.5 * level) / scatter) ** 2 / 6) ** -3.5  # Student's t
        *changes, single = transitions(3 * point[0], point[1], point[-1])
        chain, ratios = np.array(changes), ratios * (1 - single) + single
        data = ratios, self._cells, self.blocks, self._fresh, chain, start / start.sum(), walk
        return filter_gain(*data, filtered), (ratios, chain, walk)

    def _cost(self, point: Floats) -> float:
        """−ln(posterior)."""
        return float(point @ point / 2 - self._filter(point, np.empty((2, 2, len(_LEVELS))))[0])

    def mode(self, start: Floats) -> tuple[Floats, float]:
        """The nearest mode, and ln(posterior) there."""
        # L-BFGS-B starts with a step of length 1, so the cost is scaled to have slopes of about 1.
        scale, nudges = math.sqrt(len(self._cells)), _NUDGE * np.eye(len(start))

        def cost_and_slopes(point: Floats) -> tuple[float, Floats]:
            cost = self._cost(point)
            slopes = (np.array([self._cost(each) for each in point + nudges]) - cost) / _NUDGE
            return cost / scale, slopes / scale

        options = {"ftol": _SETTLED / max(abs(self._cost(start)), scale), "maxiter": 40}
        limits = [(-5, 5)] * len(start)
        found = minimize(cost_and_slopes, start, jac=True, bounds=limits, options=options)
        return found.x, -scale * found.fun

    def paths(self, point: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        """Draws of ln(median pulse energy) in each block."""
        filtered = np.empty((len(self._fresh), 2, len(_LEVELS)))
        ratios, chain, walk = self._filter(point, filtered)[1]
        data = ratios, self._cells, self.blocks, self._fresh, chain, walk, filtered
        draws = (draw_gain(*data, rng.random(len(filtered))) for _ in range(count))
        return [self.log_median(point[2]) + _LEVELS[levels] for levels in draws]


def draw_gains(
    response: EnergyResponse, on: Floats, bounds: Integers, rng: np.random.Generator
) -> GainDraws:
    """Fit the gain to standardised energies, whose observations begin at `bounds`."""
    bins, weights = response.bins_of(on), response.pulse_shares(on)
    guess = float(np.average(np.log(np.fmax(on, 1)), weights=weights))

    model = _GainModel(response, bins, bounds, guess)
    modes, heights = zip(*map(model.mode, _STARTS), strict=True)
    shares = rng.multinomial(_PATHS_FOR_MEAN, softmax(heights))
    draws = [model.paths(mode, n, rng) for mode, n in zip(modes, shares, strict=True) if n]
    paths = rng.permutation(np.concatenate(draws))
    # A factor common to all blocks belongs to the luminosity function, which is fitted afterwards.
    typical = np.average(paths, axis=1, weights=np.add.reduceat(weights, model.blocks[:-1]))
    sigma = _sigma(modes[int(np.argmax(heights))][3])
    return GainDraws(model.blocks, paths - typical[:, None], float(typical.mean()), sigma)
