"""Reading observations, and refusing those that cannot be read."""

import struct

import numpy as np
import pytest

from lunfit_hpc.io.telescope.readers import is_observation, open_observation
from tests.helpers import codes, table
from tests.raw.telescope import Sky, header, text, write_psrfits, write_series

pytest.importorskip("sigpyproc")
BAND = {"fch1": 800.0, "foff": -10.0, "tsamp": 1e-3}


def samples(path):
    observation = open_observation(str(path))
    return observation.unpack(observation.packed(0, observation.n_spectra))


@pytest.mark.parametrize(
    ("nbits", "payload", "expected"),
    [
        (1, b"\x0d", [1, 0, 1, 1, 0, 0, 0, 0]),
        (2, b"\x1b", [3, 2, 1, 0]),
        (4, b"\x1f", [15, 1]),
        (8, b"\x01\xff", [1, 255]),
        (16, b"\x01\x02\xff\xff", [513, 65535]),
        (32, struct.pack("<2f", 1.5, -2), [1.5, -2]),
    ],
)
def test_bytes_written_by_hand_decode(tmp_path, nbits, payload, expected):
    (path := tmp_path / "a.fil").write_bytes(
        header(nbits=nbits, nchans=len(expected), **BAND) + payload
    )
    assert samples(path).tolist() == [expected]


@pytest.mark.parametrize(("key", "dtype"), [(1, "i1"), (-1, "i1"), (1, "u1"), (1, "<i2")])
def test_the_sign_of_samples_follows_the_data(tmp_path, key, dtype):
    sky, nbits = Sky(1), 8 * np.dtype(dtype).itemsize
    stored = (sky.levels(nbits).astype(int) - ("i" in dtype) * 2 ** (nbits - 1)).astype(dtype)
    path = sky.write(tmp_path / "a.fil", nbits, stored, signed=key)
    assert np.array_equal(samples(path), sky.levels(nbits))


@pytest.mark.parametrize(
    ("keys", "cut", "spectra", "warned"),
    [
        ({}, 0, 1000, False),
        ({"nsamples": 1000}, 0, 1000, False),
        ({"nsamples": 900}, 0, 900, True),
        ({"nsamples": 5000}, 0, 1000, True),
        ({}, 5, 999, True),
    ],
)
def test_the_shorter_of_header_and_file_counts(tmp_path, keys, cut, spectra, warned):
    path = Sky(1).write(tmp_path / "a.fil", **keys)
    path.write_bytes(path.read_bytes()[: path.stat().st_size - cut])
    observation = open_observation(str(path))
    assert observation.n_spectra == spectra
    assert codes(observation) == ["truncated_file"] * warned


@pytest.mark.parametrize("value", [struct.pack("<i", 7), struct.pack("<d", 0.3), text("hello")])
def test_an_unknown_key_is_named_and_shifts_nothing(tmp_path, value):
    sky = Sky(1)
    path = sky.write(tmp_path / "a.fil", extra=text("my_key") + value)
    assert np.array_equal(samples(path), sky.levels(8))
    assert "my_key" in open_observation(str(path)).warnings[0].message


WHOLE = header(nbits=8, nchans=4, **BAND)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"snr\n1\n", "no known format"),
        (WHOLE[:60], "truncated"),
        (WHOLE, "no data"),
        (WHOLE + bytes(40_000), "every spectrum is the same"),
        (header(nbits=8, nchans=0, **BAND) + bytes(80), "nchans 0"),
        (header(nbits=3, nchans=8, **BAND) + bytes(9), "3 bits"),
        (header(nbits=8, nchans=4, tsamp=1e-3) + bytes(8), "lacks fch1"),
        (header(nbits=8, nchans=400, **BAND) + bytes(800), "positive frequencies"),
        (header(nbits=8, nchans=4, **BAND | {"tsamp": 0.0}) + bytes(8), "sample time"),
        (
            header(text("FREQUENCY_START") + text("fchannel") + bytes(8), nbits=8, nchans=4)
            + bytes(8),
            "FREQUENCY_START",
        ),
        (header(text("odd_key") + b"\xff" * 13, nbits=8, nchans=4, **BAND) + bytes(8), "odd_key"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_cause(lunfit, tmp_path, content, cause):
    (path := tmp_path / "bad.fil").write_bytes(content)
    output = lunfit("search", path, "--dm", 10, "--out", tmp_path / "p.csv", status=2).output
    assert "bad.fil" in output and cause in output
    assert not (tmp_path / "p.csv").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--dm", 5000], "sweep"),
        ([], "--dm"),
        (["--dm", 1, "--start", 5], "Widen the span"),
        (["--dm", -1], "--dm"),
        (["--dm", 1, "--mask", "0:31"], "every channel"),
        (["--dm", 1, "--mask", "absent.txt"], "absent.txt"),
    ],
)
def test_options_that_do_not_fit_the_file(lunfit, tmp_path, flags, cause):
    path = Sky(2).write(tmp_path / "a.fil")
    assert cause in lunfit("search", path, *flags, "--out", tmp_path / "p.csv", status=2).output


