"""The events that the gallery figure shows, cut out of the data."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import Metadata, rows_of, searched_segment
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
        scan = search.scan_of(events["observation"][row])
        return scan.metadata.label, int(events["segment"][row])

    # One task for each segment, so that each is read once.
    by_segment = sorted(rows, key=place)
    items = [
        (
            search.scan_of(label).metadata,
            segment,
            [(events["guess"][r], events["failure"][r]) for r in some],
        )
        for (label, segment), some in groupby(by_segment, place)
    ]
    cutouts = [cutout for some in farm.map(_cutouts, items) for cutout in some]
    return [cutouts[by_segment.index(row)] for row in rows]


def _spread(rows: Integers, most: int) -> Integers:
    """At most `most` of the rows, evenly spread from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]


def _cutouts(item: tuple[Metadata, int, list[tuple]]) -> list[Cutout]:
    metadata, segment, events = item
    searched, cutouts = searched_segment(metadata.files, segment), []
    for (centre, boxcar, first, last), failure in events:
        guess = Guess(centre, boxcar, int(first), int(last))
        cutout = cut_out(searched, guess, metadata.label, str(failure))
        place = metadata.in_files(np.array([cutout.time]), 6)
        label, time = str(place["observation"][0]), float(place["time"][0])
        cutouts.append(replace(cutout, observation=label, time=time))
    return cutouts
