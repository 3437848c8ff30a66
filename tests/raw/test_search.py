"""Dedispersion, the search and the measurement, on pulses placed by the textbook formula."""

import json
import math
from functools import partial

import numpy as np
import pytest
from scipy.optimize import curve_fit

from lunfit_hpc.raw.campaign.files import ObservationFiles, prepare
from lunfit_hpc.raw.measurement import Guess, Window
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.rotations import brightest_nearby, one_per_rotation
from lunfit_hpc.raw.search import whiten
from lunfit_hpc.raw.series import dedisperse
from tests.helpers import codes
from tests.raw.telescope import Sky, rfifind_mask, write_psrfits, write_series

pytest.importorskip("sigpyproc")


@pytest.fixture
def search(stage):
    return partial(stage, "search")


@pytest.mark.parametrize(
    ("nbits", "channels"), [(1, 24), (2, 72), (4, 130), (8, 67), (16, 35), (32, 17)]
)
@pytest.mark.parametrize("ascending", [False, True])
def test_the_series_is_the_shifted_mean_of_the_channels(tmp_path, nbits, channels, ascending):
    sky = Sky(3, channels, tsamp=1e-3 / 3, ascending=ascending)
    prepared = prepare(
        ObservationFiles.of(str(sky.write(tmp_path / "a.fil", nbits)), RawOptions(dm=40))
    )
    delays = np.rint(4148.808 * 40 * (sky.frequencies**-2 - 800.0**-2) / sky.tsamp).astype(int)
    length = (len(sky.data) - delays.max()) // 3 * 3
    shifted = sky.levels(nbits)[np.arange(length)[:, None] + delays, np.arange(channels)]
    expected = shifted.reshape(length // 3, -1).mean(axis=1, dtype=float)
    values = dedisperse(prepared, 0).values / prepared.band.weights[0]
    assert values - values.mean() == pytest.approx(
        expected - expected.mean(), abs=1e-4 * expected.std()
    )


@pytest.mark.parametrize("nbits", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize("ascending", [False, True])
def test_a_pulse_is_found_once_at_its_top_of_band_time(search, tmp_path, nbits, ascending):
    sky = Sky(6, 128, ascending=ascending).pulse(2.345, 6, dm=80)
    pulses, _ = search(sky.write(tmp_path / "a.fil", nbits), "--dm", 80)
    assert pulses["time"] == pytest.approx([2.345], abs=0.003)
    assert pulses["width_ms"] == pytest.approx([10], abs=2.5)


@pytest.mark.parametrize(("nbits", "efficiency"), [(8, 1.0), (2, 0.9387)])
@pytest.mark.parametrize("snr", [3, 6, 12])
def test_measured_snr_is_unbiased_to_3_percent(search, tmp_path, nbits, efficiency, snr):
    """A two-bit digitiser with steps of σ keeps √0.881 of the S/N."""
    sky, times = Sky(61, 512 if snr > 6 and nbits == 2 else 128, seed=snr), np.arange(0.3, 60, 0.4)
    for time in times:
        sky.pulse(time, snr / efficiency, dm=20)
    pulses, _ = search(sky.write(tmp_path / "a.fil", nbits), "--dm", 20)
    assert pulses["time"] == pytest.approx(times, abs=0.006)
    assert pulses["snr"].mean() == pytest.approx(snr, rel=0.03)
    assert pulses["width_ms"].mean() == pytest.approx(10, abs=0.4)
    if snr == 3:
        assert pulses["snr"].std() == pytest.approx(np.sqrt(1.5 / (np.sqrt(np.pi) * 10)), rel=0.2)


def test_the_fit_agrees_with_numpy_and_scipy():
    x, rng = np.arange(2000.0), np.random.default_rng(1)

    def gaussian(x, height, centre, width, offset):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + offset

    values = 50 + 40 * (x / 2000) ** 3 + rng.standard_normal(2000) + gaussian(x, 5, 1003, 9, 0)
    values += gaussian(x, 30, 400, 9, 0)
    other, guess = abs(x - 400) < 50, Guess.around(1000, 24)
    off = ~other & ((x < guess.first) | (x >= guess.last))
    baseline = np.polynomial.Polynomial.fit(x[off], values[off], 3)
    noise = (values - baseline(x))[off].std(ddof=4)
    expected, _ = curve_fit(
        gaussian, x[~other], (values - baseline(x))[~other] / noise, (5, 1000, 9, 0)
    )
    window = Window(values, other, guess, 2000)
    assert window.noise == pytest.approx(noise, rel=1e-8)
    assert window.fit()[:4] == pytest.approx(expected, abs=1e-3)


def test_boxcar_snr_agrees_with_a_convolution():
    values = np.random.default_rng(2).standard_normal(40_000)
    values[20_000:20_016] += 3
    events = whiten(7 + 2 * values, 128).events(6.0)
    sums = np.convolve(values, np.ones(16) / 4, "valid")
    assert (events.width.tolist(), events.centre.tolist()) == ([16], [sums.argmax() + 7.5])
    assert events.snr == pytest.approx([sums.max()], rel=0.03)


def test_noise_and_wander_give_no_events():
    rng, x = np.random.default_rng(3), np.arange(500_000)
    red = np.convolve(rng.standard_normal(len(x)), np.ones(60) / 20, "same")
    for extra in (0, 5 * np.sin(x / 3000), red):
        assert len(whiten(rng.standard_normal(len(x)) + extra, 128).events(6.0).snr) == 0


def test_wide_boxcars_raise_no_more_false_alarms_than_narrow_ones():
    rng = np.random.default_rng(4)
    found = [whiten(rng.standard_normal(1 << 17), 128).events(4.8).width for _ in range(100)]
    widths = np.concatenate(found)
    # 13 million single samples pass 4.8 σ about 10 times; wide boxcars are far fewer trials.
    assert 3 <= (widths == 1).sum() <= 20 and (widths >= 96).sum() <= 2


def test_very_bright_scattered_and_double_pulses_are_one_event_each(search, tmp_path):
    sky = Sky(12).pulse(2, 3000, 30).pulse(5, 20, 30, 0.002).pulse(5.012, 15, 30, 0.002)
    for lag in np.arange(0, 0.2, 0.004):
        sky.pulse(8 + lag, 20 * np.exp(-lag / 0.03), 30, 0.004)
    pulses, _ = search(sky.write(tmp_path / "a.fil", 32), "--dm", 30, "--no-zero-dm-filter")
    assert pulses["time"] == pytest.approx([2, 5, 8], abs=0.03)


def test_segments_lose_and_repeat_nothing(search, tmp_path):
    sky = Sky(280, 8)
    path = sky.write(tmp_path / "a.fil")
    edges = prepare(ObservationFiles.of(str(path), RawOptions(dm=5))).edges * 1e-3
    times = np.sort([*(edges[1:-1] - 0.0005), *(edges[1:-1] + 0.3), *(edges[1:-1] - 0.3)])
    for time in times:
        sky.pulse(time, 8, 5)
    pulses, document = search(sky.write(path), "--dm", 5)
    assert len(edges) == 4 and pulses["time"] == pytest.approx(times, abs=0.002)
    assert document["obs_time"] == pytest.approx(280 - 0.051, abs=0.002)


def test_a_pulse_on_a_join_counts_once_whichever_side_each_segment_gives_it_to(search, tmp_path):
    """Segments are searched apart, so their best boxcars for one pulse may differ."""
    sky = Sky(131 * 30, 1)
    path = write_series(tmp_path / "a.tim", sky, 5)
    joins = prepare(ObservationFiles.of(str(path), RawOptions())).edges[1:-1] * 1e-3
    for time in joins:
        # Without noise under the pulse two boxcars tie, and each segment's baseline decides.
        sky.data[round(time * 1e3) - 30 : round(time * 1e3) + 30] = 0
        sky.pulse(time - 0.001, 4)
    pulses, _ = search(write_series(path, sky, 5), "--search-threshold", 8)
    assert len(joins) == 29 and pulses["time"] == pytest.approx(joins, abs=0.006)


def test_the_zero_dm_filter_removes_undispersed_bursts_and_keeps_the_pulse_under_one(
    search, tmp_path
):
    sky = Sky(20).pulse(3, 5, 20).pulse(3.1, 60, 0, 0.003).pulse(9, 40, 0, 0.005).pulse(15, 5, 20)
    path = sky.write(tmp_path / "a.fil", 32)
    pulses, document = search(path, "--dm", 20)
    assert pulses["time"] == pytest.approx([3, 15], abs=0.003)
    assert pulses["snr"] == pytest.approx([5, 5], abs=1)
    assert document["observations"][0]["blanked_bursts"] == 2
    for flag in ("--no-zero-dm-filter", "--no-guard"):
        assert (abs(search(path, "--dm", 20, flag)[0]["time"] - 9) < 0.3).any()


@pytest.mark.parametrize("dm", [0.5, 3, 300])
def test_the_zero_dm_filter_spares_real_pulses_at_any_dm(search, tmp_path, dm):
    sky, times = Sky(45), np.arange(1, 41)
    for time, snr in zip(times, np.geomspace(2.2, 300, 40), strict=True):
        sky.pulse(time, snr, dm)
    pulses, document = search(sky.write(tmp_path / "a.fil", 32), "--dm", dm)
    assert pulses["time"] == pytest.approx(times, abs=0.006)
    assert document["observations"][0]["blanked_bursts"] == 0


def test_bad_channels_are_masked_and_a_sloping_band_is_weighted(search, tmp_path):
    sky = Sky(20, 128).pulse(5, 10, 30)
    sky.data[:, 7] *= 6
    sky.data[:, 50] += 3 * np.sin(sky.clock * 9)
    sky.data[:, 90] = 0
    sky.data[2000:4000, 110] *= 5
    sky.data *= np.geomspace(1, 100, 128)
    sky.data[12_000, 3] = np.nan
    pulses, document = search(sky.write(tmp_path / "a.fil", 32), "--dm", 30)
    assert pulses["snr"] == pytest.approx([10], abs=1)
    assert document["observations"][0]["masked_channels"] == 4


def test_padding_masks_and_the_span_come_off_the_observing_time(search, tmp_path):
    sky = Sky(20).pulse(1, 6, 2).pulse(4.5, 6, 2).pulse(10.995, 9, 2).pulse(15, 6, 2)
    sky.pulse(7.5, 200, 2, channels=slice(28, 32))
    samples = sky.levels(8)
    samples[11_030:13_030] = samples[19_000:] = 0
    path, flags = (
        sky.write(tmp_path / "a.fil", 8, samples),
        ("--dm", 2, "--no-auto-mask", "--min-bandwidth", 0),
    )
    pulses, document = search(path, *flags)
    assert document["obs_time"] == pytest.approx(20 - 2 - 1 - 0.02, abs=0.003)
    assert pulses["time"] == pytest.approx([1, 4.5, 7.5, 10.995, 15], abs=0.005)
    assert pulses["flag"].tolist() == ["", "", "", "edge", ""]

    zapped = [range(32) if second == 4 else range(4 * (second == 7)) for second in range(20)]
    mask = rfifind_mask(tmp_path / "a.mask", 32, 1.0, zapped)
    pulses, document = search(path, *flags, "--mask", mask, "--start", 2, "--end", -4)
    assert document["obs_time"] == pytest.approx(14 - 2 - 1, abs=0.003)
    assert pulses["time"] == pytest.approx([10.995, 15], abs=0.005)


def test_one_event_is_kept_per_rotation():
    times, snrs = np.array([3.0, 1.0, 1.05, 1.5, 2.02]), np.array([6, 7, 9, 8, 6.5])
    assert one_per_rotation(times, snrs, 1.0, 4).tolist() == [True, False, True, False, True]


@pytest.mark.parametrize("seed", range(30))
def test_no_stretch_keeps_more_events_than_it_has_rotations(seed):
    rng = np.random.default_rng(seed)
    gaps = rng.uniform(rng.uniform(0.1, 0.8), rng.uniform(0.8, 1.1), 200)
    times = rng.permutation(np.cumsum(gaps + 30 * (rng.random(200) < 0.02)))
    snrs, rotations = rng.uniform(6, 20, 200), math.ceil(np.ptp(times))
    kept = one_per_rotation(times, snrs, 1.0, rotations)
    turns = np.sort(times[kept])
    first, last = np.triu_indices(len(turns), 1)
    assert (turns[last] - turns[first] > np.maximum(last - first - 1, 0.75)).all()
    assert kept[snrs.argmax()]
    assert 0.75 * brightest_nearby(times, snrs, 1.0).sum() < kept.sum() <= rotations


@pytest.mark.parametrize("period", [0.999, 1.0, 1.001])
def test_a_pulsar_that_jitters_and_drifts_keeps_every_pulse(period):
    rng = np.random.default_rng(1)
    turns = np.flatnonzero(rng.random(20_000) < 0.9)
    times = turns * period + rng.uniform(-0.12, 0.12, len(turns))
    assert one_per_rotation(times, rng.uniform(6, 20, len(times)), 1.0, 20_020).all()


@pytest.mark.parametrize("spacing", [0.8, 0.9, 1.0])
def test_events_faster_than_the_period_give_no_more_pulses_than_rotations(
    search, tmp_path, spacing
):
    sky, times = Sky(30, 8), np.arange(0.2, 29.8, 0.5 * spacing)
    for time in times:
        sky.pulse(time, 8, 5)
    pulses, document = search(sky.write(tmp_path / "a.fil", 32), "--dm", 5, "--period", 0.5)
    assert len(pulses["time"]) in ((59, 60) if spacing < 1 else (60,))
    assert codes(document) == ["more_events_than_rotations"] * (spacing < 1)


@pytest.mark.parametrize(("nbits", "polarisations"), [(2, "AA+BB"), (8, "AABBCRCI"), (4, "IQUV")])
def test_a_pulse_is_found_in_psrfits(search, tmp_path, nbits, polarisations):
    sky = Sky(6, 64).pulse(2.345, 6, dm=80)
    pulses, _ = search(write_psrfits(tmp_path / "a.sf", sky, nbits, polarisations)[0], "--dm", 80)
    assert pulses["time"] == pytest.approx([2.345], abs=0.003)
    assert pulses["snr"] == pytest.approx([6], abs=1.5)


def test_one_bad_observation_is_left_out_and_the_status_says_so(lunfit, tmp_path):
    good = Sky(5).pulse(2, 8, 10).write(tmp_path / "good.fil")
    (bad := tmp_path / "bad.fil").write_bytes(good.read_bytes()[:50])
    words = ("--dm", 10, "--out", tmp_path / "p.csv", "--json", "--plots", tmp_path)
    document = json.loads(lunfit("search", bad, good, *words, status=1).stdout)
    assert list(document["failed"]) == [str(bad)] and codes(document) == ["observation_failed"]
    assert document["obs_time"] == pytest.approx(4.899, abs=0.002) and document["n_pulses"] == 1
    assert (tmp_path / "gallery.png").stat().st_size > 5000


def test_frb_180417_in_both_formats(search, shared):
    (filterbank, one), (fits, other) = (
        search(shared / f"data/raw/frb180417_askap.{suffix}", "--dm", 475.284)
        for suffix in ("fil", "fits")
    )
    for pulses in (filterbank, fits):
        assert pulses["time"] == pytest.approx([2.029], abs=0.002)
        assert pulses["search_snr"] == pytest.approx([16.8], rel=0.15)
    assert one["obs_time"] == other["obs_time"]


@pytest.mark.parametrize("suffix", ["dat", "inf", "tim"])
def test_every_rotation_of_j1807(search, shared, suffix):
    pulses, _ = search(shared / f"data/raw/GBT_J1807-0847.{suffix}")
    assert len(pulses["time"]) == 131
    assert np.diff(pulses["time"]) == pytest.approx(0.16371, abs=0.006)
    assert np.median(pulses["snr"]) > 18  # about 5, if the other pulses counted as noise
