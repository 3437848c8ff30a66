"""A result as a web page, and in a notebook."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lunfit_hpc.report import markup
from lunfit_hpc.report.markup import Html, tag
from lunfit_hpc.results.text import data_rows, interval_rows, model_rows

if TYPE_CHECKING:
    from lunfit_hpc import Result

Document = Mapping[str, Any]
_CAPTIONS = {
    "fit": "The detected pulses, each model's fit to them, and the residuals.",
    "corner": "The posterior under the {} model.",
    "selection": "The selection function{}.",
}


def result_html(result: "Result") -> str:
    """The verdict, the warnings and the table of estimates, for a notebook."""
    document = result.to_dict()
    source = tag("b", f"{result.source}: ") if result.source else ""
    return str(markup.styled_block(_verdict(document, source), _estimates(document)))


def result_page(result: "Result") -> str:
    """One self-contained page."""
    document = result.to_dict()
    drawn = sorted(result.figures().items(), key=lambda item: item[0].startswith("corner"))
    figures = []
    for name, figure in drawn:
        kind, _, which = name.partition("_")
        which = f", number {which}" if kind == "selection" and which else which
        figures.append(markup.figure(figure, _CAPTIONS.get(kind, name).format(which)))
    return markup.page(
        result.source or "Fit of the luminosity function",
        _verdict(document),
        markup.section("Estimates", _estimates(document)),
        markup.section("Figures", *figures, layout="figures"),
        markup.section("Data and settings", markup.facts(data_rows(document) | settings(document))),
    )


def settings(document: Document) -> dict[str, str]:
    """The priors and how the fit was made."""
    rows = {
        f"priors, {name}": ", ".join(f"{key} = {prior}" for key, prior in model["priors"].items())
        for name, model in document["models"].items()
    }
    for name, value in document["settings"].items():
        shown = ("yes" if value else "no") if isinstance(value, bool) else str(value)
        rows["--" + name.replace("_", "-")] = shown
    return rows


def _verdict(document: Document, source: object = "") -> Html:
    notices = (
        (each["code"] + (f" ({each['model']})" if each["model"] else ""), each["message"])
        for each in document["warnings"]
    )
    return markup.joined(
        tag("p", source, markup.stacked(document["verdict"]), class_="verdict"),
        markup.warnings(notices),
    )


def _estimates(document: Document) -> Html:
    """A column for each model, in order of evidence."""
    ranked = sorted(document["models"].items(), key=lambda item: -item[1]["log_evidence"])
    columns = [(name, _evidence(model) | model_rows(model)) for name, model in ranked]
    if len(ranked) > 1:
        columns.append(("averaged", interval_rows(document["averaged"])))
    # Each model's own parameters go between the evidence and the rows that all models have.
    first = [*_evidence(ranked[0][1]), *(key for _, model in ranked for key in model["priors"])]
    labels = dict.fromkeys([*first, *(label for _, rows in columns for label in rows)])
    body = ([key, *(markup.stacked(rows.get(key, "")) for _, rows in columns)] for key in labels)
    return markup.joined(
        markup.table(["", *(name for name, _ in columns)], body),
        tag("p", "Values are medians with 68 % intervals.", class_="quiet"),
    )


def _evidence(model: Document) -> dict[str, str]:
    error = max(model["log_evidence_error"], 0.01)
    return {
        "probability": f"{model['probability']:.2f}",
        "ln Z": f"{model['log_evidence']:,.2f} ± {error:.2f} ({model['engine']})",
    }
