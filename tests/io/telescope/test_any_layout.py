"""One sky in random legal layouts gives the same pulses; a damaged file never gives a traceback."""

import numpy as np
import pytest
from click.testing import CliRunner

from lunfit_hpc.cli import lunfit as command
from tests.helpers import table
from tests.io.telescope.layouts import MJD, psrfits, quantised, sigproc
from tests.raw.telescope import Sky, write_series

pytest.importorskip("sigpyproc")
TIMES, SNR, START = np.array([0.7, 1.9, 3.05]), 7, 3700.25  # s; the last is after the MJD


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def observed(rng, summed, others, seconds=4):
    """Values by time, polarisation and channel, of which the first `summed` add up to the sky."""
    ascending, channels, streams = pick(rng, False, True), pick(rng, 40, 48, 64), []
    for index in range(summed + others):
        sky = Sky(seconds, channels, seed=rng.integers(1 << 30), ascending=ascending)
        # The other products hold pulses too, at times that must not be found.
        for time in TIMES + 0.3 * (index >= summed):
            sky.pulse(time, SNR / summed**0.5, 30, 0.005)
        streams.append(sky.data)
    return np.stack(streams, axis=1), sky.frequencies


def random_psrfits(rng, folder, seconds=4):
    kind, summed, others = pick(
        rng, ("AA+BB", 1, 0), ("AA", 1, 0), ("AABB", 2, 0), ("AABBCRCI", 2, 2), ("IQUV", 1, 3)
    )
    values, frequencies = observed(rng, summed, others, seconds)
    nbits, per_row = pick(rng, 1, 2, 4, 8, 8, 16, 32), pick(rng, 40, 125, 250, 500)
    signed = nbits == 16 or (nbits == 8 and pick(rng, False, True))
    n_rows, (_, npol, nchan) = len(values) // per_row, values.shape
    # The digitiser's gain and level change with each row, and the file's scales undo that.
    rows = values.reshape(n_rows, per_row, npol, nchan)
    shape = (n_rows, 1, pick(rng, 1, npol), nchan)
    gains, shifts = rng.uniform(0.7, 1, shape), rng.uniform(-1, 1, shape) * (nbits > 2)
    gains = gains if nbits > 2 else np.ones(shape)
    numbers, counts, zero = quantised(gains * (rows + shifts), nbits, signed)
    stated_zero = pick(rng, 0, zero) if zero > 0 else 0
    scales = 1 / (gains * counts)
    offsets = 50 - shifts - (zero - stated_zero) * scales
    weights = rng.random((n_rows, nchan)) > pick(rng, 0, 0.04)
    numbers = np.where(weights[:, None, None], numbers, 0).reshape(values.shape)
    first_row = pick(rng, 0, 3, 900)
    columns = {
        "DAT_FREQ": (pick(rng, "D", "E"), frequencies),
        "DAT_WTS": ("E", weights * pick(rng, 1, 0.3)),
        "DAT_SCL": ("E", scales.reshape(n_rows, -1)),
        "DAT_OFFS": ("E", offsets.reshape(n_rows, -1)),
        "TEL_AZ": pick(rng, None, ("E", [1.0])),
    }
    begins, kept = np.arange(n_rows) * per_row * 1e-3, np.ones(n_rows, dtype=bool)
    match pick(rng, "whole", "dropped", "untimed"):
        case "dropped":
            kept = (begins < 1.2) | (begins >= 1.5)
        case "untimed":
            columns["OFFS_SUB"] = ("D", [0.0])
    scan_start = START - first_row * per_row * 1e-3
    axes = f"{nchan},{npol},{per_row}"
    return psrfits(
        folder / "sky.fits",
        numbers,
        frequencies,
        nbits,
        per_row,
        code=pick(rng, None, "X" if nbits == 1 else "B"),
        first_row=first_row,
        kept=kept,
        columns=columns,
        primary={"STT_SMJD": int(scan_start), "STT_OFFS": scan_start % 1},
        POL_TYPE=kind,
        SIGNINT=1 if signed else pick(rng, 0, "*", None),
        ZERO_OFF=stated_zero * pick(rng, 1, -1) or pick(rng, 0, "*", None),
        NSTOT=pick(rng, None, "*", int(kept.sum()) * per_row - 7),
        TDIM=pick(rng, None, f"({axes})", f"(1,{axes})"),
    )


