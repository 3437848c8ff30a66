"""Campaigns: workers and ranks, resuming, and all of `lunfit run`."""

import json

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.fold import measure_rotations
from lunfit_hpc.raw.options import RawOptions
from tests.helpers import assert_consistent, codes, table
from tests.raw.telescope import Sky

pytest.importorskip("sigpyproc")


def fold(paths, dm, period):
    with Farm() as farm:
        return measure_rotations(paths, RawOptions(dm=dm), period, farm)


def test_workers_ranks_and_a_kill_give_the_same_table(lunfit, launch, observations, tmp_path):
    words = ["inject", *observations, "--dm", 20, "--snr", "0.5:8:10", "--count", 3000, "--out"]
    lunfit(*words, tmp_path / "serial.csv")
    program = ("-m", "lunfit_hpc", *words)
    launch(*program, tmp_path / "ranks.csv", ranks=2).finish()
    journal = tmp_path / "resumed.csv.work/injections.jsonl"
    launch(*program, tmp_path / "resumed.csv").wait_for_lines(journal, 1).kill()
    assert (
        "already done" in launch(*program, tmp_path / "resumed.csv", "--workers", 2).finish().stderr
    )
    tables = {(tmp_path / f"{name}.csv").read_text() for name in ("serial", "ranks", "resumed")}
    assert len(tables) == 1 and tables.pop().count("\n") == 3001


def test_a_changed_file_or_setting_is_not_taken_from_the_journal(lunfit, tmp_path):
    path, out = Sky(10).write(tmp_path / "a.fil"), tmp_path / "i.csv"
    words = "inject", path, "--dm=20", "--width-ms=10", "--snr=1,3", "--count=20", "--out", out
    lunfit(*words)
    first = out.read_text()
    assert "injections: 0 to do" in lunfit(*words).stderr and out.read_text() == first
    assert "settings" in lunfit(*words, "--search-threshold", 20).stderr
    assert table(out)["detected"].sum() == 0
    Sky(10, seed=5).write(path)
    assert "observation" in lunfit(*words).stderr and out.read_text() != first


def nulling_pulsar(path, nulling, rotations, period, seed, widths=(0.01,)):
    """Half of its pulses fall below the cut at 2."""
    sky = Sky(rotations * period + 0.102, 8, seed=seed)
    emitting = sky.rng.choice(rotations, round(rotations * (1 - nulling)), replace=False)
    for turn in emitting:
        snr = sky.rng.lognormal(np.log(2), 0.6)
        sky.pulse((turn + 0.4) * period, snr, 10, sky.rng.choice(widths))
    sky.data += 0.3 * np.sin(sky.clock / 2)[:, None]
    return sky.write(path, 32)


@pytest.mark.parametrize(("nulling", "rotations"), [(0.0, 1200), (0.4, 2000), (0.95, 6000)])
def test_the_stages_recover_the_nulling_fraction(lunfit, tmp_path, nulling, rotations):
    path = nulling_pulsar(tmp_path / "a.fil", nulling, rotations, 0.4, seed=1)
    pulses, injections = tmp_path / "pulses.csv", tmp_path / "injections.csv"
    searched = lunfit("search", path, "--dm", 10, "--period", 0.4, "--out", pulses, "--json")
    lunfit("inject", path, "--dm", 10, "--period", 0.4, "--count", 2000, "--out", injections)
    flags = ("--obs-time", json.loads(searched.stdout)["obs_time"], "--period", 0.4, "--json")
    document = json.loads(
        lunfit("fit", pulses, "--injections", injections, "--model", "lognormal", *flags).stdout
    )
    found = document["averaged"]["nulling_fraction"]
    assert_consistent(found, nulling, slack=0.02 * (nulling == 0))
    assert document["n_detected"] == pytest.approx(0.5 * rotations * (1 - nulling), rel=0.2)
    assert document["n_rotations"] == rotations
    assert not {"biased_measurement", "turn_on_not_covered"} & set(codes(document))

    energies = fold([path], 10, 0.4)
    folded = energies.classical()
    assert energies.measured.sum() >= rotations - 2 and folded.off.std() == pytest.approx(1, 0.01)
    assert (folded.on < 0).sum() / (folded.off < 0).sum() == pytest.approx(nulling, abs=0.06)
    assert energies.time % 0.4 == pytest.approx(0.16, abs=0.004)


