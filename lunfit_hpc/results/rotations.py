"""What the energy of every rotation showed: the record that `nulling` and `run` share."""

# ruff: noqa: RUF009  (each default is a dataclass field)

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.formatting import fraction_limit
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.serialising import json_key
from lunfit_kernels.arrays import Floats, Integers


@dataclass(frozen=True)
class ObservationSummary:
    """One observation's part in the joint fit.

    Attributes
    ----------
    name, n_measured
        Its name, and how many of its rotations were measured.
    mean_null_probability, gain
        Their mean null probability and median gain; None if there are none.
    period, profile_snr
        The period as observed, in seconds, and the S/N of the mean profile; None where unknown.
    """

    name: str
    n_measured: int
    mean_null_probability: float | None
    gain: float | None
    period: float | None
    profile_snr: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class EveryRotation:
    """The model of nulling, fitted to the energy of every rotation. Arrays are not in JSON.

    Attributes
    ----------
    n_measured, n_missing
        The rotations that count, and those that are masked, zapped or incomplete.
    nulling_fraction
        The share of the measured rotations that are nulls.
    mean_null_length, mean_burst_length
        In rotations; None unless the nulling fraction is a measurement.
    null_emission_limit
        The 95 % upper limit on the nulls' mean energy, as a fraction of the pulses'.
    mean_pulse_energy
        In units of the noise, at a gain of 1.
    fit_p_value
        Of the check of the fit to the faint energies, which decide the nulling fraction.
    unusable
        Why these rotations give no nulling fraction; None if they do.
    observations, observation
        An `ObservationSummary` for each observation, and each rotation's index into them.
    time, on, off
        For each rotation: seconds from its observation's start, if known, and its energy on and
        off the pulse as it was measured or given.
    energy, gain, null_probability
        For each rotation, with NaN for a missing one: its energy in units of the noise, the
        fitted gain, and the probability that it is a null.
    histogram
        Rows of: the bins' lower and upper edges in energy, the rotations counted on and off the
        pulse, and the nulls and pulses that the fit expects.
    stack, stack_rotations
        Single rotations by phase bin, in units of the noise, and which rotations they are. A long
        data set has only some. None for a table of energies.
    profiles
        Rows of: the mean profile of the pulses, that of the nulls, and the weights of the energy.
    """

    n_measured: int
    n_missing: int
    nulling_fraction: Interval
    mean_null_length: Interval | None
    mean_burst_length: Interval | None
    null_emission_limit: float | None
    mean_pulse_energy: float | None
    fit_p_value: float | None
    unusable: str | None
    observations: list[ObservationSummary]
    observation: Integers = json_key(None)
    time: Floats | None = json_key(None, default=None)
    on: Floats = json_key(None)
    off: Floats = json_key(None)
    energy: Floats = json_key(None)
    gain: Floats = json_key(None)
    null_probability: Floats = json_key(None)
    histogram: Floats = json_key(None)
    stack: Floats | None = json_key(None, default=None)
    stack_rotations: Integers | None = json_key(None, default=None)
    profiles: Floats | None = json_key(None, default=None)

    @property
    def labels(self) -> NDArray[np.object_]:
        """The name of each rotation's observation."""
        return np.array([each.name for each in self.observations], dtype=object)[self.observation]

    def rows(self) -> dict[str, str]:
        """What the rotations add to the estimate, as labels and text."""
        rows = {"rotations": f"{self.n_measured:,} measured, {self.n_missing:,} missing"}
        if len(self.observations) > 1:
            rows["rotations"] += f", in {len(self.observations):,} observations"
        if self.unusable:
            return rows
        if periods := [each.period for each in self.observations if each.period]:
            rows["observed period"] = f"{np.median(periods):.7g} s"
        if self.mean_pulse_energy:
            rows["mean pulse energy"] = f"{self.mean_pulse_energy:,.1f} times the noise"
        if self.mean_null_length and self.mean_burst_length:
            rows["mean null length"] = f"{self.mean_null_length} rotations"
            rows["mean burst length"] = f"{self.mean_burst_length} rotations"
        if self.null_emission_limit is not None:
            most = fraction_limit(self.null_emission_limit, upper=True)
            rows["emission in the nulls"] = f"≤ {most} of the pulses' mean (95 %)"
        return rows
