"""Fitting the model of nulling to the energy of every rotation.

The gain has too many parameters for the sampler, so it is drawn first (`gain.py`). The rest is
sampled once for each draw, and the samples are pooled, which carries the gain's uncertainty into
the result. Each sample then gives a draw of every rotation's state, and so of N.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lunfit_hpc.core.defaults import SEED
from lunfit_hpc.engines.sampling import sample
from lunfit_hpc.engines.target import NotConverged, ZeroLikelihood
from lunfit_hpc.nulling import warnings
from lunfit_hpc.nulling.gain import GainDraws, draw_gains
from lunfit_hpc.nulling.model import NullingTarget, PulseEnergies
from lunfit_hpc.nulling.noise import require_enough_rotations
from lunfit_hpc.nulling.records import EnergyHistogram, RotationEnergies, RotationFit
from lunfit_hpc.nulling.response import EnergyResponse, blurred, observation_bounds, standardised
from lunfit_hpc.results.estimate import LIMIT, MEASUREMENT, NO_NULLING, NO_NULLING_BELOW
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.lanes import WIDTH
from lunfit_kernels.rotations.chain import draw_states

_PARTICLES = 512
_GAIN_DRAWS = 6
# Draws of the states for each draw of the gain; fewer where each is of very many rotations.
_STATE_DRAWS, _FEWEST_STATE_DRAWS, _STATES = 192, 48, 4_000_000
_NARROW = 0.22  # a σ of ln(energy) that the grid of the luminosity function hardly resolves
_BRIGHT = 12.0  # σ; narrow pulses brighter than this must be blurred to fit even the finer grid
# The estimate is only a limit if the 95 % interval of the nulling fraction is wider than _WIDEST,
# or that of N spans more than _WIDEST_FACTOR.
_WIDEST, _WIDEST_FACTOR = 0.5, 10


@dataclass(frozen=True, eq=False)
class _Draws:
    """What the samples for one path of the gain say."""

    nulls: Floats  # by sample: their number
    null_sums: Floats  # and their total energy
    null_length: Floats
    burst_length: Floats
    null_probability: NDArray[np.float32]  # by rotation
    expected: tuple[Floats, Floats]  # nulls and pulses, by bin of energy


def fit_rotations(energies: RotationEnergies, seed: int = SEED) -> RotationFit:
    """The posterior of the model of nulling, with its warnings."""
    measured, rng = energies.measured, np.random.default_rng(seed)
    count = int(measured.sum())
    require_enough_rotations(count)
    on, off, redrawn = standardised(energies)
    energy = on
    response, bounds = EnergyResponse.of(on, off), observation_bounds(energies.observation)
    gains = draw_gains(response, on, bounds, rng)
    if gains.sigma < _NARROW:
        if gains.log_energy > np.log(_BRIGHT):
            on, off, redrawn = (blurred(each, rng) for each in (on, off, redrawn))
        response = EnergyResponse.of(on, off, response.step / 4)
    del off
    gain = _smooth_gain(gains, bounds)
    gains = replace(gains, paths=gains.paths[:_GAIN_DRAWS].copy())
    pulses = PulseEnergies.of(on / gain, response.pulse_shares(on), gains.log_energy, response.step)
    draws = _sample(response, pulses, _versions(on, energies.unphased, redrawn), gains, bounds, rng)

    def pooled(name: str) -> Floats:
        return np.concatenate([getattr(each, name) for each in draws])

    nulls = pooled("nulls")
    n_pulses = count - np.rint(nulls).astype(np.int64)
    probability = sum((each.null_probability for each in draws), np.zeros(len(on))) / len(draws)
    if energies.unphased is not None:  # the other draws are of other phases than `on`
        probability[energies.unphased] = draws[0].null_probability[energies.unphased]
    probability = np.where(measured, probability, np.nan)
    expected = np.mean([each.expected for each in draws], axis=0)
    histogram = _histogram(response, on, *expected)
    emitting = np.nan_to_num(1 - probability)
    unusable = energies.unusable or warnings.no_emission(on, response)
    kind = LIMIT if unusable else _kind(n_pulses, count)
    fit = RotationFit(
        kind=kind,
        n_rotations=count,
        n_pulses=n_pulses,
        null_length=pooled("null_length"),
        burst_length=pooled("burst_length"),
        null_emission=_null_emission(on[measured], nulls, pooled("null_sums"), response, rng),
        energy=energy,
        null_probability=probability,
        gain=gain,
        mean_pulse_energy=float(emitting @ np.nan_to_num(on) / (emitting @ gain + 1e-9)),
        histogram=histogram,
        pulse_profile=_mean_profile(energies, 1 - probability),
        null_profile=_mean_profile(energies, probability),
        unusable=unusable,
    )
    return warnings.with_warnings(fit, energies)


def _versions(on: Floats, unphased: Integers | None, redrawn: Floats) -> Iterator[Floats]:
    """The energies at each draw of the unknown phases, over and over."""
    while True:
        yield on
        for values in redrawn:
            other = on.copy()
            other[unphased] = values
            yield other


def _sample(
    response: EnergyResponse,
    pulses: PulseEnergies,
    versions: Iterator[Floats],
    gains: GainDraws,
    bounds: Integers,
    rng: np.random.Generator,
) -> list[_Draws]:
    """The sampler runs for the first draw of the gain, and its points are carried to the others."""
    size = np.clip(_STATES // bounds[-1] // WIDTH * WIDTH, _FEWEST_STATE_DRAWS, _STATE_DRAWS)
    first, draws = None, []
    for path, on in zip(gains.paths, versions, strict=False):
        target = NullingTarget(
            response, pulses, response.bins_of(on), gains.by_rotation(path), bounds
        )
        first = first or (target, sample(target, rng, _PARTICLES))
        if target.same_as(first[0]):
            x = rng.choice(first[1].x, size, replace=False)
        else:
            try:
                x = first[1].nearby(target, int(size), rng)[0]
            except (NotConverged, ZeroLikelihood):
                x = rng.choice(sample(target, rng, _PARTICLES).x, size, replace=False)
        draws.append(_draw_states(target, x, np.nan_to_num(on), rng))
    return draws


def _draw_states(target: NullingTarget, x: Floats, on: Floats, rng: np.random.Generator) -> _Draws:
    masses, null = target.masses(x), target.null_shares(x)
    to_pulse, to_null, single = whole = target.chain(x, masses)
    probability, sums = np.zeros(len(on)), []
    for first in range(0, len(x), WIDTH):
        some = slice(first, first + WIDTH)
        chain = target.cells, target.bounds, to_pulse[some], to_null[some]
        ratios = target.ratios(masses[some], null[:, some], single[some])
        sums.append(draw_states(ratios, *chain, single[some], on, rng, probability))
    probability = (probability / len(x)).clip(0, 1)
    nulls, null_sums = np.hstack(sums)
    expected = target.expected_counts(x, probability)
    return _Draws(nulls, null_sums, *whole.mean_lengths(), probability.astype(np.float32), expected)


def _smooth_gain(gains: GainDraws, bounds: Integers) -> Floats:
    """The posterior mean of ln G, joined between the blocks' middles, as G."""
    middles, mean = (gains.blocks[1:] + gains.blocks[:-1] - 1) / 2, gains.paths.mean(axis=0)
    blocks = np.searchsorted(gains.blocks, bounds)
    parts = [
        np.interp(np.arange(bounds[i], bounds[i + 1]), middles[own], mean[own])
        for i, own in enumerate(map(slice, blocks[:-1], blocks[1:]))
    ]
    return np.exp(np.concatenate(parts))


