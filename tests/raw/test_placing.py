"""Other pipelines' candidates are placed by absolute time, or the user is told why they miss."""

import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest

from lunfit_hpc.io.telescope.barycentre import barycentric_drift, topocentric_mjd
from lunfit_hpc.io.telescope.candidates import Candidates, read_candidates
from lunfit_hpc.io.telescope.pointing import Position
from lunfit_hpc.raw.drift import without_drift
from lunfit_hpc.raw.options import Tolerance
from tests.helpers import codes, table
from tests.raw.telescope import Sky, header, write_scan

pytest.importorskip("sigpyproc")

TIMES = np.array([2.3, 5.8, 6.4, 8.1, 11.9, 12.6, 15.2, 21.4])


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    sky = Sky(24)
    for time in TIMES:
        sky.pulse(time, 6, 40)
    return write_scan(tmp_path_factory.mktemp("scan"), sky, [6000, 12_000, 18_000])


@pytest.fixture
def measure(stage):
    def run(paths, candidates, *words, status=0):
        given = [f"--candidates={path}" for path in candidates]
        pulses, document = stage("measure", *paths, *given, "--dm", 40, *words, status=status)
        return pulses | {"seconds": (pulses["mjd"] - 60000) * 86400}, document

    return run


def written(path, rows, heading=""):
    path.write_text(heading + "".join(rows))
    return path


def presto(path, times, dm=40, snr=20.5, samples=28):
    rows = (f"{dm:7.2f} {snr} {t:13.6f} {round(t * 1e3)} {samples}\n" for t in times)
    return written(path, rows, "# DM      Sigma      Time (s)     Sample    Downfact\n")


def inf(path, mjd, bins, barycentred=0, ra="00:00:00", dec="00:00:00", data_bins=None):
    lines = {
        "J2000 Right Ascension (hh:mm:ss.ssss)": ra,
        "J2000 Declination     (dd:mm:ss.ssss)": dec,
        "Epoch of observation (MJD)": f"{mjd:.15f}",
        "Barycentered?           (1 yes, 0 no)": barycentred,
        "Number of bins in the time series": bins,
        "Width of each time series bin (sec)": 0.001,
        "Dispersion measure (cm-3 pc)": 40,
        "Central freq of low channel (MHz)": 500,
        "Number of channels": 31,
        "Channel bandwidth (MHz)": 10,
    }
    if data_bins:
        lines["On/Off bin pair #  1"] = f"0, {data_bins - 1}"
        lines["On/Off bin pair #  2"] = f"{bins - 1}, {bins - 1}"
    written(path.with_suffix(".inf"), (f" {key:38} =  {value}\n" for key, value in lines.items()))
    return path


def heimdall(folder, start, times):
    name = (datetime(2023, 2, 25) + timedelta(seconds=start)).strftime("%Y-%m-%d-%H:%M:%S_01.cand")
    rows = (f"20.5\t{round(t * 1e3)}\t{t}\t5\t17\t40\t3\t1\t1\t\n" for t in times)
    return written(folder / name, rows)


