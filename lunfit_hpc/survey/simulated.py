"""A simulated catalogue with its files, on which to try a survey before spending cluster time."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.core.limits import MAX_GRID_FITS, require_within
from lunfit_hpc.io.tables.files import write_csv, write_rows
from lunfit_hpc.parallel.tasks import task_seed
from lunfit_hpc.raw.options import SimulationOptions
from lunfit_hpc.selection import Selection
from lunfit_hpc.simulation.sources import draw_brightness, simulate_pulses, typical_selection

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


def write_raw_catalogue(
    folder: Path, n_files: Sequence[int], duration: float, silent: int, seed: int
) -> Path:
    """Write `catalogue.csv` and `observations/`, with `n_files` filterbanks for each source.

    Each file lasts `duration` seconds. The last `silent` sources emit nothing.
    """
    count = len(n_files)
    require_within(count, MAX_GRID_FITS, "--sources", "Ask for fewer.")
    rows = [
        _observe_source(folder, f"SIM{number:04d}", files, duration, number > count - silent, seed)
        for number, files in enumerate(n_files, 1)
    ]
    names = list(dict.fromkeys(name for row in rows for name in row))
    write_rows(folder / "catalogue.csv", sorted(names, key=lambda name: "true_" in name), rows)
    return folder / "catalogue.csv"


def _observe_source(
    folder: Path, source: str, n_files: int, duration: float, silent: bool, seed: int
) -> dict[str, Any]:
    """Write the filterbanks of one source, taken a day or more apart, and return its row.

    The periods are short and the pulses bright, so that even a minute of data gives a result.
    """
    from lunfit_hpc.io.telescope.writers import write_filterbank
    from lunfit_hpc.raw.synthetic import simulate_observation

    rng = np.random.default_rng(task_seed(seed, f"catalogue/{source}"))
    lows, highs = (0.25, 10, 0.1, 1.1, 0.35), (0.6, 60, 0.6, 1.6, 0.55)
    period, dm, nulling, mu, sigma = rng.uniform(lows, highs).round(3).tolist()
    parameters = {"mu": mu, "sigma": sigma}
    setup = SimulationOptions(duration, period, 1 if silent else nulling, dm, width_ms=6)
    draw = functools.partial(draw_brightness, "lognormal", parameters)
    emitted = rotations = 0
    for number in range(1, n_files + 1):
        made = simulate_observation(setup, draw, int(rng.integers(2**32)))
        made = replace(made, source=source, mjd=made.mjd + number * (1 + duration // DAY))
        write_filterbank(folder / "observations" / f"{source}_{number:03d}.fil", made)
        emitted, rotations = emitted + len(made.times), rotations + made.rotations
    row = {
        "source": source,
        "observations": f"observations/{source}_*.fil",
        "dm": dm,
        "period": period,
        "true_model": "lognormal",
        **{f"true_{name}": value for name, value in parameters.items()},
        "true_N": emitted,
        "true_nulling_fraction": round(1 - emitted / rotations, 6),
    }
    if silent:
        # Without pulses there is no width to inject, and no luminosity function to fit.
        row |= {"width_ms": setup.width_ms, "model": "lognormal", "prior": f"mu={mu} sigma={sigma}"}
    return row
