"""The long checks of the fit. Each prints the tables of the validation page.

python -m benchmarks.validate_fit [reference] [evidences] [frb121102] [--data FOLDER]
"""

import json
from pathlib import Path

import click
import numpy as np

import lunfit_hpc as lf
from benchmarks import shapes
from benchmarks.evidence import importance_evidence
from benchmarks.harness import OUT, print_rows, run_checks
from benchmarks.speed_fit import EACH_MODEL, REFERENCE, SOURCES, reference_source
from benchmarks.validate_estimate import selection
from lunfit_hpc.core.formatting import with_errors
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.plots.style import save_figures
from lunfit_hpc.workflow.fit import fit_file
from lunfit_hpc.workflow.options import FitOptions


def reference(data: Path) -> None:
    """The worst miss of each engine over the reference cases."""
    listed = json.loads((REFERENCE / "cases.json").read_text())

    def worst(changes: dict[str, object]) -> list[str]:
        evidences, sigmas, points = [], [], []
        for case in listed:
            folder = REFERENCE if "truth" in case else data  # real pulses are not in the project
            pulses, *words = case["arguments"]
            given = {name[2:]: value for name, value in zip(words[::2], words[1::2], strict=True)}
            options = FitOptions().updated(given | changes, folder)
            models = fit_file(folder / pulses, options).to_dict()["models"]
            for name, expected in case["models"].items():
                evidences.append(abs(models[name]["log_evidence"] - expected["log_evidence"]))
                sigmas.append(evidences[-1] / models[name]["log_evidence_error"])
                for key in expected.keys() - {"log_evidence"}:
                    found = [
                        models[name]["parameters"][key][end] for end in ("lower", "median", "upper")
                    ]
                    miss = np.abs(np.subtract(found, expected[key])).max() - (key == "N")
                    points.append(2 * miss / (expected[key][2] - expected[key][0]))
        return [f"{max(evidences):.2g}", f"{max(sigmas):.1f}", f"{max(points):.1%}"]

    engines = {
        "quadrature": {},
        "dynesty": {"engine": "dynesty"},
        "dynesty, N sampled": {"sample_n": True},
    }
    print_rows(
        "engine | ln Z | in its own errors | points",
        ([name, *worst(how)] for name, how in engines.items()),
    )


def evidences(data: Path) -> None:
    """The sampled models' ln Z under ten seeds, beside importance sampling from all ten runs."""
    sources = {}
    for name, (*_, obs_time, period) in SOURCES.items():
        pulses, curve = reference_source(name)
        telescope = lf.Selection.from_curve(*curve, noise=0.4, cut=2)
        sources[name] = pulses, telescope, int(obs_time / period)
    for name in ("two_peaks", "tail", "giant_pulses"):
        pulses, total = shapes.simulate(name, 1000, 0.6, seed=1)
        sources[name] = pulses, selection(), 10 * total

    def misses(model: str, pulses: np.ndarray, telescope: lf.Selection, bound: int) -> np.ndarray:
        settings = {"models": model, "max_pulses": bound, "checks": False}
        runs = [lf.fit(pulses, telescope, seed=k, **settings).models[model] for k in range(10)]
        likelihood = lf.Likelihood(model, pulses, telescope, max_pulses=bound)
        second, _ = importance_evidence(likelihood, runs, 200_000)
        return np.abs([run.log_evidence - second for run in runs])

    def row(model: str) -> list[object]:
        found = np.concatenate([misses(model, *source) for source in sources.values()])
        rms = np.sqrt(np.mean(found**2))
        return [model, len(found), f"{rms:.3f}", f"{found.max():.2f}", (found > 0.1).sum()]

    sampled = [model for model, theta in EACH_MODEL.items() if len(theta) > 2]
    print_rows("model | fits | rms miss in ln Z | largest | over 0.1", map(row, sampled))


def _ranking(result: lf.Result) -> None:
    ranked = sorted(result.to_dict()["models"].items(), key=lambda item: -item[1]["log_evidence"])
    rows = (
        [
            f"`{name}`",
            f"{m['log_bayes_ratio']:.1f}",
            f"{m['fit_p_value']:.2g}",
            with_errors(m["parameters"]["N"], whole=True),
        ]
        for name, m in ranked
    )
    print_rows("model | ln Bayes ratio | check of fit, p | N", rows)


def frb121102(data: Path) -> None:
    """Every model on the burst energies of Li et al. 2021."""
    energy = read_table(data / "data" / "frb" / "frb121102_fast.csv").numbers("E")
    step = lf.Selection.from_threshold(2.5e37, noise=5e36)
    result = lf.fit(
        energy, step, obs_time=59.5 * 3600, models="all", unit="energy (erg)", source="FRB 121102"
    )
    _ranking(result)
    samples = result.models["double-lognormal"].samples
    for mu, sigma in (("mu1", "sigma1"), ("mu2", "sigma2")):
        for label, peak in (
            ("per ln E", samples[mu]),
            ("per E", samples[mu] - samples[sigma] ** 2),
        ):
            print(mu, "peak", label, np.exp(np.quantile(peak, [0.1587, 0.5, 0.8413])))
    save_figures({"frb121102": result.figures()["fit"]}, OUT)


if __name__ == "__main__":
    folder = click.Option(
        ["--data"],
        type=click.Path(path_type=Path),
        default=REFERENCE.parents[2] / "shared",
        help="Holds data/, the real telescope data.",
    )
    run_checks([reference, evidences, frb121102], folder)
