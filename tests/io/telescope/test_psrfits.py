"""Search-mode PSRFITS: its samples, times and masks, and injected copies of it."""

import tracemalloc

import numpy as np
import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.readers import open_observation
from lunfit_hpc.raw.blocks import BlockReader
from tests.helpers import codes, table
from tests.io.telescope.layouts import MJD, psrfits, quantised
from tests.raw.telescope import Sky, rfifind_mask

pytest.importorskip("sigpyproc")
BAND = np.linspace(800, 500, 16)
NOISE = np.random.default_rng(0).standard_normal((1000, 4, 16))
BYTES = quantised(NOISE[:, 0], 8)[0]


def opened(*arguments, **keywords):
    return open_observation(str(psrfits(*arguments, **keywords)))


def intensity(observation, first=0, count=None):
    """The samples, which must be the same whether they are read by time or by channel."""
    count = count or observation.n_spectra
    by_time, reader = observation.unpack(observation.packed(first, count)), BlockReader(observation)
    reader.words[:] = 1 << 30
    reader.load(first, count)
    assert np.allclose(reader.words.view(np.float32)[:, :count].T, by_time, rtol=1e-6, atol=1e-4)
    return by_time


@pytest.mark.parametrize(("nbits", "npol"), [(1, 2), (2, 1), (4, 4), (8, 1), (8, 4), (16, 2)])
def test_levels_dedisperse_as_their_intensity_does(tmp_path, nbits, npol):
    rng = np.random.default_rng(2)
    scales, offsets = rng.uniform(1, 2, (2, 5, npol * 16))
    scales[3, 5] = 1e20  # damaged, so that the channel counts as its mean in this row
    columns = {"DAT_SCL": ("E", scales), "DAT_OFFS": ("E", offsets)}
    numbers = quantised(NOISE[:, :npol], nbits, nbits == 16)[0]
    numbers[:, 0, 5] |= 1  # never 0, which any scale would leave as it is
    observation = opened(tmp_path / "a.sf", numbers, BAND, nbits, columns=columns, POL_TYPE="AABB")
    samples, leads = intensity(observation, 130, 800).astype(float), rng.integers(30, size=16)
    means, weights = np.median(samples, axis=0).astype("f4"), rng.random(16, dtype="f4")
    series, zero_dm = np.zeros(830, "f4"), np.zeros(800, "f4")
    BlockReader(observation).dedisperse(130, 800, (weights, means, leads), series, zero_dm)
    values = (samples - means) * weights
    values[470:670, 5] = 0
    expected = np.bincount((np.arange(800)[:, None] + leads).ravel(), values.ravel(), 830)
    assert abs(series - expected).max() < 1e-3 * expected.std()
    assert abs(zero_dm - values.sum(axis=1)).max() < 1e-3 * expected.std()


@pytest.mark.parametrize(
    ("kind", "npol", "summed"),
    [
        ("AA+BB", 1, 1),
        ("AA", 1, 1),
        ("AABB", 1, 1),
        ("AABB", 2, 2),
        ("AA+BB", 2, 2),
        ("AABBCRCI", 4, 2),
        ("IQUV", 4, 1),
        ("STOKE", 4, 1),
    ],
)
@pytest.mark.parametrize(
    ("nbits", "signed"), [(1, 0), (2, 0), (4, 0), (4, 1), (8, 0), (8, 1), (16, 1), (32, 0)]
)
def test_samples_follow_the_definition(tmp_path, nbits, signed, kind, npol, summed):
    rng, (numbers, _, zero) = np.random.default_rng(1), quantised(NOISE[:, :npol], nbits, signed)
    scales, offsets = rng.uniform(1, 2, (2, 5, 1, npol, 16)).astype("f4")
    columns = {"DAT_SCL": ("E", scales.reshape(5, -1)), "DAT_OFFS": ("E", offsets.reshape(5, -1))}
    cards = {"POL_TYPE": kind, "SIGNINT": signed, "ZERO_OFF": -zero}
    observation = opened(tmp_path / "a.sf", numbers, BAND, nbits, columns=columns, **cards)
    values = (numbers.reshape(5, 200, npol, 16) - abs(zero)) * scales + offsets
    expected = values[:, :, :summed].sum(axis=2).reshape(-1, 16)[150:850]
    assert abs(intensity(observation, 150, 700) - expected).max() < 1e-4 * expected.std()
    assert not observation.warnings


