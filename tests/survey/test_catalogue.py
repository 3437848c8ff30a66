"""A catalogue's rows, as people write them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lunfit_hpc as lf
from lunfit_hpc.raw.options import InjectionOptions, RawOptions, number_grid
from lunfit_hpc.raw.run_options import RunOptions
from lunfit_hpc.survey.catalogue import read_catalogue
from lunfit_hpc.survey.patterns import observations_in
from lunfit_hpc.workflow.options import FitOptions

pytest.importorskip("sigpyproc")


def test_columns_override_the_flags_as_people_write_them(tmp_path):
    path = tmp_path / "catalogue.csv"
    path.write_text(
        "Source;Pulses;Obs Time (h);Period (ms);max-pulses;Selection;Model;Notes;DM (pc/cc)\n"
        "0012;a.csv;1,5;33,4;1e6;curve.csv;lognormal schechter;bright;*\n"
        "J2;sub/b.csv;--;;;;;;3\n"
    )
    defaults = FitOptions(threshold=6, obs_time=10)
    (first, second), _ = read_catalogue(path, RunOptions(fit=defaults))
    assert (first.source, first.carried) == ("0012", {"Notes": "bright", "DM (pc/cc)": "*"})
    assert first.options == FitOptions(
        selection=tmp_path / "curve.csv",
        obs_time=5400,
        period=33.4 * 1e-3,
        max_pulses=10**6,
        model=("lognormal", "schechter"),
    )
    assert (second.pulses, second.options) == (tmp_path / "sub/b.csv", defaults)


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
