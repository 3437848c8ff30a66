"""One dynesty fit on two ranks against one: `python -m benchmarks.speed_dynesty`.

Whole commands are timed, start-up included, and the two must print the same result.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, print_table, timed_command
from benchmarks.speed_batch import TWO_RANKS
from lunfit_hpc.survey.simulated import write_trial_catalogue

_OWN_MODEL = """\
import lunfit_hpc as lf
from scipy import stats
priors = {"a": "uniform(1,10)", "b": "loguniform(0.1,10)"}
gamma = lf.Model("gamma", lambda t, a, b: stats.gamma.pdf(t, a, scale=b), priors)
def cut_off(t, a, b):
    return stats.gamma.pdf(t, a, scale=b) * (t < 1e3) / float(stats.gamma.cdf(1e3, a, scale=b))
truncated = lf.Model("truncated", cut_off, priors)
"""


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_trial_catalogue(folder, 1, 0, seed=1)
        (folder / "mine.py").write_text(_OWN_MODEL)
        fit = sys.executable, "-m", "lunfit_hpc", "fit", folder / "pulses/SIM0001.csv", "--json"
        flags = "--selection", folder / "selection.csv", "--noise", 0.4, "--cut", 2
        fit = *fit, *flags, "--obs-time", "1h", "--engine", "dynesty", "--model"
        for what, model, live_points, target in (
            ("a density in SciPy, called for each θ", f"{folder}/mine.py:truncated", 1000, 1.6),
            ("a density in SciPy that broadcasts", f"{folder}/mine.py:gamma", 500, None),
            ("five parameters, compiled", "double-lognormal", 500, None),
            ("log-normal, compiled", "lognormal", 500, None),
        ):
            timed_command(*fit, model, "--live-points", 50)  # compiles this model
            command = *fit, model, "--live-points", live_points
            # In turns and twice, so that a slow spell of the machine does not decide.
            runs = [timed_command(*way, *command) for way in ((), TWO_RANKS) * 2]
            (one, alone), (two, shared) = min(runs[::2]), min(runs[1::2])
            if alone != shared:
                raise AssertionError(f"Two ranks changed the result of {model}.")
            detail = f"{one:.1f} s and {two:.1f} s; {live_points:,} live points"
            yield Row(f"dynesty on two ranks against one: {what}", one / two, target, detail=detail)


if __name__ == "__main__":
    print_table(rows())
