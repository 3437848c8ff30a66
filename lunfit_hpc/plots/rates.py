"""The source's rate: above each brightness, and in each observation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lunfit_hpc.core.formatting import as_latex, with_unit
from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.fitting.above import rates_above
from lunfit_hpc.plots.style import (
    COLOURS,
    GREEN,
    GREY,
    MOST_MODELS,
    brightness_label,
    plain,
    plain_log_ticks,
    styled,
)
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.rates import Above, none_seen_limit
from lunfit_hpc.results.records import Curves
from lunfit_hpc.results.result import Result
from lunfit_kernels.arrays import Floats

_POINTS = 10  # at which the corrected rate is drawn
_MOST_STEPS = 2000  # of the observed curve
_CURVE_POINTS, _TAIL_POINTS, _TAIL_REACH = 500, 150, 1e9
_MOST_NAMES = 30  # of groups, along an axis


@styled
def cumulative_figure(result: Result) -> Figure:
    """The rate of pulses above each brightness, as observed and as corrected, with the fits.

    Without an observing time it shows their number.
    """
    seen = np.sort(result.dataset.brightness)
    seen, hours = seen[seen > 0], (result.obs_time or 3600) / 3600
    chosen = result.above.brightness if result.above else seen[0]
    low, high = min(seen[0], chosen) / 1.5, np.clip(chosen, seen[-1], 100 * seen[-1]) * 1.5
    figure = Figure(figsize=(6.6, 5.6))
    axes = figure.subplots()

    ranks = np.unique(np.geomspace(1, len(seen), _MOST_STEPS).round().astype(int))[::-1]
    edges = np.append(low, seen[len(seen) - ranks])
    axes.stairs(ranks / hours, edges, color=GREY, linewidth=1.6, label="observed", zorder=3)
    highest = _draw_corrected(axes, result, seen)
    _draw_fits(axes, result, np.geomspace(low, high, _CURVE_POINTS), hours)
    if result.above and chosen < high:
        _draw_power_law(axes, result.above, high, hours)
        place = plain(with_unit(chosen, result.unit))
        axes.axvline(chosen, color=GREY, linewidth=0.8, linestyle="-.", label=place)

    what = (
        "rate above that brightness (per hour)"
        if result.obs_time
        else "pulses above that brightness"
    )
    axes.set(xscale="log", yscale="log", xlabel=brightness_label(result.unit), ylabel=what)
    axes.set(xlim=(low, high), ylim=(0.3 / hours, 2.5 * max(highest, len(seen) / hours)))
    plain_log_ticks(axes.xaxis, low, high)
    plain_log_ticks(axes.yaxis, *axes.get_ylim())
    axes.set_title(plain(result.source or ""))
    figure.legend(loc="outside lower center", ncols=3, fontsize=9, columnspacing=1.2)
    return figure


def _draw_corrected(axes: Axes, result: Result, seen: Floats) -> float:
    """`above` at several brightnesses, with Poisson errors. Returns the highest rate."""
    theta, seconds = None, result.obs_time or 3600
    if result.settings.width:
        samples = result.models[result.best_model].samples
        theta = np.array([np.median(samples[name]) for name in WIDTH_PARAMETERS])
    places = np.unique(np.geomspace(seen[0], seen[-min(len(seen), 3)], _POINTS)).tolist()
    records = (
        rates_above(result.dataset, place, seconds, theta=theta, fixed_selection=True)
        for place in places
    )
    aboves = [each.above for each in records if each and each.above.n_pulses]
    rates = [above.rate_per_hour for above in aboves if above.rate_per_hour]
    _error_bars(axes, [above.brightness for above in aboves], rates, "corrected")
    return max((rate.median for rate in rates), default=0.0)


def _error_bars(axes: Axes, places: list[float], rates: list[Interval], label: str) -> None:
    middle, lower, upper = np.reshape([(r.median, r.lower, r.upper) for r in rates], (-1, 3)).T
    errors = middle - lower, upper - middle
    axes.errorbar(
        places, middle, errors, fmt="o", color="black", ms=3.5, lw=0.9, label=label, zorder=4
    )


def _draw_fits(axes: Axes, result: Result, brightness: Floats, hours: float) -> None:
    estimate = result.from_detections or result.estimate
    if estimate.curves is not None:
        counts = _emitted_above(estimate.curves, estimate.samples["N"], brightness) / hours
        band = np.quantile(counts, [0.1587, 0.8413], axis=0)
        axes.fill_between(brightness, *band, color=GREEN, alpha=0.3, lw=0, label="flexible, 68 %")
    colours = (colour for colour in COLOURS if colour != GREEN)
    for colour, fitted in zip(colours, result.ranked_models[:MOST_MODELS], strict=False):
        counts = _emitted_above(fitted.curves, fitted.samples["N"], brightness) / hours
        label = f"{fitted.name} model"
        axes.plot(brightness, np.median(counts, axis=0), color=colour, lw=1.1, label=label)


def _emitted_above(curves: Curves, n_total: Floats, brightness: Floats) -> Floats:
    """(samples, brightness): N ∫ g dt from each brightness up."""
    model, thetas = curves
    tail = brightness[-1] * _TAIL_REACH ** (np.linspace(0, 1, _TAIL_POINTS)[1:] ** 2)
    t = np.append(brightness, tail)
    per_log = model.density.curves(t, thetas) * t
    pieces = (per_log[:, 1:] + per_log[:, :-1]) / 2 * np.diff(np.log(t))
    above = np.cumsum(pieces[:, ::-1], axis=1)[:, ::-1]
    return n_total[: len(thetas), None] * above[:, : len(brightness)]


def _draw_power_law(axes: Axes, above: Above, high: float, hours: float) -> None:
    if above.slope is None:
        return
    ends = np.array([above.brightness, high])
    rates = above.n_pulses * above.correction / hours * (ends / ends[0]) ** (1 - above.slope.median)
    label = rf"slope $\alpha$ = {as_latex(str(above.slope))}"
    label += "" if above.is_power_law else " (no power law)"
    axes.plot(ends, rates, "--", color="black", linewidth=1, label=label)


@styled
def observations_figure(result: Result) -> Figure:
    """Each group's rate above the result's brightness, against its date if it has one."""
    assert result.above and result.above.rate_per_hour and result.group_summaries
    groups, mean = result.group_summaries, result.above.rate_per_hour
    figure = Figure(figsize=(6.6, 4.2))
    axes = figure.subplots()
    places = [group.start_mjd for group in groups.values() if group.start_mjd is not None]
    if len(places) == len(groups):
        axes.set_xlabel("start of the observation (MJD)")
        axes.ticklabel_format(axis="x", useOffset=False)
    else:
        places = list(range(1, len(groups) + 1))
        axes.set(xlabel="observation", xlim=(0.5, len(groups) + 0.5))
        if len(groups) <= _MOST_NAMES:
            axes.set_xticks(places, [plain(name[:24]) for name in groups], rotation=30, ha="right")

    rates = [
        (place, group.rate_above_per_hour)
        for place, group in zip(places, groups.values(), strict=True)
        if group.rate_above_per_hour
    ]
    if seen := [(place, rate) for place, rate in rates if rate.median]:
        _error_bars(axes, [place for place, _ in seen], [rate for _, rate in seen], "68 %")
        axes.axhspan(mean.lower, mean.upper, color=GREEN, alpha=0.2, lw=0, label="mean, 68 %")
        axes.axhline(mean.median, color=GREEN, linewidth=1)
    if limits := [(place, none_seen_limit(rate)) for place, rate in rates if not rate.median]:
        axes.plot(*np.transpose(limits), "v", color=GREY, mfc="none", ms=5, label="95 % limit")
    place = plain(with_unit(result.above.brightness, result.unit))
    axes.set(
        yscale="log", ylabel=f"rate above {place} (per hour)", title=plain(result.source or "")
    )
    plain_log_ticks(axes.yaxis, *axes.get_ylim())
    figure.legend(loc="outside lower center", ncols=3, fontsize=9)
    return figure
