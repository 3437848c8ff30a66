"""Which column of a table holds the brightness, and in what unit."""

import math
import re
from typing import NamedTuple

from lunfit_hpc.core import units
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.cells import is_missing
from lunfit_hpc.io.tables.columns import Table, flag_value, missing_column
from lunfit_hpc.io.tables.names import UNCERTAINTY, bracketed, keys, seen, without_unit, words
from lunfit_kernels.arrays import Floats

_PHYSICAL = ("fluence", "flux", "energy")
BRIGHTNESS = ("snr", *_PHYSICAL, "brightness", "amplitude")
_NOT_BRIGHTNESS = ("time", "mjd", "dm", "width", "width_ms", "toa")
_ERROR = UNCERTAINTY - {"e"} | {
    "errs", "uncert", "uncertainties", "stddev", "stdev", "sd", "delta", "δ",
    "plus", "minus", "errlo", "errhi", "errp", "errm", "ci",
}  # fmt: skip
_SIGMA = {"sig", "sigma", "σ"}
_FLAG = {"flag", "flags", "flg", "use", "used", "is", "has", "ok", "good", "bad", "valid", "mask"}
_OTHER = {
    "limit", "lim", "threshold", "thresh", "completeness", "sensitivity", "sefd", "rms", "noise",
    "index", "rank", "ref", "note", "notes", "method", "unit", "units", "off", "lo", "hi", "low",
    "high", "freq", "frequency", "width", "bandwidth", "calibrator", "fraction", "frac", "pol",
    "polarised", "polarized",
}  # fmt: skip
# What `other_meaning` says of a column with a word of `_OTHER`. Such a word may also describe a
# brightness, so the column is used if no better one is found.
_DOUBTFUL = "a limit, a noise level, a flag or a remark"
# In a catalogue of the CDS or the AAS, e_Flux and E_Flux are errors, and l_Flux marks limits.
_CATALOGUE_PREFIX = re.compile(r"(?:([eEuσΔ]|d)_?|([flnoqrw])_)(.+)")
_FUSED = re.compile(rf"(?<=[a-z])(?={'|'.join(_PHYSICAL)}|err|unc)|(?<=snr)(?=[a-z]{{3}})", re.I)
_WITH_ITS_ERROR = re.compile(r"(±|\+/-|\$?\\pm\$?) *[^\s(\[]*")  # as in Fluence ± error
_LOGARITHM = re.compile(r"(?<![a-z])(?:[Ll]og|LOG|lg|dex|(ln))(?:_?10)?(?![a-z])")
_ROWS_SAMPLED = 1000


class Brightness(NamedTuple):
    """A column's values in the unit that was asked for, or else in its own."""

    values: Floats
    unit: str
    adds_up: bool  # a fluence or an energy, and not a flux or an S/N


def brightness_column(table: Table, unit: str | None, remedy: str) -> str:
    """The column that is in `unit`, or can be converted to it. Without a unit, S/N comes first."""
    if not table.find("snr") and table.find("injected_snr") and table.find("detected"):
        raise InputError(f"{table.path}: is a table of injections, which goes with --injections.")
    meanings = {name: other_meaning(table, name) for name in table.value_names}
    if len(meanings) == 1 and meanings[table.value_names[0]] in (None, _DOUBTFUL):
        return table.value_names[0]
    usable = [name for name, meaning in meanings.items() if meaning is None]
    linear = [name for name in usable if not _logarithm(name)]
    # The first of these that has a column decides.
    ranks = [
        [name for name in [table.find("snr") or table.find("measured_snr")] if name],
        _with_word(linear),
        [name for name in linear if _quantity(name) or stated_unit(name)],
        [name for name in usable if _quantity(name) or stated_unit(name)],
        _with_word([name for name, meaning in meanings.items() if meaning == _DOUBTFUL]),
    ]
    if unit is not None and (units.is_physical(unit) or unit.lower() in _PHYSICAL):
        ranks = [[name for name in rank if suits(name, unit)] for rank in ranks] + ranks
    for candidates in filter(None, ranks):
        if len(candidates) > 1:
            listed = ", ".join(candidates)
            raise InputError(f"{table.path}: the brightness may be any of {listed}. {remedy}")
        return candidates[0]
    # PRESTO's name for S/N, but beside a brightness it would be that one's error.
    if (name := table.find("sigma")) and table.find("downfact"):
        return name
    for name in _with_word(table.value_names)[:1]:
        remedy = f"{name!r} seems to be {meanings[name]}. {remedy}"
    raise missing_column(table, "snr, flux, fluence or energy", remedy)


