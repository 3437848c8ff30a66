"""A result as text for a person to read."""

import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

from lunfit_hpc.core.formatting import as_p_value, limit, rounded, with_errors, with_unit
from lunfit_hpc.results.estimate import LIMIT, NO_NULLING, Estimate
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.priors import prior_decides_n
from lunfit_hpc.results.rates import none_seen_limit
from lunfit_hpc.results.records import ModelResult
from lunfit_hpc.selection.summary import SelectionSummary

if TYPE_CHECKING:
    from lunfit_hpc.results.result import Result

METHODS = {
    "flexible": "from a flexible luminosity function",
    "rotations": "from every rotation",
    "models": "from the models of a fixed shape",
}
_ADJECTIVES = {"lognormal": "log-normal", "exponential": "exponential", "gaussian": "Gaussian"}
_WIDTH = 100
UNRELIABLE = "so do not rely on this."  # ends a verdict's caveat
N_OVER_T = "rate per hour (N / T)"
# N / T has no error where no pulse is missed. More digits would pass for the source's rate.
EXACT_DIGITS = 3
_SELECTION_ERROR = "selection's error"
_MOST_GROUPS = 40  # that are listed
_LABELS = {
    "nulling_fraction": "nulling fraction",
    "rate_per_hour": N_OVER_T,
    "detected_fraction": "detected fraction",
}


def summary(result: "Result") -> str:
    """The answer and what to quote; then the estimate, the data and, briefly, the other models."""
    heading = f"{result.source}: " if result.source else ""
    blocks = estimate_blocks(result)
    if result.estimate.method == "models":
        blocks = _model_blocks(result) | blocks
    blocks |= above_block(result) | groups_block(result, _MOST_GROUPS)
    blocks["what was fitted"] = data_rows(result)
    parts = [textwrap.fill(text, _WIDTH) for text in (heading + result.verdict, _advice(result))]
    parts += ["\n".join([title, *aligned(rows, "  ")]) for title, rows in blocks.items()]
    if result.estimate.method != "models":
        parts.append("\n".join(_models_in_brief(result)))
    return "\n\n".join(parts)


def _advice(result: "Result") -> str:
    notes = rate_note(result)
    if notes and result.period is None:
        notes = ["To compare sources or epochs, quote the source's rate.", *notes]
    return " ".join([what_to_quote(result.estimate, result.verdict), *notes])


def what_to_quote(estimate: Estimate, verdict: str) -> str:
    """Advice that follows the verdict."""
    if UNRELIABLE in verdict:
        return "Quote nothing before you have dealt with the warnings."
    if estimate.kind == LIMIT:
        return "Quote the limit. The values below are medians with 68 % intervals."
    if estimate.kind == NO_NULLING:
        return "Quote the upper limit on nulling. Other values are medians with 68 % intervals."
    name, value = "N", estimate.N
    if estimate.nulling_fraction:
        name, value = "the nulling fraction", estimate.nulling_fraction
    error = (value.upper95 - value.lower95) / 4
    if error == 0:
        return "Quote these medians and 68 % errors."
    low, high = (
        rounded(end, error, whole=value is estimate.N) for end in (value.lower95, value.upper95)
    )
    return f"Quote these medians and 68 % errors. At 95 %, {name} is {low} to {high}."


def _model_blocks(result: "Result") -> dict[str, dict[str, str]]:
    """By title, the named models' average, which is the estimate, and each model in full."""
    blocks, compared = {}, len(result.models) > 1
    if compared:
        blocks[_averaged_title(result)] = interval_rows(vars(result.averaged))
    for model in result.ranked_models:
        rows = {model.name: _evidence(model, compared)} | model_rows(model)
        blocks[supposing([model.name])] = rows
    return blocks


def _models_in_brief(result: "Result") -> Iterator[str]:
    """A few lines for each model that stands beside the estimate, and for their average."""

    def lines(rows: Mapping[str, str]) -> list[str]:
        # No-break spaces keep each name on one line with its value.
        pairs = [f"{label} {text}".replace(" ", "\xa0") for label, text in rows.items()]
        wrapped = textwrap.wrap(", ".join(pairs), _WIDTH - 2, break_on_hyphens=False)
        return ["  " + line.replace("\xa0", " ") for line in wrapped]

    compared, omitted = len(result.models) > 1, (N_OVER_T, "detected fraction", _SELECTION_ERROR)
    for model in result.ranked_models:
        yield supposing([model.name])
        yield from lines({k: v for k, v in model_rows(model).items() if k not in omitted})
        yield f"  {_evidence(model, compared)}"
    if compared:
        yield _averaged_title(result)
        yield from lines(interval_rows(vars(result.averaged) | {"rate_per_hour": None}))


