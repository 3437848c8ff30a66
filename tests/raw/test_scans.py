"""Consecutive files are one observation, in every command on raw data."""

import json
import os
import shlex
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope import packed
from lunfit_hpc.io.telescope.scans import FileHeader, find_scans
from lunfit_hpc.raw.campaign.finished import files_of
from lunfit_hpc.raw.options import RawOptions
from tests.helpers import codes, table
from tests.raw.telescope import Sky, header, rfifind_mask, text, write_psrfits, write_scan

pytest.importorskip("sigpyproc")

DM, SWEEP = 40, 0.405  # s
# The second and the fourth sweep across a join, and the fifth peaks on one.
TIMES, CUTS = [2.3, 5.8, 8.1, 11.9, 18.0, 21.4], [6000, 12_000, 18_000]


@pytest.fixture(scope="module")
def sky():
    sky = Sky(24)
    for time in TIMES:
        sky.pulse(time, 6, DM)
    return sky


@pytest.fixture
def search(stage):
    return partial(stage, "search", "--dm", DM)


def seconds(pulses):
    return (pulses["mjd"] - 60000) * 86400


def by_file(document, key):
    return [file[key] for file in document["observations"]]


@pytest.mark.parametrize("seed", range(8))
def test_a_sky_cut_at_random_gives_the_pulses_of_the_whole(search, tmp_path, seed):
    rng = np.random.default_rng(seed)
    tsamp, nbits = rng.choice([1e-3, 3.3e-4]), int(rng.choice([2, 4, 8, 16, 32]))
    sky = Sky(12, 16, tsamp, seed, ascending=bool(seed % 2))
    times = 0.5 + np.arange(8) * 1.4 + rng.uniform(0, 0.5, 8)
    for time in times:
        sky.pulse(time, rng.uniform(4, 8), DM)
    # One cut is through a pulse's sweep, and one leaves a file far shorter than a sweep.
    through = round((rng.choice(times) + rng.uniform(0, SWEEP)) / tsamp)
    cuts = sorted({through, through + rng.integers(1, 60), *rng.integers(1, len(sky.data), 4)})
    whole, expected = search(sky.write(tmp_path / "whole.fil", nbits))
    pulses, document = search(*rng.permutation(write_scan(tmp_path, sky, cuts, nbits)))
    assert seconds(whole) == pytest.approx(times, abs=0.006)
    # They are the same to the last digit, unless a pulse on a join passes for a jump in level.
    assert seconds(pulses) == pytest.approx(seconds(whole), abs=1e-4)
    assert pulses["snr"] == pytest.approx(whole["snr"], rel=0.02)
    assert document["obs_time"] == pytest.approx(expected["obs_time"])
    assert sum(by_file(document, "obs_time")) == pytest.approx(expected["obs_time"])

    starts = np.array([0, *cuts]) * tsamp
    file = np.searchsorted(starts, whole["time"]) - 1
    assert pulses["observation"].tolist() == [f"scan_{number}.fil" for number in file]
    assert pulses["time"] == pytest.approx(whole["time"] - starts[file], abs=1e-4)


def test_each_file_keeps_its_own_record_in_the_order_given(search, sky, tmp_path):
    burst = Sky(24).pulse(14, 40, 0, 0.002).data - Sky(24).data
    samples = (sky.levels(8) + 20 * burst).clip(0, 255).astype("u1")
    document = search(*write_scan(tmp_path, sky, CUTS, 8, samples)[::-1])[1]
    assert by_file(document, "observation") == [f"scan_{k}.fil" for k in (3, 2, 1, 0)]
    assert by_file(document, "scan") == ["scan_0.fil"] * 4
    assert by_file(document, "obs_time") == pytest.approx([6 - SWEEP, 6, 6, 6], abs=0.02)
    assert by_file(document, "blanked_bursts") == [0, 1, 0, 0]
    assert sum(by_file(document, "n_pulses")) == 6 and by_file(document, "n_pulses")[2:] == [2, 2]