@pytest.mark.parametrize(
    ("nbits", "channels", "how"),
    [
        (8, 16, {"TDIM": "(1,16,1,200)"}),
        (4, 16, {"TDIM": "(1,16,1,200)"}),
        (4, 16, {"TDIM": "(8,1,200)"}),
        (1, 16, {"TDIM": "(16,1,200)", "code": "X"}),
        (1, 16, {"primary": {"BACKEND": "FB_1BIT"}, "bit_order": "little"}),
        (2, 3, {}),
        (8, 5, {}),
        (16, 16, {"code": "B"}),
        (16, 16, {"SIGNINT": 0}),
        (32, 16, {"code": "B"}),
        (8, 16, {"primary": {"OBS_MODE": "SRCH"}}),
        (8, 16, dict.fromkeys(["ZERO_OFF", "NSTOT", "SIGNINT", "NSUBOFFS", "POL_TYPE"], "*")),
        (8, 16, dict.fromkeys(["TBIN", "NSBLK", "NBITS"], "*")),
        (8, 16, {"NSTOT": 1}),
        (8, 16, {"NSTOT": 5000}),
        (8, 16, {"columns": dict.fromkeys(["DAT_WTS", "DAT_SCL", "DAT_OFFS", "OFFS_SUB"])}),
        (8, 16, {"columns": {"DAT_WTS": ("E", np.linspace(0.1, 1, 80).reshape(5, 16))}}),
    ],
)
def test_what_a_back_end_may_vary_changes_no_sample(tmp_path, nbits, channels, how):
    numbers = quantised(NOISE[:, 0, :channels], nbits)[0]
    observation = opened(tmp_path / "a.sf", numbers, BAND[:channels], nbits, **how)
    assert np.allclose(intensity(observation, 3, 990), numbers[3:993], rtol=0, atol=1e-5)
    assert (observation.n_spectra, observation.mjd, observation.warnings) == (1000, MJD, ())
    assert observation.sample_time == pytest.approx(1e-3)


def test_a_bare_star_is_an_unset_key(tmp_path):
    path = psrfits(tmp_path / "a.sf", BYTES, BAND, ZERO_OFF="*", primary={"TELESCOP": "*"})
    path.write_bytes(path.read_bytes().replace(b"'*       '", b"         *"))
    observation = open_observation(str(path))
    assert np.array_equal(intensity(observation), BYTES) and observation.telescope == ""


@pytest.mark.parametrize(("nbits", "zero", "signed"), [(16, 32768, 0), (8, -128, 1)])
def test_a_column_that_fits_itself_shifts(tmp_path, nbits, zero, signed):
    numbers = quantised(NOISE[:, 0], nbits, signed)[0]
    observation = opened(tmp_path / "a.sf", numbers - zero, BAND, nbits, TZERO=zero, SIGNINT=signed)
    assert np.array_equal(intensity(observation), numbers) and not observation.warnings


@pytest.mark.parametrize("signed", [0, 1])
def test_a_wrong_signint_is_overruled_with_a_warning(tmp_path, signed):
    numbers = quantised(NOISE[:, 0], 8, signed)[0]
    observation = opened(tmp_path / "a.sf", numbers, BAND, SIGNINT=1 - signed)
    assert np.array_equal(intensity(observation), numbers) and codes(observation) == ["sample_sign"]


def test_one_scale_serves_all_polarisations_and_weights_may_repeat(tmp_path):
    numbers, scales = quantised(NOISE, 8)[0], np.arange(1, 17)
    columns = {"DAT_SCL": ("E", scales), "DAT_OFFS": ("E", scales), "DAT_WTS": ("E", np.ones(64))}
    observation = opened(tmp_path / "a.sf", numbers, BAND, columns=columns, POL_TYPE="AABBCRCI")
    assert np.array_equal(intensity(observation), (numbers[:, :2].sum(axis=1) + 2) * scales)


def test_sigpyproc_agrees_but_for_the_outer_levels_of_two_bits(tmp_path):
    from sigpyproc.io.pfits import PFITSFile

    for nbits, levels in ((1, None), (2, [-2, -0.5, 0.5, 2]), (4, None), (8, None)):
        numbers, _, zero = quantised(NOISE, nbits)
        cards = {"POL_TYPE": "IQUV", "ZERO_OFF": zero, "TDIM": f"(16,4,{25 * nbits})"}
        path = psrfits(tmp_path / f"{nbits}.sf", numbers, BAND, nbits, SIGNINT=0, **cards)
        ours = intensity(open_observation(str(path)))
        with PFITSFile(str(path)) as file:
            theirs = file.read_subints(0, 5)
        assert np.array_equal(
            np.take(levels, (ours + zero).astype(int)) if levels else ours, theirs
        )
        # The definition's even levels are the nearer to the noise that was digitised.
        if levels:
            assert (ours - NOISE[:, 0]).std() < 0.8 * (theirs - NOISE[:, 0]).std()


