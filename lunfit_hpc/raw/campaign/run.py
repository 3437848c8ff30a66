"""From observations to a result, keeping each table on the way."""

import functools
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lunfit_hpc.core.digests import Fingerprints, by_name
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.atomic import remove, write_text
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.io.tables.rotations import write_rotations
from lunfit_hpc.io.tables.scales import read_scales
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign import figures
from lunfit_hpc.raw.campaign.comparison import comparison_warnings
from lunfit_hpc.raw.campaign.counting import RotationCount
from lunfit_hpc.raw.campaign.detections import Detections, TrialFits
from lunfit_hpc.raw.campaign.gallery import gallery
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.recovery import Recovery
from lunfit_hpc.raw.campaign.saturation import saturation_warnings
from lunfit_hpc.raw.campaign.search import SearchResult, search_observations
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.results.verdict import verdict
from lunfit_hpc.selection import Selection
from lunfit_hpc.workflow.fingerprints import read_while_fitting
from lunfit_hpc.workflow.selections import estimate_selection


def run_all_stages(
    names: Sequence[str], out: Path, options: RunOptions, farm: Farm, source: str | None = None
) -> tuple[Fingerprints, Fingerprints]:
    """Search, measure every rotation if there is a period, inject and fit.

    Everything is written to `out`. All long work is done by the farm's workers. Returns the
    fingerprints of the files written, and of those that the user's models read as they were fitted.
    """
    raw, grid, seed, period = options.raw, options.grid, options.seed, options.fit.period
    known = read_scales(options.scales, names) if options.scales else {}

    search = search_observations(names, raw, farm, out / "work", period)
    # Before the injections, so that events off the pulse's phase do not set their width.
    count = RotationCount.of(search, raw, farm, out / "work", seed) if period else None
    n_searched = len(search.observations)
    detections = Detections(search, known, options.fit_options(out / "injections.csv"), seed)
    trials = TrialFits(detections, farm)
    try:
        recovery = Campaign(search, farm, out / "work", seed).run(grid, trials.selection_share)
    except InputError as error:
        raise InputError(f"{error}{_other_way(count)}") from error
    if count and len(search.observations) < n_searched:
        count = RotationCount.of(search, raw, farm, out / "work", seed)
    saturation = saturation_warnings(search, farm)
    cutouts = gallery(search, farm) if options.plot_format else []

    # A result left by an earlier run would not belong to the new tables.
    for name in ("selection.h5", "result.h5", "rotations.csv"):
        remove(out / name)
    (written, model_data, drawings), *drawn = farm.call(
        functools.partial(
            _conclude,
            detections,
            trials.selection,
            count,
            recovery,
            saturation,
            options,
            source,
            out,
        ),
        *figures.of_stages(cutouts, recovery.table, out, options.plot_format),
    )
    for files in (*drawn, *farm.call(*drawings)):
        written |= files
    return written, model_data


def _conclude(
    detections: Detections,
    selection: Selection | None,
    count: RotationCount | None,
    recovery: Recovery,
    saturation: Sequence[Notice],
    run: RunOptions,
    source: str | None,
    out: Path,
) -> tuple[Fingerprints, Fingerprints, list[figures.Drawing]]:
    """Write the tables, then the selection, which may have been estimated already, and the fit.

    Returns what `run_all_stages` does, and the tasks that draw the result.
    """
    search, options, seed = detections.search, detections.options, detections.seed
    written = _write_tables(search, recovery, run.raw, out)
    first = search.observations[0].metadata
    source = source or first.source_name or Path(first.label).stem
    injections = recovery.injections()
    try:
        selection = selection or estimate_selection(injections, options)
        selection.save(out / "selection.h5")
        result = detections.fit(selection, source)
    except InputError as error:
        raise InputError(
            f"{error} The tables are in {out}, for {search.obs_time:.6g} s of observing time; a "
            f"second run reuses them.{_other_way(count)}"
        ) from error
    notices = [*search.warnings(), *recovery.warnings, *saturation]
    if count:
        result = count.added_to(result, search, as_estimate=not options.model, seed=seed)
        # First, since they bear on the estimate.
        result = replace(result, warnings=[]).with_warnings([*count.warnings(), *result.warnings])
    result = result.with_warnings(notices)
    scales = detections.scales_by_label
    result = result.with_warnings(comparison_warnings(result, search, injections, scales))
    result = replace(result, verdict=verdict(result))
    result.save(out / "result.h5")
    written += [out / "selection.h5", out / "result.h5"]
    if result.rotations:
        written.append(out / "rotations.csv")
        write_rotations(written[-1], result.rotations)
    drawings = figures.of_result(result, out / "result.h5", run.plot_format)
    return by_name(written), read_while_fitting(options), drawings


def _other_way(count: RotationCount | None) -> str:
    """What to add to an error that concerns only the detections."""
    if count is None or count.unusable:
        return ""
    return " The folded rotations do show the source: `lunfit nulling` needs no detections."


def _write_tables(
    search: SearchResult, recovery: Recovery, raw: RawOptions, out: Path
) -> list[Path]:
    paths = [out / name for name in ("pulses.csv", "injections.csv", "observations.json")]
    search.write(paths[0], with_phase=search.period is not None)
    write_csv(paths[1], recovery.table)
    record = search.to_dict() | recovery.to_dict() | {"settings": raw.to_dict()}
    write_text(paths[2], json.dumps(record, indent=2) + "\n")
    return paths
