"""The figure of Ritchings' method and the mixture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lunfit_hpc.nulling.classical import ClassicalFit
from lunfit_hpc.plots.style import BLUE, GREEN, GREY, LINEAR_RANGE, RED, styled


@styled
def nulling_figure(result: ClassicalFit) -> Figure:
    """The histograms of energy on and off the pulse, with both methods' fits."""
    figure = Figure(figsize=(6.4, 3.8))
    _histograms(figure.subplots(), result)
    return figure


def _scale_energy(axes: Axes, result: ClassicalFit) -> np.ndarray:
    """Set the axis to show the nulls and the brightest pulse, and return its ends."""
    noise = result.noise
    ends = np.array([min(result.on.min(), noise.mean - 4 * noise.rms), result.energy[-1]])
    ends[1] += 0.05 * np.ptp(ends)
    if np.ptp(ends) > LINEAR_RANGE * noise.rms:
        axes.set_xscale("asinh", linear_width=3 * noise.rms)
        decades = np.arange(np.ceil(np.log10(3 * noise.rms)), np.log10(np.abs(ends).max()))
        axes.set_xticks([0, *10**decades])
    axes.set_xlim(*ends)
    return ends


def _histograms(axes: Axes, result: ClassicalFit) -> None:
    ends, count = _scale_energy(axes, result), len(result.on)
    scale = axes.xaxis.get_transform()
    first, last = scale.transform(ends)
    marks = np.linspace(first, last, int(np.clip(2 * np.sqrt(count), 20, 70)))
    edges = scale.inverted().transform(marks)

    def per_bin(density: np.ndarray) -> np.ndarray:
        stretch = np.gradient(result.energy, scale.transform(result.energy))
        return count * density * stretch * (marks[1] - marks[0])

    def label(name: str, interval: dict[str, float]) -> str:
        median = interval["median"]
        errors = f"^{{+{interval['upper'] - median:.3f}}}_{{-{median - interval['lower']:.3f}}}"
        return f"{name}: NF = ${median:.3f}{errors}$"

    on, off = (np.histogram(energy, edges)[0] for energy in (result.on, result.off))
    axes.stairs(on, edges, fill=True, color=GREY, alpha=0.3, label="on pulse")
    scaled = off * result.ritchings["median"] * count / len(result.off)
    axes.stairs(
        scaled, edges, color=RED, label=label("off pulse × NF, Ritchings", result.ritchings)
    )
    total = result.null_density + result.emission_density
    axes.plot(result.energy, per_bin(total), color="black", label=label("mixture", result.mixture))
    axes.plot(result.energy, per_bin(result.null_density), "--", color=BLUE, label="its nulls")
    axes.plot(result.energy, per_bin(result.emission_density), ":", color=GREEN, label="its pulses")
    axes.set(xlabel="energy", ylabel="rotations per bin", yscale="log")
    axes.set_ylim(0.5, on.max() ** 1.5 * 3)
    axes.legend(loc="upper center", ncols=2, labelspacing=0.2)
