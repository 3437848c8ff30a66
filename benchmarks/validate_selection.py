"""The selection function against known truth. Prints its tables in the validation page.

python -m benchmarks.validate_selection [filterbanks] [pipelines] [position]
"""

import itertools
import json
import math
import shutil
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
from scipy.special import expit

import lunfit_hpc as lf
from benchmarks.harness import OUT, run_checks
from benchmarks.searches import SEARCHES, on_a_grid
from lunfit_hpc.cli import lunfit
from lunfit_hpc.io.tables.inputs import read_injections
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.io.telescope.writers import write_filterbank
from lunfit_hpc.raw.options import SimulationOptions
from lunfit_hpc.raw.synthetic import simulate_observation

PERIOD = 0.4973
# The pulses' Gaussian σ in ms, the sample time in ms, and the pulses' median S/N.
OBSERVATIONS = ((5, 1, 3.2), (2, 1, 5.0), (12, 3, 3.8), (5, 3, 5.2))


def _mean(values) -> str:
    return f"{np.mean(values):+.3f} ± {np.std(values) / math.sqrt(len(values)):.3f}"


def _count(brightness, selection, **options) -> dict:
    """The median and the intervals of N, for a log-normal."""
    result = lf.fit(brightness, selection, models="lognormal", checks=False, **options)
    return result.to_dict()["averaged"]["N"]


def _covers(count: dict, truth: int) -> bool:
    return count["lower95"] <= truth <= count["upper95"]


def _warned(selection: lf.Selection) -> bool:
    return any(warning.code == "poor_selection_fit" for warning in selection.warnings)


def _tables(width_ms: float, step_ms: float, median: float, seed: int) -> Path:
    """A folder with the tables of `lunfit run` on ideal pulses, and the truth. It is kept."""
    folder = OUT / "selection" / f"{width_ms:g}-{step_ms:g}-{median:g}-{seed}"
    if (folder / "truth.json").exists():
        return folder
    setup = SimulationOptions(
        period=PERIOD, nulling_fraction=0.5, width_ms=width_ms, sample_time=step_ms * 1e-3,
        channels=32, bursts_per_minute=0, bad_channels=0, wander=0,
    )  # fmt: skip
    made = simulate_observation(setup, lambda n, rng: median * rng.lognormal(0, 0.5, n), seed)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "observation.fil")
        write_filterbank(path, made)
        flags = f"--dm {setup.dm} --period {PERIOD} --count 3000 --seed {seed} --model lognormal"
        with (folder / "run.txt").open("w") as log, redirect_stdout(log), redirect_stderr(log):
            lunfit(["run", str(path), "--out", scratch, *flags.split()], standalone_mode=False)
        for name in ("pulses.csv", "injections.csv"):
            shutil.copy(Path(scratch, name), folder)
    (folder / "truth.json").write_text(json.dumps([len(made.times), made.rotations]))
    return folder


def filterbanks(seeds: int = 20) -> None:
    """The error of the nulling fraction, for ideal pulses that go through `lunfit run`."""
    print("| pulses' σ | samples | direct | auto | auto is empirical | auto covers |")
    print("|---|---|---|---|---|---|")
    for width_ms, step_ms, median in OBSERVATIONS:
        errors, empirical, covered = {"direct": [], "auto": []}, 0, 0
        for seed in range(1, seeds + 1):
            folder = _tables(width_ms, step_ms, median, seed)
            emitted, rotations = json.loads((folder / "truth.json").read_text())
            pulses = read_pulses(folder / "pulses.csv").brightness
            injections = read_injections(folder / "injections.csv")
            for method, found in errors.items():
                selection = lf.Selection.from_injections(injections, method=method)
                count = _count(pulses, selection, max_pulses=rotations)
                found.append((emitted - count["median"]) / rotations)
            empirical += not selection.is_gaussian
            covered += _covers(count, emitted)
        means = " | ".join(map(_mean, errors.values()))
        counts = f"{empirical} of {seeds} | {covered} of {seeds}"
        print(f"| {width_ms} ms | {step_ms} ms | {means} | {counts} |", flush=True)


def pipelines(seeds: int = 20) -> None:
    """The error of ln N for 2,000 pulses, by the direct method and by default."""
    print("| pipeline | direct | warns | auto | covers | auto, 300 injections | covers |")
    print("|---|---|---|---|---|---|---|")
    for search in SEARCHES:
        cells = []
        for method, injected in (("direct", 3000), ("auto", 3000), ("auto", 300)):
            errors, tally = [], 0
            for seed in range(seeds):
                rng, t = np.random.default_rng(seed), on_a_grid(injected)
                found, s = search(rng.lognormal(1.2, 0.5, 2000), rng)
                selection = lf.Selection.from_injections(
                    t,
                    *search(t, rng),
                    method=method,
                    calibrate=search.__name__ == "search_snr",
                )
                count = _count(s[found], selection, max_pulses=6000)
                errors.append(math.log(count["median"] / 2000))
                tally += _warned(selection) if method == "direct" else _covers(count, 2000)
            cells += [_mean(errors), f"{tally} of {seeds}"]
        print(f"| `{search.__name__}` | {' | '.join(cells)} |", flush=True)


def _placed(kind: str, noise: float, factor: float, error: float | None = None) -> lf.Selection:
    """A threshold, or a logistic curve with a cut at 2, moved along the brightness by `factor`."""
    if kind == "threshold":
        return lf.Selection.from_threshold(2.3 * factor, noise=noise, selection_error=error)
    s = np.linspace(0.5, 5, 31)
    chance = expit((s - 2.3) / 0.3)
    return lf.Selection.from_curve(s * factor, chance, noise=noise, cut=2, selection_error=error)


def position(seeds: int = 100) -> None:
    """Whether the 95 % interval covers N when the selection is misplaced by 10 % rms."""
    print("| selection | σ_d | taken as exact | with `--selection-error 0.1` |\n|---|---|---|---|")
    for kind, noise in itertools.product(("curve", "threshold"), (0.0, 0.4)):
        given, covered = [_placed(kind, noise, 1, error) for error in (None, 0.1)], np.zeros(2, int)
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            truth = _placed(kind, noise, rng.lognormal(0, 0.1))
            pulses = lf.simulate_pulses("lognormal", (1.2, 0.5), truth, n_total=2000, seed=rng)
            covered += [
                _covers(_count(pulses.brightness, selection, max_pulses=20_000), 2000)
                for selection in given
            ]
        counts = " | ".join(f"{number} of {seeds}" for number in covered)
        print(f"| {kind} | {noise:g} | {counts} |", flush=True)


if __name__ == "__main__":
    run_checks([filterbanks, pipelines, position])
