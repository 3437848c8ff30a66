"""Merging another pipeline's candidates, and matching them with known or injected pulses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.candidates import Candidates
from lunfit_hpc.io.telescope.placing import LARGEST_OFFSET
from lunfit_hpc.raw.options import Tolerance
from lunfit_kernels.arrays import Flags, Floats, Integers

_LEAST_REACH = 0.002  # s; candidates this close are one pulse, whatever their widths
_OFFSET_BIN = 0.1  # s; time differences that agree this well count as the same offset
_SMALLEST_OFFSET = 0.02  # s
# Finding an offset compares every pulse with every candidate, so only the brightest are used.
_MOST_PULSES, _MOST_CANDIDATES = 300, 3000


def merge_trials(candidates: Candidates, sweep_per_dm: float) -> Candidates:
    """The brightest candidate of each pulse, in order of time.

    At a DM that is off by δ a pulse is smeared over δ × `sweep_per_dm` seconds, so it may be
    reported anywhere in that range.
    """
    ordered = candidates[np.argsort(candidates.time, kind="stable")]
    time, dm, width = ordered.time, np.nan_to_num(ordered.dm), ordered.width
    farthest = _LEAST_REACH + width.max(initial=0) + sweep_per_dm * (np.ptp(dm) if len(dm) else 0)
    lows, highs = np.searchsorted(time, (time - farthest, time + farthest), side="right")
    absorbed, kept = np.zeros(len(time), dtype=bool), []
    for index in np.argsort(-ordered.snr, kind="stable").tolist():
        if absorbed[index]:
            continue
        kept.append(index)
        near = slice(lows[index], highs[index])
        reach = np.maximum(width[near], width[index]) + sweep_per_dm * abs(dm[near] - dm[index])
        absorbed[near] |= abs(time[near] - time[index]) <= reach + _LEAST_REACH
    return ordered[np.sort(np.array(kept, dtype=int))]


def pairs_within(
    pulses: Candidates, candidates: Candidates, reach: float, tolerance: Tolerance
) -> tuple[Integers, Integers]:
    """Indices of each pulse and candidate that agree in DM and lie within `reach` seconds."""
    order = np.argsort(candidates.time, kind="stable")
    lows = np.searchsorted(candidates.time[order], pulses.time - reach)
    counts = np.searchsorted(candidates.time[order], pulses.time + reach, side="right") - lows
    pulse = np.repeat(np.arange(len(pulses)), counts)
    candidate = order[np.arange(len(pulse)) + np.repeat(lows + counts - counts.cumsum(), counts)]
    allowed = np.array([tolerance.in_dm(dm) for dm in pulses.dm.tolist()])
    agree = ~(abs(candidates.dm[candidate] - pulses.dm[pulse]) > allowed[pulse])
    return pulse[agree], candidate[agree]


def match(pulses: Candidates, candidates: Candidates, tolerance: Tolerance) -> Integers:
    """For each pulse its candidate's index, or −1. Brighter candidates take the nearest first."""
    pulse, candidate = pairs_within(pulses, candidates, tolerance.time, tolerance)
    gaps = abs(candidates.time[candidate] - pulses.time[pulse])
    order = np.lexsort((gaps, -candidates.snr[candidate]))
    matched, used = np.full(len(pulses), -1), set()
    for one, other in zip(pulse[order].tolist(), candidate[order].tolist(), strict=True):
        if matched[one] < 0 and other not in used:
            matched[one] = other
            used.add(other)
    return matched


