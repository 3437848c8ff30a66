"""A search of the user's own, in NumPy alone, for 8-bit files of 32 channels from `Sky`.

Usage: own_search.py DM LATE FILE...

The files are searched as one. Each pulse whose whole sweep is in them is reported at three DMs, in
PRESTO's format, with a time that is LATE seconds late.
"""

import sys
from pathlib import Path

import numpy as np

dm, late, paths = float(sys.argv[1]), float(sys.argv[2]), list(map(Path, sys.argv[3:]))
samples = b"".join(path.read_bytes().partition(b"HEADER_END")[2] for path in paths)
data = np.frombuffer(samples, "u1").reshape(-1, 32)
delays = np.rint(dm / 2.41e-4 * (np.linspace(800, 500, 32) ** -2 - 800.0**-2) * 1e3).astype(int)
series = sum(data[d : d + len(data) - delays[-1], c].astype(float) for c, d in enumerate(delays))
snr = np.convolve(series - np.median(series), np.ones(28), "same") / (20 * (32 * 28) ** 0.5)
with paths[0].with_suffix(".singlepulse").open("w") as out:
    print("# DM      Sigma      Time (s)     Sample    Downfact", file=out)
    for i in np.flatnonzero(snr > 10):
        if snr[i] == snr[max(i - 60, 0) : i + 60].max():
            for trial, loss in ((dm - 1, 0.9), (dm, 1), (dm + 1, 0.9)):
                print(trial, round(snr[i] * loss, 2), i / 1e3 + late, i, 28, file=out)
