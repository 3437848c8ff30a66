"""Column names as people write them, reduced to a form that can be compared."""

import functools
import re
import unicodedata

from lunfit_hpc.core.units import is_brightness_unit
from lunfit_hpc.io.tables.markup import plain_text

# One pair may stand inside another, as in E (erg / (Hz s)).
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|[(\[{][^()\[\]{}]*[)\]}])*)[)\]}]")
_SNR = re.compile(r"(?<![a-z])(s ?/ ?nr?|s_?n|s2n|signal[ _-]to[ _-]noise([ _-]ratio)?)(?![a-z])")
_UNIT = (
    r"([mkuµμ]?jy(ms|s)?|[mnuµμ]?s|secs?|seconds?|min|minutes?|h|hrs?|hours?|d|days?|[kmg]?hz|ergs?"
    r"|k|pc|cm|deg|mjd|sigma|σ|s/n|snr|%|units?|counts?|beam|a\.?u\.?|arb\.?)"
)
_UNITS = re.compile(
    rf"(10\S{{1,5}} ?)?{_UNIT}(\^?-?\d)?([ ./*·]{{1,3}}{_UNIT}(\^?-?\d)?){{0,4}}", re.I
)

UNCERTAINTY = {"e", "err", "error", "errors", "unc", "uncertainty", "std", "lower", "upper"}

# The words by which a header is told from a title above it.
_VOCABULARY = frozenset(
    """snr flux fluxdensity peakflux fluence energy brightness amplitude sigma time mjd dm width
    widthms observation searchsnr injectedsnr injected measuredsnr measured detected ninjected
    ndetected measuredwidthms probability completeness efficiency source name pulses obstime period
    selection injections threshold noise cut group on off rotation peaksnr start end duration date
    startmjd mjdstart""".split()  # noqa: SIM905
)


def seen(name: str) -> str:
    """A name without its LaTeX: `$S_{\\rm peak}$` as `S_peak`."""
    return plain_text(name) if re.search(r"[$\\]|[_^]\{", name) else name


def words(name: str) -> list[str]:
    """The lower-case words of a name, with every spelling of S/N as `snr`."""
    plain = unicodedata.normalize("NFKC", seen(name)).casefold()
    return re.findall(r"[^\W_]+", _SNR.sub("snr", plain))


def without_unit(name: str) -> str:
    """`Fluence (Jy ms)` without its brackets."""
    return _BRACKETS.sub(" ", seen(name)).strip()


@functools.lru_cache(maxsize=4096)
def keys(name: str) -> tuple[str, str]:
    """A name's letters and digits with its unit and without: `widthms`, `width`."""
    return "".join(words(name)), "".join(words(without_unit(name)))


def bracketed(name: str) -> list[str]:
    """What stands in each of a name's brackets."""
    return [text.strip() for text in _BRACKETS.findall(seen(name)) if text.strip()]


def unit_in(name: str) -> str | None:
    """What stands in a name's brackets; of several, the first that is a unit."""
    given = bracketed(name)
    return next(filter(is_unit, given), given[0] if given else None)


def is_unit(cell: str) -> bool:
    """Whether a cell below the header gives a unit, and so is not a damaged value."""
    if match := _BRACKETS.fullmatch(cell := seen(cell)):
        return not re.fullmatch(r"[\d.,]+", match[1])  # accountants' negative numbers
    return _UNITS.fullmatch(cell) is not None or is_brightness_unit(cell)


def is_known(cell: str) -> bool:
    """Whether a cell is the name of a column that some command reads."""
    return len(cell) < 60 and not _VOCABULARY.isdisjoint(keys(cell))
