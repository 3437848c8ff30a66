"""An observing log as `--groups`."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.likelihood.dataset import Dataset
from tests.helpers import codes

# 2021-09-25 23:15 for an hour, 2021-09-26 18:00 for half an hour, and 2021-09-27 06:00 for two.
STARTS, SECONDS = [59482.96875, 59483.75, 59484.25], [3600, 1800, 7200]
STEP = lf.Selection.from_threshold(1)


@pytest.fixture
def fit_log(lunfit, tmp_path):
    """Barycentric times overhang the first night's end and the second's start."""
    times = [(0, 500), (0, 2000), (0, 4090), (1, -490), (1, 900)]
    rows = [f"{STARTS[n] + t / 86400:.8f},{2 + i},D{i % 2}" for i, (n, t) in enumerate(times)]

    def run(log, *words, more_pulses="", status=0):
        text = "\n".join(["toa_mjd_bary,fluence_jy_ms,group", *rows, more_pulses])
        (tmp_path / "pulses.csv").write_text(text)
        (tmp_path / "log.csv").write_text(log.replace("|", "\n"))
        words = ["--groups", tmp_path / "log.csv", "--model", "exponential", "--json", *words]
        outcome = lunfit("fit", tmp_path / "pulses.csv", "--threshold", 1, *words, status=status)
        return outcome.stderr if status else json.loads(outcome.stdout)

    return run


PLAIN = "start_mjd,duration_s|59482.96875,3600|59483.75,1800|59484.25,7200"


@pytest.mark.parametrize(
    "log",
    [
        PLAIN,
        "MJD;Length (min);obs_id|59482,96875;60;7|59483,75;30;8|59484,25;120;9",
        "JD start,T_obs [h]|2459483.46875,1|2459484.25,0.5|2459484.75,2",
        "mjd_start,hours,count|59482.96875,1,3|59483.75,0.5,2|59484.25,2,0",
        "start,duration|59482.96875,3600|59483.75,1800|59484.25,7200",
        "start,exposure|2021-09-25T23:15:00Z,1h|2021-09-26T18:00Z,30 min|2021-09-27T06:00Z,7200 s",
        "start,duration|2021-09-26 07:15+08:00,1:00:00|2021-09-26 18:00,0:30|2021-09-27 06:00,2:00",
        "date,start_utc,end_utc|2021-09-25,23:15,00:15|2021-09-26,18:00,18:30|2021-09-27,6:00,8:00",
        "date,time,dur_ks|25/09/2021,23:15:00,3.6|26/09/2021,18:00:00,1.8|27/09/2021,06:00:00,7.2",
        "begin,stop|59482.96875,59483.0104167|59483.75,59483.7708333|59484.25,59484.3333333",
        "group,start_mjd,obs_time|FAST,59482.96875,1h|FAST,59483.75,0.5h|FAST,59484.25,2h",
        "group,start,obs_time|a,59482.96875,1h|b,59483.75,0.5h|c,59484.25,2h",
        # A spreadsheet's serial dates, and its dates as midnights.
        "start,duration_h|44464.96875,1|44465.75,0.5|44466.25,2",
        "date,start,end|44464,23:15,00:15|44465,18:00,18:30|44466,6:00,8:00",
        "date,start,hours|2021-09-25 00:00:00,23:15,1|2021-09-26 00:00:00,18:00,0.5"
        "|2021-09-27 00:00:00,06:00,2",
        "date,start (UTC+8),end (UTC+8)|2021-09-26,7:15,8:15|2021-09-27,2:00,2:30"
        "|2021-09-27,14:00,16:00",
        "start (UTC-3:30),hours|2021-09-25 19:45,1|2021-09-26 14:30,0.5|2021-09-27 02:30,2",
        "date,start,end|2021-09-25,2315,0015|2021-09-26,1800,1830|2021-09-27,0600,0800",
        "date,UT (h),length|2021-09-25,23.25,1h00m|2021-09-26,18,29m60s|2021-09-27,6,1 h 60 min",
        "mjd,duration (mm:ss)|59482.96875,60:00|59483.75,30:00|59484.25,120:00",
        "mjd,duration (min)|59482.96875,60:00|59483.75,30:00|59484.25,2:00:00",
        "mjd,duration (hh:mm:ss)|59482.96875,1:00|59483.75,0:30:00|59484.25,2:00",
    ],
)
def test_a_log_is_read_as_it_was_written(fit_log, log):
    document = fit_log(log)
    groups = list(document["groups"].values())
    assert [group["start_mjd"] for group in groups] == pytest.approx(STARTS, abs=1e-6)
    assert [group["obs_time"] for group in groups] == pytest.approx(SECONDS, abs=0.01)
    assert [group["n_detected"] for group in groups] == [3, 2, 0]
    assert document["above"]["rate_per_hour"]["median"] == pytest.approx(5 / 3.5, rel=1e-5)


def test_a_date_alone_stands_for_the_whole_day(fit_log):
    document = fit_log("date,duration_h|25 Sep 2021,1|26 Sep 2021,0.5|27 Sep 2021,2")
    assert document["n_detected"] == 5 and document["obs_time"] == 3.5 * 3600


def test_a_rows_own_threshold_overrides_the_flag(fit_log):
    log = "start_mjd,duration_s,threshold|59482.96875,3600,2.5|59483.75,1800,|59484.25,7200,"
    groups = fit_log(log)["groups"].values()
    assert [(g["selection"]["cut"], g["n_detected"]) for g in groups] == [(2.5, 2), (1, 2), (1, 0)]


def test_a_pulse_in_no_observation_is_reported_and_kept_in_the_file(fit_log, tmp_path):
    document = fit_log(PLAIN, "--out", tmp_path / "r.h5", more_pulses="59483.74,50,D1")
    counts = [document[key] for key in ("n_detected", "n_below_cut", "n_outside_observations")]
    assert counts == [5, 0, 1]
    (warning,) = (each for each in document["warnings"] if each["code"] == "outside_observations")
    assert "59483.740000" in warning["message"]
    stored = lf.load(tmp_path / "r.h5")
    assert stored.to_dict() == document and "1 in no observation" in stored.summary()
    assert (len(stored.pulses.mjd), stored.dataset.n_detected) == (6, 5)


def test_names_that_only_partly_match_give_way_to_the_dates(fit_log):
    document = fit_log("group,start_mjd,obs_time|D0,59482.96875,1h|D1,59483.75,0.5h")
    assert [group["n_detected"] for group in document["groups"].values()] == [3, 2]
    assert "group_names_ignored" in codes(document)


@pytest.mark.parametrize(
    ("log", "complaint"),
    [
        ("start_mjd,duration|59482.96875,1.5", "'duration' states no known unit"),
        ("start_mjd,duration (weeks)|59482.96875,400", "states no known unit"),
        ("start_mjd,notes|59482.96875,clear", "a duration with its unit, or a start and an end"),
        ("night,duration_s|a,3600", "Give every row a start"),
        (
            "start_mjd,duration_s|59482.96875,3600|,1800",
            "log.csv:3: the value in column 'start_mjd'",
        ),
        ("start_mjd,duration_s|59482.96875,3600|59483.75,0", "log.csv:3: Group '2021-09-26 18:00"),
        ("start_mjd,duration_s|59482.96875,3600|59482.98,3600", "overlap in time"),
        ("start_mjd,end_mjd|59482.96875,59482.5", "is not after the start"),
        ("start,duration_s|01/02/2021 10:00,3600", "may have its day or its month first"),
        ("start,duration_s|2021-02-30 10:00,3600", "is not in the calendar"),
        ("start_mjd,duration_s|59000.5,3600", "No pulse falls in an observation"),
        ("start_mjd,duration_s,exposure_s|59482.96875,3600,3000", "may be any of"),
        ("start_mjd,duration_s,treshold|59482.96875,3600,3", "Did you mean threshold?"),
    ],
)
def test_a_bad_log_is_refused(fit_log, log, complaint):
    assert complaint in " ".join(fit_log(log, status=2).split())


def fit_tables(pulses, log, **arguments):
    return lf.fit(pulses, STEP, groups=log, models="exponential", checks=False, **arguments)


def counts_of(result):
    return [group.n_detected for group in result.group_summaries.values()]


def test_the_mjds_of_old_observations_are_no_spreadsheet_dates():
    log = {"start": [44464.25], "duration_h": [1]}
    result = fit_tables({"mjd": [44464.26, 44464.27], "snr": [2, 3]}, log)
    assert counts_of(result) == [2] and result.groups[0].start_mjd == 44464.25


@pytest.mark.parametrize(
    ("of_starts", "of_pulses"),
    [
        (np.floor, np.array),
        (np.array, np.floor),
        (np.floor, np.floor),
        (lambda mjd: np.round(mjd, 1), np.array),
        (np.array, lambda mjd: np.round(mjd, 1)),
        (lambda mjd: [f"2023-02-{int(day) - 59975}" for day in mjd], np.array),
    ],
)
def test_rounded_times_lose_no_pulse(of_starts, of_pulses):
    # The second night runs past midnight, and the last pulse is in no observation.
    starts = np.array([60000.22, 60001.98, 60003.26])
    mjd = [start + np.linspace(0, 1 / 24, n) for start, n in zip(starts, (10, 20, 5), strict=True)]
    pulses = {"mjd": of_pulses(np.concatenate([*mjd, [60009.5]])), "snr": np.arange(36) + 2.0}
    result = fit_tables(pulses, {"start": of_starts(starts), "duration_h": [1, 1, 1]})
    assert counts_of(result) == [10, 20, 5] and result.n_outside_observations == 1
    assert "rounded_times" in codes(result)


def test_a_stray_is_not_put_down_to_rounding():
    pulses = {"mjd": [60000.01, 60000.02, 60000.3, 60001.01], "snr": [2, 3, 4, 5]}
    result = fit_tables(pulses, {"start": [60000.0, 60001.0], "duration_h": [1, 1]})
    assert counts_of(result) == [2, 1] and "1 pulse(s) fall in no observation" in result.verdict


@pytest.mark.parametrize(
    "times",
    [
        {"UTC": ["2021-09-26T00:10:00", "2021-09-27 07:00:01.5"]},
        {"Date": ["26 Sep 2021", "27 Sep 2021"], "Arrival time": ["00:10:00", "07:00:01.5"]},
        {"time": np.array(["2021-09-26T00:10", "2021-09-27T07:00"], dtype="datetime64[ns]")},
    ],
)
def test_pulses_may_have_dates_in_place_of_mjds(times):
    result = fit_tables(times | {"snr": [2, 3]}, {"start": STARTS, "duration_s": SECONDS})
    assert counts_of(result) == [1, 0, 1]


def test_datetimes_and_time_differences_are_converted():
    lengths = [timedelta(hours=1), np.timedelta64(1800 * 10**9, "ns")]
    starts = [datetime(2021, 9, 25, 23, 15), np.datetime64("2021-09-26T18:00")]
    groups = [lf.Group(n, STEP, lengths[n], start_mjd=starts[n]) for n in (0, 1)]
    assert [(g.start_mjd, g.obs_time) for g in groups] == [(STARTS[0], 3600), (STARTS[1], 1800)]
    arrivals = [datetime(2021, 9, 26, 18, 10), datetime(2021, 9, 26, 18, 20)]
    assert counts_of(lf.fit([2, 3], groups, mjd=arrivals, models="exponential")) == [0, 2]


def test_another_sources_time_is_pointed_out_and_can_be_left_out(fit_log):
    log = "target,mjd,hours|R1,59482.96875,1|R1,59483.75,0.5|R3,59484.25,2"
    assert "mixed_log" in codes(fit_log(log))
    document = fit_log(log, "--where-groups", "target = R1")
    assert document["above"]["rate_per_hour"]["median"] == pytest.approx(5 / 1.5, rel=1e-5)
    assert "mixed_log" not in codes(document)
    assert "--where-groups 'target = R2'" in fit_log(log, "--where-groups=target = R2", status=2)


def test_a_where_that_drops_nights_must_reach_the_log_too(fit_log):
    early = ["--where", "toa_mjd_bary < 59483.5"]
    assert "log_not_filtered" in codes(fit_log(PLAIN, *early))
    assert "log_not_filtered" not in codes(fit_log(PLAIN, "--where", "fluence_jy_ms > 2"))
    document = fit_log(PLAIN, *early, "--where-groups", "start_mjd < 59483.5")
    assert document["above"]["rate_per_hour"]["median"] == pytest.approx(3, rel=1e-5)
    assert "log_not_filtered" not in codes(document)


def test_a_logs_threshold_is_never_used_in_another_unit_or_ignored(fit_log, lunfit, tmp_path):
    rows = "|59482.96875,1,2500|59483.75,0.5,1000"
    assert "is in S/N" in fit_log("mjd,hours,threshold (S/N)" + rows, status=2)
    assert "mixed_log" in codes(fit_log("mjd,hours,fluence threshold (mJy ms)" + rows))
    assert fit_log("mjd,hours,threshold (mJy ms)" + rows)["n_detected"] == 4
    both = tmp_path / "both.csv"
    both.write_text("mjd,snr,fluence_jy_ms\n59482.97,9000,2\n59482.98,9000,3\n")
    words = ["--groups", tmp_path / "log.csv", "--model", "exponential", "--json"]
    for found in (
        json.loads(lunfit("fit", both, *words).stdout),
        fit_tables(both, tmp_path / "log.csv").to_dict(),
    ):
        assert (found["column"], found["n_detected"]) == ("fluence_jy_ms", 1)


def test_a_nights_line_counts_the_pulses_behind_its_rate():
    pulses = {"mjd": [60000.21, 60000.22, 60000.23], "snr": [2, 3, 9]}
    result = fit_tables(pulses, {"start": [60000.2], "duration_h": [1]}, above=5)
    assert "1 of 3 pulses in 1 h; 1.0" in result.summary()


def test_named_groups_keep_their_remarks_about_dates(fit_log):
    document = fit_log("group,obs_time,date|D0,1h,2021-03-01|D1,2h,some time in May")
    assert [group["n_detected"] for group in document["groups"].values()] == [3, 2]


@pytest.mark.parametrize("offset", [-480, 0, 560])
def test_a_barycentric_offset_does_not_move_pulses_between_adjoining_scans(offset):
    # The starts are rounded, so that the scans seem to overlap.
    starts = np.round(60000.2 + np.arange(4) * 900 / 86400, 3)
    groups = [lf.Group(str(n), STEP, 900, start_mjd=start) for n, start in enumerate(starts)]
    mjd = 60000.2 + (np.arange(5, 3600, 10) + offset) / 86400
    counts = Dataset.of(Pulses(np.full(360, 2.0), mjd=mjd), groups[::-1]).group_counts
    assert counts.sum() == 360 and counts == pytest.approx(90, abs=6)


def test_nights_with_one_selection_are_one_term_of_the_same_likelihood():
    def likelihood(thresholds):
        selections = [lf.Selection.from_threshold(each, noise=0.2) for each in thresholds]
        groups = [lf.Group(*row) for row in zip("abc", selections, (100, 300, 50), strict=True)]
        return lf.Likelihood("lognormal", [2, 3, 5], groups, group=["a", "b", "b"], max_pulses=40)

    pooled, apart = likelihood([1, 1, 1]), likelihood([1, 1 + 1e-12, 1 + 2e-12])
    assert (len(pooled.groups), len(apart.groups)) == (1, 3)
    assert pooled([0.5, 0.7], 9) == pytest.approx(apart([0.5, 0.7], 9), abs=1e-5)
    assert pooled.marginal([0.5, 0.7]) == pytest.approx(apart.marginal([0.5, 0.7]), abs=1e-5)
