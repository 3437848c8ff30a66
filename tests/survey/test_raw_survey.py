"""A survey of raw observations, pulse stacks and tables together."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lunfit_hpc as lf
from lunfit_hpc.raw.options import InjectionOptions, RawOptions, number_grid
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.survey.catalogue import read_catalogue
from lunfit_hpc.survey.patterns import observations_in
from tests.helpers import read_csv

pytest.importorskip("sigpyproc")
FIT = "--count", 300, "--model", "exponential", "--no-checks", "--fixed-selection"
CATALOGUE = """source,pulses,observations,dm,period,mask,snr,threshold,obs_time
short,,data/short.fil,30,,,0.5:8:10,,
table,table.csv,,56.7,1,,,2,1h
long,,data/long*.fil,30,0.5,0:1,,,
stack,,stack.npy,,1.5,,,,
lost,,data/lost*.fil,30,,,,,
empty,,data/short.fil,300,,,,,
"""


@pytest.fixture(scope="module")
def mixed(lunfit, tmp_path_factory):
    """The catalogue's folder, with the survey of one process in `alone`."""
    folder = tmp_path_factory.mktemp("mixed")
    setup = "--duration", 25, "--channels", 16, "--param", "mu=1.5"
    for seed, name in enumerate(("short", "long1", "long2")):
        lunfit(
            "simulate", "filterbank", *setup, "--seed", seed, "--out", folder / f"data/{name}.fil"
        )
    rng = np.random.default_rng(1)
    np.savetxt(folder / "table.csv", 2 + rng.exponential(2, 200), header="snr", comments="")
    stack = rng.normal(size=(120, 64))
    stack[:, 30:34] += 5 * (np.arange(120) % 3 > 0)[:, None]
    np.save(folder / "stack.npy", stack)
    (folder / "catalogue.csv").write_text(CATALOGUE)
    lunfit(*command(folder, "alone"), status=1)
    return folder


def command(folder, out):
    return "survey", folder / "catalogue.csv", *FIT, "--no-plots", "--out", folder / out


def test_each_source_has_the_outputs_and_numbers_of_its_own_command(lunfit, mixed):
    rows = {row["source"]: row for row in read_csv(mixed / "alone/summary.csv")}
    assert [row["status"] for row in rows.values()] == ["ok"] * 4 + ["failed"] * 2
    assert "lost*.fil" in rows["lost"]["error"]
    assert (rows["table"]["dm"], rows["long"]["outputs"]) == ("56.7", "runs/long")
    assert int(rows["long"]["n_injected"]) > 0 and rows["table"]["n_injected"] == ""
    files = sorted(mixed.glob("data/long*.fil"))
    fit = {"count": 300, "models": "exponential", "checks": False, "fixed_selection": True}
    reading = {"dm": 30, "period": 0.5, "mask": "0:1"}
    run = lf.run(files, mixed / "run", **fit, **reading, source="long", plot_format=None)
    for name in ("pulses.csv", "injections.csv", "rotations.csv", "observations.json"):
        assert (mixed / "run" / name).read_text() == (mixed / "alone/runs/long" / name).read_text()
    nulling = lunfit("nulling", mixed / "stack.npy", "--period", 1.5, "--source", "stack", "--json")
    for source, alone in (("long", run.to_dict()), ("stack", json.loads(nulling.stdout))):
        assert lf.load(mixed / "alone" / rows[source]["result"]).to_dict() == alone
        median = alone["estimate"]["nulling_fraction"]["median"]
        assert float(rows[source]["nulling_fraction"]) == median
    assert median == pytest.approx(1 / 3, abs=0.02)
    for name in ("page.html", "table.tex"):
        lunfit("report", mixed / "alone", "--out", mixed / name)
        assert "stack" in (mixed / name).read_text()


def test_workers_ranks_and_a_kill_give_the_same_summary(launch, mixed):
    def start(out, *flags, ranks=None):
        return launch("-m", "lunfit_hpc", *command(mixed, out), *flags, ranks=ranks)

    start("ranks", ranks=2).finish(status=1)
    start("killed", "--workers", 2).wait_for_lines(
        mixed / "killed/runs/long/work/search.jsonl", 1
    ).kill()
    assert not (mixed / "killed/summary.csv").exists()
    start("killed", "--workers", 2).finish(status=1)
    for out in ("ranks", "killed"):
        assert (mixed / out / "summary.csv").read_bytes() == (
            mixed / "alone/summary.csv"
        ).read_bytes()


def test_a_finished_source_is_kept_even_without_its_data(lunfit, mixed, tmp_path):
    def rerun():
        outcome = lunfit.json(*command(copy, "alone"), status=1)
        return outcome, {row["source"]: row for row in read_csv(copy / "alone/summary.csv")}

    copy = shutil.copytree(mixed, tmp_path / "moved")
    (copy / "catalogue.csv").write_text(CATALOGUE.partition("empty")[0])
    outcome, before = rerun()
    assert (outcome["n_resumed"], outcome["unchecked"]) == (4, [])
    (copy / "data").rename(copy / "away")
    outcome, rows = rerun()
    assert (outcome["n_resumed"], outcome["unchecked"]) == (4, ["short", "long"])
    assert rows["long"]["N"] == before["long"]["N"]
    (copy / "away").rename(copy / "data")
    (copy / "data/long3.fil").write_text("still being copied")
    outcome, rows = rerun()
    assert (outcome["n_resumed"], outcome["incomplete"]) == (3, ["long"])
    assert rows["long"]["N"] == before["long"]["N"]


