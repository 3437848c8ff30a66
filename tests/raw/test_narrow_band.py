"""Brief narrow-band interference is left out, and bursts that fill a part of the band are not."""

from dataclasses import replace

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw.campaign.files import ObservationFiles, prepare, searched_segment
from lunfit_hpc.raw.campaign.gallery import gallery
from lunfit_hpc.raw.campaign.search import search_observations
from lunfit_hpc.raw.injection import Injector, PlannedInjections
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.series import dedisperse
from lunfit_hpc.raw.subbands import subband_of, subband_sums
from tests.helpers import codes, table
from tests.raw.telescope import Sky

pytest.importorskip("sigpyproc")

TIMES = np.arange(1.0, 21.0)


def with_bursts(sky, span, dm, snr=3.0, width=0.006):
    """A burst each second in `span` neighbouring channels. `snr` is that of the band's mean."""
    channels = len(sky.frequencies)
    for time in TIMES:
        first = sky.rng.integers(channels - span + 1)
        sky.pulse(time, snr * channels / span, dm, width, slice(first, first + span))
    return sky


@pytest.fixture
def search(stage, tmp_path):
    return lambda sky, *flags: stage("search", sky.write(tmp_path / "sky.fil", 32), *flags)


@pytest.mark.parametrize(("nbits", "channels"), [(2, 40), (8, 67), (16, 9), (32, 20)])
@pytest.mark.parametrize("dedispersed", [True, False])
def test_subband_sums_are_those_of_the_shifted_samples(tmp_path, nbits, channels, dedispersed):
    sky = Sky(4, channels, tsamp=5e-4)
    options = RawOptions(dm=40, masks=("3",))
    prepared = prepare(ObservationFiles.of(str(sky.write(tmp_path / "a.fil", nbits)), options))
    spans = np.array([(3000, 3010), (5, 2600), (10, 11), (1000, 1500)])
    subband = subband_of(channels, 8)
    sums, cells = subband_sums(dedisperse(prepared, 0), spans, subband, dedispersed)

    values = (sky.levels(nbits) - prepared.band.means.astype(float)) * prepared.band.weights
    delays = np.rint(4148.808 * 40 * (sky.frequencies**-2 - 800.0**-2) / sky.tsamp) * dedispersed
    for (first, last), found, counted in zip(2 * spans, sums, cells, strict=True):
        rows = np.arange(first, last)[:, None] + delays.astype(int)
        by_channel = np.take_along_axis(values, rows, axis=0).sum(axis=0)
        assert found == pytest.approx(np.bincount(subband, by_channel), abs=0.05)
        assert counted == pytest.approx(np.bincount(np.delete(subband, 3)) * (last - first))


@pytest.mark.parametrize(
    ("channels", "span", "dm", "ascending"),
    [(64, 3, 40, False), (256, 2, 40, True), (128, 9, 5, False), (64, 1, 300, False)],
)
def test_narrow_interference_is_left_out_and_the_pulses_stay(
    search, tmp_path, channels, span, dm, ascending
):
    sky = with_bursts(Sky(25, channels, ascending=ascending), span, dm=0)
    # Over half a second from where the interference lands at the lower DMs.
    pulses = [21.5, 21.7, 21.9]
    for time in pulses:
        sky.pulse(time, 3.5, dm, 0.005)
    flags = "--dm", dm, "--no-auto-mask", "--no-zero-dm-filter"
    assert len(search(sky, *flags, "--min-bandwidth", 0)[0]["time"]) > 15
    found, document = search(sky, *flags)
    false = abs(found["time"][:, None] - pulses).min(axis=1) > 0.01
    assert false.sum() <= 1 and (~false).sum() == 3
    assert document["n_narrow_band"] > 12 and "narrow_band_events" in codes(document)
    reasons = table(tmp_path / "pulses.failed.csv")["failure"]
    assert sum(reason.endswith(" MHz") for reason in reasons) == document["n_narrow_band"]
    assert len(reasons) == document["n_narrow_band"] + document["n_failed_fits"]


def test_the_python_call_warns_of_what_it_left_out(tmp_path):
    path = with_bursts(Sky(23, 64), 3, dm=0).write(tmp_path / "sky.fil", 32)
    document = lf.search(path, dm=40, auto_mask=False, zero_dm_filter=False).to_dict()
    assert document["n_narrow_band"] > 12 and "narrow_band_events" in codes(document)
    assert ("failed_fits" in codes(document)) == (document["n_failed_fits"] > 0)