def test_start_and_end_apply_to_each_file(search, sky, tmp_path):
    paths = write_scan(tmp_path, sky, CUTS)
    pulses, document = search(*paths, "--start", 1, "--end", -2)
    assert by_file(document, "obs_time") == pytest.approx([3] * 4, abs=0.002)
    assert seconds(pulses) == pytest.approx([2.3, 8.1, 21.4], abs=0.005)
    # An end beyond the first files leaves their joins whole, and cuts the last.
    document = search(*write_scan(tmp_path, sky, [6000, 12_000]), "--end", 8)[1]
    assert by_file(document, "obs_time") == pytest.approx([6, 6, 8], abs=0.002)


@pytest.mark.parametrize(
    "change",
    [
        {"tstart": 60000 + 12.002 / 86400},
        {"tstart": 60000 + 11.998 / 86400},
        {"ibeam": 2},
        {"src_raj": 120010.0},
        {"fch1": 801.0},
        {"nbits": 16},
        {"extra": text("source_name") + text("other")},
    ],
    ids=lambda change: str(change)[2:22],
)
def test_files_that_do_not_follow_are_not_joined(search, sky, tmp_path, change):
    keys = {"ibeam": 1, "src_raj": 120000.0, "src_dej": 300000.0}
    first = write_scan(tmp_path, sky, [12_000], **keys)[0]
    keys |= {"tstart": 60000 + 12 / 86400, "nbits": 8} | change
    second = sky.write(tmp_path / "b.fil", samples=sky.levels(keys["nbits"])[12_000:], **keys)
    document = search(first, second)[1]
    assert by_file(document, "scan") == ["scan_0.fil", "b.fil"]
    assert by_file(document, "obs_time") == pytest.approx([12 - SWEEP] * 2, abs=0.003)


@pytest.mark.parametrize("decimals", [8, 9, 10])
def test_rounded_start_times_still_join(decimals):
    seconds = 262_144 * 49.152e-6
    starts = [round(59123.456789123 + k * seconds / 86400, decimals) for k in range(40)]
    headers = [FileHeader(f"a_{k}", mjd, 262_144, 49.152e-6) for k, mjd in enumerate(starts)]
    assert find_scans(headers) == [list(range(40))]
    late = FileHeader("b", round(starts[1] + 0.002 / 86400, decimals), 262_144, 49.152e-6)
    assert find_scans([headers[0], late]) == [[0], [1]]


@pytest.mark.parametrize("kind", ["cut", "one bit", "other beam", "other band", "unrelated"])
def test_files_that_cover_the_same_time_are_warned_of(search, sky, tmp_path, kind):
    first = sky.write(tmp_path / "a.fil", samples=sky.levels(8)[:8000], tstart=60000.5, ibeam=1)
    nbits, noise = 1 if kind == "one bit" else 8, Sky(6, seed=1).levels(8)
    samples = sky.levels(nbits)[5000:11_000] if kind in ("cut", "one bit") else noise
    keys = {"other beam": {"ibeam": 2}, "other band": {"fch1": 1100.0}}.get(kind, {})
    second = sky.write(tmp_path / "b.fil", nbits, samples, tstart=60000.5 + 5 / 86400, **keys)
    messages = {each["code"]: each["message"] for each in search(second, first)[1]["warnings"]}
    if kind == "unrelated":
        assert "overlapping_files" not in messages
    else:
        assert "b.fil cover the same 3 s" in messages["overlapping_files"]


def test_beams_with_the_same_headers_are_told_apart_by_name():
    def scans(*names):
        starts = [60000 + 10 * int(name[-1]) / 86400 for name in names]
        return find_scans(
            [FileHeader(*each, 10_000, 1e-3) for each in zip(names, starts, strict=True)]
        )

    assert scans("M01_1", "M02_2", "M01_2", "M02_1", "M02_3") == [[0, 2], [3, 1, 4]]
    assert scans("a/x_1", "b/x_1", "b/x_2", "a/x_2") == [[0, 3], [1, 2]]
    assert scans("a_1", "b_1", "c_2") == [[0], [1], [2]]


