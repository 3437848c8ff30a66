"""SIGPROC's signs, IFs and sparse headers, and the lines of PRESTO's .inf."""

import numpy as np
import pytest

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.telescope.readers import open_observation
from tests.helpers import codes, table
from tests.io.telescope.layouts import quantised, sigproc
from tests.raw.telescope import Sky, write_series

pytest.importorskip("sigpyproc")
BAND = np.linspace(800, 500, 16)
NOISE = np.random.default_rng(0).standard_normal((4000, 4, 16))
BYTES = quantised(NOISE[:, 0], 8)[0]


def read(path):
    """The samples less the first, since signed ones are counted from their lowest level."""
    observation = open_observation(str(path))
    samples = observation.unpack(observation.packed(0, observation.n_spectra))
    return samples - samples[0], codes(observation)


@pytest.mark.parametrize("channels", [1, 16])
@pytest.mark.parametrize("nbits", [8, 16])
@pytest.mark.parametrize(
    ("key", "mean", "sigma", "warned"),
    [
        (1, 64, 8, False),
        (1, 96, 6, False),
        (1, 12, 4, False),
        (1, 128, 20, False),
        (1, 190, 5, False),
        (1, 0, 20, False),
        (1, 20, 10, False),
        (-1, 0, 20, False),
        (-1, -64, 8, False),
        (-1, 128, 20, True),
        (None, 0, 20, True),
        (None, 12, 4, False),
        (None, 128, 300, False),
    ],
)
def test_neither_noise_nor_a_bright_pulse_wraps_round(
    tmp_path, key, mean, sigma, warned, nbits, channels
):
    values, half = mean + sigma * NOISE[:, 0, :channels], 2 ** (nbits - 1)
    values[700:740] += np.linspace(0, 300, 40)[:, None]
    lowest = -half if mean <= 2 * sigma and mean < 128 else 0
    numbers = np.rint(values * half / 128).clip(lowest, lowest + 2 * half - 1).astype(int)
    samples, warnings = read(sigproc(tmp_path / "a", numbers, BAND[:channels], nbits, signed=key))
    assert np.array_equal(samples, numbers - numbers[0]) and warnings == ["sample_sign"] * warned


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nbits", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize(("ifs", "channels"), [(1, 16), (2, 16), (3, 16), (1, 3)])
def test_ifs_are_summed_in_either_byte_order(tmp_path, ifs, channels, nbits, order):
    numbers = quantised(NOISE[:, :ifs, :channels], nbits)[0]
    samples, warnings = read(sigproc(tmp_path / "a.fil", numbers, BAND[:channels], nbits, order))
    total = numbers.sum(axis=1)
    assert np.allclose(samples, total - total[0], rtol=0, atol=1e-5) and not warnings


@pytest.mark.parametrize(
    ("levels", "nbits", "summed", "warned"),
    [
        ([100, 70, 1, -2], 32, 2, False),
        ([170, 30, 2, -4], 32, 1, False),
        ([40, 50, 128, 128], 8, 2, False),
        ([40, 125, 128, 128], 8, 1, False),
        ([128, 128, 128, 128], 8, 2, True),
    ],
)
def test_the_levels_tell_four_products_from_stokes(tmp_path, levels, nbits, summed, warned):
    numbers = np.rint(5 * NOISE + np.array(levels)[:, None])
    samples, warnings = read(sigproc(tmp_path / "a.fil", numbers, BAND, nbits))
    total = numbers[:, :summed].sum(axis=1)
    assert np.array_equal(samples, total - total[0])
    assert warnings == ["polarisations_assumed"] * warned


@pytest.mark.parametrize(
    ("frequencies", "keys"),
    [
        (BAND, {"table": True}),
        (BAND[::-1] + 55 * (np.arange(16) > 7), {"table": True}),
        (BAND, {"source_name": "", "rawdatafile": ""}),
        (BAND, {"rawdatafile": "/night" * 40}),
        (BAND, {"data_type": 0}),
        (BAND, dict.fromkeys(["data_type", "nifs", "tstart"])),
        (BAND, {"nsamples": 0, "nifs": 0}),
    ],
)
def test_sparse_headers_and_channel_tables(tmp_path, frequencies, keys):
    samples, warnings = read(path := sigproc(tmp_path / "a.fil", BYTES, frequencies, **keys))
    assert np.array_equal(samples, BYTES - BYTES[0]) and not warnings
    assert open_observation(str(path)).frequencies == pytest.approx(frequencies)


