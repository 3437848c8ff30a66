"""--where and --merge-by: the parser, the rows that they keep, and what they say of the others."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lunfit_hpc.core.conditions import Condition, conditions, parse_condition
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.files import read_table
from lunfit_hpc.io.tables.hints import NO_HINTS
from lunfit_hpc.io.tables.inputs import read_injections
from lunfit_hpc.io.tables.pulses import read_pulses
from lunfit_hpc.io.tables.rotations import read_rotations
from lunfit_hpc.io.tables.rows import choose_rows
from lunfit_hpc.io.telescope.candidate_rows import read_chosen_candidates
from tests.helpers import codes

OPERATORS = {
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
BURSTS = """\
snr,dish,Width (ms),use,date,flag
11,o8,2.0,yes,2021-09-25,
12,st,,no,2021-09-26 20:41,edge
13,o8,4.5,TRUE,2021-09-27,off_phase
14,--,<0.5,0,,
15,big dish,10,1,2021-10-01,*
"""


@given(
    column=st.from_regex(r"[A-Za-z$][\w ()/.$-]{0,12}[\w)]", fullmatch=True),
    sign=st.sampled_from(list(OPERATORS)),
    value=st.text(st.characters(exclude_characters='"', exclude_categories=["C", "Z"]), min_size=1),
    space=st.sampled_from(["", " ", "  "]),
    or_blank=st.booleans(),
)
def test_a_condition_is_read_as_it_was_written(column, sign, value, space, or_blank):
    text = space.join([column, sign, f'"{value}"']) + " or blank" * or_blank
    assert parse_condition(text) == Condition(column, sign, value, True, or_blank)
    assert conditions(f"{text}; {text}") == (text, text)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"<>=!'\"`; ()1.-_\n", "snr", "dish", " or blank", "o8", "e9"])))
def test_any_text_keeps_some_rows_or_is_refused(parts):
    table = {"snr": [1.0, 2.0, 11.0], "dish": ["o8", "", "st"]}
    try:
        kept = read_pulses(table, where="".join(parts)).brightness.tolist()
    except InputError as error:
        assert "--where" in str(error)
    else:
        assert kept and set(kept) <= {1, 2, 11}


@given(
    rows=st.lists(
        st.tuples(st.none() | st.integers(-3, 3), st.sampled_from("abc"), st.integers(0, 2)),
        min_size=1,
        max_size=30,
    ),
    sign=st.sampled_from(list(OPERATORS)),
    bound=st.integers(-3, 3),
    name=st.sampled_from(["fluence", "snr"]),
    blank=st.sampled_from(["", "--", "NaN"]),
)
def test_filtering_and_merging_agree_with_plain_python(
    tmp_path_factory, rows, sign, bound, name, blank
):
    lines, expected = [f"{name},dm,night,burst"], {}
    for brightness, (dm, night, burst) in enumerate(rows, 2):
        lines.append(f"{brightness},{blank if dm is None else dm},{night},{burst}")
        if dm is not None and OPERATORS[sign](dm, bound):
            expected.setdefault((night, burst), []).append(brightness)
    (path := tmp_path_factory.getbasetemp() / "rows.csv").write_text("\n".join(lines))
    steps = {"where": f"dm {sign} {bound}", "merge_by": ["night", "burst"]}
    if not expected:
        with pytest.raises(InputError, match="keeps no row"):
            read_pulses(path, **steps)
        return
    pulses, passed = read_pulses(path, **steps), sum(map(len, expected.values()))
    combine = sum if name == "fluence" else max
    assert pulses.brightness.tolist() == [combine(parts) for parts in expected.values()]
    removed = [step.removed for step in pulses.rows.steps]
    assert removed == [len(rows) - passed, passed - len(expected)]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("dish=o8", [11, 13]),
        ("DISH == 'big dish'", [15]),
        ("dish = big dish", [15]),
        ("dish != o8", [12, 15]),
        ("dish != o8 or blank", [12, 14, 15]),
        ("width = 2", [11]),
        ("Width (ms) ≥ 4.5e0", [13, 15]),
        ("3 < 10", [11, 13]),
        ("width < 5 or blank", [11, 12, 13]),
        ("use = true", [11, 13, 15]),
        ("use != 1", [12, 14]),
        ("date >= 2021-09-26", [12, 13, 15]),
        ("date <= 2021-09-26", [11, 12]),
        ('flag = ""', [11, 14, 15]),
        ('flag != ""', [12, 13]),
        ("flag = *", [15]),
        (["dish = o8", "snr > 11"], [13]),
        ("dish = o8; snr > 11", [13]),
    ],
)
def test_conditions(saved, where, kept):
    assert read_pulses(saved(BURSTS), where=where).brightness.tolist() == kept


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("snr", "COLUMN OP VALUE"),
        ("", "empty"),
        ("> 5", "COLUMN OP VALUE"),
        ("snr >", "no value"),
        ("snr => 5", "no operator"),
        ("snr > 5 and dish = o8", "one comparison at a time"),
        ("11 < snr < 14", "one comparison at a time"),
        ("snr > 5 or True", "one comparison at a time"),
        ("snr > 2*3", "needs a number"),
        ("snr > nan", "needs a number"),
        ("width > 5 ms", "own unit"),
        ("dish > 3", r":2: .*'dish'.*not a number"),
        ("telescope = o8", "no column 'telescope'; its columns are snr, dish"),
        ("dish = O8", "keeps no row.*holds o8, st"),
        ("snr > 20", "keeps no row.*from 11 to 15"),
        ("snr > 12; snr < 12", "3 rows that the conditions before it leave"),
    ],
)
def test_bad_conditions_are_refused_with_the_cause(saved, where, cause):
    with pytest.raises(InputError, match=cause):
        read_pulses(saved(BURSTS), where=where)


def test_a_condition_is_never_evaluated(saved, tmp_path, lunfit):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    for where in (code, f"snr > {code}", f"dish = {code}", f"{code} = 1"):
        lunfit("fit", saved(BURSTS), "--threshold=5", "--obs-time=1h", "--where", where, status=2)
    assert not (tmp_path / "ran").exists()


def test_rows_that_are_left_out_may_hold_anything_and_the_others_keep_their_lines(saved):
    path = saved("snr,use\n3,1\nsaturated,0\n5,1\n?,2\n")
    assert read_pulses(path, where="use = 1").brightness.tolist() == [3, 5]
    with pytest.raises(InputError, match=r":5: .*missing"):
        read_pulses(path, where=["use != 0", "use > 1"])


def test_a_source_without_detections_has_no_row_to_lose(saved):
    pulses = read_pulses(saved("fluence,id\n"), where="id > 1", merge_by="id")
    assert (len(pulses.brightness), pulses.rows.kept) == (0, 0)


def test_numbers_are_compared_in_their_own_type():
    table = {"snr": np.float32([0.1, 0.7, 2]), "id": np.array([1, 2, 3]) + 2**60}
    assert len(read_pulses(table, where="snr >= 0.7").brightness) == 2
    assert len(read_pulses(table, where=f"id = {2**60 + 2}").brightness) == 1


@pytest.mark.parametrize("where", ["dish != o8", "width > 1"])
def test_rows_that_fail_for_want_of_a_value_are_reported(saved, where):
    assert "rows_without_value" in codes(read_pulses(saved(BURSTS), where=where))


def test_the_warning_of_flagged_events_gives_the_conditions_that_remove_them(saved):
    path = saved("snr,flag\n3,\n4,edge\n5,off_phase\n6,narrow_band\n7,\n")
    [notice] = read_pulses(path).warnings
    advice = notice.message.split("'")[1::2]
    pulses = read_pulses(path, where=advice)
    assert (notice.code, pulses.brightness.tolist(), codes(pulses)) == (
        "flagged_rows",
        [3, 4, 7],
        [],
    )


@pytest.mark.parametrize(
    ("name", "unit", "combined"),
    [
        ("fluence", None, 7), ("S (mJy ms)", None, 7), ("E_iso (erg)", None, 7),
        ("energy_erg_per_hz", None, 7), ("Flux (Jy us)", None, 7), ("x", "Jy ms", 7),
        ("snr", None, 4), ("S_peak (Jy)", None, 4), ("flux", None, 4), ("L (erg/s)", None, 4),
        ("energy_snr", None, 4),
    ],
)  # fmt: skip
def test_fluences_are_summed_and_of_fluxes_the_largest_is_kept(name, unit, combined):
    table = {name: [3.0, 9.0, 4.0], "id": ["a", "b", "a"]}
    assert read_pulses(table, name, unit, merge_by="id").brightness.tolist() == [combined, 9]


def test_a_merged_pulse_has_its_earliest_time_and_its_brightest_width(saved):
    path = saved(
        "id,fluence,width_ms,toa_mjd,group\n"
        "7,1,2,59000.5000002,a\n7.0,5,3,,a\n 7,2,4,59000.5000001,a\n"
        "1.1,4,5,59001.5,b\n1.10,6,6,59002,b"
    )
    pulses = read_pulses(path, merge_by="id", with_width=True, with_groups=True, with_mjd=True)
    assert (pulses.brightness.tolist(), pulses.width_ms.tolist()) == ([8, 4, 6], [3, 5, 6])
    assert (pulses.mjd[0], pulses.group.tolist()) == (59000.5000001, ["a", "b", "b"])
    assert codes(pulses) == []


@pytest.mark.parametrize(
    ("text", "brightness", "words"),
    [
        ("id,fluence\n1,3\n,4\n,5\n", [3, 4, 5], "each counts alone"),
        ("id,fluence\n1,3\n1,3\n2,5\n", [6, 5], "repeats the pulse's total"),
        ("id,fluence,mjd\n1,3,59000.1\n1,4,59001.1\n", [7], "numbering starts again"),
    ],
)
def test_a_doubtful_merge_is_reported(saved, text, brightness, words):
    pulses = read_pulses(saved(text), merge_by="id")
    [notice] = pulses.warnings
    assert pulses.brightness.tolist() == brightness
    assert words in notice.message


def test_rows_of_two_groups_are_not_summed(saved):
    path = saved("id,fluence,group\n1,3,a\n1,4,b\n")
    with pytest.raises(InputError, match=r":2: .*one group only"):
        read_pulses(path, merge_by="id", with_groups=True)
    assert len(read_pulses(path, merge_by="id,group", with_groups=True).brightness) == 2


def test_injections_are_filtered_and_merged(saved):
    path = saved(
        "id,injected_snr,detected,measured_snr,beam\n1,5,0,,0\n1,5,1,4.5,0\n2,2,0,,0\n3,9,1,9,1\n"
    )
    injections = read_injections(path, where="beam = 0", merge_by="id")
    assert (injections.injected.tolist(), injections.detected.tolist()) == ([5, 2], [True, False])
    np.testing.assert_array_equal(injections.measured, [4.5, np.nan])


def test_a_rotation_that_fails_is_missing_and_an_observation_that_fails_is_gone(saved):
    path = saved(
        "observation,turn,on,off,rfi\na,0,1,.5,0\na,0,2,.25,0\na,1,90,9,1\na,2,4,1,0\nb,0,5,1,1\n"
    )
    found = read_rotations([path], None, None, NO_HINTS, "rfi = 0", ["observation", "turn"])
    np.testing.assert_array_equal([found.on, found.off], [[3, np.nan, 4], [0.75, np.nan, 1]])
    assert (found.observation.tolist(), found.rows.kept) == (["a"] * 3, 2)
    with pytest.raises(InputError, match="--merge-by for this column too"):
        read_rotations([path], None, None, NO_HINTS, None, "turn")


def test_candidates_are_chosen_over_all_their_files(tmp_path):
    texts = ("time,snr,cluster\n1,6,a\n1.01,9,a\n2,8,b\n3,4,c\n", "time,snr,cluster\n5,4,a\n", "")
    paths = [tmp_path / f"{number}.csv" for number in range(3)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    chosen = read_chosen_candidates(paths, NO_HINTS, "snr > 5", "cluster")
    assert [table.time.tolist() for table in chosen.tables] == [[1.01, 2], [], []]
    assert (chosen.rows.read, [step.removed for step in chosen.rows.steps]) == (5, [2, 1])
    with pytest.raises(InputError, match="keeps no row"):
        read_chosen_candidates(paths, NO_HINTS, "snr > 50", None)


@given(st.lists(st.sampled_from(["", "--", "nan"]) | st.text("ab1", max_size=10), min_size=1))
def test_keys_of_any_length_are_told_apart(keys):
    rows = choose_rows(read_table({"id": keys}), merge_by="id")
    own = [row if key in ("", "--", "nan") else key for row, key in enumerate(keys)]
    assert rows.pulse.tolist() == [list(dict.fromkeys(own)).index(key) for key in own]


@pytest.mark.parametrize(
    ("where", "kept", "warned"),
    [
        ("flag != rfi", 3, True),
        ("flag = rfi", 1, True),
        ("flag != rfi,edge", 4, True),
        ("flag != ed*", 4, True),
        ('flag != "rfi"', 3, False),
        ("flag != edge", 3, False),
    ],
)
def test_text_that_a_condition_nearly_matches_is_pointed_out(where, kept, warned):
    table = {"snr": [5, 6, 7, 8], "flag": ["rfi", "RFI", "edge", "good"]}
    pulses = read_pulses(table, where=where)
    assert len(pulses.brightness) == kept
    assert ("similar_values" in codes(pulses)) == warned
