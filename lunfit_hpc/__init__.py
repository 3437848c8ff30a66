"""Infer how often a pulsar, RRAT or repeating FRB really emits.

Each name is imported on first use, so `import lunfit_hpc` loads nothing heavy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lunfit_hpc.core.errors import InputError

if TYPE_CHECKING:
    from lunfit_hpc.fitting.settings import radiometer_flux_scale
    from lunfit_hpc.io.stored.results import load
    from lunfit_hpc.io.tables.inputs import read_injections
    from lunfit_hpc.io.tables.pulses import read_pulses
    from lunfit_hpc.io.telescope.stacks import read_stack
    from lunfit_hpc.likelihood.groups import Group
    from lunfit_hpc.likelihood.likelihood import Likelihood
    from lunfit_hpc.models import Model
    from lunfit_hpc.nulling.measure import measure_nulling
    from lunfit_hpc.nulling.result import Nulling
    from lunfit_hpc.raw.interface import inject, match, measure, search
    from lunfit_hpc.raw.nulling import fit_nulling
    from lunfit_hpc.raw.run import run
    from lunfit_hpc.raw.tables import FoundPulses, RecoveredInjections
    from lunfit_hpc.report import latex_table
    from lunfit_hpc.results.result import Result
    from lunfit_hpc.selection import Selection
    from lunfit_hpc.simulation.sources import simulate_injections, simulate_pulses
    from lunfit_hpc.survey.run import run_survey
    from lunfit_hpc.sweep.run import run_sweep
    from lunfit_hpc.workflow.call import fit

__version__ = "1.1.0"
__all__ = [
    "FoundPulses",
    "Group",
    "InputError",
    "Likelihood",
    "Model",
    "Nulling",
    "RecoveredInjections",
    "Result",
    "Selection",
    "fit",
    "fit_nulling",
    "inject",
    "latex_table",
    "load",
    "match",
    "measure",
    "measure_nulling",
    "radiometer_flux_scale",
    "read_injections",
    "read_pulses",
    "read_stack",
    "run",
    "run_survey",
    "run_sweep",
    "search",
    "simulate_injections",
    "simulate_pulses",
]

_HOMES = {
    "FoundPulses": "raw.tables",
    "Group": "likelihood.groups",
    "Likelihood": "likelihood.likelihood",
    "Model": "models",
    "Nulling": "nulling.result",
    "RecoveredInjections": "raw.tables",
    "Result": "results.result",
    "Selection": "selection",
    "fit": "workflow.call",
    "fit_nulling": "raw.nulling",
    "inject": "raw.interface",
    "latex_table": "report",
    "load": "io.stored.results",
    "match": "raw.interface",
    "measure": "raw.interface",
    "measure_nulling": "nulling.measure",
    "radiometer_flux_scale": "fitting.settings",
    "read_injections": "io.tables.inputs",
    "read_pulses": "io.tables.pulses",
    "read_stack": "io.telescope.stacks",
    "run": "raw.run",
    "run_survey": "survey.run",
    "run_sweep": "sweep.run",
    "search": "raw.interface",
    "simulate_injections": "simulation.sources",
    "simulate_pulses": "simulation.sources",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
