"""The parts of a result. Each field is also a key of the JSON, unless it is marked otherwise."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lunfit_hpc.models import Model
from lunfit_hpc.results.intervals import Bounds, Interval
from lunfit_hpc.results.serialising import from_json, json_key
from lunfit_hpc.selection.summary import SelectionSummary
from lunfit_kernels.arrays import Floats

COUNT_NAMES = ("N", "nulling_fraction", "rate_per_hour")  # the fields of `PulseCount`
POOR_FIT = 0.01  # the p-value below which a fit gets the warning `poor_fit`
CURVE_DRAWS = 48  # enough for a figure's 68 % band
FLEXIBLE_CURVE_DRAWS = 400  # and for its 95 % band


def functions_of_n(
    n_rotations: int | None, obs_time: float | None
) -> dict[str, Callable[..., Any]]:
    """The nulling fraction, 1 − N / rotations, and the rate, N / T, where each applies."""
    functions: dict[str, Callable[..., Any]] = {}
    if n_rotations:
        functions["nulling_fraction"] = lambda n_total: 1 - n_total / n_rotations
    if obs_time:
        functions["rate_per_hour"] = lambda n_total: n_total * (3600 / obs_time)
    return functions


@dataclass(frozen=True)
class PulseCount:
    """How often the source emitted.

    Attributes
    ----------
    N
        The pulses emitted during the observations, detected or not.
    nulling_fraction
        1 − N / rotations; None without a period.
    rate_per_hour
        N / T; None without an observing time. It describes these observations alone, and has no
        Poisson error. For the source's rate, see `Result.above`.
    """

    N: Interval
    nulling_fraction: Interval | None = None
    rate_per_hour: Interval | None = None


@dataclass(frozen=True)
class Limits:
    """One-sided 95 % limits on the quantities of `PulseCount`.

    Attributes
    ----------
    N
        On the pulses emitted.
    nulling_fraction
        On 1 − N / rotations; None without a period.
    rate_per_hour
        On N / T; None without an observing time.
    """

    N: Bounds
    nulling_fraction: Bounds | None = None
    rate_per_hour: Bounds | None = None


@dataclass(frozen=True)
class SelectionError:
    """What the uncertainty of the selection function adds.

    Attributes
    ----------
    variance_share
        Its share of the variance of ln N.
    fixed
        The count with the selection taken as exact.
    """

    variance_share: float
    fixed: PulseCount


class Curves(NamedTuple):
    """The luminosity functions of the first samples of a posterior, from which figures are drawn.

    Attributes
    ----------
    model
        The `Model`. In a result that was loaded, a table of its curves stands in for a user's own.
    thetas
        A row of that model's parameters for each curve.
    """

    model: Model
    thetas: Floats


@dataclass(frozen=True, eq=False)
class ModelResult:
    """One model's evidence and posterior.

    Attributes
    ----------
    name, engine
        The model, and what integrated or sampled it.
    log_evidence, log_evidence_error
        ln Z, and its numerical error.
    log_bayes_ratio, probability
        ln Z less that of the best model, and the model's probability among those fitted.
    fit_p_value
        The check of fit: the chance of a worse fit if the model is true. None if not checked.
    priors
        Each of the model's parameters, with its prior as text, in the data's unit.
    parameters
        The intervals of those, and of `N`, `nulling_fraction`, `rate_per_hour` and
        `detected_fraction`; None where one does not apply.
    parameters_jy
        The model's parameters for brightness in Jy, if a flux scale was given.
    log_uniform
        The count under the log-uniform prior on N, with the selection taken as exact.
    rate_above_cut_per_hour
        The rate of pulses truly brighter than the cut. It is known even where N is not.
    selection_error
        What the selection's uncertainty adds, if it has any.
    samples
        Equal-weight samples, in random order, of every quantity in `parameters`. Not in JSON.
    curves
        The luminosity functions of the first samples. Not in JSON.
    """

    engine: str
    log_evidence: float
    log_evidence_error: float
    log_bayes_ratio: float
    probability: float
    fit_p_value: float | None
    priors: Mapping[str, str]
    parameters: Mapping[str, Interval | None]
    parameters_jy: Mapping[str, Interval] | None
    log_uniform: PulseCount | None
    rate_above_cut_per_hour: Interval | None
    selection_error: SelectionError | None
    name: str = json_key(None)
    samples: Mapping[str, np.ndarray] = json_key(None)
    curves: Curves = json_key(None)

    @classmethod
    def of(
        cls, model: Model, samples: Mapping[str, np.ndarray], name: str, document: Mapping[str, Any]
    ) -> "ModelResult":
        """From a result's JSON document, and the samples of θ, N and p of the model `name`."""
        entry = document["models"][name]
        functions = functions_of_n(document["n_rotations"], document["obs_time"])
        samples = {**samples, **{key: each(samples["N"]) for key, each in functions.items()}}
        thetas = np.column_stack([samples[key][:CURVE_DRAWS] for key in entry["priors"]])
        return from_json(cls, entry, name=name, samples=samples, curves=Curves(model, thetas))

    def interval(self, name: str) -> Interval:
        """The interval of a quantity that is certain to have one, such as N."""
        found = self.parameters[name]
        assert found is not None
        return found


@dataclass(frozen=True)
class GroupSummary:
    """One group: a night, an epoch or a telescope.

    Attributes
    ----------
    obs_time, start_mjd, end_mjd
        Its observing time in seconds, and its dates if they were given.
    scale, selection
        The factor from its own unit of brightness to the common one, and its selection.
    n_detected, n_above
        Its pulses that count, and those of them that were measured above the result's `above`.
    rate_above_per_hour
        The source's rate above that brightness during this group, with its Poisson error.
    """

    obs_time: float
    scale: float
    n_detected: int
    selection: SelectionSummary
    start_mjd: float | None = None
    end_mjd: float | None = None
    n_above: int | None = None
    rate_above_per_hour: Interval | None = None


@dataclass(frozen=True)
class RecordedSettings:
    """How the fit was made. The fields are named after the arguments of `fit`.

    Attributes
    ----------
    n_prior
        The prior on N of the models of a fixed shape: `"uniform"` or `"log-uniform"`.
    engine
        The engine that was asked for. Each model's own `engine` says which one gave its answer.
    sample_n, live_points
        Whether dynesty sampled N too, and the live points that it had or would have had.
    fixed_selection
        Whether the selection's uncertainty was left out.
    checks
        Whether each model's fit was checked, and the priors on N were compared.
    width
        Whether the pulses' widths were fitted too.
    seed
        The random seed.
    """

    n_prior: str
    engine: str
    sample_n: bool
    live_points: int
    fixed_selection: bool
    checks: bool
    width: bool
    seed: int

    @classmethod
    def of(cls, settings: Any, n_prior: str, seed: int) -> "RecordedSettings":
        """From the fit's settings. Values become plain ones, whatever types the caller gave."""
        values = vars(settings) | {
            "checks": not settings.no_checks,
            "seed": seed,
            "n_prior": n_prior,
            "live_points": settings.dynesty_live_points,
        }
        return cls(**{name: kind(values[name]) for name, kind in cls.__annotations__.items()})
