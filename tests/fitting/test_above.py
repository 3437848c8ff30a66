"""The rate and slope above a brightness: against direct calculations, and against known truth."""

import csv
import json
from collections import defaultdict

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lunfit_hpc as lf
from benchmarks import width_sources
from benchmarks.repeaters import SHAPES, TELESCOPES, Telescope, observe
from benchmarks.validate_rates import score
from lunfit_hpc.report.result import result_html
from lunfit_hpc.results.intervals import LEVELS
from tests.helpers import codes

QUICK = {"models": "exponential", "checks": False}
STEP = lf.Selection.from_threshold(1.0)
# 160 pulses, of which next to none are missed.
BRIGHT = stats.lognorm(0.5, scale=np.exp(2)).ppf((np.arange(160) + 0.5) / 160)


def power_law(count, seed=0, start=1.0):
    return start * np.random.default_rng(seed).random(count) ** (-1 / 1.5)


def direct(measured, lowest, hours, noise=0.0):
    """The maximum-likelihood rate and α of a power law above `lowest`, and the error of α."""
    s = np.array([each for each in measured if each >= lowest]) / lowest
    if noise == 0:
        alpha = 1 + len(s) / np.log(s).sum()
        return len(s) / hours, alpha, (alpha - 1) / np.sqrt(len(s))
    z = np.linspace(-7, 7, 141)
    true, weights = s[:, None] + z * noise / lowest, stats.norm.pdf(z)

    def seen(alpha):
        def chance(t):
            return (alpha - 1) * t**-alpha * stats.norm.sf(1, t, noise / lowest)

        return integrate.quad(chance, 0.25, 3, points=[1])[0] + 3 ** (1 - alpha)

    def cost(alpha):
        density = (alpha - 1) * np.where(true > 0.25, np.abs(true) ** -alpha, 0) @ weights
        return -np.log(density / seen(alpha)).sum()

    alpha = optimize.minimize_scalar(cost, bounds=(1.05, 8)).x
    curvature = (cost(alpha + 0.01) + cost(alpha - 0.01) - 2 * cost(alpha)) / 1e-4
    return len(s) / seen(alpha) / hours, alpha, curvature**-0.5


@pytest.mark.parametrize("count", [2, 7, 300, 100_000])
def test_a_complete_sample_has_the_exact_intervals(count):
    pulses = power_law(count, start=2.0)
    above = lf.fit([*pulses, 1.5], STEP, obs_time=7200, above=2, **QUICK).above
    levels = list(LEVELS.values())
    slope = 1 + stats.gamma.ppf(levels, count) / np.log(pulses / 2).sum()
    assert list(vars(above.slope).values()) == pytest.approx(
        slope, abs=0.03 * (slope[2] - slope[0])
    )
    rate = [count / 2, *stats.gamma.ppf(levels[1:], count + 0.5) / 2]
    assert list(vars(above.rate_per_hour).values()) == pytest.approx(rate, rel=1e-5)
    assert (above.brightness, above.n_pulses) == (2, count)


def test_noise_is_allowed_for_as_in_a_direct_calculation():
    rng, telescope = np.random.default_rng(1), Telescope(noise=0.17)
    pulses = observe("power law 4", [telescope], 2000, rng).brightness
    above = lf.fit(pulses, telescope.selection(), obs_time=3600, above=1, **QUICK).above
    rate, alpha, error = direct(pulses, 1.0, 1.0, telescope.noise)
    assert above.slope.median == pytest.approx(alpha, abs=0.15 * error)
    assert above.slope.upper - above.slope.lower == pytest.approx(2 * error, rel=0.05)
    assert above.rate_per_hour.lower95 < rate < above.rate_per_hour.upper95 < len(pulses)


def test_the_default_is_where_the_selection_is_complete_whatever_the_model(telescope):
    pulses = lf.simulate_pulses("lognormal", [1, 0.5], telescope, n_detected=200).brightness
    above = lf.fit(pulses, telescope, obs_time=3600).above
    assert 0.95 <= telescope.true_recovery(above.brightness) < 0.955
    assert above == lf.fit(pulses, telescope, obs_time=3600, **QUICK).above


