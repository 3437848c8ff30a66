"""Maximum likelihood for a curve that is a simple law plus smooth departures from it.

The departures are Gaussian bumps. A normal prior holds their heights near 0, and its width is
fitted too, so the curve follows the simple law unless the injections show that it is wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lunfit_kernels.arrays import Floats

_MOST_STEPS, _MOST_HALVINGS = 60, 12
_CONVERGED = 0.02  # the rise in ln L that a further step promises; 0.5 is one standard error
_FIRST_FREEDOM = 5  # bumps start with a prior this much wider, so that a large one can grow


@dataclass(frozen=True)
class Bumps:
    """Gaussians that are evenly spaced in ln(t + shift), and held beyond `low` and `high`."""

    low: float
    high: float
    shift: float
    count: int

    def __call__(self, t: Floats) -> Floats:
        """Their values, as (t, bumps)."""
        x = np.log((np.clip(t, self.low, self.high) + self.shift) / (self.low + self.shift))
        span = np.log((self.high + self.shift) / (self.low + self.shift))
        place = x * (self.count - 1) / max(span, 1e-9)
        return np.exp(-0.5 * (place[:, None] - np.arange(self.count)) ** 2)


class Term(NamedTuple):
    """Parameters that share a normal prior. If there are several, its width is fitted."""

    mean: float
    width: float
    size: int = 1


class Evaluation(NamedTuple):
    """ln L at some parameters, with its gradient and the Fisher information."""

    log_likelihood: float
    gradient: Floats
    information: Floats


def maximise(
    evaluate: Callable[[Floats], Evaluation], terms: Sequence[Term], start: Floats
) -> tuple[Floats, Floats]:
    """The most probable parameters and their covariance, by Newton's method from `start`."""
    term = np.repeat(np.arange(len(terms)), [entry.size for entry in terms])
    means, usual_widths, sizes = np.array(terms, dtype=float).T
    mean, is_bumps = means[term], sizes > 1
    widths = np.where(is_bumps, _FIRST_FREEDOM * usual_widths, usual_widths)
    parameters, now = start, evaluate(start)
    for _ in range(_MOST_STEPS):
        precision = widths[term] ** -2
        covariance = np.linalg.inv(now.information + np.diag(precision))
        gradient = now.gradient - precision * (parameters - mean)
        step = covariance @ gradient
        promised = 0.5 * step @ gradient
        height = now.log_likelihood - 0.5 * precision @ (parameters - mean) ** 2
        for _ in range(_MOST_HALVINGS):
            trial = evaluate(parameters + step)
            if trial.log_likelihood - 0.5 * precision @ (parameters + step - mean) ** 2 >= height:
                parameters, now = parameters + step, trial
                break
            step = step / 2
        else:
            promised = 0.0
        # The prior's variance is the bumps' sum of squares over the number that the data
        # determine. One bump of the usual size is added, so that it never reaches 0.
        determined = np.bincount(term, 1 - precision * np.diag(covariance))
        squares = np.bincount(term, (parameters - mean) ** 2)
        fitted = np.sqrt((squares + usual_widths**2) / (determined + 1))
        settled = (np.abs(np.log(fitted / widths))[is_bumps] < 0.1).all()
        if promised < _CONVERGED and settled:
            break
        # Bumps that have not yet had time to grow must not be taken for small ones.
        widths = np.where(is_bumps & ((promised < 1) | (fitted > widths)), fitted, widths)
    return parameters, covariance
