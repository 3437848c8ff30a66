"""Commands that are run on both the release and the present code, and their inputs.

Only the public interface is used, so that this file works with either. Every fit names the paper's
calculation, and so must give the released numbers whatever the defaults become.
"""

import contextlib
import csv
import importlib.util
import json
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from lunfit_hpc.cli import lunfit

REFERENCE = Path(__file__).parents[1] / "reference"


@dataclass(frozen=True)
class Case:
    """A command, which reads from `in/` and writes into `out/`, a folder of its own."""

    command: str
    sampled: bool = False  # its posterior comes from a sampler, and agrees only within its errors
    slow: bool = False  # left to benchmarks/compare_released.py
    stored: bool = False  # its released numbers are kept in results.json


UNIFORM = "--n-prior uniform"
MODELS = "--model lognormal --model exponential"
PAPER = f"{MODELS} {UNIFORM}"
TIME = "--obs-time 871 --period 1.236"
CURVE = "--selection in/curve.csv --noise 0.4 --cut 2"
ON_CURVE = f"fit in/like_b1905.csv {CURVE} {TIME}"
ON_INJECTIONS = "fit in/pulses.csv --injections in/injections.csv --obs-time 1h --period 1.2"
RAW = "in/pulsar.fil --dm 30 --period 0.5"

CASES = {
    "curve": Case(f"{ON_CURVE} {PAPER} --out result.h5", stored=True),
    "threshold": Case(
        f"fit in/like_j0012.csv --threshold 2.4 --noise 0.4 --obs-time 442410 {PAPER}", stored=True
    ),
    "direct": Case(f"{ON_INJECTIONS} --method direct {PAPER}", stored=True),
    "forward": Case(f"{ON_INJECTIONS} --method forward {PAPER}", stored=True),
    "calibrated": Case(f"{ON_INJECTIONS} --method direct --calibrate {PAPER}"),
    "fixed-selection": Case(f"{ON_INJECTIONS} --method direct --fixed-selection {PAPER}"),
    "groups": Case(f"fit in/grouped.csv --groups in/groups.csv --period 1 {PAPER}", stored=True),
    "widths": Case(
        "fit in/wide.csv --injections in/wide_injections.csv --method direct --cut 2 --width "
        f"--obs-time 1h --period 1.2 --model lognormal {UNIFORM} --live-points 250",
        sampled=True,
        slow=True,
    ),
    "no-detections": Case(
        f"fit in/empty.csv {CURVE} {TIME} --prior k=2 --prior mu=-1 --prior sigma=0.5 {PAPER}",
        stored=True,
    ),
    "another-unit": Case(
        f"fit in/fluences.csv --threshold 0.05 --noise 0.008 --obs-time 10h {PAPER}"
    ),
    "flux-scale": Case(f"{ON_CURVE} --tsys 50 --gain 1.2 --bandwidth 400 --tsamp 0.001 {PAPER}"),
    "own-model": Case(f"{ON_CURVE} --model in/mine.py:gamma {PAPER}", slow=True),
    "log-uniform": Case(
        f"fit in/like_j2355.csv {CURVE} --obs-time 352933 {MODELS} --n-prior log-uniform"
    ),
    "three-parameters": Case(
        f"{ON_CURVE} --model schechter --prior 's_min=uniform(0.5,1.5)' {UNIFORM}",
        sampled=True,
        slow=True,
    ),
    "dynesty": Case(f"{ON_CURVE} {PAPER} --engine dynesty", sampled=True, slow=True),
    "sample-n": Case(f"{ON_CURVE} {PAPER} --sample-n", sampled=True, slow=True),
    "show": Case("show result.h5 --samples out/samples.csv"),
    "selection-direct": Case("selection in/injections.csv --method direct --calibrate"),
    "selection-forward": Case("selection in/injections.csv --method forward"),
    "nulling": Case(
        "nulling in/rotations.csv --per-observation --out out/rotations.csv", sampled=True
    ),
    "sweep": Case("sweep in/job.toml --no-plots --out out"),
    "survey": Case(f"survey in/catalogue.csv {PAPER} --no-plots --out out"),
    "report": Case("report result.h5 --out out/table.tex"),
    "demo": Case("demo --out out"),
    "simulate-tables": Case(
        "simulate tables --param mu=1 --param sigma=0.5 --n-total 99 --out out"
    ),
    "simulate-catalogue": Case("simulate catalogue --sources 2 --out out"),
    "simulate-filterbank": Case("simulate filterbank --duration 10 --out out/short.fil"),
    "search": Case(f"search {RAW} --out out/pulses.csv"),
    "measure": Case(f"measure {RAW} --candidates in/pulsar.truth.csv --out out/pulses.csv"),
    "inject": Case(
        f"inject {RAW} --width-ms 10 --snr 1,3 --count 16 --write out/copies "
        "--out out/injections.csv"
    ),
    "match": Case(
        "match outputs/inject/copies/truth.csv in/pulsar_copy0001.csv --out out/matched.csv"
    ),
    "nulling-raw": Case(f"nulling {RAW} --out out/rotations.csv", sampled=True),
    "run": Case(f"run {RAW} --count 600 --method direct {PAPER} --out out"),
}
# The demo takes no options of a fit, so its numbers follow the defaults and are not compared.
FOLLOW_THE_DEFAULTS = {"demo"}

