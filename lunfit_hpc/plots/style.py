"""The look that all figures share, and saving them. No pyplot, so no window and no global state."""

import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from lunfit_hpc.io.atomic import replacing

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

LINEAR_RANGE = 70  # in units of the noise; a brighter source gets an axis that turns logarithmic

# Okabe and Ito's palette, whose colours colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#666666"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY, "#000000", "#8C6D31")

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "figure.constrained_layout.use": True,
    "font.family": "STIXGeneral",
    "font.size": 11,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,
    "savefig.dpi": 160,
    "xtick.direction": "in",
    "xtick.top": True,
    "ytick.direction": "in",
    "ytick.right": True,
}


def styled(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run a function that makes or saves figures under the project's style."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        with matplotlib.rc_context(_STYLE):
            return function(*args, **kwargs)

    return wrapper


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


@styled
def save_figures(
    figures: Mapping[str, Figure], folder: str | Path, file_format: str = "png"
) -> list[Path]:
    """Write each figure to `folder/<name>.<file_format>` and return the paths."""
    paths = [Path(folder) / f"{name}.{file_format}" for name in figures]
    for path, figure in zip(paths, figures.values(), strict=True):
        with replacing(path) as temporary, warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes, which says enough.
            warnings.filterwarnings("ignore", message="Glyph .* missing")
            figure.savefig(temporary)
    return paths
