"""What the data support, in a sentence or two."""

from collections.abc import Iterable, Iterator

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import fraction_limit, limit, with_unit
from lunfit_hpc.results.estimate import LIMIT, NO_NULLING, Estimate, reaches_bound
from lunfit_hpc.results.priors import doubtful_parameters
from lunfit_hpc.results.records import Limits
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import UNRELIABLE, supposing

# A model with less probability than this does not sway the estimate.
SWAYING_PROBABILITY = 0.16
_MANY_OUTSIDE = 0.05  # pulses in no observation, for each that counts


def verdict(result: Result) -> str:
    """The estimate in words, with what it supposes and what speaks against it."""
    estimate, bound = result.estimate, result.max_pulses
    if result.n_detected == 0 and estimate.method != "rotations":
        text = f"No pulse was detected, which gives only a limit: {_limit(result.limits, True)}"
    else:
        text = statement(estimate, result.limits, bound, result.bounded_by_rotations)
    if estimate.method == "models":
        text += f" This holds only {supposing(result.models)}."
    return " ".join([text, *_caveats(result), *_of_the_source(result)])


def _of_the_source(result: Result) -> Iterator[str]:
    """The source's rate, where there is no nulling fraction to give or a brightness was chosen."""
    above, variation = result.above, result.rate_variation
    differs = bool(variation and variation.rates_differ)
    if differs:
        yield "The rate differs between observations."
    if above is None or above.quoted_rate is None:
        return
    if result.period is None or above.brightness != above.complete_above:
        place, level = with_unit(above.brightness, result.unit), "" if above.n_pulses else " (95 %)"
        rate = "mean rate" if differs else "rate"
        quoted = above.clustered_rate_per_hour or above.quoted_rate
        if above.clustered_rate_per_hour:
            level = ", allowing for the pulses' clustering"
        yield f"The source's {rate} above {place} is {quoted} per hour{level}."


def statement(estimate: Estimate, limits: Limits, bound: int, every_rotation: bool) -> str:
    """A measurement, or a limit where that is all the data give. `bound` is the one on N."""
    emitted = f"The source emitted N = {estimate.N} pulses"
    if estimate.kind == NO_NULLING and limits.nulling_fraction:
        # Where every rotation surely emitted, the limit is one null: `≤ 0` would read as a fault.
        most = fraction_limit(max(limits.nulling_fraction.upper, 1 / bound), True)
        return f"{emitted}. The nulling fraction is consistent with 0, and ≤ {most} (95 %)."
    if estimate.kind == LIMIT:
        least = _limit(limits, False)
        if not reaches_bound(estimate.N, bound):
            return f"The data give only a limit: {least}"
        if every_rotation:
            doubt = "Nulling is not established, as its fraction is also consistent with 0."
            return f"The data give only a limit: {least} {doubt}"
        return f"N stands against its bound of {bound:,}, so there is only a limit: {least}"
    if estimate.nulling_fraction:
        return f"{emitted}, a nulling fraction of {estimate.nulling_fraction}."
    return f"{emitted} while it was observed."


def _limit(limits: Limits, upper: bool) -> str:
    """The limit on N from one side, and what follows from it."""
    side, sign = ("upper", "≤") if upper else ("lower", "≥")
    other_side, other_sign = ("lower", "≥") if upper else ("upper", "≤")
    text = f"N {sign} {limit(getattr(limits.N, side), upper=upper, whole=True)}"
    if limits.nulling_fraction:
        fraction = fraction_limit(getattr(limits.nulling_fraction, other_side), not upper)
        text += f", nulling fraction {other_sign} {fraction}"
    if limits.rate_per_hour:
        text += f", N / T {sign} {limit(getattr(limits.rate_per_hour, side), upper=upper)} per hour"
    return text + " (95 %)."


def rotation_caveats(warnings: Iterable[Notice]) -> Iterator[str]:
    """The warnings that bear on an estimate from every rotation."""
    found = {(each.code, each.model) for each in warnings}
    if any(code.startswith("period_") for code, _ in found):
        yield "The period seems not to be the one given: read the warning."
    if ("poor_fit", "rotations") in found:
        yield f"The model does not fit the faint rotations, {UNRELIABLE}"


def _caveats(result: Result) -> Iterator[str]:
    """The warnings that bear on the estimate itself."""
    found, method = {(each.code, each.model) for each in result.warnings}, result.estimate.method
    yield from (each.message for each in result.warnings if each.code == "rotations_unusable")
    if result.n_outside_observations > _MANY_OUTSIDE * result.n_detected:
        yield f"{result.n_outside_observations:,} pulse(s) fall in no observation: check the log."
    if method == "rotations":
        yield from rotation_caveats(result.warnings)
    if method == "flexible" and ("poor_fit", "flexible") in found:
        yield f"Even a flexible luminosity function does not fit, {UNRELIABLE}"
    if method != "rotations" and any(code == "poor_selection_fit" for code, _ in found):
        yield f"The selection does not reproduce its own injections, {UNRELIABLE}"
    if ("more_pulses_than_rotations", None) in found:
        yield "N may exceed the rotations, so this is no nulling fraction."
    if method != "models" or result.n_detected == 0:
        return
    if ("poor_fit", result.best_model) in found:
        yield f"No model tried fits the pulses, {UNRELIABLE}"
    if ("models_disagree", None) in found:
        yield "The models disagree, and this averages over them."
    for model in result.ranked_models:
        if model.probability > SWAYING_PROBABILITY:
            whose = f" of {model.name}" if len(result.models) > 1 else ""
            at_edge, decided = (" and ".join(names) for names in doubtful_parameters(model))
            if at_edge:
                yield f"The fit presses {at_edge}{whose} against the edge of the prior."
            if decided:
                yield f"The prior, not the pulses, decides {decided}{whose}."
