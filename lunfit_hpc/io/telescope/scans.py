"""Consecutive files: telling which they are, and reading them as one observation.

A back end cuts a scan into files of a few seconds or gigabytes. One file follows another if it has
the same set-up and position, and starts where the other ends.
"""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from itertools import accumulate, zip_longest
from typing import Any, Self

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.digests import digest
from lunfit_hpc.io.telescope.observation import Bytes, Levels, Observation
from lunfit_hpc.io.telescope.pointing import Position
from lunfit_kernels.arrays import Flags

_MJD_ROUNDING = 1.5e-6  # s; the error of a difference of two MJDs that are each one float
# Degrees. A telescope that tracks wanders by less, and the beams of a receiver are further apart.
_SAME_POSITION = 10 / 3600
_OPEN_FILES = 32  # of one scan at a time; a scan may have more files than a process may open


@dataclass(frozen=True)
class FileHeader:
    """What places a file among others. Unlike an `Observation`, it can be sent to another rank."""

    name: str
    mjd: float  # of its first spectrum; NaN if unknown
    n_spectra: int = 0
    sample_time: float = 0.0  # s; 0 if unknown
    mjd_remainder: float = 0.0  # s
    setup: str = ""  # a fingerprint of its source, telescope, beam, channels and sampling
    position: Position | None = None
    barycentred: bool = False

    @classmethod
    def of(cls, observation: Observation, name: str) -> Self:
        """The header of an open file, which the user calls `name`."""
        setup = [
            getattr(observation, key)
            for key in ("source", "telescope", "beam", "dm", "barycentred", "nbits", "signed")
        ]
        setup += [observation.frequencies.round(4), f"{observation.sample_time:.9e}"]
        return cls(
            name,
            observation.mjd,
            observation.n_spectra,
            observation.sample_time,
            observation.mjd_remainder,
            digest(setup),
            observation.position,
            observation.barycentred,
        )

    @property
    def seconds(self) -> float:
        """How long the file lasts."""
        return self.n_spectra * self.sample_time

    def seconds_after(self, other: "FileHeader") -> float:
        """The time from the start of `other` to the start of this file."""
        return (self.mjd - other.mjd) * DAY + (self.mjd_remainder - other.mjd_remainder)

    def is_like(self, other: "FileHeader") -> bool:
        """Whether both have one set-up and, as far as they say, one position."""
        if self.setup != other.setup or self.position is None or other.position is None:
            return self.setup == other.setup
        east = (self.position.ra - other.position.ra + 180) % 360 - 180
        east *= math.cos(math.radians(self.position.dec))
        return math.hypot(east, self.position.dec - other.position.dec) <= _SAME_POSITION

    def follows(self, other: "FileHeader") -> bool:
        """Whether this file goes on where `other` ends, to within half a spectrum.

        Starts that were written with few decimals need only agree to within their last one.
        """
        gap = self.seconds_after(other) - other.seconds
        rounding = _MJD_ROUNDING + min(_last_decimal(self.mjd), _last_decimal(other.mjd))
        return abs(gap) <= max(0.5 * self.sample_time, rounding) and self.is_like(other)


def _last_decimal(mjd: float) -> float:
    """The step, in s, of an MJD that was rounded to 8, 9 or 10 decimals; 0 for any other."""
    return next((DAY / 10**places for places in (8, 9, 10) if round(mjd, places) == mjd), 0.0)


def find_scans(headers: Sequence[FileHeader]) -> list[list[int]]:
    """The indices of each scan's files, in order of time. A file that joins no other is a scan.

    The scans come in the order in which any of their files was first given.
    """
    dated = sorted((h.mjd, index) for index, h in enumerate(headers) if h.mjd > 0 and h.n_spectra)
    later: dict[int, list[int]] = {}
    earlier: dict[int, list[int]] = {}
    for mjd, index in dated:
        header = headers[index]
        end, slack = mjd + header.seconds / DAY, (header.sample_time + 1e-3) / DAY
        near = dated[bisect_left(dated, (end - slack,)) : bisect_right(dated, (end + slack,))]
        for start, other in near:
            if start > mjd and headers[other].follows(header):
                later.setdefault(index, []).append(other)
                earlier.setdefault(other, []).append(index)
    following = {}
    for index, others in later.items():
        chosen = _nearest_name(headers, index, others)
        if chosen is not None and _nearest_name(headers, chosen, earlier[chosen]) == index:
            following[index] = chosen
    scans = [[first] for first in set(range(len(headers))) - set(following.values())]
    for scan in scans:
        while scan[-1] in following:
            scan.append(following[scan[-1]])
    return sorted(scans, key=min)


