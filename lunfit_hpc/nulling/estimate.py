"""From the posterior of the model of nulling to the records of a result."""

import math

import numpy as np

from lunfit_hpc.nulling.records import RotationEnergies, RotationFit
from lunfit_hpc.results.estimate import MEASUREMENT, Estimate, reaches_bound
from lunfit_hpc.results.intervals import Bounds, Interval
from lunfit_hpc.results.records import Limits, functions_of_n
from lunfit_hpc.results.rotations import EveryRotation, ObservationSummary
from lunfit_kernels.arrays import Floats, Integers


def estimate_from(
    fit: RotationFit, n_pulses: Integers, n_rotations: int, obs_time: float | None
) -> tuple[Estimate, Limits]:
    """From samples of how many of `n_rotations` emit, in `obs_time` seconds."""
    count, functions = Interval.of(n_pulses), functions_of_n(n_rotations, obs_time)
    lower = int(np.quantile(n_pulses, 0.05, method="lower"))
    upper = int(np.quantile(n_pulses, 0.95, method="higher"))
    # The 95 % point of a posterior that the bound cuts off would claim nulls where there are none.
    if fit.kind != MEASUREMENT and reaches_bound(count, n_rotations):
        upper = n_rotations
    bounds = Bounds(0, n_rotations) if fit.unusable else Bounds(lower, upper)
    samples = {"N": n_pulses} | {name: each(n_pulses) for name, each in functions.items()}
    estimate = Estimate(
        fit.kind,
        "rotations",
        count,
        count.map(functions["nulling_fraction"]),
        count.map(functions["rate_per_hour"]) if obs_time else None,
        fit_p_value=_finite(fit.histogram.p_value),
        samples=samples | {"null_length": fit.null_length, "burst_length": fit.burst_length},
    )
    return estimate, Limits(bounds, **{name: bounds.map(each) for name, each in functions.items()})


def every_rotation(energies: RotationEnergies, fit: RotationFit, timed: bool) -> EveryRotation:
    """The record of a fit. `timed` says that the folds' periods are in seconds."""
    energies = energies.by_file()
    measured, counts, image = fit.kind == MEASUREMENT, fit.histogram, energies.image
    profiles = None
    if image is not None and fit.pulse_profile is not None and fit.null_profile is not None:
        profiles = np.array([fit.pulse_profile, fit.null_profile, image.weights])
    edges = counts.edges
    return EveryRotation(
        n_measured=int(fit.n_rotations),
        n_missing=len(fit.energy) - int(fit.n_rotations),
        nulling_fraction=Interval.of(fit.n_pulses).map(lambda count: 1 - count / fit.n_rotations),
        mean_null_length=_interval(fit.null_length) if measured else None,
        mean_burst_length=_interval(fit.burst_length) if measured else None,
        null_emission_limit=_finite(fit.null_emission_limit),
        mean_pulse_energy=_finite(fit.mean_pulse_energy),
        fit_p_value=_finite(counts.p_value),
        unusable=fit.unusable,
        observations=_observations(energies, fit, timed),
        observation=energies.observation,
        time=energies.time if timed else None,
        on=energies.on,
        off=energies.off[:, 0].copy(),
        energy=fit.energy,
        gain=fit.gain,
        null_probability=fit.null_probability,
        histogram=np.array(
            [edges[:-1], edges[1:], counts.on, counts.off, counts.nulls, counts.pulses]
        ),
        stack=None if image is None else image.values.astype(np.float32),
        stack_rotations=None if image is None else image.rotations,
        profiles=profiles,
    )


def _observations(
    energies: RotationEnergies, fit: RotationFit, timed: bool
) -> list[ObservationSummary]:
    ends = np.searchsorted(energies.observation, np.arange(len(energies.names) + 1))
    summaries = []
    for index, name in enumerate(energies.names):
        rows = np.arange(ends[index], ends[index + 1])
        rows = rows[np.isfinite(fit.null_probability[rows])]
        fold = energies.folds[index] if energies.folds else None
        summaries.append(
            ObservationSummary(
                name,
                len(rows),
                float(fit.null_probability[rows].mean()) if len(rows) else None,
                _finite(np.median(fit.gain[rows])) if len(rows) else None,
                fold.period if fold and timed and fold.phase_known.any() else None,
                _finite(fold.profile_snr) if fold else None,
            )
        )
    return summaries


def _interval(samples: Floats) -> Interval | None:
    known = samples[np.isfinite(samples)]
    return Interval.of(known) if len(known) > len(samples) / 2 else None


def _finite(value: float | np.floating | None) -> float | None:
    """A number that JSON can hold, or None."""
    return float(value) if value is not None and math.isfinite(value) else None
