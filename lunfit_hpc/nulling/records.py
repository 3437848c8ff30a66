"""The records that pass between the steps of measuring every rotation.

A `PulseStack`, or a dedispersed series, is folded (`Fold`) and summed into `RotationEnergies`, to
which the model of nulling is fitted (`RotationFit`). A missing rotation is NaN throughout.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.results.estimate import MEASUREMENT
from lunfit_kernels.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class PulseStack:
    """One observation as rotations × phase bins.

    Attributes
    ----------
    name
        The file's path, or another name for messages and tables.
    values
        Total intensity, with NaN where it is masked. A constant row counts as missing too.
    period, source
        The period in seconds, or None; and the source's name, which is empty if unknown.
    warnings
        Those that arose from reading the file.
    """

    name: str
    values: NDArray[np.floating]
    period: float | None = None
    source: str = ""
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Fold:
    """How one observation was folded.

    Its phase is linear in time within each of one or more stretches. Times are seconds from the
    observation's start, or rotations for a stack without a period. The main pulse is at phase 0.5.
    """

    name: str
    starts: Floats  # the time at which each stretch begins
    epochs: Floats  # a time of phase 0 in each stretch
    periods: Floats  # as observed in each stretch
    phase_known: Flags  # False where too little was seen, so that the phase is a posterior draw
    emitting: Flags  # by phase bin
    profile_snr: float

    @property
    def period(self) -> float:
        """The observed period: the median over the stretches whose phase is known, if any."""
        known = self.periods[self.phase_known]
        return float(np.median(known if len(known) else self.periods))

    def of_file(self, name: str, start: float) -> Self:
        """A copy timed from a file that begins `start` seconds into the observation."""
        return replace(self, name=name, starts=self.starts - start, epochs=self.epochs - start)

    def phase(self, times: Floats) -> Floats:
        """The phase of each time, from 0 to 1; NaN where the data do not fix it."""
        stretch = np.maximum(np.searchsorted(self.starts, times, side="right") - 1, 0)
        phases = (times - self.epochs[stretch]) / self.periods[stretch] % 1
        return np.where(self.phase_known[stretch], phases, np.nan)

    def off_pulse(self, times: Floats) -> Flags:
        """Which times are known to lie outside the emitting phases."""
        phases, count = self.phase(times), len(self.emitting)
        bins = (np.nan_to_num(phases) * count).astype(int) % count
        return np.isfinite(phases) & ~self.emitting[bins]


@dataclass(frozen=True, eq=False)
class WindowEnergies:
    """Sums over equal on- and off-pulse windows, for Ritchings' method and the mixture."""

    on: Floats  # no rotation is missing here
    off: Floats
    observation: NDArray[np.object_ | np.str_]  # names


@dataclass(frozen=True, eq=False)
class StackImage:
    """The pulse stack of all observations, reduced to a size that can be drawn and stored.

    Values are in units of one rotation's noise in one bin. The main pulse is at phase 0.5, unless
    that would part it from an interpulse.
    """

    values: Floats  # (rows, bins): single rotations; all of them, or runs from a long data set
    rotations: Integers  # the index in `RotationEnergies` of each row
    weights: Floats  # by bin: the weights of the energy, with a peak of 1


