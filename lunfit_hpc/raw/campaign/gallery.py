"""The events that the gallery figure shows, cut out of the data."""

from itertools import groupby

import numpy as np

from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import ObservationFiles, rows_of, searched_segment
from lunfit_hpc.raw.campaign.search import SearchResult
from lunfit_hpc.raw.cutouts import cut_out
from lunfit_hpc.raw.measurement import Guess
from lunfit_hpc.results.cutout import Cutout
from lunfit_kernels.arrays import Integers

_PANELS, _LEFT_OUT_PANELS = 20, 4  # in all, and the most that show events which were left out


def gallery(search: SearchResult, farm: Farm) -> list[Cutout]:
    """Pulses from the faintest to the brightest, then some events that were left out."""
    events = search.events()
    events = rows_of(events, events["segment"] >= 0)
    failed = events["failure"] != ""
    left_out = _spread(np.flatnonzero(failed), _LEFT_OUT_PANELS)
    pulses = np.flatnonzero(~failed)
    pulses = _spread(pulses[np.argsort(events["snr"][pulses])], _PANELS - len(left_out))
    rows = [*pulses.tolist(), *left_out.tolist()]

    def place(row: int) -> tuple[str, int]:
        return str(events["observation"][row]), int(events["segment"][row])

    # One task for each segment, so that each is read once.
    files = {one.metadata.label: one.metadata.files for one in search.observations}
    by_segment = sorted(rows, key=place)
    items = [
        (files[label], label, segment, [(events["guess"][r], events["failure"][r]) for r in some])
        for (label, segment), some in groupby(by_segment, place)
    ]
    cutouts = [cutout for some in farm.map(_cutouts, items) for cutout in some]
    return [cutouts[by_segment.index(row)] for row in rows]


def _spread(rows: Integers, most: int) -> Integers:
    """At most `most` of the rows, evenly spread from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def _cutouts(item: tuple[ObservationFiles, str, int, list[tuple]]) -> list[Cutout]:
    files, label, segment, events = item
    searched = searched_segment(files, segment)
    return [
        cut_out(searched, Guess(centre, boxcar, int(first), int(last)), label, str(failure))
        for (centre, boxcar, first, last), failure in events
    ]