def test_psrfits_and_series_are_joined_too(lunfit, search, sky, tmp_path):
    from astropy.io import fits

    paths = []
    for number in range(4):
        part = Sky(6, seed=number)
        part.data = sky.data[6000 * number :][:6000]
        paths.append(write_psrfits(tmp_path / f"{number}.fits", part)[0])
        fits.setval(paths[-1], "STT_SMJD", value=6 * number)
    assert seconds(search(*paths)[0]) - 0.25 == pytest.approx(TIMES, abs=0.005)

    series = Sky(12, 1).pulse(6, 8).levels(32)
    keys = {"data_type": 2, "nchans": 1, "nbits": 32, "tsamp": 1e-3, "refdm": float(DM)}
    for number, part in enumerate(np.split(series, 2)):
        start = 60000 + 6 * number / 86400
        (tmp_path / f"{number}.tim").write_bytes(header(tstart=start, **keys) + part.tobytes())
    pulses, document = search(tmp_path / "1.tim", tmp_path / "0.tim")
    assert seconds(pulses) == pytest.approx([6], abs=0.003) and pulses["flag"].tolist() != ["edge"]
    assert pulses["width_ms"] == pytest.approx([10], rel=0.15) and document["obs_time"] == 12


@pytest.mark.parametrize(
    ("offset", "gain"), [(25, 1), (2, 1), (0, 0.5), (-30, 1.6), ("bandpass", 1)]
)
def test_a_jump_in_level_or_gain_adds_no_pulse_and_loses_none(search, sky, tmp_path, offset, gain):
    whole = search(sky.write(tmp_path / "whole.fil"))[0]
    offset = np.random.default_rng(0).normal(0, 10, 32) if offset == "bandpass" else offset
    # The baseline wanders too, so the files' own means would not meet at the joins.
    levels = 12 * (sky.data + 0.4 * np.sin(sky.clock / 3)[:, None])
    for first in (6000, 18_000):
        levels[first : first + 6000] = gain * levels[first : first + 6000] + offset
    samples = np.rint(levels + 128).astype("u1")
    pulses, document = search(*write_scan(tmp_path, sky, CUTS, 8, samples), "--no-zero-dm-filter")
    assert seconds(pulses) == pytest.approx(TIMES, abs=0.005)
    assert pulses["snr"] == pytest.approx(whole["snr"], rel=0.08)
    assert document["obs_time"] == pytest.approx(24 - SWEEP, abs=0.002)


