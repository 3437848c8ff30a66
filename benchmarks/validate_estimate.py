"""How often the answer to quote is right. Each check prints its table of the validation page.

python -m benchmarks.validate_estimate CHECK... [--seeds N]
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import click
import numpy as np
from scipy import special, stats

import lunfit_hpc as lf
from benchmarks import shapes as sources
from benchmarks.harness import print_rows, run_checks
from lunfit_hpc.models import get_model
from lunfit_hpc.models.priors import parse_prior
from lunfit_hpc.simulation.sources import typical_selection

NULLING, COUNTS, FRACTIONS = (0, 0.5, 0.99), (150, 500, 2000), (0.3, 0.6, 0.9)
_ENDS = (1.4, 1.8, 2.2, 2.6, 3.2)  # in S/N
_STOPPING = {"poor_fit", "weakly_constrained", "models_disagree"}


class Score(NamedTuple):
    """One fit against its truth."""

    shape: str
    nulling: float
    fraction: float
    covered: bool
    confident: bool  # not a limit, and with no warning that would stop a reader
    limit_holds: bool
    claims_nulling: bool
    width: float  # upper95 / lower95
    covered_by_the_paper: bool


def selection() -> lf.Selection:
    """The one through which `benchmarks.shapes` detects its pulses."""
    s = np.linspace(1, 5, 81)
    chance = special.expit((s - sources.MIDPOINT) / sources.SCALE)
    return lf.Selection.from_curve(s, chance, noise=sources.NOISE, cut=sources.CUT)


def score(
    shape: str, nulling: float, count: int, fraction: float, seed: int, telescope: lf.Selection
) -> Score:
    """Simulate a source, and fit it with the default settings."""
    pulses, truth = sources.simulate(shape, count, fraction, seed)
    result = lf.fit(pulses, telescope, obs_time=round(truth / (1 - nulling)), period=1)
    estimate, nulls = result.estimate, result.limits.nulling_fraction
    # No central interval includes the bound, where the truth lies without nulling.
    covered = [
        n.lower95 <= truth <= n.upper95 + (nulling == 0) * 0.1 * (n.upper95 - n.lower95)
        for n in (estimate.N, result.averaged.N)
    ]
    codes = {each.code for each in result.warnings if each.model in (None, "flexible")}
    return Score(
        shape, nulling, fraction, covered[0],
        confident=estimate.kind != "limit" and not codes & _STOPPING,
        limit_holds=result.limits.N.lower <= truth,
        claims_nulling=nulls is not None and nulls.lower > 0,
        width=estimate.N.upper95 / estimate.N.lower95,
        covered_by_the_paper=covered[1],
    )  # fmt: skip


def _per_cent(values: Iterable[bool]) -> str:
    return f"{100 * np.mean(list(values)):.1f}"


def _shapes(names: Iterable[str], seeds: int) -> None:
    names, telescope = list(names), selection()
    cells = itertools.product(names, NULLING, COUNTS, FRACTIONS, range(seeds))
    scores = [score(*cell, telescope) for cell in cells]
    columns = [[each for each in scores if each.nulling == nulling] for nulling in NULLING]

    def width(column: list[Score], fraction: float) -> str:
        return f"{np.median([s.width for s in column if s.fraction == fraction]):.2f}"

    def seen_well(column: list[Score]) -> list[Score]:
        return [s for s in column if s.fraction == 0.9 and s.shape != "two_peaks"]

    rows = {
        "the 95 % interval covers": lambda c: _per_cent(s.covered for s in c),
        "that of the paper's two models, averaged": lambda c: _per_cent(
            s.covered_by_the_paper for s in c
        ),
        "confidently wrong": lambda c: _per_cent(s.confident and not s.covered for s in c),
        "the lower limit on N holds": lambda c: _per_cent(s.limit_holds for s in c),
        "… in the fits that give only a limit": lambda c: _per_cent(
            s.limit_holds for s in c if not s.confident
        ),
        "the limits claim nulling": lambda c: _per_cent(s.claims_nulling for s in c),
        "not a limit, at a detected fraction of 0.9": lambda c: _per_cent(
            s.confident for s in seen_well(c)
        ),
        "upper95 / lower95 at 0.3, 0.6, 0.9": lambda c: ", ".join(width(c, f) for f in FRACTIONS),
    }
    header = " | ".join(f"nulling {each}" for each in NULLING)
    print_rows(
        f"in per cent, of {len(columns[0]):,} fits | {header}",
        ([k, *map(f, columns)] for k, f in rows.items()),
    )
    print_rows(
        f"covered | {header}",
        (
            [name, *(_per_cent(s.covered for s in c if s.shape == name) for c in columns)]
            for name in names
        ),
    )


def shapes(seeds: int) -> None:
    """Nine shapes, each with 150 to 2,000 detections and a detected fraction of 0.3 to 0.9."""
    _shapes(sources.SHAPES, seeds)


def further_shapes(seeds: int) -> None:
    """Seven more, on the same grid."""
    _shapes(sources.FURTHER_SHAPES, seeds)


def sharp_ends(seeds: int) -> None:
    """Luminosity functions that end sharply near the cut, which the flexible one cannot follow."""
    telescope = selection()

    def row(name: str) -> list[object]:
        errors = []
        for end, total, seed in itertools.product(_ENDS, (200, 700, 2500), range(seeds // 3)):
            pulses = sources.simulate_sharp_end(name, end, total, seed)
            result = lf.fit(pulses, telescope, obs_time=10 * total, period=1, models="flexible")
            errors.append(result.limits.N.lower / total)
        too_high = (_per_cent(error > bound for error in errors) for bound in (1, 1.03, 1.1))
        return [name, len(errors), *too_high]

    header = "shape | fits | lower limit too high | by 3 % | by 10 %"
    print_rows(header, map(row, sources.SHARP_SHAPES))


def slope(seeds: int) -> None:
    """A power law that goes on far below a threshold, from a source without a period."""

    def covered(alpha: float, count: int, seed: int, n_prior: str) -> list[bool]:
        bursts = 5 * (1 + np.random.default_rng([count, seed]).pareto(alpha - 1, count))
        threshold = lf.Selection.from_threshold(5)
        result = lf.fit(
            bursts, threshold, obs_time=1.8e5, models="power-law", n_prior=n_prior, checks=False
        )
        found = result.models["power-law"].interval("alpha")
        return [found.lower <= alpha <= found.upper, found.lower95 <= alpha <= found.upper95]

    def row(count: int) -> list[object]:
        cells: list[object] = [count]
        for n_prior in ("auto", "uniform"):
            pairs = [covered((1.8, 2.5, 3.5)[k % 3], count, k, n_prior) for k in range(12 * seeds)]
            cells.append(" and ".join(map(_per_cent, zip(*pairs, strict=True))))
        return cells

    print_rows("bursts | 68 % and 95 % cover | with the uniform prior", map(row, (20, 50, 200)))


# Narrower than the defaults, most of whose sources would be invisible, but wide enough for modes.
_FRACTION, _INDEX = "uniform(0.1,0.9)", "uniform(1.8,5)"
LARGER_MODELS = {
    "schechter": {
        "s_min": "lognormal(0.7,0.5)",
        "s_star": "lognormal(2.3,0.7)",
        "alpha": "uniform(-1,2.5)",
    },
    "broken-power-law": {
        "s_min": "lognormal(0.7,0.5)",
        "s_break": "lognormal(2,0.5)",
        "alpha1": "uniform(-1,2)",
        "alpha2": _INDEX,
    },
    "lognormal-tail": {
        "mu": "normal(1,0.5)",
        "sigma": "lognormal(-0.8,0.4)",
        "s_tail": "lognormal(1.7,0.5)",
        "alpha": _INDEX,
    },
    "double-lognormal": {
        "mu1": "normal(1,0.6)",
        "sigma1": "lognormal(-1,0.5)",
        "mu2": "normal(2,0.6)",
        "sigma2": "lognormal(-1,0.5)",
        "fraction": _FRACTION,
    },
    "double-gaussian": {
        "mean1": "lognormal(1,0.6)",
        "sd1": "lognormal(0,0.5)",
        "mean2": "lognormal(2,0.6)",
        "sd2": "lognormal(0.5,0.5)",
        "fraction": _FRACTION,
    },
}
_MOST_PULSES = 800


def drawn_source(
    name: str, seed: int, telescope: lf.Selection
) -> tuple[np.ndarray, dict[str, float]]:
    """Pulses of a source whose θ and N are drawn from the priors, and that truth."""
    rng, model = np.random.default_rng([len(name), seed]), get_model(name)
    while True:
        truth = {
            key: float(parse_prior(spec).ppf(rng.random()))
            for key, spec in LARGER_MODELS[name].items()
        }
        if model.density.per_log_brightness(np.zeros(1), model.theta(truth))[1] is None:
            continue  # its ordered parameters are out of order
        total = int(rng.integers(1, _MOST_PULSES + 1))
        pulses = lf.simulate_pulses(model, truth, telescope, n_total=total, seed=rng).brightness
        if len(pulses) >= 20:  # a choice by the data alone, which leaves the ranks uniform
            return pulses, truth | {"N": total}


def larger_models(seeds: int) -> None:
    """Each model of three or more parameters, on sources drawn from its priors."""
    telescope, rng = typical_selection(), np.random.default_rng(1)

    def row(name: str) -> list[object]:
        ranks, gave_up = [], 0
        for seed in range(3 * seeds):
            pulses, truth = drawn_source(name, seed, telescope)
            settings = {"max_pulses": _MOST_PULSES, "priors": LARGER_MODELS[name], "checks": False}
            fitted = lf.fit(pulses, telescope, models=name, seed=seed, **settings).models[name]
            gave_up += fitted.engine != "smc"
            # A random fraction breaks the ties of the integer N.
            jittered = {
                key: value + (key == "N") * rng.uniform(-0.5, 0.5) for key, value in truth.items()
            }
            spread = {
                key: fitted.samples[key]
                + (key == "N") * rng.uniform(-0.5, 0.5, len(fitted.samples[key]))
                for key in truth
            }
            ranks.append([(spread[key] < jittered[key]).mean() for key in truth])
        distance = np.abs(np.array(ranks) - 0.5)
        least = min(stats.kstest(column, "uniform").pvalue for column in np.array(ranks).T)
        covered = [
            f"{_per_cent(part.ravel() < 0.3413)} and {_per_cent(part.ravel() < 0.475)}"
            for part in (distance[:, :-1], distance[:, -1])
        ]
        return [name, len(ranks), *covered, f"{least:.2f}", gave_up]

    header = (
        "model | sources | θ: 68 % and 95 % cover | N | least p of uniform ranks | went to dynesty"
    )
    print_rows(header, map(row, LARGER_MODELS))


if __name__ == "__main__":
    run_checks(
        [shapes, further_shapes, sharp_ends, slope, larger_models],
        click.Option(
            ["--seeds"], default=50, help="For each cell of shapes; the others scale with it."
        ),
    )