@pytest.mark.parametrize(("channels", "dm"), [(64, 0), (64, 40), (200, 40), (16, 10)])
@pytest.mark.parametrize("snr", [2.2, 30])
def test_bursts_that_fill_a_fifth_of_the_band_are_kept(search, channels, dm, snr):
    sky = with_bursts(Sky(23, channels), round(channels / 5), dm, snr)
    found, document = search(sky, "--dm", dm, "--no-auto-mask")
    assert document["n_narrow_band"] == 0 and len(found["time"]) >= 10


def test_a_still_narrower_burst_is_kept_if_it_is_clearly_dispersed(search):
    found, document = search(with_bursts(Sky(25, 128), 6, 300, 5, width=0.003), "--dm", 300)
    assert document["n_narrow_band"] == 0 and len(found["time"]) >= 10


def test_wider_interference_is_left_out_if_it_is_clearly_not_dispersed(search):
    sky = with_bursts(Sky(23, 64), 13, 0, snr=5, width=0.005)
    found, document = search(sky, "--dm", 25, "--no-zero-dm-filter")
    assert document["n_narrow_band"] >= 17 and len(found["time"]) <= 3


def test_a_bright_scintle_does_not_lose_a_pulse(search):
    sky = with_bursts(Sky(23, 64), 3, 10, snr=1.5)
    for time in TIMES:
        sky.pulse(time, 2.5, 10, 0.006)
    found, document = search(sky, "--dm", 10)
    assert document["n_narrow_band"] == 0 and len(found["time"]) == len(TIMES)


def test_one_flare_does_not_mask_its_channels_but_many_do(tmp_path):
    def masked(times, **options):
        sky = Sky(4.096, 64)
        for time in times:
            sky.pulse(time, 60, 0, 0.008, slice(20, 23))
        path = sky.write(tmp_path / f"{len(times)}.fil", 32)
        weights = prepare(ObservationFiles.of(str(path), RawOptions(dm=0, **options))).band.weights
        return np.flatnonzero(weights == 0).tolist()

    assert masked([0.992]) == []
    assert masked([0.992], min_bandwidth=0) == masked([0.992, 2.016, 3.04]) == [20, 21, 22]


def test_injections_go_through_the_same_test(tmp_path):
    """A faint injection on top of interference makes an event, but not a detection."""
    sky = Sky(6, 64).pulse(2.0, 64, 0, 0.006, slice(0, 3))
    path = str(sky.write(tmp_path / "a.fil", 32))
    planned = PlannedInjections(6.0, np.zeros(2, int), np.array([2.0, 4.0]), np.array([0.1, 4.0]))

    def detected(planned, **options):
        raw = RawOptions(dm=5, auto_mask=False, zero_dm_filter=False, **options)
        searched = searched_segment(ObservationFiles.of(path, raw), 0)
        return Injector(searched, planned, 1).recover()["detected"].tolist()

    assert detected(planned, min_bandwidth=0) == [True, True]
    assert detected(planned) == [False, True]
    assert detected(replace(planned, snr=np.array([4.0, 4.0]))) == [True, True]


def test_another_pipelines_candidates_are_flagged_and_kept(lunfit, tmp_path):
    sky = Sky(8, 64).pulse(2.0, 80, 0, 0.006, slice(0, 3)).pulse(5.0, 4, 5, 0.006)
    listed = tmp_path / "a.singlepulse"
    listed.write_text("# DM Sigma Time (s) Sample Downfact\n5 12 2.0 2000 14\n5 12 5.0 5000 14\n")
    out, path = tmp_path / "pulses.csv", sky.write(tmp_path / "a.fil", 32)
    words = "measure", path, "--candidates", listed, "--dm", 5, "--no-auto-mask", "--out", out
    assert "narrow_band_events" in codes(lunfit.json(*words))
    assert table(out)["flag"].tolist() == ["narrow_band", ""]


