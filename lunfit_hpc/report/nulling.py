"""The result of `lunfit nulling` as a web page, and in a notebook."""

from lunfit_hpc.nulling.result import Nulling, comparison_rows, estimate_rows, observation_rows
from lunfit_hpc.report import markup
from lunfit_hpc.report.markup import tag
from lunfit_hpc.report.result import ROTATION_CAPTIONS, values, verdict_block


def nulling_html(result: Nulling) -> str:
    """The verdict, the warnings and the estimate, for a notebook."""
    source = tag("b", f"{result.source}: ") if result.source else ""
    return str(markup.styled_block(verdict_block(result, source), values(estimate_rows(result))))


def nulling_page(result: Nulling) -> str:
    """One self-contained page."""
    figures = [
        markup.figure(figure, ROTATION_CAPTIONS[name]) for name, figure in result.figures().items()
    ]
    alone = []
    if result.observations:
        headings, *rows = observation_rows(result)
        alone.append(markup.table(headings, [[*map(markup.stacked, row)] for row in rows]))
    return markup.page(
        result.source or "Nulling from every rotation",
        verdict_block(result),
        markup.section(
            "The estimate, from every rotation",
            values(estimate_rows(result)),
            tag("p", "Values are medians with 68 % intervals.", class_="quiet"),
        ),
        markup.section("Nulling fraction by other methods", values(comparison_rows(result))),
        markup.section("Each observation alone", *alone),
        markup.section("Figures", *figures, layout="figures"),
    )
