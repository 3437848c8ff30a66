"""exp, log and sin in plain arithmetic. Numba's own call libm for each number; these vectorise."""

import math

import numpy as np
from llvmlite import ir

from lunfit_kernels.lanes import Code, elementwise

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_2 = math.log(2)
_TWO_52 = 2.0**52
_TWO_52_BITS = 0x4330000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_WHOLE, _REAL = ir.IntType(64), ir.DoubleType()
# The polynomial through e^r at nine Chebyshev points of |r| ≤ ln 2 / 2, lowest power first.
_POINTS = np.cos(np.pi * (np.arange(9) + 0.5) / 9) * _LOG_2 / 2
_EXP_SERIES = np.linalg.solve(np.vander(_POINTS, increasing=True), np.exp(_POINTS)).tolist()
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]


@elementwise
def exp(x: Code) -> Code:
    """e^x to 2 parts in 1e12. It is 0 below −709 and for NaN, and stops rising at 709."""
    bounded = x.choose(">", -1023 * _LOG_2, x, -1023 * _LOG_2)
    bounded = bounded.choose("<", 709.0, bounded, 709.0)
    # Adding 2^52 rounds to a whole number, and leaves the exponent's bits at the low end.
    rounded = bounded * (1 / _LOG_2) + (_TWO_52 + 1023)
    r = bounded - (rounded - (_TWO_52 + 1023)) * _LOG_2
    r2, c = r * r, _EXP_SERIES
    # Even and odd terms apart: two short chains of dependent operations instead of one long one.
    even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * c[8])))
    odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * c[7]))
    return (even + r * odd) * rounded.reinterpreted(_WHOLE).emit("shl", 52).reinterpreted(_REAL)


@elementwise
def log(x: Code) -> Code:
    """ln x to 1e-15, for a positive, finite and normal x."""
    bits = x.reinterpreted(_WHOLE).emit("add", _ONE_BITS - _SQRT_HALF_BITS)
    power = bits.emit("lshr", 52).emit("or_", _TWO_52_BITS).reinterpreted(_REAL) - (_TWO_52 + 1023)
    mantissa = bits.emit("and_", 2**52 - 1).emit("add", _SQRT_HALF_BITS).reinterpreted(_REAL)
    z = (mantissa - 1) / (mantissa + 1)
    z2 = z * z
    high = 1 / 9 + z2 * (1 / 11 + z2 * (1 / 13 + z2 * (1 / 15 + z2 * (1 / 17))))
    series = 1 + z2 * (1 / 3 + z2 * (1 / 5 + z2 * (1 / 7 + z2 * high)))
    # floor keeps fast-math from adding the small terms to 2^52 before that is taken off.
    return power.call("floor") * _LOG_2 + 2 * z * series


@elementwise
def sin(x: Code) -> Code:
    """sin x to 1e-13, for |x| ≤ π / 2."""
    square = x * x
    series = square * _SINE_SERIES[-1]
    for coefficient in _SINE_SERIES[-2:0:-1]:
        series = square * (series + coefficient)
    return x + x * series


@elementwise
def log_add(a: Code, b: Code) -> Code:
    """ln(e^a + e^b); either or both may be −inf."""
    return a.choose(">", b, a, b) + log(1 + exp((a - b).call("fabs") * -1))
