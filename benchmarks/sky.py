"""Filterbanks of a nulling pulsar with realistic effects. No code of the product is used.

One seed gives every case the same noise, nulls and pulse brightnesses where it can. Brightness is
the peak of the band-averaged pulse over the noise of one sample.
"""

import struct
from types import SimpleNamespace

import numpy as np

STEP, CHANNELS, RMS, LEVEL = 0.001, 64, 10.0, 100.0
FREQ = 800.0 - 3.125 * np.arange(CHANNELS)  # MHz

DEFAULTS = {
    "seconds": 600.0,  # in all, shared equally by the files
    "period": 0.4973,
    "dm": 41.0,
    "width": 0.005,  # Gaussian sigma, s
    "nulling": 0.5,
    "median": 3.2,  # of the log-normal brightness
    "sigma": 0.5,
    "gamma": None,  # the shape of a gamma distribution, to use in place of the log-normal
    "any_phase": False,  # each file starts at a random phase
    "null_run": 0,  # mean length of a null in rotations; 0 for independent nulls
    "tau": 0.0,  # scattering time at 700 MHz, in widths; goes as nu^-4
    "shape": "single",  # or double, jitter, interpulse
    "separation": 5.0,  # of the double's peaks, in widths
    "interpulse": 0.5,  # its median brightness over the main pulse's
    "width_scatter": 0.0,  # sigma of ln(width)
    "keep_fluence": False,  # with width_scatter: the fluence, not the peak, is independent of width
    "index": 0.0,  # spectral index
    "scintle": None,  # (MHz, s): diffractive scintillation
    "beam": None,  # gain of a Gaussian transit beam at the file's ends
    "noise": (1.0,),  # each file's noise, relative
    "gain": None,  # each file's gain on the source, relative
    "narrow_rfi": 0,  # number of brief narrow-band bursts
    "swept_rfi": 0,  # number of bursts that follow about the source's sweep
    "mains": None,  # (Hz, amplitude over the noise of the band's average)
    "dm_error": 0.0,  # relative error of the DM given to lunfit
    "period_error": 0.0,  # the same for the period
}

CASES = {
    "control": {},
    "control_broad": {"sigma": 0.7},  # ideal pulses still
    "scatter1": {"tau": 1.0},
    "scatter3": {"tau": 3.0},
    "double": {"shape": "double"},
    "double_close": {"shape": "double", "separation": 3.0},
    "jitter": {"shape": "jitter", "width": 0.002, "median": 4.5},
    "widths": {"width_scatter": 0.4},
    "widths_fluence": {"width_scatter": 0.4, "keep_fluence": True},
    "steep": {"index": -3.0},
    "scint_narrow": {"index": -2.0, "scintle": (10.0, 60.0)},
    "scint_slow": {"scintle": (200.0, 150.0)},
    "transit": {"beam": 0.5, "median": 4.0},
    "transit_wide": {"beam": 0.06, "median": 5.0},
    "files_noise": {"noise": (0.7, 1.0, 2.0), "median": 3.6},
    "files_gain": {"noise": (1.0, 1.0, 1.0), "gain": (1.4, 1.0, 0.35), "median": 3.6},
    "rfi_narrow": {"narrow_rfi": 120},
    "rfi_swept": {"swept_rfi": 60},
    "mains": {"mains": (60.0, 0.7)},
    "mains50": {"mains": (50.0, 0.7)},
    "dm_wrong": {"dm_error": 0.03},
    "dm_wrong_high": {"dm": 300.0, "dm_error": 0.03},
    "doppler": {"period_error": 1e-4},
    "period_wrong": {"period_error": 0.01},
    "period_double": {"period_error": 1.0, "nulling": 0.7},
    "interpulse": {"shape": "interpulse"},
    "duty": {"width": 0.025, "median": 2.5},  # FWHM is 12 % of the period
    "duty_high": {"width": 0.045, "median": 2.5, "nulling": 0.2},  # 21 %
    "wide_faint": {"width": 0.020, "period": 1.2131, "seconds": 900.0, "median": 1.6},
    "bright": {"median": 60.0, "sigma": 0.7},
    "steady": {"nulling": 0.0},
    "steady_faint": {"nulling": 0.0, "median": 1.5},
    "steady_double": {"nulling": 0.0, "shape": "double"},
    "steady_scint": {"nulling": 0.0, "scintle": (200.0, 150.0)},
    "steady_transit": {"nulling": 0.0, "beam": 0.06, "median": 5.0},
    "rrat": {"nulling": 0.97},
    "rrat_rfi": {"nulling": 0.97, "narrow_rfi": 120},
    "clustered": {"null_run": 40},
    "faint": {"median": 1.2},
    "sparse": {"nulling": 0.97, "noise": (1.0,) * 30, "any_phase": True},
}
# Several effects at once, at other periods and widths.
CASES |= {
    "transit_clustered": {
        "period": 0.7311,
        "width": 0.008,
        "beam": 0.15,
        "null_run": 25,
        "median": 3.5,
        "nulling": 0.35,
        "period_error": -8e-5,
    },
    "scint_double_rfi": {
        "period": 0.2931,
        "width": 0.003,
        "shape": "double",
        "scintle": (100.0, 80.0),
        "narrow_rfi": 60,
        "median": 4.0,
        "nulling": 0.3,
        "seconds": 400.0,
    },
    "files_ip_mains": {
        "period": 1.1173,
        "width": 0.004,
        "shape": "interpulse",
        "noise": (1.0, 1.5, 0.8),
        "gain": (1.0, 0.6, 1.3),
        "any_phase": True,
        "mains": (50.0, 0.7),
        "nulling": 0.6,
    },
    "gamma_scatter": {
        "period": 0.1873,
        "width": 0.002,
        "gamma": 2.0,
        "tau": 2.0,
        "median": 5.0,
        "seconds": 300.0,
        "nulling": 0.25,
        "period_error": 1e-4,
    },
    "sparse_rfi": {
        "period": 0.8513,
        "nulling": 0.93,
        "noise": (1.0,) * 20,
        "any_phase": True,
        "narrow_rfi": 2,
        "median": 4.0,
    },
    "steady_jitter_transit": {
        "period": 0.6127,
        "nulling": 0.0,
        "shape": "jitter",
        "width": 0.003,
        "median": 5.0,
        "beam": 0.3,
    },
}


