"""Why another pipeline's bright candidates do not lie on pulses in the data."""

from dataclasses import dataclass

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.candidates import Candidates
from lunfit_hpc.raw.drift import FASTEST_DRIFT
from lunfit_kernels.arrays import Floats

NO_PULSE = "no_pulse"  # the flag of a bright candidate at which the data show nothing
# A real pulse of the first S/N is nearly always seen again at 4.5. One of the second mostly is.
BRIGHT_SNR, _FAIR_SNR = 8.0, 6.0
_FEWEST_FAIR = 3
_OUTSIDE_SHARE = 0.2  # of the bright candidates; a few may well lie in padding or the last sweep
_AGREEING = 0.05  # s within which lags are the same


@dataclass(frozen=True, eq=False)
class Landing:
    """One observation's candidates beside our own events. Times are on its clock."""

    candidates: Candidates
    missed: np.ndarray  # by candidate: usable data lie there, and show nothing
    outside: np.ndarray  # by candidate: no file holds it
    own: Candidates
    dm: float
    sweep_per_dm: float  # s
    step: float  # s per sample of the series
    widest: float  # s, the widest boxcar

    def lags(self, rows: np.ndarray) -> Floats:
        """Seconds by which some candidates follow the nearest of our events that has none."""
        landed = np.sort(self.candidates.time[~self.missed])
        spare = self.own.time[
            ~(abs(_from_nearest(landed, self.own.time)) < _AGREEING + self.own.width)
        ]
        return _from_nearest(np.sort(spare), self.candidates.time[rows])


def _from_nearest(ordered: Floats, times: Floats) -> Floats:
    """Each time less the nearest of `ordered`; infinite if there is none."""
    padded = np.concatenate(([-np.inf], ordered, [np.inf]))
    after = np.searchsorted(padded, times).clip(1, len(padded) - 1)
    late, early = times - padded[after - 1], times - padded[after]
    return np.where(late < -early, late, early)


def misplaced_warnings(landings: list[Landing], offset: float) -> list[Notice]:
    """Warn, with the likely cause, of candidates that were measured where there is only noise.

    `offset` is what has already been taken off their times, in seconds.
    """
    snr = np.concatenate([each.candidates.snr for each in landings])
    missed = np.concatenate([each.missed for each in landings])
    outside = np.concatenate([each.outside for each in landings])
    notices = []
    if (count := np.sum(outside & (snr >= _FAIR_SNR))) > _OUTSIDE_SHARE * np.sum(snr >= _FAIR_SNR):
        message = (
            f"{count:,} of the candidates lie before or after the data. Their search may have "
            "read more files than were given, or count from another start. Give all of the scan's "
            "files, or --time-offset."
        )
        notices.append(Notice("candidates_outside", message))
    least = BRIGHT_SNR
    if not (missed & (snr >= BRIGHT_SNR)).any():
        least = _FAIR_SNR
        if (snr >= BRIGHT_SNR).any() or missed[snr >= least].sum() < max(
            _FEWEST_FAIR, np.sum(snr >= least) / 2
        ):
            return notices
    count, total = np.sum(missed & (snr >= least)), np.sum(~outside & (snr >= least))
    flagged = f" They have the flag {NO_PULSE}." * (least == BRIGHT_SNR)
    message = (
        f"{count:,} of the {total:,} candidates of S/N {least:g} or more lie where the data show "
        f"no pulse, so what was measured there is noise.{flagged} "
        f"{_cause(landings, least, count / total, offset)}"
    )
    return [*notices, Notice("candidates_off_pulse", message)]


def _cause(landings: list[Landing], least: float, share: float, offset: float) -> str:
    """The likeliest cause and its remedy. `share` of the candidates of S/N `least` were missed."""
    rows = [each.missed & (each.candidates.snr >= least) for each in landings]
    lost = Candidates.joined([e.candidates[some] for e, some in zip(landings, rows, strict=True)])
    lags = np.concatenate([each.lags(some) for each, some in zip(landings, rows, strict=True)])
    worst = landings[int(np.argmax([some.sum() for some in rows]))]
    width, lag = float(np.median(lost.width)), float(np.quantile(lags, 0.5, method="lower"))
    known = lost.dm[np.isfinite(lost.dm)]
    dm = float(np.median(known)) if len(known) else worst.dm
    if abs(dm - worst.dm) * worst.sweep_per_dm > 3 * max(width, worst.step) and share > 0.5:
        return f"They are at DM {dm:g}, and are smeared out at {worst.dm:g}. Check --dm."
    drifting = np.mean(abs(lags) <= FASTEST_DRIFT * abs(lost.time) + _AGREEING / 5) > 0.6
    steady = np.isfinite(lag) and np.mean(abs(lags - lag) < _AGREEING) > 0.6
    if drifting and not (
        steady and np.ptp(lost.time) * FASTEST_DRIFT > 4 * _AGREEING and share > 0.9
    ):
        return (
            "Our own pulses lie a little beside them, as if their times were barycentred. Keep "
            "each .inf beside its .singlepulse, or search again with PRESTO's -nobary."
        )
    if steady and (share > 0.5 or len(lags) > 2):
        sweep = worst.dm * worst.sweep_per_dm
        why = ", as if they referred to a lower frequency" * bool(0 < lag < sweep + _AGREEING)
        return (
            f"They run {abs(lag):.3f} s {'late' if lag > 0 else 'early'} on pulses that we find"
            f"{why}. If those are the same pulses, give --time-offset {offset + lag:.3f}."
        )
    if 0 < width < worst.step / 2:
        return f"They are only {width * 1e3:.2g} ms wide, less than a sample. Lower --downsample."
    if width > 2 * worst.widest:
        return f"They are {width * 1e3:.0f} ms wide, more than any boxcar. Raise --max-boxcar-ms."
    if share < 0.5:
        return (
            "As the others do lie on pulses, these are probably interference that the masks or the "
            "zero-DM filter took out. Remove them from the candidates."
        )
    if np.isfinite(lags).any():
        return (
            "We find pulses at other times, so they may be from another file or beam, or count "
            "from another start. Name each candidates file after its data, or give --time-offset."
        )
    return (
        "We find no other pulses either, so they may be interference that was masked here, or from "
        "another file or beam. Check the files and --dm."
    )
