"""Whether the source's brightest pulses reach the top of the data's levels."""

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import ObservationFiles, prepare
from lunfit_hpc.raw.campaign.search import SearchResult

_TRIED = 12  # pulses, from the brightest down in equal ratios of rank
_CHANNELS = 64  # that are looked at, spread over the band
_CLIPPED_SHARE = 0.3  # of the channels at a pulse's peak, beyond those that are so without it


def saturation_warnings(search: SearchResult, farm: Farm) -> list[Notice]:
    """Warn if at least two pulses, and 1 % of them, are clipped in many channels."""
    pulses = search.pulses()
    count, least = len(pulses["snr"]), max(len(pulses["snr"]) // 100, 2)
    if count < least:
        return []
    ranks = np.unique(np.geomspace(least, count, _TRIED).astype(int))
    rows = np.argsort(-pulses["snr"])[ranks - 1]
    scans = [search.scan_of(label).metadata.files for label in pulses["observation"][rows]]
    items = list(zip(scans, pulses["scan_time"][rows].tolist(), strict=True))
    clipped = np.flatnonzero(np.array(farm.map(_clipped_share, items)) > _CLIPPED_SHARE)
    if not len(clipped):
        return []
    rank, snr = ranks[clipped[-1]], pulses["snr"][rows[clipped[-1]]]
    message = (
        f"About {rank:,} pulses, those above S/N {snr:.3g}, saturate the data's levels. They are "
        "measured too faint, which distorts the bright end of the luminosity function but not the "
        "count of pulses. For its shape, use data with more headroom."
    )
    return [Notice("saturated_pulses", message)]


def _clipped_share(item: tuple[ObservationFiles, float]) -> float:
    """The share of the channels at the top level at a pulse's peak, less that share elsewhere."""
    files, time = item
    prepared = prepare(files)
    data = prepared.observation
    if data.nbits == 32:
        return 0.0
    live = np.flatnonzero(prepared.band_at(round(time / data.sample_time)).weights > 0)
    channels, top = live[:: len(live) // _CHANNELS + 1], (1 << data.nbits) - 1
    spectra = round(time / data.sample_time) + prepared.delays[channels]
    at_peak = [
        data.unpack(data.packed(int(spectrum), 1))[0, channel] == top
        for channel, spectrum in zip(channels, spectra.clip(0, data.n_spectra - 1), strict=True)
    ]
    span = np.linspace(prepared.first, prepared.last - 1, 16).astype(int) * prepared.downsample
    usual = [data.unpack(data.packed(int(spectrum), 1))[0, live] == top for spectrum in span]
    return float(np.mean(at_peak) - np.mean(usual))
