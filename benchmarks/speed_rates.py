"""What a long observing log, and the rate above a brightness, add to a fit.

python -m benchmarks.speed_rates
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, best_time, best_times, print_table, process_cost
from benchmarks.repeaters import TELESCOPES, observe
from lunfit_hpc.fitting.above import rates_above
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.workflow.fit import fit_file
from lunfit_hpc.workflow.options import FitOptions


def rows(nights: int = 1000, repeats: int = 15) -> Iterator[Row]:
    """The default fit of two pulses a night, with a log and with only the total time."""
    telescope, rng = TELESCOPES["noise"], np.random.default_rng(0)
    seen = observe("log-normal", [telescope], 2 * nights, rng, nights, "log-normal 1")
    seconds = [group.obs_time for group in seen.groups]
    with tempfile.TemporaryDirectory() as name:
        pulses, log = Path(name) / "pulses.csv", Path(name) / "log.csv"
        write_csv(pulses, {"mjd": seen.mjd, "fluence_jy_ms": seen.brightness})
        write_csv(log, {"start_mjd": [g.start_mjd for g in seen.groups], "duration_s": seconds})
        step = {"threshold": telescope.threshold, "noise": telescope.noise}
        both = step | {"groups": log}, step | {"obs_time": sum(seconds)}
        options = [FitOptions().updated(each) for each in both]
        logged, plain = best_times([lambda o=o: fit_file(pulses, o) for o in options], repeats)
        what, detail = f"a log of {nights:,} nights over a plain fit", "{:.3g} against {:.3g} {}"
        yield Row(
            what, logged / plain, 2, "×", True, detail.format(1e3 * logged, 1e3 * plain, "ms")
        )

        flags = [[f"--{k.replace('_', '-')}={v}" for k, v in each.items()] for each in both]
        whole = [
            min(process_cost("fit", str(pulses), *words, "--json")[0] for _ in range(3))
            for words in flags
        ]
        yield Row(
            "… as whole commands", whole[0] / whole[1], 2, "×", True, detail.format(*whole, "s")
        )

        dataset = fit_file(pulses, options[1]).dataset
        above = best_time(lambda: rates_above(dataset, None, sum(seconds)), repeats)
        yield Row("the rate and slope above a brightness", 1e3 * above, None, "ms")


if __name__ == "__main__":
    print_table(rows())
