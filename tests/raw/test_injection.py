"""Injections in memory, against the same injections written to a file."""

from functools import partial

import numpy as np
import pytest

from lunfit_hpc.io.telescope.readers import open_observation
from tests.helpers import codes, table
from tests.raw.telescope import Sky, rfifind_mask, write_psrfits, write_series

pytest.importorskip("sigpyproc")


@pytest.fixture
def inject(stage):
    return partial(stage, "inject")


def assert_copies_give_the_same_numbers(lunfit, injections, folder, flags, rel=1e-5):
    truth = table(folder / "truth.csv")
    assert 0 < injections["detected"].sum() < len(truth["time"]) == len(injections["time"])
    for copy, name in dict(zip(truth["copy"], truth["file"], strict=True)).items():
        lunfit("search", folder / name, *flags, "--out", folder / "found.csv")
        found, own = table(folder / "found.csv"), table(folder / "source_pulses.csv")["time"]
        new = abs(found["time"][:, None] - own).min(axis=1, initial=1) > 0.005
        rows = (injections["copy"] == copy) & (injections["detected"] == 1)
        assert found["time"][new] == pytest.approx(injections["time"][rows], abs=0.02)
        for ours, theirs in [
            ("measured_snr", "snr"),
            ("measured_width_ms", "width_ms"),
            ("search_snr",) * 2,
        ]:
            # Integer data have ties between boxcars, which rounding may break either way.
            allowed = max(rel, 3e-4 * (ours == "search_snr"))
            assert found[theirs][new] == pytest.approx(injections[ours][rows], allowed, abs=1.1e-3)


@pytest.mark.parametrize(
    ("nbits", "ascending", "signed"),
    [
        (1, False, 0),
        (2, True, 0),
        (4, False, 0),
        (8, False, 0),
        (8, True, 1),
        (16, False, 0),
        (32, True, 0),
    ],
)
def test_memory_equals_writing_the_file_and_searching_it(
    lunfit, inject, tmp_path, nbits, ascending, signed
):
    sky = Sky(25, 72, tsamp=0.5e-3, seed=nbits, ascending=ascending)
    sky.pulse(5, 7, 60).data += 0.2 * np.sin(sky.clock)[:, None]
    samples = sky.levels(nbits) ^ 128 if signed else sky.levels(nbits)
    path = sky.write(tmp_path / "a.fil", nbits, samples, signed=signed, refdm=1.0)
    before = path.read_bytes()
    flags = ("--dm", 60, "--mask", "3 17 18", "--no-auto-mask", "--no-zero-dm-filter")
    grid = ("--width-ms", "3,10", "--snr", "1,2,3,6", "--count", 40, "--write", tmp_path / "copies")
    injections, _ = inject(path, *flags, *grid)
    assert_copies_give_the_same_numbers(lunfit, injections, tmp_path / "copies", flags)
    copy = (tmp_path / "copies/a_copy0001.fil").read_bytes()
    start = before.index(b"HEADER_END")
    assert (
        path.read_bytes() == before and len(copy) == len(before) and copy[:start] == before[:start]
    )


@pytest.mark.parametrize("suffix", ["fits", "dat", "tim"])
def test_the_same_holds_for_psrfits_and_dedispersed_series(lunfit, inject, tmp_path, suffix):
    path, flags = tmp_path / f"a.{suffix}", ("--dm", 60, "--no-auto-mask", "--no-zero-dm-filter")
    if suffix == "fits":
        write_psrfits(path, Sky(12).pulse(5, 7, 60), 8, "AABB")
    else:
        write_series(path, Sky(12).pulse(5, 7), 60)
    grid = ("--width-ms", 3, "--snr", "1,8", "--count", 10, "--write", tmp_path / "copies")
    injections, _ = inject(path, *flags, *grid)
    assert_copies_give_the_same_numbers(lunfit, injections, tmp_path / "copies", flags)


