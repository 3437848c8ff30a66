"""Simulated sources and injections, drawn exactly as the likelihood assumes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.limits import MAX_SIMULATED_PULSES
from lunfit_hpc.core.records import Injections
from lunfit_hpc.models import Model, get_model
from lunfit_hpc.selection import Selection
from lunfit_kernels.arrays import Flags, Floats

Parameters = Mapping[str, float] | Sequence[float] | Floats
Seed = int | np.random.SeedSequence | np.random.Generator
_CHUNK = 1 << 20  # pulses drawn at a time, which bounds the memory
_LARGEST_LOG = 690.0  # exp of more than about 709 overflows


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated observation of a source.

    Attributes
    ----------
    brightness
        The measured brightness of each detected pulse, before any calibration.
    n_total
        N, the number of pulses that were emitted.
    """

    brightness: Floats
    n_total: int


def draw_brightness(
    model: str | Model, parameters: Parameters, count: int, rng: np.random.Generator
) -> Floats:
    """True brightness t of `count` pulses."""
    return _draw(_inverse_cdf(model, parameters), count, rng)


def simulate_pulses(
    model: str | Model,
    parameters: Parameters,
    selection: Selection,
    *,
    n_total: int | None = None,
    n_detected: int | None = None,
    seed: Seed = SEED,
) -> Simulation:
    """Emit `n_total` pulses, or emit until `n_detected` are detected.

    Each is measured as s = t + Normal(0, σ_d) and detected with probability D(s). An empirical
    selection draws both from its own response.

    Parameters
    ----------
    model
        The luminosity function: a `Model`, or the name of one.
    parameters
        Its parameters, by name or in the model's order.
    selection
        What the telescope misses. Its cut applies.
    n_total, n_detected
        The number of pulses to emit, or the number to detect. Give one of them.
    seed
        A seed for the random numbers, or a NumPy generator.

    Returns
    -------
    Simulation
        The detected pulses' measured brightness, and the number emitted.

    Raises
    ------
    InputError
        If both numbers or neither is given, the model or its parameters are not valid, or the
        simulation would take too many pulses.
    """
    if (n_total is None) == (n_detected is None) or (n_total or n_detected or 0) < 0:
        raise InputError("Give either the number of pulses to emit or the number to detect.")
    too_many = InputError(
        f"That takes over {MAX_SIMULATED_PULSES:,} emitted pulses, the limit of a simulation. Ask "
        "for fewer, or make the source brighter."
    )
    if (n_total or n_detected or 0) > MAX_SIMULATED_PULSES:
        raise too_many
    rng, table = np.random.default_rng(seed), _inverse_cdf(model, parameters)
    chunks, emitted, found = [np.empty(0)], 0, 0
    while emitted != n_total and found != n_detected:
        if n_total is not None:
            size = min(n_total - emitted, _CHUNK)
        elif (n_detected or 0) * emitted > MAX_SIMULATED_PULSES * (found + 5 * found**0.5 + 10):
            # Even a rate of detection 5 σ above that seen so far would pass the limit.
            raise too_many
        else:
            size = min(max(2 * (n_detected or 0), emitted), _CHUNK)
        measured, detected = _observe(selection, _draw(table, size, rng), rng)
        kept = np.flatnonzero(detected & (measured >= selection.cut))
        if n_detected is not None and found + len(kept) >= n_detected:
            kept = kept[: n_detected - found]
            size = int(kept[-1]) + 1
        chunks.append(measured[kept])
        emitted, found = emitted + size, found + len(kept)
    return Simulation(_as_measured(np.concatenate(chunks), selection), emitted)


def simulate_injections(
    selection: Selection, levels: ArrayLike, per_level: int, *, seed: Seed = SEED
) -> Injections:
    """Inject `per_level` pulses at each true brightness. The pipeline knows nothing of the cut.

    Parameters
    ----------
    selection
        The pipeline's true selection function.
    levels
        The true brightness of each level.
    per_level
        The number of injections at each.
    seed
        A seed for the random numbers, or a NumPy generator.

    Returns
    -------
    Injections
        A table that `Selection.from_injections` takes. Missed injections are measured too, unless
        the selection is empirical: that models only the recovered ones, and the others get NaN.
    """
    rng = np.random.default_rng(seed)
    levels = selection.in_own_unit(levels)
    injected = np.repeat(np.asarray(levels, dtype=float), per_level)
    measured, detected = _observe(selection, injected, rng)
    return Injections(injected, detected, _as_measured(measured, selection), unit=selection.unit)


def typical_selection() -> Selection:
    """A logistic in S/N with midpoint 2.1 and scale 0.22, σ_d 0.4 and a cut at 2, as for CHIME."""
    snr = np.linspace(0.6, 4.2, 73)
    chance = 1 / (1 + np.exp(-(snr - 2.1) / 0.22))
    return Selection.from_curve([*snr, 5.0], [*chance, 1.0], noise=0.4, cut=2.0)


def typical_injections(selection: Selection, count: int, *, seed: int = SEED) -> Injections:
    """About `count` injections at 50 levels, from far below the turn-on to well above it."""
    complete = max(selection.curve.turn_on(0.95), 0.0) + 3 * selection.noise
    if not selection.is_gaussian:
        # Measured brightness may be on another scale than true brightness.
        complete = 1.3 * selection.recovery.turn_on(0.95)
    levels = 1.5 * (complete or 1.0) * np.arange(1, 51) / 50
    return simulate_injections(
        selection, levels, count // 50, seed=np.random.SeedSequence([seed, 1])
    )


def _observe(selection: Selection, t: Floats, rng: np.random.Generator) -> tuple[Floats, Flags]:
    """Each pulse's measured brightness, and whether it is detected. No cut is applied."""
    if selection.empirical is not None:
        measured = selection.empirical.draw(t, rng)
        return measured, ~np.isnan(measured)
    measured = t + selection.noise * rng.standard_normal(len(t))
    return measured, rng.random(len(t)) < selection.curve(measured)


def _as_measured(brightness: Floats, selection: Selection) -> Floats:
    calibration = selection.calibration
    return calibration.undo(brightness) if calibration else brightness


def _inverse_cdf(model: str | Model, parameters: Parameters) -> tuple[Floats, Floats]:
    """A table of ln t against its cumulative probability."""
    model = get_model(model)
    theta = model.theta(parameters)
    model.check_normalised(theta)
    log_brightness, cumulative = model.cumulative(theta)
    return cumulative / cumulative[-1], log_brightness


def _draw(table: tuple[Floats, Floats], count: int, rng: np.random.Generator) -> Floats:
    return np.exp(np.minimum(np.interp(rng.random(count), *table), _LARGEST_LOG))
