"""The raw-data stages against simulated truth. Prints the tables of the validation page.

python -m benchmarks.validate_raw [SEEDS]
"""

import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import lunfit_hpc as lf
from lunfit_hpc.io.telescope.writers import write_filterbank
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.inject import Campaign
from lunfit_hpc.raw.campaign.search import search_observations
from lunfit_hpc.raw.options import InjectionOptions, RawOptions, SimulationOptions
from lunfit_hpc.raw.synthetic import simulate_observation

LEVELS = (3.0, 5.0, 10.0, 20.0)
EMITTED, PERIOD = 1000, 0.3


def _observe(folder: Path, setup: SimulationOptions, brightness, seed: int, count: int, levels=()):
    """Simulate, search and inject: the search's result, and what became of the injections."""
    path = folder / "observation.fil"
    write_filterbank(path, simulate_observation(setup, brightness, seed))
    with Farm(quiet=True) as farm:
        search = search_observations(
            [str(path)], RawOptions(dm=setup.dm), farm, folder, setup.period
        )
        grid = InjectionOptions(levels=levels, count=count)
        return search, Campaign(search, farm, folder, seed).run(grid)


def _bias(values: np.ndarray, snr: float) -> str:
    values = values[np.isfinite(values)] / snr
    return f"{100 * (values.mean() - 1):+.1f} ± {100 * values.std() / math.sqrt(len(values)):.1f} %"


def measurement_bias(folder: Path) -> None:
    """Pulses of one S/N, made before the digitiser and injected after it."""
    print("| bits | S/N | simulated pulses | injections | σ_d |\n|---|---|---|---|---|")
    setup = SimulationOptions(duration=120, period=0.4, nulling_fraction=0, channels=1024)
    for bits in (2, 8):
        for snr in LEVELS:
            search, recovery = _observe(
                folder,
                replace(setup, bits=bits),
                lambda count, rng, snr=snr: np.full(count, snr),
                seed=round(bits + 10 * snr),
                count=300,
                levels=(snr,),
            )
            real, fake = search.pulses()["snr"], recovery.table["measured_snr"]
            biases = f"{_bias(real, snr)} | {_bias(fake, snr)}"
            print(f"| {bits} | {snr:g} | {biases} | {np.nanstd(fake):.2f} |", flush=True)


def _nulling(snrs: np.ndarray, selection: lf.Selection, seconds: float, nulling: float) -> tuple:
    """The share of pulses missed, the median, its error, and whether each interval holds."""
    result = lf.fit(
        snrs,
        selection,
        obs_time=seconds,
        period=PERIOD,
        # With no nulling the truth lies on the usual bound, which no interval can cover.
        max_pulses=2 * EMITTED if nulling == 0 else None,
        models=["lognormal"],
        checks=False,
    ).to_dict()
    found = result["averaged"]["nulling_fraction"]
    return (
        1 - result["n_detected"] / EMITTED,
        found["median"],
        (found["upper"] - found["lower"]) / 2,
        found["lower"] <= nulling <= found["upper"],
        found["lower95"] <= nulling <= found["upper95"],
    )


def nulling_recovery(folder: Path, nulling: float, seeds: int) -> None:
    """A log-normal whose median is at the cut, so that half of the pulses are missed.

    The ideal telescope sees the same pulses with Gaussian errors and a known step at the cut.
    """
    setup = SimulationOptions(
        PERIOD * round(EMITTED / (1 - nulling)) + 0.01, PERIOD, nulling, channels=16
    )
    rows: dict[str, list[tuple]] = {"pipeline": [], "ideal": []}
    for seed in range(seeds):
        rng = np.random.default_rng([seed, round(100 * nulling)])
        true = rng.lognormal(math.log(2), 0.6, EMITTED)
        search, recovery = _observe(folder, setup, lambda *_, true=true: true, seed, 2000)
        selection = lf.Selection.from_injections(recovery.injections(), method="direct")
        snrs = search.pulses()["snr"]
        rows["pipeline"].append(_nulling(snrs, selection, search.obs_time, nulling))
        step = lf.Selection.from_threshold(2, noise=0.3)
        rows["ideal"].append(_nulling(rng.normal(true, 0.3), step, setup.duration, nulling))
    for name, results in rows.items():
        missed, medians, errors, in_68, in_95 = np.array(results).T
        cells = [f"{nulling:g}", name, f"{missed.mean():.0%}"]
        cells += [f"{value:.3f}" for value in (medians.mean(), medians.std(ddof=1), errors.mean())]
        cells += [f"{inside.sum():.0f} of {seeds}" for inside in (in_68, in_95)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        measurement_bias(Path(name))
        print("\n| true | telescope | missed | mean | scatter | mean error | in 68 % | in 95 % |")
        print("|---" * 8 + "|")
        for fraction in (0.0, 0.4, 0.95):
            nulling_recovery(Path(name), fraction, int(sys.argv[1]) if len(sys.argv) > 1 else 20)
