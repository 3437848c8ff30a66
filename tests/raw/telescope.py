"""Files for the raw-data tests, written with none of the product's code."""

import itertools
import struct

import numpy as np

_FORMATS = {"tsamp": "d", "tstart": "d", "fch1": "d", "foff": "d", "refdm": "d", "signed": "b"}
_FORMATS |= {"src_raj": "d", "src_dej": "d"}
_COUNTS_PER_SIGMA = {1: 1, 2: 1, 4: 2.5, 8: 20, 16: 900}


def text(word):
    return struct.pack("<i", len(word)) + word.encode()


def header(extra=b"", **keys):
    usual = {"telescope_id": 0, "machine_id": 0, "data_type": 1, "nifs": 1, "tstart": 60000.0}
    body = b"".join(
        text(key) + struct.pack("<" + _FORMATS.get(key, "i"), value)
        for key, value in (usual | keys).items()
    )
    return text("HEADER_START") + extra + body + text("HEADER_END")


class Sky:
    """Gaussian noise of unit variance in each cell, to which things are added."""

    def __init__(self, seconds, channels=32, tsamp=1e-3, seed=0, ascending=False):
        self.tsamp, self.rng = tsamp, np.random.default_rng(seed)
        self.frequencies = np.linspace(800, 500, channels)[:: -1 if ascending else 1]
        self.data = self.rng.standard_normal((round(seconds / tsamp), channels), dtype=np.float32)
        self.clock = np.arange(len(self.data)) * tsamp

    def pulse(self, time, snr, dm=0.0, width=0.01, channels=slice(None)):
        """`snr` is the peak over the noise of a band-averaged 1 ms sample."""
        delays = dm / 2.41e-4 * (self.frequencies**-2 - 800.0**-2)
        height = snr / np.sqrt(len(delays) * round(1e-3 / self.tsamp))
        rows = slice(
            *np.searchsorted(self.clock, (time - 6 * width, time + delays.max() + 6 * width))
        )
        profile = np.exp(-0.5 * ((self.clock[rows, None] - time - delays) / width) ** 2)
        self.data[rows, channels] += height * profile[:, channels]
        return self

    def levels(self, nbits):
        if nbits == 32:
            return (1000 + 10 * self.data).astype("<f4")
        scaled = np.floor(self.data * _COUNTS_PER_SIGMA[nbits]) + 2 ** (nbits - 1)
        return scaled.clip(0, 2**nbits - 1).astype("<u2" if nbits == 16 else "u1")

    def write(self, path, nbits=8, samples=None, **keys):
        samples = self.levels(nbits) if samples is None else samples
        if nbits < 8:
            bits = np.unpackbits(samples[..., None], axis=2, count=nbits, bitorder="little")
            samples = np.packbits(bits.reshape(len(bits), -1), axis=1, bitorder="little")
        first, second = self.frequencies[:2]
        layout = {"nchans": len(self.frequencies), "fch1": first, "foff": second - first}
        keys = layout | {"nbits": nbits, "tsamp": self.tsamp} | keys
        path.write_bytes(header(**keys) + samples.tobytes())
        return path


def write_scan(folder, sky, cuts, nbits=8, samples=None, stem="scan", **keys):
    """The sky as consecutive filterbanks, cut before each of the spectra `cuts`."""
    samples, edges = sky.levels(nbits) if samples is None else samples, [0, *cuts, None]
    return [
        sky.write(
            folder / f"{stem}_{number}.fil",
            nbits,
            samples[first:last],
            tstart=60000 + first * sky.tsamp / 86400,
            **keys,
        )
        for number, (first, last) in enumerate(itertools.pairwise(edges))
    ]


