"""Fold-mode PSRFITS with one rotation in each row, as `dspsr -s` writes it."""

import re

import numpy as np

from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.io.telescope.stack_rows import (
    blank_zapped,
    require_a_stack,
    require_single_pulses,
    rotation_numbers,
)
from lunfit_hpc.io.telescope.subint import SubintTable, number_in, open_subint
from lunfit_hpc.nulling.records import PulseStack
from lunfit_kernels.arrays import Floats, Integers
from lunfit_kernels.raw.words import Singles

_DISPERSION_CONSTANT = 1 / 2.41e-4  # s MHz² cm³ / pc; an archive's DM is meant for PSRCHIVE's value
_BLOCK_VALUES = 1 << 21  # read at once, which bounds the memory
_LEAST_WEIGHT = 0.5  # of the usual; with less, a bin is much noisier than the rest, and is missing

_PERIODS_APART = 0.01  # far more than Doppler shifts or a rounded value explain


def read_archive(name: str, period: float | None = None, dm: float | None = None) -> PulseStack:
    """Total intensity, dedispersed and averaged over the band by the channels' weights.

    `period` (s) serves where the file has none, and `dm` (pc cm⁻³) replaces the header's.
    """
    with open_subint(name) as table:
        n_bins, durations = table.count("NBIN"), table.per_row("TSUBINT")
        require_a_stack(name, table.n_rows, n_bins)
        given, period = period, _folding_period(table) or period
        if period is None:
            raise InputError(
                f"{name}: does not say at which period it was folded, so its rows may hold several "
                "rotations. Give it with --period."
            )
        if durations is not None:
            require_single_pulses(name, float(np.median(durations)), period)
        numbers = rotation_numbers(name, table.per_row("OFFS_SUB"), period, table.n_rows)
        delays = np.rint(_delays(table, dm) / period * n_bins).astype(np.int64)
        values = _band_average(table, numbers, delays, across_rows=True)
        if delays.any():
            values = _better_aligned(values, _band_average(table, numbers, delays, False))
        if durations is not None and (usual := np.median(durations)) > 0:
            # The observation began or ended within these rotations.
            ends = np.array([0, -1])
            values[numbers[ends[durations[ends] < 0.95 * usual]]] = np.nan
        blank_zapped(values)
        warnings: tuple[Notice, ...] = ()
        if given and abs(given / period - 1) > _PERIODS_APART:
            message = (
                f"{name} was folded at {period:.6g} s, which is used in place of the {given:.6g} s "
                "that you gave. If yours is right, fold the data again."
            )
            warnings = (Notice("folded_at_another_period", message),)
        return PulseStack(name, values, period, source=table.source, warnings=warnings)


def _folding_period(table: SubintTable) -> float | None:
    """Seconds, from the first of the places in which writers keep it."""
    candidates: list[float] = []
    if (periods := table.per_row("PERIOD")) is not None:
        candidates.append(float(np.median(periods)))
    polyco, history = table.other_table("POLYCO"), table.other_table("HISTORY")
    if polyco is not None and "REF_F0" in polyco.names and polyco["REF_F0"][-1] > 0:
        candidates.append(1 / polyco["REF_F0"][-1])
    if (ephemeris := table.other_table("PSRPARAM")) is not None:
        lines = "\n".join(map(str, ephemeris.field(0)))
        for key, text in re.findall(r"(?m)^\s*([FP])0?\s+(\d*\.?\d+(?:[eEdD][-+]?\d+)?)", lines):
            if (value := float(text.upper().replace("D", "E"))) > 0:
                candidates.append(1 / value if key == "F" else value)
    if history is not None and {"TBIN", "NBIN"} <= set(history.names):
        candidates.append(history["TBIN"][-1] * history["NBIN"][-1])
    # TBIN in this header is often the back end's sample time, far shorter than a phase bin.
    from_bins = (number_in(table.header, "TBIN") or 0) * table.count("NBIN")
    candidates.append(from_bins if history is None else 0)
    return next((float(value) for value in candidates if 0 < value < np.inf), None)