def _averaged_title(result: "Result") -> str:
    return f"{supposing(result.models)}, averaged by their evidence"


def rate_note(result: "Result") -> list[str]:
    """The difference between the two kinds of rate, if the result has both."""
    if not (result.above and result.above.rate_per_hour):
        return []
    return ["N / T describes these observations alone, and has no Poisson error."]


def above_block(result: "Result") -> dict[str, dict[str, str]]:
    """By title, the rows of the source's rate and slope above a brightness."""
    if (above := result.above) is None:
        return {}
    title = f"the source, above {with_unit(above.brightness, result.unit)}"
    # Injections measure the completeness, but a threshold only asserts it.
    is_assumed = any(group.selection.method == "threshold" for group in result.groups)
    if above.brightness == above.complete_above:
        title += f", where the selection is {'taken to be ' * is_assumed}complete"
    rows = {"pulses": f"{above.n_pulses:,}"}
    if abs(above.correction - 1) >= 0.005:
        rows["pulses"] += f", times {above.correction:#.3g} for selection and noise"
    if above.quoted_rate:
        error = ", with the Poisson error"
        if result.rate_variation and result.rate_variation.widens_errors:
            error += " and the scatter between observations"
        rows["rate per hour"] = above.quoted_rate + (error if above.n_pulses else " (95 %)")
    if clustered := above.clustered_rate_per_hour:
        rows["with clustering"] = f"{clustered}; quote this, as the pulses come in clusters"
    if slope := above.slope:
        rows["slope α"] = f"{slope}, for dN/dt ∝ t^−α at brightness t"
        rows["cumulative slope"] = (
            f"{slope.map(lambda alpha: 1 - alpha)}, so pulses twice as bright are "
            f"{2 ** (slope.median - 1):.3g} times as rare"
        )
    if (p_value := above.power_law_p_value) is not None:
        rows["a power law"] = (
            f"is consistent with these pulses ({as_p_value(p_value)})"
            if above.is_power_law
            else f"does not describe these pulses ({as_p_value(p_value)}): the slope is an average"
        )
        if is_assumed and not above.is_power_law and above.brightness == above.complete_above:
            rows["completeness"] = "if pulses just above the threshold were missed, raise --above"
    if variation := result.rate_variation:
        finding = "is consistent with steady"
        if variation.widens_errors:
            finding = "differs" if variation.rates_differ else "may differ"
            finding += f" between observations, by {variation.scatter:.2g} times the mean"
        rows["the rate"] = f"{finding} ({as_p_value(variation.p_value)})"
    return {title: rows}


def groups_block(result: "Result", most: int | None = None) -> dict[str, dict[str, str]]:
    """By title, a row for each group; or for the `most` that have the most pulses."""
    groups = dict(result.group_summaries or {})
    listed = set(sorted(groups, key=lambda name: -groups[name].n_detected)[:most])
    rows = {}
    for name, group in groups.items():
        if name in listed:
            rows[name] = f"{group.n_detected:,} pulses in {group.obs_time / 3600:,.4g} h"
            if group.n_above not in (None, group.n_detected):
                rows[name] = f"{group.n_above:,} of {rows[name]}"
            if rate := group.rate_above_per_hour:
                quoted = rate if group.n_above else f"≤ {limit(none_seen_limit(rate), upper=True)}"
                rows[name] += f"; {quoted} per hour"
    if len(listed) < len(groups):
        rows["…"] = f"and {len(groups) - len(listed):,} more; --json and the report list them all"
    title = "each observation"
    if result.above:
        title += f", with its rate above {with_unit(result.above.brightness, result.unit)}"
    return {title: rows} if rows else {}


def estimate_blocks(result: "Result") -> dict[str, dict[str, str]]:
    """By title, the rows of the estimate and of what else needs no named model."""
    blocks, method, rotations = {}, result.estimate.method, result.rotations
    if method != "models":
        rows = estimate_rows(result.estimate)
        if rotations and method == "rotations":
            rows |= rotations.rows()
        blocks[f"the estimate, {METHODS[method]}"] = rows
    if rotations and method != "rotations" and not rotations.unusable:
        rows = interval_rows({"nulling_fraction": rotations.nulling_fraction})
        blocks[METHODS["rotations"]] = rows | rotations.rows()
    if other := result.from_detections:
        rows = estimate_rows(other)
        if other.kind == LIMIT:
            rows["N"] = f"{other.N}; only its lower end is known"
        blocks[f"the detections alone, {METHODS[other.method]}"] = rows
    return blocks