def write_psrfits(path, sky, nbits=8, polarisations="AA+BB", signed=False, dead=()):
    """Search mode, with scales and offsets that differ by row, polarisation and channel.

    Returns the path, and the total intensity that the file's numbers stand for.
    """
    from astropy.io import fits

    npol = {"AA+BB": 1, "AABB": 2, "AABBCRCI": 4, "IQUV": 4}[polarisations]
    summed, per_row, nchan = 2 if "AABB" in polarisations else 1, 200, len(sky.frequencies)
    rows = len(sky.data) // per_row
    voltage = 3 * sky.rng.standard_normal((rows, per_row, npol, nchan))
    voltage[:, :, :summed] = sky.data[: rows * per_row].reshape(rows, per_row, 1, nchan)
    gains = _COUNTS_PER_SIGMA[nbits] * sky.rng.uniform(0.8, 1, (rows, 1, npol, nchan))
    half = 2 ** (nbits - 1)
    levels = np.floor(voltage * gains).clip(-half, half - 1) + (0 if signed else half)
    middle = (0 if signed else half) - 0.5
    scales = (1 / gains).astype("f4")
    offsets = (50 - middle * scales).astype("f4")
    weights = np.tile(~np.isin(np.arange(nchan), dead), (rows, 1))
    intensity = (levels * scales + offsets)[:, :, :summed].sum(axis=2) * weights[:, None]

    stored = levels.astype(int).astype("i2" if nbits == 16 else "u1").reshape(rows, -1)
    if nbits < 8:  # the first sample goes in a byte's highest bits
        bits = np.unpackbits(stored[..., None], axis=2)[..., -nbits:]
        stored = np.packbits(bits.reshape(rows, -1), axis=1)
    shape = nchan, npol, per_row * min(nbits, 8) // 8
    seconds, code = per_row * sky.tsamp, "I" if nbits == 16 else "B"
    columns = [
        fits.Column("TSUBINT", "D", array=np.full(rows, seconds)),
        fits.Column("OFFS_SUB", "D", array=(np.arange(rows) + 0.5) * seconds),
        fits.Column("DAT_FREQ", f"{nchan}D", array=np.tile(sky.frequencies, (rows, 1))),
        fits.Column("DAT_WTS", f"{nchan}E", array=weights),
        fits.Column("DAT_OFFS", f"{nchan * npol}E", array=offsets.reshape(rows, -1)),
        fits.Column("DAT_SCL", f"{nchan * npol}E", array=scales.reshape(rows, -1)),
        fits.Column(
            "DATA",
            f"{stored.shape[1]}{code}",
            dim=str(shape),
            array=stored.reshape(rows, *shape[::-1]),
        ),
    ]
    subint, primary = fits.BinTableHDU.from_columns(columns, name="SUBINT"), fits.PrimaryHDU()
    subint.header.update(NPOL=npol, POL_TYPE=polarisations, NCHAN=nchan, NBITS=nbits)
    subint.header.update(TBIN=sky.tsamp, NSBLK=per_row, SIGNINT=int(signed), ZERO_OFF=0)
    primary.header.update(FITSTYPE="PSRFITS", OBS_MODE="SEARCH", SRC_NAME="J0000+00")
    primary.header.update(STT_IMJD=60000, STT_SMJD=43200, STT_OFFS=0.25)
    fits.HDUList([primary, subint]).writeto(path)
    return path, intensity.reshape(-1, nchan)


_INF = """\
 Data file name without suffix          =  {stem}
 Telescope used                         =  GBT
 Instrument used                        =  VEGAS
 Object being observed                  =  J0000+00
 J2000 Right Ascension (hh:mm:ss.ssss)  =  00:00:00.0000
 J2000 Declination     (dd:mm:ss.ssss)  =  00:00:00.0000
 Data observed by                       =  unset
 Epoch of observation (MJD)             =  60000.000000000000000
 Barycentered?           (1 yes, 0 no)  =  0
 Number of bins in the time series      =  {count}
 Width of each time series bin (sec)    =  {tsamp}
 Any breaks in the data? (1 yes, 0 no)  =  0
 Type of observation (EM band)          =  Radio
 Beam diameter (arcsec)                 =  900
 Dispersion measure (cm-3 pc)           =  {dm}
 Central freq of low channel (MHz)      =  500
 Total bandwidth (MHz)                  =  320
 Number of channels                     =  32
 Channel bandwidth (MHz)                =  10
 Data analyzed by                       =  unset
 Any additional notes:
"""


def write_series(path, sky, dm):
    """The band's mean, labelled as dedispersed at `dm`: a .tim, or a .dat with its .inf."""
    series = sky.levels(32).mean(axis=1).astype("<f4")
    if path.suffix == ".tim":
        keys = {"data_type": 2, "nchans": 1, "nbits": 32, "fch1": 800.0, "refdm": dm}
        path.write_bytes(header(tsamp=sky.tsamp, **keys) + series.tobytes())
    else:
        series.tofile(path.with_suffix(".dat"))
        description = _INF.format(stem=path.stem, count=len(series), tsamp=sky.tsamp, dm=dm)
        path.with_suffix(".inf").write_text(description)
    return path


def rfifind_mask(
    path, channels, seconds, zapped, always=(), whole=(), order="<", mjd=60000.0, band=(500, 800)
):
    """`zapped` has a list of channels for each interval, counted from the lowest frequency."""
    numbers = [channels, len(zapped), round(seconds * 1e3), len(always), *always]
    numbers += [len(whole), *whole, *map(len, zapped)]
    numbers += [channel for some in zapped if len(some) < channels for channel in some]
    width = (band[1] - band[0]) / (channels - 1)
    floats = struct.pack(f"{order}6d", 10, 4, mjd, seconds, band[0], width)
    path.write_bytes(floats + struct.pack(f"{order}{len(numbers)}i", *numbers))
    return path