@dataclass(frozen=True, eq=False)
class RotationEnergies:
    """The energy of each rotation of one or more observations, in order of time."""

    on: Floats  # NaN for a missing rotation
    off: Floats  # (rotations, phases): the same sum at one or more other phases
    observation: Integers  # an index into `names`; each observation's rotations are together
    names: tuple[str, ...]
    time: Floats | None = None  # s from the observation's start
    folds: tuple[Fold, ...] = ()  # one for each name; none for a table
    image: StackImage | None = None
    windows: WindowEnergies | None = None  # only if they differ from `on` and `off`
    warnings: tuple[Notice, ...] = ()
    # Where the phase is only a posterior draw: those rotations, and their `on` at further draws.
    unphased: Integers | None = None
    redrawn: Floats | None = None  # (draws, unphased)
    unusable: str | None = None  # why no nulling fraction can be measured from these
    # Of raw data, for each observation: its consecutive files, and the time at which each starts.
    files: tuple[dict[str, float], ...] = ()

    @classmethod
    def from_table(
        cls,
        on: ArrayLike,
        off: ArrayLike,
        observation: ArrayLike | None = None,
    ) -> Self:
        """From a row for each rotation. A row is missing if either energy is NaN, or both are 0.

        The rows keep their order. Each run of rows with the same label is one observation.
        """
        on, off = np.asarray(on, dtype=float), np.asarray(off, dtype=float)
        labels = np.full(on.shape, "") if observation is None else np.asarray(observation, str)
        if on.ndim != 1 or not on.shape == off.shape == labels.shape:
            raise InputError(
                "Give an on-pulse energy, an off-pulse one and a label for each rotation."
            )
        missing = ~np.isfinite(on) | ~np.isfinite(off) | ((on == 0) & (off == 0))
        begins = np.append(True, labels[1:] != labels[:-1])[: len(on)]
        return cls(
            np.where(missing, np.nan, on),
            np.where(missing, np.nan, off)[:, None],
            np.cumsum(begins) - 1,
            tuple(labels[begins].tolist()),
        )

    @property
    def measured(self) -> Flags:
        """Which rotations are not missing."""
        return np.isfinite(self.on)

    @property
    def labels(self) -> NDArray[np.object_]:
        """The name of each rotation's observation."""
        return np.array(self.names, dtype=object)[self.observation]

    def by_file(self) -> Self:
        """The same rotations, each under the name of its file and timed from that file's start."""
        if self.time is None or not self.files:
            return self
        starts = [np.array(list(files.values())) for files in self.files]
        firsts = np.cumsum([0, *map(len, starts)])
        ends = np.searchsorted(self.observation, np.arange(len(starts) + 1))
        file = np.concatenate(
            [
                firsts[i] + np.searchsorted(own[1:], self.time[ends[i] : ends[i + 1]], side="right")
                for i, own in enumerate(starts)
            ]
        )
        pairs = zip(self.folds, self.files, strict=True)
        return replace(
            self,
            observation=file,
            names=tuple(name for files in self.files for name in files),
            time=self.time - np.concatenate(starts)[file],
            folds=tuple(fold.of_file(*each) for fold, files in pairs for each in files.items()),
            files=(),
        )

    def classical(self) -> WindowEnergies:
        """What Ritchings' method and the mixture are applied to."""
        if self.windows is not None:
            return self.windows
        kept = self.measured & np.isfinite(self.off[:, 0])
        return WindowEnergies(self.on[kept], self.off[kept, 0], self.labels[kept])


@dataclass(frozen=True, eq=False)
class EnergyHistogram:
    """Rotations in bins of energy, in units of the noise. The bins widen with energy."""

    edges: Floats
    on: Floats  # counted
    off: Floats  # counted, and scaled to the same total
    nulls: Floats  # expected by the fit
    pulses: Floats
    p_value: float | None  # of the fit at the faint end, which decides the nulling fraction


@dataclass(frozen=True, eq=False)
class RotationFit:
    """The posterior of the model of nulling.

    If `unusable` is set, the rotations give no measurement. The samples are then still those of
    the posterior, which is wide, and `kind` is `limit`.
    """

    kind: str  # measurement, no_nulling or limit
    n_rotations: int  # those measured
    # Posterior samples, all of one length.
    n_pulses: Integers  # N: how many of the measured rotations emit
    null_length: Floats  # mean, in rotations
    burst_length: Floats
    null_emission: Floats  # the mean energy of the nulls over that of the pulses; NaN if no null
    # One element for each rotation of the `RotationEnergies`.
    energy: Floats  # in units of the noise; NaN if missing
    null_probability: Floats  # NaN if missing
    gain: Floats  # 1 is typical of the pulses
    mean_pulse_energy: float  # at a gain of 1, in units of the noise
    histogram: EnergyHistogram
    pulse_profile: Floats | None  # by bin of the `StackImage`; None without one
    null_profile: Floats | None
    warnings: tuple[Notice, ...] = ()  # those of the energies too
    unusable: str | None = None  # the reason, as a sentence

    @property
    def nulling_fraction(self) -> Floats:
        """Samples of the share of the measured rotations that are nulls."""
        return 1 - self.n_pulses / self.n_rotations

    @property
    def null_emission_limit(self) -> float | None:
        """The 95 % upper limit on `null_emission`; None if there may well be no nulls."""
        known = self.null_emission[np.isfinite(self.null_emission)]
        if self.kind != MEASUREMENT or len(known) < len(self.null_emission) / 2:
            return None
        return float(np.quantile(known - min(np.median(known), 0), 0.95))