def brightness_like(names: list[str]) -> list[str]:
    """The names that have a word for brightness, and none for its error or a flag."""
    named = _with_word(names)
    return [name for name in named if _meaning_of_name(name, names) in (None, _DOUBTFUL)]


def _with_word(names: list[str]) -> list[str]:
    return [name for name in names if not set(_name_words(name)).isdisjoint(BRIGHTNESS)]


def other_meaning(table: Table, name: str) -> str | None:
    """What a column holds, if its name or its values show that this is no brightness."""
    sample = table.column(name)[:_ROWS_SAMPLED]
    # Read only as far as they are needed: the first cell nearly always decides.
    values = (flag_value(str(cell)) for cell in sample if not is_missing(str(cell)))
    meaning = _meaning_of_name(name, table.names)
    if meaning == "a flag" and any(value and value % 1 for value in values):
        return _DOUBTFUL  # no flag has fractions
    if meaning:
        return meaning
    if not set(keys(name)).isdisjoint(keys(other)[0] for other in _NOT_BRIGHTNESS):
        return "a time, a width or a DM"
    among_others = len(sample) > 2 and len(table.value_names) > 1
    if not among_others or stated_unit(name):
        return None
    is_flag = next(values, None) in (0, 1) and all(value in (0, 1) for value in values)
    return "a flag" if is_flag else None


def is_error_or_flag(table: Table, name: str) -> bool:
    """Whether a column's name says that it only qualifies another column."""
    return _meaning_of_name(name, table.names) not in (None, _DOUBTFUL)


def _meaning_of_name(name: str, others: list[str]) -> str | None:
    if len(others) == 1 and _is_title(name):
        return None
    name = _WITH_ITS_ERROR.sub("", name)
    parts = set(words(_FUSED.sub(" ", without_unit(name))))
    for remark in map(words, bracketed(name)):
        if {*remark} <= _ERROR | _FLAG:
            parts |= {*remark}
    own = without_unit(name).strip()
    if prefixed := _CATALOGUE_PREFIX.fullmatch(own):
        rest = keys(prefixed[3])[1]
        if rest in BRIGHTNESS or (rest and any(rest == keys(other)[1] for other in others)):
            return "an error" if prefixed[1] else "a flag"
    # By itself, a sigma is a significance.
    qualifies = len(parts) > 1 and (len(others) > 1 or not parts.isdisjoint(BRIGHTNESS))
    if parts & _ERROR or (parts & _SIGMA and (qualifies or units.unit_within(name))):
        return "an error"
    if "e" in parts and (parts & {*BRIGHTNESS} - {"energy"} or re.search("[_ ]e$", own)):
        return None if _logarithm(name) else "an error"
    if parts & _FLAG:
        return "a flag"
    return _DOUBTFUL if parts & _OTHER else None


def _is_title(name: str) -> bool:
    return len(without_unit(name).split()) > 3 and not bracketed(name)


def _name_words(name: str) -> list[str]:
    return words(without_unit(name))


def _quantity(name: str) -> str | None:
    joined = "".join(_name_words(name))
    return next((kind for kind in _PHYSICAL if kind in joined), None)


def _logarithm(name: str) -> re.Match[str] | None:
    return _LOGARITHM.search(re.sub("(?<=[Ll]og)(?=[ef][ln][ue])", " ", seen(name)))


