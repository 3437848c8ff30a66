"""Whether the level or the noise of the data jumps where one file of a scan ends.

Most back ends keep their levels through a scan, but some set them afresh for each file. Where they
jump, the channels' means and weights are measured on each side alone.
"""

import numpy as np

from lunfit_hpc.io.telescope.observation import Observation
from lunfit_kernels.arrays import Floats

# Data on each side of a join that are compared. A step too small to show in them is too small to
# pass for a pulse, and a wandering baseline hardly moves in that time.
COMPARED_SECONDS = 0.25
_FEWEST_SPECTRA, _MOST_CELLS = 64, 1 << 25
_BLOCKS = 8
_SIGMAS, _SHARE = 4.0, 0.25  # a jump is this clear, in the band or in this share of its channels
_NOISE_CHANGE = 0.1  # in ln σ; a smaller change costs nothing
_MEDIAN_ERROR = 1.25  # of a median, over that of a mean


def levels_jump(before: Observation, after: Observation) -> bool:
    """Whether the end of one file and the start of the next differ in level or in noise."""
    count = max(round(COMPARED_SECONDS / before.sample_time), 4 * _FEWEST_SPECTRA)
    count = min(count, _MOST_CELLS // before.n_channels, before.n_spectra, after.n_spectra)
    if count < _FEWEST_SPECTRA:
        return False
    count -= count % _BLOCKS
    with np.errstate(all="ignore"):
        old, old_noise = _moments(before, before.n_spectra - count, count)
        new, new_noise = _moments(after, 0, count)
        changes = (new - old) / np.hypot(old_noise, new_noise) * np.sqrt(count) / _MEDIAN_ERROR
        ratios = np.log(new_noise / old_noise)
    if not (alive := np.isfinite(changes + ratios)).any():
        return True
    # Each is tested in the band as a whole, and channel by channel.
    changes, ratios, error = changes[alive], ratios[alive], _SIGMAS * _MEDIAN_ERROR / count**0.5
    return bool(
        abs(changes.mean()) > _SIGMAS / np.sqrt(len(changes))
        or np.mean(abs(changes) > _SIGMAS) > _SHARE
        or abs(np.median(ratios)) > max(_NOISE_CHANGE, error / np.sqrt(len(ratios)))
        or np.mean(abs(ratios) > _NOISE_CHANGE + error) > _SHARE
    )


def _moments(observation: Observation, first: int, count: int) -> tuple[Floats, Floats]:
    """Each channel's mean and σ. They are medians over blocks, so a pulse hardly moves them."""
    samples = observation.unpack(observation.packed(first, count))
    blocks = samples.reshape(_BLOCKS, count // _BLOCKS, -1)
    means = blocks.mean(axis=1, dtype=float)
    return np.median(means, axis=0), np.median(blocks.std(axis=1), axis=0).astype(float)
