"""The estimate's quantities as they should be quoted: with errors, or as a limit."""

from collections.abc import Mapping

from lunfit_hpc.core.formatting import fraction_limit, limit, with_errors
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.results.estimate import LIMIT, NO_NULLING
from lunfit_hpc.results.result import Result
from lunfit_hpc.results.text import EXACT_DIGITS, N_OVER_T

QUANTITIES = {"N": "N", "nulling_fraction": "nulling fraction", "rate_per_hour": N_OVER_T}


def quoted_estimate(result: Result | Nulling) -> dict[str, str]:
    """The text of each of `QUANTITIES` that applies, by its name."""
    estimate = result.estimate
    unseen = isinstance(result, Result) and is_unseen(result.n_detected, estimate.method)
    return {
        name: quoted(
            name, vars(interval), vars(getattr(result.limits, name)), estimate.kind, unseen
        )
        for name in QUANTITIES
        if (interval := getattr(estimate, name))
    }


def is_unseen(n_detected: float, method: str) -> bool:
    """Whether no emission was seen at all, so that the limit on N is an upper one."""
    return n_detected == 0 and method != "rotations"


def quoted(
    name: str, interval: Mapping[str, float], limits: Mapping[str, float], kind: str, unseen: bool
) -> str:
    """A median with its 68 % errors, or the 95 % limit where the estimate's kind calls for one."""
    if name == "nulling_fraction" and kind in (LIMIT, NO_NULLING):
        if unseen:
            return f"≥ {fraction_limit(limits['lower'], False)}"
        if kind == NO_NULLING and limits["upper"] <= 0:
            return "0"
        return f"≤ {fraction_limit(limits['upper'], True)}"
    if kind != LIMIT:
        return with_errors(interval, whole=name == "N", digits=EXACT_DIGITS)
    sign, value = ("≤", limits["upper"]) if unseen else ("≥", limits["lower"])
    return f"{sign} {limit(value, upper=unseen, whole=name == 'N')}"