def test_the_summary_tells_the_sources_rate_from_n_over_t(lunfit, tmp_path):
    np.savetxt(tmp_path / "rate.csv", BRIGHT, "%.2f", header="Fluence (Jy ms)", comments="")
    words = ["fit", tmp_path / "rate.csv", "--threshold", 1, "--obs-time", "3h"]
    text = lunfit(*words, "--model", "lognormal", "--out", tmp_path / "r.h5").stdout
    assert "rate above 1 Jy ms is 53.3 +4.4 −4.1 per hour" in " ".join(text.split())
    assert "does not describe these pulses" in text and "cumulative slope" in text

    result = lf.load(tmp_path / "r.h5")
    assert result.estimate.rate_per_hour.median == pytest.approx(160 / 3)
    assert result.summary().strip() == text.strip()
    table, page = lf.latex_table(result), result_html(result)
    assert r"${53.3}^{+4.4}_{-4.1}$" in table and "no power law" in table
    assert "The source, above 1 Jy ms" in page
    assert "53.33" not in text + table + page


def test_a_catalogue_gives_each_source_its_own_brightness(lunfit, tmp_path):
    pulses = power_law(100)
    np.savetxt(tmp_path / "p.csv", pulses, header="fluence_jy_ms", comments="")
    (tmp_path / "c.csv").write_text("source,pulses,above\na,p.csv,2\nb,p.csv,\nc,p.csv,1e5\n")
    options = ["--threshold", 1, "--obs-time", "2h", "--model", "exponential", "--no-plots"]
    lunfit("survey", tmp_path / "c.csv", "--out", tmp_path / "out", *options)
    rows = list(csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines()))
    for row, lowest in zip(rows, (2, 1), strict=False):
        rate, alpha, error = direct(pulses, lowest, 2)
        assert float(row["above_brightness"]) == lowest
        assert float(row["above_rate_per_hour"]) == pytest.approx(rate)
        assert float(row["above_slope"]) == pytest.approx(alpha, abs=0.15 * error)
    assert float(rows[2]["above_rate_per_hour_at_most"]) == pytest.approx(np.log(20) / 2)
    lunfit("report", tmp_path / "out", "--out", tmp_path / "page.html")
    assert "≤ 1.50" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("pulses", "above", "expected"),
    [
        (BRIGHT, 2, ["not_a_power_law"]),
        (BRIGHT, None, []),
        (stats.pareto(1.5).ppf(np.arange(200) / 200), 0.2, ["rate_extrapolated"]),
        (np.round(stats.pareto(1.5, scale=6.5).ppf(np.arange(2000) / 2000 + 1e-4)), 6.5, []),
    ],
)
def test_a_chosen_brightness_is_warned_of(pulses, above, expected):
    result = lf.fit(pulses, STEP, obs_time=3600, above=above, **QUICK)
    assert [c for c in codes(result) if c in ("not_a_power_law", "rate_extrapolated")] == expected


@pytest.mark.parametrize("above", [0, -1, np.inf, np.nan, "bright", 1e-4])
def test_an_impossible_brightness_is_refused(above):
    with pytest.raises(lf.InputError, match="above"):
        lf.fit(BRIGHT, STEP, obs_time=3600, above=above, **QUICK)


@pytest.mark.parametrize(
    ("pulses", "selection", "rate"),
    [
        ([5.0] * 20, lf.Selection.from_threshold(5), 20),
        (
            stats.norm(100, 0.5).ppf(np.arange(1, 501) / 501),
            lf.Selection.from_threshold(5, noise=0.5),
            500,
        ),
        (1e37 * BRIGHT, lf.Selection.from_threshold(1e37), 160),
        (BRIGHT, lf.Selection.from_threshold(0), 160),
        (BRIGHT, lf.Selection.from_curve([1, 2], [0.5, 0.5]), 320),
    ],
)
def test_awkward_pulses_and_selections_give_the_plain_rate(pulses, selection, rate):
    result = lf.fit(pulses, selection, obs_time=3600, **QUICK)
    assert result.above.rate_per_hour.median == pytest.approx(rate, rel=1e-3)
    json.dumps(result.to_dict(), allow_nan=False)


def test_the_selections_error_widens_a_rate_at_the_threshold_only():
    def width(error, above):
        fitted = lf.fit(
            power_law(2000), STEP, obs_time=3600, selection_error=error, above=above, **QUICK
        )
        return fitted.above.rate_per_hour.upper - fitted.above.rate_per_hour.lower

    assert width(0.1, 1) > 1.5 * width(0, 1)
    assert width(0.1, 2) == pytest.approx(width(0, 2))