@pytest.mark.parametrize("damage", ["header", "zeros", "truncated", "unreadable"])
def test_a_damaged_file_loses_only_itself(search, sky, tmp_path, monkeypatch, damage):
    paths = write_scan(tmp_path, sky, [2500, 5000, 10_000, 12_000, 18_000])
    content, size = paths[2].read_bytes(), 5000 * 32
    kept = {"header": content[:40], "zeros": content[:-size] + bytes(size)}
    paths[2].write_bytes(kept.get(damage, content[: -size // 2 if damage == "truncated" else None]))
    read_into = packed.PackedFile.read_into

    def bad_sector(self, first, spectra):
        if self.name == str(paths[2]) and first <= 2500 < first + len(spectra):
            raise InputError(f"{self.name}: cannot be read: Input/output error.")
        read_into(self, first, spectra)

    if damage == "unreadable":
        monkeypatch.setattr(packed.PackedFile, "read_into", bad_sector)
    pulses, document = search(*paths, status=int(damage != "truncated"))
    assert list(document["failed"]) == [str(paths[2])] * (damage != "truncated")
    expected = [2.3, *[5.8] * (damage == "truncated"), 11.9, 18.0, 21.4]
    assert seconds(pulses) == pytest.approx(expected, abs=0.005)
    lost = 2.5 if damage == "truncated" else 5
    assert document["obs_time"] == pytest.approx(24 - lost - 2 * SWEEP, abs=0.003)


def test_one_rotation_has_one_pulse_across_a_join(search, tmp_path):
    sky = Sky(12).pulse(5.9, 6, DM).pulse(6.1, 9, DM).pulse(8.1, 6, DM)
    pulses = search(*write_scan(tmp_path, sky, [6000]), "--period", 1)[0]
    assert seconds(pulses) == pytest.approx([6.1, 8.1], abs=0.005)


@pytest.mark.parametrize("kind", ["whole scan", "named after the first", "own", "two scans"])
def test_rfifind_masks_are_placed_by_time(search, sky, tmp_path, kind):
    paths, zapped = write_scan(tmp_path, sky, [6500, 12_000, 18_000]), [[]] * 24
    zapped[7:9] = [range(32)] * 2
    masks = ["--mask", rfifind_mask(tmp_path / "scan_0.mask", 32, 1.0, zapped)]
    if kind == "own":
        for number, (first, last) in enumerate([(0, 6.5), (6.5, 12), (12, 18), (18, 24)]):
            own = np.repeat(np.arange(24), 2)[int(2 * first) : int(2 * last)]
            path, start = tmp_path / f"scan_{number}.mask", 60000 + first / 86400
            rfifind_mask(path, 32, 0.5, [zapped[second] for second in own], mjd=start)
    if kind == "two scans":
        masks += ["--mask", rfifind_mask(tmp_path / "b.mask", 32, 1.0, [[]] * 24, mjd=60001)]
    elif kind != "whole scan":
        masks = ["--mask", tmp_path / "{stem}.mask"]
    pulses, document = search(*paths, *masks)
    assert seconds(pulses) == pytest.approx([2.3, 5.8, 11.9, 18.0, 21.4], abs=0.005)
    assert by_file(document, "obs_time") == pytest.approx([6.5, 3.5, 6, 6 - SWEEP], abs=0.02)
    assert not document["warnings"]
    if kind == "whole scan":
        assert search(paths[1], *masks)[1]["obs_time"] == pytest.approx(3.5 - SWEEP, abs=0.02)


def test_a_finished_run_is_told_by_its_data_where_one_mask_serves_the_scan(sky, tmp_path):
    names = [str(path) for path in write_scan(tmp_path, sky, CUTS)]
    options = SimpleNamespace(raw=RawOptions(masks=(str(tmp_path / "{stem}.mask"),)))
    assert not all(file.exists() for file in files_of(names, options))
    mask = rfifind_mask(tmp_path / "scan_0.mask", 32, 1.0, [[]] * 24)
    assert list(map(str, files_of(names, options))) == [*names, str(mask)]


def test_a_mask_of_another_time_or_band_is_not_used_in_silence(lunfit, search, sky, tmp_path):
    path, mask = sky.write(tmp_path / "a.fil"), tmp_path / "a.mask"

    def refusal(**keys):
        rfifind_mask(mask, 32, 1.0, [[]] * keys.pop("seconds", 24), **keys)
        words = "search", path, "--dm", DM, "--mask", mask, "--out", tmp_path / "p.csv"
        return lunfit(*words, status=2).output

    assert "1200 to 1500 MHz" in refusal(band=(1200, 1500))
    assert "from MJD 59600" in refusal(seconds=90, mjd=59600)
    assert "for 90 s" in refusal(seconds=90, mjd=60000 - 80 / 86400)
    for keys, code in (({"mjd": 59600}, "mask_time"), ({"band": (500, 600)}, "mask_band")):
        rfifind_mask(mask, 32, 1.0, [[]] * 24, **keys)
        assert codes(search(path, "--mask", mask)[1]) == [code]


def test_each_file_has_its_own_list_of_channels(search, sky, tmp_path):
    paths = write_scan(tmp_path, sky, CUTS)
    for number, listed in enumerate(["0 1 2 3", "8 9", "8 9"]):
        (tmp_path / f"scan_{number}.txt").write_text(listed)
    pulses, document = search(*paths, "--mask", tmp_path / "{stem}.txt", status=1)
    assert by_file(document, "masked_channels") == [4, 2, 2]
    assert list(document["failed"]) == [str(paths[3])]
    assert seconds(pulses) == pytest.approx(TIMES[:4], abs=0.005)


GRID = ("--dm", DM, "--width-ms", 10, "--snr", "0.3,8", "--count", 120)


@pytest.fixture(scope="module")
def injected(lunfit, sky, tmp_path_factory):
    """The copies and tables of the same injections, into the whole sky and into its scan."""
    folder = tmp_path_factory.mktemp("injected")
    scan = write_scan(folder, sky, range(4800, 24_000, 4800))
    for name, paths in (("whole", [sky.write(folder / "whole.fil")]), ("cut", scan[::-1])):
        lunfit("inject", *paths, *GRID, "--write", folder / name, "--out", folder / f"{name}.csv")
    return folder, scan


def test_injections_and_their_copies_are_those_of_the_whole(injected):
    folder, scan = injected
    whole, cut = table(folder / "whole.csv"), table(folder / "cut.csv")
    file = np.array([int(label[5]) for label in cut["observation"]])
    assert cut["time"] + 4.8 * file == pytest.approx(whole["time"], abs=1e-6)
    assert cut["time"].min() >= 0 and 4.8 - SWEEP < cut["time"].max() < 4.8
    assert np.array_equal(cut["measured_snr"], whole["measured_snr"], equal_nan=True)
    truth = table(folder / "cut/truth.csv")
    assert sorted(seconds(truth)) == pytest.approx(sorted(whole["time"]), abs=1e-5)

    size = 4800 * 32
    for copy in folder.glob("whole/*.fil"):
        parts = [(folder / f"cut/{path.stem}{copy.name[5:]}").read_bytes() for path in scan]
        assert [part[:-size] for part in parts] == [path.read_bytes()[:-size] for path in scan]
        assert b"".join(part[-size:] for part in parts) == copy.read_bytes()[-5 * size :]


def test_match_follows_a_search_of_a_whole_copy(lunfit, injected, tmp_path):
    folder, _ = injected
    truth, names = table(folder / "cut/truth.csv"), []
    for copy in np.unique(truth["copy"]).astype(int):
        found = seconds(truth)[(truth["copy"] == copy) & (truth["injected_snr"] > 1)]
        rows = "".join(f"scan_0_copy{copy:04d}.fil,20,{time},4,{DM},0,,5\n" for time in found)
        names.append(tmp_path / f"scan_0_copy{copy:04d}.csv")
        names[-1].write_text("file,snr,stime,width,dm,label,chan_mask_path,num_files\n" + rows)
    out = tmp_path / "matched.csv"
    outcome = lunfit("match", folder / "cut/truth.csv", *names, "--out", out, "--json")
    matched = table(out)
    assert np.array_equal(matched["detected"], matched["injected_snr"] > 1)
    assert sorted(matched["time"]) == sorted(truth["time"])
    assert not json.loads(outcome.stdout)["warnings"]


@pytest.mark.parametrize("files", ["{file}", "{files}"])
def test_a_command_searches_each_file_or_the_whole_scan(lunfit, tmp_path, files):
    script = Path(__file__).with_name("own_search.py")
    command = shlex.join([sys.executable, str(script), str(DM), "0", files])
    paths, out = write_scan(tmp_path, Sky(6), [1500, 3000]), tmp_path / "i.csv"
    flags = "--dm", DM, "--width-ms", 10, "--snr", 8, "--count", 9, "--seed", 3
    lunfit("inject", *paths, *flags, "--command", command, "--out", out)
    injections = table(out)
    crossing = (injections["observation"] != "scan_2.fil") & (injections["time"] > 1.5 - SWEEP)
    assert len(crossing) == 9 and crossing.any()
    assert np.array_equal(injections["detected"], ~crossing | (files == "{files}"))
    assert not list(tmp_path.rglob("*copy*.fil"))


def pulsar(gain=lambda time: 1, seconds=100):
    sky = Sky(seconds, 8, seed=4)
    emitting = np.repeat(sky.rng.random(int(seconds / 0.25) // 4) > 0.4, 4)
    for time in 0.1 + 0.25 * np.flatnonzero(emitting):
        sky.pulse(time, 5 * gain(time) * sky.rng.lognormal(0, 0.3), 10, 0.004)
    return sky, 1 - emitting.mean()


def test_every_rotation_is_that_of_the_whole(lunfit, tmp_path):
    sky = pulsar(seconds=50)[0]
    scan = write_scan(tmp_path, sky, range(2130, 50_000, 2130))  # too short to fold alone
    documents = []
    for name, paths in (("whole", [sky.write(tmp_path / "whole.fil")]), ("cut", scan[::-1])):
        flags = "--dm", 10, "--period", 0.25, "--emission", "gaussian", "--json"
        outcome = lunfit("nulling", *paths, *flags, "--out", tmp_path / f"{name}.csv")
        documents.append(json.loads(outcome.stdout))
    assert documents[1]["estimate"]["N"] == pytest.approx(documents[0]["estimate"]["N"], abs=1)
    names = [each["name"] for each in documents[1]["rotations"]["observations"]]
    assert names == [path.name for path in scan]
    whole, cut = table(tmp_path / "whole.csv"), table(tmp_path / "cut.csv")
    file = np.array([names.index(label) for label in cut["observation"]])
    assert cut["time"] + 2.13 * file == pytest.approx(whole["time"], abs=1e-4)
    assert cut["time"].min() >= 0 and cut["time"].max() < 2.13


def test_the_fold_follows_a_phase_that_jumps_between_files(lunfit, tmp_path):
    sky, nulling = pulsar(seconds=50)
    # A third of a rotation is lost after each file, and the headers do not show it.
    samples = np.vstack([part[:-83] for part in np.split(sky.levels(8), 5)])
    scan = write_scan(tmp_path, sky, range(9917, len(samples), 9917), 8, samples)
    flags = "--dm", 10, "--period", 0.25, "--emission", "gaussian", "--json"
    document = json.loads(lunfit("nulling", *scan, *flags).stdout)
    assert document["estimate"]["nulling_fraction"]["median"] == pytest.approx(nulling, abs=0.015)
    assert document["mixture"]["median"] == pytest.approx(nulling, abs=0.03)


def test_a_run_scales_each_file_and_follows_a_jump_in_sensitivity(lunfit, tmp_path):
    sky, nulling = pulsar(lambda time: 3 if time < 50 else 1)
    samples = np.rint(128 + sky.data * np.where(sky.clock < 50, 5, 15)[:, None]).astype("u1")
    paths = write_scan(tmp_path, sky, [25_000, 50_000, 75_000], 8, samples)
    rows = "".join(f"scan_{k},{scale}\n" for k, scale in enumerate([1, 1, 3, 3]))
    (tmp_path / "scales.csv").write_text("observation,scale\n" + rows)
    flags = "--dm", 10, "--period", 0.25, "--count", 600, "--model", "lognormal", "--json"
    more = "--fixed-selection", "--scales", tmp_path / "scales.csv", "--out", tmp_path / "run"
    document = json.loads(lunfit("run", *paths, *flags, *more).stdout)
    groups = list(document["groups"].values())
    assert [group["scale"] for group in groups] == [1, 3]
    assert [group["obs_time"] for group in groups] == pytest.approx([50, 49.9], abs=0.01)
    mu = document["models"]["lognormal"]["parameters"]["mu"]["median"]
    assert mu == pytest.approx(np.log(15), abs=0.1)
    assert document["rotations"]["nulling_fraction"]["median"] == pytest.approx(nulling, abs=0.015)
    assert "off_phase_events" not in codes(document)


def test_the_same_data_resume_under_any_path_and_other_data_do_not(lunfit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = Sky(60).write(tmp_path / "a.fil")
    (tmp_path / "link").symlink_to(tmp_path)
    (tmp_path / "m.txt").write_text("3")

    def progress(folder):
        flags = "--dm", DM, "--width-ms", 10, "--snr", 3, "--count", 10, "--out", "i.csv"
        return lunfit("inject", f"{folder}a.fil", "--mask", f"{folder}m.txt", *flags).stderr

    assert "search: 1 to do" in progress("")
    for folder in ("./", f"{tmp_path}/", "link/"):
        assert "search: 0 to do" in (said := progress(folder)) and "injections: 0 to do" in said
    before = path.stat()
    other = Sky(60)
    other.data[20_000:22_000] *= -1
    os.utime(other.write(path), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "as observation changed" in progress("")
