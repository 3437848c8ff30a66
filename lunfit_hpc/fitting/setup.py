"""What a fit settles before it starts: the bound on N, the unit, and each model's priors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lunfit_hpc.core import parsing
from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.fitting.settings import FitSettings
from lunfit_hpc.models import BUILTIN, DEFAULT_MODELS, Model, get_models
from lunfit_hpc.models.flexible import FLEXIBLE
from lunfit_hpc.models.priors import Prior, parse_prior
from lunfit_hpc.results.records import functions_of_n
from lunfit_kernels.arrays import Floats

PriorSpecs = Mapping[str, str | float | Prior]
_SHORTEST_WAIT = 1e-3  # s between pulses, where the period is unknown
_HIGHEST_SNR_CUT = 1000  # no search cuts at a higher S/N, so the unit is another
UNKNOWN_UNIT = "arbitrary unit"


@dataclass(frozen=True)
class Exposure:
    """How long the source was watched, in seconds, and how many pulses that could hold."""

    obs_time: float | None
    period: float | None
    n_rotations: int | None
    max_pulses: int
    warnings: tuple[Notice, ...] = ()

    @property
    def bounded_by_rotations(self) -> bool:
        """Whether the bound is one pulse in every rotation, so that it stands for no nulling."""
        return bool(self.n_rotations) and (
            self.max_pulses == self.n_rotations or bool(self.warnings)
        )

    @property
    def functions_of_n(self) -> dict[str, Callable[..., Any]]:
        """The nulling fraction and the rate, where each applies."""
        return functions_of_n(self.n_rotations, self.obs_time)

    @classmethod
    def of(
        cls,
        n_detected: int,
        obs_time: float | None,
        period: float | None,
        max_pulses: int | None,
        n_observations: int = 1,
    ) -> "Exposure":
        """M is `max_pulses`, or else the number of rotations, or else T / 1 ms."""
        for name, value in (
            ("observing time", obs_time),
            ("period", period),
            ("bound", max_pulses),
        ):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"The {name} is {value}. Give a finite number above 0.")
        if obs_time is None:
            if period is not None or max_pulses is None:
                raise InputError("The observing time is missing. Give --obs-time, such as 59.5h.")
            return cls(None, None, None, int(max_pulses))
        # The factor keeps 3300 / 1.1 from giving 2,999.
        slots = math.floor(min(obs_time / (period or _SHORTEST_WAIT), 1e300) * (1 + 1e-12))
        rotations = None if period is None else slots
        if rotations == 0:
            raise InputError(
                f"The observing time, {obs_time:g} s, is shorter than the period, {period:g} s. "
                "Both are in seconds unless they have a unit, as in 59.5h or 33ms."
            )
        if max_pulses is not None or n_detected <= slots:
            return cls(
                obs_time, period, rotations, slots if max_pulses is None else int(max_pulses)
            )
        counted = f"{n_detected:,} pulses were detected in {slots:,} "
        counted += "rotations" if period else "milliseconds"
        if n_detected - slots > max(n_observations, 0.01 * slots):
            raise InputError(
                f"{counted}: clearly more pulses than rotations. Check --obs-time and --period "
                "(in seconds, or with a unit), keep one pulse a rotation, or give --max-pulses."
            )
        message = (
            f"{counted}, so the bound on N was raised to {n_detected:,}. An observation can hold "
            "one pulse more than its whole rotations; otherwise check the time and the period."
        )
        return cls(obs_time, period, rotations, n_detected, (Notice("bound_raised", message),))


def resolve_unit(unit: str | None, cut: float) -> str:
    """S/N, unless `unit` says otherwise or the cut is above 1,000."""
    if unit is not None:
        return parsing.unit(unit)
    return UNKNOWN_UNIT if cut > _HIGHEST_SNR_CUT else SNR


def default_prior_scale(unit: str, cut: float, brightness: Floats) -> float:
    """1 for S/N; otherwise half the cut, or half the median brightness without a cut above 0."""
    if unit == SNR:
        return 1.0
    typical = cut if cut > 0 or not len(brightness) else float(np.median(brightness))
    return typical / 2 if typical > 0 else 1.0


def resolve_priors(
    models: Sequence[Model], specs: PriorSpecs | None, prior_scale: float
) -> list[dict[str, Prior]]:
    """Each model's priors in the data's unit: the user's, or else the defaults times the scale.

    A key is a parameter, for every model that has it, or `model.parameter`.
    """
    if not 0 < prior_scale < math.inf:
        raise InputError(f"The prior scale is {prior_scale}. Give a number above 0.")
    given = {name: parse_prior(spec) for name, spec in (specs or {}).items()}
    known = [name for model in models for name in model.parameters]
    qualified = [f"{model.name}.{name}" for model in models for name in model.parameters]
    if unknown := given.keys() - {*known, *qualified}:
        raise InputError(
            f"There is a prior for {min(unknown)!r}, but the models' parameters are "
            f"{', '.join(dict.fromkeys(known))}. Correct the name, or add its model with --model."
        )
    return [
        {
            name: given.get(f"{model.name}.{name}")
            or given.get(name)
            or prior.rescaled(model.scaling.get(name), prior_scale)
            for name, prior in model.priors.items()
        }
        for model in models
    ]


def has_own_priors(model: Model, specs: PriorSpecs | None) -> bool:
    """Whether the user chose every prior, which is all there is to go on without detections."""
    builtin = BUILTIN.get(model.name)
    if builtin is None or builtin.density is not model.density:
        return True
    return all({name, f"{model.name}.{name}"} & set(specs or ()) for name in builtin.parameters)


def models_of(settings: FitSettings) -> list[Model]:
    """The models of a fixed shape that the user named, or else the paper's two."""
    return get_models([each for each in settings.model if not _is_flexible(each)] or DEFAULT_MODELS)


def wants_flexible(settings: FitSettings) -> bool:
    """Whether the estimate is to come from the flexible luminosity function."""
    return not settings.model or any(map(_is_flexible, settings.model))


def _is_flexible(model: str | Model) -> bool:
    return isinstance(model, str) and model.lower() == FLEXIBLE
