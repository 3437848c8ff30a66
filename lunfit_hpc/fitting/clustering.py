"""Whether pulses come in clusters, which make the Poisson error of their rate too small.

The observing time is cut into equal stretches, whose counts are compared as the groups' are. The
hours at which the telescope observed need not be known: the longest waits between pulses are
shortened to one length, such that all waits add up to the observing time. That removes the breaks
between observations, and can only make a steady source look steadier.
"""

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.fitting.variation import GroupCounts
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.results.rates import SIGNIFICANT
from lunfit_kernels.arrays import Floats

# A few long stretches show nights that differ, and many short ones show storms within a night.
_STRETCHES = (10, 40)
_FEWEST_PULSES = 10
_BETWEEN_NIGHTS = 8 * 3600  # seconds without a pulse
# With more equal times than this share, they are dates or are coarsely rounded.
_MOST_TIES = 0.1


def clustered_counts(dataset: Dataset, obs_time: float) -> list[GroupCounts]:
    """The counts in stretches of several lengths; none unless they scatter significantly."""
    if dataset.pulses.mjd is None or len(dataset.pools) > 1 or dataset.n_detected < _FEWEST_PULSES:
        return []
    waits = np.diff(np.sort(dataset.pulses.mjd[dataset.row_of_pulse])) * DAY
    if np.mean(waits == 0) > _MOST_TIES:
        return []
    # The time before the first pulse and after the last counts as one more wait, of any length.
    waits = np.append(waits, obs_time)
    shares = np.minimum(waits, _longest_wait(waits, obs_time)) / obs_time
    phases = np.cumsum(shares) % 1
    counts = [
        GroupCounts(np.histogram(phases, n, (0, 1))[0], np.full(n, len(phases) / n))
        for n in _STRETCHES
    ]
    if min(each.variation.p_value for each in counts) * len(counts) >= SIGNIFICANT:
        return []
    # Stretches that split a night are not independent, so the nights are compared as well. Their
    # lengths come from the pulses themselves, which is good enough for an error but not for a test.
    night = np.append(0, np.cumsum(waits[:-1] > _BETWEEN_NIGHTS))
    if night[-1]:
        counts.append(GroupCounts(np.bincount(night), np.bincount(night, shares) * len(night)))
    return counts


def _longest_wait(waits: Floats, total: float) -> float:
    """The length c for which Σ min(wait, c) = `total`."""
    ordered = np.sort(waits)
    before = np.cumsum(ordered) - ordered
    lengths = (total - before) / np.arange(len(ordered), 0, -1)
    return float(lengths[np.argmax(lengths <= ordered)])
