"""The speed of the likelihood, the engines and the command, beside `baseline.py`.

    python -m benchmarks.speed_fit

It also draws `benchmarks/out/time_against_n.png`.
"""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import lunfit_hpc as lf
from benchmarks.baseline import Baseline
from benchmarks.harness import OUT, Row, best_time, best_times, print_table
from lunfit_hpc.io.tables.files import write_csv
from lunfit_hpc.models import get_model
from lunfit_hpc.plots.style import save_figures, styled
from lunfit_hpc.simulation.sources import typical_injections, typical_selection
from lunfit_kernels.arrays import Floats

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "reference"
# The paper's fitted values for two RRATs: model, θ, N, observing time and period.
SOURCES = {
    "like_j0012": ("lognormal", (-0.8, 0.62), 88_000, 442_410, 3.025),
    "like_j2355": ("exponential", (0.62,), 2010, 352_933, 0.913),
}
EACH_MODEL = {
    "lognormal": (0.55, 0.66),
    "exponential": (0.62,),
    "gaussian": (3.0, 2.0),
    "double-gaussian": (3.0, 0.8, 9.0, 2.0, 0.35),
    "power-law": (2.5, 3.0),
    "broken-power-law": (2.0, 6.0, 1.0, 4.0),
    "schechter": (2.0, 5.0, 1.2),
    "double-lognormal": (1.1, 0.3, 2.3, 0.4, 0.35),
    "lognormal-tail": (1.0, 0.4, 5.0, 3.5),
}
_BATCH = 1000
_MEMORY_PROGRAM = """
import sys
from lunfit_hpc.cli import lunfit
lunfit(sys.argv[1:], standalone_mode=False)
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


@functools.cache
def _simulated(model: str, n: int) -> Floats:
    return lf.simulate_pulses(
        model, EACH_MODEL[model], typical_selection(), n_detected=n
    ).brightness


def _near(theta: tuple[float, ...]) -> Floats:
    return np.array(theta) * (
        1 + 0.05 * np.random.default_rng(1).standard_normal((_BATCH, len(theta)))
    )


def _batch(likelihood: lf.Likelihood) -> Callable[[], object]:
    return functools.partial(likelihood.marginal, _near(EACH_MODEL[likelihood.model.name]))


def _likelihood(model: str, n: int) -> lf.Likelihood:
    return lf.Likelihood(model, _simulated(model, n), typical_selection(), max_pulses=400 * n)


def _grouped(count: int) -> lf.Likelihood:
    groups = [lf.Group(str(j), typical_selection(), 100.0, 1 + j / count) for j in range(count)]
    pulses, names = _simulated("lognormal", 50 * count), np.arange(50 * count) % count
    return lf.Likelihood("lognormal", pulses, groups, group=names, max_pulses=10**6)


def _baseline_calls(n: int, count: int) -> Callable[[], object]:
    baseline = Baseline("lognormal", _simulated("lognormal", n), typical_selection(), 0.4, 400 * n)
    point = np.array([*EACH_MODEL["lognormal"], 3 * n])
    return lambda: [baseline(point) for _ in range(count)]


def _likelihood_rows() -> Iterator[Row]:
    small = _likelihood("lognormal", 500)
    points = small.groups[0].convolution.n_points
    x = np.linspace(-30, 0, points * 50)
    out = np.empty_like(x)
    timed = [
        _batch(small),
        _batch(_likelihood("lognormal", 10**6)),
        lambda: [np.exp(x, out=out) for _ in range(_BATCH // 50)],
        _baseline_calls(500, 10),
    ]
    cost, large, exp, calls = np.array(best_times(timed, 400)) / _BATCH
    call = calls * _BATCH / 10
    what = "`marginal` per θ, log-normal, 500 pulses, against the baseline's call"
    yield Row(what, call / cost, 400, detail=f"{cost * 1e6:.2f} µs against {call * 1e6:.0f} µs")
    what = "its cost with 1,000,000 pulses over that with 500"
    yield Row(what, large / cost, 2, at_most=True, detail=f"{large * 1e6:.2f} µs")
    what = "its cost over NumPy's `exp` on as many points"
    yield Row(what, cost / exp, 3, at_most=True, detail=f"{points} points")

    timed = [_batch(_likelihood(model, n)) for model in EACH_MODEL for n in (500, 100_000)]
    few, many = np.reshape(best_times(timed, 60), (-1, 2)).T
    detail = ", ".join(f"{name} {x:.1f}" for name, x in zip(EACH_MODEL, few / few[0], strict=True))
    what = "the dearest model over the log-normal"
    yield Row(what, few.max() / few[0], 10, at_most=True, detail=detail)
    yield Row("… with 100,000 pulses", many.max() / many[0], 10, at_most=True)
    yield Row("the most that a model's cost grows from 500 to 100,000", (many / few).max(), None)
    ten, hundred = _batch(_grouped(10)), _batch(_grouped(100))
    tens, hundreds = best_times([lambda: [ten() for _ in range(10)], hundred], 40)
    yield Row("100 groups over 10, with 50 pulses each", 10 * hundreds / tens, 10, at_most=True)


def reference_source(name: str) -> tuple[Floats, tuple[Floats, Floats]]:
    """A reference source and its curve."""
    curve = np.loadtxt(REFERENCE / "curve.csv", delimiter=",", skiprows=1)
    return np.loadtxt(REFERENCE / f"{name}.csv", skiprows=1), (curve[:, 0], curve[:, 1])


def _fit_rows(name: str) -> Iterator[Row]:
    (pulses, curve), (obs_time, period) = reference_source(name), SOURCES[name][3:]

    def fit(selection: lf.Selection | None = None, **settings: object) -> lf.Result:
        selection = selection or lf.Selection.from_curve(*curve, noise=0.4, cut=2)
        return lf.fit(pulses, selection, obs_time=obs_time, period=period, **settings)

    exact, runs = fit(), {}
    for model, fitted in exact.models.items():
        baseline = Baseline(model, pulses, exact.groups[0].selection, 0.4, int(obs_time / period))
        runs[model], log_evidence = baseline.run()
        assert abs(log_evidence - fitted.log_evidence) < 1, (
            "the baseline must solve the same problem"
        )
    paper = functools.partial(fit, models=("lognormal", "exponential"))
    default, cost, bare = best_times([fit, paper, lambda: paper(checks=False)], 100)
    total = sum(runs.values())
    what = f"the default `lf.fit`, `{name}`, against the baseline's two runs"
    yield Row(what, total / default, 1000, detail=f"{default * 1e3:.1f} ms against {total:.0f} s")
    yield Row("… the paper's two models alone", total / cost, 6000, detail=f"{cost * 1e3:.1f} ms")
    yield Row("… those with the checks over without", cost / bare, 1.5, at_most=True)
    yield from _injection_rows(fit)
    yield from _user_density_rows(fit)
    sampled = best_time(lambda: fit(models="lognormal", engine="dynesty"), 2)
    detail = f"{sampled:.2f} s against {runs['lognormal']:.0f} s"
    yield Row(
        "… dynesty, log-normal, 500 live points, against the baseline",
        runs["lognormal"] / sampled,
        20,
        detail=detail,
    )
    every = best_time(lambda: fit(models="all"), 3)
    yield Row("… all nine models, against the two runs", total / every, 25, detail=f"{every:.2f} s")


def _injection_rows(fit: Callable[..., lf.Result]) -> Iterator[Row]:
    injections = typical_injections(typical_selection(), 3000)

    def with_injections(**settings: object) -> lf.Result:
        return fit(lf.Selection.from_injections(injections), **settings)

    paper = {"models": ("lognormal", "exponential")}
    for what, settings in (("the default fit", {}), ("the paper's two models", paper)):
        given, widened, fixed = best_times(
            [
                functools.partial(fit, **settings),
                functools.partial(with_injections, **settings),
                functools.partial(with_injections, fixed_selection=True, **settings),
            ],
            10,
        )
        yield Row(
            f"… {what} with 3,000 injections and their uncertainty, over a given curve",
            widened / given,
            3,
            at_most=True,
            detail=f"{widened * 1e3:.0f} ms; {fixed * 1e3:.0f} ms without the uncertainty",
        )


def _numpy_lognormal(t: Floats, mu: float, sigma: float) -> Floats:
    return np.exp(-0.5 * ((np.log(t) - mu) / sigma) ** 2) / (t * sigma * np.sqrt(2 * np.pi))


def _user_density_rows(fit: Callable[..., lf.Result]) -> Iterator[Row]:
    densities = {
        "in NumPy": _numpy_lognormal,
        "that takes one θ at a time": lambda t, mu, sigma: _numpy_lognormal(t, float(mu), sigma),
        "from `scipy.stats`": lambda t, mu, sigma: stats.lognorm.pdf(t, sigma, scale=np.exp(mu)),
    }
    builtin = get_model("lognormal")
    models = [lf.Model("mine", density, builtin.priors) for density in densities.values()]
    fits = [functools.partial(fit, models=model) for model in (builtin, *models)]
    cost, *theirs = best_times(fits, 8)
    for how, own, target in zip(densities, theirs, (10, None, None), strict=True):
        what, detail = f"… a user's log-normal {how}, over the built-in one", f"{own * 1e3:.0f} ms"
        yield Row(what, own / cost, target, at_most=True, detail=detail)
    cost, own = (best_time(functools.partial(fits[i], engine="dynesty"), 1) for i in (0, -1))
    yield Row("… the last under dynesty", own / cost, None, at_most=True, detail=f"{own:.1f} s")


def _growth_row() -> Row:
    fits = [
        functools.partial(
            lf.fit, _simulated("lognormal", n), typical_selection(), max_pulses=400 * n
        )
        for n in (500, 10_000, 10**6)
    ]
    few, many, most = best_times(fits, 10)
    detail = (
        f"{few * 1e3:.0f}, {many * 1e3:.0f} and {most * 1e3:.0f} ms for 500, 10,000 and 1,000,000"
    )
    return Row(
        "the default fit of 10,000 pulses over that of 500",
        many / few,
        2,
        at_most=True,
        detail=detail,
    )


def _process_rows(folder: Path) -> Iterator[Row]:
    def run(*words: object, **environment: str) -> str:
        command = [sys.executable, *map(str, words)]
        return subprocess.run(
            command,
            cwd=folder,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=True,
        ).stdout

    fit = [
        "fit",
        "pulses.csv",
        "--threshold",
        2,
        "--noise",
        0.4,
        "--obs-time",
        "1e7",
        "--period",
        1,
    ]
    write_csv(folder / "pulses.csv", {"snr": _simulated("lognormal", 10**6)})
    peak = int(run("-c", _MEMORY_PROGRAM, *fit, "--out", "result.h5").split()[-1]) / 1000
    yield Row("peak memory of `lunfit fit` on 1,000,000 pulses", peak, 500, "MB", at_most=True)

    write_csv(folder / "pulses.csv", {"snr": _simulated("lognormal", 500)})
    programs = ["-m", "lunfit_hpc", *fit], ["-c", "import numba, scipy.special, h5py"]
    whole, imports = best_times([functools.partial(run, *words) for words in programs], 9)
    yield Row(
        "a whole `lunfit fit` over importing its libraries",
        whole / imports,
        2,
        at_most=True,
        detail=f"{whole:.2f} s against {imports:.2f} s",
    )
    demo = functools.partial(run, "-m", "lunfit_hpc", "demo", NUMBA_CACHE_DIR=str(folder / "cache"))
    cold, warm = best_time(demo, 1), best_time(demo, 3)
    yield Row(
        "the first `lunfit demo` over a warm one",
        cold / warm,
        8,
        at_most=True,
        detail=f"{cold:.1f} s against {warm:.1f} s",
    )


@styled
def _draw_time_against_n() -> None:
    sizes = [10, 100, 1000, 10**4, 10**5, 10**6]
    figure = Figure(figsize=(5.2, 3.6))
    axes = figure.subplots()
    fits = [
        best_time(
            lambda n=n: lf.fit(_simulated("lognormal", n), typical_selection(), max_pulses=400 * n)
        )
        for n in sizes
    ]
    axes.loglog(sizes, fits, "o-", label="the default fit")
    axes.loglog(
        sizes,
        [best_time(_baseline_calls(n, 1), 10) for n in sizes],
        "s-",
        label="one call of the baseline",
    )
    axes.loglog(
        sizes,
        [best_time(_batch(_likelihood("lognormal", n)), 40) / _BATCH for n in sizes],
        "^-",
        label=r"our likelihood, per $\theta$",
    )
    axes.set(xlabel="detected pulses", ylabel="time (s)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.12))
    save_figures({"time_against_n": figure}, OUT)


def rows() -> Iterator[Row]:
    """Every figure of the fit."""
    yield from _likelihood_rows()
    for name in SOURCES:
        yield from _fit_rows(name)
    yield _growth_row()
    with tempfile.TemporaryDirectory() as folder:
        yield from _process_rows(Path(folder))
    _draw_time_against_n()


if __name__ == "__main__":
    print_table(rows())
