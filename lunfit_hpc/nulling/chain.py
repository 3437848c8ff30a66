"""The prior of the Markov chain of nulls, in coordinates that are standard normal."""

import numpy as np
from scipy.special import ndtr

from lunfit_kernels.arrays import Floats

_RAREST = 1e-9  # of a state or a change of state


def transitions(share: Floats, memory: Floats) -> tuple[Floats, Floats]:
    """The probability that a pulse follows a null, and that a null follows a pulse.

    `share` gives the long-term nulling fraction Jeffreys' prior, Beta(½, ½), which favours neither
    a pulsar that never nulls nor an RRAT. `memory` sets the odds ratio of neighbouring states,
    which is 1 for independent nulls; its prior reaches runs of many thousands of rotations.
    """
    nulls = np.sin(np.pi / 2 * ndtr(share)).clip(_RAREST**0.5, 1 - _RAREST) ** 2
    pulses = 1 - nulls
    excess = np.expm1((2 * np.sinh(0.4 + 1.2 * memory.clip(-9, 9))).clip(-12, 25))
    # The share of pairs that are a null and then a pulse: (nulls − q)(pulses − q) = ratio q².
    changes = 2 * nulls * pulses / (1 + np.sqrt(1 + 4 * excess * nulls * pulses))
    wake, sleep = np.clip((changes / nulls, changes / pulses), _RAREST, 1 - _RAREST)
    return wake, sleep
