"""The phase of a stretch in which too little is seen to fix it.

Leaving such a stretch out would make the nulling fraction too low, and so would taking its best
phase, which is that of its highest noise. Its phase is drawn from its posterior instead, given how
often and how brightly the source pulses in all the data.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lunfit_hpc.nulling.folding import unit_rotations
from lunfit_hpc.nulling.phase import Lines
from lunfit_hpc.nulling.response import EnergyResponse
from lunfit_hpc.nulling.series import FoldableSeries, Stretch
from lunfit_kernels.arrays import Floats

_SIGMA = 0.6  # of the log-normal pulses
_SHARES = np.geomspace(1e-4, 0.99, 40)  # of the rotations that emit
_SURE = 0.95  # the probability of the lines near the one drawn, for the phase to count as known


@dataclass(frozen=True, eq=False)
class PulseOdds:
    """How much likelier each energy is at the pulse's phase than at another."""

    response: EnergyResponse
    log_ratios: Floats  # by bin of energy
    typical: float  # the median pulse, in units of the noise

    @classmethod
    def fitted(cls, on: Floats, off: Floats) -> Self:
        """The most likely share and median of log-normal pulses, for energies of unit noise."""
        response = EnergyResponse.of(on, off)
        bins = response.bins_of(on)
        counts = np.bincount(bins[bins >= 0], minlength=len(response.null))
        log_medians = np.linspace(-1, np.log(response.edges[-1]), 30)
        pulses = response.lognormal(log_medians, _SIGMA).T / response.null
        log_ratios = np.log(1 + _SHARES[:, None, None] * (pulses - 1))
        best = np.unravel_index((log_ratios @ counts).argmax(), log_ratios.shape[:2])
        return cls(response, log_ratios[best], float(np.exp(log_medians[best[1]])))


def without_phase(stretch: Stretch) -> Stretch:
    """The stretch on a line that does not depend on its data."""
    return replace(stretch, epoch=stretch.first, period=stretch.expected)


def draw_phases(
    series: FoldableSeries, stretch: Stretch, sums: Floats, odds: PulseOdds, uniforms: Floats
) -> list[Stretch]:
    """The stretch on a line drawn from the posterior, for each of the random `uniforms`.

    `sums` give the energy of a pulse in the middle of a rotation.
    """
    bins, nominal = len(sums), without_phase(stretch)
    stack = np.nan_to_num(unit_rotations(series, nominal, bins))
    centred = np.fft.rfft(np.roll(sums, -(bins // 2)))
    energies = np.fft.irfft(np.fft.rfft(stack) * centred.conj(), bins)
    width = float(sums.clip(0).sum() / sums.max())
    count = int(min(4 * bins / width, bins))  # enough phases for four to a pulse
    energies = energies[:, ((np.arange(count) + 0.5) * bins / count).astype(int)]
    lines = Lines.through(odds.log_ratios[odds.response.bins_of(energies)], series.is_stack)

    posterior = np.exp(lines.log_posterior - lines.log_posterior.max())
    posterior /= posterior.sum()
    indices = np.searchsorted(posterior.cumsum(), uniforms).clip(0, posterior.size - 1).tolist()
    row, column = divmod(indices[0], count)
    turn = (np.arange(count) - column) / count
    ends = (turn, turn + (lines.drifts - lines.drifts[row])[:, None] * len(stack))
    close = [abs((end + 0.5) % 1 - 0.5) <= width / bins for end in ends]
    nominal = replace(nominal, known=bool(posterior[close[0] & close[1]].sum() > _SURE))
    return [lines.stretch(nominal, nominal.epoch, index) for index in indices]
