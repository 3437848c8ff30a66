"""Find and classify the differences between a released output and the present one."""

import math
from dataclasses import dataclass

# The kinds of difference. Only the first breaks the promise made to users of the release.
CHANGED = "changed"
WITHIN_ERRORS = "within errors"
ROUNDING = "rounding"
WORDING = "wording"
NEW = "new"

# Keys and columns that hold prose, a version, or the name of the sampler.
DESCRIPTIVE = {"verdict", "message", "error", "engine", "format_version", "version"}
# How far each may move, over the share. A p-value comes from few simulations.
PROBABILITIES = {
    "fit_p_value": 1.5,
    "probability": 0.5,
    "null_probability": 0.5,
    "variance_share": 0.5,
}
UNSTATED_EVIDENCE_ERROR = 0.08  # `nulling` gives its ln Z without one; this is its scatter


@dataclass(frozen=True)
class Tolerance:
    """How far numbers may move."""

    relative: float  # for any number
    share: float = 0.0  # of its interval's half-width, for what is estimated from samples


IDENTICAL = Tolerance(1e-9)
OTHER_MACHINE = Tolerance(1e-6, 0.02)  # other rounding can reorder a few samples
SAMPLED = Tolerance(1e-9, 0.25)


@dataclass(frozen=True)
class Difference:
    kind: str
    place: str
    released: object = None
    present: object = None

    def __str__(self):
        return self.place if self.kind == NEW else f"{self.place}: {self.released} → {self.present}"


def differences(released, present, tolerance, place="", key="", allowed=0.0):
    """Yield every difference within two JSON values. A number may move by `allowed`."""
    if released == present:
        return
    if key == "warnings" and isinstance(released, list) and isinstance(present, list):
        released, present = _by_code(released), _by_code(present)
    if isinstance(released, dict) and isinstance(present, dict):
        for name, value in released.items():
            within = f"{place}.{name}".lstrip(".")
            if name not in present:
                yield Difference(CHANGED, within, "present", "gone")
                continue
            error = allowed + _sampling_error(name, released, present, tolerance.share)
            yield from differences(value, present[name], tolerance, within, name, error)
        for name in sorted(present.keys() - released.keys()):
            yield Difference(NEW, f"{place}.{name}".lstrip("."))
    elif isinstance(released, list) and isinstance(present, list):
        if len(released) != len(present):
            yield Difference(CHANGED, place, f"{len(released)} items", f"{len(present)} items")
            return
        for i, pair in enumerate(zip(released, present, strict=True)):
            yield from differences(*pair, tolerance, f"{place}[{i}]", key, allowed)
    elif released is None:
        yield Difference(NEW, place)
    elif key in DESCRIPTIVE and present is not None:
        yield Difference(WORDING, place, released, present)
    elif not (_is_number(released) and _is_number(present)):
        yield Difference(CHANGED, place, released, present)
    elif math.isclose(released, present, rel_tol=tolerance.relative, abs_tol=1e-300):
        yield Difference(ROUNDING, place, released, present)
    elif not (math.isnan(released) and math.isnan(present)):
        kind = WITHIN_ERRORS if abs(present - released) <= allowed else CHANGED
        yield Difference(kind, place, released, present)


def _is_number(value):
    return isinstance(value, int | float) and not isinstance(value, bool)


def _by_code(warnings):
    """Name each warning, so that a new one does not shift the others. A table's are by row."""
    named = {}
    for row, warning in enumerate(warnings):
        if isinstance(warning, dict):
            named[f"{warning['code']}({warning.get('model') or ''})"] = warning
        else:
            named |= {f"{code.strip(',;')}[{row}]": True for code in (warning or "").split()}
    return named


def _sampling_error(key, released, present, share):
    """How far the value under `key` may move, going by the errors that stand beside it."""
    if not share:
        return 0.0
    ends = ("lower95", "upper95") if key.endswith("95") else ("lower", "upper")
    low, high = (released.get(end) for end in ends)
    if key in ("median", *ends) and _is_number(low) and _is_number(high):
        return share * (high - low) / 2
    if key in ("N", "nulling_fraction", "rate_per_hour") and "N" in released:
        return 1.01 * _step_of_one_pulse(released[key], released["N"])
    if key in ("log_evidence", "log_bayes_ratio"):
        error = math.hypot(
            *(one.get("log_evidence_error", UNSTATED_EVIDENCE_ERROR) for one in (released, present))
        )
        # 3.5 σ at a share of 0.25. A ratio also carries the other model's error.
        return 14 * share * error * (math.sqrt(2) if key == "log_bayes_ratio" else 1)
    if key == "log_evidence_error":
        return math.inf  # it belongs to the sampler, not to the answer
    return PROBABILITIES.get(key, 0.0) * share


def _step_of_one_pulse(interval, count):
    """N is a whole number, so it and whatever is linear in it move in steps."""
    if not (isinstance(interval, dict) and isinstance(count, dict)):
        return 0.0
    own, pulses = (
        [value for value in one.values() if _is_number(value)] for one in (interval, count)
    )
    if len(own) < 2 or max(pulses) == min(pulses):
        return 0.0
    return (max(own) - min(own)) / (max(pulses) - min(pulses))
