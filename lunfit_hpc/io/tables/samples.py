"""Posterior samples, and simulated pulses and injections, as tables."""

from pathlib import Path
from typing import Any

from lunfit_hpc.core.records import SNR, Injections
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.results.result import Result
from lunfit_kernels.arrays import Floats


def write_samples(result: Result, path: str | Path) -> None:
    """One row for each sample of each model. Over all rows, `weight` gives the model average."""
    names = dict.fromkeys(name for model in result.models.values() for name in model.samples)
    columns: dict[str, list[Any]] = {"model": [], "weight": []} | {name: [] for name in names}
    for model in result.models.values():
        size = len(model.samples["N"])
        columns["model"] += [model.name] * size
        columns["weight"] += [model.probability / size] * size
        for name in names:
            columns[name] += (
                model.samples[name].tolist() if name in model.samples else [None] * size
            )
    write_csv(path, columns)


def write_simulation(brightness: Floats, injections: Injections, folder: Path) -> None:
    """`pulses.csv` and `injections.csv`, with columns named for the injections' unit."""
    assert injections.measured is not None
    names = {SNR: "snr", "fluence": "fluence", "flux": "flux", "energy": "energy"}
    name = names.get(injections.unit, f"brightness ({injections.unit})")
    write_csv(folder / "pulses.csv", {name: brightness})
    columns = {f"injected_{name}": injections.injected, f"measured_{name}": injections.measured}
    write_csv(folder / "injections.csv", columns | {"detected": injections.detected.astype(int)})
