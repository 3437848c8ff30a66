"""The model-averaged quantities as they should be quoted: with errors, or as a limit."""

from collections.abc import Mapping

from lunfit_hpc.core.formatting import fraction_limit, limit, with_errors

AVERAGED = {"N": "N", "nulling_fraction": "nulling fraction", "rate_per_hour": "rate per hour"}


def quoted(
    name: str,
    interval: Mapping[str, float],
    limits: Mapping[str, float],
    verdict: str,
    n_detected: float,
) -> str:
    """A median with its 68 % errors, or the 95 % limit where the verdict gives only that."""
    if "only a limit" not in verdict:
        return with_errors(interval, whole=name == "N")
    upper = (n_detected == 0) != (name == "nulling_fraction")
    sign, value = ("≤", limits["upper"]) if upper else ("≥", limits["lower"])
    if name == "nulling_fraction":
        return f"{sign} {fraction_limit(value, upper)}"
    return f"{sign} {limit(value, upper=upper, whole=name == 'N')}"
