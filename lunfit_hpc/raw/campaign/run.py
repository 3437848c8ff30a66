"""From observations to a result, keeping each table on the way."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.io.atomic import write_text
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.tables.rotations import write_rotations
from lunfit_hpc.io.tables.scales import read_scales
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.likelihood.groups import Group
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.plots.raw import gallery_figure, injection_figures
from lunfit_hpc.plots.style import save_figures
from lunfit_hpc.raw.campaign.comparison import comparison_warnings
from lunfit_hpc.raw.campaign.counting import RotationCount
from lunfit_hpc.raw.campaign.gallery import gallery
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.campaign.saturation import saturation_warnings
from lunfit_hpc.raw.campaign.search import SearchResult, search_observations
from lunfit_hpc.raw.options import InjectionOptions, RawOptions
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.verdict import verdict
from lunfit_hpc.selection import Selection
from lunfit_hpc.selection.warnings import width_warnings
from lunfit_hpc.workflow.fit import check_options
from lunfit_hpc.workflow.options import FitOptions
from lunfit_hpc.workflow.selections import estimate_selection


def run_all_stages(
    names: Sequence[str],
    out: Path,
    raw: RawOptions,
    grid: InjectionOptions,
    options: FitOptions,
    farm: Farm,
    *,
    scales: Path | None = None,
    seed: int,
    source: str | None,
    plot_format: str,
) -> tuple[Result, SearchResult]:
    """Search, measure every rotation if there is a period, inject and fit.

    The tables and their figures are written to `out` before the fit.
    """
    options = replace(options, injections=out / "injections.csv", width=len(grid.widths_ms) > 1)
    # Refuse bad options before hours of work; the observing time is not known yet.
    check_options(replace(options, obs_time=1e6 * (options.period or 1)))
    if options.unit and not scales:
        raise InputError("A run measures in S/N. For another --unit, give --scales too.")
    known = read_scales(scales, names) if scales else {}

    search = search_observations(names, raw, farm, out / "work", options.period)
    # Before the injections, so that events off the pulse's phase do not set their width.
    count = RotationCount.of(search, raw, farm, out / "work", seed) if options.period else None
    n_searched = len(search.observations)
    try:
        recovery = Campaign(search, farm, out / "work", seed).run(grid)
    except InputError as error:
        raise InputError(f"{error}{_other_way(count)}") from error
    if count and len(search.observations) < n_searched:
        count = RotationCount.of(search, raw, farm, out / "work", seed)
    _write_tables(search, recovery, raw, farm, out, plot_format)

    first = search.observations[0].metadata
    source = source or first.source_name or Path(first.label).stem
    by_label = {one.metadata.label: known[one.name] for one in search.observations if known}
    injections = recovery.injections()
    try:
        selection = estimate_selection(injections, options)
        selection.save(out / "selection.h5")
        result = _fit_detections(search, selection, by_label, options, source, seed)
    except InputError as error:
        raise InputError(
            f"{error} The tables are in {out}, for {search.obs_time:.6g} s of observing time; a "
            f"second run reuses them.{_other_way(count)}"
        ) from error
    notices = [*search.warnings(), *recovery.warnings, *saturation_warnings(search, farm)]
    if count:
        result = count.added_to(result, search, as_estimate=not options.model, seed=seed)
        # First, since they bear on the estimate.
        result = replace(result, warnings=[]).with_warnings([*count.warnings(), *result.warnings])
    result = result.with_warnings(notices)
    result = result.with_warnings(comparison_warnings(result, search, injections, by_label))
    result = replace(result, verdict=verdict(result))
    result.save(out / "result.h5")
    if result.rotations:
        write_rotations(out / "rotations.csv", result.rotations)
    save_figures(result.figures(), out, plot_format)
    return result, search


def _other_way(count: RotationCount | None) -> str:
    """What to add to an error that concerns only the detections."""
    if count is None or count.unusable:
        return ""
    return " The folded rotations do show the source: `lunfit nulling` needs no detections."


def _write_tables(
    search: SearchResult, recovery: Recovery, raw: RawOptions, farm: Farm, out: Path, suffix: str
) -> None:
    # A result left by an earlier run would not belong to these tables.
    for name in ("selection.h5", "result.h5", "rotations.csv"):
        (out / name).unlink(missing_ok=True)
    search.write(out / "pulses.csv", with_phase=search.period is not None)
    write_csv(out / "injections.csv", recovery.table)
    record = search.to_dict() | recovery.to_dict() | {"settings": raw.to_dict()}
    write_text(out / "observations.json", json.dumps(record, indent=2) + "\n")
    figures = injection_figures(recovery.table) | {"gallery": gallery_figure(gallery(search, farm))}
    save_figures(figures, out, suffix)


def _fit_detections(
    search: SearchResult,
    selection: Selection,
    scales: dict[str, float],
    options: FitOptions,
    source: str,
    seed: int,
) -> Result:
    """The paper's fit, and the flexible one. `scales` are by the observations' names in tables."""
    table = search.pulses()
    pulses = Pulses(
        table["snr"], width_ms=table["width_ms"], n_observations=len(search.observations)
    )
    seen_by: Selection | list[Group] = selection
    if scales:
        seen_by, group_of = _groups(search, selection, scales)
        groups = np.array([group_of[label] for label in table["observation"]], dtype=str)
        pulses = replace(pulses, group=groups)
    below_cut = Dataset.of(pulses, seen_by, fit_widths=options.width).n_below_cut
    result = fit_pulses(
        pulses,
        seen_by,
        replace(options, obs_time=search.obs_time),
        source=source,
        seed=seed,
        # Every false event is taken to lie under the cut, which can only lower the limit on N.
        n_real_below_cut=max(below_cut - search.most_false(), 0),
    )
    if options.width:
        return result
    return result.with_warnings(width_warnings(selection, pulses.brightness, pulses.width_ms))


def _groups(
    search: SearchResult, selection: Selection, scales: dict[str, float]
) -> tuple[list[Group], dict[str, str]]:
    """A group for each scale, and the group of each observation.

    Injections are scaled to the noise around them, so in S/N one selection serves all.
    """
    groups, group_of = [], dict[str, str]()
    for scale in dict.fromkeys(scales.values()):
        members = [one for one in search.observations if scales[one.metadata.label] == scale]
        name = members[0].metadata.label + f" and {len(members) - 1} more" * (len(members) > 1)
        groups.append(Group(name, selection, sum(one.coverage.seconds for one in members), scale))
        group_of |= {one.metadata.label: name for one in members}
    return groups, group_of