def _delays(table: SubintTable, dm: float | None) -> Floats:
    """Seconds by which each channel still lags the highest."""
    history = table.other_table("HISTORY")
    done = history is not None and "DEDISP" in history.names and history["DEDISP"][-1] == 1
    if table.n_channels == 1:
        return np.zeros(1)
    stated = number_in(table.header, "DM")
    if stated is None:
        stated = number_in(table.primary, "CHAN_DM")
    if done:
        remaining = 0.0 if dm is None or stated is None else dm - stated
    elif (known := stated if dm is None else dm) is not None:
        remaining = known
    else:
        raise InputError(f"{table.name}: is not dedispersed, and has no DM. Give it with --dm.")
    if not remaining:
        return np.zeros(table.n_channels)
    frequencies = table.frequencies()
    if np.isnan(frequencies).all():
        raise InputError(f"{table.name}: DAT_FREQ holds no frequencies. Dedisperse with `pam -D`.")
    delays = _DISPERSION_CONSTANT * remaining * frequencies**-2.0
    return np.nan_to_num(delays - np.nanmin(delays))


def _profiles(table: SubintTable, rows: slice) -> tuple[Singles, Floats]:
    """Total intensity less its baseline as (rows, channels, bins), and each profile's weight."""
    shape = (table.n_polarisations, table.n_channels, table.count("NBIN"))
    stored = table.cells("DATA", rows)
    if stored.shape[1] != np.prod(shape):
        raise InputError(
            f"{table.name}: DATA has {stored.shape[1]} values in a row, which is not NPOL × NCHAN "
            f"× NBIN = {np.prod(shape)}. Fix the header."
        )
    summed = slice(table.n_summed)
    samples = stored.reshape(-1, *shape)[:, summed].astype(np.float32)
    # DAT_OFFS is the same in all bins of a profile, so it leaves with the baseline.
    profiles = np.einsum("rpcb,rpc->rcb", samples, table.scales(rows)[:, summed].astype(np.float32))
    usable = np.isfinite(profiles).all(axis=2)
    profiles[~usable] = 0
    usable &= np.ptp(profiles, axis=2) > 0
    profiles -= np.median(profiles, axis=2, keepdims=True)
    return profiles, table.weights(rows) * usable


def _band_average(
    table: SubintTable, numbers: Integers, delays: Integers, across_rows: bool
) -> Singles:
    """The weighted mean of the channels, each moved earlier by its delay in bins.

    With `across_rows`, what leaves the start of a row enters the end of the one before; otherwise
    it enters the end of the same row.
    """
    n_bins = table.count("NBIN")
    total, weight = np.zeros((2, numbers[-1] + 1, n_bins), dtype=np.float32)
    zapped = np.ones(len(total), dtype=bool)
    block = max(_BLOCK_VALUES // (table.n_polarisations * table.n_channels * n_bins), 1)
    for first in range(0, table.n_rows, block):
        rows = slice(first, first + block)
        profiles, weights = _profiles(table, rows)
        zapped[numbers[rows]] = ~weights.any(axis=1)
        for delay in np.unique(delays).tolist():
            channels = delays == delay
            summed = np.einsum("rcb,rc->rb", profiles[:, channels], weights[:, channels])
            share = weights[:, channels].sum(axis=1, keepdims=True)
            turns, shift = divmod(delay, n_bins)
            for back, source, target in (
                (turns, slice(shift, None), slice(n_bins - shift)),
                (turns + 1, slice(shift), slice(n_bins - shift, None)),
            ):
                places = numbers[rows] - back * across_rows
                inside = places >= 0
                total[places[inside], target] += summed[inside, source]
                weight[places[inside], target] += share[inside]
    if zapped.all():
        raise InputError(f"{table.name}: every row is zapped or flat. Check DAT_WTS.")
    enough = (weight > _LEAST_WEIGHT * np.median(weight[~zapped])) & ~zapped[:, None]
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=enough)


def _better_aligned(across_rows: Singles, within_rows: Singles) -> Singles:
    """Of the two ways to dedisperse, the one that puts each pulse's channels in one rotation.

    A row from `dspsr` is a span of time, so a pulse may reach its low channels in the next row.
    But once PSRCHIVE has turned the profiles, as `pam --DD` does, each pulse stays in its row.
    The file does not say which. The mean profile is the same either way, but the pulses' energies
    vary more when their channels add up.
    """
    whole = ~np.isnan(across_rows + within_rows).any(axis=1)
    if whole.sum() < 2:
        return within_rows
    profile = across_rows.mean(axis=0, where=whole[:, None])
    energies = [(values @ profile)[whole].astype(float) for values in (across_rows, within_rows)]
    across, within = ((energy - energy.mean()) ** 2 for energy in energies)
    gain = within - across
    # Where no pulse crosses the edge of a row the two agree, and the second loses no bins.
    same = abs(gain).sum() < 0.05 * across.sum()
    return within_rows if same or gain.mean() > gain.std() / len(gain) ** 0.5 else across_rows