def test_a_fit_of_widths_counts_the_narrow_pulses_that_were_lost():
    rng = np.random.default_rng(2)
    selection = width_sources.selection(width_sources.WIDTHS, 20, rng)
    snr, width = width_sources.pulses(6000, rng)
    options = {"models": "lognormal", "fixed_selection": True, "checks": False}
    above = lf.fit(snr, selection, width_ms=width, obs_time=3600, above=2.5, **options).above
    truth = 6000 * stats.lognorm(0.45, scale=np.exp(1.3)).sf(2.5)
    assert above.n_pulses < 0.85 * truth
    assert above.rate_per_hour.median == pytest.approx(truth, rel=0.08)


NOISY, SOFT = [TELESCOPES["noise"]], [TELESCOPES["soft"]]


@pytest.mark.parametrize(
    ("shape", "telescopes", "pulses", "brightness", "nights", "variation", "least"),
    [
        ("power law 2.5", SOFT, 15, None, 1, "steady", 0.95),
        ("power law 4", SOFT, 400, 1.0, 1, "steady", 0.95),
        ("log-normal", SOFT, 1500, 1.0, 1, "steady", 0.95),
        ("power law 2.5", NOISY, 300, None, 3, "steady", 0.95),
        ("power law 1.8", NOISY, 20, None, 40, "steady", 0.95),
        ("power law 1.8", [*NOISY, Telescope(threshold=3)], 300, 1.3, 6, "steady", 0.95),
        ("power law 1.8", NOISY, 400, None, 15, "log-normal 1", 0.93),
        ("exponential", NOISY, 400, None, 15, "on 30 %", 0.95),
    ],
)
def test_the_intervals_cover(shape, telescopes, pulses, brightness, nights, variation, least):
    rng, count = np.random.default_rng(3), 120
    scores = [
        score(observe(shape, telescopes, pulses, rng, nights, variation), shape, brightness)
        for _ in range(count)
    ]
    # Each bound is passed by chance under once in 1,000 tries.
    for name in ("rate", "slope") if shape.startswith("power law") else ("rate",):
        short, long = np.mean([each[name] for each in scores if name in each], axis=0)
        assert 0.51 < short < 0.91 and long >= stats.binom.ppf(5e-4, count, least) / count
    differ, rejected = (
        np.mean([each.get(k, 0) for each in scores]) for k in ("differ", "rejected")
    )
    assert differ < 0.06 if variation == "steady" else differ > 0.9
    assert rejected < 0.06 if shape.startswith("power law") else rejected > 0.6


def test_nights_that_differ_are_not_blamed_on_the_model():
    groups = [lf.Group(f"night{n}", lf.Selection.from_threshold(1), 3600) for n in (1, 2, 3)]
    names = np.where(np.arange(160) % 8, "night2", "night1")
    result = lf.fit(BRIGHT, groups, group=names, models="lognormal", unit="Jy ms")
    assert codes(result) == ["rates_differ"] and "rate differs" in result.verdict
    rates = [each.rate_above_per_hour for each in result.group_summaries.values()]
    assert [rate.median for rate in rates] == pytest.approx([20, 140, 0])
    assert rates[2].upper95 == pytest.approx(3.69, abs=0.01)
    mean, error = result.above.rate_per_hour, stats.sem([20, 140, 0])
    assert mean.median == pytest.approx(160 / 3) and mean.upper - mean.lower > 2 * error
    assert result.rate_variation.scatter == pytest.approx(error * 3**0.5 / mean.median, rel=0.01)


def test_a_busy_night_at_a_high_threshold_does_not_flatten_the_slope():
    quantiles = stats.pareto(1.5).ppf((np.arange(300) + 0.5) / 300)
    groups = [
        lf.Group(name, lf.Selection.from_threshold(x), 3600) for name, x in (("a", 1), ("b", 3))
    ]
    pulses, names = np.append(quantiles, 3 * quantiles), np.repeat(["a", "b"], 300)
    result = lf.fit(pulses, groups, group=names, models=["flexible", "power-law"], above=1)
    assert "rates_differ" in codes(result) and "poor_fit" not in codes(result)
    assert result.models["power-law"].parameters["alpha"].median == pytest.approx(2.5, abs=0.03)
    assert result.above.slope.median == pytest.approx(2.5, abs=0.03)
    busy = result.group_summaries["b"].rate_above_per_hour
    assert busy.median == pytest.approx(300 / SHAPES["power law 2.5"].sf(0.75), rel=0.1)


