"""One group's factors of the likelihood as the paper has them, with each pulse at its own s:

    Σ ln φ_i = Σ ln D(s_i) + Σ ln f(s_i | θ)        equation 3
    p(θ)     = ∫ D_T(t) g(t | θ) dt                 equation 4

The first sum does not depend on θ. For the second, a few weighted values of s stand in for all the
pulses (`compression.py`). `convolution.py` integrates f and p.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.likelihood import bins
from lunfit_hpc.likelihood.compression import Compression
from lunfit_hpc.likelihood.convolution import Convolution
from lunfit_hpc.likelihood.groups import GroupLikelihood
from lunfit_hpc.likelihood.rules import Panels, fraction_panels
from lunfit_hpc.models import Model
from lunfit_hpc.models.python_density import PythonDensity
from lunfit_hpc.selection import Calibration, Selection
from lunfit_kernels.adaptive import SCRATCH_SHAPE, log_missed_fraction
from lunfit_kernels.arrays import Floats

# The error allowed in ln L, from the integrals and again from compressing the pulses. It is far
# below the 0.5 that moves a parameter by 1 σ.
_ALLOWED_ERROR = 1e-3
# The range of the relative error of one integral. The kernels cannot do better than the first.
_TIGHTEST, _LOOSEST = 3e-8, 1e-6
# A rough likelihood allows this many times the error. The estimates of error are so cautious that
# its ln L is still good to about 0.02.
_ROUGH_SLACK = 1000.0
_UNABRIDGED_SPLIT = 128  # with panels this much narrower, compression errs only by rounding

_IDENTITY = Calibration(0.0, 1.0)


@dataclass(frozen=True, eq=False)
class UnbinnedLikelihood(GroupLikelihood):
    """Pulses of measured `brightness` that `selection` can detect, both in the common unit."""

    selection: Selection
    compression: Compression
    log_detection: float  # Σ ln D(s_i)
    unscaled: Selection  # in the group's own unit
    scale: float  # from that unit to the common one
    # Whether f is also evaluated at the faintest and brightest pulses, where a model with a sharp
    # edge may make it 0.
    bounded: bool = False
    shift: Calibration = _IDENTITY  # from the compression's brightness to a replica's
    slack: float = 1.0  # multiplies the tolerance

    @classmethod
    def of(
        cls, calibrated: Floats, selection: Selection, share: float = 1.0, scale: float = 1.0
    ) -> "UnbinnedLikelihood":
        """From calibrated brightness in a group's own unit; `scale` leads to the common one."""
        if selection.noise == 0 and len(calibrated) and calibrated.min() <= 0:
            raise InputError(
                f"A pulse has brightness {calibrated.min():g}, which is impossible without noise. "
                "Give --noise, or a --cut above 0."
            )
        log_detection = float(np.log(selection(calibrated)).sum())
        brightness, scaled = calibrated * scale, selection.scaled(scale)
        compression = Compression.of(brightness, scaled.noise)
        return cls(brightness, share, scaled, compression, log_detection, selection, scale)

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
        share = _ALLOWED_ERROR / max(len(self.brightness), 1)
        return self.slack * min(max(share, _TIGHTEST), _LOOSEST)

    @cached_property
    def convolution(self) -> Convolution:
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
        return Convolution(nodes, weights, self.selection.noise, self.panels, self.tolerance)

    def integrate(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        log_sums, fractions = self.convolution.totals(model, thetas)
        return log_sums + self.log_detection, fractions

    def rough(self) -> "UnbinnedLikelihood":
        return replace(self, slack=_ROUGH_SLACK)

    def unabridged(self) -> "UnbinnedLikelihood":
        """The sum over every pulse, or over enough nodes to be the same to rounding."""
        return replace(self, compression=self.compression.split(_UNABRIDGED_SPLIT), bounded=True)

    def log_missed(self, model: Model, theta: Floats) -> float:
        """ln(1 − p), accurate however near to 1 p is."""
        curve, noise, work = self.selection.after_cut, self.selection.noise, np.empty(SCRATCH_SHAPE)
        marks = model.landmarks(theta).ravel()

        def integral(address: int, rows: Floats) -> float:
            return log_missed_fraction(
                address, rows[0], marks, noise, curve.edges, curve.complement(), work
            )

        return model.density.run(integral, theta[None])

    def prepared(self, model: Model) -> "UnbinnedLikelihood":
        if model.is_smooth:
            return self
        # Without noise a kink in g is a kink in ln f, and an edge can fall between two pulses.
        may_vanish = bool(model.breaks) or isinstance(model.density, PythonDensity)
        sharp = self.selection.noise == 0 and may_vanish
        # A second peak or a break needs more panels, and a sharp edge many more. Each value of s
        # near a break costs an integral of its own, so few pulses get rules of a lower order.
        # These are only first guesses: `refined` checks them.
        more, order = (2, 10 if len(self.brightness) < 1500 else 14) if model.breaks else (3, 14)
        panels = len(self.compression.starts) - 1 + (10 if sharp else more)
        return replace(self, compression=self.compression.balanced(panels, order), bounded=sharp)

    @cached_property
    def _compression_check(self) -> tuple[Convolution, Floats]:
        """The finer rule less the coarse one: nodes, and weights whose sum on each panel is 0."""
        coarse = self.compression
        nodes, weights, origins = map(
            np.concatenate, zip(coarse.finer.rule, coarse.rule, strict=True)
        )
        weights[len(coarse.finer.rule[0]) :] *= -1
        order = np.argsort(nodes)
        panel = np.searchsorted(coarse.starts, origins[order], side="right") - 1
        members = panel[:, None] == np.arange(len(coarse.starts) - 1)
        convolution = Convolution(
            nodes[order].astype(float), None, self.selection.noise, self.panels, self.tolerance
        )
        return convolution, weights[order, None] * members

    def refined(self, model: Model, thetas: Floats) -> "UnbinnedLikelihood":
        coarse = self.compression
        if (coarse.starts[1:] - coarse.starts[:-1]).max(initial=0) <= coarse.order:
            return self
        convolution, weights = self._compression_check
        errors = np.abs(np.maximum(convolution.each(model, thetas)[0], -1e300) @ weights).max(
            axis=0
        )
        allowed = _ALLOWED_ERROR + 2 * self.tolerance * len(self.brightness)
        if errors.sum() < allowed:
            return self
        return replace(self, compression=coarse.split(3, errors > allowed / len(errors)))

    @cached_property
    def replicas(self) -> Sequence["UnbinnedLikelihood"]:
        # Each replica has its own calibration, which moves the pulses along a straight line.
        best, replicas = self.unscaled.calibration or _IDENTITY, []
        for replica in self.unscaled.replicas:
            other = replica.calibration or _IDENTITY
            offset = self.scale * (other.offset - best.offset) / best.slope
            shift = Calibration(offset, other.slope / best.slope)
            replicas.append(replace(self, selection=replica.scaled(self.scale), shift=shift))
        return replicas

    @cached_property
    def _check_bins(self) -> tuple[bins.BinRule, Floats]:
        start = self.unscaled.after_cut.start * self.scale
        edges, counts = bins.spacings(self.compression, start)
        return bins.BinRule(self.selection, self.panels, self.shift.apply(edges)), counts

    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        rule, counts = self._check_bins
        return rule.fractions(model, thetas), counts

    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        inside = edges[edges > self.selection.after_cut.start]
        fractions = bins.BinRule(self.selection, self.panels, inside).fractions(model, thetas)
        # Column i lies below edge i; bins that end below the selection's start are empty.
        below_each = np.pad(fractions[:, :-1], ((0, 0), (len(edges) - len(inside), 0)))
        return below_each[:, 1:]
