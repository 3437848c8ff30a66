"""Finding the period and phase of each stretch of an observation from its own data.

Every phase of every rotation is scored as the place of a pulse, and the scores are added along
every straight line of phase against time. A rotation's scores are relative to its own other
phases, so noise of any distribution gives a Bayes factor of 1 on average, and one burst of
interference is no evidence.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.engines.weights import log_mean_exp
from lunfit_hpc.nulling.series import FoldableSeries, Stretch, join_ends
from lunfit_kernels.arrays import Floats
from lunfit_kernels.rotations.folding import drifted_sums, pulse_scores

MOST_BINS = 1024
KNOWN = 7.0  # a score that noise reaches less than once in a thousand stretches
ORBITAL = 1.5e-3  # the largest relative change of period that motion explains
_LONGEST, _SHORTEST = 2048, 64  # rotations in a stretch
# The prior of the period's relative error: the weight and σ of the Earth's motion, of an orbit, and
# of a wrong period. The last is searched only at the coarse resolutions.
_ERRORS = ((0.7, 7e-5), (0.28, ORBITAL / 2.5), (0.02, 0.015))
_COARSE = 64  # bins
_UNSHIFTED = 0.9  # the prior probability that the pulses of a stack do not drift at all
# The kinds of source that are tried: a faint pulsar, a nulling one, an RRAT among interference, and
# an RRAT without any. Each is the `strength`, `odds` and `cap` (per bin) of `pulse_scores`.
_SOURCES = ((0.3, 30.0, 4.0), (1.5, 1.0, 1.0), (4.0, 0.02, 0.02), (5.0, 0.03, 4.0))
_AMPLE = 200.0  # a score above which finer resolutions are tried only while it still rises
_BEND, _BEND_SHARE = 15.0, 0.01  # what cutting a stretch in two must add to its score
_JUMP, _JUMP_SHARE = 2.0, 0.02  # the same for cutting a scan at the joins of its files
_SHORTEST_FILE = 10  # rotations; a shorter file is searched with the next


@dataclass(frozen=True, eq=False)
class Lines:
    """The posterior over straight lines through the scores of some rotations."""

    log_posterior: Floats  # (drifts, bins at the first rotation), not normalised
    drifts: Floats  # turns for each rotation
    group: int  # rotations that were added up before the search

    @classmethod
    def through(cls, scores: Floats, is_stack: bool) -> "Lines":
        """Add up scores, (rotations, bins), along each line."""
        count, bins = scores.shape
        group = 1 if bins <= _COARSE else max(int(1 / (ORBITAL * bins)), 1)
        size = 1 << max(math.ceil(math.log2(count / group)), 1)
        rows = np.zeros((size * group, bins))
        rows[:count] = scores
        rows = rows.reshape(size, group, bins).sum(axis=1) if group > 1 else rows
        sums = np.vstack((drifted_sums(rows, -1)[:0:-1], drifted_sums(rows, 1)))
        step = 1 / ((size - 1) * group * bins)
        drifts = step * np.arange(1 - size, size)
        near, far = step / 2 - abs(drifts), -step / 2 - abs(drifts)
        prior = sum(weight * (ndtr(near / sd) - ndtr(far / sd)) for weight, sd in _ERRORS)
        if is_stack:
            prior = (1 - _UNSHIFTED) * prior + _UNSHIFTED * (drifts == 0)
        sums += np.log(prior + 1e-300)[:, None]
        return cls(sums, drifts, group)

    @property
    def score(self) -> float:
        """ln of the Bayes factor."""
        values = self.log_posterior
        near = values[values > values.max() - 12]
        return log_mean_exp(near) + math.log(len(near) / values.shape[1])

    def stretch(self, nominal: Stretch, start: float, index: int | None = None) -> Stretch:
        """`nominal` on the best line, or that of a flat `index`. Its rotations begin at `start`."""
        bins = self.log_posterior.shape[1]
        row, column = divmod(int(self.log_posterior.argmax()) if index is None else index, bins)
        drift = float(self.drifts[row])
        pulse = start + nominal.period * ((column + 0.5) / bins - drift * (self.group - 1) / 2)
        period = nominal.period * (1 + drift)
        return replace(nominal, epoch=pulse - period / 2, period=period)


def find_phases(series: FoldableSeries, period: float) -> list[Stretch]:
    """The stretches of an observation, each on its best line near `period` samples.

    A back end may lose data between two files without a trace in their headers. So the files of a
    scan are also searched one by one, and that is taken if the evidence for it is greater.
    """
    together = _between(series, period, 0, series.length)
    edges, least = [0], _SHORTEST_FILE * period
    for join in series.joins:
        if edges[-1] + least <= join <= series.length - least:
            edges.append(join)
    if len(edges) == 1:
        return together
    pieces = pairwise([*edges, series.length])
    apart = [found for first, last in pieces for found in _between(series, period, first, last)]
    joined = evidence(together)
    return apart if evidence(apart) > joined + _JUMP + _JUMP_SHARE * abs(joined) else together


def evidence(stretches: Sequence[Stretch]) -> float:
    """ln of the Bayes factor for pulses. Each stretch holds some with an unknown probability."""
    scores = np.array([stretch.score for stretch in stretches])
    return max(np.logaddexp(np.log1p(-p), np.log(p) + scores).sum() for p in (0.03, 0.5, 0.97))


def _between(series: FoldableSeries, period: float, first: int, last: int) -> list[Stretch]:
    rotations = (last - first) / period
    count = math.ceil(rotations / (_LONGEST - 2))
    edges = first + np.rint(np.linspace(0, rotations, count + 1)) * period
    if series.is_stack:
        edges = np.rint(edges / series.period) * series.period
    edges = np.append(edges[:-1], last).astype(int).tolist()
    nominal = [Stretch(a, b, a, period, period) for a, b in pairwise(edges)]
    return [found for stretch in nominal for found in _search(series, stretch)]


def boxcar_snr(stack: Floats) -> Floats:
    """The S/N of a pulse two bins wide, centred on each bin, above the baseline around it."""
    snr = stack + (np.roll(stack, 1, axis=1) + np.roll(stack, -1, axis=1)) / 2
    if stack.shape[1] > 32:
        snr -= uniform_filter1d(snr, 31, axis=1, mode="wrap")
    # Red noise is not equally strong at all phases of a row. Unlike pulses, it shows below 0 too.
    dips = np.minimum(snr, 0)
    dips = uniform_filter1d(np.einsum("ij,ij->j", dips, dips), 3, mode="wrap")
    snr /= np.sqrt(np.maximum(dips / (np.median(dips) + 1e-300), 1))
    some = abs(snr.ravel()[:: 1 + 2 * (snr.size // 8000)])
    some = some[some > 0]
    return snr / (MAD_TO_SIGMA * np.median(some)) if len(some) else snr


def _resolutions(series: FoldableSeries, stretch: Stretch) -> Iterator[Floats]:
    """S/N by rotation and phase, from 8 bins to the finest."""
    bins = 1 << int(
        math.log2(min(stretch.period * (1 - 2 * ORBITAL * (not series.is_stack)), MOST_BINS))
    )
    stacks = [np.nan_to_num(series.rotations(stretch, bins), copy=False)]
    join_ends(stacks[0])
    while stacks[-1].shape[1] > 8:
        stacks.append(stacks[-1][:, ::2] + stacks[-1][:, 1::2])
    while stacks:
        yield boxcar_snr(stacks.pop())


def _search(series: FoldableSeries, nominal: Stretch) -> list[Stretch]:
    best, factors, sources = None, list[float](), list(_SOURCES)
    for snr in _resolutions(series, nominal):
        before = max(factors, default=-math.inf)
        for source in sources:
            scores = pulse_scores(snr, source[0], source[1], source[2] * snr.shape[1])
            lines = Lines.through(scores, series.is_stack)
            factors.append(lines.score)
            if best is None or factors[-1] >= max(factors):
                best = lines, scores, source
        assert best is not None
        if max(factors) > _AMPLE:
            sources = [best[2]]
            if max(factors) == before:
                break
    assert best is not None
    start, score = nominal.epoch, log_mean_exp(np.array(factors))
    whole = replace(best[0].stretch(nominal, start), score=score, known=score > KNOWN)
    if not whole.known:
        return [whole]
    pieces = _bends(series, nominal, start, best[1], best[0])[1]
    if len(pieces) == 1:
        return [whole]
    # A bent line is blurred, so each piece may show a finer resolution than the whole did.
    pieces = [
        replace(nominal, first=each.first, last=each.last, epoch=each.first) for each in pieces
    ]
    return [found for piece in pieces for found in _search(series, piece)]


def _bends(
    series: FoldableSeries,
    nominal: Stretch,
    start: float,
    scores: Floats,
    lines: Lines | None = None,
) -> tuple[float, list[Stretch]]:
    """The best way to follow an orbit by halving the stretch again and again, and its score."""
    lines = lines or Lines.through(scores, series.is_stack)
    score = lines.score
    whole = replace(lines.stretch(nominal, start), score=score, known=score > KNOWN)
    if len(scores) < 2 * _SHORTEST:
        return score, [whole]
    half = len(scores) // 2
    middle = start + half * nominal.period
    cut = nominal.first + half * int(series.period) if series.is_stack else round(middle)
    early = _bends(series, replace(nominal, last=cut), start, scores[:half])
    late = _bends(series, replace(nominal, first=cut), middle, scores[half:])
    bent = early[0] + late[0] - _BEND - _BEND_SHARE * abs(score)
    return (bent, early[1] + late[1]) if bent > score else (score, [whole])
