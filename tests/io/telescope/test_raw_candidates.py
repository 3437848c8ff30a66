"""Other pipelines' candidates: reading, merging, matching and measuring them."""

import gzip
import json

import numpy as np
import pytest

from lunfit_hpc.io.telescope.candidates import Candidates, DataFile, read_candidates
from lunfit_hpc.raw.matching import (
    constant_offset,
    match,
    match_injections,
    merge_trials,
)
from lunfit_hpc.raw.options import Tolerance
from tests.helpers import codes, table
from tests.raw.telescope import Sky

TIMES = [1.5, 3.21, 4.4, 7.77, 9.05, 12.6]
# Each pulse at three DMs, and interference at another.
EVENTS = [(t - 0.004 * d, 40 + d, 20.5 - abs(d)) for t in TIMES for d in (-2, 0, 2)] + [
    (6.0, 2, 50.5)
]
ROWS = {
    "a.singlepulse": (
        "# DM      Sigma      Time (s)     Sample    Downfact\n",
        "{dm:7.2f} {snr:7.2f} {t:13.6f} {i:10d}  30\n",
    ),
    "a.singlepulse.gz": ("# DM Sigma Time (s) Sample Downfact\n", "{dm} {snr} {t} {i} 30 0.5 7\n"),
    "bare.singlepulse": ("", "{dm} {snr} {t} {i} 30\n"),
    "a.cand": ("", "{snr}\t{i}\t{t}\t5\t17\t{dm}\t3\t{i}\t{i}\t\n"),
    "beams.cand": ("", "{snr}\t{i}\t{t}\t5\t17\t{dm}\t3\t{i}\t{i}\t1\t4\t3\t{snr}\t3\t \n"),
    "x.cands": (
        "",
        "ifbf00\t1\t{mjd:.11f}\t{dm}\t30\t{snr}\t500\t800\tx.png\tid\t/data/a.fil\n" * 2,
    ),
    "your.csv": (
        "file,snr,stime,width,dm,label,chan_mask_path,num_files\n",
        "/data/a.fil,{snr},{t},5,{dm},0,,1\n",
    ),
    "results_a.csv": (
        ",candidate,probability,label\n0,cand_tstart_60000.0_tcand_11.0_dm_40.0_snr_9.0.h5,0.1,0.0\n",
        "{i},./cand_tstart_60000.000000000000_tcand_{t:.7f}_dm_{dm:.5f}_snr_{snr:.5f}.h5,0.99,1.0\n",
    ),
    "plain.csv": ("Time (ms);S/N;DM\n", "{i};{snr};{dm}\n"),
}