def random_sigproc(rng, folder, seconds=4):
    nbits = pick(rng, 1, 2, 4, 8, 8, 16, 32)
    values, frequencies = observed(rng, *pick(rng, (1, 0), (1, 0), (2, 0), (2, 2)), seconds)
    signed = nbits in (8, 16) and pick(rng, False, True)
    return sigproc(
        folder / "sky.fil",
        quantised(values, nbits, signed)[0],
        frequencies,
        nbits,
        order=pick(rng, "<", "<", ">"),
        table=pick(rng, False, False, True),
        tstart=MJD + START / 86400,
        signed=pick(rng, 1, -1) if signed else pick(rng, None, 1),
        source_name=pick(rng, None, "", "J0000+00"),
        nsamples=pick(rng, None, 0, len(values)),
    )


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("write", [random_psrfits, random_sigproc])
def test_any_layout_gives_the_same_pulses_at_the_same_mjd(lunfit, tmp_path, write, seed):
    path = write(np.random.default_rng(seed), tmp_path)
    lunfit("search", path, "--dm", 30, "--out", tmp_path / "p.csv")
    pulses = table(tmp_path / "p.csv")
    assert (pulses["mjd"] - MJD) * 86400 == pytest.approx(START + TIMES, abs=0.003, rel=0)
    assert 0.55 * SNR < pulses["snr"].mean() < 1.2 * SNR  # one bit loses a third


def series(rng, folder, seconds):
    return write_series(folder / pick(rng, "sky.inf", "sky.tim"), Sky(seconds), 30)


def outcome_of_search(path):
    """Any exception but the command's own exit is raised."""
    out = path.with_name("p.csv")
    words = ["search", str(path), "--dm", "30", "--out", str(out)]
    outcome = CliRunner().invoke(command, words, catch_exceptions=False)
    if outcome.exit_code:
        message = " ".join(outcome.stderr.rpartition("Error: ")[2].split())
        # A task's own exceptions are caught and named, so they would pass for a refusal.
        assert outcome.exit_code == 2 and "sky." in message and "Error" not in message, message
    return outcome


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("write", [random_psrfits, random_sigproc, series])
def test_a_truncated_file_is_refused_or_gives_what_is_left(tmp_path, write, seed):
    rng = np.random.default_rng(seed)
    content = (path := write(rng, tmp_path, 1)).read_bytes()
    for size in np.exp(rng.uniform(0, np.log(len(content) - 30), 8)).astype(int):
        path.write_bytes(content[:size])
        outcome = outcome_of_search(path)
        # Nothing in a filterbank need say how long it is.
        if path.suffix == ".fits" or size < 100:
            causes = ("truncated", "no known format", "cannot be read as PSRFITS")
            assert any(cause in " ".join(outcome.stderr.split()) for cause in causes)
            assert outcome.exit_code == 2


def damaged(rng, content):
    """Change some bytes, mostly of the headers and the first row."""
    content, reach = bytearray(content), pick(rng, 300, 300, len(content))
    if content.startswith(b"SIMPLE"):
        card = 80 * pick(rng, rng.integers(10), 36 + rng.integers(36))
        if pick(rng, False, True):
            words = "0", "-1", "7", "1E300", "1E-300", "99999999999", "-2880", "'text'", "T", ""
            content[card + 10 : card + 30] = pick(rng, *words).rjust(20).encode()
            return content
        reach = pick(rng, 5760, 7000, len(content))
    place, size = rng.integers(min(reach, len(content))), pick(rng, 1, 1, 4, 8, 200)
    content[place : place + size] = pick(rng, rng.bytes(size), bytes(size), b"\xff" * size, b"")
    return content


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("write", [random_psrfits, random_sigproc, series])
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, write, seed):
    rng = np.random.default_rng(seed)
    content = (path := write(rng, tmp_path, 1)).read_bytes()
    assert outcome_of_search(path).exit_code == 0
    for _ in range(20):
        path.write_bytes(damaged(rng, content))
        outcome_of_search(path)
