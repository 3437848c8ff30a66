"""A simulated catalogue with its files, on which to try a survey before spending cluster time."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.limits import MAX_GRID_FITS, require_within
from lunfit_hpc.io.tables.files import write_csv, write_rows
from lunfit_hpc.parallel.farm import task_seed
from lunfit_hpc.selection import Selection
from lunfit_hpc.simulation.sources import simulate_pulses, typical_selection

_COLUMNS = (
    "source", "pulses", "obs_time", "period", "selection", "noise", "cut", "model", "prior",
    "true_model", "true_mu", "true_sigma", "true_k", "true_N", "true_nulling_fraction",
)  # fmt: skip


def write_trial_catalogue(folder: Path, count: int, silent: int, seed: int) -> Path:
    """Write `catalogue.csv`, `selection.csv` and `pulses/`. The last `silent` emit nothing."""
    require_within(count, MAX_GRID_FITS, "--sources", "Ask for fewer.")
    selection = typical_selection()
    edges = selection.curve.edges
    write_csv(folder / "selection.csv", {"snr": edges, "probability": selection.curve(edges)})
    rows = [
        _write_source(folder, f"SIM{number:04d}", selection, number > count - silent, seed)
        for number in range(1, count + 1)
    ]
    names = [name for name in _COLUMNS if any(name in row for row in rows)]
    write_rows(folder / "catalogue.csv", names, rows)
    return folder / "catalogue.csv"


def _write_source(
    folder: Path, source: str, selection: Selection, silent: bool, seed: int
) -> dict[str, Any]:
    """Write the pulses of one source and return its row of the catalogue.

    The ranges give pulsars with periods of about a second and nulling fractions from 0 to 0.97,
    most of them bright enough for the typical selection to detect hundreds of pulses.
    """
    rng = np.random.default_rng(task_seed(seed, f"catalogue/{source}"))
    model, parameters = "exponential", {"k": round(rng.uniform(0.3, 1.0), 3)}
    if rng.random() < 0.6:
        mu, sigma = rng.uniform((0.4, 0.4), (1.5, 0.8)).round(3).tolist()
        model, parameters = "lognormal", {"mu": mu, "sigma": sigma}
    period, emitted = round(math.exp(rng.normal(0.3, 0.6)), 4), int(rng.integers(1000, 3000))
    rotations = math.ceil(emitted / rng.uniform(0.03, 1.0))
    emitted = 0 if silent else emitted
    simulation = simulate_pulses(model, parameters, selection, n_total=emitted, seed=rng)
    write_csv(folder / "pulses" / f"{source}.csv", {"snr": simulation.brightness.round(4)})
    row = {
        "source": source,
        "pulses": f"pulses/{source}.csv",
        "obs_time": round((rotations + 0.5) * period, 3),
        "period": period,
        "selection": "selection.csv",
        "noise": selection.noise,
        "cut": selection.cut,
        "true_model": model,
        **{f"true_{name}": value for name, value in parameters.items()},
        "true_N": emitted,
        "true_nulling_fraction": round(1 - emitted / rotations, 6),
    }
    if silent:
        # Without pulses the luminosity function cannot be fitted, so the row must fix it.
        row |= {"model": model, "prior": " ".join(f"{k}={v}" for k, v in parameters.items())}
    return row
