"""The settings of a fit. Nothing heavy is imported here, since `lunfit --help` reads them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.options import choice, flag, option, switch
from lunfit_hpc.core.units import in_unit

ENGINES = ("auto", "quadrature", "smc", "dynesty")
_LIVE_POINTS = 500
_RADIOMETER = ("tsys", "gain", "bandwidth", "tsamp")


def _model_names(value: Any) -> tuple[str, ...]:
    entries = [value] if isinstance(value, str) else list(value)
    # A path may hold spaces, so they separate built-in names only.
    parts = [part.strip() for entry in entries for part in re.split("[,;|]", str(entry))]
    return tuple(name for part in parts for name in ([part] if ":" in part else part.split()))


def _prior_texts(value: Any) -> tuple[tuple[str, str], ...]:
    if isinstance(value, Mapping):
        return tuple((str(name), str(spec)) for name, spec in value.items())
    text = value if isinstance(value, str) else ";".join(map(str, value))
    pattern = r"([A-Za-z][\w.-]*)\s*=\s*([^=;(),\s]+\s*(?:\([^()]*\))?)"
    if re.sub(pattern, "", text).strip(",; "):
        raise ValueError("write NAME=SPEC, such as mu=normal(0,4)")
    return tuple((name, spec.strip()) for name, spec in re.findall(pattern, text))


@dataclass(frozen=True)
class FitSettings:
    """All that a fit is told, apart from the pulses and their selection."""

    obs_time: float | None = option(
        parsing.duration, "T", "Observing time, in seconds or with a unit (59.5h)."
    )
    period: float | None = option(
        parsing.duration, "P", "Rotation period, in seconds or with a unit (33ms)."
    )
    max_pulses: int | None = option(
        parsing.count, "M", "Upper bound on N. Default: the rotations, or T / 1 ms."
    )
    above: float | None = option(
        parsing.positive,
        "X",
        "Give the source's rate and slope for pulses truly brighter than this. Default: where the "
        "selection is complete.",
    )
    fixed_selection: bool = switch("Treat the selection as exact, as the paper does.")
    width: bool = switch("Fit pulse width too. Needs width_ms in pulses and injections.")
    model: tuple[Any, ...] = option(
        _model_names,
        "NAME",
        "A built-in model, all, or FILE.py:NAME. Repeatable. The estimate is then theirs, unless "
        "flexible is among them. Default: flexible, lognormal and exponential.",
        (),
    )
    prior: tuple[tuple[str, Any], ...] = option(
        _prior_texts,
        "NAME=SPEC",
        "normal(a,b), lognormal(a,b), invgamma(a,b), uniform(a,b), loguniform(a,b) or a fixed "
        "number, in the data's unit. Repeatable.",
        (),
    )
    n_prior: str = choice(
        "The prior on N. Default: uniform for the models if --period or --max-pulses bounds N, "
        "otherwise log-uniform.",
        "auto",
        "uniform",
        "log-uniform",
    )
    engine: str = choice(
        "Default: quadrature for up to two parameters, and smc for more.", *ENGINES
    )
    sample_n: bool = switch("Have dynesty sample the integer N, as the paper does.")
    live_points: int | None = option(
        parsing.count,
        "K",
        f"Use dynesty in place of smc, with these live points. It has {_LIVE_POINTS} by default.",
    )
    no_checks: bool = switch("Skip the check of fit and the comparison of priors on N.")
    unit: str | None = option(
        parsing.unit,
        "TEXT",
        "The unit of brightness, to which columns are converted. Default: the column's, or S/N.",
    )
    prior_scale: float | None = option(
        parsing.positive,
        "X",
        "Default priors are for brightness / X. Default: 1 for S/N, otherwise half the cut.",
    )
    flux_scale: float | None = option(
        parsing.positive, "JY", "Jy per unit S/N, to report parameters in Jy as well."
    )
    tsys: float | None = option(parsing.positive, "K", "System temperature, for the flux scale.")
    gain: float | None = option(parsing.positive, "K_PER_JY", "Gain, for the flux scale.")
    bandwidth: float | None = option(parsing.positive, "MHZ", "Bandwidth, for the flux scale.")
    tsamp: float | None = option(
        parsing.duration, "T", "Sample time at which S/N was measured, for the flux scale."
    )
    npol: int = option(parsing.count, "N", "Polarisations summed.", 2)

    @property
    def dynesty_live_points(self) -> int:
        """The number of live points that was given, or else the default."""
        return _LIVE_POINTS if self.live_points is None else int(self.live_points)

    def n_prior_for_models(self, n_detected: int) -> str:
        """The prior on N of the models of a fixed shape.

        A uniform prior is a uniform nulling fraction where there is a period. Without a real bound
        it has no such reason, and it steepens a power law. Only it allows N = 0.
        """
        if self.n_prior != "auto":
            return self.n_prior
        return "uniform" if self.period or self.max_pulses or n_detected == 0 else "log-uniform"

    def check_engine(self) -> None:
        """Refuse settings of the engine that cannot work."""
        if self.engine not in ENGINES:
            raise InputError(f"Unknown engine {self.engine!r}. Choose from {', '.join(ENGINES)}.")
        if self.sample_n and self.engine in ("quadrature", "smc"):
            raise InputError(f"--sample-n needs dynesty. Leave out --engine {self.engine}.")
        if not 50 <= self.dynesty_live_points <= 100_000:
            raise InputError(f"--live-points is {self.live_points}. Give 50 to 100,000.")

    def jy_per_unit(self) -> float | None:
        """The flux scale, as given or from the radiometer equation."""
        if self.flux_scale is not None and not 0 < self.flux_scale < math.inf:
            raise InputError(f"The flux scale is {self.flux_scale}. Give Jy per unit S/N, above 0.")
        values = [getattr(self, name) for name in _RADIOMETER]
        if not any(values):
            return self.flux_scale
        if self.flux_scale is not None:
            raise InputError("Give either --flux-scale or the radiometer's figures, not both.")
        if missing := [flag(name) for name in _RADIOMETER if getattr(self, name) is None]:
            raise InputError(f"The radiometer equation also needs {' and '.join(missing)}.")
        tsys, gain, bandwidth, tsamp = values
        return radiometer_flux_scale(tsys, gain, bandwidth, tsamp, self.npol)


def radiometer_flux_scale(
    tsys: float, gain: float, bandwidth_mhz: float, tsamp: float, npol: int = 2
) -> float:
    """The flux density of a pulse of unit S/N: T_sys / (G √(n_p Δν Δt)).

    Parameters
    ----------
    tsys, gain
        The system temperature in K, and the telescope's gain in K/Jy.
    bandwidth_mhz, npol
        The bandwidth in MHz, and the number of polarisations summed.
    tsamp
        The sample time, in seconds, at which S/N was measured.

    Returns
    -------
    Jy per unit S/N, for the `flux_scale` of `fit`.

    Raises
    ------
    InputError
        If an argument is not a finite number above 0.
    """
    tsys, gain = in_unit(tsys, "K", "system temperature"), in_unit(gain, "K / Jy", "gain")
    bandwidth_mhz = in_unit(bandwidth_mhz, "MHz", "bandwidth")
    tsamp = in_unit(tsamp, "s", "sample time")
    if not all(0 < value < math.inf for value in (tsys, gain, bandwidth_mhz, tsamp, npol)):
        raise InputError("Each figure of the radiometer equation must be a finite number above 0.")
    return tsys / (gain * math.sqrt(npol * bandwidth_mhz * 1e6 * tsamp))