TEXT_FILES = {
    "empty.csv": "snr\n",
    "groups.csv": "group,obs_time,threshold,noise,scale\nnear,1000,2,0.4,1\nfar,2000,2,0.4,2\n",
    "pulsar_copy0001.csv": "time,snr,dm\n" + "".join(f"{t},9,30\n" for t in range(1, 60, 3)),
    "catalogue.csv": """source,pulses,obs_time,period,selection,injections,method,noise,cut,prior
B1905+39,like_b1905.csv,871,1.236,curve.csv,,,0.4,2,
J2355+1523,like_j2355.csv,352933,,curve.csv,,,0.4,2,
injected,pulses.csv,1h,1.2,,injections.csv,direct,,,
silent,empty.csv,1h,1.2,curve.csv,,,0.4,2,k=2
""",
    "job.toml": """selection = { threshold = 2, noise = 0.4 }
fit = { model = ["lognormal", "exponential"], n_prior = "uniform" }
[[grid]]
model = "lognormal"
parameters = { mu = [0.5, 1], sigma = 0.5 }
n_detected = 300
repeats = 2
conventional = true
""",
    "mine.py": """import numpy as np
import lunfit_hpc as lf
def density(t, scale):
    return t / scale**2 * np.exp(-t / scale)
gamma = lf.Model("gamma", density, {"scale": "loguniform(0.1,100)"}, scaling={"scale": "linear"})
""",
}


def write_inputs(folder):
    """Make the folder of inputs. NumPy promises that RandomState's streams never change."""
    shutil.copytree(REFERENCE, folder)
    for name, text in TEXT_FILES.items():
        (folder / name).write_text(text)
    rng = np.random.RandomState(1)

    def write(name, columns):
        with (folder / name).open("w", newline="") as stream:
            csv.writer(stream).writerows([columns, *zip(*columns.values(), strict=True)])

    def observe(true, width=4.0):
        snr = (true + 0.4 * rng.standard_normal(len(true))).round(4)
        return snr, rng.logistic(2.1, 0.22, len(true)) < snr * (width / 4) ** 0.3

    def scattered(width):
        return (width * rng.lognormal(0, 0.08, len(width))).round(4)

    snr, found = observe(rng.lognormal(1.1, 0.45, 900))
    write("pulses.csv", {"snr": snr[found]})
    write("fluences.csv", {"Fluence (Jy ms)": (0.02 * snr[found]).round(6)})

    true = np.linspace(0.2, 6, 30).round(2).repeat(50)
    snr, found = observe(true)
    write("injections.csv", {"injected_snr": true, "detected": 1 * found, "measured_snr": snr})

    group = np.repeat(["near", "far"], [300, 600])
    snr, _ = observe(rng.lognormal(1.3, 0.5, 900) / np.where(group == "far", 2, 1))
    write("grouped.csv", {"snr": snr[snr > 2], "group": group[snr > 2]})

    width = rng.lognormal(1.3, 0.4, 900)
    snr, found = observe(rng.lognormal(1.2, 0.45, 900), width)
    write("wide.csv", {"snr": snr[found], "width_ms": scattered(width[found])})
    true, width = (grid.ravel() for grid in np.meshgrid(true, [0.5, 2, 8, 32]))
    snr, found = observe(true, width)
    columns = {"injected_snr": true, "detected": 1 * found, "measured_snr": snr, "width_ms": width}
    write("wide_injections.csv", columns | {"measured_width_ms": scattered(width)})

    on, off = rng.standard_normal((2, 600))
    on += (rng.random_sample(600) > 0.3) * rng.lognormal(1.5, 0.4, 600)
    halves = np.repeat(["first", "second"], 300)
    write("rotations.csv", {"on": on.round(4), "off": off.round(4), "observation": halves})

    if importlib.util.find_spec("sigpyproc"):  # raw data need Python 3.12
        _invoke(["simulate", "filterbank", "--duration", "60", "--out", str(folder / "pulsar.fil")])


def run(name, folder):
    """Run a case in the folder that holds `in/`, and return its JSON and its tables by column."""
    out = folder / "out"
    out.mkdir()
    try:
        with contextlib.chdir(folder):
            document = _invoke(shlex.split(CASES[name].command))
        paths = sorted(out.rglob("*.csv"))
        tables = {path.relative_to(out).as_posix(): _columns(path) for path in paths}
    finally:
        (folder / "outputs").mkdir(exist_ok=True)
        out.rename(folder / "outputs" / name)
    return {"json": document, "tables": tables}


def _invoke(words):
    outcome = CliRunner().invoke(lunfit, [*words, "--json"], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return json.loads(outcome.stdout.replace(f"{Path.cwd()}/", ""))


def _columns(path):
    with path.open(newline="", encoding="utf-8") as stream:
        header, *rows = csv.reader(stream)
    return {name: [_value(row[i]) for row in rows] for i, name in enumerate(header)}


def _value(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None
