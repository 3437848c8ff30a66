"""A result as text for a person to read."""

import textwrap
from collections.abc import Mapping
from typing import Any

from lunfit_hpc.core.formatting import rounded, with_errors
from lunfit_hpc.selection.describe import one_line

_WIDTH = 100
_LABELS = {
    "nulling_fraction": "nulling fraction",
    "rate_per_hour": "rate per hour",
    "detected_fraction": "detected fraction",
}
Document = Mapping[str, Any]


def summarise(document: Document) -> str:
    """The verdict, the data, and a block for each model in order of evidence."""
    heading = f"{document['source']}: " if document["source"] else ""
    lines = [textwrap.fill(heading + document["verdict"], _WIDTH), "", *_rows(data_rows(document))]
    ranked = sorted(document["models"].items(), key=lambda item: -item[1]["log_evidence"])
    for name, model in ranked:
        lines += ["", _title(name, model, len(ranked) > 1), *_rows(model_rows(model), "  ")]
    if len(ranked) > 1:
        lines += ["", "averaged over the models", *_rows(interval_rows(document["averaged"]), "  ")]
    return "\n".join([*lines, "", "Values are medians with 68 % intervals."])


def _rows(rows: Mapping[str, str], indent: str = "") -> list[str]:
    return [f"{indent + label:<23} {text}" for label, text in rows.items()]


def data_rows(document: Document) -> dict[str, str]:
    """What was fitted, as labels and text."""
    rows = {"pulses": f"{document['n_detected']:,} used, {document['n_below_cut']:,} below the cut"}
    if document["obs_time"]:
        seconds, rotations = document["obs_time"], document["n_rotations"]
        rows["observing time"] = (
            f"{seconds / 3600:,.4g} h" if seconds >= 3600 else f"{seconds:.4g} s"
        )
        rows["observing time"] += f", {rotations:,} rotations" if rotations else ", period unknown"
    rows["prior on N"] = f"{document['settings']['n_prior']} up to {document['max_pulses']:,}"
    rows["brightness"] = f"{document['unit']}, prior scale {document['prior_scale']:.4g}"
    if document["flux_scale"]:
        rows["brightness"] += f", {document['flux_scale']:.4g} Jy per unit"
    if document["selection"]:
        rows["selection"] = one_line(document["selection"])
    for name, group in (document["groups"] or {}).items():
        seen = f"{group['n_detected']:,} pulses in {group['obs_time'] / 3600:,.4g} h"
        rows[f"group {name}"] = f"{seen}; {one_line(group['selection'])}"
    return rows


def _title(name: str, model: Document, compared: bool) -> str:
    error = max(model["log_evidence_error"], 0.001)
    value = rounded(model["log_evidence"], max(error, 0.01))
    facts = [f"ln Z {value} ± {error:.2g} by {model['engine']}"]
    if compared:
        facts.append(f"ln Bayes ratio {model['log_bayes_ratio']:.2f}")
        facts.append(f"probability {model['probability']:.2f}")
    return f"{name}: {', '.join(facts)}"


def interval_rows(intervals: Document, suffix: str = "") -> dict[str, str]:
    """Medians with their errors, as labels and text."""
    return {
        _LABELS.get(name, name) + suffix: with_errors(points, whole=name == "N")
        for name, points in intervals.items()
        if points is not None
    }


def model_rows(model: Document) -> dict[str, str]:
    """One model's values and checks, as labels and text."""
    rows = interval_rows(model["parameters"])
    converted = {
        name: points
        for name, points in (model["parameters_jy"] or {}).items()
        if points != model["parameters"][name]
    }
    rows |= interval_rows(converted, " (for Jy)")
    if model["rate_above_cut_per_hour"]:
        rows["rate above the cut"] = f"{with_errors(model['rate_above_cut_per_hour'])} per hour"
        if other := model["log_uniform"]:
            rows["N, log-uniform prior"] = with_errors(other["N"], whole=True)
    if error := model["selection_error"]:
        share = error["variance_share"]
        advice = "; more injections would help" if share > 0.25 else ""
        rows["selection's error"] = f"{share:.0%} of the variance of ln N{advice}"
    if model["fit_p_value"] is not None:
        p_value = model["fit_p_value"]
        rows["check of fit"] = f"p = {p_value:.2g}" if p_value >= 1e-6 else "p < 1e-06"
    return rows