def emitting(c, count, rng):
    """Which rotations emit: independently, or as a two-state Markov chain."""
    draw = rng.random(count)
    on = draw >= c.nulling
    if c.null_run:
        to_pulse = 1 / c.null_run
        to_null = to_pulse * c.nulling / (1 - c.nulling)
        for i in range(1, count):
            on[i] = draw[i] >= to_null if on[i - 1] else draw[i] < to_pulse
    return on


def components(c, peak, rng):
    """One rotation's Gaussians as (offset, width, peak)."""
    if c.shape == "double":
        other = c.median * rng.lognormal(0, c.sigma)
        half = c.separation * c.width / 2
        return [(-half, c.width, 0.85 * peak), (half, c.width, 0.7 * other)]
    if c.shape == "interpulse":
        other = c.interpulse * c.median * rng.lognormal(0, c.sigma)
        return [(0.0, c.width, peak), (c.period / 2, c.width, other)]
    if c.shape == "jitter":  # one to three sub-pulses in a window five times as wide
        peaks = [peak] + [peak * rng.uniform(0.3, 1) for _ in range(rng.integers(3))]
        return [(rng.normal(0, 5 * c.width), c.width, p) for p in peaks]
    stretch = rng.lognormal(0, c.width_scatter)
    return [(0.0, c.width * stretch, peak / stretch if c.keep_fluence else peak)]


def scintillation(c, times, rng):
    """Gain by rotation and channel: exponentially distributed, with the given half-power scales."""
    if not c.scintle:
        return np.ones((len(times), CHANNELS))
    rays = 300
    delay = rng.exponential(1 / c.scintle[0], rays)
    rate = rng.normal(0, np.sqrt(np.log(2)) / c.scintle[1], rays)
    field = np.exp(1j * (np.outer(times, rate) + rng.uniform(0, 2 * np.pi, rays))) @ np.exp(
        1j * np.outer(delay, FREQ)
    )
    return np.abs(field) ** 2 / rays


def add_pulse(data, arrival, width, peak, spectrum, dm, tau=0.0):
    """Add a dispersed Gaussian, whose `peak` is that after scattering by tau (s at 700 MHz)."""
    centre = arrival + 4148.808 * dm * (FREQ**-2 - FREQ[0] ** -2)
    offsets = np.arange(-int(5 * width / STEP) - 1, int((5 * width + 14 * tau) / STEP) + 2)
    rows = np.rint(centre / STEP).astype(int) + offsets[:, None]
    shape = np.exp(-0.5 * ((rows * STEP - centre) / width) ** 2)
    if tau:
        tail = np.exp(-np.arange(len(offsets))[:, None] * STEP / (tau * (FREQ / 700) ** -4))
        size = 2 * len(offsets)
        spectra = np.fft.rfft(shape, size, 0) * np.fft.rfft(tail / tail.sum(0), size, 0)
        shape = np.fft.irfft(spectra, size, 0)[: len(offsets)]
        shape /= shape.mean(1).max()
    inside = (rows >= 0) & (rows < len(data))
    columns = np.broadcast_to(np.arange(CHANNELS), rows.shape)
    data[rows[inside], columns[inside]] += (peak * RMS / np.sqrt(CHANNELS) * spectrum * shape)[
        inside
    ]


