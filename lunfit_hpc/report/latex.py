"""Results as a LaTeX table in the layout of the paper's: a column for each source."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from lunfit_hpc.core.formatting import as_latex, with_errors
from lunfit_hpc.nulling.result import Nulling, interval_of
from lunfit_hpc.report.quoting import QUANTITIES, quoted_estimate
from lunfit_hpc.results.rates import Above
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import EXACT_DIGITS, METHODS

_Row = tuple[int, str, str]  # the block between two rules, the label and the cell
_DATA, _ESTIMATE, _ABOVE, _PARAMETERS, _IN_JY, _EVIDENCE, _AVERAGE, _CLASSICAL, _WARNINGS = range(9)

_PER_TABLE = 4  # sources that fit across a page
_SYMBOLS = {name: f"$\\{name}$" for name in ("mu", "sigma", "alpha", "beta", "gamma")}
_SYMBOLS |= {"k": "$k$", "N": "$N$", "rate_per_hour": "Rate per hour, $N/T$"}
_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{sign: f"${sign}$" for sign in "<>|"},
    # A row that starts with either would be read as an argument of the \\ before it.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    "−": "$-$",
}
_CAPTION = (
    r"Luminosity functions and pulse counts. Values are medians with 68\,\% intervals, and limits "
    r"are at 95\,\%. Rows without a name in brackets are the estimate, {origin}. The others "
    "hold only if the pulses follow the model that they name{average}."
)
_ABOVE_CAPTION = (
    r" The rows of $X$ need no model. They are for pulses truly brighter than $X$, with "
    r"$\mathrm{d}N/\mathrm{d}S \propto S^{-\alpha}$; that rate, unlike $N/T$, has the Poisson "
    "error and any scatter between observations."
)
_NULLING_CAPTION = (
    r"Nulling. Values are medians with 68\,\% intervals, and limits are at 95\,\%. Rows without a "
    "method's name in brackets are the estimate, from every rotation."
)


def latex_table(results: Result | Nulling | Iterable[Result | Nulling]) -> str:
    """Results as a LaTeX table that needs no package, with a column for each source.

    Parameters
    ----------
    results
        One `Result` or `Nulling`, or several.

    Returns
    -------
    A `table` environment; several of them if there are more than four sources.
    """
    results = list(results) if isinstance(results, Iterable) else [results]
    starts = range(0, len(results), _PER_TABLE)
    return "\n\n".join(_table(results[start : start + _PER_TABLE]) for start in starts)


def escape(text: str) -> str:
    """A user's text, kept from being read as commands."""
    return "".join(map(_escaped_sign, " ".join(text.split())))


def _escaped_sign(sign: str) -> str:
    greek = re.fullmatch(r"GREEK SMALL LETTER (\w+)", unicodedata.name(sign, ""))
    if greek and greek[1] != "OMICRON":  # pdflatex has these only in mathematics
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return _ESCAPES.get(sign, sign if sign.isprintable() else "")