def test_a_raw_trial_catalogue_is_recovered(lunfit, tmp_path):
    setup = "--raw", "--sources", 2, "--silent", 1, "--duration", 30
    lunfit("simulate", "catalogue", *setup, "--out", tmp_path)
    lf.run_survey(tmp_path / "catalogue.csv", tmp_path / "out", {"count": 300}, plot_format=None)
    bright, silent = read_csv(tmp_path / "out/summary.csv")
    assert (bright["method"], silent["kind"]) == ("rotations", "limit")
    assert 0.5 < int(bright["n_detected"]) / int(bright["true_N"]) <= 1
    assert float(silent["nulling_fraction_at_least"]) > 0.9


def entries_of(path, text, **defaults):
    path.write_text(text)
    return read_catalogue(path, RunOptions().updated(defaults))[0]


def test_a_row_takes_the_options_of_a_run_as_people_write_them(tmp_path):
    first, second = entries_of(
        tmp_path / "catalogue.csv",
        "Name;Observations;DM (pc/cc);Width (ms);SNR;mask;no-guard;Start (min);Seed;scales\n"
        "A;a.fil;56,7;2,5;1 2,5 4;bad.txt|0:9;yes;1,5;12345678901234567;s.csv\n"
        "B;b.fil;3;;;;;;;\n",
        count=500,
        mask="7",
        threshold=2,
    )
    masks = str(tmp_path / "bad.txt"), "0:9"
    assert first.observed.options == RunOptions(
        RawOptions(dm=56.7, masks=masks, zero_dm_filter=False, start=90),
        InjectionOptions((2.5,), (1, 2.5, 4), 500),
        scales=tmp_path / "s.csv",
        seed=12345678901234567,
    )
    assert second.observed.options.raw == RawOptions(dm=3, masks=("7",))


def test_the_example_catalogue_is_sound():
    entries, _ = read_catalogue(Path(__file__).parents[2] / "jobs/raw_catalogue.csv", RunOptions())
    assert [entry.observed is not None for entry in entries] == [True] * 4 + [False]
    assert (len(entries[1].observed.names), entries[1].observed.options.raw.masks) == (
        2,
        ("0:9 512",),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,pulses,observations\nA,a.csv,a.fil\n", ":2: .* stands beside pulses"),
        ("source,pulses,observations\nA,,-\n", ":2: .*pulses or observations"),
        ("source,observations,obs_time\nA,a.fil,1h\n", ":2: A: obs_time is for a table"),
        ("source,pulses,observations,mask\nA,a.csv,,0:9\n", ":2: A: mask is for observations"),
        ("source,observations,dm\nA,a.fil,-3\n", ":2: A: --dm is -3"),
        ("source,observations,unit\nA,a.fil,Jy\n", ":2: A: .*give --scales"),
        ("source,observations,model\nA,a.fil,lognorm\n", ":2: A: Unknown model"),
        ("source,observations,downsampel\nA,a.fil,2\n", "Did you mean downsample"),
        ("source,observations,start (MJD)\nA,a.fil,59000\n", "a time from each file's start"),
        ("source;observations;width_ms\nA;a.fil;2,5\n", ":2: .*Write 2.5 or 2 5"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(lf.InputError, match=message):
        entries_of(tmp_path / "catalogue.csv", text)


NAMES = ["a.fil", "b.fil", "night 1.fil", "x,y.fil", "it's.fil", "p[1].fil", "s.dat", "s.inf"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names") / "odd [folder] *"
    (folder / "deep").mkdir(parents=True)
    for name in (*NAMES, "deep/c.fil"):
        (folder / name).touch()
    return folder


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("?.fil", ["a.fil", "b.fil"]),
        ("b.fil a.fil", ["b.fil", "a.fil"]),
        ("a.fil, b.fil, gone.fil", ["a.fil", "b.fil", "gone.fil"]),
        ('"night 1.fil" a.*', ["night 1.fil", "a.fil"]),
        ("a.fil; [ab].fil", ["a.fil", "b.fil"]),
        ("night 2.fil", ["night 2.fil"]),
        ("**/c.fil", ["deep/c.fil"]),
        ("s.*", ["s.dat"]),
    ],
)
def test_a_cell_names_paths_and_patterns(files, cell, expected):
    assert observations_in(cell, files) == tuple(str(files / name) for name in expected)


@given(
    st.lists(st.sampled_from(NAMES), min_size=1, unique=True), st.sampled_from([";", " ; ", "|"])
)
def test_any_list_of_files_is_read_back(files, names, separator):
    assert observations_in(separator.join(names), files) == tuple(str(files / n) for n in names)


@given(st.sets(st.floats(1e-3, 1e6), min_size=1), st.sampled_from([",", ", ", " ", ";"]))
def test_any_grid_is_read_back(numbers, separator):
    assert number_grid(separator.join(map(repr, numbers))) == tuple(sorted(numbers))