def stated_unit(name: str) -> str | None:
    """The unit, if any, that a column's name gives, wherever it stands. S/N counts as one."""
    anywhere, brackets = units.unit_within(seen(name)), bracketed(name)
    is_snr = "snr" in _name_words(name)
    for text in () if is_snr and not anywhere else brackets:
        # As the author spelled it, unless a power of ten stands outside the brackets.
        if units.is_brightness_unit(text) and units.unit_within(text) == anywhere:
            return text
    if anywhere:
        return anywhere
    if is_snr or any(words(t) in (["snr"], ["sigma"], ["σ"]) for t in brackets):
        return SNR
    return None


def _own_unit(name: str) -> str:
    """The stated unit. Otherwise S/N, but a bare `fluence`, `flux` or `energy` is its own unit."""
    if stated := stated_unit(name):
        return stated
    if _is_title(name) or (quantity := _quantity(name)) is None:
        return SNR
    # An unfamiliar unit still serves as a label, but a frequency such as (1.4 GHz) does not.
    return next((text for text in bracketed(name) if not text[0].isdigit()), quantity)


def suits(name: str, unit: str) -> bool:
    """Whether a column's name shows that it holds the quantity that `unit` measures."""
    stated, quantity = stated_unit(name), _quantity(name)
    if not units.is_physical(unit):
        return quantity == unit.lower()
    if stated:
        return units.conversion(stated, unit) is not None
    kind = "energy" if "erg" in unit else "fluence" if units.adds_up(unit) else "flux"
    return quantity == kind


def read_brightness(
    table: Table, name: str, unit: str | None, *, allow_blank: bool = False, relabel: bool = False
) -> Brightness:
    """A column in `unit`: converted from the unit that it states, or refused if it cannot be.

    With `relabel`, a column that is named as S/N is taken to be in `unit` all the same.
    """
    values, stated = table.numbers(name, allow_blank), stated_unit(name)
    if logarithm := _logarithm(name):
        if unit is None:
            raise InputError(
                f"{table.path}: column {name!r} holds logarithms, but a fit is of the brightness "
                f"itself. To convert them, give its unit, as in --unit {stated or 'erg'!r}; the "
                "threshold is then in that unit too."
            )
        values = _antilogarithm(table, name, values, natural=bool(logarithm[1]))
    if unit is not None and stated is not None and not (relabel and stated == SNR):
        factor = unit_factor(stated, unit)
        if factor is None:
            remedy = "Choose another column, correct --unit, or rename the column."
            if stated == SNR:
                remedy += " To convert S/N, give --flux-scale, or a scale for each of the --groups."
            raise InputError(
                f"{table.path}: column {name!r} is in {stated}, which cannot be converted to "
                f"{unit}. {remedy}"
            )
        values = units.rescaled(values, factor)
    elif stated is None and units.is_physical(unit):
        values = units.rescaled(values, units.power_of_ten(" ".join(bracketed(name))))
    unit = unit or _own_unit(name)
    adds_up = units.adds_up(unit)
    if adds_up is None:
        adds_up = stated != SNR and (_quantity(name) or unit.lower()) in ("fluence", "energy")
    return Brightness(values, unit, adds_up)


def unit_factor(stated: str, unit: str) -> float | None:
    """What takes values in the unit `stated` to `unit`; None if the two contradict each other.

    A label that is no unit, such as `fluence` or `my scale`, contradicts only what it cannot mean.
    """
    if stated == SNR:
        return None if units.is_physical(unit) or unit.lower() in _PHYSICAL else 1.0
    if unit.lower() in _PHYSICAL or not units.is_physical(stated):
        return 1.0
    return units.conversion(stated, unit)


def _antilogarithm(table: Table, name: str, values: Floats, natural: bool) -> Floats:
    if (huge := values > 300).any():
        raise table.fault(int(huge.argmax()), name, "is too large for a logarithm. Rename it.")
    return (math.e if natural else 10.0) ** values
