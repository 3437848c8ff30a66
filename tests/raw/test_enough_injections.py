"""Without a count, a run injects until the selection's error is a small part of that of N."""

import json

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.raw import planning
from lunfit_hpc.raw.preparation import Clock
from tests.helpers import table
from tests.raw.telescope import Sky

pytest.importorskip("sigpyproc")


def source(path, n_pulses):
    """A minute of data, with pulses of which about half are under the cut."""
    sky = Sky(60, channels=8, seed=1)
    for time in np.linspace(1, 59, n_pulses):
        sky.pulse(time, sky.rng.lognormal(1.3, 0.3), dm=10, width=0.002)
    return sky.write(path)


def run(path, out, **options):
    """The record in observations.json, and the largest share among the models."""
    result = lf.run(path, out, dm=10, width_ms=2, plot_format=None, **options)
    shares = [model.selection_error.variance_share for model in result.models.values()]
    return json.loads((out / "observations.json").read_text()), max(shares)


def test_a_few_pulses_need_only_the_first_round(lunfit, tmp_path, no_figures):
    path = source(tmp_path / "few.fil", 25)
    outcome = lunfit("run", path, "--dm", 10, "--width-ms", 2, "--out", tmp_path, "--json")
    result = json.loads(outcome.stdout)
    record = json.loads((tmp_path / "observations.json").read_text())
    share = max(model["selection_error"]["variance_share"] for model in result["models"].values())
    assert result["selection"]["n_injected"] == record["n_injected"] == 2000
    assert record["selection_share"] == share < 0.05
    assert "of 2,000 injections" in outcome.stderr and f"selection {share:.1%} of" in outcome.stderr


def test_many_pulses_get_more_whatever_the_workers_and_after_a_kill(launch, tmp_path):
    path = source(tmp_path / "many.fil", 110)
    record, share = run(path, tmp_path / "serial", models=["lognormal", "exponential"])
    assert 2000 < record["n_injected"] < 20_000
    assert record["selection_share"] == share < 0.05

    out = tmp_path / "resumed"
    words = "-m", "lunfit_hpc", "run", path, "--dm", 10, "--width-ms", 2, "--out", out
    launch(*words).wait_for_lines(out / "work/injections-after-2000.jsonl", 1).kill()
    # Nor do the models that are asked for change the injections.
    run(path, out, models="exponential", workers=2)
    written = [(folder / "injections.csv").read_text() for folder in (tmp_path / "serial", out)]
    assert written[0] == written[1]
    assert len(table(out / "injections.csv")["time"]) == record["n_injected"]


@pytest.mark.parametrize(
    ("share", "total"), [(0.01, 2000), (0.045, 4000), (0.1, 9000), (0.5, 20_000), (None, 20_000)]
)
def test_the_size_of_the_next_round(share, total):
    assert planning.next_count(2000, share, 20_000) == total


def test_later_rounds_have_copies_and_noise_of_their_own():
    live, none = np.array([[0, 600_000]]), np.empty((0, 2), dtype=int)
    coverage = planning.Coverage(Clock(1e-3, 1e-3), live, none)
    planner = planning.Planner([coverage], {5.0: np.arange(1.0, 9)}, 8000, np.random.default_rng(1))
    [[first]], [[second]] = planner.more(2000), planner.more(6000)
    assert first.copy.max() < second.copy.min()
    assert np.diff(np.sort([*first.time, *second.time])).min() > 0.029
    assert set(np.unique([*first.snr, *second.snr], return_counts=True)[1]) == {1000}
