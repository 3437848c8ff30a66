"""A result as text for a person to read."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

from lunfit_hpc.core.formatting import rounded
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.records import ModelResult

if TYPE_CHECKING:
    from lunfit_hpc.results.result import Result

_WIDTH = 100
_LABELS = {
    "nulling_fraction": "nulling fraction",
    "rate_per_hour": "rate per hour",
    "detected_fraction": "detected fraction",
}


def summary(result: "Result") -> str:
    """The verdict, the data, and a block for each model in order of evidence."""
    heading, compared = f"{result.source}: " if result.source else "", len(result.models) > 1
    lines = [textwrap.fill(heading + result.verdict, _WIDTH), "", *_lines(data_rows(result))]
    for model in result.ranked_models:
        lines += ["", _title(model, compared), *_lines(model_rows(model), "  ")]
    if compared:
        rows = interval_rows(vars(result.averaged))
        lines += ["", "averaged over the models", *_lines(rows, "  ")]
    return "\n".join([*lines, "", "Values are medians with 68 % intervals."])


def _lines(rows: Mapping[str, str], indent: str = "") -> list[str]:
    return [f"{indent + label:<23} {text}" for label, text in rows.items()]


def data_rows(result: "Result") -> dict[str, str]:
    """What was fitted, as labels and text."""
    rows = {"pulses": f"{result.n_detected:,} used, {result.n_below_cut:,} below the cut"}
    if seconds := result.obs_time:
        time = f"{seconds / 3600:,.4g} h" if seconds >= 3600 else f"{seconds:.4g} s"
        rotations = f"{result.n_rotations:,} rotations" if result.n_rotations else "period unknown"
        rows["observing time"] = f"{time}, {rotations}"
    rows["prior on N"] = f"{result.settings.n_prior} up to {result.max_pulses:,}"
    rows["brightness"] = f"{result.unit}, prior scale {result.prior_scale:.4g}"
    if result.flux_scale:
        rows["brightness"] += f", {result.flux_scale:.4g} Jy per unit"
    if result.selection:
        rows["selection"] = str(result.selection)
    for name, group in (result.group_summaries or {}).items():
        seen = f"{group.n_detected:,} pulses in {group.obs_time / 3600:,.4g} h"
        rows[f"group {name}"] = f"{seen}; {group.selection}"
    return rows


def _title(model: ModelResult, compared: bool) -> str:
    error = max(model.log_evidence_error, 0.001)
    value = rounded(model.log_evidence, max(error, 0.01))
    title = f"{model.name}: ln Z {value} ± {error:.2g} by {model.engine}"
    if not compared:
        return title
    return (
        f"{title}, ln Bayes ratio {model.log_bayes_ratio:.2f}, probability {model.probability:.2f}"
    )


def interval_rows(intervals: Mapping[str, Interval | None], suffix: str = "") -> dict[str, str]:
    """Medians with their errors, as labels and text."""
    return {_LABELS.get(name, name) + suffix: str(each) for name, each in intervals.items() if each}


def model_rows(model: ModelResult) -> dict[str, str]:
    """One model's values and checks, as labels and text."""
    converted = {
        name: interval
        for name, interval in (model.parameters_jy or {}).items()
        if interval != model.parameters[name]
    }
    rows = interval_rows(model.parameters) | interval_rows(converted, " (for Jy)")
    if model.rate_above_cut_per_hour:
        rows["rate above the cut"] = f"{model.rate_above_cut_per_hour} per hour"
        if model.log_uniform:
            rows["N, log-uniform prior"] = str(model.log_uniform.N)
    if model.selection_error:
        share = model.selection_error.variance_share
        advice = "; more injections would help" if share > 0.25 else ""
        rows["selection's error"] = f"{share:.0%} of the variance of ln N{advice}"
    if (p_value := model.fit_p_value) is not None:
        rows["check of fit"] = f"p = {p_value:.2g}" if p_value >= 1e-6 else "p < 1e-06"
    return rows