def add_interference(c, data, rng):
    """Mains and bursts at random times."""
    seconds = len(data) * STEP
    if c.mains:
        hum = np.sin(2 * np.pi * (c.mains[0] + 0.013) * np.arange(len(data)) * STEP)
        data += (c.mains[1] * RMS / np.sqrt(CHANNELS) * hum)[:, None].astype(np.float32)
    narrow, swept = (
        rng.uniform(1, seconds - 1, c.narrow_rfi),
        rng.uniform(1, seconds - 1, c.swept_rfi),
    )
    # 2 to 4 channels, anywhere in the band, sigma 2 to 10 ms, about 8 times their noise.
    for time in narrow:
        span = rng.integers(2, 5)
        first = rng.integers(CHANNELS - span + 1)
        spectrum = np.zeros(CHANNELS)
        spectrum[first : first + span] = np.sqrt(CHANNELS)
        add_pulse(
            data,
            time,
            rng.uniform(0.002, 0.010),
            min(rng.lognormal(np.log(8), 0.4), 15),
            spectrum,
            0.0,
        )
    for time in swept:
        add_pulse(
            data,
            time,
            rng.uniform(0.003, 0.008),
            rng.lognormal(np.log(3.5), 0.5),
            1.0,
            c.dm * rng.uniform(0.9, 1.1),
        )


def write_filterbank(path, data, mjd):
    def text(word):
        return struct.pack("<i", len(word)) + word.encode()

    header = text("HEADER_START") + text("source_name") + text("J0000+0000")
    for key, value in {
        "telescope_id": 0,
        "machine_id": 0,
        "data_type": 1,
        "nchans": CHANNELS,
        "nbits": 8,
        "nifs": 1,
    }.items():
        header += text(key) + struct.pack("<i", value)
    for key, value in {
        "fch1": FREQ[0],
        "foff": FREQ[1] - FREQ[0],
        "tstart": mjd,
        "tsamp": STEP,
        "src_raj": 0,
        "src_dej": 0,
    }.items():
        header += text(key) + struct.pack("<d", value)
    data += LEVEL
    path.write_bytes(
        header
        + text("HEADER_END")
        + np.clip(np.rint(data, out=data), 0, 255, out=data).astype("u1").tobytes()
    )


def observe(c, seed, number, path):
    """Write one file, and return its truth."""
    noise, nulls, bright, shapes, sky, rfi, phase = (
        np.random.default_rng([seed, number, k]) for k in range(7)
    )
    seconds = c.seconds / len(c.noise)
    data = noise.standard_normal((int(seconds / STEP), CHANNELS), np.float32)
    data *= RMS * c.noise[number]
    sweep = 4148.808 * c.dm * (FREQ[-1] ** -2 - FREQ[0] ** -2)
    turns = np.arange(
        (phase.random() if c.any_phase else 0.3) * c.period, seconds - sweep, c.period
    )
    on = emitting(c, len(turns), nulls)
    peaks = c.median * bright.lognormal(0, c.sigma, len(turns))
    if c.gamma:
        peaks = c.median * bright.gamma(c.gamma, 1 / c.gamma, len(turns))
    gain = scintillation(c, turns, sky) * FREQ**c.index / np.mean(FREQ**c.index)
    if c.beam:
        gain *= (c.beam ** (2 * turns / seconds - 1) ** 2)[:, None]
    if c.gain:
        gain *= c.gain[number]
    for i in np.flatnonzero(on):
        for offset, width, peak in components(c, peaks[i], shapes):
            add_pulse(data, turns[i] + offset, width, peak, gain[i], c.dm, c.tau * c.width)
    add_interference(c, data, rfi)
    write_filterbank(path, data, 60000.0 + number)
    return {
        "file": str(path),
        "rotations": len(turns),
        "emitted": int(on.sum()),
        "pulse_times": turns[on],
    }


def make(settings, seed, out):
    """Write the files. Returns their paths, the DM and period to give, and the truth."""
    c = SimpleNamespace(**DEFAULTS | settings)
    out.mkdir(parents=True, exist_ok=True)
    files = [observe(c, seed, k, out / f"obs{k}.fil") for k in range(len(c.noise))]
    rotations, emitted = (sum(f[key] for f in files) for key in ("rotations", "emitted"))
    return {
        "paths": [f["file"] for f in files],
        "dm": float(f"{c.dm * (1 + c.dm_error):.6g}"),
        "period": float(f"{c.period * (1 + c.period_error):.9g}"),
        "pulse_times": [f["pulse_times"] for f in files],
        "nulling_fraction": 1 - emitted / rotations,
    }