def _kind(n_pulses: Integers, count: int) -> str:
    fewest, most = np.quantile(n_pulses, [0.025, 0.975])
    lower, upper = 1 - most / count, 1 - fewest / count
    if lower <= 0.05 * upper:  # as good as 0, beside the interval's width
        return NO_NULLING if upper < NO_NULLING_BELOW else LIMIT
    return LIMIT if upper - lower > _WIDEST or most > _WIDEST_FACTOR * fewest else MEASUREMENT


def _null_emission(
    on: Floats, nulls: Floats, null_sums: Floats, response: EnergyResponse, rng: np.random.Generator
) -> Floats:
    """The nulls' mean energy, with the error of that mean and of the baseline, over the pulses'."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(1 / nulls + 1 / response.off_counts.sum())
        pulse_mean = (on.sum() - null_sums) / (len(on) - nulls)
        share = (null_sums / nulls + error * rng.standard_normal(len(nulls))) / pulse_mean
    return np.where(np.isfinite(share), share, np.nan)


def _histogram(
    response: EnergyResponse, on: Floats, nulls: Floats, pulses: Floats
) -> EnergyHistogram:
    bins = response.bins_of(on)
    counts = np.bincount(bins[bins >= 0], minlength=len(nulls)).astype(float)
    off = response.off_counts * counts.sum() / response.off_counts.sum()
    p_value = warnings.fit_p_value(response, counts, nulls, pulses)
    return EnergyHistogram(response.edges, counts, off, nulls, pulses, p_value)


def _mean_profile(energies: RotationEnergies, weights: Floats) -> Floats | None:
    if energies.image is None:
        return None
    values, weights = energies.image.values, np.nan_to_num(weights[energies.image.rotations])
    return weights @ np.nan_to_num(values) / np.maximum(weights @ np.isfinite(values), 1)
