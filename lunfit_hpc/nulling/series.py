"""A dedispersed series or a pulse stack, as something that can be cut into rotations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lunfit_hpc.nulling.records import PulseStack
from lunfit_kernels.arrays import Floats
from lunfit_kernels.rotations.folding import cut_rotations

_SAMPLES_AT_ONCE = 1 << 19
_FEWEST_FOR_SLOPE = 16  # rotations


@dataclass(frozen=True)
class Stretch:
    """Part of an observation in which the phase is linear in time. Times are in samples."""

    first: int
    last: int
    epoch: float  # a place of phase 0, half a turn before a pulse
    period: float
    expected: float  # the period around which it was searched for
    score: float = 0.0  # ln of the Bayes factor for pulses at a steady phase
    known: bool = False


@dataclass(frozen=True)
class Frame:
    """Where one rotation ends and the next begins."""

    pulse: float = 0.5  # turns from a rotation's start to its main pulse
    across_rows: bool = False  # a stack is read on into the next row, not around its own


CENTRED = Frame()


def join_ends(rows: Floats) -> None:
    """If the baseline slopes, tilt each row in place so that its ends meet.

    A rotation is treated as a circle, on which a step between its ends would look like a pulse.
    """
    bins, filled = rows.shape[1], np.nan_to_num(rows)
    size = max(bins // 32, 1)
    steps = np.nan_to_num(rows[:, -size:].mean(axis=1) - rows[:, :size].mean(axis=1))
    white = np.mean(abs(filled[:, 1 : 1 + 2 * size] - filled[:, : 2 * size])) / np.sqrt(size)
    sloping = abs(np.median(steps)) > 5 * white / np.sqrt(len(rows))
    if len(rows) >= _FEWEST_FOR_SLOPE and (sloping or np.median(abs(steps)) > 1.5 * white):
        rows -= steps[:, None] * ((np.arange(bins) - (bins - 1) / 2) / (bins - size))


@dataclass(frozen=True, eq=False)
class FoldableSeries:
    """One observation's samples, read a piece at a time. Sample i spans the places i to i + 1."""

    name: str
    read: Callable[[int, int], np.ndarray]  # samples `first` to `last`; NaN where masked
    length: int
    period: float  # in samples, as given
    start: float  # the time of place 0
    step: float  # the time from one sample to the next
    is_stack: bool = False  # each `period` of samples is a row, and gives one rotation
    joins: tuple[int, ...] = ()  # the samples at which one file of a scan ends and the next begins

    @classmethod
    def of_stack(cls, stack: PulseStack) -> Self:
        """The rows, one after the other."""
        bins = stack.values.shape[1]

        def read(first: int, last: int) -> Floats:
            rows = np.array(stack.values[first // bins : -(-last // bins)], dtype=float)
            rows[~np.isfinite(rows)] = np.nan
            rows[np.fmax.reduce(rows, axis=1) == np.fmin.reduce(rows, axis=1)] = np.nan
            join_ends(rows)
            present = np.isfinite(rows)
            rows -= (rows.sum(axis=1, where=present) / present.sum(axis=1).clip(1))[:, None]
            return rows.ravel()[first % bins :][: last - first]

        step = (stack.period or 1) / bins
        return cls(stack.name, read, stack.values.size, bins, 0.0, step, is_stack=True)

    def pulses(self, stretch: Stretch) -> Floats:
        """The place of the main pulse of each rotation of the stretch."""
        pulse, period = stretch.epoch + stretch.period / 2, stretch.period
        if self.is_stack:
            rows = np.arange(stretch.first, stretch.last, self.period)
            # Counted on from the first row, so that a drifting pulse is followed without a jump.
            drifted = (pulse - rows[0]) % period + (period - self.period) * np.arange(len(rows))
            return rows + drifted % self.period
        first, last = (math.ceil((end - pulse) / period) for end in (stretch.first, stretch.last))
        return pulse + period * np.arange(first, last)

    def rotations(self, stretch: Stretch, bins: int, frame: Frame = CENTRED) -> Floats:
        """(rotations, bins), each less its mean; NaN where masked."""
        period = float(self.period if self.is_stack else stretch.period)
        pulses, rows = self.pulses(stretch), max(int(_SAMPLES_AT_ONCE / period), 1)
        stack, wraps = np.empty((len(pulses), bins)), self.is_stack and not frame.across_rows
        for row in range(0, len(pulses), rows):
            starts = pulses[row : row + rows] - frame.pulse * period
            if wraps:
                first = stretch.first + row * int(period)
                last = first + len(starts) * int(period)
            else:
                first = max(math.floor(starts[0]), 0)
                last = min(math.ceil(starts[-1] + period) + 1, self.length)
            values = np.asarray(self.read(first, last), dtype=float)
            stack[row : row + rows] = cut_rotations(values, starts - first, period, bins, wraps)
        present = np.isfinite(stack)
        stack -= (stack.sum(axis=1, where=present) / present.sum(axis=1).clip(1))[:, None]
        return stack
