"""A curve or threshold that the user gives, and its replicas if its position is uncertain.

A replica is the curve stretched along the brightness axis, D(s / factor). The pulses that count are
those of the selection as given, and that has two consequences:

- The cut stays. Pulses under it were left out, so a replica that starts lower gains none of them.
  A threshold that is really lower than the cut therefore changes nothing, as it should.
- No replica can start above the faintest pulse that was detected. One that would is given half the
  chance of detection between that pulse and its own start.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from lunfit_hpc.core import units
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.core.records import finite_array
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import AnySelection, SelectionFunction, replica_of
from lunfit_hpc.selection.resampling import REPLICAS
from lunfit_kernels.arrays import Floats

_TRACE = 1e-4  # of the given curve stays in a replica, so that no detected pulse is impossible


def checked_curve(brightness: ArrayLike, probability: ArrayLike) -> Curve:
    """Straight lines between points that come in any order, or an `InputError`."""
    s = finite_array(brightness, "brightness")
    chance = finite_array(units.as_fraction(probability, "probability"), "probability")
    if len(s) != len(chance) or len(s) == 0:
        raise InputError(
            f"The curve has {len(s)} brightness values and {len(chance)} probabilities. "
            "Give one of each for every point."
        )
    if (outside := chance[(chance < 0) | (chance > 1)]).size:
        raise InputError(
            f"The curve has a probability of {outside[0]:g}, outside 0–1. If the values are "
            "percentages, divide them by 100."
        )
    # A list that runs from bright to faint is reversed first, so that its steps face the
    # right way.
    if s[0] > s[-1]:
        s, chance = s[::-1], chance[::-1]
    order = np.argsort(s, kind="stable")
    return Curve.through(s[order], chance[order])


def checked_error(fraction: float) -> float:
    """The uncertainty of the position as a plain number, or an `InputError`."""
    try:
        if 0 <= float(fraction) < 1:
            return float(fraction)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The selection's error is {fraction!r}. Give it as a fraction from 0 to below 1, such as "
        "0.1 for 10 %."
    )


def error_with_injections() -> InputError:
    """The error for giving the position's uncertainty where injections measure it."""
    return InputError(
        "--selection-error is for a given curve or threshold. Injections show their own "
        "uncertainty, and the fit includes that. Leave it out."
    )


def stretched_replicas(selection: AnySelection) -> list[AnySelection]:
    """The replicas for the selection's `position_error`."""
    factors = _stretch_factors(selection.position_error or 0.0)
    return [replica_of(selection, _stretched(selection, factor)) for factor in factors.tolist()]


def _stretch_factors(fraction: float) -> Floats:
    """Factors in reciprocal pairs, whose logarithms are normal quantiles of variance fraction²."""
    quantiles = ndtri(0.5 + (np.arange(REPLICAS // 2) + 0.5) / REPLICAS)
    quantiles /= np.sqrt(np.mean(quantiles**2))
    # The signs alternate, so that the first of each pair are a fair sample too.
    quantiles[1::2] *= -1
    return np.exp(fraction * np.column_stack((quantiles, -quantiles)).ravel())


def _stretched(selection: SelectionFunction, factor: float) -> Curve:
    """The curve that lies at `factor` times the given brightness, as far as it can."""
    given, moved = selection.after_cut, selection.curve.stretched(factor)
    ruled_out = moved.start > selection.faintest_pulse > 0
    halved = [selection.faintest_pulse, moved.start] if ruled_out else []
    edges = np.union1d(given.edges, [*moved.edges[moved.edges > given.start], *halved])
    # Both curves are straight between these edges, but may step at them. So each piece is found
    # from two points within it.
    inside = edges[:, None] + np.append(np.diff(edges), abs(edges[-1]))[:, None] * [0.25, 0.75]
    values = moved(inside)
    if ruled_out:
        values = np.where((inside > halved[0]) & (inside < halved[1]), given(inside) / 2, values)
    values = (1 - _TRACE) * values + _TRACE * given(inside)
    values[~given(inside).any(axis=1)] = 0
    rise = 2 * (values[:, 1] - values[:, 0])
    return Curve(edges, np.column_stack((values[:, 0] - rise / 4, rise)))
