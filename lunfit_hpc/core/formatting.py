"""Numbers with as many digits as their errors justify."""

import math
import re
from collections.abc import Mapping, Sequence

_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-4, 1e10  # other numbers get an exponent


def rounded(value: float, error: float, *, whole: bool = False, fixed: bool = False) -> str:
    """`value` to the second significant digit of `error`; to three digits if that is 0.

    `whole` drops the decimals, and `fixed` writes them out however many there are.
    """
    error = error or abs(value) / 10 or 1.0
    place = math.floor(math.log10(error)) - 1
    place = max(place, 0) if whole else place
    size = max(abs(value), error)
    if size >= _LARGEST_PLAIN or (size < _SMALLEST_PLAIN and not fixed):
        digits = math.floor(math.log10(abs(value) or error)) - place
        return f"{value:.{max(digits, 0)}e}"
    return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"


def with_errors(interval: Mapping[str, float], *, whole: bool = False, digits: int = 6) -> str:
    """`median +up −down`; `median ± error` where the two read alike; or a range if very wide.

    A value without errors has `digits` significant digits.
    """
    median = interval["median"]
    up, down = interval["upper"] - median, median - interval["lower"]
    # The smaller error sets the digits, but it may be 0 where the posterior meets a bound, so it
    # counts as at least a tenth of the larger.
    error = max(min(up, down), max(up, down) / 10) if min(up, down) > 0 else max(up, down)
    # A value that is fixed, or known to more digits than are printed, is given without errors.
    if error <= 1e-7 * abs(median) and (error == 0 or not whole):
        return f"{median:,.0f}" if whole else f"{float(f'{median:.{digits}g}'):.6g}"
    size = max(abs(median), error)
    if not _SMALLEST_PLAIN <= size < _LARGEST_PLAIN:
        exponent = math.floor(math.log10(size))
        scaled = {name: value / 10.0**exponent for name, value in interval.items()}
        return f"({with_errors(scaled)})e{exponent:+03d}"
    if 0 < interval["lower"] < median / 10:
        # Errors would round the lower end away.
        ends = (
            rounded(interval[end], interval[end], whole=whole, fixed=True)
            for end in ("median", "lower", "upper")
        )
        return "{} ({} to {})".format(*ends)
    centre, plus, minus = (
        rounded(value, error, whole=whole, fixed=True) for value in (median, up, down)
    )
    return f"{centre} ± {plus}" if plus == minus else f"{centre} +{plus} −{minus}"


def limit(value: float, *, upper: bool, whole: bool = False) -> str:
    """A limit to three significant digits, rounded so that it still holds."""
    step = 10.0 ** (math.floor(math.log10(abs(value) or 1.0)) - 2)
    step = max(step, 1.0) if whole else step
    # The 1e-9 keeps a value that is already round from moving a step through round-off.
    outward = math.ceil(value / step - 1e-9) if upper else math.floor(value / step + 1e-9)
    return rounded(outward * step, 10 * step, whole=whole)


def fraction_limit(value: float, upper: bool) -> str:
    """A limit on a fraction, to two significant digits of its distance from 0 or from 1."""
    if value == 0:
        return "0"
    decimals = 1 - math.floor(math.log10(min(abs(value), abs(1 - value)) or 0.1))
    outward = math.ceil if upper else math.floor
    return f"{outward(round(value * 10**decimals, 6)) / 10**decimals:.{max(decimals, 0)}f}"


def as_p_value(p_value: float) -> str:
    """A p-value as text, such as `p = 0.03`. No test is calibrated below 10⁻⁶."""
    return f"p = {p_value:.2g}" if p_value >= 1e-6 else "p < 1e-06"


def with_unit(brightness: float, unit: str) -> str:
    """A brightness as text, such as `1,000 mJy ms` or `S/N 6`."""
    if unit in ("S/N", "fluence", "flux", "energy"):  # a quantity without a unit
        return f"{unit} {brightness:,.6g}"
    in_brackets = re.fullmatch(r"[A-Za-z ]{4,} \((.+)\)", unit)  # as in `fluence (Jy ms)`
    return f"{brightness:,.6g} {in_brackets[1] if in_brackets else unit}"


def as_latex(text: str) -> str:
    """A number, limit or value with errors from this module, as mathematics between dollars."""
    text = re.sub(r"([-\d,.]+) \+([\d,.]+) −([\d,.]+)", r"{\1}^{+\2}_{-\3}", text)
    text = re.sub(r"e([+-]\d+)", lambda match: rf"{{\times}}10^{{{int(match[1])}}}", text)
    for sign, command in ((",", "{,}"), ("±", r"\pm"), ("≥", r"\geq"), ("≤", r"\leq")):
        text = text.replace(sign, command)
    return "${}$".format(text.replace(" to ", r"\,\mathrm{to}\,").replace(" (", r"\ ("))


def listed(names: Sequence[str], most: int = 20, separator: str = "; ") -> str:
    """The first few of some names, for a message."""
    return separator.join([*names[:most], "…"] if len(names) > most else names)
