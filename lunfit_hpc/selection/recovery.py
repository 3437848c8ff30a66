"""The recovered fraction of injections as a smooth function of brightness.

Its logit is a chain of straight lines, fitted by binomial maximum likelihood. Bends are added one
at a time while the data ask for them, so the curve may level off below 1, or fall.
"""

import numpy as np
from scipy.special import expit

from lunfit_hpc.selection.curve import Curve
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
        missed_share = 1 - detected.mean() / max(
            found[-len(x) // 4 :].sum() / trials[-len(x) // 4 :].sum(), detected.mean()
        )
        self._centre = float(np.quantile(brightness, missed_share))
        self._scale = (
            float(np.quantile(np.abs(brightness - self._centre), 0.3)) or float(np.ptp(x)) or 1.0
        )
        self._x, self._bends = x, np.empty(0)
        self._coefficients, best = self._solve(
            self._basis(x, self._bends), np.zeros((1, 2)), trials, found
        )
        for _ in range(min(_MAX_BENDS, len(x) - 2)):
            bends = self._candidates(trials, found)
            bases = np.stack([self._basis(x, np.append(self._bends, bend)) for bend in bends])
            start = np.tile(np.append(self._coefficients, 0.0), (len(bends), 1))
            coefficients, scores = self._solve(bases, start, trials, found)
            if scores.max() < best.max() + _COST_OF_A_BEND:
                break
            self._bends = np.append(self._bends, bends[scores.argmax()])
            self._coefficients, best = coefficients[[scores.argmax()]], scores

    def __call__(self, brightness: Floats) -> Floats:
        """The fitted fraction, held at its end values outside the injections' range."""
        basis = self._basis(np.clip(brightness, *self._range), self._bends)
        return expit(basis @ self._coefficients[0])

    def curve(self) -> Curve:
        """The fit as straight lines in probability."""
        return self._tabulate(self._coefficients)[0]

    def past_the_turn_on(self, brightness: Floats) -> Flags:
        """Where recovery has levelled off. Under a ceiling the fit may creep up to the end."""
        expected, curve = self(brightness), self.curve()
        relative = expected / expected.max()
        half, most = (curve.first_reaching(x * expected.max()) or np.inf for x in (0.5, 0.8))
        # A logistic reaches 98 % at 2.8 times the distance from its midpoint to 80 %.
        beyond = brightness >= most + 1.8 * max(most - half, 0)
        return (relative >= 0.98) | ((relative >= 0.8) & beyond)

    def reweighted_curves(self, weights: Floats) -> list[Curve]:
        """The fit again, with the same bends, for each row of weights on the injections."""
        trials = np.stack([np.bincount(self._bin, row) for row in weights])
        found = np.stack([np.bincount(self._bin, row * self._detected) for row in weights])
        start = np.repeat(self._coefficients, len(weights), axis=0)
        coefficients, _ = self._solve(self._basis(self._x, self._bends), start, trials, found)
        return self._tabulate(coefficients)

    def _basis(self, x: Floats, bends: Floats) -> Floats:
        """Columns whose weighted sum is the logit: a constant, a line and a ramp for each bend."""
        ramps = np.maximum(x[:, None] - bends, 0.0)
        return (
            np.column_stack((np.full(len(x), self._scale), x - self._centre, ramps)) / self._scale
        )

    def _candidates(self, trials: Floats, found: Floats) -> Floats:
        """Places for a bend: half among the injections, half where the outcome is in doubt."""
        fitted = self(self._x)
        uncertain = trials * fitted * (1 - fitted) + np.abs(found - trials * fitted) + 1e-9
        levels = (np.arange(_CANDIDATE_BENDS // 2) + 0.5) / (_CANDIDATE_BENDS // 2)
        places = [np.searchsorted(np.cumsum(w) / w.sum(), levels) for w in (trials, uncertain)]
        return self._x[np.unique(np.clip(places, 1, len(self._x) - 2))]

    @staticmethod
    def _solve(
        basis: Floats, start: Floats, trials: Floats, found: Floats
    ) -> tuple[Floats, Floats]:
        """Damped Newton steps for a batch of fits. Returns their coefficients and ln L."""
        # A faint ridge keeps the slope finite when no miss is brighter than any detection.
        ridge = 1e-4

        def score(coefficients: Floats) -> tuple[Floats, Floats]:
            logit = (basis @ coefficients[..., None])[..., 0]
            softplus = np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))
            penalty = 0.5 * ridge * (coefficients**2).sum(axis=1)
            return (found * logit - trials * softplus).sum(axis=1) - penalty, logit

        coefficients, damping = start.copy(), np.ones(len(start))
        scores, logits = score(coefficients)
        transposed = np.swapaxes(basis, -1, -2)
        for _ in range(80):
            chance = expit(logits)
            gradient = (transposed @ (found - trials * chance)[..., None])[..., 0]
            gradient -= ridge * coefficients
            hessian = (transposed * (trials * chance * (1 - chance))[:, None]) @ basis
            hessian += ridge * np.eye(start.shape[1])
            try:
                step = np.linalg.solve(hessian, gradient[..., None])
            except np.linalg.LinAlgError:
                # A wild brightness, as of a failed fit, can swamp the ridge.
                step = np.linalg.pinv(hessian) @ gradient[..., None]
            if (step[..., 0] * gradient).sum(axis=1).max() < 1e-4:
                break
            proposal = coefficients + damping[:, None] * step[..., 0]
            new_scores, new_logits = score(proposal)
            better = new_scores >= scores
            coefficients[better], scores[better] = proposal[better], new_scores[better]
            logits[better] = new_logits[better]
            damping = np.where(better, np.minimum(2 * damping, 1.0), damping / 4)
        return coefficients, scores

    def _tabulate(self, coefficients: Floats) -> list[Curve]:
        """A curve of straight lines for each row of coefficients."""
        steps = np.linspace(0, len(self._x) + 1, 1500)
        dense = np.interp(
            steps, np.arange(len(self._x) + 2), [self._range[0], *self._x, self._range[1]]
        )
        dense = np.unique(dense)
        values = expit(coefficients @ self._basis(dense, self._bends).T)
        if len(dense) < 3:
            return [Curve.through(dense, row) for row in values]
        # Points are spaced as curvature^−1/2, which evens out the error of straight lines. The
        # square root keeps the faint tail accurate relative to itself.
        slopes = np.diff(np.sqrt(values), axis=1) / np.diff(dense)
        need = np.sqrt(np.abs(np.diff(slopes, axis=1)) * (dense[2:] - dense[:-2])).cumsum(axis=1)
        curves = []
        for row, cumulative in zip(values, need, strict=True):
            levels = np.linspace(0, cumulative[-1], _CURVE_POINTS)[1:] * (1 - 1e-3)
            points = np.unique([0, *(np.searchsorted(cumulative, levels) + 1), len(dense) - 1])
            curves.append(Curve.through(dense[points], row[points]))
        return curves
