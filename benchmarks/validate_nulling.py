"""The nulling fraction from every rotation, against known truth.

python -m benchmarks.validate_nulling sky [CASE ...]
python -m benchmarks.validate_nulling energies
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np

from benchmarks import sky
from benchmarks.harness import print_rows
from lunfit_hpc.nulling.fit import fit_rotations
from lunfit_hpc.nulling.records import RotationEnergies, RotationFit
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.fold import measure_rotations
from lunfit_hpc.raw.options import RawOptions

SCORES = "mean error | rms error | 95 % width | covered | said"


@click.group()
def main() -> None:
    """Validate `lunfit nulling`."""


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


if __name__ == "__main__":
    main()