@pytest.mark.parametrize(
    "how",
    [
        {"columns": {"DAT_FREQ": ("E", BAND)}},
        {"columns": {"DAT_FREQ": ("D", BAND * (np.arange(16) % 5 > 0))}},
        {"columns": {"DAT_FREQ": None}, "primary": {"OBSFREQ": 650.0}, "CHAN_BW": -20.0},
    ],
)
def test_frequencies_come_from_the_column_or_else_the_header(tmp_path, how):
    assert opened(tmp_path / "a.sf", BYTES, BAND, **how).frequencies == pytest.approx(BAND)


def centres(*rows, code="D"):
    return {"OFFS_SUB": (code, 0.2 * np.array(rows, dtype=float)[:, None])}


@pytest.mark.parametrize(
    ("how", "seconds", "warnings"),
    [
        ({"first_row": 16250}, 3250, []),
        ({"first_row": 7, "NSUBOFFS": 0}, 1.4, []),
        ({"first_row": 7, "NSUBOFFS": "*"}, 1.4, []),
        ({"first_row": 7.25, "NSUBOFFS": 0}, 1.45, []),
        ({"first_row": 7, "columns": centres(0, 0, 0, 0, 0)}, 1.4, []),
        ({"first_row": 7, "columns": {"OFFS_SUB": None}}, 1.4, []),
        ({"first_row": 7, "columns": centres(7, 8, 9, 10, 11)}, 1.4, []),
        ({"columns": centres(0, 1, 2, 3, 4)}, 0, []),
        ({"first_row": 90001, "columns": centres(*np.arange(5) + 90001.5, code="E")}, 18000.2, []),
        ({"columns": centres(0.5, 1.503, 2.498, 3.5, 4.25)}, 0, []),
        ({"NSUBOFFS": 7}, 1.4, ["start_time"]),
        ({"primary": {"STT_SMJD": 86399, "STT_OFFS": 1.000000123}}, 86400.000000123, []),
        ({"primary": {"STT_IMJD": "*", "DATE-OBS": "2023-02-25T00:01:02.5"}}, 62.5, []),
    ],
)
def test_the_start_is_that_of_the_first_row(tmp_path, how, seconds, warnings):
    observation = opened(tmp_path / "a.sf", BYTES, BAND, **how)
    reference = opened(tmp_path / "b.sf", BYTES, BAND)
    assert observation.seconds_after(reference) == pytest.approx(seconds, abs=1e-9, rel=0)
    assert (observation.mjd - MJD) * 86400 == pytest.approx(seconds, abs=1e-6, rel=0)
    assert (observation.n_spectra, codes(observation)) == (1000, warnings)


