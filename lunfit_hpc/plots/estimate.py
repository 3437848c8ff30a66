"""The flexible luminosity function behind an estimate, whose band opens below the cut."""

import numpy as np
from matplotlib.figure import SubFigure

from lunfit_hpc.models.flexible import FlexibleDensity
from lunfit_hpc.plots.detections import Bins, DetectionsPanel, intrinsic
from lunfit_hpc.plots.style import GREEN
from lunfit_hpc.results.estimate import Estimate
from lunfit_hpc.results.intervals import LEVELS
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import METHODS


def draw_estimate(
    place: SubFigure, result: Result, estimate: Estimate, bins: Bins
) -> DetectionsPanel:
    """The 68 % and 95 % bands of N g(t), and the fit to the result's detections."""
    curves = estimate.curves
    assert curves is not None and isinstance(curves.model.density, FlexibleDensity)
    role = "the estimate" if estimate is result.estimate else "the detections alone"
    panel = DetectionsPanel(place, result.dataset, bins, f"{role}, {METHODS['flexible']}")
    likelihoods = result.dataset.on_grid(curves.model.density.grid)
    panel.add_fit(curves, likelihoods, "flexible", estimate.fit_p_value, "black")

    points = np.quantile(intrinsic(curves, estimate.samples["N"], bins), [*LEVELS.values()], axis=0)
    band = dict(zip(LEVELS, points, strict=True))
    for ending, opacity, label in (("", 0.45, "68 %"), ("95", 0.18, "95 %")):
        ends = band[f"lower{ending}"], band[f"upper{ending}"]
        style = {"color": GREEN, "alpha": opacity, "linewidth": 0}
        panel.main.fill_between(bins.true, *ends, label=f"intrinsic, {label}", **style)
    panel.main.plot(bins.true, band["median"], "--", color=GREEN, linewidth=1)
    panel.make_room_for(band["upper"])
    return panel
