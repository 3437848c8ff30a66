"""Reasons not to trust the nulling fraction that the model of every rotation gives."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc, xlogy

from lunfit_hpc.core.constants import MAD_TO_SIGMA
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.nulling.records import RotationEnergies, RotationFit
from lunfit_hpc.nulling.response import EnergyResponse, observation_bounds
from lunfit_kernels.arrays import Floats

MODEL = "rotations"
_SIGNIFICANT = 0.001
_FAINT_END = 6.0  # σ; brighter rotations are pulses whatever the luminosity function
_MISFIT = 0.02  # of a bin's count, too little to matter however significant it is
_CLEAR, _IN_NOISE = 5.0, 2.0  # σ
_BRIGHT_MODE = 0.2  # of the pulses' mean profile, in that of the nulls
_DRIFTING = 0.2  # a correlation of neighbouring off-pulse energies that biases the fit
# `faint_pulses` needs this share of the pulses within the noise, and a 95 % interval this wide.
_MANY_HIDDEN, _WIDE = 0.2, 0.1


def with_warnings(fit: RotationFit, energies: RotationEnergies) -> RotationFit:
    """The fit with the warnings of its energies, and its own."""
    own = [] if fit.unusable else [*_period_too_short(fit, energies), *_of_the_fit(fit, energies)]
    return replace(fit, warnings=(*energies.warnings, *own))


def no_emission(on: Floats, response: EnergyResponse) -> str | None:
    """The reason, if the on-pulse energies are no higher than the noise, on average or at times."""
    on = on[np.isfinite(on)]
    n_off, middles = response.off_counts.sum(), (response.edges[1:] + response.edges[:-1]) / 2
    mean = on.clip(-4, 4).mean() - response.off_counts @ middles.clip(-4, 4) / n_off
    above = np.cumsum(np.bincount(response.bins_of(on), minlength=len(middles))[::-1])
    above_off = np.cumsum(response.off_counts[::-1])
    # The likelihood ratio that the rotations above each energy are shared as the totals are.
    share, both = len(on) / (len(on) + n_off), np.maximum(above + above_off, 1)
    deviance = xlogy(above, above / (both * share))
    deviance += xlogy(above_off, above_off / (both * (1 - share)))
    excess = deviance[above > both * share].max(initial=0)
    if mean > 4 * np.sqrt(1 / len(on) + 1 / n_off) or excess > 6:
        return None
    if on.max() > 2 * max(middles[response.off_counts > 0].max(), 4):
        return None
    return (
        "No pulse is visible: the on-pulse energies are not above the off-pulse ones. Check the "
        "period, the DM and, in a table, which column is which."
    )


def fit_p_value(
    response: EnergyResponse, counts: Floats, nulls: Floats, pulses: Floats
) -> float | None:
    """Pearson's χ² test of the faint end. None if it holds too few rotations."""
    faint = response.edges[:-1] < _FAINT_END
    expected = (nulls + pulses)[faint]
    # Neighbouring bins are joined until each expects about ten rotations.
    groups = np.unique((np.cumsum(expected[::-1]) - expected[::-1] / 2) // 10, return_inverse=True)
    seen, wanted, noise = (
        np.bincount(groups[1][::-1], each) for each in (counts[faint], expected, nulls[faint])
    )
    if len(seen) < 3:
        return None
    # The noise's own histogram is known only as well as the off-pulse energies fix it.
    variance = wanted + noise * nulls.sum() / response.off_counts.sum() + (_MISFIT * wanted) ** 2
    return float(chdtrc(len(seen) - 1, ((seen - wanted) ** 2 / np.maximum(variance, 3)).sum()))


def _of_the_fit(fit: RotationFit, energies: RotationEnergies) -> Iterator[Notice]:
    if (p_value := fit.histogram.p_value) is not None and p_value < _SIGNIFICANT:
        yield Notice(
            "poor_fit",
            f"Nulls and pulses together do not describe the faint rotations (p = {p_value:.1g}), "
            "so the nulling fraction may be wrong. Look at the histogram (--plots) for a weak mode "
            "of emission, or for noise that differs on and off the pulse.",
            MODEL,
        )
    histogram, (lower, upper) = fit.histogram, np.quantile(fit.nulling_fraction, [0.025, 0.975])
    hidden = histogram.pulses[histogram.edges[:-1] < _IN_NOISE].sum() / histogram.pulses.sum()
    if hidden > _MANY_HIDDEN and upper - lower > _WIDE:
        yield Notice(
            "faint_pulses",
            f"About {hidden:.0%} of the pulses are below {_IN_NOISE:g}σ, so the nulling fraction "
            "rests on how the luminosity function goes on into the noise. Quote its 95 % interval, "
            "not its median.",
            MODEL,
        )
    null = np.nan_to_num(fit.null_probability)
    excess = null @ np.nan_to_num(fit.energy) / np.sqrt(max(null.sum(), 1))
    if excess > _CLEAR * np.sqrt(1 + null.sum() / np.isfinite(energies.off).sum()):
        yield Notice(
            "emission_in_nulls",
            f"The nulls have {np.nanmedian(fit.null_emission):.1%} of the pulses' mean energy, so "
            "they may be a weak mode of emission. Look at their mean profile (--plots).",
            MODEL,
        )
    elif _has_another_mode(fit):
        yield Notice(
            "emission_in_nulls",
            "The nulls' mean profile still has a pulse, so they may be another mode of emission, "
            "and the nulling fraction an upper limit. Look at the profiles (--plots).",
            MODEL,
        )
    if energies.image is None and (memory := _off_pulse_memory(energies)) > _DRIFTING:
        yield Notice(
            "baseline_varies",
            f"Neighbouring off-pulse energies are alike (correlation {memory:.2f}), so a baseline "
            "is left in the table, and it passes for nulls or for pulses. Subtract each rotation's "
            "own baseline, or give the pulse stack.",
            MODEL,
        )
    if silent := _silent_observations(fit, energies):
        yield Notice(
            "silent_observation",
            f"No pulse is seen in {', '.join(silent[:3])}{' and others' * (len(silent) > 3)}, "
            "though the other observations would have had many. A long null cannot be told from a "
            "source that was too faint or not in the beam: compare a fit without it.",
            MODEL,
        )


def _has_another_mode(fit: RotationFit) -> bool:
    """Whether the nulls' profile, at some smoothing, has a peak well beyond its own noise."""
    if fit.null_profile is None or fit.pulse_profile is None or np.nansum(fit.null_probability) < 3:
        return False
    profile = fit.null_profile - np.median(fit.null_profile)
    noise = MAD_TO_SIGMA * np.median(np.abs(profile))
    for width in (1, 2, 4, 8):
        peak = np.convolve(profile, np.ones(width) / width).max()
        significant = peak > _CLEAR * (1.5 * noise) / width**0.5
        if significant and peak > _BRIGHT_MODE * np.ptp(fit.pulse_profile):
            return True
    return False


def _off_pulse_memory(energies: RotationEnergies) -> float:
    """The correlation of neighbours within an observation, less three of its standard errors."""
    off, observation = energies.off[energies.measured, 0], energies.observation[energies.measured]
    off = off - (np.bincount(observation, off) / np.bincount(observation).clip(1))[observation]
    signs = np.sign(off)  # which one wild value cannot dominate
    return float(np.sin(np.pi / 2 * (np.mean(signs[1:] * signs[:-1]) - 3 / len(off) ** 0.5)))


def _silent_observations(fit: RotationFit, energies: RotationEnergies) -> list[str]:
    bounds = observation_bounds(energies.observation)
    bright = np.add.reduceat(1 * ((fit.energy > 3) & (fit.null_probability < 0.1)), bounds[:-1])
    counts = np.add.reduceat(1 * energies.measured, bounds[:-1])
    means = np.add.reduceat(np.nan_to_num(fit.energy), bounds[:-1]) / np.sqrt(counts.clip(1))
    silent = (bright <= 0.003 * counts) & (means < 3)
    expected = counts * bright[~silent].sum() / max(counts[~silent].sum(), 1)
    indices = energies.observation[bounds[:-1]][silent & (expected > 12 + 10 * bright)]
    return [energies.names[index] or "an observation" for index in indices]


def _period_too_short(fit: RotationFit, energies: RotationEnergies) -> Iterator[Notice]:
    """Warn if only every k-th rotation has pulses: the period is then k times too short."""
    bounds = observation_bounds(energies.observation)
    values = np.nan_to_num(fit.energy).clip(-4, 8)
    # Short runs, since the count of rotations may slip at a gap.
    runs = [
        values[first : min(first + 240, last)]
        for begin, last in pairwise(bounds)
        for first in range(begin, last, 240)
    ]
    for factor in (5, 4, 3, 2):
        # The best class is chosen on half of the turns and summed on the others.
        best = others = count = 0.0
        for run in runs:
            turns = run[: len(run) // (2 * factor) * 2 * factor].reshape(-1, 2, factor).sum(axis=0)
            chosen = turns[[1, 0], turns.argmax(axis=1)].sum()
            best, others, count = best + chosen, others + turns.sum() - chosen, count + len(run)
        if best > 2 * _CLEAR * np.sqrt(count / factor) and others < 0.2 * best and best > 60:
            yield Notice(
                "period_too_short",
                f"Pulses come only once in {factor} rotations, so the true period is probably "
                f"{factor} times the one used, and the nulling fraction far too high. Check "
                "--period.",
                MODEL,
            )
            return
