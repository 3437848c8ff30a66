"""The fit, from pulses and a selection to a result."""

import math
import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import SNR, optional_number
from lunfit_hpc.engines.sampler import Sampler
from lunfit_hpc.fitting import setup
from lunfit_hpc.fitting.document import Context, assemble
from lunfit_hpc.fitting.posterior import Method, find_posterior
from lunfit_hpc.fitting.target import Target
from lunfit_hpc.likelihood.counting import Counting
from lunfit_hpc.likelihood.dataset import Dataset, Group
from lunfit_hpc.likelihood.terms import Terms
from lunfit_hpc.models import DEFAULT_MODELS, Model, get_models
from lunfit_hpc.results.result import Result
from lunfit_hpc.selection import Selection


def fit(
    brightness: ArrayLike,
    selection: Selection | Sequence[Group],
    *,
    obs_time: float | None = None,
    period: float | None = None,
    max_pulses: int | None = None,
    models: str | Model | Iterable[str | Model] = DEFAULT_MODELS,
    priors: setup.PriorSpecs | None = None,
    n_prior: str = "uniform",
    unit: str | None = None,
    prior_scale: float | None = None,
    flux_scale: float | None = None,
    group: ArrayLike | None = None,
    mjd: ArrayLike | None = None,
    width_ms: ArrayLike | None = None,
    n_observations: int = 1,
    engine: str = "auto",
    sample_n: bool = False,
    live_points: int = 500,
    fixed_selection: bool = False,
    checks: bool = True,
    source: str | None = None,
    seed: int = SEED,
    sampler: Sampler | None = None,
) -> Result:
    """Infer a source's luminosity function, total pulse count N and nulling fraction.

    Parameters
    ----------
    brightness
        Measured brightness of the detected pulses. With none, and `priors` for every parameter,
        the result is an upper limit.
    selection
        A `Selection`, or a `Group` for each epoch or telescope.
    obs_time, period
        In seconds. Groups carry their own times. Without a period there is no nulling fraction.
    max_pulses
        The bound on N; by default the number of rotations, or `obs_time` / 1 ms.
    models, priors, n_prior
        Models or their names; priors such as `{"mu": "normal(0,4)"}`, in the data's unit; and
        `"uniform"` or `"log-uniform"`.
    unit, prior_scale
        Default priors are for brightness / `prior_scale`: 1 for S/N, otherwise half the cut.
    flux_scale
        Jy per unit of brightness, to report the parameters in Jy as well.
    group, mjd
        Each pulse's group, and its arrival time, by which a pulse in two groups is noticed.
    width_ms
        Each pulse's measured Gaussian σ, to fit widths too. The injections must span widths.
    n_observations
        Each observation may hold one pulse more than its whole rotations.
    engine, sample_n, live_points
        `"auto"`, `"quadrature"` or `"dynesty"`; and whether and how dynesty samples N.
    fixed_selection
        Leave out the uncertainty of a selection that came from injections.
    checks
        Whether to check each model's fit, and to compare the priors on N.
    source, seed
        The name in the result, and the random seed.
    sampler
        Spreads dynesty's work over processes; `lunfit fit` supplies it under MPI.
    """
    obs_time = optional_number(obs_time, "observing time")
    period, flux_scale = (
        optional_number(period, "period"),
        optional_number(flux_scale, "flux scale"),
    )
    if flux_scale is not None and not 0 < flux_scale < math.inf:
        raise InputError(f"The flux scale is {flux_scale}. Give Jy per unit S/N, above 0.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or above.")
    switches = bool(fixed_selection), bool(checks)
    method = Method(engine, bool(sample_n), int(live_points), *switches, sampler or Sampler())

    dataset = Dataset.of(
        brightness, selection, group=group, mjd=mjd, width_ms=width_ms, period=period
    )
    if dataset.grouped:
        obs_time = _total_time(dataset.groups, obs_time)
    n_observations = max(n_observations, len(dataset.groups))
    exposure = setup.Exposure.of(dataset.n_detected, obs_time, period, max_pulses, n_observations)
    counting = Counting(dataset.n_detected, exposure.max_pulses, n_prior)
    unit = setup.resolve_unit(unit or _implied_unit(dataset), dataset.cut)
    if prior_scale is None:
        prior_scale = setup.default_prior_scale(unit, dataset.cut, dataset.brightness)

    targets = _targets(get_models(models), priors, prior_scale, dataset, counting)
    for target in targets:
        method.engine_for(target)  # refuses an engine that cannot serve, before any work
    # Each model has its own stream, so its answer does not depend on which others are fitted.
    streams = ([seed, zlib.crc32(target.terms.model.name.encode())] for target in targets)
    posteriors = [
        find_posterior(target, method, np.random.default_rng(stream))
        for target, stream in zip(targets, streams, strict=True)
    ]
    name = None if source is None else str(source)
    context = Context(name, unit, float(prior_scale), flux_scale, int(seed), exposure, method)
    return assemble(dataset, posteriors, context)


def _targets(
    models: list[Model],
    specs: setup.PriorSpecs | None,
    prior_scale: float,
    dataset: Dataset,
    counting: Counting,
) -> list[Target]:
    """A posterior for each model; without detections, for each whose priors are the user's."""
    if dataset.pulses.width_ms is not None:
        from lunfit_hpc.likelihood.widths import with_width

        models = [with_width(model, dataset.parts) for model in models]
    targets = [
        Target(Terms.of(model, dataset.parts), counting, priors)
        for model, priors in zip(
            models, setup.resolve_priors(models, specs, prior_scale), strict=True
        )
        if dataset.n_detected or setup.has_own_priors(model, specs)
    ]
    if targets:
        return targets
    given, cause = dataset.pulses.brightness, "There are no pulses."
    if len(given):
        cause = (
            f"No pulse is above the cut at {dataset.cut:g}: the brightest of {len(given):,} is "
            f"{given.max():.4g}. Check --column, the unit and --cut."
        )
    flags = " ".join(f"--prior {name}=…" for name in models[0].parameters)
    raise InputError(f"{cause} For an upper limit on N, give the luminosity function: {flags}")


def _total_time(groups: Sequence[Group], given: float | None) -> float:
    total = sum(group.obs_time for group in groups)
    if given is not None and not math.isclose(given, total, rel_tol=1e-3):
        raise InputError(
            f"The observing time is {given:g} s, but the groups' times add up to {total:g} s. "
            "Leave out --obs-time."
        )
    return total


def _implied_unit(dataset: Dataset) -> str | None:
    if any(group.scale != 1 for group in dataset.groups):
        return setup.UNKNOWN_UNIT
    return next((g.selection.unit for g in dataset.groups if g.selection.unit != SNR), None)
