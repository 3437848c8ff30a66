"""What the .inf beside a PRESTO .singlepulse says of the series that was searched."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lunfit_hpc.core.constants import DISPERSION_CONSTANT
from lunfit_hpc.io.telescope.barycentre import topocentric_mjd
from lunfit_hpc.io.telescope.pointing import Position, position_from_text
from lunfit_hpc.io.telescope.scans import DAY


@dataclass(frozen=True)
class SearchedSeries:
    """A dedispersed series, of one file or of a whole scan."""

    mjd: float  # if barycentred, the TDB at the barycentre and at infinite frequency
    seconds: float  # without the padding at its end
    barycentred: bool
    position: Position | None
    top_delay: float  # s of dispersion at the highest frequency

    def possible_starts(self) -> Iterator[float]:
        """The MJD that its data begin at: first if they are the series itself, then if raw."""
        yield self.mjd
        if self.barycentred and self.position is not None:
            yield topocentric_mjd(self.position, self.mjd + self.top_delay / DAY)


def searched_series(candidates: Path) -> SearchedSeries | None:
    """None if there is no .inf of the same name, or it cannot be understood: it is only a help."""
    stem, found, _ = candidates.name.rpartition(".singlepulse")
    description = candidates.parent / f"{stem}.inf"
    if not found or not description.is_file():
        return None
    try:
        return _parse(description.read_text(errors="replace"))
    except (OSError, ValueError, ArithmeticError):
        return None


def _parse(text: str) -> SearchedSeries:
    def value(label: str, default: str = "") -> str:
        found = re.search(rf"^\s*{label}[^=\n]*= *(.*)$", text, re.MULTILINE)
        return found[1].strip() if found else default

    # Padding is marked by pairs of the first and last bin of each run of data.
    pairs = re.findall(r"On/Off bin pair[^=\n]*= *(\d+) *, *(\d+)", text)
    ends = [int(last) + 1 for first, last in pairs if int(last) > int(first)]
    bins = max(ends, default=float(value("Number of bins")))
    channels, width = float(value("Number of channels", "1")), float(value("Channel bandw", "0"))
    top = float(value("Central freq", "inf")) + (channels - 1) * width
    series = SearchedSeries(
        float(value("Epoch of observation")),
        bins * float(value("Width of each")),
        int(value("Barycent", "0")) == 1,
        position_from_text(value("J2000 Right"), value("J2000 Decl")),
        DISPERSION_CONSTANT * float(value("Dispersion measure", "0")) / top**2,
    )
    if not (0 < series.mjd < 1e5 and series.seconds > 0 and 0 <= series.top_delay < DAY):
        raise ValueError(series)
    return series