@pytest.mark.parametrize("ascending", [False, True])
def test_the_gallery_shows_each_event_at_its_time_and_frequency(tmp_path, ascending):
    sky = Sky(6, 64, ascending=ascending)
    channels = np.flatnonzero((sky.frequencies > 700) & (sky.frequencies < 775))
    sky.pulse(2.0, 40, 40, 0.004, channels).pulse(4.0, 200, 0, 0.01, sky.frequencies < 506)
    path = str(sky.write(tmp_path / "a.fil", 32))
    with Farm(quiet=True) as farm:
        raw = RawOptions(dm=40, auto_mask=False)
        pulse, interference = gallery(search_observations([path], raw, farm, tmp_path), farm)
    assert not pulse.failure and interference.failure == "narrow-band, at 500–504.76 MHz"
    for cutout, frequency in ((pulse, 737), (interference, 507)):
        snr = np.where(cutout.spectrum.snr > 6, cutout.spectrum.snr, 0)
        middles = [(np.arange(length) + 0.5) / length for length in snr.shape]
        band, time = (
            np.interp(np.average(middle, weights=snr.sum(axis=1 - axis)), (0, 1), edges)
            for axis, (middle, edges) in enumerate(
                zip(
                    middles,
                    (cutout.spectrum.frequencies, cutout.spectrum.milliseconds),
                    strict=True,
                )
            )
        )
        assert band == pytest.approx(frequency, abs=6) and abs(time) < 4


def test_a_share_of_the_band_above_a_half_is_refused(lunfit, tmp_path):
    words = "search", "a.fil", "--min-bandwidth", 20, "--out", tmp_path / "a.csv"
    assert "share of the band" in lunfit(*words, status=2).output


@pytest.mark.parametrize(("channels", "span", "dm"), [(16, 4, 10), (32, 7, 10), (64, 13, 60)])
def test_bright_bursts_in_a_fifth_of_the_band_mask_no_channel(search, channels, span, dm):
    sky = with_bursts(Sky(22, channels, seed=channels), span, dm, snr=40, width=0.004)
    pulses, document = search(sky, "--dm", dm)
    assert document["observations"][0]["masked_channels"] == 0
    assert pulses["time"] == pytest.approx(TIMES, abs=0.003)


def test_the_same_flares_without_the_sources_sweep_are_masked(search):
    sky = Sky(22, 64)
    for time in np.arange(0.5, 21, 0.53):
        sky.pulse(time, 200, 0, 0.004, slice(20, 30))
    _, document = search(sky, "--dm", 30)
    assert (document["observations"][0]["masked_channels"], document["n_pulses"]) == (10, 0)


@pytest.mark.parametrize(("dm", "width"), [(30, 0.02), (150, 0.03), (400, 0.01)])
def test_a_very_bright_pulse_is_not_taken_for_interference(search, dm, width):
    sky, times = Sky(24, 64), [4.0, 11.3, 17.6]
    for time in times:
        sky.pulse(time, 8000, dm, width)
    pulses, document = search(sky, "--dm", dm)
    assert pulses["time"] == pytest.approx(times, abs=0.002)
    assert pulses["snr"] == pytest.approx(8000, rel=0.08)
    assert document["observations"][0]["blanked_bursts"] == 0


def test_bursts_beside_a_very_bright_pulse_or_a_stronger_burst_are_still_blanked(search):
    sky = Sky(20, 64).pulse(5, 3000, 30, 0.02).pulse(14, 3000, 0)
    for time in (4.2, 5.9, 14.8):
        sky.pulse(time, 100, 0)
    pulses, _ = search(sky, "--dm", 30)
    assert pulses["time"] == pytest.approx([5], abs=0.002)
    assert pulses["snr"] == pytest.approx(3000, rel=0.15)  # blanking adds noise


@pytest.mark.parametrize(("dm", "tsamp"), [(8, 1e-3), (6, 2.5e-4)])
def test_a_sweep_under_the_width_tells_wide_interference_from_bursts(search, dm, tsamp):
    def count(true_dm):
        sky = with_bursts(Sky(22, 64, tsamp), 13, true_dm, snr=8, width=0.008)
        return search(sky, "--dm", dm, "--no-auto-mask")[1]["n_pulses"]

    assert count(0) <= 2 and count(dm) == len(TIMES)


def test_the_rounding_of_a_short_sweep_loses_no_bright_burst(search):
    sky = with_bursts(Sky(22, 64), 13, 0.4, snr=100, width=0.002)
    assert search(sky, "--dm", 0.4, "--no-auto-mask")[1]["n_narrow_band"] == 0
