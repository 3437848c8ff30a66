"""The long checks of the fit. Each prints the tables of the validation page.

python -m benchmarks.validate_fit CHECK [--data FOLDER]
"""

import csv
import json
from collections import defaultdict
from pathlib import Path

import click
import numpy as np

import lunfit_hpc as lf
from benchmarks import width_sources
from benchmarks.harness import OUT, print_rows
from benchmarks.speed_fit import REFERENCE
from lunfit_hpc.core.formatting import with_errors
from lunfit_hpc.plots.style import save_figures
from lunfit_hpc.simulation.sources import typical_selection
from lunfit_hpc.workflow.fit import fit_file
from lunfit_hpc.workflow.options import FitOptions


def _coverage(results: list[lf.Result], truth: int) -> list[str]:
    """The median of N / truth, and how often each interval held the truth."""
    counts = [result.to_dict()["averaged"]["N"] for result in results]
    held = [
        sum(c[f"lower{level}"] <= truth <= c[f"upper{level}"] for c in counts)
        for level in ("", "95")
    ]
    ratio = np.median([count["median"] / truth for count in counts])
    return [f"{ratio:.3f}", *(f"{each} of {len(counts)}" for each in held)]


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


def dynesty(data: Path) -> None:
    """dynesty's ln Z against quadrature's over 50 seeds."""
    selection = typical_selection()
    pulses = lf.simulate_pulses("lognormal", (-0.8, 0.62), selection, n_total=88_000).brightness

    def fit(**settings: object) -> lf.Result:
        return lf.fit(
            pulses, selection, max_pulses=146_251, models="lognormal", checks=False, **settings
        )

    runs = [fit(engine="dynesty", seed=seed).models["lognormal"] for seed in range(50)]
    offsets = np.array([run.log_evidence for run in runs]) - fit().models["lognormal"].log_evidence
    bias = f"{offsets.mean():+.3f} ± {offsets.std(ddof=1) / 50**0.5:.3f}"
    stated = np.mean([run.log_evidence_error for run in runs])
    print_rows(
        "bias | scatter | stated error", [[bias, f"{offsets.std(ddof=1):.3f}", f"{stated:.3f}"]]
    )


def epochs(data: Path) -> None:
    """Two epochs of which one is three times less sensitive, over 200 simulations."""
    selection, fits = typical_selection(), defaultdict(list)
    groups = [lf.Group("good", selection, 5000), lf.Group("poor", selection, 5000, scale=3)]
    for seed in range(200):
        rng = np.random.default_rng(seed)
        early = rng.binomial(3000, 0.5)
        good, poor = (
            lf.simulate_pulses(
                "lognormal", (mu, 0.6), selection, n_total=count, seed=rng
            ).brightness
            for mu, count in ((1.3, early), (1.3 - np.log(3), 3000 - early))
        )
        pulses, names = np.append(good, poor), ["good"] * len(good) + ["poor"] * len(poor)
        fits["one selection"].append(
            lf.fit(pulses, selection, obs_time=1e4, period=1, models="lognormal")
        )
        fits["groups"].append(
            lf.fit(pulses, groups, group=names, period=1, models="lognormal", unit="S/N")
        )
    print_rows(
        "fit | N / truth | in 68 % | in 95 %",
        ([name, *_coverage(each, 3000)] for name, each in fits.items()),
    )


def widths(data: Path) -> None:
    """A search that loses narrow pulses, over 20 simulations with injections of their own."""
    fits, settings = defaultdict(list), {"obs_time": 1e4, "period": 1, "models": "lognormal"}
    for seed in range(20):
        rng = np.random.default_rng(seed)
        snr, width = width_sources.pulses(3000, rng)
        plain = width_sources.selection([float(np.median(width))], 100, rng)
        fits["one width"].append(lf.fit(snr, plain, **settings))
        by_width = width_sources.selection(width_sources.WIDTHS, 40, rng)
        fits["`--width`"].append(lf.fit(snr, by_width, width_ms=width, **settings))
    print_rows(
        "fit | N / truth | in 68 % | in 95 %",
        ([name, *_coverage(each, 3000)] for name, each in fits.items()),
    )


def _rows_of(path: Path) -> list[dict[str, str]]:
    with path.open() as stream:
        return list(csv.DictReader(stream))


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
    energy = [float(row["E"]) for row in _rows_of(data / "data" / "frb" / "frb121102_fast.csv")]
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


def frb20201124a(data: Path) -> None:
    """Two campaigns of Kirsten et al. 2024 in one fit, with one dish in each."""
    # Hours, first and last MJD, SEFD in Jy and band in MHz.
    campaigns = {"o8": (257.23, 59300, 59602, 310, 100), "st": (177.97, 59602, 59644, 385, 80)}
    rows = _rows_of(data / "data" / "frb" / "frb20201124a_three_dishes.csv")
    times = {row["id"]: float(time) for row in rows if (time := row["toa_bary_tdb_inf_freq"])}
    fluence = defaultdict(float)
    for row in rows:
        dish, counted = row["dish"], row["src"] == "spc" or row["dish"] == "st"
        if (
            counted
            and dish in campaigns
            and campaigns[dish][1] <= times[row["id"]] < campaigns[dish][2]
        ):
            fluence[dish, row["id"]] += float(row["fluence_jyms"])
    groups = []
    for dish, (hours, start, end, sefd, band) in campaigns.items():
        noise = sefd * np.sqrt(3e-3 / (2 * band * 1e6)) * 1e3  # in Jy ms, over 3 ms
        step = lf.Selection.from_threshold(15 * noise, noise=noise)
        groups.append(lf.Group(dish, step, hours * 3600, start_mjd=start, end_mjd=end))
    result = lf.fit(
        list(fluence.values()),
        groups,
        group=[dish for dish, _ in fluence],
        mjd=[times[burst] for _, burst in fluence],
        models=["lognormal", "exponential", "power-law"],
        unit="fluence (Jy ms)",
        source="FRB 20201124A",
        above=18,
    )
    print(result, *(f"{w.code}: {w.message}" for w in result.warnings), sep="\n")
    _ranking(result)
    save_figures({"frb20201124a": result.figures()["fit"]}, OUT)


CHECKS = {
    check.__name__: check for check in (reference, dynesty, epochs, widths, frb121102, frb20201124a)
}


@click.command()
@click.argument("checks", nargs=-1, type=click.Choice(list(CHECKS)))
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    default=REFERENCE.parents[2] / "shared",
    help="Holds data/, the real telescope data.",
)
def main(checks: tuple[str, ...], data: Path) -> None:
    """Run the named checks, or all."""
    for name in checks or CHECKS:
        CHECKS[name](data)


if __name__ == "__main__":
    main()
