"""Priors on a model's parameters, and the text that names them.

Every prior has a *free* coordinate x that runs over the whole real line (the parameter itself, its
logarithm or a logit), in which the posterior is integrated and sampled.
"""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import special

from lunfit_hpc.core.errors import InputError

# How a parameter follows the unit of brightness: like t, like 1/t, or like ln t.
Scaling = Literal["linear", "inverse", "log"]
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def rescale(value: Any, scaling: Scaling | None, factor: float) -> Any:
    """A parameter's value once every brightness is multiplied by `factor`."""
    if scaling == "log":
        return value + math.log(factor)
    return value * {"linear": factor, "inverse": 1 / factor, None: 1.0}[scaling]


@dataclass(frozen=True)
class Prior(ABC):
    """A distribution for one parameter. Methods take numbers or arrays."""

    family: ClassVar[str]
    requirement: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if not (all(math.isfinite(value) for value in vars(self).values()) and self._is_valid()):
            raise InputError(f"The prior {self} needs finite numbers{self.requirement}.")

    def __str__(self) -> str:
        return f"{self.family}({','.join(f'{value:.12g}' for value in vars(self).values())})"

    def _is_valid(self) -> bool:
        return True

    @abstractmethod
    def ppf(self, level: Any) -> Any:
        """The value below which the prior has probability `level`."""

    @abstractmethod
    def cdf(self, value: Any) -> Any:
        """The probability below `value`."""

    @abstractmethod
    def log_density_free(self, x: Any) -> Any:
        """ln of the density per unit of the free coordinate."""

    def from_free(self, x: Any) -> Any:
        """The parameter at free coordinate x."""
        return np.exp(x)

    def to_free(self, value: Any) -> Any:
        """The free coordinate of a parameter's value."""
        return np.log(value)

    def rescaled(self, scaling: Scaling | None, factor: float) -> "Prior":
        """The equivalent prior once every brightness is multiplied by `factor`."""
        if scaling is None or factor == 1:
            return self
        if scaling == "log":
            return self._shifted(math.log(factor))
        return self._stretched(rescale(1.0, scaling, factor))

    def _shifted(self, offset: float) -> "Prior":
        raise InputError(f"{self} is for positive values, so it cannot describe a logarithm.")

    @abstractmethod
    def _stretched(self, factor: float) -> "Prior": ...


@dataclass(frozen=True)
class _Gaussian(Prior):
    """A normal distribution in the free coordinate."""

    requirement = " and a positive width"
    mean: float
    sd: float

    def _is_valid(self) -> bool:
        return self.sd > 0

    def ppf(self, level: Any) -> Any:
        return self.from_free(self.mean + self.sd * special.ndtri(level))

    def cdf(self, value: Any) -> Any:
        return special.ndtr((self.to_free(value) - self.mean) / self.sd)

    def log_density_free(self, x: Any) -> Any:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - (math.log(self.sd) + _LOG_SQRT_2PI)


class Normal(_Gaussian):
    family = "normal"

    def from_free(self, x: Any) -> Any:
        return x

    def to_free(self, value: Any) -> Any:
        return value

    def _shifted(self, offset: float) -> Prior:
        return Normal(self.mean + offset, self.sd)

    def _stretched(self, factor: float) -> Prior:
        return Normal(self.mean * factor, self.sd * factor)


class LogNormal(_Gaussian):
    """`mean` and `sd` are those of the parameter's natural logarithm."""

    family = "lognormal"

    def _stretched(self, factor: float) -> Prior:
        return LogNormal(self.mean + math.log(factor), self.sd)


@dataclass(frozen=True)
class InvGamma(Prior):
    """Density ∝ value^−(shape + 1) exp(−scale / value)."""

    family = "invgamma"
    requirement = ", both positive"
    shape: float
    scale: float

    def _is_valid(self) -> bool:
        return self.shape > 0 and self.scale > 0

    def ppf(self, level: Any) -> Any:
        return self.scale / special.gammainccinv(self.shape, level)

    def cdf(self, value: Any) -> Any:
        return special.gammaincc(self.shape, self.scale / value)

    def log_density_free(self, x: Any) -> Any:
        log_ratio = math.log(self.scale) - x
        return self.shape * log_ratio - np.exp(log_ratio) - math.lgamma(self.shape)

    def _stretched(self, factor: float) -> Prior:
        return InvGamma(self.shape, self.scale * factor)


@dataclass(frozen=True)
class _Bounded(Prior):
    """A prior whose free coordinate is the logit of its own CDF."""

    low: float
    high: float

    def log_density_free(self, x: Any) -> Any:
        return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))

    def from_free(self, x: Any) -> Any:
        return self.ppf(special.expit(x))

    def to_free(self, value: Any) -> Any:
        return special.logit(np.clip(self.cdf(value), 1e-300, 1 - 1e-16))

    def _stretched(self, factor: float) -> Prior:
        return replace(self, low=self.low * factor, high=self.high * factor)


class Uniform(_Bounded):
    family = "uniform"
    requirement = ", the lower bound first"

    def _is_valid(self) -> bool:
        return self.low < self.high

    def ppf(self, level: Any) -> Any:
        return self.low + (self.high - self.low) * level

    def cdf(self, value: Any) -> Any:
        return np.clip((value - self.low) / (self.high - self.low), 0, 1)

    def _shifted(self, offset: float) -> Prior:
        return Uniform(self.low + offset, self.high + offset)


class LogUniform(_Bounded):
    family = "loguniform"
    requirement = ", both positive and the lower bound first"

    def _is_valid(self) -> bool:
        return 0 < self.low < self.high

    def ppf(self, level: Any) -> Any:
        return self.low * (self.high / self.low) ** level

    def cdf(self, value: Any) -> Any:
        return np.clip(np.log(value / self.low) / math.log(self.high / self.low), 0, 1)


@dataclass(frozen=True)
class Fixed(Prior):
    """A parameter that is known, and so is not fitted."""

    family = "fixed"
    value: float

    def __str__(self) -> str:
        return f"{self.value:.12g}"

    def ppf(self, level: Any) -> Any:
        return self.value + 0 * level

    def cdf(self, value: Any) -> Any:
        return 1.0 * (value >= self.value)

    def log_density_free(self, x: Any) -> Any:
        return 0 * x

    def _shifted(self, offset: float) -> Prior:
        return Fixed(self.value + offset)

    def _stretched(self, factor: float) -> Prior:
        return Fixed(self.value * factor)


_FAMILIES: dict[str, Any] = {
    prior.family: prior for prior in (Normal, LogNormal, InvGamma, Uniform, LogUniform)
}


def parse_prior(spec: str | float | Prior) -> Prior:
    """A prior from text such as `normal(0,4)`, or from a number. The text is never evaluated."""
    if isinstance(spec, Prior):
        return spec
    call = re.fullmatch(r"\s*([A-Za-z_-]+)\s*\(([^,()]+),([^,()]+)\)\s*", str(spec))
    try:
        family = _FAMILIES[re.sub("[-_]", "", call[1].lower())] if call else Fixed
        numbers = [float(text) for text in (call.groups()[1:] if call else [spec])]
    except (KeyError, TypeError, ValueError):
        forms = ", ".join(f"{name}(a,b)" for name in _FAMILIES)
        raise InputError(f"Cannot read the prior {spec!r}. Write {forms} or a number.") from None
    return family(*numbers)
