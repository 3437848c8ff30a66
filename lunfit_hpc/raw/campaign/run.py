"""From observations to a result, keeping each table on the way."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from lunfit_hpc.workflow.selections import selection_from


@dataclass(frozen=True)
class Run:
    """Everything that `lunfit run` is told, but for the observations."""

    out: Path
    raw: RawOptions
    grid: InjectionOptions
    fit: FitOptions
    seed: int
    source: str | None = None
    plot_format: str = "png"

    def perform(self, names: Sequence[str], farm: Farm) -> tuple[Result, SearchResult]:
        """Search, inject and fit. The tables and their figures are written before the fit."""
        out, injections = self.out, self.out / "injections.csv"
        options = replace(self.fit, injections=injections, width=len(self.grid.widths_ms) > 1)
        # Refuse bad options before hours of work; the observing time is not known yet.
        check_options(replace(options, obs_time=1e6 * (options.period or 1)))
        search = search_observations(names, self.raw, farm, out / "work", options.period)
        recovery = Campaign(search, farm, out / "work", self.seed).run(self.grid)

        # A result left by an earlier run would not belong to these tables.
        for name in ("selection.h5", "result.h5"):
            (out / name).unlink(missing_ok=True)
        search.write(out / "pulses.csv")
        write_csv(injections, recovery.table)
        record = search.to_dict() | recovery.to_dict() | {"settings": self.raw.to_dict()}
        write_text(out / "observations.json", json.dumps(record, indent=2) + "\n")
        figures = injection_figures(recovery.table)
        figures["gallery"] = gallery_figure(search.gallery(farm))
        save_figures(figures, out, self.plot_format)

        options = replace(options, obs_time=search.obs_time)
        table, metadata = search.pulses(), search.observations[0].metadata
        pulses = Pulses(
            table["snr"], width_ms=table["width_ms"], n_observations=len(search.observations)
        )
        try:
            selection = selection_from(options)
            selection.save(out / "selection.h5")
            source = self.source or metadata.source_name or Path(metadata.label).stem
            result = fit_pulses(pulses, selection, options, source=source, seed=self.seed)
        except InputError as error:
            raise InputError(
                f"{error} The tables are in {out}, for {search.obs_time:.6g} s of observing "
                "time; a second run reuses them."
            ) from error
        notices = search.warnings() + recovery.warnings
        if not options.width:
            notices += width_warnings(selection, pulses.brightness, pulses.width_ms)
        result = result.with_warnings(notices)
        result.save(out / "result.h5")
        save_figures(result.figures(), out, self.plot_format)
        return result, search