def test_masks_that_are_found_afresh_in_the_copy_change_little(lunfit, inject, tmp_path):
    sky = Sky(25, 72).pulse(5, 7, 60).pulse(12, 30, 0, 0.002)
    sky.data[:, 30] *= 4
    mask = rfifind_mask(tmp_path / "a.mask", 72, 5.0, [[1], range(20), [], [3], range(72)])
    flags = ("--dm", 60, "--mask", mask)
    grid = ("--width-ms", 10, "--snr", "0.5,3,6", "--count", 30, "--write", tmp_path / "copies")
    injections, _ = inject(sky.write(tmp_path / "a.fil"), *flags, *grid)
    assert_copies_give_the_same_numbers(lunfit, injections, tmp_path / "copies", flags, rel=0.01)


def test_a_copy_of_several_segments(lunfit, inject, tmp_path):
    """Each segment is searched without its neighbour's injections, which its margin would see."""
    path, flags = Sky(270, 16).pulse(100, 9, 300).write(tmp_path / "a.fil"), ("--dm", 300)
    grid = ("--width-ms", 10, "--snr", "0.3,4", "--count", 120, "--write", tmp_path / "copies")
    injections, _ = inject(path, *flags, *grid)
    assert_copies_give_the_same_numbers(lunfit, injections, tmp_path / "copies", flags, rel=0.01)


def test_a_written_pulse_is_dispersed_flat_and_saturates(inject, tmp_path):
    from sigpyproc.readers import FilReader

    sky = Sky(3, 64)
    grid = ("--width-ms", 10, "--snr", 45, "--count", 1, "--write", tmp_path / "copies")
    injections, document = inject(sky.write(tmp_path / "a.fil"), "--dm", 50, *grid)
    with FilReader(tmp_path / "copies/a_copy0001.fil") as reader:
        after = reader.read_block(0, 3000).data.T
    added = after - sky.levels(8)
    arrivals = injections["time"] + 50 / 2.41e-4 * (sky.frequencies**-2 - 800.0**-2)
    assert sky.clock @ added / added.sum(axis=0) == pytest.approx(arrivals, abs=0.0015)
    assert added.sum(axis=0) == pytest.approx(45 * 20 / 8 * 10 * np.sqrt(2 * np.pi), rel=0.08)
    assert added.min() == 0
    assert 0.8 * (after == 255).sum() < document["clipped_samples"] <= (after == 255).sum()


@pytest.mark.parametrize("nbits", [1, 2, 8])
def test_injected_snr_is_the_snr_after_quantisation(inject, tmp_path, nbits):
    path = Sky(40, 256, seed=nbits).write(tmp_path / "a.fil", nbits)
    injections, _ = inject(path, "--dm", 30, "--width-ms", 10, "--snr", "3,6,12", "--count", 450)
    for snr in (3, 6, 12):
        measured = injections["measured_snr"][injections["injected_snr"] == snr]
        assert len(measured) == 150 and measured.mean() == pytest.approx(snr, rel=0.03)


@pytest.mark.parametrize("name", ["parkes_2bit.fil", "parkes_8bit_1.fil"])
def test_the_same_in_real_data(inject, shared, name):
    grid = ("--width-ms", 10, "--snr", "6,20", "--count", 100)
    injections, _ = inject(shared / "data/raw" / name, "--dm", 20, *grid)
    assert np.mean(injections["measured_snr"] / injections["injected_snr"]) == pytest.approx(
        1, abs=0.03
    )


def test_what_the_levels_cannot_hold_is_tabled_as_reached(inject, tmp_path):
    path = Sky(10, 64).write(tmp_path / "a.fil", 1)
    injections, document = inject(path, "--dm", 30, "--width-ms", 10, "--snr", 50, "--count", 8)
    assert codes(document) == ["saturated"]
    assert injections["injected_snr"] == pytest.approx(8, rel=0.06)
    assert injections["measured_snr"] == pytest.approx(injections["injected_snr"], rel=0.05)


