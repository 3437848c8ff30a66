"""Pulses with measured widths, and their factors of the likelihood.

At true brightness t, ln(width / ms) is Normal(width_mu + width_slope ln(t / pivot), width_sigma).
The pulses are counted in narrow cells of measured brightness and width, and the likelihood is that
of the counts: each cell's chance is a fixed response applied to the population on a grid.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.core.records import WIDTH_PARAMETERS
from lunfit_hpc.likelihood.groups import Group, GroupLikelihood
from lunfit_hpc.models import Model
from lunfit_hpc.models.grid import OUTER_STEPS, SMOOTHING, brightness_grid
from lunfit_hpc.models.priors import LogUniform, Normal, Uniform
from lunfit_hpc.selection.widths import WidthSelection, by_width
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.gridded import Grid, Response, respond, spread_over_width
from lunfit_kernels.lanes import WIDTH

_STEP = 0.08  # of the grid and of the cells, in ln brightness
# In ω = ln width: the grid's step, a cell's size, and the grid's reach beyond the injections.
_OMEGA_STEP, _OMEGA_CELL, _OMEGA_MARGIN = 0.125, 0.25, 0.75
_CHUNK = 16  # θ at a time, so that their populations stay in the cache
_SLICES = 4  # of a cell in brightness, across each of which D is taken as constant
_UNCOVERED_SHARE = 0.05  # of the population outside the injected widths, before a warning
_LEAST_SCATTER = 0.08  # of ω that its grid resolves


@dataclass(frozen=True, eq=False)
class WidthLikelihood(GroupLikelihood):
    """One group's pulses. All but `brightness` and the grid's t is in the group's own unit."""

    omega: Floats  # measured
    selection: WidthSelection
    scale: float
    grid: Grid
    omega_grid: Floats
    pivot: float  # the ln t at which θ states the mean of ω
    edges: Floats  # of the cells in brightness; the last is infinite

    @classmethod
    def of(
        cls, brightness: Floats, width_ms: Floats, group: Group, share: float, pivot: float
    ) -> "WidthLikelihood":
        """From measured brightness in the group's own unit. `pivot` is in the common unit."""
        pooled, scale = group.selection, group.scale
        selection, calibrated = by_width(pooled), pooled.calibrated(brightness)
        width_ms, calibrated = (each[calibrated >= pooled.cut] for each in (width_ms, calibrated))
        _refuse_uninjected(calibrated, width_ms, selection)
        cut, noise = pooled.cut, pooled.noise
        faintest = max(cut - 3 * noise, noise / 2) or calibrated.min(initial=math.inf) / 2
        if not 0 < faintest < math.inf:
            raise InputError("A fit of widths needs noise, or a --cut above 0.")
        brightest = 1.4 * calibrated.max(initial=3 * max(cut, faintest)) + 3 * noise
        grid = brightness_grid(faintest * scale, brightest * scale, _STEP)
        step = grid.narrowest / SMOOTHING
        omega_grid = np.arange(
            selection.omega[0] - _OMEGA_MARGIN,
            selection.omega[-1] + _OMEGA_MARGIN + 1e-6,
            _OMEGA_STEP,
        )
        unit = noise or faintest
        edges = unit * np.sinh(
            np.arange(math.asinh(cut / unit), math.asinh(brightest / unit), step)
        )
        edges = np.concatenate(([cut], edges[1:], [math.inf]))
        return cls(
            calibrated * scale,
            share,
            np.log(width_ms),
            selection,
            scale,
            grid,
            omega_grid,
            math.log(pivot),
            edges,
        )

    def response(self, edges: Floats, t: Floats, theta: Floats) -> Floats:
        """As `Selection.response`, averaged over the widths that the last three of θ describe."""
        centre, scatter, slope = theta[-3:]
        mean = centre + slope * (np.log(t * self.scale) - self.pivot)
        mean = np.clip(mean, self.omega_grid[0], self.omega_grid[-1])
        weights = np.exp(-0.5 * ((self.omega_grid[:, None] - mean) / scatter) ** 2) + 1e-300
        chances = self._chances(np.maximum(edges, self.edges[0]), t, 1e-9)
        return (chances * weights).sum(axis=1) / weights.sum(axis=0)

    def _brightness_response(self, edges: Floats) -> Floats:
        return self._chances(edges, self.grid.t / self.scale, self.grid.narrowest)

    def _chances(self, edges: Floats, t: Floats, least_relative_noise: float) -> Floats:
        """(bins, ω, t): the chance of being measured within each bin, and detected."""
        brightest = self.grid.t[-len(OUTER_STEPS)] / self.scale
        closed = np.minimum(edges, 2 * edges[np.isfinite(edges)].max() + brightest)
        cuts = np.interp(
            np.arange(_SLICES * (len(edges) - 1) + 1) / _SLICES, np.arange(len(edges)), closed
        )
        chance = self.selection.detection((cuts[1:] + cuts[:-1]) / 2, self.omega_grid)
        cuts[-1] = edges[-1]
        offset, slope, noise = (
            value[:, None] for value in self.selection.measurement(self.omega_grid)
        )
        noise = np.maximum(noise, least_relative_noise * slope * t)
        slices = _between((cuts[:, None, None] - offset - slope * t) / noise) * chance[:, :, None]
        return slices.reshape(len(edges) - 1, _SLICES, *slices.shape[1:]).sum(axis=1)

    def _width_response(self, cell: int, omega_edges: Floats) -> Floats:
        """(bins, ω, t): where the width is measured, for a pulse in this cell of brightness."""
        error, omega, t = self.selection.error, self.omega_grid, self.grid.t / self.scale
        s = self.edges[cell : cell + 2][np.isfinite(self.edges[cell : cell + 2])].mean()
        offset, slope, noise = (value[:, None] for value in self.selection.measurement(omega))
        size = np.maximum(s, noise)
        mean = (omega + np.interp(omega, self.selection.omega, error.bias))[:, None]
        mean = mean + error.coupling * np.clip(s - offset - slope * t, -6 * noise, 6 * noise) / size
        scatter = np.maximum(error.scatter(noise / size), SMOOTHING * _OMEGA_STEP)
        return _between((omega_edges[:, None, None] - mean) / scatter)

    @cached_property
    def _cells(self) -> Integers:
        """Each pulse's cell of brightness."""
        cells = np.searchsorted(self.edges, self.brightness / self.scale, side="right") - 1
        return np.maximum(cells, 0)

    @cached_property
    def _likelihood(self) -> tuple[Response, Floats, float]:
        """The occupied cells' response, then p's; their counts; and Σ ln(a pulse's cell area)."""
        seen, columns = self._brightness_response(self.edges), np.floor(self.omega / _OMEGA_CELL)
        rows, counts = [], []
        for cell in np.unique(self._cells).tolist():
            own = columns[self._cells == cell]
            found = np.bincount((own - own.min()).astype(int))
            omega_edges = (own.min() + np.arange(len(found) + 1)) * _OMEGA_CELL
            rows += list(self._width_response(cell, omega_edges)[found > 0] * seen[cell])
            counts += found[found > 0].tolist()
        areas = np.diff(self.edges)[self._cells] * self.scale * _OMEGA_CELL
        response = _sparse([*rows, seen.sum(axis=0)])
        return response, np.array(counts, dtype=float), float(np.log(areas).sum())

    def _respond(self, model: Model, thetas: Floats, response: Response) -> Floats:
        """(θ, rows): the response to the population. The last three of θ are those of width."""
        masses, u = model.density.masses(self.grid, thetas), self.grid.u - self.pivot
        chances = np.empty((len(thetas), len(response.starts) - 1))
        for rows in (slice(first, first + _CHUNK) for first in range(0, len(thetas), _CHUNK)):
            population = spread_over_width(
                masses[rows], thetas[rows, -3:].copy(), u, self.omega_grid
            )
            chances[rows] = respond(population, response)
        return chances

    def integrate(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        response, counts, log_areas = self._likelihood
        chances = self._respond(model, thetas, response)
        fractions = np.minimum(chances[:, -1], 1.0)
        with np.errstate(divide="ignore"):
            log_sums = np.log(chances[:, :-1]) @ counts - log_areas
        return np.where(fractions > 0, log_sums, -math.inf), fractions

    @cached_property
    def replicas(self) -> Sequence["WidthLikelihood"]:
        return [replace(self, selection=replica) for replica in self.selection.replicas]

    @cached_property
    def _check_response(self) -> tuple[Response, Floats]:
        # Bands of brightness, each cut into widths that hold about equal numbers.
        side = int(np.clip(math.sqrt(len(self.omega) / 15), 1, 6))
        levels = np.arange(1, side) / side
        starts = np.unique([0, *np.quantile(self._cells, levels, method="higher")]).astype(int)
        starts = starts[(starts == 0) | (starts > self._cells.min())]
        seen, rows, counts = self._brightness_response(self.edges), [], []
        for cells in np.split(np.arange(len(seen)), starts[1:]):
            own = self.omega[np.isin(self._cells, cells)]
            inner = np.round(np.quantile(own, levels) / _OMEGA_CELL) * _OMEGA_CELL
            edges = np.unique([-math.inf, *inner, math.inf])
            rows += list(
                np.sum([self._width_response(c, edges) * seen[c] for c in cells.tolist()], axis=0)
            )
            counts += np.histogram(own, edges)[0].tolist()
        return _sparse(rows), np.array(counts, dtype=float)

    def check_cells(self, model: Model, thetas: Floats) -> tuple[Floats, Floats]:
        response, counts = self._check_response
        return self._respond(model, thetas, response), counts

    def bin_fractions(self, model: Model, thetas: Floats, edges: Floats) -> Floats:
        own_edges = np.maximum(edges / self.scale, self.edges[0])
        return self._respond(model, thetas, _sparse(list(self._brightness_response(own_edges))))

    def uninjected_share(self, model: Model, thetas: Floats) -> float:
        """The share of emitted pulses whose widths lie outside the injected range."""
        omega, injected = self.omega_grid, self.selection.omega
        outside = 1 - np.clip(
            np.minimum(omega - injected[0], injected[-1] - omega) / _OMEGA_STEP + 0.5, 0, 1
        )
        row = np.outer(outside, np.ones(len(self.grid.t)))
        return float(np.median(self._respond(model, thetas, _sparse([row]))))


def _between(z: Floats) -> Floats:
    """The normal probability between successive rows of z, accurate in both tails."""
    tails = np.copysign(ndtr(-np.abs(z)), z)
    return tails[:-1] - tails[1:] + ((z[1:] >= 0) & (z[:-1] < 0))


def _sparse(rows: Sequence[Floats]) -> Response:
    """The runs of each row that are not negligible beside its largest."""
    weights, columns = [], []
    for row in rows:
        runs = row.reshape(-1, WIDTH)
        kept = np.flatnonzero(runs.max(axis=1) > 1e-6 * row.max())
        # Products with still smaller weights would be denormal, and slow.
        weights.append(np.where(runs[kept] > 1e-60, runs[kept], 0.0))
        columns.append(kept * WIDTH)
    starts = np.cumsum([0, *map(len, columns)])
    return Response(np.concatenate(weights), np.concatenate(columns), starts)


def _refuse_uninjected(brightness: Floats, width_ms: Floats, selection: WidthSelection) -> None:
    assert (
        selection.pooled.injections is not None and selection.pooled.injections.width_ms is not None
    )
    injected = selection.pooled.injections.width_ms
    omega = np.log(np.maximum(width_ms, 1e-300))
    noise = selection.measurement(omega)[2]
    leeway = 0.1 + np.abs(selection.error.bias).max()
    leeway += 4 * selection.error.scatter(noise / np.maximum(brightness, noise))
    beyond = np.maximum(math.log(injected.min()) - omega, omega - math.log(injected.max())) > leeway
    if beyond.any():
        raise InputError(
            f"{beyond.sum():,} pulses have widths outside the injected range of "
            f"{injected.min():.3g}–{injected.max():.3g} ms by more than their errors, such as "
            f"{width_ms[beyond][0]:.3g} ms, so their selection is unknown. Inject a wider range, "
            "and check that width_ms is the Gaussian σ in ms."
        )


def with_width(model: Model, groups: Sequence[GroupLikelihood]) -> Model:
    """The model with three more parameters, whose priors span the injected widths."""
    injected = np.concatenate([g.selection.omega for g in groups if isinstance(g, WidthLikelihood)])
    priors = (
        Uniform(*np.round([injected.min(), injected.max()], 3).tolist()),
        LogUniform(_LEAST_SCATTER, 2),
        Normal(0, 0.5),
    )
    return model.with_priors(dict(zip(WIDTH_PARAMETERS, priors, strict=True)))


def fitted_width_warnings(
    model: Model, groups: Sequence[GroupLikelihood], thetas: Floats
) -> Iterator[Notice]:
    """Whether the fitted widths lie where nothing was injected, or hardly vary."""
    share = max(
        g.uninjected_share(model, thetas[:64]) for g in groups if isinstance(g, WidthLikelihood)
    )
    if share > _UNCOVERED_SHARE:
        message = (
            f"About {share:.0%} of the fitted population has widths outside the injected range, "
            "where the selection is a guess. Inject a wider range."
        )
        yield Notice("widths_not_covered", message, model.name)
    if np.median(thetas[:, -2]) < 1.25 * _LEAST_SCATTER:
        message = (
            "The true widths vary less than this fit can resolve, which may fail its check of fit. "
            "Inject the source's one width, and leave out --width."
        )
        yield Notice("constant_width", message, model.name)
