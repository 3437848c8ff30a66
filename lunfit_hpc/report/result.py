"""A result as a web page, and in a notebook."""

from lunfit_hpc.report import markup
from lunfit_hpc.report.markup import Html, tag
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import data_rows, interval_rows, model_rows

_CAPTIONS = {
    "fit": "The detected pulses, each model's fit to them, and the residuals.",
    "corner": "The posterior under the {} model.",
    "selection": "The selection function{}.",
}


def result_html(result: Result) -> str:
    """The verdict, the warnings and the table of estimates, for a notebook."""
    source = tag("b", f"{result.source}: ") if result.source else ""
    return str(markup.styled_block(_verdict(result, source), _estimates(result)))


def result_page(result: Result) -> str:
    """One self-contained page."""
    drawn = sorted(result.figures().items(), key=lambda item: item[0].startswith("corner"))
    figures = []
    for name, figure in drawn:
        kind, _, which = name.partition("_")
        which = f", number {which}" if kind == "selection" and which else which
        figures.append(markup.figure(figure, _CAPTIONS.get(kind, name).format(which)))
    return markup.page(
        result.source or "Fit of the luminosity function",
        _verdict(result),
        markup.section("Estimates", _estimates(result)),
        markup.section("Figures", *figures, layout="figures"),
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
        rows["--" + name.replace("_", "-")] = shown
    return rows


def _verdict(result: Result, source: object = "") -> Html:
    notices = (
        (each.code + (f" ({each.model})" if each.model else ""), each.message)
        for each in result.warnings
    )
    return markup.joined(
        tag("p", source, markup.stacked(result.verdict), class_="verdict"),
        markup.warnings(notices),
    )


def _estimates(result: Result) -> Html:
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
        markup.table(["", *(name for name, _ in columns)], body),
        tag("p", "Values are medians with 68 % intervals.", class_="quiet"),
    )


def _evidence(model: ModelResult) -> dict[str, str]:
    error = max(model.log_evidence_error, 0.01)
    return {
        "probability": f"{model.probability:.2f}",
        "ln Z": f"{model.log_evidence:,.2f} ± {error:.2f} ({model.engine})",
    }
