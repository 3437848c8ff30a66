"""A result as a web page, and in a notebook."""

from lunfit_hpc.core.options import flag
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.report import markup
from lunfit_hpc.report.markup import Html, tag
from lunfit_hpc.report.quoting import QUANTITIES, quoted_estimate
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import (
    METHODS,
    above_block,
    data_rows,
    estimate_blocks,
    estimate_rows,
    groups_block,
    interval_rows,
    model_rows,
    rate_note,
    supposing,
)

ROTATION_CAPTIONS = {
    "stack": "Single rotations. The strip beside each panel gives the probability of a null.",
    "profiles": "The mean profiles of the pulses and of the nulls.",
    "energies": "Each rotation's energy, and the pulses' mean as the fitted gain varies it.",
    "histogram": "The energies on and off the pulse, and the fit from which the estimate comes.",
    "nulling": "Ritchings' method and the mixture.",
}


def result_html(result: Result) -> str:
    """The verdict, the warnings, the estimate and the models, for a notebook."""
    source = tag("b", f"{result.source}: ") if result.source else ""
    return str(markup.styled_block(verdict_block(result, source), _estimates(result)))


def result_page(result: Result) -> str:
    """One self-contained page."""
    drawn = sorted(result.figures().items(), key=lambda item: item[0].startswith("corner"))
    figures = [markup.figure(figure, _caption(result, name)) for name, figure in drawn]
    return markup.page(
        result.source or "Fit of the luminosity function",
        verdict_block(result),
        markup.section("Estimates", _estimates(result)),
        markup.section("Figures", *figures, layout="figures"),
        markup.section("Observations", *filter(None, [_blocks(groups_block(result))])),
        markup.section("Data and settings", markup.facts(data_rows(result) | settings(result))),
    )


def settings(result: Result) -> dict[str, str]:
    """The priors and how the fit was made."""
    rows = {
        f"priors, {name}": ", ".join(f"{key} = {prior}" for key, prior in model.priors.items())
        for name, model in result.models.items()
    }
    for name, value in vars(result.settings).items():
        shown = ("yes" if value else "no") if isinstance(value, bool) else str(value)
        rows[flag(name)] = shown
    return rows


def _caption(result: Result, figure_name: str) -> str:
    kind, _, which = figure_name.partition("_")
    if kind == "corner":
        return f"The posterior {supposing([which])}."
    if kind == "selection":
        return f"The selection function, number {which}." if which else "The selection function."
    if kind == "cumulative":
        return (
            "The rate of pulses above each brightness, as observed and as corrected, with the fits."
        )
    if kind == "observations":
        return "The source's rate in each observation, and its mean."
    if kind != "fit":
        return ROTATION_CAPTIONS.get(figure_name, figure_name)
    if (result.from_detections or result.estimate).curves is None:
        return "The detected pulses, each model's fit to them, and the residuals."
    role = "" if result.from_detections else ", from which the estimate comes"
    return (
        "The detected pulses, the fits to them, and the residuals. Left: the flexible luminosity "
        f"function{role}; the area under it is N, and its band opens where no pulse was seen. "
        f"Right: the fits {supposing(result.models)}."
    )


def verdict_block(result: Result | Nulling, source: object = "") -> Html:
    """The verdict, after the source's name if that is given, and the warnings."""
    notices = (
        (each.code + (f" ({each.model})" if each.model else ""), each.message)
        for each in result.warnings
    )
    return markup.joined(
        tag("p", source, markup.stacked(result.verdict), class_="verdict"),
        markup.warnings(notices),
    )


def _estimates(result: Result) -> Html:
    note = "Values are medians with 68 % intervals, and limits are at 95 %."
    return markup.joined(
        _estimate(result),
        _models(result),
        tag("p", " ".join([note, *rate_note(result)]), class_="quiet"),
    )


def _estimate(result: Result) -> Html:
    """The answer to quote with its checks, and any other that needs no named model."""
    title = f"the estimate, {METHODS[result.estimate.method]}"
    blocks = {title: estimate_rows(result.estimate)} | estimate_blocks(result)
    blocks[title] |= {QUANTITIES[name]: text for name, text in quoted_estimate(result).items()}
    return _blocks(blocks | above_block(result))


def _blocks(blocks: dict[str, dict[str, str]]) -> Html:
    # `str.capitalize` would turn a unit's Jy into jy.
    return markup.joined(
        *(
            markup.joined(tag("h3", title[0].upper() + title[1:]), values(rows))
            for title, rows in blocks.items()
        )
    )


def values(rows: dict[str, str]) -> Html:
    """Labels beside values with their errors."""
    return markup.facts({label: markup.stacked(text) for label, text in rows.items()})


def _models(result: Result) -> Html:
    """A column for each model, in order of evidence."""
    ranked = result.ranked_models
    columns = [(model.name, _evidence(model) | model_rows(model)) for model in ranked]
    if len(ranked) > 1:
        columns.append(("averaged", interval_rows(vars(result.averaged))))
    # Each model's own parameters go between the evidence and the rows that all models have.
    first = [*_evidence(ranked[0]), *(key for model in ranked for key in model.priors)]
    labels = dict.fromkeys([*first, *(label for _, rows in columns for label in rows)])
    body = ([key, *(markup.stacked(rows.get(key, "")) for _, rows in columns)] for key in labels)
    return markup.joined(
        tag("h3", "If" + supposing(result.models).removeprefix("if")),
        markup.table(["", *(name for name, _ in columns)], body),
    )


def _evidence(model: ModelResult) -> dict[str, str]:
    error = max(model.log_evidence_error, 0.01)
    return {
        "probability": f"{model.probability:.2f}",
        "ln Z": f"{model.log_evidence:,.2f} ± {error:.2f} ({model.engine})",
        "ln Bayes ratio": f"{round(model.log_bayes_ratio, 2) + 0.0:,.2f}",
    }
