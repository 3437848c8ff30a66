"""The look that all figures share, and saving them. No pyplot, so no window and no global state."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from lunfit_hpc.io.atomic import replacing

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

MOST_MODELS = 4  # that are drawn in one panel
# The quantity that a unit measures. The first pattern that is found in the unit decides.
_QUANTITIES = {
    r"jy[ .*·]*[mnuµμ]?s\b": "fluence",
    r"jy[ /]*(beam)?$|jy ?/ ?beam": "flux density",
    r"jy ?kpc": "pseudo-luminosity",
    r"erg.*(/ ?s\b|s\^?-1).*hz|erg.*hz.*(/ ?s\b|s\^?-1)": "spectral luminosity",
    r"erg.*(/ ?s\b|s\^?-1)": "luminosity",
    r"erg.*hz": "spectral energy",
    r"ergs?$": "energy",
}
_NAMES_ITS_QUANTITY = r"s/n|snr|fluence|flux|energy|luminosity|brightness|amplitude"
LINEAR_RANGE = 70  # in units of the noise; a brighter source gets an axis that turns logarithmic

# Okabe and Ito's palette, whose colours colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#666666"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, GREY, "#000000", "#8C6D31")

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titley": 1.0,  # or every axis is measured once more, to keep the title clear of it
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
# Nearly twice as fast as the usual level of compression, for files that are a fifth larger.
_QUICK_PNG: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}}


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


def brightness_label(unit: str) -> str:
    """An axis's label, such as `fluence (Jy ms)` for the unit `Jy ms`."""
    if re.search(_NAMES_ITS_QUANTITY, unit, re.IGNORECASE):
        return plain(unit)
    found = (name for pattern, name in _QUANTITIES.items() if re.search(pattern, unit.lower()))
    return f"{next(found, 'brightness')} ({plain(unit)})"


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers, if they are short over this range."""
    if low > 1e-3 and high < 1e5:
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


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
            _fix_layout(figure)
            figure.savefig(temporary, **(_QUICK_PNG if file_format == "png" else {}))
    return paths


def _fix_layout(figure: Figure) -> None:
    """Lay a figure out for good. While it has a layout engine, `savefig` draws it twice."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(_STYLE["savefig.dpi"])
        # Ticks point inwards, so the frame takes no room. Measuring it would place them all again.
        for axes in figure.axes:
            axes.spines[:].set_in_layout(False)
        engine.execute(figure)
        with matplotlib.rc_context(
            {"figure.constrained_layout.use": False, "figure.autolayout": False}
        ):
            figure.set_layout_engine(None)
