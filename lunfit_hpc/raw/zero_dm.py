"""The zero-DM filter: which spikes and dips at DM 0 no pulse at the source's DM can explain."""

from collections.abc import Callable

import numpy as np

from lunfit_hpc.raw.search import FAINT_SNR, Events, Whitened, baseline_block
from lunfit_kernels.arrays import Flags, Floats, Integers

_BURST_SNR = 6.0  # at DM 0; noise alone hardly ever reaches it
_BRIGHT_SNR = 50.0  # a fainter pulse cannot bend the baseline at DM 0 enough to make a burst


def undispersed_bursts(
    undispersed: Callable[[Flags | None], Whitened],
    dedispersed: Callable[[], Whitened],
    sweep: float,
    widest: int,
) -> Integers:
    """Rows of (first, last) for each burst. They, `sweep` and the `widest` boxcar are in samples.

    `undispersed` gives the series at DM 0, less any samples that it is told to leave out, and
    `dedispersed` that at the source's DM. A dispersed pulse is at most as strong at DM 0 as at its
    own DM, so a burst must be stronger there than any event that could have caused it.
    """
    zero_dm = undispersed(None)
    spans, snrs = _spikes_and_dips(zero_dm)
    if len(snrs) == 0:
        return spans
    pulses = dedispersed().events(FAINT_SNR)
    rivals = _strongest(pulses.centre, pulses.snr, spans[:, 0] - sweep, spans[:, 1])
    stronger = _clearly_above(snrs, rivals)
    spans, snrs = spans[stronger], snrs[stronger]

    # At DM 0 a bright pulse is a plateau as long as its sweep. That lifts the running baseline,
    # which leaves dips on both sides. They go away once the plateau is left out.
    bright = _bright_and_dispersed(pulses, spans, snrs, sweep)
    reach = 2 * baseline_block(widest)
    near = spans[:, 0] - sweep - reach, spans[:, 1] + reach
    doubtful = _strongest(pulses.centre[bright], pulses.snr[bright], *near) > snrs
    if not doubtful.any():
        return spans
    plateaus = np.zeros(len(zero_dm.total) - 1, dtype=bool)
    for first, last in pulses.spans[bright].tolist():
        plateaus[first : last + int(sweep) + 1] = True
    again = np.zeros_like(plateaus)
    for first, last in _spikes_and_dips(undispersed(plateaus))[0].tolist():
        again[first:last] = True
    return spans[~doubtful | [again[first:last].any() for first, last in spans.tolist()]]


def _spikes_and_dips(series: Whitened) -> tuple[Integers, Floats]:
    """Their spans and their S/N."""
    spikes = series.events(_BURST_SNR)
    dips = Whitened(-series.total, series.widths, series.noises).events(_BURST_SNR)
    return np.vstack((spikes.spans, dips.spans)), np.append(spikes.snr, dips.snr)


def _bright_and_dispersed(pulses: Events, spans: Integers, snrs: Floats, sweep: float) -> Flags:
    """The bright events, less those that are a stronger burst smeared out by dedispersion."""
    bright = pulses.snr > _BRIGHT_SNR
    for index in np.flatnonzero(bright):
        first, last = pulses.spans[index]
        crossed = (spans[:, 1] > first) & (spans[:, 0] < last + sweep)
        bright[index] = not (snrs[crossed] > pulses.snr[index]).any()
    return bright


def _strongest(centres: Floats, snrs: Floats, firsts: np.ndarray, lasts: np.ndarray) -> Floats:
    """The highest S/N among the events that are centred in each range; 0 if none is."""
    ranges = zip(np.searchsorted(centres, firsts), np.searchsorted(centres, lasts), strict=True)
    return np.array([snrs[low:high].max(initial=0) for low, high in ranges])


def _clearly_above(snrs: Floats, rivals: Floats) -> Flags:
    """The margin spares pulses that are hardly dispersed, whose two S/N differ only by noise."""
    return snrs > 1.1 * rivals + 1.5
