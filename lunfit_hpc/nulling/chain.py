"""The Markov chain of nulls: its three parameters, and their prior.

`log_odds` is ln(pulses / nulls) in the long term. `memory` sets the odds ratio of neighbouring
states, which is 1 for independent nulls. Its prior is standard normal, and reaches runs of many
thousands of rotations.

Many pulsars have nulls of two lengths. So some runs of pulses end in a null that does not belong to
the chain, but falls at random within its burst. `single` sets their share, and has that prior too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, betaln, expit, logit

from lunfit_kernels.arrays import Floats

_RAREST = 1e-9  # of a state or a change of state
# The share of pulses has this beta prior. It is Jeffreys' where nulls are rare, and nearer to even
# in ln N where pulses are, since a prior even in N favours many pulses that are too faint to see.
_BETA = (0.25, 0.5)
_SINGLE_MEAN, _SINGLE_SCATTER = -1.0, 2.5  # of the logit of that share: from 0.3 % to 98 %


class Chain(NamedTuple):
    """The probabilities that say which rotations are nulls."""

    to_pulse: Floats  # that a burst follows a null of the chain
    to_null: Floats  # that such a null follows a rotation of a burst
    single: Floats  # that a rotation within a burst is a null

    def mean_lengths(self) -> tuple[Floats, Floats]:
        """The mean length in rotations of a run of nulls, of either kind, and of one of pulses."""
        pulses = self.to_pulse / (self.to_pulse + self.to_null) * (1 - self.single)
        ending = 1 - (1 - self.to_null) * (1 - self.single)
        return (1 - pulses) / (pulses * ending), 1 / ending


def log_odds_prior(log_odds: Floats) -> Floats:
    """ln of the prior density."""
    return _BETA[0] * log_odds - sum(_BETA) * np.logaddexp(0, log_odds) - betaln(*_BETA)


def log_odds_at(levels: Floats) -> Floats:
    """The quantiles of the prior."""
    return logit(betaincinv(*_BETA, levels).clip(1e-100, 1 - 1e-16))


def levels_at(log_odds: Floats) -> Floats:
    """The inverse of `log_odds_at`."""
    return betainc(*_BETA, expit(log_odds))


def transitions(log_odds: Floats, memory: Floats, single: Floats) -> Chain:
    """The chain that has these parameters.

    `log_odds` and `memory` alone fix how often a pulse and a null of either kind follow each other,
    which the data measure well. `single` only divides the nulls between the two kinds, so in the
    posterior it is nearly independent of the other two.
    """
    pulses, nulls = expit(log_odds) + _RAREST, expit(-log_odds) + _RAREST
    excess = np.expm1(np.minimum(2 * np.sinh(0.4 + 1.2 * memory.clip(-2.4, 3)), 25))
    # The share q of pairs that are a null and then a pulse: (nulls − q)(pulses − q) = ratio q².
    changes = 2 * nulls * pulses / (1 + np.sqrt(1 + 4 * excess * nulls * pulses))
    ending = changes / pulses  # the chance that a null follows a pulse
    # Without runs there is nothing to set single nulls apart from.
    alone = ending * expit(_SINGLE_MEAN + _SINGLE_SCATTER * np.minimum(single, 6)) * (excess > 0)
    to_null = (ending - alone) / (1 - alone)
    to_pulse, to_null = np.array((to_null * pulses / (nulls - alone), to_null)).clip(
        _RAREST, 1 - _RAREST
    )
    return Chain(to_pulse, to_null, alone)
