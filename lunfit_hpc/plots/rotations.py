"""The figures of every rotation: the stack, the mean profiles, the energies and their histogram."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from lunfit_hpc.plots.style import BLUE, GREY, LINEAR_RANGE, ORANGE, RED, plain, styled
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_kernels.arrays import Floats

_PANEL_ROWS, _MOST_PANELS = 200, 3  # so that each rotation of the stack is a few pixels high
_MOST_POINTS = 40_000
_MOST_NAMES = 6
_NULL_COLOURS = LinearSegmentedColormap.from_list("nulls", [BLUE, "0.8", RED]).with_extremes(
    bad="white"
)


def rotation_figures(rotations: EveryRotation) -> dict[str, Figure]:
    """`stack` and `profiles`, where the phases are known; `energies`; and `histogram`."""
    return {name: draw() for name, draw in planned_rotation_figures(rotations).items()}


def planned_rotation_figures(rotations: EveryRotation) -> dict[str, Callable[[], Figure]]:
    """For each of `rotation_figures`, the call that makes it."""
    makers = {"energies": energies_figure, "histogram": histogram_figure}
    if rotations.stack is not None and rotations.profiles is not None:
        makers = {"stack": stack_figure, "profiles": profiles_figure} | makers
    return {name: partial(make, rotations) for name, make in makers.items()}


@styled
def stack_figure(rotations: EveryRotation) -> Figure:
    """Single rotations against phase, with a strip beside them that marks the nulls."""
    stack, numbers, profiles = rotations.stack, rotations.stack_rotations, rotations.profiles
    assert stack is not None and numbers is not None and profiles is not None
    first, last = _phases_shown(profiles[2])
    # Bins much narrower than the pulse would hide it in their noise.
    factor = max(round(np.count_nonzero(profiles[2] > 0.5) / 10), (last - first) // 96, 1)
    last -= (last - first) % factor
    image = stack[:, first:last].reshape(len(stack), -1, factor).sum(axis=2) / factor**0.5
    finite = image[np.isfinite(image)]
    # The scale ends low, since it is the faint pulses that must be told from the nulls.
    top = float(np.quantile(finite, 0.99).clip(4, 10)) if finite.size else 4.0

    runs = _runs_shown(numbers, rotations.null_probability[numbers])
    figure = Figure(figsize=(1.6 + 1.9 * max(len(runs), 1.5), 6.4))
    panels = figure.subplots(1, 2 * len(runs), width_ratios=[7, 1] * len(runs))
    for rows, main, strip in zip(runs, panels[::2], panels[1::2], strict=True):
        span = (numbers[rows[0]] - 0.5, numbers[rows[-1]] + 0.5)
        style = {"aspect": "auto", "origin": "lower", "interpolation": "none"}
        phases = (first / stack.shape[1], last / stack.shape[1])
        main.set_facecolor("#FBEFD0")  # seen where rotations are missing
        shades = main.imshow(
            image[rows], "Greys", vmin=-0.5, vmax=top, extent=(*phases, *span), **style
        )
        chances = rotations.null_probability[numbers[rows], None]
        marks = strip.imshow(chances, _NULL_COLOURS, vmin=0, vmax=1, extent=(0, 1, *span), **style)
        strip.set(xticks=[], yticks=[])
        main.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
        main.yaxis.set_major_locator(MaxNLocator(integer=True))
        main.set_xlabel("pulse phase")
        for join in _joins(rotations):
            if span[0] < join < span[1]:
                main.axhline(join, color=ORANGE, linewidth=1)
    panels[0].set_ylabel("rotation")
    bar = {"ax": panels, "aspect": 40, "pad": 0.02}
    figure.colorbar(shades, label="intensity / noise", extend="max", **bar)
    figure.colorbar(marks, label="null probability (strips)", location="top", shrink=0.6, **bar)
    return figure


def _phases_shown(weights: Floats) -> tuple[int, int]:
    """The bins that emit, with as many again on each side."""
    bins = np.flatnonzero(weights > 0.05)
    if not len(bins):
        return 0, len(weights)
    margin = max(int(np.ptp(bins)), len(weights) // 25, 4)
    return max(int(bins[0]) - margin, 0), min(int(bins[-1]) + 1 + margin, len(weights))


def _runs_shown(numbers: np.ndarray, null_probability: Floats) -> list[np.ndarray]:
    """For each panel, rows of the stack that are consecutive rotations.

    Where there are too many, they are spread over those that show both pulses and nulls.
    """
    runs = [
        part
        for run in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers) != 1) + 1)
        for part in np.array_split(run, -(-len(run) // _PANEL_ROWS))
    ]

    mixed = [
        rows
        for rows in runs
        if (null_probability[rows] < 0.5).any() and (null_probability[rows] > 0.5).any()
    ]
    runs = mixed if len(runs) > _MOST_PANELS and mixed else runs
    count = min(len(runs), _MOST_PANELS)
    return [runs[(2 * index + 1) * len(runs) // (2 * count)] for index in range(count)]


@styled
def profiles_figure(rotations: EveryRotation) -> Figure:
    """The mean profile of the pulses above that of the nulls, each with the error of a bin."""
    assert rotations.profiles is not None and rotations.stack_rotations is not None
    pulses, nulls, weights = rotations.profiles
    phase = (np.arange(len(weights)) + 0.5) / len(weights)
    chances = rotations.null_probability[rotations.stack_rotations]
    figure = Figure(figsize=(6.4, 4.8))
    panels = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    kinds = (
        ("pulses", pulses, np.nansum(1 - chances), BLUE),
        ("nulls", nulls, np.nansum(chances), RED),
    )
    for axes, (name, profile, count, colour) in zip(panels, kinds, strict=True):
        axes.fill_between(
            phase,
            0,
            1,
            where=weights > 0.05,
            transform=axes.get_xaxis_transform(),
            color="0.92",
            linewidth=0,
            label="phases summed" if name == "pulses" else None,
        )
        if count < 1 or not np.isfinite(profile).any():
            axes.text(0.25, 0.5, f"no {name}", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
            continue
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(phase, profile, color=colour, linewidth=1, label=f"{count:,.0f} {name}")
        if name == "nulls":
            error = np.nansum(chances**2) ** 0.5 / count
            axes.hlines([-error, error], 0, 1, "black", ":", linewidth=0.8, label="±1σ")
            reach = max(6 * error, 1.2 * np.nanmax(abs(profile)))
            axes.set_ylim(-0.75 * reach, reach)
        axes.legend(loc="upper left", ncols=1 if name == "pulses" else 2)
    panels[1].set(xlabel="pulse phase", xlim=(0, 1))
    figure.supylabel("mean intensity / noise of one rotation", fontsize=11)
    return figure


@styled
def energies_figure(rotations: EveryRotation) -> Figure:
    """Each rotation's energy, coloured by its null probability, with the pulses' fitted mean."""
    energy, chances = rotations.energy, rotations.null_probability
    shown = np.flatnonzero(np.isfinite(energy))
    if len(shown) > _MOST_POINTS:
        # An even sample, and the brightest: a sparse source's few pulses must not be thinned away.
        brightest = shown[np.argsort(energy[shown])[-_MOST_POINTS // 20 :]]
        shown = np.union1d(shown[:: len(shown) // _MOST_POINTS + 1], brightest)
    in_seconds = rotations.time is not None and len(rotations.observations) == 1
    place = rotations.time if in_seconds else np.arange(len(energy))
    assert place is not None

    pulse = chances[shown] < 0.5  # the rarer kind gets the larger dots
    figure = Figure(figsize=(7.2, 3.8))
    axes = figure.subplots()
    dots = axes.scatter(
        place[shown],
        energy[shown],
        c=chances[shown],
        s=np.clip(6000 / np.where(pulse, pulse.sum(), len(pulse) - pulse.sum()), 1.5, 16),
        linewidths=0,
        vmin=0,
        vmax=1,
        cmap=_NULL_COLOURS,
        rasterized=True,
    )
    joins = _joins(rotations)
    if rotations.mean_pulse_energy and not rotations.unusable:
        breaks = np.searchsorted(shown, joins)
        mean = np.insert(rotations.gain[shown] * rotations.mean_pulse_energy, breaks, np.nan)
        times = np.insert(place[shown].astype(float), breaks, np.nan)
        axes.plot(times, mean, color="black", linewidth=1.3, label="mean pulse energy × gain")
        axes.legend(loc="upper right", frameon=True, edgecolor="none", framealpha=0.8)
    for join in joins if len(joins) < 100 else []:
        axes.axvline(join, color="0.75", linewidth=0.6, zorder=0)
    if 0 < len(joins) < _MOST_NAMES:
        edges = np.array([0, *joins, len(energy)])
        middles = (edges[1:] + edges[:-1]) / 2
        names = [
            plain(rotations.observations[i].name)
            for i in rotations.observation[middles.astype(int)]
        ]
        above = axes.secondary_xaxis("top")
        above.set_xticks(middles, [name.rpartition("/")[2][-22:] for name in names], fontsize=8)
        above.tick_params(length=0)
    low, high = min(energy[shown].min(), -4), max(energy[shown].max(), 4)
    _scale_energy(axes, "y", max(low, -10) - 0.5, high * 1.15)
    axes.margins(x=0.005)
    axes.set(xlabel="time (s)" if in_seconds else "rotation", ylabel="energy / noise")
    figure.colorbar(dots, ax=axes, label="null probability", pad=0.02)
    return figure


@styled
def histogram_figure(rotations: EveryRotation) -> Figure:
    """The energies on and off the pulse, the fit with its two terms, and its residuals."""
    lower, upper, on, off, nulls, pulses = rotations.histogram
    edges, widths, middles = np.append(lower, upper[-1]), upper - lower, (lower + upper) / 2
    total = nulls + pulses
    figure = Figure(figsize=(6.4, 5.2))
    main, below = figure.subplots(2, sharex=True, height_ratios=(3.2, 1))
    main.stairs(on / widths, edges, fill=True, color="0.86", label="on the pulse")
    main.errorbar(middles, on / widths, np.sqrt(on) / widths, fmt="none", color=GREY, linewidth=0.8)
    main.stairs(off / widths, edges, color=ORANGE, linewidth=1, label="off the pulse")
    # The last bin's expected count includes all brighter rotations, so it is no density.
    for label, counts, style in (
        ("fit", total, {"color": "black"}),
        ("its nulls", nulls, {"color": RED, "linestyle": "--"}),
        ("its pulses", pulses, {"color": BLUE, "linestyle": ":", "linewidth": 2}),
    ):
        main.plot(middles[:-1], (counts / widths)[:-1], label=label, **style)
    seen = np.flatnonzero((on > 0) | (off > 0.5))
    floor, ceiling = 0.3 / widths[seen].max(), (np.maximum(on, off) / widths).max()
    main.set(yscale="log", ylim=(floor, ceiling * 2.5), ylabel="rotations per unit of energy")
    measured = rotations.mean_null_length is not None
    title = f"nulling fraction {rotations.nulling_fraction}" if measured else None
    main.legend(loc="upper right", title=title, labelspacing=0.3, alignment="left")

    # Differences of square roots are close to unit normal even where few rotations are expected.
    residuals = np.sqrt(on) + np.sqrt(on + 1) - np.sqrt(4 * total + 1)
    reach = max(3.5, 1.15 * abs(residuals).max())
    below.axhspan(-1, 1, color="0.92", linewidth=0)
    filled = (on > 0) | (total > 0.1)
    below.plot(middles[filled], residuals[filled], "o", color="black", markersize=3)
    below.set(xlabel="energy / noise", ylabel="residual (σ)", ylim=(-reach, reach))
    _scale_energy(below, "x", lower[seen[0]] - 0.5, max(upper[seen[-1]], 10))
    return figure


def _joins(rotations: EveryRotation) -> list[float]:
    """Where one observation ends and the next begins, in rotations."""
    return (np.flatnonzero(np.diff(rotations.observation)) + 0.5).tolist()


def _scale_energy(axes: Axes, which: str, low: float, high: float) -> None:
    """Set an axis of energy, in units of the noise, to show both the nulls and the brightest."""
    if high - low > LINEAR_RANGE:
        getattr(axes, f"set_{which}scale")("asinh", linear_width=5)
        ticks = [10**power * step for power in range(1, 10) for step in (1, 3)[: 1 + (high < 2e3)]]
        axis = getattr(axes, f"{which}axis")
        axis.set_ticks([-3, 0, 3, *(tick for tick in ticks if tick < high)])
        axis.set_ticks([], minor=True)
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set(**{f"{which}lim": (low, high)})
