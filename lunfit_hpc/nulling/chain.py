"""The Markov chain of nulls: its two parameters, and their prior.

`log_odds` is ln(pulses / nulls) in the long term. `memory` sets the odds ratio of neighbouring
states, which is 1 for independent nulls. Its prior is standard normal, and reaches runs of many
thousands of rotations.
"""

import numpy as np
from scipy.special import betainc, betaincinv, betaln, expit, logit

from lunfit_kernels.arrays import Floats

_RAREST = 1e-9  # of a state or a change of state
# The share of pulses has this beta prior. It is Jeffreys' where nulls are rare, and nearer to even
# in ln N where pulses are, since a prior even in N favours many pulses that are too faint to see.
_BETA = (0.25, 0.5)


def log_odds_prior(log_odds: Floats) -> Floats:
    """ln of the prior density."""
    return _BETA[0] * log_odds - sum(_BETA) * np.logaddexp(0, log_odds) - betaln(*_BETA)


def log_odds_at(levels: Floats) -> Floats:
    """The quantiles of the prior."""
    return logit(betaincinv(*_BETA, levels).clip(1e-100, 1 - 1e-16))


def levels_at(log_odds: Floats) -> Floats:
    """The inverse of `log_odds_at`."""
    return betainc(*_BETA, expit(log_odds))


def transitions(log_odds: Floats, memory: Floats) -> Floats:
    """The probability that a pulse follows a null, and that a null follows a pulse."""
    pulses, nulls = expit(log_odds) + _RAREST, expit(-log_odds) + _RAREST
    excess = np.expm1(np.minimum(2 * np.sinh(0.4 + 1.2 * memory.clip(-2.4, 3)), 25))
    # The share q of pairs that are a null and then a pulse: (nulls − q)(pulses − q) = ratio q².
    changes = 2 * nulls * pulses / (1 + np.sqrt(1 + 4 * excess * nulls * pulses))
    return np.array((changes / nulls, changes / pulses)).clip(_RAREST, 1 - _RAREST)