def test_a_real_vegas_header_with_rows_under_it(shared, tmp_path):
    """Its rows are cut from 4,032 spectra to 8, and nothing else is changed."""
    content = (shared / "data/raw/gbt_vegas_header.fits").read_bytes()[: 5 * 2880]
    row = np.zeros(2, [("before", ">f8"), ("centre", ">f8"), ("angles", "u1", 60)])
    row["centre"] = (16250.5 + np.arange(2)) * 8 * 8.192e-5
    numbers = np.random.default_rng(0).integers(20, 60, (2, 8, 4, 4096), dtype="u1")
    band = 1900 - 0.1953125 * np.arange(4096)
    scales = np.concatenate([band, np.ones(4096), np.zeros(16384), np.ones(16384)]).astype(">f4")
    rows = b"".join(row[i].tobytes() + scales.tobytes() + numbers[i].tobytes() for i in (0, 1))
    for old, new in (
        (b"66224204", b"%8d" % (len(rows) // 2)),
        (b"66060288B", b"131072B  "),
        (b"NAXIS2  =                    0", b"NAXIS2  =                    2"),
        (b"  4032 ", b"     8 "),
        (b"4032)", b"8)   "),
    ):
        assert old in content
        content = content.replace(old, new)
    (path := tmp_path / "vegas.fits").write_bytes(content + rows + bytes(-len(rows) % 2880))
    observation = open_observation(str(path))
    assert np.array_equal(intensity(observation), numbers[:, :, :2].sum(axis=2).reshape(16, -1))
    seconds = 60229.00131072 + 16250 * 8 * 8.192e-5
    assert (observation.mjd - 59261) * 86400 == pytest.approx(seconds, abs=1e-6, rel=0)
    assert observation.position == pytest.approx((293.981944, 21.896776))
    assert (observation.telescope, observation.source) == ("GBT", "J1934+2145")


def ranges(observation):
    stretches = observation.stretches(0, observation.n_spectra)
    return [(low, high, np.flatnonzero(~usable).tolist()) for low, high, usable in stretches]


def test_rows_after_a_gap_keep_their_times(tmp_path):
    observation = opened(tmp_path / "a.sf", BYTES, BAND, columns=centres(0.5, 1.5, 3.5, 4.5, 5.75))
    assert ranges(observation) == [(0, 400, []), (600, 1000, []), (1050, 1250, [])]
    assert np.array_equal(intensity(observation), np.insert(BYTES, [400] * 200 + [800] * 50, 0, 0))
    assert codes(observation) == ["dropped_rows"] and "0.25 s" in observation.warnings[0].message


def test_cells_without_a_weight_or_a_scale_are_masked(tmp_path):
    weights, scales = np.ones((2, 5, 16))
    weights[:2, 3], weights[3], scales[4, 5], scales[4, 6] = 0, 0, np.nan, 0
    columns = {"DAT_WTS": ("E", weights), "DAT_SCL": ("E", scales)}
    observation = opened(tmp_path / "a.sf", BYTES, BAND, columns=columns)
    assert ranges(observation) == [(0, 400, [3]), (400, 600, []), (800, 1000, [5, 6])]
    assert [part[:2] for part in observation.stretches(390, 800)] == [(390, 400), (400, 600)]


@pytest.mark.parametrize(
    ("cards", "spectra", "warnings"),
    [
        ({"NSTOT": 930}, 930, []),
        ({"NSTOT": 450}, 450, ["truncated_file"]),
        ({"NAXIS2": 3}, 600, ["truncated_file"]),
    ],
)
def test_only_the_samples_that_the_header_counts_are_read(tmp_path, cards, spectra, warnings):
    observation = opened(tmp_path / "a.sf", BYTES, BAND, **cards)
    assert (ranges(observation), codes(observation)) == ([(0, spectra, [])], warnings)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"NSBLK": 100}, "not NSBLK × NPOL × NCHAN"),
        ({"NBITS": 3}, "3 bits"),
        ({"NCHAN": "*"}, "lacks NCHAN"),
        ({"TBIN": -1.0}, "TBIN"),
        ({"NAXIS1": 3000}, "NAXIS1"),
        ({"primary": {"NAXIS": 10**11}}, "NAXIS is over 999"),
        ({"TFIELDS": 10**11}, "TFIELDS is over 999"),
        ({"NAXIS2": 0}, "no data"),
        ({"NAXIS2": 6}, "truncated"),
        ({"EXTNAME": "OTHER"}, "no SUBINT"),
        ({"primary": {"OBS_MODE": "PSR"}}, "already folded"),
        ({"primary": {"STT_IMJD": 1e30}}, "MJD"),
        ({"columns": centres(0.5, 1.5, 1.5, 2.5, 3.5)}, "row 3"),
        ({"columns": centres(0.5, 1.5, 2.5, 3.5, 1e12)}, "row 5"),
        ({"columns": centres(0.5, np.nan, 2.5, 3.5, 4.5)}, "row 2"),
        ({"columns": {"DAT_FREQ": ("D", np.full(16, 1400))}}, "DAT_FREQ"),
        ({"columns": {"DAT_SCL": ("E", np.ones(7))}}, "DAT_SCL has 7"),
        ({"columns": {"DAT_WTS": ("E", np.zeros(16))}}, "DAT_WTS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_cause(tmp_path, how, cause):
    with pytest.raises(InputError, match=f"bad.sf: .*{cause}"):
        opened(tmp_path / "bad.sf", BYTES, BAND, **how)


def test_a_header_without_an_end_is_not_followed_through_the_file(tmp_path):
    path = psrfits(tmp_path / "a.sf", BYTES, BAND)
    with path.open("r+b") as stream:
        stream.write(path.read_bytes()[:5760].replace(b"END     ", b" " * 8))
        stream.truncate(2880 * 10**6)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="cannot be read as PSRFITS"):
            open_observation(str(path))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def sky():
    """A pulse in the middle of each second, and a level far above the noise."""
    sky = Sky(12)
    for time in np.arange(12) + 0.3:
        sky.pulse(time, 6, 30, 0.005)
    return quantised(sky.data, 8)[0], sky.frequencies


