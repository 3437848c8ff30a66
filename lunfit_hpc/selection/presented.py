"""A selection function as JSON, as text, as a figure and as a file."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lunfit_hpc.selection.equations import SelectionFunction
from lunfit_hpc.selection.recovery import RecoveryFit
from lunfit_hpc.selection.summary import SelectionSummary

# The forward method's curve and the plain recovery agree if their midpoints are as close as this.
_AGREEMENT = 0.05


class PresentedSelection(SelectionFunction):
    """The methods of `Selection` that show it and save it."""

    def to_dict(self) -> dict[str, Any]:
        """Describe the selection in plain values.

        Returns
        -------
        dict
            What `lunfit selection --json` prints: the settings, the brightness at which half of
            the pulses are recovered, and the warnings.
        """
        return _as_dict(self)

    def summary(self) -> str:
        """Describe the selection for a person to read.

        Returns
        -------
        str
            The lines that `lunfit selection` prints.
        """
        return _as_text(self)

    def figures(self) -> dict[str, Any]:
        """Draw recovery against true and against measured brightness, with the injections.

        Returns
        -------
        dict
            One Matplotlib figure, under the name `"selection"`.
        """
        from lunfit_hpc.plots.selection import selection_figure

        return {"selection": selection_figure(self)}

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load` and `--selection` read.

        Parameters
        ----------
        path
            The file to write. One that exists is replaced only when the new one is complete.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        from lunfit_hpc.io.stored.results import save_selection

        save_selection(self, path)


def _as_dict(selection: SelectionFunction) -> dict[str, Any]:
    """The summary, the brightness of 50 % recovery (before the cut) and the warnings."""
    injections = selection.injections
    ceiling = selection.curve.final_value
    if selection.empirical:
        ceiling = float(selection.empirical.ceiling[-1])
    summary = asdict(SelectionSummary.of(selection))
    if selection.position_error is None:
        del summary["position_error"]
    del summary["rows"]
    if injections and injections.rows:
        summary |= {"column": injections.column, "rows": injections.rows.to_dict()}
    return summary | {
        "unit": selection.unit,
        "n_recovered": None if injections is None else int(injections.detected.sum()),
        "half_measured": selection.curve.first_reaching(0.5),
        "half_true": _half_true(selection),
        "ceiling": ceiling,
        "order": selection.order,
        "reduced_chi2": selection.reduced_chi2,
        "warnings": [notice.to_dict() for notice in selection.warnings],
    }


def _half_true(selection: SelectionFunction) -> float | None:
    """The true brightness of 50 % recovery: as the injections show it, or else as D(s) implies."""
    injections = selection.injections
    if injections is not None:
        shown = RecoveryFit(injections.injected, injections.detected).curve.first_reaching(0.5)
        if selection.method != "forward":
            return shown
    implied = selection.curve.smoothed(selection.noise).first_reaching(0.5)
    # The forward method's curve is a fit to the same recovery. With few injections the two fits
    # can be far apart, and then the one to state is the one that is used.
    if injections is not None and selection.noise and shown and implied:
        return shown if math.isclose(shown, implied, rel_tol=_AGREEMENT) else implied
    return implied


def _as_text(selection: SelectionFunction) -> str:
    """What `lunfit selection` prints."""
    facts = _as_dict(selection)
    lines = {"selection": str(SelectionSummary.of(selection))}
    if facts["n_injected"]:
        lines["injections"] = f"{facts['n_recovered']:,} of {facts['n_injected']:,} recovered"
    if (injections := selection.injections) and injections.column:
        lines["column"] = injections.column
        lines |= injections.rows.as_lines() if injections.rows else {}
    if selection.order:
        lines["polynomial"] = f"order {selection.order}, reduced χ² {selection.reduced_chi2:.2f}"
    if calibration := selection.calibration:
        lines["calibration"] = (
            f"measured = {calibration.slope:.4g} × injected {calibration.offset:+.4g}"
        )
    halves = [facts["half_measured"], facts["half_true"]]
    measured, true = ("never reached" if half is None else f"{half:.3g}" for half in halves)
    lines["50 % recovery"] = f"measured {selection.unit} {measured}, true {selection.unit} {true}"
    lines["bright pulses"] = f"{facts['ceiling']:.1%} recovered"
    return "\n".join(f"{label:<15}{text}" for label, text in lines.items())
