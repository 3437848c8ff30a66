"""Files that cover the same time, whose pulses and observing time would count twice.

Headers alone do not settle it: simulations and converters give every file one start. So where two
files can be compared sample by sample, their noise decides.
"""

from collections.abc import Sequence

import numpy as np

from lunfit_hpc.io.telescope.observation import Observation
from lunfit_hpc.io.telescope.scans import FileHeader

_LEAST_OVERLAP = 0.5  # s; less is a rounded start time
_MOST_PARTNERS = 4  # of each file, so that many files with one start cost little
_COMPARED_CELLS, _FEWEST_SPECTRA = 4096, 16
_SAME_NOISE = 0.25  # correlation; unrelated noise gives 0.02, and a copy at one bit over 0.5


def seconds_shared(earlier: FileHeader, later: FileHeader) -> float:
    """How long both files were recording, by their headers."""
    return min(earlier.seconds - later.seconds_after(earlier), later.seconds)


def overlapping(headers: Sequence[FileHeader]) -> list[tuple[int, int]]:
    """The indices, earlier first, of pairs of files whose headers cover the same time."""
    pairs: list[tuple[int, int]] = []
    running: list[int] = []
    for _, index in sorted((h.mjd, index) for index, h in enumerate(headers) if h.mjd > 0):
        header = headers[index]
        running = [i for i in running if header.seconds_after(headers[i]) < headers[i].seconds]
        running = running[-_MOST_PARTNERS:]
        pairs += [
            (i, index) for i in running if seconds_shared(headers[i], header) > _LEAST_OVERLAP
        ]
        running.append(index)
    return pairs


def hold_the_same_time(earlier: Observation, later: Observation) -> bool:
    """Whether two files whose headers overlap were really recorded at once."""
    comparable = (
        (earlier.beam == later.beam or not (earlier.beam and later.beam))
        and earlier.n_channels == later.n_channels
        and np.allclose(np.sort(earlier.frequencies), np.sort(later.frequencies))
        and np.isclose(earlier.sample_time, later.sample_time, rtol=1e-6, atol=0)
    )
    if not comparable:
        return later.mjd % 1 != 0  # a start at midnight exactly is a placeholder
    lead = round(later.seconds_after(earlier) / later.sample_time)
    shared = min(earlier.n_spectra - lead, later.n_spectra)
    count = min(max(_COMPARED_CELLS // later.n_channels, _FEWEST_SPECTRA), shared)
    first = (shared - count) // 2
    if count < _FEWEST_SPECTRA or lead + first < 0:
        return False
    one, other = _rises(earlier, lead + first, count), _rises(later, first, count)
    # A start that is rounded by one spectrum turns the correlation's sign.
    return bool(
        abs(np.vdot(one, other)) > _SAME_NOISE * np.linalg.norm(one) * np.linalg.norm(other)
    )


def _rises(observation: Observation, first: int, count: int) -> np.ndarray:
    """+1 where a sample is above the one before and −1 where below, whatever the levels' scale."""
    samples = observation.unpack(observation.packed(first, count))
    samples = samples[:, np.argsort(observation.frequencies)]
    return (samples[1:] > samples[:-1]).astype(float) - (samples[1:] < samples[:-1])
