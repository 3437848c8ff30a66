"""Both methods on one set of energies, and their result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import finite_array
from lunfit_hpc.nulling import checks
from lunfit_hpc.nulling.mixture import SPREADS, MixtureFit, energy_grid, fit_mixture
from lunfit_hpc.nulling.noise import Noise
from lunfit_hpc.nulling.ritchings import ritchings_samples
from lunfit_kernels.arrays import Floats

MIN_ROTATIONS = 20
_MAX_ENERGY = 1e9  # in units of the noise; beyond it a double no longer resolves the noise well
_LEVELS = {"median": 0.5, "lower": ndtr(-1), "upper": ndtr(1), "lower95": 0.025, "upper95": 0.975}


@dataclass(frozen=True, eq=False)
class Nulling:
    """The nulling fraction by Ritchings' method and by a mixture fit.

    Energies keep the data's unit. An interval is a dict with the keys `median`, `lower` and
    `upper` (68 %), and `lower95` and `upper95`.

    Attributes
    ----------
    on, off
        The energies that were fitted.
    noise
        The `mean` and `rms` of the off-pulse energies, and the `count` that these come from.
    ritchings
        The interval of the nulling fraction by Ritchings' method.
    mixture
        Its interval by the mixture, averaged over the forms of emission by their evidence, and
        the `fit_p_value` of a χ² test (None for too few rotations).
    emission
        For each form: its `probability`, `log_evidence`, and the intervals of `nulling_fraction`
        and of its own parameters.
    null_probability
        The probability that each rotation is a null.
    energy, null_density, emission_density
        A grid of energy, and on it the two terms that add up to the fitted density of `on`.
    observations
        The result of each observation alone, if the rotations were labelled.
    warnings
        Reasons not to trust the result, each with a `code` and a `message`.
    """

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
    observations: dict[str, "Nulling"] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()

    def with_warnings(self, notices: Iterable[Notice]) -> "Nulling":
        """Add warnings, leaving this result as it is.

        Parameters
        ----------
        notices
            The warnings to put after those that the result has.

        Returns
        -------
        Nulling
            A copy with all the warnings.
        """
        return replace(self, warnings=(*self.warnings, *notices))

    def to_dict(self) -> dict[str, Any]:
        """The estimates and warnings, without the arrays.

        Returns
        -------
        dict
            What `lunfit nulling --json` prints.
        """
        return {
            "format_version": 1,
            "n_rotations": len(self.on),
            "noise": {"mean": self.noise.mean, "rms": self.noise.rms},
            "ritchings": self.ritchings,
            "mixture": self.mixture,
            "emission": self.emission,
            "observations": {name: each.to_dict() for name, each in self.observations.items()},
            "warnings": [notice.to_dict() for notice in self.warnings],
        }

    def summary(self) -> str:
        """The estimates, for reading.

        Returns
        -------
        str
            The table that `lunfit nulling` prints.
        """

        def line(label: str, interval: dict[str, float], remark: str = "") -> str:
            low, high = interval["lower"], interval["upper"]
            digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-6) / 2)), 2, 6))
            span = f"{low:.{digits}f} to {high:.{digits}f}"
            return f"{label:<14}{interval['median']:<10.{digits}f}{span:<22}{remark}".rstrip()

        lines = [
            f"{len(self.on):,} rotations, with a mean on-pulse energy of "
            f"{self.noise.standardised(self.on).mean():.2f} times the noise.",
            "",
            f"{'nulling':<14}{'fraction':<10}68 % interval",
            line("Ritchings", self.ritchings),
            line("mixture", self.mixture),
        ]
        lines += [
            line(f"  {name}", fit["nulling_fraction"], f"probability {fit['probability']:.2f}")
            for name, fit in self.emission.items()
        ]
        return "\n".join(lines + self._observation_lines())

    def _observation_lines(self) -> list[str]:
        if not self.observations:
            return []
        medians = np.array(
            [(fit.ritchings["median"], fit.mixture["median"]) for fit in self.observations.values()]
        )
        rows = [*zip(self.observations, medians, strict=True), ("mean", medians.mean(axis=0))]
        if len(medians) > 1:
            rows.append(("scatter", medians.std(axis=0, ddof=1)))
        width = max(len("observation"), *map(len, self.observations)) + 2
        lines = [f"{name:<{width}}{values[0]:<11.3f}{values[1]:.3f}" for name, values in rows]
        return ["", f"{'observation':<{width}}Ritchings  mixture", *lines]

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"{w.code}: {w.message}" for w in self.warnings)])


def measure_nulling(
    on: ArrayLike,
    off: ArrayLike,
    *,
    emission: str | Sequence[str] = tuple(SPREADS),
    observation: ArrayLike | None = None,
    seed: int = SEED,
) -> Nulling:
    """The nulling fraction from each rotation's energy in equal on- and off-pulse windows.

    Both Ritchings' method (1976, MNRAS 176, 249) and a mixture fit (Kaplan et al. 2018, ApJ 855,
    14) are applied.

    Parameters
    ----------
    on, off
        The energy in the on-pulse window and in an off-pulse window of the same width, for each
        rotation in order of time. Any unit will do, if both have the same.
    emission
        The distributions of pulse energy that the mixture tries: `"gaussian"`, `"lognormal"` or,
        by default, both.
    observation
        A label for each rotation. The rotations of each label are then also fitted alone.
    seed
        The random seed. The same seed gives the same result.

    Returns
    -------
    Nulling
        Both estimates, each rotation's null probability, and warnings.

    Raises
    ------
    InputError
        If there are under 20 rotations, an energy is not finite or is over 10⁹ times the noise,
        most off-pulse energies are equal, `emission` is unknown, or there is not one label for
        each rotation.
    """
    on, off = finite_array(on, "on-pulse energy"), finite_array(off, "off-pulse energy")
    forms = list(dict.fromkeys([emission] if isinstance(emission, str) else emission))
    if not forms or not set(forms) <= SPREADS.keys():
        raise InputError(f"The emission must be {' or '.join(SPREADS)}, not {emission!r}.")
    if (count := min(len(on), len(off))) < MIN_ROTATIONS:
        raise InputError(
            f"{count} rotations are too few to measure the noise. Give at least {MIN_ROTATIONS}."
        )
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
    result = Nulling(
        on,
        off,
        noise,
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
    result = result.with_warnings(
        checks.notices(scaled, noise.standardised(off), result.null_probability, result.to_dict())
    )
    return result if observation is None else _with_observations(result, observation, seed)


def _with_observations(result: Nulling, observation: ArrayLike, seed: int) -> Nulling:
    labels = np.asarray(observation, dtype=str)
    if not labels.shape == result.on.shape == result.off.shape:
        raise InputError("Give an on-pulse energy, an off-pulse one and a label for each rotation.")
    fits, skipped = {}, []
    for name in dict.fromkeys(labels.tolist()):
        on, off = result.on[labels == name], result.off[labels == name]
        try:
            fits[name] = measure_nulling(on, off, emission=list(result.emission), seed=seed)
        except InputError as error:
            skipped.append(Notice("observation_skipped", f"{name} has no fit of its own. {error}"))
    return replace(result, observations=fits).with_warnings(skipped)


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