def _nearest_name(headers: Sequence[FileHeader], index: int, others: list[int]) -> int | None:
    """The one of `others` whose path differs from that of `index` in the fewest words or numbers.

    The headers of a receiver's beams may be the same in every way, so only names tell them apart.
    """

    def words(number: int) -> list[str]:
        return re.findall(r"\d+|[^\W\d_]+", headers[number].name)[::-1]

    distances = [sum(a != b for a, b in zip_longest(words(index), words(o))) for o in others]
    return others[distances.index(min(distances))] if distances.count(min(distances)) == 1 else None


@dataclass(frozen=True, eq=False, kw_only=True)
class JoinedObservation(Observation):
    """Consecutive files, end to end. Each is opened only when its spectra are read."""

    headers: tuple[FileHeader, ...]
    open_file: Callable[[str], Observation]

    @classmethod
    def of(cls, headers: Sequence[FileHeader], open_file: Callable[[str], Observation]) -> Self:
        """Join files that `find_scans` put together. `open_file` opens one by its name."""
        open_file = lru_cache(_OPEN_FILES)(open_file)
        first = open_file(headers[0].name)
        shared: dict[str, Any] = {f.name: getattr(first, f.name) for f in fields(Observation)}
        shared |= {
            "name": f"{headers[0].name} to {headers[-1].name}",
            "n_spectra": sum(header.n_spectra for header in headers),
            "warnings": (),
        }
        return cls(**shared, headers=tuple(headers), open_file=open_file)

    @cached_property
    def firsts(self) -> list[int]:
        """The number of each file's first spectrum, and then the number of all spectra."""
        return [0, *accumulate(header.n_spectra for header in self.headers)]

    def file(self, index: int) -> Self:
        """One of the files alone, without opening it."""
        header = self.headers[index]
        return replace(
            self,
            name=header.name,
            n_spectra=header.n_spectra,
            mjd=header.mjd,
            mjd_remainder=header.mjd_remainder,
            headers=(header,),
        )

    def with_file(self, index: int, other: Observation) -> Self:
        """The same with `other`, such as an injected copy, in the place of one of the files."""
        name = self.headers[index].name
        return replace(self, open_file=lambda each: other if each == name else self.open_file(each))

    def read_into(self, first: int, spectra: Bytes) -> None:
        for file, start, low, high in self._files_between(first, first + len(spectra)):
            file.read_into(low - start, spectra[low - first : high - first])

    def levels(self, first: int, last: int) -> Iterator[Levels] | None:
        (file, start, _, _), *others = self._files_between(first, last)
        if others or (parts := file.levels(first - start, last - start)) is None:
            return None
        return (part._replace(first=start + part.first) for part in parts)

    def stretches(self, first: int, last: int) -> Iterator[tuple[int, int, Flags]]:
        for file, start, low, high in self._files_between(first, last):
            for begins, ends, usable in file.stretches(low - start, high - start):
                yield start + begins, start + ends, usable

    def _files_between(self, first: int, last: int) -> Iterator[tuple[Observation, int, int, int]]:
        """Each file that holds some of these spectra: it, its first spectrum, and their range."""
        for index, low, high in cut_at(self.firsts, first, last):
            yield self.open_file(self.headers[index].name), self.firsts[index], low, high


def cut_at(edges: Sequence[int], first: int, last: int) -> Iterator[tuple[int, int, int]]:
    """The pieces of the range first:last between rising `edges`, as (index, first, last)."""
    lowest, highest = bisect_right(edges, first) - 1, bisect_left(edges, last)
    for index in range(max(lowest, 0), min(highest, len(edges) - 1)):
        yield index, max(first, edges[index]), min(last, edges[index + 1])