def test_an_input_is_never_the_output_and_never_counts_twice(lunfit, tmp_path):
    path = Sky(2).write(tmp_path / "a.fil")
    assert "is an input" in lunfit("search", path, "--dm", 1, "--out", path, status=2).output
    twice = lunfit("search", path, path, "--dm", 1, "--out", tmp_path / "p.csv", status=2)
    assert "count twice" in twice.output


def test_without_sigpyproc_raw_data_say_what_they_need(lunfit, tmp_path, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "sigpyproc", None)
    output = lunfit("search", "a.fil", "--dm", 1, "--out", tmp_path / "p.csv", status=2).output
    assert "Python 3.12" in output


@pytest.mark.parametrize(
    "name",
    [
        "parkes_1bit.fil",
        "parkes_2bit.fil",
        "parkes_4bit.fil",
        "parkes_8bit_1.fil",
        "parkes_4bit.sf",
    ],
)
def test_real_files_read_as_sigpyproc_reads_them(shared, name):
    from sigpyproc.readers import open_filterbank

    path = shared / "data/raw" / name
    ours = open_observation(str(path))
    with open_filterbank(path) as reader:
        theirs = reader.read_block(100, 3000).data.T
        # Scales are applied in single precision, in another order.
        assert (abs(ours.unpack(ours.packed(100, 3000)) - theirs) <= 1e-4 * theirs.std(0)).all()
        assert ours.frequencies == pytest.approx(reader.header.chan_freqs)
        assert ours.mjd == pytest.approx(reader.header.tstart, abs=1e-9)
    assert is_observation(path) and not is_observation(shared / "data/chime/injections.csv")


@pytest.mark.parametrize("polarisations", ["AA+BB", "AABB", "AABBCRCI", "IQUV"])
@pytest.mark.parametrize(
    ("nbits", "signed"), [(1, False), (2, False), (4, False), (8, False), (8, True), (16, True)]
)
def test_psrfits_is_read_as_total_intensity(tmp_path, nbits, signed, polarisations):
    sky = Sky(1, 16, ascending=signed)
    path, expected = write_psrfits(tmp_path / "a.sf", sky, nbits, polarisations, signed, dead=[3])
    observation = open_observation(str(path))
    found = observation.unpack(observation.packed(150, 700))
    assert found == pytest.approx(expected[150:850], rel=1e-5)
    assert observation.frequencies == pytest.approx(sky.frequencies)
    assert observation.mjd == pytest.approx(60000.5 + 0.25 / 86400, abs=1e-9, rel=0)
    assert (observation.n_spectra, observation.source) == (1000, "J0000+00")
    assert is_observation(path)


@pytest.mark.parametrize("suffix", ["dat", "inf", "tim"])
def test_a_dedispersed_series_is_read_with_its_dm(lunfit, tmp_path, suffix):
    sky = Sky(5).pulse(1.5, 8).pulse(3.25, 8)
    path = write_series(tmp_path / f"a.{suffix}", sky, 56.7)
    assert np.array_equal(samples(path)[:, 0], sky.levels(32).mean(axis=1))
    assert is_observation(path)
    document = lunfit.json("search", path, "--out", tmp_path / "p.csv")
    pulses = table(tmp_path / "p.csv")
    assert pulses["time"] == pytest.approx([1.5, 3.25], abs=0.003)
    assert (pulses["mjd"] - 60000) * 86400 == pytest.approx(pulses["time"], abs=1e-5)
    assert document["observations"][0]["dm"] == 56.7
    assert not is_observation(tmp_path / "p.csv")


def test_damaged_psrfits_and_presto_files(lunfit, tmp_path):
    sky, out = Sky(5).pulse(1, 8).pulse(4, 8), tmp_path / "p.csv"
    short, _ = write_psrfits(tmp_path / "short.fits", sky)
    short.write_bytes(short.read_bytes()[:90_000])
    output = lunfit("search", short, "--dm", 1, "--out", out, status=2).output
    assert "short.fits: is truncated" in output

    series = write_series(tmp_path / "a.dat", sky, 112.38)
    series.write_bytes(series.read_bytes()[: 4 * 3000])
    assert "DM 112.38" in lunfit("search", series, "--dm", 30, "--out", out, status=2).output
    document = lunfit.json("search", series, "--out", out)
    assert codes(document) == ["truncated_file"]
    assert document["obs_time"] == pytest.approx(3) and len(table(out)["snr"]) == 1
    (tmp_path / "a.inf").unlink()
    assert "needs a.inf" in lunfit("search", series, "--out", out, status=2).output
