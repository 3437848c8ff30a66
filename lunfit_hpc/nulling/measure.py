"""From the energy of every rotation to a result: the estimate, and the classical methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core import units
from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import finite_array
from lunfit_hpc.nulling.classical import fit_classical
from lunfit_hpc.nulling.estimate import estimate_from, every_rotation
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.mixture import SPREADS
from lunfit_hpc.nulling.records import RotationEnergies, WindowEnergies
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.results.estimate import LIMIT, Estimate
from lunfit_hpc.results.verdict import rotation_caveats, statement
from lunfit_kernels.arrays import Floats

_MIXTURE_FITS = 0.01  # the least p-value at which the mixture's answer is a rival
_NEGLIGIBLE = 0.02  # a gap between two 95 % intervals of the nulling fraction


def measure_nulling(
    on: ArrayLike,
    off: ArrayLike,
    *,
    emission: str | Sequence[str] = tuple(SPREADS),
    observation: ArrayLike | None = None,
    seed: int = SEED,
) -> Nulling:
    """The nulling fraction from each rotation's energy in equal on- and off-pulse windows.

    The estimate is from a model with a flexible luminosity function, a slowly varying gain, and
    nulls that may come in runs. Ritchings' method (1976, MNRAS 176, 249) and a mixture fit (Kaplan
    et al. 2018, ApJ 855, 14) are applied too. `fit_nulling` starts from files or pulse stacks.

    Parameters
    ----------
    on, off
        The energy in the on-pulse window and in an off-pulse window of the same width, for each
        rotation in order of time. Any unit will do, if both have the same. A rotation is missing
        if both are NaN, masked or 0.
    emission
        The distributions of pulse energy that the mixture tries: `"gaussian"`, `"lognormal"` or,
        by default, both.
    observation
        A label for each rotation. Each observation then has its own gain, and is also fitted
        alone.
    seed
        The random seed. The same seed gives the same result.

    Returns
    -------
    Nulling
        The estimate, both classical methods, each rotation's null probability, and warnings.

    Raises
    ------
    InputError
        If there are under 20 rotations, an energy is not finite or is over 10⁹ times the noise,
        most off-pulse energies are equal, `emission` is unknown, or there is not one label for
        each rotation.
    """
    unit = units.unit_of(on)
    on, off = units.in_unit(on, None, "on"), units.in_unit(off, unit, "off-pulse energy")
    blank = [_blank(energy) for energy in (on, off)]
    missing = blank[0] & blank[1] if blank[0].shape == blank[1].shape else np.False_
    on, off = (
        finite_array(np.ma.where(missing, 0, energy) if missing.any() else energy, f"{name} energy")
        for name, energy in (("on-pulse", on), ("off-pulse", off))
    )
    if len(on) == len(off) or observation is not None:
        energies = RotationEnergies.from_table(on, off, observation)
    else:
        energies = _unpaired(on, off)
    return nulling_from(energies, emission, per_observation=observation is not None, seed=seed)


def _blank(energy: ArrayLike) -> np.ndarray:
    try:
        return np.isnan(np.ma.asarray(energy, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        return np.array(False)  # `finite_array` says what is wrong


def _unpaired(on: Floats, off: Floats) -> RotationEnergies:
    """Off-pulse energies that are more or fewer than the rotations only show the noise."""
    paired = RotationEnergies.from_table(on, np.resize(off, len(on)))
    return replace(paired, windows=WindowEnergies(on, off, np.full(len(on), "")))


def nulling_from(
    energies: RotationEnergies,
    emission: str | Sequence[str] = tuple(SPREADS),
    *,
    per_observation: bool = False,
    period: float | None = None,
    source: str | None = None,
    seed: int = SEED,
) -> Nulling:
    """Fit the energies by all three methods. With `period`, in seconds, there is a rate too."""
    windows = energies.classical()
    classical = fit_classical(windows.on, windows.off, emission, seed)
    fit = fit_rotations(energies, seed)
    rotations = every_rotation(energies, fit, timed=period is not None)
    # The fold may have found that the period is half or twice the one given.
    if observed := [each.period for each in rotations.observations if each.period]:
        period = float(np.median(observed))
    count = rotations.n_measured
    estimate, limits = estimate_from(fit, fit.n_pulses, count, period and period * count)
    sentences = [statement(estimate, limits, count, True), *rotation_caveats(fit.warnings)]
    if estimate.kind == LIMIT and limits.N.lower == 0:
        sentences[0] = "No pulse is visible, so no nulling fraction can be measured."
    if fit.unusable:
        sentences = ["No nulling fraction can be measured.", fit.unusable]
    result = Nulling(
        **vars(replace(classical, warnings=(*fit.warnings, *classical.warnings))),
        source=source,
        verdict=" ".join(sentences),
        estimate=estimate,
        limits=limits,
        rotations=rotations,
    )
    result = result.with_warnings(_disagreement(estimate, classical.mixture))
    if not per_observation:
        return result
    alone, skipped, energies = {}, [], energies.by_file()
    for name in dict.fromkeys(energies.names):
        try:
            alone[name] = nulling_from(_part(energies, name), emission, period=period, seed=seed)
        except InputError as error:
            skipped.append(Notice("observation_skipped", f"{name} has no fit of its own. {error}"))
    return replace(result, observations=alone).with_warnings(skipped)


def _disagreement(estimate: Estimate, mixture: Mapping[str, Any]) -> list[Notice]:
    """`methods_differ`, if the mixture describes the energies too, and gives another answer."""
    own = estimate.nulling_fraction
    if own is None or estimate.kind == LIMIT or (mixture["fit_p_value"] or 0) < _MIXTURE_FITS:
        return []
    if max(mixture["lower95"] - own.upper95, own.lower95 - mixture["upper95"]) < _NEGLIGIBLE:
        return []
    message = (
        f"The estimate of the nulling fraction is {own}, but the mixture fits too and gives "
        f"{mixture['median']:.3g}. The mixture takes a fade for nulls, and the estimate could take "
        "a long null for a fade. Look at the energies and the gain against time (--plots)."
    )
    return [Notice("methods_differ", message)]


def _part(energies: RotationEnergies, name: str) -> RotationEnergies:
    """The rotations of the observations that have this name."""
    indices = [index for index, each in enumerate(energies.names) if each == name]
    rows, windows = np.isin(energies.observation, indices), energies.windows
    if windows is not None:
        own = windows.observation == name
        windows = WindowEnergies(windows.on[own], windows.off[own], windows.observation[own])
    # Another observation's profile may have left room for more off-pulse phases than this one's.
    phases = np.isfinite(energies.off[rows]).any(axis=0)
    phases[0] = True
    return RotationEnergies(
        energies.on[rows],
        energies.off[rows][:, phases],
        np.searchsorted(indices, energies.observation[rows]),
        (name,) * len(indices),
        None if energies.time is None else energies.time[rows],
        tuple(energies.folds[index] for index in indices if energies.folds),
        windows=windows,
        unusable=energies.unusable,
    )
