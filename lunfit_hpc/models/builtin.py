"""The built-in luminosity functions g(t), for true brightness t > 0.

Default priors are for t in units of the prior scale, which is 1 for S/N. Those of `lognormal` and
`exponential` are the paper's (Dong et al. 2024, table 2).
"""

from lunfit_hpc.models.density import CompiledDensity
from lunfit_hpc.models.model import Model

_LOG_MEDIAN, _LOG_WIDTH = "normal(0,4)", "invgamma(1.938,1)"
_BRIGHTNESS, _BRIGHT_END = "lognormal(0.5,2)", "lognormal(2,2)"
_FALLING_INDEX = "uniform(1.1,8)"

BUILTIN_MODELS = (
    # ln t is Normal(μ, σ).
    Model(
        "lognormal",
        CompiledDensity("lognormal"),
        {"mu": _LOG_MEDIAN, "sigma": _LOG_WIDTH},
        scaling={"mu": "log"},
        labels={"mu": r"$\mu$", "sigma": r"$\sigma$"},
    ),
    # k exp(−k t)
    Model(
        "exponential",
        CompiledDensity("exponential"),
        {"k": "invgamma(1,1)"},
        scaling={"k": "inverse"},
        labels={"k": "$k$"},
    ),
    # Normal(t − mean; sd) / Φ(mean / sd)
    Model(
        "gaussian",
        CompiledDensity("gaussian"),
        {"mean": _BRIGHTNESS, "sd": _BRIGHTNESS},
        scaling={"mean": "linear", "sd": "linear"},
    ),
    # (1 − fraction) gaussian(mean1, sd1) + fraction gaussian(mean2, sd2)
    Model(
        "double-gaussian",
        CompiledDensity("double_gaussian"),
        {
            "mean1": _BRIGHTNESS,
            "sd1": _BRIGHTNESS,
            "mean2": _BRIGHTNESS,
            "sd2": _BRIGHTNESS,
            "fraction": "uniform(0,1)",
        },
        scaling={"mean1": "linear", "sd1": "linear", "mean2": "linear", "sd2": "linear"},
        ordered=("mean1", "mean2"),
        labels={"mean1": "mean$_1$", "sd1": "sd$_1$", "mean2": "mean$_2$", "sd2": "sd$_2$"},
    ),
    # ∝ t^−α above s_min
    Model(
        "power-law",
        CompiledDensity("power_law"),
        {"s_min": _BRIGHTNESS, "alpha": _FALLING_INDEX},
        scaling={"s_min": "linear"},
        breaks=["s_min"],
        labels={"s_min": r"$S_\mathrm{min}$", "alpha": r"$\alpha$"},
    ),
    # ∝ t^−α₁ from s_min to s_break, then ∝ t^−α₂; continuous
    Model(
        "broken-power-law",
        CompiledDensity("broken_power_law"),
        {
            "s_min": _BRIGHTNESS,
            "s_break": _BRIGHT_END,
            "alpha1": "uniform(-2,5)",
            "alpha2": _FALLING_INDEX,
        },
        scaling={"s_min": "linear", "s_break": "linear"},
        breaks=["s_min", "s_break"],
        ordered=("s_min", "s_break"),
        labels={
            "s_min": r"$S_\mathrm{min}$",
            "s_break": r"$S_\mathrm{break}$",
            "alpha1": r"$\alpha_1$",
            "alpha2": r"$\alpha_2$",
        },
    ),
    # ∝ t^−α exp(−t / s_star) above s_min
    Model(
        "schechter",
        CompiledDensity("schechter", spare_column=True),
        {"s_min": _BRIGHTNESS, "s_star": _BRIGHT_END, "alpha": "uniform(-2,5)"},
        scaling={"s_min": "linear", "s_star": "linear"},
        breaks=["s_min"],
        labels={"s_min": r"$S_\mathrm{min}$", "s_star": "$S_*$", "alpha": r"$\alpha$"},
    ),
    # (1 − fraction) lognormal(μ₁, σ₁) + fraction lognormal(μ₂, σ₂)
    Model(
        "double-lognormal",
        CompiledDensity("double_lognormal"),
        {
            "mu1": _LOG_MEDIAN,
            "sigma1": _LOG_WIDTH,
            "mu2": _LOG_MEDIAN,
            "sigma2": _LOG_WIDTH,
            "fraction": "uniform(0,1)",
        },
        scaling={"mu1": "log", "mu2": "log"},
        ordered=("mu1", "mu2"),
        labels={
            "mu1": r"$\mu_1$",
            "sigma1": r"$\sigma_1$",
            "mu2": r"$\mu_2$",
            "sigma2": r"$\sigma_2$",
        },
    ),
    # ∝ lognormal(μ, σ) up to s_tail ≥ e^μ, then ∝ t^−α; continuous
    Model(
        "lognormal-tail",
        CompiledDensity("lognormal_tail"),
        {"mu": _LOG_MEDIAN, "sigma": _LOG_WIDTH, "s_tail": _BRIGHT_END, "alpha": _FALLING_INDEX},
        scaling={"mu": "log", "s_tail": "linear"},
        breaks=["s_tail"],
        ordered=("mu", "s_tail"),
        labels={
            "mu": r"$\mu$",
            "sigma": r"$\sigma$",
            "s_tail": r"$S_\mathrm{tail}$",
            "alpha": r"$\alpha$",
        },
    ),
)
