"""What the .inf beside a PRESTO .singlepulse says of the series that was searched."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from lunfit_hpc.core.constants import DAY, DISPERSION_CONSTANT
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.barycentre import LATEST_MJD, topocentric_mjd
from lunfit_hpc.io.telescope.pointing import Position, position_from_text
from lunfit_hpc.io.telescope.presto import Description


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
        return _described(Description(description))
    except (InputError, ArithmeticError):
        return None


def _described(lines: Description) -> SearchedSeries | None:
    def number(label: str) -> float:
        return float(lines.number(label) or 0)

    bins = max((last for _, last in lines.recorded()), default=number("Number of bins"))
    top = number("Central freq") + (number("Number of channels") - 1) * number("Channel bandw")
    series = SearchedSeries(
        number("Epoch of observation"),
        bins * number("Width of each"),
        bool(number("Barycent")),
        position_from_text(lines.text("J2000 Right Asc"), lines.text("J2000 Decl")),
        DISPERSION_CONSTANT * number("Dispersion meas") / top**2 if top > 0 else 0.0,
    )
    possible = 0 < series.mjd < LATEST_MJD and series.seconds > 0 and 0 <= series.top_delay < DAY
    return series if possible else None
