"""PSRFITS and SIGPROC files in any layout, byte by byte, with none of the product's code.

astropy's tables cannot be used to write them, since it corrects what back ends really write.
"""

import struct

import numpy as np
from astropy.io import fits

TSAMP, MJD = 1e-3, 60000
_KINDS = {"B": "u1", "I": ">i2", "J": ">i4", "E": ">f4", "D": ">f8"}


def pack(numbers, nbits, order=">", bit_order="big"):
    """The bytes of a run of samples. Negative integers become two's complement."""
    numbers = np.ravel(numbers)
    if nbits == 32 and numbers.dtype.kind == "f":
        return numbers.astype(order + "f4").tobytes()
    numbers = numbers.astype(np.int64) % 2**nbits
    if nbits >= 8:
        return numbers.astype(f"{order}u{nbits // 8}").tobytes()
    places = np.arange(nbits)[:: -1 if bit_order == "big" else 1]
    return np.packbits((numbers[:, None] >> places) & 1, bitorder=bit_order).tobytes()


def psrfits(
    path,
    numbers,
    frequencies,
    nbits=8,
    per_row=200,
    code=None,
    first_row=0,
    kept=slice(None),
    bit_order="big",
    columns=None,
    primary=None,
    **cards,
):
    """`numbers[time, polarisation, channel]` go into DATA, and only the `kept` rows are written.

    `columns` gives others as (FITS type, values by row), and a column or card of None is left out.
    """
    numbers = numbers if numbers.ndim == 3 else numbers[:, None]
    n_rows, (_, npol, nchan) = len(numbers) // per_row, numbers.shape
    rows = numbers[: n_rows * per_row].reshape(n_rows, -1)
    usual = {
        "TSUBINT": ("D", [per_row * TSAMP]),
        "OFFS_SUB": ("D", (first_row + np.arange(n_rows)[:, None] + 0.5) * per_row * TSAMP),
        "DAT_FREQ": ("D", frequencies),
        "DAT_WTS": ("E", np.ones(nchan)),
        "DAT_OFFS": ("E", np.zeros(npol * nchan)),
        "DAT_SCL": ("E", np.ones(npol * nchan)),
    }
    formats, cells = {}, []
    for name, column in (usual | (columns or {})).items():
        if column is not None:
            values = np.broadcast_to(column[1], (n_rows, np.shape(column[1])[-1]))
            formats[name] = f"{values.shape[1]}{column[0]}"
            cells.append(np.ascontiguousarray(values, _KINDS[column[0]]).view("u1"))
    cells.append([np.frombuffer(pack(row, nbits, bit_order=bit_order), "u1") for row in rows])
    code = code or {16: "I", 32: "E"}.get(nbits, "B")
    bits = 1 if code == "X" else 8 * np.dtype(_KINDS[code]).itemsize
    formats["DATA"] = f"{8 * len(cells[-1][0]) // bits}{code}"
    body = np.hstack(cells)[kept]

    first = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, "FITSTYPE": "PSRFITS"}
    first |= {"OBS_MODE": "SEARCH", "STT_IMJD": MJD, "STT_SMJD": 0, "STT_OFFS": 0.0}
    second = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": body.shape[1]}
    second |= {"NAXIS2": len(body), "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(formats)}
    for number, (name, form) in enumerate(formats.items(), 1):
        second |= {f"TTYPE{number}": name, f"TFORM{number}": form}
    for key in {"TDIM", "TZERO"} & set(cards):  # those of DATA
        cards[f"{key}{len(formats)}"] = cards.pop(key)
    second |= {"EXTNAME": "SUBINT", "NPOL": npol, "POL_TYPE": "AA+BB", "TBIN": TSAMP, "NBIN": 1}
    second |= {"NBITS": nbits, "NSUBOFFS": first_row, "NCHAN": nchan, "NSBLK": per_row}
    headers = [
        fits.Header([card for card in keys.items() if card[1] is not None]).tostring().encode()
        for keys in (first | (primary or {}), second | cards)
    ]
    path.write_bytes(b"".join(headers) + body.tobytes() + bytes(-body.size % 2880))
    return path


def sigproc(path, numbers, frequencies, nbits=8, order="<", table=False, **keys):
    """`numbers[time, IF, channel]`; with `table`, the header lists every channel's frequency."""
    numbers = numbers if numbers.ndim == 3 else numbers[:, None]

    def text(word):
        return struct.pack(order + "i", len(word)) + word.encode()

    def entry(key, value):
        if isinstance(value, str):
            return text(key) + text(value)
        code = "b" if key == "signed" else "i" if isinstance(value, int) else "d"
        return text(key) + struct.pack(order + code, value)

    usual = {"data_type": 1, "tstart": float(MJD), "tsamp": TSAMP, "nbits": nbits}
    usual |= {"nifs": numbers.shape[1], "nchans": numbers.shape[2]}
    listed = b""
    if table:
        listed = text("FREQUENCY_START") + entry("nchans", usual.pop("nchans"))
        listed += b"".join(entry("fchannel", f) for f in frequencies) + text("FREQUENCY_END")
    elif len(frequencies) > 1:
        usual |= {"fch1": frequencies[0], "foff": frequencies[1] - frequencies[0]}
    entries = b"".join(entry(*pair) for pair in (usual | keys).items() if pair[1] is not None)
    header = text("HEADER_START") + listed + entries + text("HEADER_END")
    path.write_bytes(header + pack(numbers, nbits, order, "little"))
    return path


def quantised(values, nbits, signed=False):
    """Numbers for noise of unit variance, their counts per σ, and the number that stands for 0."""
    if nbits == 32:
        return values, 1, 0
    gain, half = {1: 1, 2: 1, 4: 2, 8: 16, 16: 900}[nbits], 2 ** (nbits - 1)
    middle = 0 if signed else half
    return np.floor(values * gain).clip(-half, half - 1).astype(int) + middle, gain, middle - 0.5
