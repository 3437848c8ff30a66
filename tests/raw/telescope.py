"""Files for the raw-data tests, written with none of the product's code."""

import csv
import struct

import numpy as np

_FORMATS = {"tsamp": "d", "tstart": "d", "fch1": "d", "foff": "d", "refdm": "d", "signed": "b"}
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


def rfifind_mask(path, channels, seconds, zapped, always=(), whole=(), order="<", tsamp=1e-3):
    """`zapped` has a list of channels for each interval, counted from the lowest frequency."""
    numbers = [channels, len(zapped), round(seconds / tsamp), len(always), *always]
    numbers += [len(whole), *whole, *map(len, zapped)]
    numbers += [channel for some in zapped if len(some) < channels for channel in some]
    floats = struct.pack(f"{order}6d", 10, 4, 60000.1, seconds, 500, 9.677)
    path.write_bytes(floats + struct.pack(f"{order}{len(numbers)}i", *numbers))
    return path


def table(path):
    """A CSV file's columns: numbers where they can be, with NaN for blanks."""
    with path.open(newline="") as stream:
        names, *rows = csv.reader(stream)
    columns = {}
    for index, name in enumerate(names):
        cells = [row[index] for row in rows]
        try:
            columns[name] = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            columns[name] = np.array(cells)
    return columns


def codes(document):
    return [warning["code"] for warning in document["warnings"]]
