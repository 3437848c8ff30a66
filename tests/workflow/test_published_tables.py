"""From a table as it was published, or as Python holds it, to a result."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time

import lunfit_hpc as lf
from tests.helpers import codes

QUICK = ("--model", "lognormal", "--no-checks")
FLUENCE = np.random.default_rng(1).lognormal(1.2, 0.5, 60).round(2)  # Jy ms
JY_MS = u.Jy * u.ms


def quick_fit(pulses, selection, **arguments):
    if isinstance(selection, lf.Selection):
        arguments.setdefault("obs_time", 3600)
    return lf.fit(pulses, selection, models="lognormal", checks=False, **arguments)


def assert_same(result, expected):
    assert (result.unit, result.n_detected) == (expected.unit, expected.n_detected)
    assert result.obs_time == pytest.approx(expected.obs_time)
    assert result.estimate.N.median == pytest.approx(expected.estimate.N.median, rel=0.01)
    means = [each.models["lognormal"].parameters["mu"].median for each in (result, expected)]
    assert means[0] == pytest.approx(means[1], abs=0.01)


@pytest.fixture(scope="module")
def expected():
    return quick_fit(FLUENCE, lf.Selection.from_threshold(2), unit="Jy ms")


@pytest.fixture(scope="module")
def components():
    """Each burst in two unequal rows, in mJy ms, with rows of another dish among them."""
    parts = np.outer(FLUENCE, [250, 750]).ravel()
    own = pd.DataFrame({"id": np.repeat(np.arange(60), 2), "dish": "st", "fluence_mjy_ms": parts})
    table = pd.concat([own, own[:30].assign(dish="o8")], ignore_index=True)
    return table.assign(snr=9.5, fluence_err=3.0).sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def injections():
    truth = lf.Selection.from_curve([1, 3], [0, 1], noise=0.2)
    made = lf.simulate_injections(truth, np.linspace(0.2, 5, 15), 60)
    names = {"injected (Jy ms)": made.injected, "measured (Jy ms)": made.measured}
    return pd.DataFrame(names | {"detected": made.detected})


def test_the_summary_json_and_stored_result_say_what_was_fitted(
    components, expected, lunfit, tmp_path
):
    components.to_csv(table := tmp_path / "bursts.csv", index=False)
    flags = ["--where", "dish = st", "--merge-by", "id", "--unit", "Jy ms", "--threshold", 2]
    printed = lunfit("fit", table, *flags, "--obs-time=1h", *QUICK, "--out", tmp_path / "r.h5")
    for words in ("fluence_mjy_ms", "150 read", "30 removed by --where dish = st", "60 merged"):
        assert words in printed.stdout
    assert_same(stored := lf.load(tmp_path / "r.h5"), expected)
    document = lunfit.json("show", tmp_path / "r.h5")
    assert document["column"] == stored.pulses.column == "fluence_mjy_ms"
    assert document["rows"] == {
        "read": 150,
        "steps": [
            {"step": "where", "text": "dish = st", "removed": 30},
            {"step": "merge_by", "text": "id", "removed": 60, "combined_by": "sum"},
        ],
        "kept": 60,
    }


def test_a_catalogue_has_the_flags_as_columns_and_a_change_refits(components, injections, tmp_path):
    components.to_csv(table := tmp_path / "bursts.csv", index=False)
    catalogue = pd.DataFrame({"source": ["st", "o8"], "pulses": str(table), "merge_by": "id"})
    catalogue["where"], catalogue["cut (Jy ms)"] = ["dish = st; snr > 5", "dish = o8"], 1.5
    options = {"obs_time": 1 * u.h, "injections": injections, "model": "lognormal"}
    options |= {"no_checks": True, "fixed_selection": True}
    arguments = {"periods": {"name": ["st", "o8"], "period (ms)": [500, 250]}, "plot_format": None}
    survey = lf.run_survey(catalogue, tmp_path / "out", options, **arguments)
    summary = pd.read_csv(survey.table)
    assert summary.n_detected.tolist() == [(FLUENCE >= 1.5).sum(), (FLUENCE[:15] >= 1.5).sum()]
    assert (summary.period.tolist(), set(summary.unit)) == ([0.5, 0.25], {"Jy ms"})
    assert set(summary["column"]) == {"fluence_mjy_ms"}
    catalogue.loc[1, "where"] = "dish != st; id > 2"
    assert lf.run_survey(catalogue, tmp_path / "out", options, **arguments).n_resumed == 1


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("id").convert_dtypes(),
        lambda frame: frame.astype({"dish": "category", "fluence_mjy_ms": object}),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_records(index=False),
        Table.from_pandas,
        lambda frame: QTable(
            {
                "id": frame.id,
                "dish": list(frame.dish),
                "F": frame.fluence_mjy_ms.values * u.uJy * u.s,
            }
        ),
    ],
    ids=["DataFrame", "index", "objects", "dict", "records", "Table", "QTable"],
)
def test_a_table_in_memory_is_fitted_like_its_file(components, expected, convert):
    table, selection = convert(components), lf.Selection.from_threshold(2)
    assert_same(quick_fit(table, selection, unit=JY_MS, where="dish=st", merge_by="id"), expected)


def test_blanks_and_times_in_memory():
    times = Time([59000.25, 59000.5, 59000.75], format="mjd")
    masked = MaskedColumn([1, 2, 3], mask=[0, 1, 0], unit=u.s)
    for kind in (Table, QTable):
        table = kind({"snr": [5, 6, 7], "arrival": times, "width": masked})
        pulses = lf.read_pulses(table, where="width < 9", with_width=True)
        assert (pulses.width_ms.tolist(), pulses.mjd.tolist()) == ([1e3, 3e3], [59000.25, 59000.75])
    frame = pd.DataFrame({"snr": [5, 6, 7], "n": pd.array([1, None, 3]), "note": ["a", None, "b"]})
    frame["date"] = pd.to_datetime(["2021-09-25", None, "2021-09-27"])
    for where in ("n != 9", "note != c", "date > 2021-01-01"):
        assert lf.read_pulses(frame, where=where).brightness.tolist() == [5, 7]
    with pytest.raises(lf.InputError, match=r"the DataFrame: row 2: .* is missing"):
        lf.read_pulses(frame, "n")


def test_quantities_are_converted(expected):
    threshold = lf.Selection.from_threshold(2000 * u.mJy * u.ms)
    result = quick_fit(FLUENCE * JY_MS, threshold, obs_time=1 * u.h, above=3e-3 * u.Jy * u.s)
    assert_same(result, expected)
    assert result.above.brightness == 3
    assert_same(quick_fit(FLUENCE / 1000 * u.Jy * u.s, threshold, unit="Jy ms"), expected)
    assert_same(quick_fit(FLUENCE, lf.Selection.from_threshold(2 * JY_MS)), expected)
    assert threshold([1.9, 2] * JY_MS).tolist() == [0, 1]

    start = Time("2021-09-25T22:00")
    nights = [lf.Group(str(n), threshold, 30 * u.min, start_mjd=start + n * u.d) for n in (0, 1)]
    arrivals = start + np.arange(60) % 2 * u.d + np.arange(60) * 20 * u.s
    assert_same(quick_fit(FLUENCE * JY_MS, nights, mjd=arrivals), expected)
    figures = 0.03 * u.kK, 2 * u.K / u.Jy, 0.4 * u.GHz, 1 * u.ms
    assert lf.radiometer_flux_scale(*figures) == lf.radiometer_flux_scale(30, 2, 400, 1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"obs_time": 3 * u.m},
        {"unit": "Jy"},
        {"unit": "S/N"},
        {"above": 3 * u.Jy},
        {"selection": lf.Selection.from_threshold(2 * u.Jy)},
    ],
)
def test_a_quantity_of_another_kind_is_refused(arguments):
    with pytest.raises(lf.InputError, match="cannot be converted"):
        quick_fit(FLUENCE * JY_MS, **{"selection": lf.Selection.from_threshold(2)} | arguments)


def test_a_selection_in_another_unit_is_converted(injections, lunfit, tmp_path):
    other = pd.concat([injections.assign(beam=0), injections.assign(beam=1, detected=False)])
    other.to_csv(table := tmp_path / "injections.csv", index=False)
    stored, pulses = tmp_path / "selection.h5", tmp_path / "pulses.csv"
    printed = lunfit("selection", table, "--where=beam=0", "--out", stored).stdout
    assert "900 removed by --where beam=0" in printed
    pd.DataFrame({"fluence_mjy_ms": 1000 * FLUENCE}).to_csv(pulses, index=False)
    selection = lf.load(stored)
    assert selection.injections.rows.kept == 900
    expected = quick_fit(FLUENCE * JY_MS, selection, fixed_selection=True)
    for source in (["--selection", stored], ["--injections", table, "--where-injections=beam=0"]):
        flags = "--obs-time=1h", "--fixed-selection", "--json"
        found = json.loads(lunfit("fit", pulses, *source, *flags, *QUICK).stdout)
        assert found["selection"]["noise"] == pytest.approx(1000 * selection.noise)
        assert found["estimate"]["N"]["median"] == pytest.approx(expected.estimate.N.median, abs=1)


def test_a_groups_scale_converts_what_a_unit_would_not(lunfit, tmp_path):
    pulses, groups = tmp_path / "pulses.csv", tmp_path / "groups.csv"
    pd.DataFrame({"snr": 4 * FLUENCE, "group": "a"}).to_csv(pulses, index=False)
    fit = "fit", pulses, "--unit", "Jy ms", *QUICK, "--json"
    assert "cannot be" in lunfit(*fit, "--threshold=8", "--obs-time=1h", status=2).stderr
    groups.write_text("group,obs_time,threshold,scale\na,1h,8,0.25\n")
    found = json.loads(lunfit(*fit, "--groups", groups).stdout)
    assert (found["unit"], found["n_detected"]) == ("Jy ms", (FLUENCE >= 2).sum())

    pd.DataFrame({"F (Jy ms)": FLUENCE, "group": "a"}).to_csv(pulses, index=False)
    groups.write_text("group,obs_time,threshold (mJy ms)\na,1h,2000\n")
    assert json.loads(lunfit(*fit, "--groups", groups).stdout)["n_detected"] == found["n_detected"]


def test_rotations_from_a_data_frame(tmp_path):
    rng = np.random.default_rng(1)
    on = rng.normal(size=300) + 10 * (np.arange(300) % 4 > 0)
    table = pd.DataFrame({"on": on, "off": rng.normal(size=300), "rfi": np.arange(300) >= 200})
    table.loc[200:, "on"] = 0.1
    result = lf.fit_nulling(table, where="rfi = false", period=500 * u.ms, emission="gaussian")
    assert result.estimate.nulling_fraction.median == pytest.approx(0.25, abs=0.02)
    result.save(tmp_path / "nulling.h5")
    assert "100 removed by --where rfi = false" in lf.load(tmp_path / "nulling.h5").summary()


def test_tables_need_neither_pandas_nor_astropy():
    program = (
        "import sys, lunfit_hpc as lf; lf.fit; lf.read_pulses({'F (Jy ms)': [1]}, unit='Jy ms');"
        "assert not {'pandas', 'astropy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("dish", ["o8", "st", "wb"])
def test_the_three_dishes_give_the_bursts_of_the_authors_recipe(shared, dish):
    path = shared / "data/frb/frb20201124a_three_dishes.csv"
    where = [f"dish = {dish}", *["src = spc"] * (dish != "st")]
    pulses = lf.read_pulses(path, "fluence_jyms", where=where, merge_by="id")
    table = pd.read_csv(path).query("dish == @dish and (src == 'spc' or dish == 'st')")
    np.testing.assert_allclose(
        pulses.brightness, table.groupby("id", sort=False).fluence_jyms.sum()
    )
    assert (pulses.unit, pulses.warnings) == ("Jy ms", ())


def test_the_bursts_of_fast_are_numbered_by_night(shared):
    path = shared / "data/frb/frb20201124a_fast_bursts.csv"
    assert (lf.read_pulses(path, unit="Jy ms").brightness >= 1).sum() == 236
    pulses = lf.read_pulses(path, unit="mJy ms", merge_by=["session_date", "burst_no"])
    assert (len(pulses.brightness), len(pulses.mjd), pulses.warnings) == (624, 624, ())
    [notice] = lf.read_pulses(path, merge_by="burst_no").warnings
    assert "starts again" in notice.message


def test_match_counts_the_candidates_that_it_leaves_out(lunfit, tmp_path):
    truth, found = tmp_path / "truth.csv", tmp_path / "found.csv"
    truth.write_text("time,injected_snr\n10,5\n20,6\n30,9\n")
    found.write_text("time,snr\n10,5.5\n20,6.5\n30,9.5\n")
    flags = "--where", "snr > 6", "--out", tmp_path / "matched.csv", "--json"
    document = json.loads(lunfit("match", truth, found, *flags).stdout)
    assert (document["n_recovered"], document["rows"]["steps"][0]["removed"]) == (2, 1)


@pytest.mark.parametrize(
    ("name", "arguments", "found"),
    [
        ("snr_and_fluence.csv", {"unit": "mJy ms"}, ("fluence_mjy_ms", "mJy ms", 200)),
        ("peak_mjy.csv", {}, ("S_peak_mJy", "mJy", 160)),
        ("flag_column.csv", {}, ("$S$ (Jy ms)", "Jy ms", 30)),
        ("latex.txt", {"column": "Fluence"}, ("Fluence", "fluence", 3)),
    ],
)
def test_tables_that_the_first_release_misread(shared, name, arguments, found):
    pulses = lf.read_pulses(shared / "cases/tables" / name, **arguments)
    assert (pulses.column, pulses.unit, len(pulses.brightness)) == found


def test_rotations_that_the_first_release_misread(shared):
    folder, columns = shared / "cases/tables", ("fluence_on", "fluence_off_same")
    stack = lf.fit_nulling(folder / "stack.asc", emission="gaussian")
    assert (stack.rotations.n_measured, stack.estimate.nulling_fraction.median) == (40, 0.5)
    zapped = lf.fit_nulling(folder / "zapped.csv", on_column=columns[0], off_column=columns[1])
    assert zapped.estimate.nulling_fraction.median == pytest.approx(0.358, abs=0.02)


@pytest.mark.parametrize(
    ("where", "warned"),
    [("F > 2500", True), ("F < 5000", True), ("F >= 1000", False), ("dm > 2", False)],
)
def test_a_where_on_the_brightness_is_no_selection(where, warned):
    table = {"F (mJy ms)": [500, 1500, 2000, 3000, 4000, 9000], "dm": [1, 2, 3, 4, 5, 6]}
    step = lf.Selection.from_threshold(1)
    result = lf.fit(table, step, unit="Jy ms", where=where, obs_time=60, models="exponential")
    assert ("where_on_brightness" in codes(result)) == warned


def test_the_unit_of_a_lone_column_is_not_lost_in_silence():
    step = lf.Selection.from_threshold(2 * u.Jy * u.ms)
    named = Column([1500.0, 2500.0, 4000.0], name="fluence_mjy_ms")
    result = lf.fit(named, step, obs_time=60, models="exponential")
    assert "unit_mismatch" in codes(result)
    logarithms = [3.0, 3.5, 4.0] * u.dex(u.mJy * u.ms)
    assert lf.fit(logarithms, step, obs_time=60, models="exponential").n_detected == 2
