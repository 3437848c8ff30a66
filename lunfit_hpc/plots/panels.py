"""Small framed plots that are drawn straight onto a figure.

Matplotlib's axes cost about 15 ms each to make and to draw, which adds up in a sheet of dozens.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import BboxImage
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, BboxTransform, TransformedBbox

_TICK, _GAP = 0.05, 0.05  # inches: a tick's length, and the distance of text from the frame
_Range = tuple[float, float]


class Panel:
    """A frame at `place` (left, bottom, width and height, in inches) that shows these ranges."""

    def __init__(
        self, figure: Figure, place: tuple[float, float, float, float], x: _Range, y: _Range
    ) -> None:
        self._figure, self._box, self._ranges = figure, Bbox.from_bounds(*place), (x, y)
        self._to_inches = BboxTransform(Bbox.from_extents(x[0], y[0], x[1], y[1]), self._box)
        self._inches = figure.dpi_scale_trans
        self._clip = TransformedBbox(self._box, self._inches)
        frame = Rectangle(place[:2], *place[2:], fill=False, linewidth=0.8, zorder=3)
        frame.set_transform(self._inches)
        figure.add_artist(frame)

    def plot(self, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
        """A line, which is cut off at the frame."""
        transform = self._to_inches + self._inches
        self._figure.add_artist(Line2D(x, y, transform=transform, clip_box=self._clip, **style))

    def image(self, values: np.ndarray, x: _Range, **style: Any) -> None:
        """Pixels over this range of x and the frame's whole height, the first row lowest."""
        low, high = self._ranges[1]
        box = TransformedBbox(
            Bbox.from_extents(x[0], low, x[1], high), self._to_inches + self._inches
        )
        image = BboxImage(
            box, origin="lower", interpolation="nearest", clip_box=self._clip, **style
        )
        image.set_data(values)
        self._figure.add_artist(image)
        self._figure.suppressComposite = True  # joined images would not be cut off at their frames

    def title(self, text: str, **style: Any) -> None:
        """Text above the frame."""
        self._text((self._box.x0 + self._box.x1) / 2, self._box.y1 + 1.6 * _GAP, text, **style)

    def x_ticks(self, intervals: int) -> None:
        """Ticks below and above, at round numbers that are written below."""
        box, places = self._box, []
        for value, label in _round_numbers(self._ranges[0], intervals, 1):
            places.append(x := self._to_inches.transform((value, 0))[0])
            self._text(x, box.y0 - _GAP, label, va="top")
        self._strokes(*_tick_marks(places, box.y0, box.y1))

    def y_ticks(self, intervals: int, up_to: float = 1.0) -> None:
        """Ticks on the left and right, up to this share of the height, and numbers on the left."""
        box, places = self._box, []
        for value, label in _round_numbers(self._ranges[1], intervals, up_to):
            places.append(y := self._to_inches.transform((0, value))[1])
            self._text(box.x0 - _GAP, y, label, ha="right", va="center_baseline")
        self._strokes(*_tick_marks(places, box.x0, box.x1)[::-1])

    def _strokes(self, x: np.ndarray, y: np.ndarray) -> None:
        self._figure.add_artist(
            Line2D(x, y, linewidth=0.8, color="black", transform=self._inches, zorder=3)
        )

    def _text(self, x: float, y: float, text: str, **style: Any) -> None:
        style.setdefault("ha", "center")
        style.setdefault("fontsize", 8)
        self._figure.text(x, y, text, transform=self._inches, **style)


def _round_numbers(ends: _Range, intervals: int, up_to: float) -> list[tuple[float, str]]:
    """Values in the first `up_to` of a range, with their labels."""
    values = np.asarray(MaxNLocator(intervals, steps=[1, 2, 2.5, 5, 10]).tick_values(*ends))
    shares = (values - ends[0]) / (ends[1] - ends[0])
    shown = values[(shares >= 0) & (shares <= up_to)].round(9) + 0.0  # which turns −0 into 0
    return [(value, f"{value:.7g}".replace("-", "−")) for value in shown.tolist()]


def _tick_marks(places: list[float], low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates along and across two opposite sides of one line, which NaN breaks into ticks."""
    across = [low, low + _TICK, np.nan, high - _TICK, high, np.nan]
    return np.repeat(places, len(across)), np.tile(across, len(places))
