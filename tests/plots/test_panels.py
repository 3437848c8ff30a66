"""Panels put their data and their labels where matplotlib's own axes would."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from lunfit_hpc.plots.panels import Panel


def test_an_image_is_placed_by_its_range_and_cut_off_at_the_frame():
    figure = Figure(figsize=(4, 3), dpi=100)
    panel = Panel(figure, (1, 1, 2, 1), (-10, 10), (400, 800))
    panel.image(np.array([[0.0, 0], [0, 1]]), (-30, 20), cmap="gray_r")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    dark = np.asarray(canvas.buffer_rgba())[::-1, :, 0] < 128
    # The dark pixel starts at x = −5, and has the upper half of the height.
    assert dark[153:197, 153:297].all() and not dark[103:197, 103:147].any()
    assert not dark[103:147, 103:297].any() and not dark[:, 303:].any()


def test_labels_stand_beside_their_values():
    figure = Figure(figsize=(4, 3))
    panel = Panel(figure, (1, 1, 2, 1), (-0.25, 0.25), (400, 800))
    panel.x_ticks(4)
    panel.y_ticks(4, up_to=0.9)
    places = {text.get_text(): text.get_position() for text in figure.texts}
    assert list(places) == ["−0.2", "0", "0.2", "400", "500", "600", "700"]
    assert places["−0.2"][0] == pytest.approx(1.2) and places["700"][1] == pytest.approx(1.75)
