"""HTML in which everything is escaped unless it was built here, so that users' text stays text."""

import base64
import html
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

from lunfit_hpc import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_NUMBER = r"[\d,.]*\d(?:e[-+]\d+)?"
_PIXELS_PER_INCH = 80  # at this size a figure's labels are as large as the page's text


class Html(str):
    """Text that is already markup."""


def joined(*parts: object) -> Html:
    """Parts one after another; any that is not `Html` is escaped."""
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In attributes' names `class_` is class and `data_key` is data-key."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if name in ("img", "input", "meta") else f"</{name}>"
    return Html(f"<{name}{pairs}>{joined(*children)}{closing}")


def stacked(text: str) -> Html:
    """Text in which the errors of each `1.1 +0.2 −0.3` stand one above the other."""
    errors = r'<span class="errors"><span>\1</span> <span>\2</span></span>'
    return Html(re.sub(rf"(?<=\d )(\+{_NUMBER}) (−{_NUMBER})", errors, html.escape(text)))


def table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], sortable: bool = False
) -> Html:
    """A table. A cell may be a pair: what is shown, and the number by which it sorts."""

    def cell(content: object) -> Html:
        if not isinstance(content, tuple):
            return tag("td", content)
        return tag("td", content[0], class_="number", data_key=content[1])

    titles = (tag("th", tag("button", text) if sortable else text) for text in headings)
    head = tag("thead", tag("tr", *titles)) if headings else ""
    body = tag("tbody", *(tag("tr", *map(cell, row)) for row in rows))
    return tag(
        "div", tag("table", head, body, class_="sortable" if sortable else ""), class_="scroll"
    )


def facts(rows: Mapping[str, object]) -> Html:
    """Labels beside their values."""
    return table((), rows.items())


def warnings(entries: Iterable[tuple[str, str]]) -> Html:
    """A box for each heading and message."""
    boxes = [tag("p", tag("b", title), " ", text, class_="warning") for title, text in entries]
    return joined(*boxes) or tag("p", "No warnings.", class_="quiet")


def figure(drawn: "Figure", caption: str) -> Html:
    """A figure, embedded as a PNG."""
    from lunfit_hpc.plots.style import styled

    styled(drawn.savefig)(image := io.BytesIO(), format="png")
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = tag("img", src=source, alt=caption)
    width = f"width: {_PIXELS_PER_INCH * drawn.get_figwidth():.0f}px"
    return tag("figure", picture, tag("figcaption", caption), style=width)


def section(title: str, *content: object, layout: str = "") -> Html:
    """A heading and its content; nothing if there is no content."""
    return joined(tag("h2", title), tag("div", *content, class_=layout)) if content else Html()


def styled_block(*content: object) -> Html:
    """Content with a style sheet that touches nothing around it, as a notebook needs."""
    return joined(tag("style", _asset("report.css")), tag("div", *content, class_="lunfit"))


def page(title: str, *content: object) -> str:
    """A whole document, which loads nothing from anywhere."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
    )
    credit = f"Made by lunfit-hpc {__version__}. Method: Dong et al. 2024, arXiv:2406.04597."
    main = styled_block(tag("h1", title), *content, tag("footer", credit, class_="quiet"))
    body = tag("body", main, tag("script", _asset("sort.js")), class_="lunfit-page")
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _asset(name: str) -> Html:
    return Html((files(__package__) / name).read_text(encoding="utf-8"))
