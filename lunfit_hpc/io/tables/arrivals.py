"""Which column of a table of pulses holds their arrival times, as MJDs."""

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import Table
from lunfit_hpc.io.tables.names import UNCERTAINTY, words
from lunfit_kernels.arrays import Floats

_SAYS_MJD = {"mjd", "bmjd", "jd", "bjd"}
_SAYS_TIME = {"toa", "toas", "time", "arrival", "t", "epoch", "tdb", "utc", "bary", "topo"}
# These belong to the observation, or are not times at all.
_OTHER_TIMES = {"start", "tstart", "begin", "end", "stop", "ref", "obs", "file", *UNCERTAINTY}
_JD_OF_MJD_ZERO = 2_400_000.5
MJD_RANGE = (39_000, 80_000)  # from before the first pulsar to 2077


def arrival_column(table: Table) -> str | None:
    """The column `mjd`; or else the first whose name says MJD; or else a time with an MJD's values.

    A column of whole days is taken only if there is no other, since it holds dates.
    """
    if name := table.find("mjd"):
        return name
    parts = {name: set(words(name)) for name in table.value_names}
    own = [name for name in parts if _OTHER_TIMES.isdisjoint(parts[name])]
    named = [name for name in own if any("mjd" in p or p in _SAYS_MJD for p in parts[name])]
    times = [name for name in own if name not in named and parts[name] & _SAYS_TIME]
    dates = []
    for name in [*named, *times]:
        try:
            values = arrival_times(table, name)
        except InputError:
            if name in named:
                dates.append(name)  # whose bad cell is reported if the times are needed
            continue
        values = values[~np.isnan(values)]
        if not values.size or values.min() < MJD_RANGE[0] or values.max() > MJD_RANGE[1]:
            continue
        # Seconds into a long observation can have the size of an MJD; then the name says so.
        if name in times and not parts[name].isdisjoint(("s", "sec", "ms", "us")):
            continue
        if (values % 1).any():
            return name
        dates.append(name)
    return dates[0] if dates else None


def arrival_times(table: Table, name: str) -> Floats:
    """A column of MJDs or Julian dates, as MJDs. A missing one is NaN."""
    days = table.numbers(name, allow_blank=True)
    return np.where(days > _JD_OF_MJD_ZERO, days - _JD_OF_MJD_ZERO, days)
