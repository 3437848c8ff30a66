"""The raw-data kernels use vector instructions, and are right without wide ones too."""

import os
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

from lunfit_kernels.jit import inner_kernel
from lunfit_kernels.raw import boxcar, dedispersion, injection, pulse_fit, scaling, whitening, words

WORDS, SINGLES, FLOATS = np.zeros(1, "u4"), np.zeros(1, "f4"), np.zeros(1)
ONE, ROWS = np.float32(1), np.zeros((1, 1), "f4")
PULSES = (np.zeros(1, "i8"), ROWS, ROWS, ROWS, FLOATS)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (dedispersion._add_levels, (WORDS, 0, 255, ONE, ONE, SINGLES, SINGLES)),
        (dedispersion._add_floats, (SINGLES, ONE, ONE, SINGLES, SINGLES)),
        (injection._raise_levels, (WORDS, 0, 255, (ONE, ONE, 0, ONE), PULSES, False)),
        (scaling._add_scaled, (WORDS, 0, 255, ONE, SINGLES)),
        (boxcar._count_above, (FLOATS, FLOATS, 1.0)),
        (whitening.clipped_moments, (FLOATS[None], np.zeros((1, 1), bool), FLOATS, FLOATS[None])),
        (pulse_fit._dot, (FLOATS, FLOATS)),
        (pulse_fit._linearise, (FLOATS, FLOATS, FLOATS, np.zeros((5, 1)))),
    ],
)
def test_hot_loops_are_vectorised(function, arguments):
    fresh, signature = inner_kernel(function.py_func), tuple(map(numba.typeof, arguments))
    fresh.compile(signature)
    assert re.search(
        r"= f(add|sub|mul) [a-z ]*<\d+ x (float|double)>", fresh.inspect_llvm(signature)
    )


def check_against_numpy():
    rng = np.random.default_rng(1)
    stored = rng.integers(256, size=(100, 4 * 37), dtype=np.uint8)
    block = np.zeros((37, 128), dtype=np.uint32)
    words.transpose(stored.view(np.uint32), 100, 37, block, 0)
    assert np.array_equal(block[:, :100], stored.view(np.uint32).T)

    leads, weights = rng.integers(20, size=148), rng.random(148, dtype=np.float32)
    series, zero_dm = np.zeros(120, "f4"), np.zeros(100, "f4")
    ones = np.ones(148, "f4")
    levels = 100, block, 8, False, ones[None], 0 * ones
    dedispersion.dedisperse_levels(*levels, weights, 128 * ones, leads, series, zero_dm)
    values = (stored - 128.0) * weights
    expected = np.bincount((np.arange(100)[:, None] + leads).ravel(), values.ravel(), 120)
    assert np.allclose(series, expected, atol=0.01) and np.allclose(
        zero_dm, values.sum(1), atol=0.01
    )


def test_transposing_and_dedispersing_on_this_processor():
    check_against_numpy()


def test_the_same_on_a_generic_processor():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert subprocess.run([sys.executable, __file__], env=environment).returncode == 0


if __name__ == "__main__":
    check_against_numpy()