def _table(results: Sequence[Result | Nulling]) -> str:
    columns = [{(block, label): cell for block, label, cell in _rows(each)} for each in results]
    names = (re.sub(r"(?<=\d)([+-])(?=\d)", r"$\1$", escape(d.source or "")) for d in results)
    methods = dict.fromkeys(result.estimate.method for result in results)
    if len(methods) > 1:
        for column, result in zip(columns, results, strict=True):
            column[_ESTIMATE, "Method"] = result.estimate.method
    keys = sorted(dict.fromkeys(key for column in columns for key in column), key=lambda k: k[0])
    averaged = any(block == _AVERAGE for block, _ in keys)
    caption = _CAPTION.format(
        origin=" or ".join(METHODS[method] for method in methods),
        average=", or are averaged over those models by their evidence" if averaged else "",
    )
    if any(block == _ABOVE for block, _ in keys):
        caption += _ABOVE_CAPTION
    if all(isinstance(result, Nulling) for result in results):
        caption = _NULLING_CAPTION
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{caption}}}",
        r"\renewcommand{\arraystretch}{1.25}",
        rf"\begin{{tabular}}{{l{'c' * len(results)}}}",
        r"\hline\hline",
        " & ".join(["Source", *names]) + r" \\",
    ]
    for index, key in enumerate(keys):
        if index == 0 or key[0] != keys[index - 1][0]:
            lines.append(r"\hline")
        lines.append(" & ".join([key[1], *(each.get(key, "--") for each in columns)]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}"])


def _rows(result: Result | Nulling) -> Iterator[_Row]:
    rotations = result.rotations if result.estimate.method == "rotations" else None
    if isinstance(result, Result):
        yield from _detection_rows(result)
    else:
        yield _DATA, "Rotations", as_latex(f"{result.rotations.n_measured:,}")
        for name, entry in (("Ritchings", result.ritchings), ("mixture", result.mixture)):
            yield _CLASSICAL, f"Nulling fraction ({name})", as_latex(str(interval_of(entry)))
    if not (rotations and rotations.unusable):
        for name, text in quoted_estimate(result).items():
            yield _ESTIMATE, _label(name), as_latex(text)
    if rotations and rotations.mean_null_length:
        yield _ESTIMATE, "Mean null length, rotations", as_latex(str(rotations.mean_null_length))
        yield _ESTIMATE, "Mean burst length, rotations", as_latex(str(rotations.mean_burst_length))
    if codes := dict.fromkeys(notice.code for notice in result.warnings):
        stacked = r"\\".join(escape(code.replace("_", " ")) for code in codes)
        yield (
            _WARNINGS,
            "Warnings",
            rf"\footnotesize\begin{{tabular}}[t]{{@{{}}c@{{}}}}{stacked}\end{{tabular}}",
        )


def _detection_rows(result: Result) -> Iterator[_Row]:
    yield _DATA, "Detections", as_latex(f"{result.n_detected:,}")
    yield _DATA, "Brightness unit", escape(result.unit)
    if result.obs_time:
        yield _DATA, "Observing time (s)", as_latex(f"{result.obs_time:,.10g}")
    if result.period:
        yield _DATA, "Period (s)", as_latex(f"{result.period:.6g}")
    if result.above:
        yield from _above_rows(result.above)
    for name, model in result.models.items():
        yield from _model_rows(escape(name), model, compared=len(result.models) > 1)
    if result.estimate.method != "models" and len(result.models) > 1:
        for name, interval in vars(result.averaged).items():
            if interval:
                text = with_errors(vars(interval), whole=name == "N", digits=EXACT_DIGITS)
                yield _AVERAGE, f"{_label(name)} (averaged)", as_latex(text)


def _above_rows(above: Above) -> Iterator[_Row]:
    yield _ABOVE, "Brightness $X$", as_latex(f"{above.brightness:,.6g}")
    yield _ABOVE, "Detections above $X$", as_latex(f"{above.n_pulses:,}")
    if above.quoted_rate:
        yield _ABOVE, "Source's rate above $X$, per hour", as_latex(above.quoted_rate)
    if clustered := above.clustered_rate_per_hour:
        yield _ABOVE, "The same, allowing for clustering", as_latex(str(clustered))
    if above.slope:
        slope = as_latex(str(above.slope)) + ("" if above.is_power_law else " (no power law)")
        yield _ABOVE, r"Slope $\alpha$ above $X$", slope


def _label(quantity: str) -> str:
    return _SYMBOLS.get(quantity, QUANTITIES[quantity].capitalize())


def _model_rows(name: str, model: ModelResult, compared: bool) -> Iterator[_Row]:
    for key in [*model.priors, "N"]:
        symbol, interval = _SYMBOLS.get(key, escape(key)), model.parameters[key]
        yield _PARAMETERS, f"{symbol} ({name})", as_latex(str(interval))
        if in_jy := (model.parameters_jy or {}).get(key):
            yield _IN_JY, f"{symbol} for Jy ({name})", as_latex(str(in_jy))
    if compared:
        ratio = as_latex(f"{round(model.log_bayes_ratio, 1) + 0.0:,.1f}")
        yield _EVIDENCE, rf"$\ln Z - \ln Z_\mathrm{{best}}$ ({name})", ratio
