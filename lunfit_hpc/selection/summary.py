"""The few facts about a selection function that a result records and prints."""

from dataclasses import dataclass, field
from typing import Self

from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.selection.equations import Calibration, SelectionFunction

_NOISE_SOURCES = {
    "measured": "measured from the injections",
    "given": "as given",
    "assumed": "assumed; set it with --noise",
}


@dataclass(frozen=True)
class SelectionSummary:
    """How a selection function was made. `str` gives the method, the cut and the noise in a line.

    Attributes
    ----------
    method
        `"direct"`, `"forward"` or `"empirical"` for one estimated from injections; `"curve"` or
        `"threshold"` for one that was given.
    noise
        σ_d, the scatter of measured brightness about true brightness, in the pulses' unit.
    noise_source
        `"measured"` from the injections, `"given"` by the user, or `"assumed"` to be 0.
    cut
        The measured brightness below which no pulse counts, after any calibration.
    calibration
        The line that maps measured brightness onto the injected scale, if one was fitted.
    n_injected
        The number of injections, or None for a selection that was given.
    position_error
        The 1 σ uncertainty of a given selection's position, as a fraction. It is in JSON only if
        there is one.
    rows
        What `--where` and `--merge-by` did to the table of injections; in JSON only if they were
        given.
    """

    method: str
    noise: float
    noise_source: str
    cut: float
    calibration: Calibration | None
    n_injected: int | None
    position_error: float | None = field(default=None, metadata={"only_if_set": True})
    rows: RowCounts | None = field(default=None, metadata={"only_if_set": True})

    @classmethod
    def of(cls, selection: SelectionFunction) -> Self:
        """The summary of a selection function."""
        injections = selection.injections
        rows = injections.rows if injections else None
        return cls(
            method=selection.method,
            noise=selection.noise,
            noise_source=selection.noise_source,
            cut=selection.cut,
            calibration=selection.calibration,
            n_injected=None if injections is None else len(injections.injected),
            position_error=selection.position_error,
            rows=rows if rows and rows.steps else None,
        )

    def __str__(self) -> str:
        method = self.method + (", calibrated" if self.calibration else "")
        if self.position_error:
            method += f" placed to ± {100 * self.position_error:.3g} %"
        noise = f"σ_d = {self.noise:.3g} ({_NOISE_SOURCES[self.noise_source]})"
        return f"{method}, cut at {self.cut:.4g}, {noise}"
