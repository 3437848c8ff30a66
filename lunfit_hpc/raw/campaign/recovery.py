"""What became of the injections, in the built-in search or in the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.io.telescope.candidates import Candidates
from lunfit_hpc.raw.campaign.files import Columns, stacked
from lunfit_hpc.raw.drift import drift_warning, without_drift
from lunfit_hpc.raw.matching import Matching, match_injections
from lunfit_hpc.raw.options import Tolerance


@dataclass(eq=False)
class Recovery:
    """The injections table, and what is known of how it came about."""

    table: Columns
    matching: Matching | None = None  # with the user's own pipeline
    failed: dict[str, str] = field(default_factory=dict)  # cause by injected copy
    warnings: list[Notice] = field(default_factory=list)
    selection_share: float | None = None  # of the variance of ln N, if that settled the count

    @classmethod
    def from_candidates(
        cls,
        files: Sequence[tuple[Columns, Mapping[float, Candidates], Candidates]],
        tolerance: Tolerance,
    ) -> "Recovery":
        """Let another pipeline's candidates decide the columns `detected` and `search_snr`.

        For each injected copy, `files` holds its rows of the injections table with a column `dm`,
        the pipeline's candidates, and the source's own pulses. The last are on the clock of the
        column `scan_time`; the candidates are keyed by the time on it from which theirs count.
        """
        triples, rates = [], []
        for rows, by_start, own in files:
            times, parts = rows["scan_time"], []
            injections = Candidates(times, rows["dm"], rows["injected_snr"], 0 * times)
            for start, end in pairwise([*sorted(by_start), np.inf]):
                searched = injections[(times >= start) & (times < end)].earlier(start)
                found, rate = without_drift(searched, by_start[start], tolerance)
                parts.append(found.earlier(-start))
                rates += [rate] if rate else []
            triples.append((injections, Candidates.joined(parts), own))
        matching = match_injections(triples, tolerance)
        snr = np.concatenate(matching.search_snr)
        table = stacked([rows for rows, _, _ in files])
        table |= {"detected": np.isfinite(snr), "search_snr": snr}
        drifts = [drift_warning(max(rates, key=abs))] if rates else []
        return cls(table, matching, warnings=[*drifts, *matching.warnings])

    def injections(self) -> Injections:
        """The record that `read_injections` would make of the written table."""
        table, measured, noise_id = self.table, self.table.get("measured_snr"), None
        if "observation" in table and "time" in table:  # a user's table of truths may lack them
            observation = np.unique(table["observation"], return_inverse=True)[1]
            places = np.column_stack((observation, table["time"]))
            noise_id = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        return Injections(
            table["injected_snr"],
            table["detected"],
            None if measured is None or np.isnan(measured).all() else measured,
            width_ms=table.get("width_ms"),
            measured_width_ms=table.get("measured_width_ms"),
            noise_id=noise_id,
        )

    def counts(self) -> dict[str, Any]:
        """The part of the summary that a matched table has too."""
        matching = self.matching
        return {
            "n_injected": len(self.table["detected"]),
            "n_recovered": int(self.table["detected"].sum()),
            "time_offset": matching and matching.time_offset,
            "chance_matches": matching and matching.chance_matches,
        }

    def to_dict(self) -> dict[str, Any]:
        """A summary for JSON."""
        table = self.table
        share = {} if self.selection_share is None else {"selection_share": self.selection_share}
        return (
            self.counts()
            | share
            | {
                "n_sites": len(np.unique(np.rec.fromarrays([table["observation"], table["time"]]))),
                "snr_range": [table["injected_snr"].min(), table["injected_snr"].max()],
                "widths_ms": np.unique(table["width_ms"]).tolist(),
                "clipped_samples": int(table["clipped"].sum()),
                "failed_copies": self.failed,
            }
        )
