"""Pulse stacks in each format, written here from the formats' definitions."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.hints import NO_HINTS
from lunfit_hpc.io.tables.rotations import read_rotations
from lunfit_hpc.io.telescope.stacks import read_stack, stack_format
from tests.helpers import codes

PERIOD, BINS = 0.5, 32
FREQUENCIES = np.linspace(400, 300, 6)


def pulses(rows=30, seed=0, peak=12):
    """A stack without noise, whose pulses are one bin wide, and a third of whose rows are nulls."""
    rng = np.random.default_rng(seed)
    stack = np.zeros((rows, BINS))
    stack[:, peak] = rng.uniform(20, 60, rows) * (rng.random(rows) > 1 / 3)
    return stack


def write_archive(path, cube, *, weights=None, rows=None, seconds=PERIOD, dedispersed=0, **keys):
    """Fold-mode PSRFITS from (rows, polarisations, channels, bins), scaled profile by profile."""
    count, n_pol, n_chan, n_bins = cube.shape
    offsets, scales = cube.mean(axis=3), np.ptp(cube, axis=3) / 30_000 + 1e-30
    data = np.rint((cube - offsets[..., None]) / scales[..., None]).astype(np.int16)
    columns = {
        "TSUBINT": ("D", np.broadcast_to(seconds, count)),
        "OFFS_SUB": ("D", (np.arange(count) + 0.5) * np.median(seconds)),
        "DAT_FREQ": (f"{n_chan}D", np.tile(FREQUENCIES[:n_chan], (count, 1))),
        "DAT_WTS": (f"{n_chan}E", np.ones((count, n_chan)) if weights is None else weights),
        "DAT_OFFS": (f"{n_pol * n_chan}E", offsets.reshape(count, -1)),
        "DAT_SCL": (f"{n_pol * n_chan}E", scales.reshape(count, -1)),
        "DATA": (f"{data[0].size}I", data),
    }
    kept = slice(None) if rows is None else rows
    dims = {"DATA": f"({n_bins},{n_chan},{n_pol})"}
    table = fits.BinTableHDU.from_columns(
        [fits.Column(n, f, array=a[kept], dim=dims.get(n)) for n, (f, a) in columns.items()],
        name="SUBINT",
    )
    table.header.update({"NPOL": n_pol, "NCHAN": n_chan, "NBIN": n_bins, "DM": 0.0} | keys)
    history = {"DEDISP": ("I", dedispersed), "NBIN": ("I", n_bins), "TBIN": ("D", PERIOD / n_bins)}
    history = [fits.Column(name, form, array=[value]) for name, (form, value) in history.items()]
    primary = fits.PrimaryHDU()
    primary.header.update(FITSTYPE="PSRFITS", OBS_MODE="PSR", SRC_NAME="J0000+0000")
    units = [primary, fits.BinTableHDU.from_columns(history, name="HISTORY"), table]
    fits.HDUList(units).writeto(path, overwrite=True)
    return str(path)


def observed(stack, n_pol=1, n_chan=6, seed=1):
    """The stack in every channel and polarisation, on baselines of their own, with faint noise."""
    rng = np.random.default_rng(seed)
    shape = (len(stack), n_pol, n_chan)
    return (
        stack[:, None, None]
        + rng.uniform(0, 500, (*shape, 1))
        + rng.normal(0, 0.01, (*shape, BINS))
    )


@pytest.mark.parametrize(
    ("kind", "n_pol", "factor"),
    [("INTEN", 1, 1), ("AABB", 2, 2), ("AABBCRCI", 4, 2), ("IQUV", 4, 1)],
)
def test_an_archive_gives_total_intensity(tmp_path, kind, n_pol, factor):
    path = write_archive(tmp_path / "a", observed(pulses(), n_pol), POL_TYPE=kind)
    stack = read_stack(path)
    assert stack.values == pytest.approx(factor * pulses(), abs=0.05)
    assert (stack.period, stack.source) == (PERIOD, "J0000+0000")


@pytest.mark.parametrize("across_rows", [True, False])
@pytest.mark.parametrize("dm", [3.0, 20.0, 70.0])
def test_each_pulse_is_dedispersed_into_its_own_rotation(tmp_path, dm, across_rows):
    truth, cube = pulses(60), observed(np.zeros((60, BINS)))
    delays = dm / 2.41e-4 * (FREQUENCIES**-2 - 400.0**-2) / PERIOD * BINS
    for channel, delay in enumerate(np.rint(delays).astype(int)):
        cube[:, 0, channel] += np.roll(truth, delay, axis=None if across_rows else 1)
    values = read_stack(write_archive(tmp_path / "a", cube, DM=dm)).values
    assert values[:-3] == pytest.approx(truth[:-3], abs=0.05)
    done = write_archive(tmp_path / "b", observed(truth), DM=dm, dedispersed=1)
    assert read_stack(done).values == pytest.approx(truth, abs=0.05)


def test_zapped_deleted_and_partial_rows_are_missing(tmp_path):
    cube, weights, seconds = observed(pulses()), np.ones((30, 6)), np.full(30, PERIOD)
    weights[:, 2], weights[5], weights[7, 0], weights[9, 1:], seconds[0] = 0, 0, 0, 0, 0.2
    cube[:, :, 2, 20] = cube[7, :, 0, 3] = 1e4  # interference, where the weights are 0
    path = write_archive(
        tmp_path / "a", cube, weights=weights, seconds=seconds, rows=np.arange(30) != 20
    )
    expected = pulses()
    expected[[0, 5, 9, 20]] = np.nan
    assert read_stack(path).values == pytest.approx(expected, abs=0.05, nan_ok=True)


def test_refusals_name_the_remedy(tmp_path):
    def refusal(path):
        with pytest.raises(InputError) as caught:
            read_stack(str(path))
        assert str(caught.value).startswith(str(path))
        return str(caught.value)

    cube, path = observed(pulses()), tmp_path / "a"
    assert "20 rotations" in refusal(write_archive(path, cube, seconds=10.0))
    assert "dspsr -s" in refusal(path)
    assert "single profile" in refusal(write_archive(path, cube[:1]))
    assert "--dm" in refusal(write_archive(path, cube, DM="*"))
    assert "NPOL × NCHAN" in refusal(write_archive(path, cube, NBIN=64))
    assert "every row is zapped" in refusal(write_archive(path, cube, weights=np.zeros((30, 6))))
    path.write_bytes(path.read_bytes()[:-5000])
    assert "truncated" in refusal(path)
    path.write_bytes(bytes(range(256)) * 20)
    assert "psrconv" in refusal(path)
    for array, complaint in ((np.ones(64), "single profile"), (np.ones((9, 4, 64)), "Dedisperse")):
        np.save(tmp_path / "a.npy", array)
        assert complaint in refusal(tmp_path / "a.npy")


def test_real_files(shared):
    folder = shared / "data/stacks"
    assert read_stack(str(folder / "j1559_PT0266_1661.txt")).values.shape == (62, 512)
    for name, remedy in (
        ("b1855_one_profile.sm", "dspsr -s"),
        ("one_profile.pdv", "dspsr -s"),
        ("timer_archive.ar", "psrconv"),
    ):
        with pytest.raises(InputError, match=remedy):
            read_stack(str(folder / name))
    for path in [*(shared / "data/raw").iterdir(), shared / "data/nulling/j1559_parkes.csv"]:
        assert stack_format(str(path)) is None, path


def as_text(rows, style, first_bin=1, separator=" "):
    lines = []
    if style == "pdv":
        lines.append(f"File: a.ar Src: J0 Nsub: {len(rows)} Nch: 1 Npol: 1 Nbin: {rows.shape[1]}")
    for number, row in enumerate(rows.tolist()):
        if style == "sigproc":
            lines.append(f"# 60000.0 {number / 2:.7f} 0.5000 1 1400.0 30.0 {len(row)} 7 1 J0")
        elif style == "one label" and not number:
            lines.append("#52343")
        start = [number, 0] if style == "pdv" else []
        lines += [separator.join(map(str, [*start, i, x])) for i, x in enumerate(row, first_bin)]
    return "\n".join(lines) + "\n"


STYLES = st.sampled_from(["pdv", "sigproc", "one label", "bare"])


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(2, 6), st.integers(8, 20)),
    style=STYLES,
    first_bin=st.integers(0, 1),
    separator=st.sampled_from([" ", "\t", "   ", ","]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    packed=st.booleans(),
)
def test_text_reads_back_however_it_is_saved(
    tmp_path_factory, shape, style, first_bin, separator, ending, encoding, packed
):
    rows, path = (
        np.random.default_rng(shape).normal(size=shape),
        tmp_path_factory.getbasetemp() / "s",
    )
    content = as_text(rows, style, first_bin, separator).replace("\n", ending).encode(encoding)
    path.write_bytes(gzip.compress(content) if packed else content)
    assert read_stack(str(path)).values == pytest.approx(rows, rel=1e-6)


@settings(max_examples=60)
@given(style=STYLES, place=st.floats(0, 1), length=st.integers(0, 40), text=st.text(max_size=4))
def test_damaged_text_is_refused_or_keeps_its_bins(tmp_path_factory, style, place, length, text):
    whole = as_text(np.random.default_rng(0).normal(size=(5, 12)), style)
    cut, path = int(place * len(whole)), tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(whole[:cut] + text + whole[cut + length :], "utf-8")
    try:
        outcome = read_stack(str(path)).values.shape[1] == 12
    except InputError as error:
        outcome = str(error).startswith(str(path))
    assert outcome


@pytest.mark.parametrize(("second", "factor"), [(1.0, 2), (-0.3, 1)])
def test_pdv_with_channels_and_polarisations(tmp_path, second, factor):
    cube = np.random.default_rng(0).normal(0, 0.01, (30, 2, BINS, 4))
    cube += pulses()[:, None, :, None] * [1, second, 0, 0]
    lines = ["# File: a.ar Src: J0 Nsub: 30 Nch: 2 Npol: 4 Nbin: 32 RMS: 1"]
    for row, channel, index in np.ndindex(cube.shape[:3]):
        lines += ["MJD(mid): 60000.1 Tsub: 0.500 Freq: 400.000 BW: 20"] * (index == 0)
        lines.append(" ".join(map(str, [row, channel, index, *cube[row, channel, index], 0, 0])))
    (path := tmp_path / "a.txt").write_text("\n".join(lines))
    stack = read_stack(str(path), period=0.5)
    assert stack.values == pytest.approx(factor * pulses(), abs=0.1)
    assert codes(stack) == ["channels_added"]
    with pytest.raises(InputError, match="dspsr -s"):
        read_stack(str(path), period=0.05)


def test_an_array_is_a_stack_unless_it_is_a_table(tmp_path):
    rows, path = np.random.default_rng(0).normal(size=(30, BINS)), str(tmp_path / "a.npy")
    rows[4], rows[6], rows[-1, 20:] = 0, np.nan, 0
    np.save(path, rows[:, None, None])
    assert np.flatnonzero(np.isnan(read_stack(path).values).all(axis=1)).tolist() == [4, 6, 29]
    assert stack_format(path, named_columns=True) is None
    np.save(path, rows[:, :2])
    assert stack_format(path) is None


@pytest.mark.parametrize("axis", [None, 1], ids=["cut through the pulse", "turned row by row"])
def test_a_pulse_at_the_edge_of_the_rows_stays_whole(tmp_path, axis):
    truth = pulses(60) + 0.6 * pulses(60, peak=11)
    noise = np.random.default_rng(1).normal(0, 0.1, truth.shape)
    np.save(tmp_path / "a.npy", np.roll(truth, -12, axis) + noise)
    energies = read_stack(tmp_path / "a.npy").values.sum(axis=1)
    assert energies[1:-1] == pytest.approx(truth.sum(axis=1)[1:-1], abs=4)


def test_a_stack_is_never_read_as_energies(tmp_path):
    (path := tmp_path / "a.csv").write_text("".join(f'"{i % 16}";"0,{i}"\n' for i in range(64)))
    with pytest.raises(InputError, match="counts up in ones"):
        read_rotations([str(path)], None, None, NO_HINTS)


def test_zapped_rows_of_a_table_are_missing(tmp_path):
    def missing(text):
        (path := tmp_path / "a.csv").write_text(text)
        return np.isnan(read_rotations([str(path)], None, None, NO_HINTS).on).tolist()

    assert missing("on,off,zapped\n3,1,0\n9,4,1\n0,0,0\n,,0\n") == [False, True, True, True]
    with pytest.raises(InputError, match="csv:3"):
        missing("on,off\n3,1\n,2\n")
