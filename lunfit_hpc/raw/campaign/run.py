"""From observations to a result, keeping each table on the way."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.fitting.fit import fit_pulses
from lunfit_hpc.io.atomic import write_text
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.plots.raw import gallery_figure, injection_figures
from lunfit_hpc.plots.style import save_figures
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.search import SearchResult, search_observations
from lunfit_hpc.raw.options import InjectionOptions, RawOptions
from lunfit_hpc.results.result import Result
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
    seed: int,
    source: str | None,
    plot_format: str,
) -> tuple[Result, SearchResult]:
    """Search, inject and fit. The tables and their figures are written to `out` before the fit."""
    options = replace(options, injections=out / "injections.csv", width=len(grid.widths_ms) > 1)
    # Refuse bad options before hours of work; the observing time is not known yet.
    check_options(replace(options, obs_time=1e6 * (options.period or 1)))
    search = search_observations(names, raw, farm, out / "work", options.period)
    recovery = Campaign(search, farm, out / "work", seed).run(grid)

    # A result left by an earlier run would not belong to these tables.
    for name in ("selection.h5", "result.h5"):
        (out / name).unlink(missing_ok=True)
    search.write(out / "pulses.csv")
    write_csv(out / "injections.csv", recovery.table)
    record = search.to_dict() | recovery.to_dict() | {"settings": raw.to_dict()}
    write_text(out / "observations.json", json.dumps(record, indent=2) + "\n")
    gallery = gallery_figure(search.gallery(farm))
    save_figures(injection_figures(recovery.table) | {"gallery": gallery}, out, plot_format)

    options = replace(options, obs_time=search.obs_time)
    table, first = search.pulses(), search.observations[0].metadata
    pulses = Pulses(
        table["snr"], width_ms=table["width_ms"], n_observations=len(search.observations)
    )
    source = source or first.source_name or Path(first.label).stem
    try:
        selection = estimate_selection(recovery.injections(), options)
        selection.save(out / "selection.h5")
        result = fit_pulses(pulses, selection, options, source=source, seed=seed)
    except InputError as error:
        raise InputError(
            f"{error} The tables are in {out}, for {search.obs_time:.6g} s of observing time; a "
            "second run reuses them."
        ) from error
    notices = search.warnings() + recovery.warnings
    if not options.width:
        notices += width_warnings(selection, pulses.brightness, pulses.width_ms)
    result = result.with_warnings(notices)
    result.save(out / "result.h5")
    save_figures(result.figures(), out, plot_format)
    return result, search
