"""The figures of docs/nulling.md.

python -m benchmarks.validate_nulling coverage
python -m benchmarks.validate_nulling j1559 j1559_parkes.csv
"""

import click
import numpy as np
from scipy.stats import norm

import lunfit_hpc as lf
from lunfit_hpc.core.formatting import with_errors
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.nulling.measure import measure_nulling

PERIOD, THRESHOLD = 0.9572, 2.5  # of J1559−5545, in seconds and in σ


@click.group()
def main() -> None:
    """Validate `lunfit nulling`."""


@main.command()
@click.option("--sources", default=100, help="For each kind of emission.")
def coverage(sources: int) -> None:
    """Bias and coverage on sources of 1,000 rotations, with NF uniform from 0 to 1."""
    rng = np.random.default_rng(1)
    kinds = {
        "Gaussian, 6 ± 1.5 σ": lambda: rng.normal(6, 1.5, 1000),
        "log-normal, median 2 σ, σ_ln 0.5": lambda: rng.lognormal(np.log(2), 0.5, 1000),
    }
    print("| emission | method | mean error | within 68 % | within 95 % |\n|---|---|---|---|---|")
    for kind, emit in kinds.items():
        scores: dict[str, list[tuple[float, bool, bool]]] = {"Ritchings": [], "mixture": []}
        poor = 0
        for seed, truth in enumerate(rng.random(sources)):
            on = (rng.random(1000) > truth) * emit() + rng.normal(size=1000)
            result = measure_nulling(on, rng.normal(size=1000), seed=seed)
            poor += any(notice.code == "poor_fit" for notice in result.warnings)
            for found, score in zip(
                (result.ritchings, result.mixture), scores.values(), strict=True
            ):
                inside = (
                    found[f"lower{end}"] <= truth <= found[f"upper{end}"] for end in ("", "95")
                )
                score.append((found["median"] - truth, next(inside), next(inside)))
        for method, score in scores.items():
            error, narrow, wide = np.mean(score, axis=0)
            print(f"| {kind} | {method} | {error:+.3f} | {narrow:.0%} | {wide:.0%} |")
        print(f"poor_fit in {poor} of {sources}", flush=True)


def lunfit_above_threshold(energy: np.ndarray, n_rotations: int) -> lf.Result:
    selection = lf.Selection.from_threshold(THRESHOLD, noise=1)
    return lf.fit(energy, selection, obs_time=n_rotations * PERIOD, period=PERIOD)


def show(label: str, result: lf.Result) -> None:
    document = result.to_dict()
    fractions = {"averaged": document["averaged"]} | {
        name: model["parameters"] for name, model in document["models"].items()
    }
    text = "; ".join(
        f"{name} {with_errors(x['nulling_fraction'])}" for name, x in fractions.items()
    )
    print(f"{label}: {text}; warnings {[notice.code for notice in result.warnings]}")


@main.command()
@click.argument("path")
def j1559(path: str) -> None:
    """Three methods on PATH, and what the noise above the threshold does to LuNfit."""
    table, rng = read_table(path), np.random.default_rng(1)
    on, off, count = table.numbers("on"), table.numbers("off"), len(table)
    result = measure_nulling(on, off, observation=table.text("observation"))
    print(result, "\n")
    for level in (0, -1, -2):
        print(f"on/off below {level} σ: {(on < level).sum() / (off < level).sum():.3f}")
    # Nulls and pulses of one brightness give the least variance for a given mean and NF.
    excess = on.var() - off.var()
    print(f"mean and variance allow NF ≤ {excess / (excess + (on.mean() - off.mean()) ** 2):.2f}")

    bright = on[on > THRESHOLD]
    fitted = lunfit_above_threshold(bright, count)
    show(f"LuNfit, {len(bright)} pulses", fitted)
    samples = fitted.models["lognormal"].samples
    mean = samples["N"] / count * np.exp(samples["mu"] + samples["sigma"] ** 2 / 2)
    print(f"its log-normal implies a mean energy of {mean.mean():.2f} ± {mean.std():.2f} σ")
    # The nulls that pass the threshold, if half of the rotations are nulls.
    n_noise = round(count / 2 * norm.sf(THRESHOLD))
    for value in norm.isf(rng.random(n_noise) * norm.sf(THRESHOLD)):
        bright = np.delete(bright, np.abs(bright - value).argmin())
    show(f"LuNfit, less {n_noise} that look like noise", lunfit_above_threshold(bright, count))

    mu, sigma = (np.median(samples[name]) for name in ("mu", "sigma"))
    medians: dict[str, list[list[float]]] = {"with": [], "without": []}
    for _ in range(100):
        emits = rng.random(count) > 0.5
        energy = emits * rng.lognormal(mu, sigma, count) + rng.normal(size=count)
        for kept, found in zip((energy, energy[emits]), medians.values(), strict=True):
            document = lunfit_above_threshold(kept[kept > THRESHOLD], count).to_dict()
            parts = document["models"]["lognormal"]["parameters"], document["averaged"]
            found.append([part["nulling_fraction"]["median"] for part in parts])
    for which, found in medians.items():
        centre, scatter = np.mean(found, axis=0).round(3), np.std(found, axis=0).round(3)
        print(f"look-alikes of NF 0.5 {which} noise [lognormal, averaged]: {centre} ± {scatter}")


if __name__ == "__main__":
    main()
