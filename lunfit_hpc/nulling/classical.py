"""Ritchings' method and the mixture on one set of on- and off-pulse energies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import finite_array
from lunfit_hpc.nulling import checks
from lunfit_hpc.nulling.mixture import SPREADS, MixtureFit, energy_grid, fit_mixture
from lunfit_hpc.nulling.noise import Noise, require_enough_rotations
from lunfit_hpc.nulling.ritchings import ritchings_samples
from lunfit_kernels.arrays import Floats

_MAX_ENERGY = 1e9  # in units of the noise; beyond it a double no longer resolves the noise well
_LEVELS = {"median": 0.5, "lower": ndtr(-1), "upper": ndtr(1), "lower95": 0.025, "upper95": 0.975}


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassicalFit:
    """The nulling fraction by both methods. `Nulling`, which extends this, explains the fields."""

    on: Floats
    off: Floats
    noise: Noise
    ritchings: dict[str, float]
    mixture: dict[str, Any]
    emission: dict[str, dict[str, Any]]
    null_probability: Floats
    energy: Floats
    null_density: Floats
    emission_density: Floats
    warnings: tuple[Notice, ...] = ()


def emission_forms(emission: str | Sequence[str]) -> list[str]:
    """The distributions of pulse energy that the user named, each once."""
    forms = list(dict.fromkeys([emission] if isinstance(emission, str) else emission))
    if not forms or not set(forms) <= SPREADS.keys():
        raise InputError(f"The emission must be {' or '.join(SPREADS)}, not {emission!r}.")
    return forms


def fit_classical(
    on: ArrayLike, off: ArrayLike, emission: str | Sequence[str] = tuple(SPREADS), seed: int = SEED
) -> ClassicalFit:
    """Ritchings (1976, MNRAS 176, 249), and the mixture of Kaplan et al. (2018, ApJ 855, 14)."""
    on, off = finite_array(on, "on-pulse energy"), finite_array(off, "off-pulse energy")
    forms = emission_forms(emission)
    require_enough_rotations(min(len(on), len(off)))
    noise = Noise.from_off(off)
    scaled = noise.standardised(on)
    if not np.abs(scaled).max() < _MAX_ENERGY:
        raise InputError(
            f"An on-pulse energy is over {_MAX_ENERGY:.0e} times the off-pulse noise. "
            "Give both in one unit, and remove rotations marked by a huge value."
        )
    # A stream for each purpose, so that one form's answer does not depend on asking for the other.
    streams = dict(zip(("ritchings", *SPREADS), np.random.default_rng(seed).spawn(3), strict=True))
    fits = [fit_mixture(scaled, noise.count, form, streams[form]) for form in forms]
    odds = softmax([fit.log_evidence for fit in fits])
    grid = energy_grid(scaled)
    null, emitting, probability = np.tensordot(odds, [fit.curves(grid) for fit in fits], 1)
    fractions = np.array([fit.samples[:, 0] for fit in fits])
    result = ClassicalFit(
        on=on,
        off=off,
        noise=noise,
        ritchings=_interval(ritchings_samples(on, off, noise, streams["ritchings"])),
        mixture=_interval(fractions.ravel(), np.repeat(odds, fractions.shape[1]))
        | {"fit_p_value": checks.fit_p_value(scaled, grid, null + emitting)},
        emission={
            fit.emission: _describe(fit, chance, noise)
            for fit, chance in zip(fits, odds, strict=True)
        },
        null_probability=np.interp(scaled, grid, probability),
        energy=noise.mean + noise.rms * grid,
        null_density=null / noise.rms,
        emission_density=emitting / noise.rms,
    )
    notices = checks.notices(scaled, noise.standardised(off), result.null_probability, vars(result))
    return replace(result, warnings=tuple(notices))


def _describe(fit: MixtureFit, probability: float, noise: Noise) -> dict[str, Any]:
    fraction, brightness, spread = fit.samples[:, :3].T
    energy = brightness * noise.rms
    shape = {"mu": np.log(energy), "sigma": spread}
    if fit.emission == "gaussian":
        shape = {"mean": energy, "sigma": spread * energy}
    return {
        "probability": float(probability),
        "log_evidence": fit.log_evidence,
        "nulling_fraction": _interval(fraction),
        **{name: _interval(values) for name, values in shape.items()},
    }


def _interval(samples: Floats, weights: Floats | None = None) -> dict[str, float]:
    points = np.quantile(samples, list(_LEVELS.values()), weights=weights, method="inverted_cdf")
    return dict(zip(_LEVELS, points.tolist(), strict=True))
