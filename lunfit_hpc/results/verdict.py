"""What the data support, in a sentence or two."""

from collections.abc import Mapping
from typing import Any

from lunfit_hpc.core.formatting import fraction_limit, limit, with_errors

# A looser model with less probability than this does not turn the measurement into a limit.
_SWAYING_PROBABILITY = 0.16
_CAVEATS = {
    "poor_fit": "No model tried fits the pulses, so do not rely on this.",
    "models_disagree": "The models disagree, and this averages over them.",
}


def verdict(document: Mapping[str, Any]) -> str:
    """A measurement, or a limit where that is all the data give."""
    codes = {warning["code"] for warning in document["warnings"]}
    loose = {w["model"] for w in document["warnings"] if w["code"] == "weakly_constrained"}
    if document["n_detected"] == 0:
        statement = "No pulse was detected, which gives only a limit: " + _limits(document, True)
    elif sum(document["models"][name]["probability"] for name in loose) > _SWAYING_PROBABILITY:
        statement = "The data give only a limit: " + _limits(document, False)
    else:
        statement = _measurement(document)
    return " ".join([statement, *(text for code, text in _CAVEATS.items() if code in codes)])


def _limits(document: Mapping[str, Any], upper: bool) -> str:
    """The limit on N from one side, and what follows from it."""
    limits = document["limits"]
    (side, sign), (other_side, other_sign) = (("lower", "≥"), ("upper", "≤"))[:: -1 if upper else 1]
    text = f"N {sign} {limit(limits['N'][side], upper=upper, whole=True)}"
    if limits["nulling_fraction"]:
        fraction = fraction_limit(limits["nulling_fraction"][other_side], not upper)
        text += f", nulling fraction {other_sign} {fraction}"
    if limits["rate_per_hour"]:
        text += f", rate {sign} {limit(limits['rate_per_hour'][side], upper=upper)} per hour"
    return text + " (95 %)."


def _measurement(document: Mapping[str, Any]) -> str:
    averaged, bound = document["averaged"], document["max_pulses"]
    count, nulling = averaged["N"], averaged["nulling_fraction"]
    text = f"The source emitted N = {with_errors(count, whole=True)} pulses"
    # For a Gaussian that the bound cuts off, this holds when its peak is within 1.65 σ of it.
    at_bound = bound - count["upper95"] <= 0.08 * (count["upper95"] - count["lower"])
    if at_bound and nulling and bound == max(document["n_rotations"], document["n_detected"]):
        most = fraction_limit(max(document["limits"]["nulling_fraction"]["upper"], 0.0), True)
        return f"{text}. The nulling fraction is consistent with 0, and ≤ {most} (95 %)."
    if at_bound:
        return f"N stands against its bound of {bound:,}, so there is only a limit: " + _limits(
            document, False
        )
    if nulling:
        return f"{text}, a nulling fraction of {with_errors(nulling)}."
    rate = averaged["rate_per_hour"]
    return f"{text}, or {with_errors(rate)} per hour." if rate else f"{text}."
