"""The figures of a result: the pulses with the fitted curves, and corner plots."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure, SubFigure

from lunfit_hpc.plots.corner import corner_figure
from lunfit_hpc.plots.detections import Bins, DetectionsPanel, intrinsic
from lunfit_hpc.plots.estimate import draw_estimate
from lunfit_hpc.plots.rates import cumulative_figure, observations_figure
from lunfit_hpc.plots.rotations import planned_rotation_figures
from lunfit_hpc.plots.selection import selection_figure
from lunfit_hpc.plots.style import COLOURS, MOST_MODELS, plain, styled
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import supposing


def result_figures(result: Result) -> dict[str, Figure]:
    """By name, each figure that the result has the data for.

    They are those of every rotation, `fit`, `cumulative`, `observations`, `corner_<model>`, and
    `selection` or `selection_<number>`.
    """
    return {name: draw() for name, draw in planned_figures(result).items()}


def planned_figures(result: Result) -> dict[str, Callable[[], Figure]]:
    """For each of `result_figures`, the call that makes it, so that workers can share them."""
    plans = planned_rotation_figures(result.rotations) if result.rotations else {}
    plans |= {"fit": partial(fit_figure, result)} if result.n_detected else {}
    if (result.dataset.brightness > 0).any():
        plans["cumulative"] = partial(cumulative_figure, result)
    if len(result.groups) > 1 and result.above:
        plans["observations"] = partial(observations_figure, result)
    plans |= {f"corner_{name}": partial(corner_figure, result, name) for name in result.models}
    selections = list(dict.fromkeys(group.selection for group in result.groups))
    unit = result.unit if all(group.scale == 1 for group in result.groups) else None
    if len(selections) == 1:
        return plans | {"selection": partial(selection_figure, selections[0], unit)}
    measured = [(n, s) for n, s in enumerate(selections, 1) if s.injections is not None]
    return plans | {f"selection_{n}": partial(selection_figure, s, unit) for n, s in measured[:12]}


@styled
def fit_figure(result: Result) -> Figure:
    """The estimate's flexible luminosity function, if it has one, and the models beside it."""
    estimate = result.from_detections or result.estimate
    bins, flexible = Bins.of(result.dataset), estimate.curves is not None
    figure = Figure(figsize=(11.6 if flexible else 6.6, 5.8))
    places = figure.subfigures(1, 1 + flexible, squeeze=False)[0]
    panels = [draw_estimate(places[0], result, estimate, bins)] if flexible else []
    panels.append(_draw_models(places[-1], result, bins))
    peak = max(panel.peak for panel in panels)
    for panel in panels:
        panel.finish(result.unit, peak)
    if result.source:
        figure.suptitle(plain(result.source))
    return figure


def _draw_models(place: SubFigure, result: Result, bins: Bins) -> DetectionsPanel:
    """Each model's fit to the detections, and the median of its luminosity function."""
    ranked = result.ranked_models[:MOST_MODELS]
    title = plain(supposing([model.name for model in ranked]))
    if len(ranked) < len(result.models):
        title = f"the best {len(ranked)} of the {len(result.models)} models fitted"
    panel = DetectionsPanel(place, result.dataset, bins, title)
    for colour, fitted in zip(COLOURS, ranked, strict=False):
        likelihoods = result.dataset.likelihoods
        panel.add_fit(fitted.curves, likelihoods, fitted.name, fitted.fit_p_value, colour)
        curves = intrinsic(fitted.curves, fitted.samples["N"], bins)
        median = np.median(curves, axis=0)
        if not fitted.curves.model.is_smooth:
            # Each sample has its edge elsewhere, so their median would be a staircase that the
            # model cannot make. The sample that lies nearest to it is drawn in its place.
            median = curves[((np.sqrt(curves) - np.sqrt(median)) ** 2).sum(axis=1).argmin()]
        panel.main.plot(bins.true, median, "--", color=colour, linewidth=1)
        if fitted is ranked[0]:
            panel.make_room_for(median)
    panel.main.plot([], [], "--", color="black", linewidth=1, label="intrinsic")
    return panel