def test_the_default_grid_covers_the_turn_on_of_every_width(inject, tmp_path):
    path = Sky(60, 16).write(tmp_path / "a.fil", 32)
    flags = ("--width-ms", "2:20:3", "--count", 1200, "--search-threshold", 9, "--plots", tmp_path)
    injections, document = inject(path, "--dm", 10, *flags)
    assert document["widths_ms"] == [2, 6.325, 20] and document["n_injected"] == 1200
    levels = np.unique(injections["injected_snr"])
    for width in document["widths_ms"]:
        snrs, found = (
            injections[n][injections["width_ms"] == width] for n in ("injected_snr", "detected")
        )
        fractions = np.array([found[snrs == level].mean() for level in levels])
        assert fractions[:3].max() == 0 and fractions[-3:].min() == 1
        expected = 9 / (0.94 * np.sqrt(np.sqrt(np.pi) * width))
        assert levels[(fractions < 0.5).sum()] == pytest.approx(expected, rel=0.2)
    assert (tmp_path / "recovery.png").exists() and (tmp_path / "search_snr.png").exists()


def test_injections_cover_the_observing_time_and_keep_clear(inject, tmp_path):
    sky, own = Sky(30), np.arange(5.5, 30, 1.0)
    for time in own:
        sky.pulse(time, 6, 2)
    samples = sky.levels(8)
    samples[10_000:15_000] = 0
    paths = sky.write(tmp_path / "a.fil", 8, samples), Sky(15, seed=1).write(tmp_path / "b.fil")
    grid = ("--width-ms", 10, "--snr", "1,5", "--count", 900)
    injections, document = inject(*paths, "--dm", 2, "--start", 5, *grid)
    first = injections["observation"] == "a.fil"
    times = injections["time"][first]
    assert first.sum() == pytest.approx(600, abs=2)
    assert times.min() >= 5 and not ((times > 10) & (times < 14.98)).any()
    assert abs(times[:, None] - own[(own < 10) | (own > 15)]).min() > 0.1
    # Noise is either shared outright, and then shows as an equal time, or not at all.
    assert np.diff(np.unique(times)).min() > 0.05 and document["n_sites"] < 500
    for copy in np.unique(injections["copy"][first]):
        assert (np.diff(times[injections["copy"][first] == copy]) > 1.99).all()


def test_what_cannot_be_injected_is_refused(lunfit, tmp_path):
    words = ("inject", Sky(3).write(tmp_path / "a.fil"), "--dm", 2, "--out", tmp_path / "i.csv")
    for flags, cause in [
        ((), "No pulse was found"),
        (("--width-ms", 9000), "--downsample"),
        (("--width-ms", "ten"), "not a number"),
        (("--width-ms", 0), "above 0"),
        (("--width-ms", 5, "--snr", "1:9:20", "--count", 5), "20 points"),
        (("--width-ms", 5, "--count", 10**9), "limit"),
        (("--width-ms", 5, "--command", "no-such-search"), "no-such-search was not found"),
    ]:
        assert cause in lunfit(*words, *flags, status=2).output


@pytest.mark.parametrize("nbits", [1, 2, 4, 8, 16, 32])
def test_simulated_files_read_back_in_sigpyproc_and_hold_their_truth(lunfit, tmp_path, nbits):
    from sigpyproc.readers import FilReader

    path, setup = tmp_path / "a.fil", ("--duration", 30, "--channels", 256, "--bits", nbits)
    lunfit(
        "simulate", "filterbank", *setup, "--param", "mu=1.6", "--param", "sigma=0.1", "--out", path
    )
    ours = open_observation(str(path))
    with FilReader(path) as reader:
        assert np.array_equal(reader.read_block(9, 99).data.T, ours.unpack(ours.packed(9, 99)))
        assert reader.header.chan_freqs == pytest.approx(800 - 400 / 256 * np.arange(256))
    lunfit("search", path, "--dm", 30, "--out", tmp_path / "p.csv")
    pulses, truth = table(tmp_path / "p.csv"), table(tmp_path / "a.truth.csv")
    assert len(truth["time"]) == 36 and pulses["time"] == pytest.approx(truth["time"], abs=0.004)
    assert np.mean(pulses["snr"] / truth["snr"]) == pytest.approx(1, abs=0.04)
