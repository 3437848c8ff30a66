"""The one answer to quote, and the rule that says whether it is a measurement or a limit."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.records import COUNT_NAMES, Curves, Limits, ModelResult, SelectionError
from lunfit_hpc.results.serialising import json_key

MEASUREMENT, NO_NULLING, LIMIT = "measurement", "no_nulling", "limit"
NO_NULLING_BELOW = 0.1  # the upper limit on a nulling fraction that is consistent with 0
# No central interval includes the bound on N. One that ends within this share of its width does
# reach it: for a Gaussian that the bound cuts off, when its peak is within 2.1 σ of the bound.
REACH_AT_BOUND = 0.1


@dataclass(frozen=True, eq=False)
class Estimate:
    """How often the source emitted: the answer to quote.

    Attributes
    ----------
    kind
        `"measurement"`; `"no_nulling"`, if the nulling fraction is consistent with 0 and below
        0.1; or `"limit"`, if the result's `limits` should be quoted in place of these intervals.
    method
        `"flexible"`: from the detections, whatever the luminosity function's shape. `"rotations"`:
        from the energy of every rotation. `"models"`: averaged over the models that were named.
    N, nulling_fraction, rate_per_hour
        The pulses emitted, 1 − N / rotations, and N / T; None where one does not apply.
    detected_fraction, rate_above_cut_per_hour, selection_error, fit_p_value, priors, engine
        As in `ModelResult`, for the flexible luminosity function; otherwise None.
    n_prior
        Its prior on N.
    samples
        Equal-weight samples of the three quantities above, and of the flexible luminosity
        function's parameters. Not in JSON.
    curves
        The flexible luminosity functions of the first samples. Not in JSON.
    """

    kind: str
    method: str
    N: Interval
    nulling_fraction: Interval | None = None
    rate_per_hour: Interval | None = None
    detected_fraction: Interval | None = None
    rate_above_cut_per_hour: Interval | None = None
    selection_error: SelectionError | None = None
    fit_p_value: float | None = None
    priors: Mapping[str, str] | None = None
    n_prior: str | None = None
    engine: str | None = None
    samples: Mapping[str, np.ndarray] = json_key(None, default_factory=dict)
    curves: Curves | None = json_key(None, default=None)


def reaches_bound(n_total: Interval, bound: int) -> bool:
    """Whether N may well be as large as its bound."""
    return bound - n_total.upper95 <= REACH_AT_BOUND * (n_total.upper95 - n_total.lower95)


def kind_of(n_total: Interval, limits: Limits, bound: int, every_rotation: bool) -> str:
    """The kind of an estimate that no prior decides. `every_rotation`: the bound is that count."""
    if not reaches_bound(n_total, bound):
        return MEASUREMENT
    nulling = limits.nulling_fraction
    return NO_NULLING if every_rotation and nulling and nulling.upper < NO_NULLING_BELOW else LIMIT


def kind_stated(verdict: str, limits: Limits) -> str:
    """The kind of a result in the first stored format, which had only its verdict."""
    if "consistent with 0" in verdict and limits.nulling_fraction:
        return NO_NULLING if limits.nulling_fraction.upper < NO_NULLING_BELOW else LIMIT
    return LIMIT if "only a limit" in verdict else MEASUREMENT


def averaged_samples(models: Iterable[ModelResult]) -> dict[str, np.ndarray]:
    """Samples of N and what follows from it, taken from each model as its probability says."""
    models = list(models)
    size = min(len(model.samples["N"]) for model in models)
    shares = [(model.samples, round(model.probability * size)) for model in models]
    order = np.random.default_rng(0).permutation(sum(count for _, count in shares))
    return {
        name: np.concatenate([samples[name][:count] for samples, count in shares])[order]
        for name in COUNT_NAMES
        if name in models[0].samples
    }
