"""What the data support, in a sentence or two."""

from lunfit_hpc.core.formatting import fraction_limit, limit
from lunfit_hpc.results.records import Limits
from lunfit_hpc.results.result import Result

# A looser model with less probability than this does not turn the measurement into a limit.
_SWAYING_PROBABILITY = 0.16
_CAVEATS = {
    "poor_fit": "No model tried fits the pulses, so do not rely on this.",
    "models_disagree": "The models disagree, and this averages over them.",
}


def verdict(result: Result) -> str:
    """A measurement, or a limit where that is all the data give."""
    codes = {notice.code for notice in result.warnings}
    loose = {notice.model for notice in result.warnings if notice.code == "weakly_constrained"}
    if result.n_detected == 0:
        statement = "No pulse was detected, which gives only a limit: " + _limit(
            result.limits, True
        )
    elif sum(m.probability for m in result.ranked_models if m.name in loose) > _SWAYING_PROBABILITY:
        statement = "The data give only a limit: " + _limit(result.limits, False)
    else:
        statement = _measurement(result)
    return " ".join([statement, *(text for code, text in _CAVEATS.items() if code in codes)])


def _limit(limits: Limits, upper: bool) -> str:
    """The limit on N from one side, and what follows from it."""
    (side, sign), (other_side, other_sign) = (("lower", "≥"), ("upper", "≤"))[:: -1 if upper else 1]
    text = f"N {sign} {limit(getattr(limits.N, side), upper=upper, whole=True)}"
    if limits.nulling_fraction:
        fraction = fraction_limit(getattr(limits.nulling_fraction, other_side), not upper)
        text += f", nulling fraction {other_sign} {fraction}"
    if limits.rate_per_hour:
        text += f", rate {sign} {limit(getattr(limits.rate_per_hour, side), upper=upper)} per hour"
    return text + " (95 %)."


def _measurement(result: Result) -> str:
    count, bound, nulling = result.averaged, result.max_pulses, result.limits.nulling_fraction
    text = f"The source emitted N = {count.N} pulses"
    # For a Gaussian that the bound cuts off, this holds when its peak is within 1.65 σ of it.
    at_bound = bound - count.N.upper95 <= 0.08 * (count.N.upper95 - count.N.lower)
    if at_bound and nulling and bound == max(result.n_rotations or 0, result.n_detected):
        most = fraction_limit(max(nulling.upper, 0.0), True)
        return f"{text}. The nulling fraction is consistent with 0, and ≤ {most} (95 %)."
    if at_bound:
        least = _limit(result.limits, False)
        return f"N stands against its bound of {bound:,}, so there is only a limit: {least}"
    if count.nulling_fraction:
        return f"{text}, a nulling fraction of {count.nulling_fraction}."
    return f"{text}, or {count.rate_per_hour} per hour." if count.rate_per_hour else f"{text}."