def searches(folder):
    """Each way in which a pipeline reports the whole scan."""
    starts = 6 * (TIMES // 6)
    your = [f"/data/scan_0.fil,20,{t},5,40,0,,4\n" for t in TIMES]
    your_heading = "file,snr,stime,width,dm,label,chan_mask_path,num_files\n"
    fetch = (
        f"0,cand_tstart_60000.000000000000_tcand_{t}_dm_40.0_snr_20.0.h5,0.9,1\n" for t in TIMES
    )
    # TransientX names the file in which its block began.
    transientx = [
        f"ifbf00\t1\t{60000 + t / 86400:.12f}\t40\t28\t20\t500\t800\tx.png\tid\tscan_{k:.0f}.fil\n"
        for t, k in zip(TIMES, (TIMES - 1) // 6, strict=True)
    ]
    return {
        "your": lambda: [written(folder / "your.csv", your, your_heading)],
        "your by name": lambda: [written(folder / "scan_0.csv", your, your_heading)],
        "fetch": lambda: [written(folder / "results.csv", fetch, ",candidate,probability,label\n")],
        "transientx": lambda: [written(folder / "x.cands", transientx)],
        "transientx by name": lambda: [written(folder / "scan_0.cands", transientx)],
        "presto": lambda: [presto(folder / "J0000_DM40.00.singlepulse", TIMES)],
        "presto by name": lambda: [presto(folder / "scan_0_DM40.00.singlepulse", TIMES)],
        "presto trials": lambda: [
            presto(folder / f"J_DM{dm}.00.singlepulse", TIMES, dm, 20.5 - abs(dm - 40))
            for dm in (39, 40, 41, 42)
        ],
        "presto each": lambda: [
            presto(folder / f"scan_{k}.singlepulse", TIMES[starts == 6 * k] % 6) for k in range(4)
        ],
        "presto by .inf": lambda: [
            inf(presto(folder / "late.singlepulse", TIMES[5:] - 12), 60000 + 12 / 86400, 12_000),
            inf(presto(folder / "early.singlepulse", TIMES[:5]), 60000, 12_000),
        ],
        "heimdall each": lambda: [
            heimdall(folder, s, TIMES[starts == s] - s) for s in (18, 0, 12, 6)
        ],
        "heimdall stream": lambda: [
            heimdall(folder, s, TIMES[(s < TIMES) & (s + 8 > TIMES)]) for s in (0, 8, 16)
        ],
    }


@pytest.mark.parametrize("kind", searches(None))
def test_every_search_of_a_scan_gives_all_of_its_pulses(measure, scan, tmp_path, kind):
    pulses, document = measure([*scan[2:], *scan[:2]], searches(tmp_path)[kind]())
    assert pulses["seconds"] == pytest.approx(TIMES, abs=0.005) and pulses["snr"].min() > 5
    assert pulses["time"] == pytest.approx(TIMES % 6, abs=0.005)
    assert document["obs_time"] == pytest.approx(23.595, abs=0.002) and not document["warnings"]


@pytest.mark.parametrize("kind", ["your", "fetch", "transientx", "presto", "presto by name"])
def test_candidates_beyond_a_damaged_file_keep_their_place(measure, scan, tmp_path, kind):
    (damaged := tmp_path / "scan_1.fil").write_bytes(scan[1].read_bytes()[:30])
    pulses, document = measure([scan[0], damaged, *scan[2:]], searches(tmp_path)[kind](), status=1)
    assert pulses["seconds"] == pytest.approx([2.3, 12.6, 15.2, 21.4], abs=0.005)
    assert list(document["failed"]) == [str(damaged)]
    assert document["obs_time"] == pytest.approx(18 - 2 * 0.405, abs=0.003)


def test_candidates_that_count_from_a_damaged_file_are_warned_of(measure, scan, tmp_path):
    (damaged := tmp_path / "scan_0.fil").touch()
    candidates = searches(tmp_path)["your"]()
    assert "candidates_outside" in codes(measure([damaged, *scan[1:]], candidates, status=1)[1])
    pulses, _ = measure(scan[1:], candidates, "--time-offset", 6)
    assert pulses["seconds"] == pytest.approx(TIMES[2:], abs=0.005)


def test_candidates_keep_their_place_where_the_span_parts_the_files(measure, scan, tmp_path):
    pulses, _ = measure(scan, searches(tmp_path)["your"](), "--start", 1, "--end", -1)
    assert pulses["seconds"] == pytest.approx([2.3, 8.1, 15.2, 21.4], abs=0.005)


def test_only_the_files_that_were_searched_count(measure, scan, tmp_path):
    path = presto(tmp_path / "scan_0_DM40.00.singlepulse", [2.3])
    _, document = measure(scan, [path], status=1)
    assert document["obs_time"] == pytest.approx(6) and len(document["failed"]) == 3
    # Its .inf says that the search, less its padding, went on through two more files.
    _, document = measure(scan, [inf(path, 60000, 32_768, data_bins=18_000)], status=1)
    assert document["obs_time"] == pytest.approx(18) and list(document["failed"]) == [str(scan[3])]
    assert "not_searched" in codes(document)


@pytest.mark.parametrize(
    ("times", "keys", "cause"),
    [
        ([2.7, 8.5], {}, "lower frequency. If those are the same pulses, give --time-offset 0."),
        ([1.0, 4.1, 9.9, 13.7, 18.3], {}, "another file or beam"),
        ([*TIMES, 19.0], {}, "probably interference"),
        ([1.0, 4.1, 19.0], {"snr": 6.5}, "3 of the 3 candidates of S/N 6"),
        ([1.0, 4.1, 19.0], {"dm": 49, "samples": 2}, "They are at DM 49"),
        ([*TIMES, 19.0], {"samples": 400}, "Raise --max-boxcar-ms"),
    ],
)
def test_candidates_that_miss_are_warned_of_with_the_cause(
    measure, scan, tmp_path, times, keys, cause
):
    pulses, document = measure(scan, [presto(tmp_path / "x.singlepulse", times, **keys)])
    messages = {each["code"]: each["message"] for each in document["warnings"]}
    assert cause in messages["candidates_off_pulse"]
    if "snr" not in keys:
        assert np.array_equal(pulses["flag"] == "no_pulse", pulses["snr"] < 4)


def test_candidates_of_files_that_were_not_given_are_warned_of(measure, scan, tmp_path):
    pulses, document = measure(scan[:1], searches(tmp_path)["your"]())
    assert len(pulses["snr"]) == 1 and "candidates_outside" in codes(document)


@pytest.mark.parametrize(("epoch", "files"), [(0, slice(2, None)), (13.5, slice(2, 3))])
def test_a_lone_candidate_counts_from_the_epoch_of_its_inf(measure, scan, tmp_path, epoch, files):
    path = inf(presto(tmp_path / "x.singlepulse", [15.2 - epoch]), 60000 + epoch / 86400, 24_000)
    pulses, document = measure(scan[files], [path])
    assert pulses["seconds"] == pytest.approx([15.2], abs=0.005) and pulses["snr"] > 5
    assert "time_offset" not in codes(document)


def test_an_epoch_that_puts_the_candidates_off_their_pulses_is_not_used(measure, scan, tmp_path):
    path = inf(presto(tmp_path / "x.singlepulse", TIMES), 60000 + 3 / 86400, 24_000)
    pulses, document = measure(scan, [path])
    assert pulses["seconds"] == pytest.approx(TIMES, abs=0.005) and not document["warnings"]


def test_a_search_of_part_of_a_file_is_warned_of(measure, scan, tmp_path):
    first = inf(presto(tmp_path / "a.singlepulse", [2.1]), 60000 + 6 / 86400, 3000)
    (warning,) = measure(scan[1:2], [first])[1]["warnings"]
    assert warning["code"] == "not_searched" and "only 3 of the 5.595 s" in warning["message"]
    assert not measure(scan[1:2], [first], "--end", 3)[1]["warnings"]
    rest = inf(presto(tmp_path / "b.singlepulse", []), 60000 + 9 / 86400, 3000)
    assert not measure(scan[1:2], [first, rest])[1]["warnings"]


# Independently, from the Astronomical Almanac's formula for the Sun, which is good to 0.01°.
def light_delay(ra, dec, mjd):
    anomaly = np.radians(357.528 + 0.9856003 * (mjd - 51544.5))
    longitude = 280.460 + (0.9856474 - 1.397 / 36525) * (mjd - 51544.5)
    longitude = np.radians(longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    distance = 499.005 * (1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly))
    ra, dec, tilt = np.radians([ra, dec, 23.439])
    across = np.cos(tilt) * np.cos(dec) * np.sin(ra) + np.sin(tilt) * np.sin(dec)
    return -distance * (np.cos(longitude) * np.cos(dec) * np.cos(ra) + np.sin(longitude) * across)


@pytest.mark.parametrize("place", [(67.5, 22, 60000), (250, -20, 60000), (130, 45, 55123.4)])
def test_the_drift_is_that_of_the_earths_orbit(place):
    *position, mjd = place
    times = np.linspace(0, 36_000, 7)
    expected = light_delay(*position, mjd + times / 86400) - light_delay(*position, mjd)
    assert barycentric_drift(Position(*position), mjd, times) == pytest.approx(expected, abs=0.004)
    # The Sun is up to 5 light seconds from the barycentre, and TDB over a minute ahead of UTC.
    late = (mjd - topocentric_mjd(Position(*position), mjd)) * 86400
    assert late == pytest.approx(light_delay(*position, mjd) + 68, abs=7)


def test_barycentring_never_touches_the_network():
    program = """
import sys
def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "urllib.Request"):
        print(event)
        raise OSError(event)
sys.addaudithook(refuse)
from astropy.utils import iers
iers.conf.auto_max_age = -1e5  # every list of leap seconds now counts as too old
from lunfit_hpc.io.telescope.barycentre import topocentric_mjd
from lunfit_hpc.io.telescope.pointing import Position
print(round(topocentric_mjd(Position(10, 20), 69000.0)))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("69000\n", "")


@pytest.fixture(scope="module")
def long_series(tmp_path_factory):
    """Forty minutes of 8 ms samples, with a pulse at each of these times."""
    times = np.sort(np.random.default_rng(1).choice(np.arange(5, 2395, 2.0), 30, replace=False))
    samples = np.random.default_rng(2).normal(size=300_000)
    samples[np.rint(times / 0.008).astype(int)] += 20

    def write(**keys):
        keys |= {"data_type": 2, "nchans": 1, "nbits": 32, "tsamp": 0.008, "refdm": 40.0}
        path = tmp_path_factory.mktemp("long") / "long.tim"
        path.write_bytes(header(**keys) + samples.astype("<f4").tobytes())
        return path

    return times, write(), write(src_raj=43000.0, src_dej=220000.0)


@pytest.mark.parametrize("known_from", ["pulses", "position", ".inf", "nothing"])
def test_barycentred_candidates_are_followed(measure, long_series, tmp_path, known_from):
    times, anywhere, pointed = long_series
    times = times if known_from == "pulses" else times[-2:]
    late = times + light_delay(67.5, 22, 60000 + times / 86400) - light_delay(67.5, 22, 60000)
    assert (times - late)[-1] > 0.2
    path = presto(tmp_path / "long_DM40.00.singlepulse", late, samples=8)
    if known_from == ".inf":
        inf(path, 60000.001, 2_400_000, 1, "04:30:00", "22:00:00")
    pulses, document = measure([pointed if known_from == "position" else anywhere], [path])
    if known_from == "nothing":
        assert "barycentred" in document["warnings"][0]["message"]
        assert codes(document)[0] == "candidates_off_pulse"
    else:
        assert pulses["time"] == pytest.approx(times, abs=0.008) and pulses["snr"].min() > 12
        assert codes(document) == ["time_drift"] * (known_from != ".inf")


def test_a_barycentred_inf_names_its_file(measure, scan, tmp_path):
    from astropy import units
    from astropy.coordinates import SkyCoord, get_body_barycentric
    from astropy.time import Time

    start = Time(60000 + (12 + 69.185) / 86400, format="mjd", scale="tdb")
    source = SkyCoord(150 * units.deg, 10 * units.deg).cartesian
    delay = get_body_barycentric("earth", start).dot(source).to_value(units.lyr) * 365.25 * 86400
    epoch = start.mjd + (delay - 4148.808 * 40 / 800**2) / 86400
    path = inf(
        presto(tmp_path / "x.singlepulse", TIMES[5:] - 12), epoch, 12_000, 1, "10:00:00", "10:00:00"
    )
    pulses, document = measure(scan, [path], status=1)
    assert pulses["seconds"] == pytest.approx(TIMES[5:], abs=0.005) and len(document["failed"]) == 2


def test_a_damaged_inf_never_stops_its_candidates_from_being_read(tmp_path):
    path = inf(presto(tmp_path / "a.singlepulse", TIMES), 60000, 9000, 1, "10:00:00", "1:00", 8000)
    assert read_candidates(path).series.seconds == 8
    whole, rng = path.with_suffix(".inf").read_bytes(), np.random.default_rng(0)
    for _ in range(40):
        content = np.frombuffer(whole, "u1")[: rng.integers(len(whole) // 2, 2 * len(whole))].copy()
        content[rng.integers(len(content), size=12)] = rng.choice(list(b"09e-.,= \n\0\xff"), 12)
        path.with_suffix(".inf").write_bytes(content.tobytes())
        found = read_candidates(path)
        assert found.time == pytest.approx(TIMES)
        assert found.series is None or np.isfinite(list(found.series.possible_starts())).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_drift_is_found_in_any_source_and_none_is_invented(seed):
    rng = np.random.default_rng(seed)
    period, seconds = rng.uniform(0.1, 2), rng.uniform(1500, 8000)
    turns = np.arange(0, seconds, period)
    times = np.sort(rng.choice(turns, min(len(turns), int(rng.choice([15, 200, 20_000]))), False))
    snrs = 6 + rng.lognormal(1, 0.8, len(times))
    pulses = Candidates(times, 0 * times + 40, snrs, 0 * times + 0.01)
    rate, offset = rng.choice([-1, 1]) * rng.uniform(4e-5, 1e-4), rng.choice([0, 0, 0.17, -300])
    seen, strays = rng.random(len(times)) < 0.8, rng.uniform(0, seconds, len(times) // 5)
    jitter, heights = (
        rng.normal(0, 0.002, seen.sum()),
        snrs[seen] * rng.lognormal(0, 0.1, seen.sum()),
    )
    for drift in (0, rate):
        late = np.append(times[seen] * (1 + drift) + offset + jitter, strays)
        given = Candidates(late, 0 * late + 40, np.append(heights, 0 * strays + 8), 0 * late + 0.01)
        corrected, found = without_drift(pulses, given, Tolerance())
        assert found == (pytest.approx(drift, abs=0.01 / seconds) if drift else None)
        assert np.std(corrected.time[: seen.sum()] - times[seen]) < 0.005


def test_match_follows_the_drift_beyond_its_tolerance(lunfit, tmp_path):
    rng = np.random.default_rng(0)
    times, snrs = np.arange(1, 14_400, 8.0) + rng.uniform(0, 0.4, 1800), rng.choice([1, 5], 1800)
    rows = (f"{time},{snr}\n" for time, snr in zip(times, snrs, strict=True))
    truth = written(tmp_path / "truth.csv", rows, "time,injected_snr\n")
    found = presto(tmp_path / "a.singlepulse", times[snrs > 1] * (1 + 9e-5))
    document = lunfit.json("match", truth, found, "--out", tmp_path / "i.csv")
    assert np.array_equal(table(tmp_path / "i.csv")["detected"], snrs > 1)
    assert codes(document) == ["time_drift"]
