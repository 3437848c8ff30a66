"""Special functions in log space, accurate far into their tails."""

import math

from lunfit_kernels.elementary import LOG_SQRT_2PI, log
from lunfit_kernels.jit import inline_kernel, kernel
from lunfit_kernels.lanes import if_less

LARGE = 100.0  # from here on, two terms of Stirling's series give ln Γ to 1e-13


@kernel
def log_normal_cdf(z: float) -> float:
    """ln Φ(z)."""
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    w = 1 / (z * z)
    return -0.5 * z * z - math.log(-z) - LOG_SQRT_2PI + math.log1p(w * (-1 + w * (3 - 15 * w)))


@inline_kernel
def log_rising_of_large(x: float, count: float) -> float:
    """`log_rising` for x ≥ `LARGE`, by Stirling's series. A loop over it vectorises."""
    y, r = x + count, count / x
    series = r * (1 - r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r * (1 / 6 - r / 7))))))
    log_ratio = if_less(abs(r), 1e-2, series, log(1 + r))
    stirling = (1 / y - 1 / x) / 12 - (1 / y**3 - 1 / x**3) / 360
    return (x - 0.5) * log_ratio + count * (log(y) - 1) + stirling


@kernel
def log_rising(x: float, count: float) -> float:
    """ln Γ(x + count) − ln Γ(x), without the cancellation that a huge x brings."""
    return math.lgamma(x + count) - math.lgamma(x) if x < LARGE else log_rising_of_large(x, count)


@kernel
def log_choose(total: float, chosen: float) -> float:
    """ln C(total, chosen)."""
    fewer = min(chosen, total - chosen)
    return log_rising(total - fewer + 1, fewer) - math.lgamma(fewer + 1)


@kernel
def log_power_integral(index: float, span: float) -> float:
    """ln ∫ e^(index·u) du from 0 to `span`."""
    x = abs(index) * span
    if x < 1e-12:
        return math.log(span)
    return max(index, 0.0) * span + math.log(-math.expm1(-x) / abs(index))


@kernel
def log_upper_gamma(a: float, x: float) -> float:
    """ln Γ(a, x) for x > 0 and any real a."""
    if x >= max(2.0, a + 1):
        return _log_gamma_fraction(a, x)
    if a >= 1:
        term = total = 1 / a
        for k in range(1, 100_000):
            term *= x / (a + k)
            total += term
            if term < 1e-16 * total:
                break
        return math.lgamma(a) + math.log1p(-total * math.exp(a * math.log(x) - x - math.lgamma(a)))
    # From x to 2 the series of e^−t is integrated term by term, in units of the larger of x^a, 2^a.
    span = math.log(2 / x)
    log_unit = a * math.log(x if a < 0 else 2.0)
    upper, lower = math.exp(a * math.log(2) - log_unit), math.exp(a * math.log(x) - log_unit)
    total = math.exp(_log_gamma_fraction(a, 2.0) - log_unit)
    for k in range(24):
        power = a + k
        if abs(power * span) > 0.1:
            total += (upper - lower) / power
        else:
            total += lower * (math.expm1(power * span) / power if power else span)
        upper, lower = upper * (-2 / (k + 1)), lower * (-x / (k + 1))
    return log_unit + math.log(total)


@kernel
def _log_gamma_fraction(a: float, x: float) -> float:
    """Legendre's continued fraction for ln Γ(a, x), summed from its far end."""
    # The tail is kept as a ratio, so that no division has to wait for the one before.
    numerator, denominator = 0.0, 1.0
    for k in range(int(12 + 70 / x + 4 * math.sqrt(max(a, 0.0))), 0, -1):
        scale = 1 / (x + 2 * k + 1 - a)
        numerator, denominator = k * (k - a) * scale * denominator, denominator - scale * numerator
        if k % 256 == 0:  # before either can overflow
            numerator, denominator = numerator / denominator, 1.0
    tail = numerator / denominator
    return a * math.log(x) - x - math.log(x + 1 - a - tail)