def candidates_file(folder, name, events=EVENTS, style=None):
    heading, row = ROWS[style or name]
    rows = (
        row.format(t=t, dm=dm, snr=snr, i=round(t * 1e3), mjd=60000 + t / 86400)
        for t, dm, snr in events
    )
    content = (heading + "".join(rows)).encode()
    (folder / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return folder / name


@pytest.fixture(scope="module")
def observation(tmp_path_factory):
    pytest.importorskip("sigpyproc")
    sky = Sky(15)
    for time in TIMES:
        sky.pulse(time, 5, 40)
    return sky.write(tmp_path_factory.mktemp("raw") / "a.fil")


@pytest.fixture
def measure(lunfit, observation, tmp_path):
    def run(*words, status=0):
        out = tmp_path / "pulses.csv"
        outcome = lunfit(
            "measure", observation, *words, "--dm", 40, "--out", out, "--json", status=status
        )
        return outcome.output if status == 2 else (table(out), json.loads(outcome.stdout))

    return run


@pytest.mark.parametrize("name", ROWS)
def test_every_format_gives_the_pulses_that_our_search_does(
    lunfit, measure, observation, tmp_path, name
):
    lunfit("search", observation, "--dm", 40, "--out", tmp_path / "ours.csv")
    pulses, document = measure("--candidates", candidates_file(tmp_path, name))
    assert pulses["time"] == pytest.approx(TIMES, abs=0.003) and not document["warnings"]
    assert np.array_equal(pulses["snr"], table(tmp_path / "ours.csv")["snr"])
    assert pulses["search_snr"].tolist() == [20.5] * 6


@pytest.mark.parametrize("late", [0.16, -1.3, 250.0])
def test_a_constant_offset_is_reported_and_taken_off(measure, tmp_path, late):
    path = candidates_file(tmp_path, "your.csv", [(t + late, dm, snr) for t, dm, snr in EVENTS])
    pulses, document = measure("--candidates", path)
    assert pulses["time"] == pytest.approx(TIMES, abs=0.003) and codes(document) == ["time_offset"]
    assert codes(measure("--candidates", path, "--time-offset", late)[1]) == []


def test_failed_fits_are_listed_with_their_reason(measure, tmp_path):
    path = candidates_file(tmp_path, "a.cand", [*EVENTS, (99.0, 40, 8.5)])
    pulses, document = measure("--candidates", path, "--plots", tmp_path)
    assert len(pulses["snr"]) == 6 and codes(document) == ["failed_fits"]
    failed = table(tmp_path / "pulses.failed.csv")
    assert failed["time"].tolist() == [99] and "outside the span" in failed["failure"][0]


def test_empty_and_bad_candidates_files(measure, tmp_path):
    (empty := tmp_path / "none.singlepulse").touch()
    assert measure("--candidates", empty)[1]["n_pulses"] == 0
    path = candidates_file(tmp_path, "a.singlepulse", [(1.5, 40, 9.5), (2.5, 40, np.inf)])
    assert "a.singlepulse:3" in measure("--candidates", path, status=2)
    path.write_text("colour,size\nred,3\n")
    assert "needs the columns time and snr" in measure("--candidates", path, status=2)
    path = candidates_file(tmp_path, "a.cand", [(1.5, 400, 9.5)])
    assert codes(measure("--candidates", path)[1]) == ["no_candidates"]


def test_candidates_go_to_the_observation_that_they_name(measure, tmp_path):
    other = Sky(15, seed=1).pulse(5.5, 6, 40).write(tmp_path / "a_b.fil", tstart=60001.0)
    first = candidates_file(tmp_path, "a.cand")
    second = candidates_file(tmp_path, "a_b_DM40.00.singlepulse", [(5.5, 40, 9.5)], "a.singlepulse")
    pulses, _ = measure(other, "--candidates", second, "--candidates", first)
    assert pulses["observation"].tolist() == ["a.fil"] * 6 + ["a_b.fil"]
    _, document = measure(other, "--candidates", second, status=1)
    assert document["n_pulses"] == 1 and document["obs_time"] < 15
    assert "not clear" in measure(
        other, "--candidates", candidates_file(tmp_path, "beams.cand"), status=2
    )


def test_mwa_events_collapse_to_distinct_pulses(shared):
    events = read_candidates(shared / "data/candidates/mwa.singlepulse").candidates(
        DataFile("", 0, 0, 0)
    )
    sweep_per_dm = 4148.808 * (170.0**-2 - 200.0**-2)
    pulses = merge_trials(events, sweep_per_dm)
    bright = pulses[pulses.snr >= 8]
    # Independently: the events above 8 fall into bunches with long gaps between them.
    bunches = 1 + (np.diff(np.sort(events.time[events.snr >= 8])) > 0.3).sum()
    assert len(events) == 13_137 and len(bright) == bunches > 10
    assert np.median(bright.dm) == pytest.approx(56.7, abs=0.1) and bright.snr.max() == 34.63


def test_heimdall_matches_17_of_its_injections(lunfit, shared, tmp_path):
    files = (shared / f"data/candidates/heimdall{end}" for end in ("_injected.txt", ".cand"))
    document = lunfit.json("match", *files, "--out", tmp_path / "i.csv")
    assert (document["n_injected"], document["n_recovered"]) == (50, 17)
    assert table(tmp_path / "i.csv")["detected"].sum() == 17


def events_at(times, snr=10.0):
    times = np.asarray(times, dtype=float)
    return Candidates(
        times, np.full(len(times), 50.0), np.broadcast_to(snr, times.shape), 0 * times
    )


def test_a_candidate_matches_one_injection_at_most():
    found = match(events_at([1.0, 1.3, 5.0]), events_at([1.2, 4.9, 5.2], [9, 7, 8]), Tolerance())
    assert found.tolist() == [-1, 0, 2]


def test_a_pulsars_fainter_pulses_alone_are_not_taken_for_an_offset():
    pulses = events_at(np.arange(300) * 0.7, np.random.default_rng(2).uniform(6, 30, 300))
    faint = pulses[pulses.snr < 20]
    assert constant_offset([(pulses, faint)], Tolerance()) is None
    assert constant_offset([(pulses, pulses.earlier(0.25))], Tolerance()) == pytest.approx(-0.25)


def test_chance_matches_are_estimated_and_the_sources_pulses_are_not_counted():
    rng, times = np.random.default_rng(1), np.arange(4000) * 2.0
    real, own = rng.random(4000) < 0.5, times[::3] + 0.3
    candidates = events_at([*times[real], *own, *rng.uniform(0, 8000, 800)])
    injections = events_at(times, 1.0 + real)
    matching = match_injections([(injections, candidates, events_at(own))], Tolerance())
    accidents = np.isfinite(matching.search_snr[0][~real]).sum()
    assert 120 < accidents < 220 and matching.chance_matches == pytest.approx(accidents, rel=0.25)
    assert codes(matching) == ["chance_matches"]