def agrees(above, rate, alpha, error):
    slope = above["slope"]
    assert above["rate_per_hour"]["median"] == pytest.approx(rate, rel=0.02)
    # The median of a skewed posterior lies below its peak, by a third of a pulse.
    assert slope["median"] == pytest.approx(alpha, abs=0.2 * error)
    assert slope["upper"] - slope["lower"] == pytest.approx(2 * error, rel=0.06)


@pytest.mark.parametrize(
    ("dish", "hours", "threshold", "noise"),
    [
        ("o8", 315.18, 18.0, 0),
        ("o8", 315.18, 18.0, 1.2),
        ("st", 568.37, 71.4, 0),
        ("wb", 199.01, 24.4, 0),
    ],
)
def test_three_dishes_agree_with_a_direct_calculation(
    lunfit, shared, dish, hours, threshold, noise
):
    path, fluences = shared / "data/frb/frb20201124a_three_dishes.csv", defaultdict(float)
    for row in csv.DictReader(path.read_text().splitlines()):
        if row["dish"] == dish and (dish == "st" or row["src"] == "spc"):
            fluences[row["id"]] += float(row["fluence_jyms"])
    words = ["--where", f"dish={dish}", *(["--where", "src=spc"] if dish != "st" else [])]
    words += ["--merge-by", "id", "--column", "fluence_jyms", "--obs-time", f"{hours}h"]
    words += ["--threshold", threshold, "--noise", noise, "--above", threshold, "--json"]
    above = json.loads(lunfit("fit", path, *words).stdout)["above"]
    agrees(above, *direct(fluences.values(), threshold, hours, noise))


def test_fast_with_its_log_agrees_with_a_direct_calculation(lunfit, shared):
    bursts, log = (shared / f"data/frb/frb20201124a_fast_{name}.csv" for name in ("bursts", "log"))
    fluences = defaultdict(float)
    for row in csv.DictReader(bursts.read_text().splitlines()):
        fluences[row["session_date"], row["burst_no"]] += float(row["fluence_mjy_ms"])
    nights = list(csv.DictReader(log.read_text().splitlines()))
    words = ["--groups", log, "--column", "fluence_mjy_ms", "--threshold", 100, "--above", 1000]
    words += ["--merge-by", "session_date", "--merge-by", "burst_no", "--json"]
    document = json.loads(lunfit("fit", bursts, *words).stdout)

    hours = sum(float(night["duration_s"]) for night in nights) / 3600
    agrees(document["above"], *direct(fluences.values(), 1000, hours))
    assert document["n_outside_observations"] == 0
    for night, group in zip(nights, document["groups"].values(), strict=True):
        date = night["date_ut"].replace("-", "")
        count = sum(day == date and each >= 1000 for (day, _), each in fluences.items())
        rate = 3600 * count / float(night["duration_s"])
        assert group["rate_above_per_hour"]["median"] == pytest.approx(rate)
    assert {"rates_differ", "not_a_power_law"} <= {each["code"] for each in document["warnings"]}
    assert document["estimate"]["fit_p_value"] > 0.01


def test_an_exact_count_is_not_rounded_into_another():
    bright = stats.lognorm(0.3, scale=50).ppf((np.arange(1581) + 0.5) / 1581)
    text = lf.fit(bright, STEP, obs_time=3600, models="lognormal", checks=False).summary()
    assert "N = 1,581" in text and "1,580" not in text


@pytest.mark.filterwarnings("error")
def test_pulses_that_span_a_hundred_decades_do_not_overflow():
    pulses = np.exp(np.linspace(1, 300, 30))
    above = lf.fit(pulses, STEP, obs_time=3600, models="lognormal").above
    assert above.rate_per_hour.median == pytest.approx(30, rel=0.02)
    assert above.slope.median == pytest.approx(1 + 30 / np.log(pulses).sum(), abs=1e-3)
