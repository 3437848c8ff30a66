"""How a grid's fits compare with the truth: coverage, ranks, choice of model and false alarms."""

import math
from collections import Counter
from typing import Any

import numpy as np

from lunfit_hpc.fitting.setup import models_of, wants_flexible
from lunfit_hpc.report.summary_table import ESTIMATE_QUANTITY, MISCALIBRATED_P_VALUE, SummaryRow
from lunfit_hpc.results.estimate import LIMIT, REACH_AT_BOUND
from lunfit_hpc.sweep.calibration import uniformity_p_value
from lunfit_hpc.sweep.grid import SourceGrid

# For each interval, the probability that it holds and the endings of its two columns.
_LEVELS = {"68": (0.6827, "_lower", "_upper"), "95": (0.95, "_lower95", "_upper95")}


class GridScore:
    """How the fits of one grid compare with the truth. `COLUMNS` are those of `coverage.csv`."""

    COLUMNS = (
        "grid", "quantity", "n_sources", "coverage68", "coverage68_error", "coverage95",
        "coverage95_error", "rank_p_value",
    )  # fmt: skip

    def __init__(self, grid: SourceGrid) -> None:
        self._name, self._model = grid.name, grid.model_name
        self._from_prior = grid.parameters is None
        # Each quantity's column of estimates, and its column of truths.
        self._columns = {
            name: (f"{self._model}_{name}", f"true_{name}") for name in (*grid.parameter_names, "N")
        }
        fitted = {each.name for each in models_of(grid.options)}
        self._has_rivals = fitted > {self._model}
        if fitted != {self._model}:
            self._columns["N averaged over models"] = "averaged_N", "true_N"
        # Where only the true model is fitted, the estimate is that model's N.
        if fitted != {self._model} or wants_flexible(grid.options):
            self._columns[ESTIMATE_QUANTITY] = "N", "true_N"
        self._counts: Counter[Any] = Counter()
        self._ranks: dict[str, list[float]] = {name: [] for name in self._columns}

    def add(self, row: SummaryRow) -> None:
        """Count one source.

        Parameters
        ----------
        row
            The source's row of `summary.csv`, by column.
        """
        counts = self._counts
        counts[row["status"]] += 1
        if row["status"] != "ok":
            return
        counts["preferred"] += row["best_model"] == self._model
        counts["checked"] += row[f"{row['best_model']}_fit_p_value"] is not None
        counts["poor_fit"] += "poor_fit" in row["warnings"]
        counts["limit"] += row["kind"] == LIMIT
        counts["limit_holds"] += row["N_at_least"] <= row["true_N"]
        # No central interval reaches the bound on N, where the truth lies if a source does not
        # null. There the estimate's intervals count as reaching a little further.
        on_bound = row["true_N"] == row["max_pulses"]
        reach_at_bound = REACH_AT_BOUND * _width(row, "N") if on_bound else 0.0
        for name, (estimate, truth) in self._columns.items():
            # A parameter that a prior fixes has no interval to test.
            if estimate in row and (truth == "true_N" or _width(row, estimate) > 0):
                counts[name, "tested"] += 1
                reach = reach_at_bound if name == ESTIMATE_QUANTITY else 0.0
                for level, (_, lower, upper) in _LEVELS.items():
                    counts[name, level] += (
                        row[estimate + lower] <= row[truth] <= row[estimate + upper] + reach
                    )
                if self._from_prior and f"rank_{name}" in row:
                    self._ranks[name].append(row[f"rank_{name}"])

    def coverage(self) -> list[SummaryRow]:
        """How often the 68 % and 95 % intervals hold the truth.

        Returns
        -------
        list of dict
            A line of `coverage.csv` for each quantity. The errors are the binomial scatter that
            perfect intervals would show. `rank_p_value` is None unless the grid is a calibration.
        """
        lines = []
        for name, ranks in self._ranks.items():
            if tested := self._counts[name, "tested"]:
                line: SummaryRow = {"grid": self._name, "quantity": name, "n_sources": tested}
                for level, (rate, *_) in _LEVELS.items():
                    line[f"coverage{level}"] = self._counts[name, level] / tested
                    line[f"coverage{level}_error"] = math.sqrt(rate * (1 - rate) / tested)
                line["rank_p_value"] = uniformity_p_value(np.array(ranks)) if ranks else None
                lines.append(line)
        return lines

    def to_dict(self) -> dict[str, Any]:
        """The score as plain data.

        Returns
        -------
        dict
            The grid's entry in `lunfit sweep --json`: the counts of sources, the fractions that
            prefer the true model, that warn of a poor fit, whose estimate is only a limit and
            whose lower limit on N holds, and the coverage.
        """
        counts = self._counts
        return {
            "name": self._name,
            "true_model": self._model,
            "n_fitted": counts["ok"],
            "n_undetected": counts["undetected"],
            "n_failed": counts["failed"],
            "true_model_preferred": self._share("preferred", "ok") if self._has_rivals else None,
            "poor_fit_rate": self._share("poor_fit", "checked"),
            "limit_rate": self._share("limit", "ok"),
            "lower_limit_holds": self._share("limit_holds", "ok"),
            "coverage": self.coverage(),
        }

    def _share(self, part: str, whole: str) -> float | None:
        return self._counts[part] / self._counts[whole] if self._counts[whole] else None

    def summary(self) -> str:
        """The score for a person to read.

        Returns
        -------
        str
            A heading, and a line of coverage for each quantity.
        """
        score = self.to_dict()
        facts = [f"{score['n_fitted']:,} {self._model} sources fitted"]
        if score["n_undetected"]:
            facts.append(f"{score['n_undetected']:,} more had no detections")
        if score["true_model_preferred"] is not None:
            facts.append(f"true model preferred in {100 * score['true_model_preferred']:.1f} %")
        if score["poor_fit_rate"] is not None:
            facts.append(f"poor_fit in {100 * score['poor_fit_rate']:.1f} %")
        lines = [f"{self._name}: {'; '.join(facts)}"]
        if score["coverage"]:
            heading = f"  {'truth inside the interval':<26}{'68 %':>14}{'95 %':>14}"
            lines.append(heading + "   ranks uniform" * self._from_prior)
        for line in score["coverage"]:
            text = f"  {line['quantity']:<26}"
            for column in ("coverage68", "coverage95"):
                text += f"{100 * line[column]:.1f} ± {100 * line[column + '_error']:.1f}".rjust(14)
            if (p_value := line["rank_p_value"]) is not None:
                text += f"   p = {p_value:.2g}" + ": not calibrated" * (
                    p_value < MISCALIBRATED_P_VALUE
                )
            lines.append(text)
        if score["n_fitted"]:
            lines.append(
                f"  the estimate is only a limit in {100 * score['limit_rate']:.1f} %; "
                f"the lower limit on N holds in {100 * score['lower_limit_holds']:.1f} %"
            )
        return "\n".join(lines)


def _width(row: SummaryRow, column: str) -> float:
    return row[f"{column}_upper95"] - row[f"{column}_lower95"]