def supposing(models: Collection[str]) -> str:
    """What these models assume, such as `if the pulses are log-normal or exponential`."""
    if len(models) > 3:
        return f"if the pulses follow one of the {len(models)} models fitted"
    if set(models) <= _ADJECTIVES.keys():
        return "if the pulses are " + " or ".join(_ADJECTIVES[name] for name in models)
    return f"if the pulses follow the {' or '.join(models)} model"


def aligned(rows: Mapping[str, str], indent: str = "") -> list[str]:
    """Labels with their text in a column beside them."""
    return [f"{indent + label:<23} {text}" for label, text in rows.items()]


def data_rows(result: "Result") -> dict[str, str]:
    """What was fitted, as labels and text."""
    rows = {"pulses": f"{result.n_detected:,} used, {result.n_below_cut:,} below the cut"}
    if result.n_outside_observations:
        rows["pulses"] += f", {result.n_outside_observations:,} in no observation"
    if seconds := result.obs_time:
        time = f"{seconds / 3600:,.4g} h" if seconds >= 3600 else f"{seconds:.4g} s"
        rotations = f"{result.n_rotations:,} rotations" if result.n_rotations else "period unknown"
        rows["observing time"] = f"{time}, {rotations}"
    rows["models' prior on N"] = f"{result.settings.n_prior} up to {result.max_pulses:,}"
    rows["brightness"] = f"{result.unit}, prior scale {result.prior_scale:.4g}"
    if result.flux_scale:
        rows["brightness"] += f", {result.flux_scale:.4g} Jy per unit"
    if result.column:
        rows["column"] = result.column
    if result.rows:
        rows |= result.rows.as_lines()
    if result.selection:
        rows["selection"] = str(result.selection)
        if result.selection.rows:
            rows["rows of injections"] = str(result.selection.rows)
    sharing: dict[SelectionSummary, list[str]] = {}
    for name, group in (result.group_summaries or {}).items():
        sharing.setdefault(group.selection, []).append(name)
    for selection, (first, *others) in list(sharing.items())[:_MOST_GROUPS]:
        label = f"group {first}" + f" and {len(others):,} more" * bool(others)
        rows[label if len(sharing) > 1 else "selection"] = str(selection)
    return rows


def _evidence(model: ModelResult, compared: bool) -> str:
    error = max(model.log_evidence_error, 0.001)
    text = f"ln Z {rounded(model.log_evidence, max(error, 0.01))} ± {error:.2g} by {model.engine}"
    if compared:
        text += f", ln Bayes ratio {model.log_bayes_ratio:.2f}, probability {model.probability:.2f}"
    return text


def interval_rows(intervals: Mapping[str, Interval | None], suffix: str = "") -> dict[str, str]:
    """Medians with their errors, as labels and text."""
    return {
        _LABELS.get(name, name) + suffix: (
            with_errors(vars(each), digits=EXACT_DIGITS) if name == "rate_per_hour" else str(each)
        )
        for name, each in intervals.items()
        if each
    }


def model_rows(model: ModelResult) -> dict[str, str]:
    """One model's values and checks, as labels and text."""
    converted = {
        name: interval
        for name, interval in (model.parameters_jy or {}).items()
        if interval != model.parameters[name]
    }
    rows = interval_rows(model.parameters) | interval_rows(converted, " (for Jy)")
    if prior_decides_n(model) and model.log_uniform and model.interval("N") != model.log_uniform.N:
        rows["N, log-uniform prior"] = str(model.log_uniform.N)
    return rows | _check_rows(model)


def estimate_rows(estimate: Estimate) -> dict[str, str]:
    """The estimate's values and checks, as labels and text."""
    rows = interval_rows({name: getattr(estimate, name) for name in ("N", *_LABELS)})
    if estimate.kind == LIMIT:
        rows["N"] += "; quote the limit"
    if estimate.n_prior:
        rows["prior on N"] = estimate.n_prior
    return rows | _check_rows(estimate)


def _check_rows(fit: ModelResult | Estimate) -> dict[str, str]:
    rows = {}
    if fit.selection_error:
        share = fit.selection_error.variance_share
        advice = "; a better known selection would help" if share > 0.25 else ""
        rows[_SELECTION_ERROR] = f"{share:.0%} of the variance of ln N{advice}"
    if (p_value := fit.fit_p_value) is not None:
        rows["check of fit"] = as_p_value(p_value)
    return rows
