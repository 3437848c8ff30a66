"""The recovered fraction of injections as a smooth function of brightness.

Its logit is a chain of straight lines, fitted by binomial maximum likelihood. Bends are added one
at a time while the data ask for them, so the curve may level off below 1, or fall.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from lunfit_hpc.selection.curve import Curve
from lunfit_kernels import logistic
from lunfit_kernels.arrays import Flags, Floats, Integers

_MAX_BINS = 240  # the injections are binned for speed, far more finely than any turn-on
_CANDIDATE_BENDS = 24  # places that are tried for each new bend
_MAX_BENDS = 8  # enough for a turn-on, a ceiling and a fall
# A bend must raise ln L by this much: Akaike's 1 each for its place and its size, and a margin.
_COST_OF_A_BEND = 2.5
_CURVE_POINTS = 40  # straight lines between this many points follow the fit to about 0.001


def quantile_bins(values: Floats, most: int) -> Integers:
    """A bin number for each value: its own level if there are few levels, else by quantile."""
    levels, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(levels) <= most:
        return index
    bins = (np.cumsum(counts) - counts) * most // len(values)
    return np.unique(bins, return_inverse=True)[1][index]


class RecoveryFit:
    """The recovered fraction against `brightness`, which may be injected or measured."""

    def __init__(self, brightness: Floats, detected: Flags) -> None:
        self._detected, self._bin = detected, quantile_bins(brightness, _MAX_BINS)
        self._range = float(brightness.min()), float(brightness.max())
        trials = np.bincount(self._bin).astype(float)
        x = np.bincount(self._bin, brightness) / trials
        found = np.bincount(self._bin, detected)
        # The turn-on is about where the misses would end if they were all the faintest.
        brightest = slice(-len(x) // 4, None)
        ceiling = max(found[brightest].sum() / trials[brightest].sum(), detected.mean())
        self._centre = float(np.quantile(brightness, 1 - detected.mean() / ceiling))
        self._scale = (
            float(np.quantile(np.abs(brightness - self._centre), 0.3)) or float(np.ptp(x)) or 1.0
        )
        self._x, self._bends = x, np.empty(0)
        counts = trials[None], found[None]
        [self._coefficients], [best] = logistic.fit(self._basis(x)[None], *counts, np.zeros(2))
        for _ in range(min(_MAX_BENDS, len(x) - 2)):
            bends, basis = self._candidates(trials, found), self._basis(x)
            so_far = np.broadcast_to(basis, (len(bends), *basis.shape))
            bases = np.concatenate((so_far, self._ramps(x, bends)[:, None]), axis=1)
            coefficients, scores = logistic.fit(bases, *counts, np.append(self._coefficients, 0.0))
            chosen = scores.argmax()
            if scores[chosen] < best + _COST_OF_A_BEND:
                break
            self._bends = np.append(self._bends, bends[chosen])
            self._coefficients, best = coefficients[chosen], scores[chosen]

    def __call__(self, brightness: Floats) -> Floats:
        """The fitted fraction, held at its end values outside the injections' range."""
        return expit(self._coefficients @ self._basis(np.clip(brightness, *self._range)))

    @cached_property
    def curve(self) -> Curve:
        """The fit as straight lines in probability."""
        return self._tabulate(self._coefficients[None])[0]

    def past_the_turn_on(self, brightness: Floats) -> Flags:
        """Where recovery has levelled off. Under a ceiling the fit may creep up to the end."""
        expected, curve = self(brightness), self.curve
        relative = expected / expected.max()
        half, most = (curve.first_reaching(x * expected.max()) or np.inf for x in (0.5, 0.8))
        # A logistic reaches 98 % at 2.8 times the distance from its midpoint to 80 %.
        beyond = brightness >= most + 1.8 * max(most - half, 0)
        return (relative >= 0.98) | ((relative >= 0.8) & beyond)

    def reweighted_curves(self, weights: Floats) -> list[Curve]:
        """The fit again, with the same bends, for each row of weights on the injections."""
        trials = np.stack([np.bincount(self._bin, row) for row in weights])
        found = np.stack([np.bincount(self._bin, row * self._detected) for row in weights])
        basis = self._basis(self._x)[None]
        return self._tabulate(logistic.fit(basis, trials, found, self._coefficients)[0])

    def _basis(self, x: Floats) -> Floats:
        """Rows whose weighted sum is the logit: a constant, a line and a ramp for each bend."""
        line = (x - self._centre) / self._scale
        return np.vstack((np.ones(len(x)), line, self._ramps(x, self._bends)))

    def _ramps(self, x: Floats, bends: Floats) -> Floats:
        return np.maximum(x - bends[:, None], 0.0) / self._scale

    def _candidates(self, trials: Floats, found: Floats) -> Floats:
        """Places for a bend: half among the injections, half where the outcome is in doubt."""
        fitted = self(self._x)
        uncertain = trials * fitted * (1 - fitted) + np.abs(found - trials * fitted) + 1e-9
        levels = (np.arange(_CANDIDATE_BENDS // 2) + 0.5) / (_CANDIDATE_BENDS // 2)
        places = [np.searchsorted(np.cumsum(w) / w.sum(), levels) for w in (trials, uncertain)]
        return self._x[np.unique(np.clip(places, 1, len(self._x) - 2))]

    def _tabulate(self, coefficients: Floats) -> list[Curve]:
        """A curve of straight lines for each row of coefficients."""
        steps = np.linspace(0, len(self._x) + 1, 1500)
        dense = np.interp(
            steps, np.arange(len(self._x) + 2), [self._range[0], *self._x, self._range[1]]
        )
        dense = np.unique(dense)
        values = 1 / (1 + np.exp(np.minimum(-coefficients @ self._basis(dense), 700)))
        if len(dense) < 3:
            return [Curve.through(dense, row) for row in values]
        # Points are spaced as curvature^−1/2, which evens out the error of straight lines. The
        # square root keeps the faint tail accurate relative to itself.
        slopes = np.diff(np.sqrt(values), axis=1) / np.diff(dense)
        need = np.sqrt(np.abs(np.diff(slopes, axis=1)) * (dense[2:] - dense[:-2])).cumsum(axis=1)
        levels = need[:, -1:] * (np.linspace(0, 1, _CURVE_POINTS)[1:] * (1 - 1e-3))
        kept = np.zeros(values.shape, dtype=bool)
        kept[:, [0, -1]] = True
        for points, cumulative, own_levels in zip(kept, need, levels, strict=True):
            points[cumulative.searchsorted(own_levels) + 1] = True
        return [Curve.through(dense[on], row[on]) for on, row in zip(kept, values, strict=True)]
