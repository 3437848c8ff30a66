"""The nulling fraction from every rotation, and by the classical methods, against known truth.

python -m benchmarks.validate_nulling sky [CASE ...]
python -m benchmarks.validate_nulling energies
python -m benchmarks.validate_nulling coverage
python -m benchmarks.validate_nulling j1559 j1559_parkes.csv
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
from scipy.stats import norm

import lunfit_hpc as lf
from benchmarks import sky
from benchmarks.harness import print_rows
from lunfit_hpc.core.formatting import with_errors
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.measure import measure_nulling
from lunfit_hpc.nulling.records import RotationEnergies, RotationFit
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.fold import measure_rotations
from lunfit_hpc.raw.options import RawOptions

PERIOD, THRESHOLD = 0.9572, 2.5  # of J1559−5545, in seconds and in σ


@click.group()
def main() -> None:
    """Validate `lunfit nulling`."""


SCORES = "mean error | rms error | 95 % width | covered | said"


def scores(fits: list[tuple[RotationFit, float]]) -> list[str]:
    """The cells of SCORES, from fits with their true nulling fractions."""
    truths = np.array([truth for _, truth in fits])
    levels = [np.quantile(fit.nulling_fraction, [0.025, 0.5, 0.975]) for fit, _ in fits]
    lower, median, upper = np.transpose(levels)
    covered = (lower - 1e-9 <= truths) & (truths <= upper + 1e-9)
    said = Counter(word for f, _ in fits for word in (f.kind, *(w.code for w in f.warnings)))
    return [
        f"{np.mean(median - truths):+.3f}",
        f"{np.sqrt(np.mean((median - truths) ** 2)):.3f}",
        f"{np.mean(upper - lower):.3f}",
        f"{covered.sum()} of {len(fits)}",
        ", ".join(
            f"`{w}` {n}" for w, n in said.items() if w not in ("measurement", "weak_profile")
        ),
    ]


def fit_sky(case: str, seed: int) -> tuple[RotationFit, float]:
    with tempfile.TemporaryDirectory() as folder, Farm(quiet=True) as farm:
        made = sky.make(sky.CASES[case], seed, Path(folder))
        raw = RawOptions(dm=made["dm"])
        energies = measure_rotations(made["paths"], raw, made["period"], farm)
    return fit_rotations(energies), made["nulling_fraction"]


@main.command("sky")
@click.argument("cases", nargs=-1, type=click.Choice(list(sky.CASES)))
@click.option("--seeds", default=10, help="For each case.")
def filterbanks(cases: tuple[str, ...], seeds: int) -> None:
    """The estimate from every rotation, on filterbanks with realistic effects."""
    rows = (
        [f"`{case}`", *scores([fit_sky(case, seed) for seed in range(1, seeds + 1)])]
        for case in cases or sky.CASES
    )
    print_rows(f"case | {SCORES}", rows)


def fit_energies(
    seed: int, count: int, nulling: float, pulses: Callable, null_run: int = 0, tails: float = 1e9
) -> tuple[RotationFit, float]:
    """`pulses` draws energies in σ, and `tails` are the degrees of freedom of the noise."""
    rng = np.random.default_rng(seed)
    emits = sky.emitting(SimpleNamespace(nulling=nulling, null_run=null_run), count, rng)
    on, off = rng.standard_t(tails, (2, count))
    energies = RotationEnergies.from_table(on + emits * pulses(rng, count), off)
    return fit_rotations(energies), 1 - emits.mean()


def lognormal(median: float) -> Callable:
    return lambda rng, count: median * rng.lognormal(0, 0.5, count)


def two_modes(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.lognormal(0, 0.3, count) * np.where(rng.random(count) < 0.4, 2, 20)


@main.command()
@click.option("--seeds", default=10, help="For each source.")
def energies(seeds: int) -> None:
    """The same estimate on tables: other luminosity functions, runs of nulls, and an RRAT."""
    shapes = {
        "exponential, mean 10 σ": lambda rng, count: rng.exponential(10, count),
        "all pulses 4 σ": lambda rng, count: np.full(count, 4.0),
        "two modes, 40 % at 2 σ and 60 % at 20 σ": two_modes,
    }
    rows = (
        [name, *scores([fit_energies(seed, 1200, 0.4, shape) for seed in range(seeds)])]
        for name, shape in shapes.items()
    )
    print_rows(f"pulses | {SCORES}", rows)

    def lengths(run: int, median: float) -> Iterator[str]:
        fits = [fit_energies(s, 5000, 0.25, lognormal(median), run)[0] for s in range(seeds)]
        yield f"{median:g} σ"
        for name, truth in (("null_length", run), ("burst_length", 3 * run)):
            levels = np.array([np.quantile(getattr(f, name), [0.025, 0.5, 0.975]) for f in fits])
            covered = np.sum((levels[:, 0] <= truth) & (truth <= levels[:, 2]))
            yield from (str(truth), f"{levels[:, 1].mean():.1f}", f"{covered} of {seeds}")

    header = "median pulse | null length | found | covered | burst length | found | covered"
    print_rows(header, (lengths(*source) for source in ((3, 8), (10, 3), (40, 2))))

    def rrat(seed: int) -> list[str]:
        fit, truth = fit_energies(seed, 100_000, 0.997, lognormal(12), tails=4)
        found = np.quantile(fit.n_pulses, [0.5, 0.025, 0.975])
        return [f"{(1 - truth) * 1e5:.0f}", "{:.0f} ({:.0f}–{:.0f})".format(*found)]

    print_rows("RRAT's true N | found (95 %)", map(rrat, range(seeds)))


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
