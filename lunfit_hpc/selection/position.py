"""Replicas of a given curve or threshold whose position is known only to some fraction.

A replica is the curve stretched along the brightness axis, D(s / factor). The pulses that count are
those of the selection as given, and that has two consequences:

- The cut stays. Pulses under it were left out, so a replica that starts lower gains none of them.
  A threshold that is really lower than the cut therefore changes nothing, as it should.
- No replica can start above the faintest pulse that was detected. One that would is given half the
  chance of detection between that pulse and its own start.
"""

import numpy as np
from scipy.special import ndtri

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.selection.curve import Curve
from lunfit_hpc.selection.equations import SelectionFunction
from lunfit_hpc.selection.resampling import REPLICAS
from lunfit_kernels.arrays import Floats

_TRACE = 1e-4  # of the given curve stays in a replica, so that no detected pulse is impossible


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


def stretch_factors(fraction: float) -> Floats:
    """Factors in reciprocal pairs, whose logarithms are normal quantiles of variance fraction²."""
    quantiles = ndtri(0.5 + (np.arange(REPLICAS // 2) + 0.5) / REPLICAS)
    quantiles /= np.sqrt(np.mean(quantiles**2))
    # The signs alternate, so that the first of each pair are a fair sample too.
    quantiles[1::2] *= -1
    return np.exp(fraction * np.column_stack((quantiles, -quantiles)).ravel())


def stretched(selection: SelectionFunction, factor: float, faintest: float) -> SelectionFunction:
    """The replica whose curve lies at `factor` times the given brightness, as far as it can."""
    given, moved = selection.after_cut, selection.curve.stretched(factor)
    ruled_out = moved.start > faintest > 0
    halved = [faintest, moved.start] if ruled_out else []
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
    curve = Curve(edges, np.column_stack((values[:, 0] - rise / 4, rise)))
    return SelectionFunction(
        curve, selection.noise, selection.cut, selection.method, selection.noise_source
    )
