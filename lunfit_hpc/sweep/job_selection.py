"""The `[selection]` of a job file: what the simulated telescope misses."""

import math
from typing import Any

import numpy as np
from scipy import special

from lunfit_hpc.core import parsing
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.selection import Selection
from lunfit_hpc.sweep.job_values import section_with, with_table
from lunfit_hpc.sweep.toml_sections import Section
from lunfit_hpc.workflow.fingerprints import fingerprints
from lunfit_hpc.workflow.options import SELECTION_SOURCES, TABLE_OPTIONS, FitOptions
from lunfit_hpc.workflow.selections import selection_from

SELECTION_OPTIONS = (
    "threshold", "selection", "injections", "noise", "cut", "calibrate", "measured_column",
    "where_injections", "where_groups", "method", "selection_error", *TABLE_OPTIONS,
)  # fmt: skip
_LOGISTIC_KEYS = ("midpoint", "scale")


def read_selection(top: Section, own: Section) -> tuple[Selection, Any]:
    """The true selection, and what it was made from. The grid's keys override the top's."""
    logistic: dict[str, Any] = {}
    options = FitOptions()
    for table in (top.table("selection"), own.table("selection")):
        table.allow_only((*_LOGISTIC_KEYS, *SELECTION_OPTIONS))
        kinds = [key for key in SELECTION_SOURCES if key in table.values]
        kinds += [key for key in _LOGISTIC_KEYS if key in table.values][:1]
        if len(kinds) > 1:
            raise table.error_at(kinds[1], f"{' and '.join(kinds)} are two selections. Keep one.")
        if kinds and kinds[0] in SELECTION_SOURCES:
            logistic = {}
        for key, parse in zip(_LOGISTIC_KEYS, (parsing.number, parsing.positive), strict=True):
            logistic[key] = table.get(key, parse, logistic.get(key))
        options = with_table(options, table, skip=_LOGISTIC_KEYS)
    with section_with(top, own, "selection").errors_at("selection"):
        has_source = any(getattr(options, key) is not None for key in SELECTION_SOURCES)
        if None not in logistic.values():
            selection = _logistic(**logistic, noise=options.noise, cut=options.cut)
            selection = selection.with_error(options.selection_error)
        elif has_source and not any(logistic.values()):
            selection = selection_from(options)
        else:
            raise InputError(
                "[selection] needs a logistic curve's midpoint and scale, a threshold, or a "
                "file as selection or injections."
            )
    return selection, [logistic, fingerprints(options)]


def _logistic(midpoint: float, scale: float, noise: float | None, cut: float | None) -> Selection:
    """D(s) = 1 / (1 + exp(−(s − midpoint) / scale)), by default cut where it is 1e-3."""
    # Out to 15 scales from the midpoint, and close enough where it bends to be right to 2e-4.
    steps = np.sinh(np.linspace(-3.4, 3.4, 137))
    cut = max(midpoint - scale * math.log(999), 0.0) if cut is None else cut
    return Selection.from_curve(
        midpoint + scale * steps, special.expit(steps), noise=noise, cut=cut
    )
