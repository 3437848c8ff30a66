"""Posterior samples, and simulated pulses and injections, as tables."""

from pathlib import Path
from typing import Any

from lunfit_hpc.core.constants import SNR
from lunfit_hpc.core.records import Injections
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.results.records import COUNT_NAMES
from lunfit_hpc.results.result import Result
from lunfit_kernels.arrays import Floats

_COUNTS = (*COUNT_NAMES, "detected_fraction")


def write_samples(result: Result, path: str | Path) -> None:
    """One row for each sample of the estimate, and then of each model.

    Over all rows, `estimate_weight` gives the estimate and `weight` the average over the models.
    """
    estimate, from_models = result.estimate, result.estimate.method == "models"
    # Each set of samples with its name, its share of the average and its share of the estimate.
    sets = [
        (model.name, model.samples, model.probability, model.probability * from_models)
        for model in result.models.values()
    ]
    names = dict.fromkeys(name for model in result.models.values() for name in model.samples)
    if not from_models:
        # The flexible function's own parameters mean something only with the layout of its bumps.
        counts = {name: estimate.samples[name] for name in _COUNTS if name in estimate.samples}
        sets.insert(0, (estimate.method, counts, 0.0, 1.0))
    columns: dict[str, list[Any]] = {
        name: [] for name in ("model", "weight", *names, "estimate_weight")
    }
    for label, samples, in_average, in_estimate in sets:
        size = len(samples["N"])
        columns["model"] += [label] * size
        columns["weight"] += [in_average / size] * size
        columns["estimate_weight"] += [in_estimate / size] * size
        for name in names:
            columns[name] += samples[name].tolist() if name in samples else [None] * size
    write_csv(path, columns)


def write_simulation(brightness: Floats, injections: Injections, folder: Path) -> None:
    """`pulses.csv` and `injections.csv`, with columns named for the injections' unit."""
    assert injections.measured is not None
    names = {SNR: "snr", "fluence": "fluence", "flux": "flux", "energy": "energy"}
    name = names.get(injections.unit, f"brightness ({injections.unit})")
    write_csv(folder / "pulses.csv", {name: brightness})
    columns = {f"injected_{name}": injections.injected, f"measured_{name}": injections.measured}
    write_csv(folder / "injections.csv", columns | {"detected": injections.detected.astype(int)})