def test_a_series_needs_no_nchans_and_tells_where_it_is_from(tmp_path):
    keys = {"data_type": 2, "nchans": None, "refdm": 30.0, "barycentric": 1, "ibeam": 7}
    keys |= {"telescope_id": 21, "src_raj": 63000.0, "src_dej": -3000.0}
    path = sigproc(tmp_path / "a.tim", NOISE[:, 0, :1], [1.0], 32, **keys)
    series = open_observation(str(path))
    assert (series.n_spectra, series.dm, series.barycentred) == (4000, 30, True)
    assert (series.position, series.telescope, series.beam) == ((97.5, -0.5), "FAST", "7")


def test_the_copy_of_a_converted_series_is_a_series(lunfit, tmp_path):
    noise = Sky(8, 1).data
    path = sigproc(tmp_path / "a.tim", noise, [1.0], 32, ">", data_type=2, refdm=30.0)
    flags = ["--width-ms", 5, "--snr", 8, "--count", 1, "--write", tmp_path / "copies"]
    lunfit("inject", path, *flags, "--out", tmp_path / "i.csv")
    copy = open_observation(str(tmp_path / "copies/a_copy0001.tim"))
    added = copy.unpack(copy.packed(0, 8000)) - noise
    assert added.argmax() * 1e-3 == pytest.approx(table(tmp_path / "i.csv")["time"][0], abs=1e-3)
    assert copy.dm == 30


def test_a_real_inf_reads_as_sigpyproc_reads_it(shared):
    from sigpyproc.header import Header

    path = shared / "data/raw/GBT_J1807-0847.inf"
    ours, theirs = open_observation(str(path)), Header.from_inffile(path)
    assert (ours.mjd, ours.sample_time, ours.dm) == (theirs.tstart, theirs.tsamp, theirs.dm)
    assert (ours.source, ours.telescope) == (theirs.source, theirs.telescope)
    assert (ours.n_spectra, ours.barycentred) == (theirs.nsamples, False)
    assert ours.position == pytest.approx((theirs.coord.ra.deg, theirs.coord.dec.deg))


def edited(tmp_path, edit, encoding="utf-8"):
    path = write_series(tmp_path / "a.inf", Sky(1), 56.7)
    path.write_bytes(edit(path.read_text()).encode(encoding))
    return open_observation(str(path))


@pytest.mark.parametrize(
    ("edit", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (str.upper, "utf-16"),
        (lambda text: text.replace("unset", "Müller = Søren"), "cp1252"),
        (lambda text: text.replace("1 yes, 0 no", "1=yes, 0=no"), "utf-8"),
        (lambda text: text + "    Dispersion measure = unknown\n", "utf-8"),
    ],
)
def test_an_inf_as_programs_and_editors_save_it(tmp_path, edit, encoding):
    series = edited(tmp_path, edit, encoding)
    assert (series.n_spectra, series.sample_time, series.dm, series.mjd) == (1000, 1e-3, 56.7, 6e4)


def test_the_inf_of_artificial_data(tmp_path):
    def artificial(text):
        lines = text.replace("GBT", "None (Artificial Data Set)").splitlines(keepends=True)
        return "".join(lines[:2] + lines[9:12] + lines[-2:])

    series = edited(tmp_path, artificial)
    assert (series.n_spectra, series.dm, series.position, series.telescope) == (
        1000,
        None,
        None,
        "",
    )


def with_pairs(*pairs):
    lines = "".join(f" On/Off bin pair #{n:3}   =  {pair}\n" for n, pair in enumerate(pairs, 1))
    return lambda text: text.replace(" Type of", lines + " Type of")


def test_the_breaks_in_an_inf_hold_no_data(tmp_path):
    series = edited(tmp_path, with_pairs("0   , 299", "420 , 899", "999 , 999"))
    assert [part[:2] for part in series.stretches(0, 1000)] == [(0, 300), (420, 900)]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: text.replace("0.001", "0,001"), "a.inf:11: '0,001' is not a number"),
        (lambda text: text[:400], "a.inf: .*truncated"),
        (lambda text: text[: text.index("0.001") + 4], "a.inf: .*truncated"),
        (lambda text: text[: text.index("56.7") + 1], "a.inf: .*truncated"),
        (with_pairs("0, 500", "400, 900"), "a.inf:14: '400, 900'"),
    ],
)
def test_a_bad_inf_is_refused_by_line_and_cause(tmp_path, edit, cause):
    with pytest.raises(InputError, match=cause):
        edited(tmp_path, edit)