def test_in_a_crowded_pulsar_injections_miss_even_the_pulses_that_were_not_found(lunfit, tmp_path):
    path, out = nulling_pulsar(tmp_path / "a.fil", 0, 400, 0.18, seed=3), tmp_path / "i.csv"
    flags = ("--dm", 10, "--period", 0.18, "--snr", "2.5,5", "--count", 400, "--json")
    document = json.loads(lunfit("inject", path, *flags, "--out", out).stdout)
    injections = table(out)
    assert 240 < document["n_pulses"] < 320  # S/N 1.55 is the threshold, and 66 % lie above it
    assert abs(injections["time"] % 0.18 - 0.072).min() > 0.04
    assert injections["detected"].mean() > 0.98
    assert np.nanstd(injections["measured_snr"] - injections["injected_snr"]) < 0.34


def test_run_warns_of_variable_width(lunfit, tmp_path, no_figures):
    path = nulling_pulsar(
        tmp_path / "a.fil", 0.3, 500, 0.5, seed=2, widths=np.geomspace(0.002, 0.025)
    )
    flags = "--dm", 10, "--period", 0.5, "--model", "exponential", "--count", 800
    assert "variable_width" in codes(lunfit.json("run", path, *flags, "--out", tmp_path))


def test_run_fits_the_widths_when_several_are_injected(lunfit, tmp_path, no_figures):
    widths = 0.007 * np.exp(0.5 * np.random.default_rng(1).standard_normal(400).clip(-2.5, 2.5))
    path = nulling_pulsar(tmp_path / "a.fil", 0.3, 500, 0.5, seed=2, widths=widths)
    flags = "--dm 10 --period 0.5 --width-ms 1.5:30:5 --count 3000 --model lognormal"
    flags += " --live-points 100 --fixed-selection --json"
    document = json.loads(lunfit("run", path, *flags.split(), "--out", tmp_path).stdout)
    found = document["models"]["lognormal"]["parameters"]
    for name, truth in (("N", 350), ("width_mu", np.log(widths * 1e3).mean()), ("width_slope", 0)):
        assert_consistent(found[name], truth)


def test_folding_says_when_it_cannot_work(observations):
    with pytest.raises(InputError, match=r"day0\.fil: folding needs"):
        fold(observations[:1], 20, 30.0)
    paths = [observations[0], "absent.fil"]
    notices = fold(paths, 200, 0.37).warnings
    assert [notice.code for notice in notices] == ["observation_failed", "weak_profile"]
    assert notices[0].message.startswith("absent.fil")


def test_run_gives_what_a_fit_of_its_tables_gives(lunfit, tmp_path, no_figures):
    paths = [
        nulling_pulsar(tmp_path / f"{n}.fil", 0.4, 80, 0.5, seed) for seed, n in enumerate("ba")
    ]
    flags, out = ("--period", 0.5, "--model", "exponential", "--json"), tmp_path / "run"
    ran = json.loads(
        lunfit("run", *paths, "--dm", 10, "--count", 1500, *flags, "--out", out).stdout
    )
    tables = (out / "pulses.csv", "--injections", out / "injections.csv")
    fitted = json.loads(lunfit("fit", *tables, "--obs-time", ran["obs_time"], *flags).stdout)
    for key in ("n_detected", "selection", "models", "averaged"):
        assert ran[key] == fitted[key]
    assert lf.load(out / "result.h5").to_dict() == ran
    record = json.loads((out / "observations.json").read_text())
    assert record["settings"]["guard"] is True
    assert record["n_sites"] < 1500  # so the test covers injections that share their noise


def test_j1807_does_not_null_and_its_faintest_quarter_is_inferred(lunfit, shared, tmp_path):
    words = ("run", shared / "data/raw/GBT_J1807-0847.dat", "--period", 0.16371, "--count", 1000)
    document = lunfit.json(*words, "--out", tmp_path)
    assert abs(document["n_detected"] - 131) <= 1 and document["source"] == "J1807-0847"
    assert document["averaged"]["nulling_fraction"]["upper95"] < 0.03
    assert lf.load(tmp_path / "result.h5").to_dict() == document
    assert "variable_width" not in codes(document)
    names = {"pulses.csv", "injections.csv", "selection.h5", "result.h5", "gallery.png", "fit.png"}
    assert names < {path.name for path in tmp_path.iterdir()}

    cut = np.percentile(table(tmp_path / "pulses.csv")["snr"], 25)
    files = (tmp_path / "pulses.csv", "--injections", tmp_path / "injections.csv")
    flags = ("--obs-time", document["obs_time"], "--cut", cut, "--max-pulses", 1310, "--json")
    raised = json.loads(lunfit("fit", *files, *flags).stdout)
    assert raised["n_detected"] == 98
    assert raised["averaged"]["N"]["lower95"] <= 131 <= raised["averaged"]["N"]["upper95"] < 400
