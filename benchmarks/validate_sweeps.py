"""The runs behind the validation page: its tables, and with --figures its figures.

    python -m benchmarks.validate_sweeps --out validation [paper calibration injections]

It resumes, and runs under mpiexec too.
"""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.harness import print_rows
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.sweep.run import Sweep, run_sweep

ROOT = Path(__file__).parents[1]
PAPER_REPEATS = 10
COUNTS = (150, 500, 1000, 5000)
MODELS = {"lognormal": ("mu", "sigma"), "exponential": ("k",)}


class Rows:
    """Chosen rows of a summary table."""

    def __init__(self, summary: Path) -> None:
        self._table = read_table(summary)

    def choose(self, grid: str, count: int | None = None, part: str = "all") -> np.ndarray:
        """`part` may be the faintest or the brightest five of the twenty parameter sets."""
        chosen = np.array(self._table.text("grid")) == grid
        if count:
            chosen &= self["n_detected"] == count
        if part != "all":
            brightness = self["true_mu"] if grid.startswith("lognormal") else -self["true_k"]
            values = np.unique(brightness[chosen])
            chosen &= np.isin(brightness, values[:5] if part == "faint" else values[-5:])
        return chosen

    def __getitem__(self, column: str) -> np.ndarray:
        return self._table.numbers(column, allow_blank=True)

    def covered(self, column: str, truth: str, chosen: np.ndarray) -> str:
        """Per cent of truths within the 68 % and the 95 % interval."""
        true = self[f"true_{truth}"]
        inside = (
            (self[f"{column}_lower{level}"] <= true) & (true <= self[f"{column}_upper{level}"])
            for level in ("", "95")
        )
        return " / ".join(f"{100 * each[chosen].mean():.0f}" for each in inside)

    def ratio(self, column: str, chosen: np.ndarray) -> np.ndarray:
        """The median of an estimate over the true N, and the 16 and 84 % points of its scatter."""
        return np.quantile((self[column] / self["true_N"])[chosen], [0.5, 0.16, 0.84])

    def warned(self, code: str, chosen: np.ndarray) -> float:
        """Per cent with a warning."""
        return (
            100 * np.array([code in text for text in self._table.text("warnings")])[chosen].mean()
        )


def print_markdown(title: str, header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}")
    print_rows(" | ".join(header), lines)


def paper_tables(sweep: Sweep) -> None:
    rows, by_count = Rows(sweep.table), [f"n = {count:,}" for count in COUNTS]
    print_markdown(
        "Per cent of truths inside the 68 % / 95 % interval",
        ["true model", "quantity", *by_count],
        (
            [model, label, *(rows.covered(column, name, rows.choose(model, n)) for n in COUNTS)]
            for model, parameters in MODELS.items()
            for label, column, name in (
                *((name, f"{model}_{name}", name) for name in (*parameters, "N")),
                ("N, averaged over models", "averaged_N", "N"),
            )
        ),
    )

    def preference(model: str, count: int, part: str) -> str:
        (other,) = set(MODELS) - {model}
        ratios = rows[f"{model}_log_evidence"] - rows[f"{other}_log_evidence"]
        ratios = ratios[rows.choose(model, count, part)]
        return f"{np.median(ratios):.1f} ({100 * np.mean(ratios > 0):.0f} %)"

    parts = [(model, part) for model in MODELS for part in ("faint", "bright")]
    print_markdown(
        "Median ln Bayes ratio for the true model, and how often it wins",
        ["true model", "sources", *by_count],
        ([*pair, *(preference(pair[0], n, pair[1]) for n in COUNTS)] for pair in parts),
    )

    def scatter(column: str, grid: str, part: str) -> str:
        return "{:.2g} ({:.2g}–{:.2g})".format(*rows.ratio(column, rows.choose(grid, 1000, part)))

    print_markdown(
        "Recovered over true N at n = 1,000",
        ["true model", "sources", "summed", "fitted", "LuNfit", "LuNfit, 10 M"],
        (
            [
                model,
                part,
                *(scatter(f"conventional_{name}", model, part) for name in ("N_counted", "N")),
                *(scatter(f"{model}_N", grid, part) for grid in (model, f"{model}-10M")),
            ]
            for model, part in parts
        ),
    )

    def drift(grid: str, count: int) -> str:
        column, chosen = f"{grid.split('-')[0]}_N", rows.choose(grid, count, "faint")
        return f"{rows.ratio(column, chosen)[0]:.2f} ({rows.covered(column, 'N', chosen)})"

    grids = [score.to_dict()["name"] for score in sweep.scores]
    print_markdown(
        "Faint sources: recovered over true N, and coverage",
        ["grid", *by_count],
        ([grid, *(drift(grid, n) for n in COUNTS)] for grid in sorted(grids, reverse=True)),
    )
    print_markdown(
        "Per cent with a warning",
        ["grid", "warning", *by_count],
        (
            [grid, code, *(f"{rows.warned(code, rows.choose(grid, n, part)):.1f}" for n in COUNTS)]
            for grid, code, part in (
                ("lognormal", "poor_fit", "all"),
                ("exponential", "poor_fit", "all"),
                ("lognormal", "weakly_constrained", "faint"),
                ("lognormal-10M", "weakly_constrained", "faint"),
            )
        ),
    )


def calibration_table(sweep: Sweep) -> None:
    print_markdown(
        "Coverage, and the uniformity of ranks",
        ["grid", "quantity", "sources", "68 %", "95 %", "ranks, p", "poor_fit"],
        (
            [
                *(line[name] for name in ("grid", "quantity", "n_sources")),
                *(f"{100 * line[name]:.1f}" for name in ("coverage68", "coverage95")),
                f"{line['rank_p_value']:.2g}",
                "" if grid["poor_fit_rate"] is None else f"{100 * grid['poor_fit_rate']:.1f} %",
            ]
            for grid in sweep.to_dict()["grids"]
            for line in grid["coverage"]
        ),
    )


def keep(sweep: Sweep, folder: Path | None, name: str) -> None:
    """Copy a figure for the docs, with a palette to keep it small."""
    for path in sweep.figures:
        if folder and path.stem == name:
            small = Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            small.save(folder / f"sweep_{path.name}", optimize=True)


def main() -> None:
    runs = ("paper", "calibration", "injections")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=runs, help=" or ".join(runs))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--figures", type=Path, help="copy the figures here, as to docs/figures")
    given = parser.parse_args()

    def run(job: str, name: str, repeats: int | None = None) -> Sweep:
        sweep = run_sweep(
            ROOT / "jobs" / job, given.out / name, workers=given.workers, repeats=repeats
        )
        print(f"\n{name}: {len(sweep.failures)} of {sweep.n_tasks:,} sources failed")
        return sweep

    if "paper" in given.runs:
        keep(run("paper_sweep.toml", "paper"), given.figures, "recovery_lognormal")
        sweep = run("paper_sweep.toml", "paper", PAPER_REPEATS)
        keep(sweep, given.figures, "bayes_ratio_lognormal")
        paper_tables(sweep)
    if "calibration" in given.runs:
        calibration_table(run("calibration.toml", "calibration"))
    if "injections" in given.runs:
        calibration_table(run("selection_calibration.toml", "injections"))


if __name__ == "__main__":
    main()