def constant_offset(
    files: Sequence[tuple[Candidates, Candidates]], tolerance: Tolerance
) -> float | None:
    """Seconds by which the candidates run late on the pulses, if they clearly do.

    Only the brighter pulses are compared. Every pipeline finds those, and their irregular
    pattern tells the true offset from one that is off by a period or by the injections' spacing.
    """
    lags, compared, on_time = [np.empty(0)], 0, []
    for pulses, candidates in files:
        bright = pulses.brightest(min(max(len(pulses) // 3, 5), _MOST_PULSES))
        candidates = candidates.brightest(min(4 * len(pulses), _MOST_CANDIDATES))
        pulse, candidate = pairs_within(bright, candidates, LARGEST_OFFSET, tolerance)
        lags.append(candidates.time[candidate] - bright.time[pulse])
        compared += len(bright)
        explained = pairs_within(pulses, candidates, _SMALLEST_OFFSET, tolerance)[1]
        on_time.append(np.isin(np.arange(len(candidates)), explained))
    lag = np.sort(np.concatenate(lags))
    counts = np.searchsorted(lag, lag + _OFFSET_BIN) - np.arange(len(lag))
    if not len(lag) or counts.max() < max(3, 0.4 * compared):
        return None
    # A pulsar's pulses also line up when shifted by whole periods. If most candidates already lie
    # on a pulse, there is no offset.
    if np.concatenate(on_time).mean() > 0.7:
        return None
    # Among offsets that do nearly as well, the smallest is the likeliest.
    rivals = np.flatnonzero(counts >= 0.85 * counts.max())
    best = rivals[abs(lag[rivals] + _OFFSET_BIN / 2).argmin()]
    near = lag[(lag > lag[best] - _OFFSET_BIN / 2) & (lag < lag[best] + 1.5 * _OFFSET_BIN)]
    offset = float(np.median(near))
    scatter = MAD_TO_SIGMA * float(np.median(abs(near - offset)))
    return offset if abs(offset) > max(_SMALLEST_OFFSET, 2 * scatter) else None


def offset_warning(offset: float, tolerance: Tolerance) -> Notice:
    """Tell the user of an offset that `constant_offset` found, beyond the one they gave."""
    total = tolerance.offset + offset
    return Notice(
        "time_offset",
        f"The candidates' times run {abs(total):.3f} s {'late' if total > 0 else 'early'}, which "
        "was corrected for. They may be barycentred or refer to another frequency; ours are at the "
        f"highest. If that is right, say so with --time-offset {total:.3f}.",
    )


@dataclass(frozen=True, eq=False)
class Matching:
    """What another pipeline made of the injections."""

    search_snr: list[Floats]  # by file and injection; NaN where it was missed
    time_offset: float | None  # s: the median of candidate − injection
    chance_matches: float  # how many of the matches are expected to be accidents
    warnings: tuple[Notice, ...]


def match_injections(
    files: Sequence[tuple[Candidates, Candidates, Candidates]], tolerance: Tolerance
) -> Matching:
    """Match each file's (injections, candidates, source's own pulses), one to one."""
    given = [(pulses, candidates.earlier(tolerance.offset)) for pulses, candidates, _ in files]
    found = constant_offset(given, tolerance)
    offset, snrs, lags, accidents = tolerance.offset + (found or 0.0), [], [], 0.0
    for injections, candidates, own in files:
        candidates = candidates.earlier(offset)
        candidates = candidates[~_belong_to(own, candidates, injections, tolerance)]
        chosen = match(injections, candidates, tolerance)
        seen = chosen >= 0
        snrs.append(np.append(candidates.snr, np.nan)[chosen])
        lags += (candidates.time[chosen[seen]] - injections.time[seen] + offset).tolist()
        # Estimate the rate of accidental matches by trying times at which nothing was injected.
        strays = candidates[~_belong_to(injections[seen], candidates, own, tolerance)]
        for shift in (-2 * tolerance.time, 2 * tolerance.time):
            accidents += np.sum(match(injections.earlier(shift), strays, tolerance) >= 0) / 2
    total = sum(map(len, snrs))
    rate = accidents / total
    chance = min(rate / max(1 - rate, 1e-9) * (total - len(lags)), len(lags))
    chance = len(lags) if rate > 0.9 else chance
    notices = [] if found is None else [offset_warning(found, tolerance)]
    if chance > max(0.02 * len(lags), 1):
        message = (
            f"About {chance:.0f} of the {len(lags)} matches are accidents, which makes faint "
            "pulses seem easier to find than they are. Lower --time-tolerance or --dm-tolerance."
        )
        notices.append(Notice("chance_matches", message))
    return Matching(snrs, float(np.median(lags)) if lags else None, float(chance), tuple(notices))


def _belong_to(
    pulses: Candidates, candidates: Candidates, others: Candidates, tolerance: Tolerance
) -> Flags:
    """Which candidates are within tolerance of one of `pulses`, and nearer to it than `others`."""
    distances = []
    for events in (pulses, others):
        one, candidate = pairs_within(events, candidates, tolerance.time, tolerance)
        nearest = np.full(len(candidates), np.inf)
        np.minimum.at(nearest, candidate, abs(candidates.time[candidate] - events.time[one]))
        distances.append(nearest)
    return distances[0] < distances[1]
