"""Reasons not to trust Ritchings' method and the mixture."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from lunfit_hpc.core.errors import Notice
from lunfit_kernels.arrays import Floats

_SIGNIFICANT = 0.002  # a lower p-value, about 3σ, is a poor fit
_WIDE = 0.5  # a 95 % interval of NF wider than this hardly constrains it


def fit_p_value(on: Floats, grid: Floats, density: Floats) -> float | None:
    """Pearson's χ² test, in bins of equal fitted probability. None if there are too few."""
    n_bins = min(len(on) // 10, 30)
    if n_bins < 6:
        return None
    # The trapezoid rule; importing SciPy's would slow the start of `lunfit nulling`.
    cumulative = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    counts = np.histogram(np.interp(on, grid, cumulative), n_bins, (0, cumulative[-1]))[0]
    return float(chdtrc(n_bins - 4, counts.var() * n_bins / counts.mean()))


def notices(
    on: Floats, off: Floats, null_probability: Floats, summary: Mapping[str, Any]
) -> Iterator[Notice]:
    """Warnings for standardised energies and the JSON of their fit."""
    ritchings, mixture = summary["ritchings"], summary["mixture"]
    if on.mean() < 3 * np.sqrt((on.var() + 1) / len(on)) and on.max() < 6:
        yield Notice(
            "no_emission",
            "The on-pulse energies are not above the off-pulse ones, so nulls cannot be told from "
            "faint pulses. Check the period, the DM and which column is which.",
        )
    elif mixture["upper95"] - mixture["lower95"] > _WIDE:
        yield Notice(
            "weakly_constrained",
            "The pulses are too faint or too few for the mixture to separate them from the nulls. "
            "If you quote the mixture, give its interval and not its median.",
        )
    bias = np.mean((on < 0) * (1 - null_probability)) / np.mean(off < 0)
    if bias > max(0.01, (ritchings["upper"] - ritchings["lower"]) / 2):
        yield Notice(
            "ritchings_biased",
            "Ritchings' method counts faint pulses that the noise takes below zero as nulls, which "
            f"by the mixture's fit adds {bias:.2f} to it. Read it as an upper limit.",
        )
    if (p_value := mixture["fit_p_value"]) is not None and p_value < _SIGNIFICANT:
        yield Notice(
            "poor_fit",
            f"The mixture does not describe the on-pulse energies (p = {p_value:.1g}). It has "
            "one gain for all rotations. Quote the estimate, which lets the gain vary.",
        )
    likely = [model for model in summary["emission"].values() if model["probability"] > 0.05]
    fractions = [model["nulling_fraction"] for model in likely]
    if max(each["lower"] for each in fractions) > min(each["upper"] for each in fractions):
        yield Notice(
            "models_disagree",
            "In the mixture, Gaussian and log-normal emission both fit, but give different nulling "
            "fractions. Quote the estimate, which assumes neither.",
        )
    expected = 2 * ndtr(-3.5) * len(off)
    if (spikes := np.count_nonzero(np.abs(off) > 3.5)) > 2 * expected + 3 * np.sqrt(expected) + 1:
        yield Notice(
            "non_gaussian_noise",
            f"{spikes} off-pulse energies lie beyond 3.5σ, where {expected:.1f} are expected, and "
            "the mixture takes such on-pulse noise for emission. Remove interference, and divide "
            "each observation by its own off-pulse rms.",
        )
    if (memory := _lag_one_correlation(on)) > max(0.25, 4 / np.sqrt(len(on))):
        yield Notice(
            "correlated_rotations",
            f"Neighbouring rotations are alike (correlation {memory:.2f}), but the errors of "
            "Ritchings' method and the mixture assume that they are independent. Quote the "
            "estimate, and for the long-term nulling fraction compare separate observations.",
        )


def _lag_one_correlation(on: Floats) -> float:
    """How alike neighbours are in being above the mean; one giant pulse cannot dominate that."""
    bright = (on > on.mean()) - np.mean(on > on.mean())
    return float(bright[1:] @ bright[:-1]) / (float(bright @ bright) or 1.0)
