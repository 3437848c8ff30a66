"""A panel of the detected pulses, on which fitted curves and their residuals are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from lunfit_hpc.fitting.check_of_fit import poisson_residuals
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import GroupLikelihood
from lunfit_hpc.plots.style import GREY, brightness_label, plain_log_ticks
from lunfit_hpc.results.records import Curves
from lunfit_kernels.arrays import Floats

_STEPS_PER_BIN = 6
_REACH_BELOW = 10  # a logarithmic axis starts this factor below the first bin
# Curves that rise this far above the fullest bin would flatten the detections on a linear axis.
_HIGHEST_LINEAR = 3


@dataclass(frozen=True)
class Bins:
    """The histogram of the detections, and the brightness at which curves are drawn."""

    logarithmic: bool
    fine: Floats  # the edges of the bins, each divided into steps
    counts: np.ndarray
    true: Floats  # from well below the cut

    @classmethod
    def of(cls, dataset: Dataset) -> "Bins":
        """Bins of equal width, or of equal ratio if the pulses span more than a factor of 8."""
        brightness, cut = dataset.brightness, dataset.cut
        low, high = float(brightness.min()), float(brightness.max())
        size = int(np.clip(1.3 * len(brightness) ** 0.5, 6, 45)) * _STEPS_PER_BIN + 1
        if logarithmic := 0 < 8 * low < high:
            fine = np.geomspace(cut if cut > low / 2 else low, high * 1.01, size)
            true = np.geomspace(fine[0] / _REACH_BELOW, fine[-1], 400)
        else:
            span = high - low or 2 * abs(high) or 1.0
            fine = np.linspace(max(cut, low - 0.2 * span), high + 0.1 * span, size)
            true = np.linspace(min(fine[0], 0.0), fine[-1], 800)[1:]  # g is 0 at 0 itself
        return cls(logarithmic, fine, np.histogram(brightness, fine[::_STEPS_PER_BIN])[0], true)

    @property
    def edges(self) -> Floats:
        """The edges of the histogram's bins."""
        return self.fine[::_STEPS_PER_BIN]

    @property
    def centres(self) -> Floats:
        """The centres of the histogram's bins."""
        return self.fine[_STEPS_PER_BIN // 2 :: _STEPS_PER_BIN]


def intrinsic(curves: Curves, n_total: Floats, bins: Bins) -> Floats:
    """(samples, `bins.true`): N g(t), in pulses per bin. `n_total` pairs with the curves."""
    model, thetas = curves
    first, second = bins.edges[:2]
    width = bins.true * np.log(second / first) if bins.logarithmic else second - first
    return n_total[: len(thetas), None] * model.density.curves(bins.true, thetas) * width


class DetectionsPanel:
    """The histogram, the cut and the selection in `main`, over the residuals of each fit."""

    def __init__(self, place: SubFigure, dataset: Dataset, bins: Bins, title: str) -> None:
        self._place, self._dataset, self._bins, self.peak = place, dataset, bins, 0.0
        self.main, self._residuals = place.subplots(2, 1, sharex=True, height_ratios=(3.2, 1))
        counts = bins.counts
        self.main.stairs(counts, bins.edges, fill=True, color="0.86", label="detected pulses")
        self.main.errorbar(bins.centres, counts, counts**0.5, fmt="none", color=GREY, linewidth=0.8)
        self.main.set_title(title, fontsize=11)

    def add_fit(
        self,
        curves: Curves,
        likelihoods: Sequence[GroupLikelihood],
        name: str,
        p_value: float | None,
        colour: str,
    ) -> None:
        """Draw the detections that a fit predicts, with their 68 % band, and the residuals."""
        (model, thetas), bins = curves, self._bins
        fractions = [
            seen.share * seen.bin_fractions(model, thetas, bins.fine) for seen in likelihoods
        ]
        totals = [seen.share * seen.integrate(model, thetas)[1][:, None] for seen in likelihoods]
        if self._dataset.steady:
            expected = self._dataset.n_detected * np.sum(fractions, axis=0) / sum(totals)
        else:
            counts = np.array([len(seen.brightness) for seen in likelihoods])
            expected = np.tensordot(counts, np.array(fractions) / np.maximum(totals, 1e-300), 1)
        low, middle, high = np.quantile(expected * _STEPS_PER_BIN, [0.16, 0.5, 0.84], axis=0)
        steps = (bins.fine[1:] + bins.fine[:-1]) / 2
        if p_value is not None:
            name += f" ($p$ = {p_value:.2g})" if p_value > 1e-3 else " ($p$ < 0.001)"
        self.main.plot(steps, middle, color=colour, label=name)
        self.main.fill_between(steps, low, high, color=colour, alpha=0.25, linewidth=0)
        in_bins = expected.mean(axis=0).reshape(-1, _STEPS_PER_BIN).sum(axis=1)
        residuals = poisson_residuals(bins.counts, np.maximum(in_bins, 1e-300))
        self._residuals.plot(bins.centres, residuals, "o", color=colour, markersize=3)

    def make_room_for(self, curve: Floats) -> None:
        """Raise `peak` to the top of a curve over `bins.true`, leaving out any spike at 0."""
        self.peak = max(self.peak, curve[self._bins.true >= self._dataset.cut / _REACH_BELOW].max())

    def finish(self, unit: str, peak: float) -> None:
        """Draw the cut, the selection and the legend, with room for curves up to `peak`."""
        main, residuals, true = self.main, self._residuals, self._bins.true
        if true[0] < self._dataset.cut:
            main.axvline(self._dataset.cut, color=GREY, linewidth=0.8, linestyle="-.", label="cut")
        main.plot([], [], ":", color="black", label="selection")
        _selection_axis(main, self._dataset, true)
        fullest, left = self._bins.counts.max(), min(true[0], 0.0)
        if self._bins.logarithmic:
            main.set_xscale("log")
            plain_log_ticks(residuals.xaxis, left := true[0], true[-1])
        if self._bins.logarithmic or peak > _HIGHEST_LINEAR * fullest:
            top = 5 * max(fullest, min(peak, 1000 * fullest))
            main.set(yscale="log", ylim=(min(0.5, fullest / 50), top))
        else:
            main.set_ylim(0, 1.4 * max(fullest + fullest**0.5, peak))
        main.set(xlim=(left, true[-1]), ylabel="pulses per bin")
        # Outside, since the pulses and the curves may lie anywhere.
        self._place.legend(loc="outside lower center", ncols=3, fontsize=9, columnspacing=1.2)
        residuals.axhspan(-2, 2, color="0.92", zorder=0)
        residuals.axhline(0, color="black", linewidth=0.6)
        reach = min(max(3.5, *np.abs(residuals.get_ylim())), 15)
        residuals.set(
            xlabel=brightness_label(unit), ylabel=r"residual ($\sigma$)", ylim=(-reach, reach)
        )


def _selection_axis(main: Axes, dataset: Dataset, brightness: Floats) -> None:
    pairs = zip(dataset.pools, dataset.likelihoods, strict=True)
    chance = sum(seen.share * group.selection(brightness / group.scale) for group, seen in pairs)
    main.tick_params(which="both", right=False)
    axes: Any = main.twinx()
    axes.plot(brightness, chance, ":", color="black")
    axes.set(ylim=(0, 1.05), ylabel="probability of detection")