def test_weights_by_row_act_as_the_same_cells_in_a_mask(stage, tmp_path, sky):
    weights = np.random.default_rng(0).random((12, 32)) > 0.05
    weights[4, 4:28], weights[7:9], weights[:9, 2] = False, False, False
    columns = {"DAT_WTS": ("E", weights)}
    weighted = psrfits(tmp_path / "a.sf", *sky, per_row=1000, columns=columns)
    mask = rfifind_mask(tmp_path / "b.mask", 32, 1.0, [np.flatnonzero(~w[::-1]) for w in weights])
    content = bytearray(mask.read_bytes())
    content[16:24] = np.float64(MJD).tobytes()
    mask.write_bytes(content)
    ours, document = stage("search", "--dm", 30, weighted)
    masked, other = stage("search", "--dm", 30, psrfits(tmp_path / "b.sf", *sky), "--mask", mask)
    assert ours["time"] == pytest.approx(np.delete(np.arange(12), [4, 7, 8]) + 0.3, abs=0.005)
    assert ours["snr"] == pytest.approx(masked["snr"], rel=0.02)
    assert document["obs_time"] == other["obs_time"] == pytest.approx(12 - 3 - 0.3, abs=0.15)


def test_dropped_rows_are_not_observing_time(stage, tmp_path, sky):
    kept = [0, 1, 2, 6, 7, 8, 10, 11]
    pulses, document = stage(
        "search", "--dm", 30, psrfits(tmp_path / "a.sf", *sky, per_row=1000, kept=kept)
    )
    assert pulses["time"] == pytest.approx(np.add(kept, 0.3), abs=0.005)
    assert document["obs_time"] == pytest.approx(8 - 0.3, abs=0.03)
    assert codes(document) == ["dropped_rows"]


@pytest.mark.parametrize("uneven", [False, True])
def test_a_copy_keeps_the_header_and_fills_what_is_masked(lunfit, stage, tmp_path, uneven):
    noise, weights = Sky(12), np.ones((12, 32))
    weights[:5, 3], weights[8:, 20] = 0, 0
    frequencies = noise.frequencies - 40 * uneven * (np.arange(32) > 15)
    primary = {"RA": "19:39:38.6", "DEC": "-00:35:59.5", "TELESCOP": "ARECIBO 305m", "IBEAM": "3"}
    path = psrfits(
        tmp_path / "a.sf",
        quantised(noise.data, 8)[0],
        frequencies,
        per_row=1000,
        first_row=40,
        kept=np.arange(12) != 6,
        columns={"DAT_WTS": ("E", weights)},
        primary=primary,
    )
    flags = ["--width-ms", 5, "--snr", 8, "--count", 3, "--write", tmp_path / "copies"]
    lunfit("inject", path, "--dm", 30, *flags, "--out", tmp_path / "i.csv")
    name = min((tmp_path / "copies").glob("*.fil"))
    copy, truth = open_observation(str(name)), table(tmp_path / "copies/truth.csv")
    assert copy.frequencies == pytest.approx(frequencies)
    assert copy.position == pytest.approx(open_observation(str(path)).position, abs=1e-9)
    if not uneven:
        from sigpyproc.io.sigproc import parse_header

        header = parse_header(name)
        found = [header[key] for key in ("src_raj", "src_dej", "telescope_id", "ibeam", "tstart")]
        assert found == pytest.approx([193938.6, -3559.5, 1, 3, MJD + 40 / 86400], abs=1e-9, rel=0)
    samples = copy.unpack(copy.packed(0, 12000))
    for filled in (samples[:5000, 3], samples[8000:, 20], samples[6000:7000]):
        assert abs(filled - 127.5).max() < 3
    pulses, document = stage("search", "--dm", 30, name)
    assert pulses["time"] == pytest.approx(np.sort(truth["time"][truth["copy"] == 1]), abs=0.005)
    assert document["obs_time"] == pytest.approx(11 - 0.3, abs=0.1)
