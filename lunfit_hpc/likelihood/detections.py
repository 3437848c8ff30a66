"""The pulses seen through one selection function, and their terms of the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.likelihood import predictive
from lunfit_hpc.likelihood.compression import Compression
from lunfit_hpc.likelihood.integrals import Integrals
from lunfit_hpc.likelihood.rules import Panels, fraction_panels
from lunfit_hpc.models import Model
from lunfit_hpc.models.density import PythonDensity
from lunfit_hpc.selection import Calibration, Selection
from lunfit_kernels.adaptive import SCRATCH_SHAPE, log_missed_fraction
from lunfit_kernels.arrays import Floats

_ALLOWED_ERROR = 1e-3  # in Σ ln f, from compressing the pulses

_IDENTITY = Calibration(0.0, 1.0)


class Part(Protocol):
    """What the likelihood needs of one group's pulses."""

    @property
    def brightness(self) -> Floats:
        """The measured brightness of the pulses that count, in the common unit."""

    @property
    def share(self) -> float:
        """T_j / T."""

    @property
    def replicas(self) -> Sequence["Part"]:
        """The same pulses under each replica of the selection; none if it is exact."""

    def terms(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """Σ ln[D(s_i) f(s_i | θ)] and p(θ), for each row of `thetas`."""

    def prepared(self, model: Model) -> "Part":
        """The part at the resolution that the model needs to start with."""

    def refined(self, model: Model, thetas: Floats) -> "Part":
        """Itself if `terms` is accurate at `thetas`, otherwise a part that is more so."""

    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        """For the check of fit: (θ, cells) with each cell's chance, and what the cells hold."""

    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        """(θ, bins): the chance that an emitted pulse is detected within each bin of brightness."""


@dataclass(frozen=True, eq=False)
class Detections:
    """Pulses of measured `brightness` that `selection` can detect, both in the common unit."""

    brightness: Floats
    selection: Selection
    share: float
    compression: Compression
    log_detection: float  # Σ ln D(s_i)
    source: Selection  # before it was scaled to the common unit
    scale: float
    bounded: bool = False  # f must be above 0 at the faintest and brightest pulses
    shift: Calibration = _IDENTITY  # from the compression's brightness to a replica's

    @classmethod
    def of(
        cls, calibrated: Floats, selection: Selection, share: float = 1.0, scale: float = 1.0
    ) -> "Detections":
        """From calibrated brightness in a group's own unit; `scale` leads to the common one."""
        if selection.noise == 0 and len(calibrated) and calibrated.min() <= 0:
            raise InputError(
                f"A pulse has brightness {calibrated.min():g}, which is impossible without noise. "
                "Give --noise, or a --cut above 0."
            )
        log_detection = float(np.log(selection(calibrated)).sum())
        brightness, scaled = calibrated * scale, selection.scaled(scale)
        compression = Compression.of(brightness, scaled.noise)
        return cls(brightness, scaled, share, compression, log_detection, selection, scale)

    @cached_property
    def panels(self) -> Panels:
        """The rule for p."""
        values = self.compression.values
        typical = max(self.selection.cut, self.selection.noise, 0.0) or 1.0
        faintest, brightest = (values[0], values[-1]) if len(values) else (typical, 10 * typical)
        return fraction_panels(self.selection, float(faintest), float(brightest))

    @cached_property
    def tolerance(self) -> float:
        """The relative error allowed in each f and in p; ln L takes n times as much."""
        return min(max(1e-3 / max(len(self.brightness), 1), 3e-8), 1e-6)

    @cached_property
    def integrals(self) -> Integrals:
        """The rules for Σ ln f and p."""
        nodes, weights, _ = self.compression.rule
        if self.bounded and len(nodes):
            nodes = np.concatenate(
                (self.compression.values[:1], nodes, self.compression.values[-1:])
            )
            weights = np.pad(weights, 1)
        nodes = self.shift.apply(nodes)
        if self.selection.noise == 0:
            nodes = np.maximum(nodes, 1e-300)
        return Integrals(nodes, weights, self.selection.noise, self.panels, self.tolerance)

    def terms(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        log_sums, fractions = self.integrals.totals(model, thetas)
        return log_sums + self.log_detection, fractions

    def exact(self) -> "Detections":
        """The sum over every pulse, or over enough nodes to be the same to rounding."""
        return replace(self, compression=self.compression.split(128), bounded=True)

    def log_missed(self, model: Model, theta: Floats) -> float:
        """ln(1 − p), accurate however near to 1 p is."""
        curve, address = self.selection.after_cut, model.density.address
        work = np.empty((SCRATCH_SHAPE[0] + 1, SCRATCH_SHAPE[1]))
        value = log_missed_fraction(
            address, theta, self.selection.noise, curve.edges, curve.complement(), work
        )
        model.density.raise_pending()
        return value

    def prepared(self, model: Model) -> "Detections":
        if model.is_smooth:
            return self
        # Without noise a kink in g is a kink in ln f, and an edge can fall between two pulses.
        may_vanish = bool(model.breaks) or isinstance(model.density, PythonDensity)
        sharp = self.selection.noise == 0 and may_vanish
        # Values of s near a break are dear, so there are no more than the pulses call for.
        more, order = (2, 10 if len(self.brightness) < 1500 else 14) if model.breaks else (3, 14)
        panels = len(self.compression.starts) - 1 + (10 if sharp else more)
        return replace(self, compression=self.compression.balanced(panels, order), bounded=sharp)

    @cached_property
    def _compression_check(self) -> tuple[Integrals, Floats]:
        """The finer rule less the coarse one: nodes, and weights whose sum on each panel is 0."""
        coarse = self.compression
        nodes, weights, origins = map(
            np.concatenate, zip(coarse.finer.rule, coarse.rule, strict=True)
        )
        weights[len(coarse.finer.rule[0]) :] *= -1
        order = np.argsort(nodes)
        panel = np.searchsorted(coarse.starts, origins[order], side="right") - 1
        members = panel[:, None] == np.arange(len(coarse.starts) - 1)
        integrals = Integrals(
            nodes[order].astype(float), None, self.selection.noise, self.panels, self.tolerance
        )
        return integrals, weights[order, None] * members

    def refined(self, model: Model, thetas: Floats) -> "Detections":
        coarse = self.compression
        if (coarse.starts[1:] - coarse.starts[:-1]).max(initial=0) <= coarse.order:
            return self
        integrals, weights = self._compression_check
        errors = np.abs(np.maximum(integrals.each(model, thetas)[0], -1e300) @ weights).max(axis=0)
        allowed = _ALLOWED_ERROR + 2 * self.tolerance * len(self.brightness)
        if errors.sum() < allowed:
            return self
        return replace(self, compression=coarse.split(3, errors > allowed / len(errors)))

    @cached_property
    def replicas(self) -> Sequence["Detections"]:
        best, replicas = self.source.calibration or _IDENTITY, []
        for replica in self.source.replicas:
            other = replica.calibration or _IDENTITY
            offset = self.scale * (other.offset - best.offset) / best.slope
            shift = Calibration(offset, other.slope / best.slope)
            replicas.append(replace(self, selection=replica.scaled(self.scale), shift=shift))
        return replicas

    @cached_property
    def _check_bins(self) -> tuple[predictive.BinRule, Floats]:
        start = self.source.after_cut.start * self.scale
        edges, counts = predictive.spacings(self.compression, start)
        return predictive.BinRule(self.selection, self.panels, self.shift.apply(edges)), counts

    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        rule, counts = self._check_bins
        return rule.fractions(model, thetas), counts

    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        inside = edges[edges > self.selection.after_cut.start]
        fractions = predictive.BinRule(self.selection, self.panels, inside).fractions(model, thetas)
        # Column i lies below edge i; bins that end below the selection's start are empty.
        below_each = np.pad(fractions[:, :-1], ((0, 0), (len(edges) - len(inside), 0)))
        return below_each[:, 1:]
