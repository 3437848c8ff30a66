"""The built-in luminosity functions, in the form that `density.py` describes.

Each is compiled when its model is first used. `lunfit_hpc.models.builtin` gives their equations.
"""

import math

from lunfit_kernels.arrays import Floats
from lunfit_kernels.elementary import LOG_SQRT_2PI, log_add
from lunfit_kernels.jit import inline_kernel
from lunfit_kernels.special import log_normal_cdf, log_power_integral, log_upper_gamma

# t e^−t is lopsided in ln t; it is as hard to integrate as a Gaussian of this width.
_CUT_OFF_WIDTH = 0.5


def lognormal(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    mu, sigma = theta[0], theta[1]
    if not (abs(mu) < math.inf and 0 < sigma < math.inf):
        return -1
    height, scale = -math.log(sigma) - LOG_SQRT_2PI, math.sqrt(0.5) / sigma
    for i in range(size):
        out[i] = height - ((u[i] - mu) * scale) ** 2
    marks[0], marks[1] = mu, sigma
    return 1


def exponential(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    k = theta[0]
    if not 0 < k < math.inf:
        return -1
    log_k = math.log(k)
    for i in range(size):
        out[i] = log_k + u[i] - k * t[i]
    marks[0], marks[1] = -log_k, _CUT_OFF_WIDTH
    return 1


@inline_kernel
def _gaussian_height(mean: float, sd: float) -> float:
    return -math.log(sd) - LOG_SQRT_2PI - log_normal_cdf(mean / sd)


@inline_kernel
def _gaussian_landmark(mean: float, sd: float) -> tuple[float, float]:
    root = math.sqrt(mean * mean + 4 * sd * sd)
    peak = (mean + root) / 2 if mean > 0 else 2 * sd * sd / (root - mean)
    # The bright side is the steeper one in ln t.
    return math.log(peak), sd / (peak + 2.5 * sd)


def gaussian(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    mean, sd = theta[0], theta[1]
    if not (abs(mean) < math.inf and 0 < sd < math.inf):
        return -1
    height = _gaussian_height(mean, sd)
    for i in range(size):
        out[i] = height + u[i] - 0.5 * ((t[i] - mean) / sd) ** 2
    marks[0], marks[1] = _gaussian_landmark(mean, sd)
    return 1


@inline_kernel
def _is_mixture(theta: Floats) -> bool:
    widths_valid = 0 < theta[1] < math.inf and 0 < theta[3] < math.inf
    return widths_valid and -math.inf < theta[0] <= theta[2] < math.inf and 0 <= theta[4] <= 1


def double_gaussian(
    theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats
) -> int:
    if not _is_mixture(theta):
        return -1
    mean1, sd1, mean2, sd2, fraction = theta[0], theta[1], theta[2], theta[3], theta[4]
    height1 = math.log1p(-fraction) + _gaussian_height(mean1, sd1)
    height2 = math.log(fraction) + _gaussian_height(mean2, sd2)
    for i in range(size):
        faint = height1 - 0.5 * ((t[i] - mean1) / sd1) ** 2
        out[i] = u[i] + log_add(faint, height2 - 0.5 * ((t[i] - mean2) / sd2) ** 2)
    marks[0], marks[1] = _gaussian_landmark(mean1, sd1)
    marks[2], marks[3] = _gaussian_landmark(mean2, sd2)
    return 2


def double_lognormal(
    theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats
) -> int:
    if not _is_mixture(theta):
        return -1
    mu1, sigma1, mu2, sigma2, fraction = theta[0], theta[1], theta[2], theta[3], theta[4]
    height1 = math.log((1 - fraction) / sigma1) - LOG_SQRT_2PI
    height2 = math.log(fraction / sigma2) - LOG_SQRT_2PI
    for i in range(size):
        faint = height1 - 0.5 * ((u[i] - mu1) / sigma1) ** 2
        out[i] = log_add(faint, height2 - 0.5 * ((u[i] - mu2) / sigma2) ** 2)
    marks[0], marks[1], marks[2], marks[3] = mu1, sigma1, mu2, sigma2
    return 2


def power_law(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    s_min, alpha = theta[0], theta[1]
    if not (0 < s_min < math.inf and 1 < alpha < math.inf):
        return -1
    start, height = math.log(s_min), math.log(alpha - 1)
    for i in range(size):
        out[i] = height + (1 - alpha) * (u[i] - start) if t[i] >= s_min else -math.inf
    marks[0], marks[1] = start, 0.0
    return 1


def broken_power_law(
    theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats
) -> int:
    s_min, s_break, alpha1, alpha2 = theta[0], theta[1], theta[2], theta[3]
    if not (0 < s_min <= s_break < math.inf and abs(alpha1) < math.inf and 1 < alpha2 < math.inf):
        return -1
    start, knee = math.log(s_min), math.log(s_break)
    height = -log_add(log_power_integral(alpha1 - 1, knee - start), -math.log(alpha2 - 1))
    for i in range(size):
        alpha = alpha1 if u[i] < knee else alpha2
        out[i] = height + (1 - alpha) * (u[i] - knee) if t[i] >= s_min else -math.inf
    marks[0], marks[1], marks[2], marks[3] = start, 0.0, knee, 0.0
    return 2


def schechter(theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats) -> int:
    s_min, s_star, alpha = theta[0], theta[1], theta[2]
    if not (0 < s_min < math.inf and 0 < s_star < math.inf and abs(alpha) < math.inf):
        return -1
    # The normalisation costs more than a short call's points, so it is kept beside θ.
    if math.isnan(theta[3]):
        theta[3] = -log_upper_gamma(1 - alpha, s_min / s_star)
    knee, height = math.log(s_star), theta[3]
    for i in range(size):
        value = height + (1 - alpha) * (u[i] - knee) - t[i] / s_star
        out[i] = value if t[i] >= s_min else -math.inf
    rise = max(1 - alpha, 1.0)
    marks[0], marks[1] = math.log(s_min), 0.0
    marks[2], marks[3] = knee + math.log(rise), _CUT_OFF_WIDTH / math.sqrt(rise)
    return 2


def lognormal_tail(
    theta: Floats, t: Floats, u: Floats, size: int, out: Floats, marks: Floats
) -> int:
    mu, sigma, s_tail, alpha = theta[0], theta[1], theta[2], theta[3]
    body_valid = abs(mu) < math.inf and 0 < sigma < math.inf
    if not (
        body_valid and math.exp(mu) <= s_tail < math.inf and s_tail > 0 and 1 < alpha < math.inf
    ):
        return -1
    join = math.log(s_tail)
    z, height = (join - mu) / sigma, -math.log(sigma) - LOG_SQRT_2PI
    height -= log_add(log_normal_cdf(z), height - 0.5 * z * z - math.log(alpha - 1))
    for i in range(size):
        body = height - 0.5 * ((min(u[i], join) - mu) / sigma) ** 2
        out[i] = body + (1 - alpha) * max(u[i] - join, 0.0)
    marks[0], marks[1], marks[2], marks[3] = mu, sigma, join, 0.0
    return 2
