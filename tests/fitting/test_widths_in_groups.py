"""Widths and groups in one fit: two telescopes that lose narrow pulses at different rates."""

import json

import numpy as np
import pytest

import lunfit_hpc as lf
from benchmarks import width_sources as sources
from benchmarks.width_sources import CUT, TRUTH, WIDTHS

N_TOTAL = 4000
# Seconds observed, the common unit per unit of S/N, and the factor by which pulses seem wider.
TELESCOPES = {"large": (2500, 1.0, 1.0), "small": (6000, 1.6, 0.5), "blind": (1500, 500.0, 1.0)}


def observe(name, true_snr, width, rng):
    stretch = TELESCOPES[name][2]
    snr, measured_width, found = sources.observe(true_snr, stretch * width, rng)
    return snr, measured_width / stretch, found


def write(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


@pytest.fixture
def tables(tmp_path, monkeypatch):
    """The pulses of one source, each telescope's injections, and the table of groups."""
    monkeypatch.chdir(tmp_path)
    rng, pulses, groups = np.random.default_rng(1), [], []
    times = np.array([time for time, _, _ in TELESCOPES.values()])
    for name, emitted in zip(
        TELESCOPES, rng.multinomial(N_TOTAL, times / times.sum()), strict=True
    ):
        time, scale, _ = TELESCOPES[name]
        true = rng.lognormal(TRUTH["mu"], TRUTH["sigma"], emitted)
        mean = TRUTH["width_mu"] + TRUTH["width_slope"] * np.log(true / CUT)
        snr, width, found = observe(
            name, true / scale, rng.lognormal(mean, TRUTH["width_sigma"]), rng
        )
        found &= width < max(WIDTHS)  # a fit refuses a wider pulse; about one in ten thousand is
        pulses += [(*pulse, name) for pulse in zip(snr[found], width[found], strict=True)]

        true, width = (
            a.ravel() for a in np.meshgrid(np.geomspace(0.5, 24, 40).repeat(100), WIDTHS)
        )
        snr, measured_width, found = observe(name, true, width, rng)
        write(
            tmp_path / f"{name}.csv",
            "injected_snr,detected,measured_snr,width_ms,measured_width_ms",
            zip(true, found, snr, width, measured_width, strict=True),
        )
        groups.append((name, time, f"{name}.csv", scale))
    write(tmp_path / "pulses.csv", "snr,width_ms,group", pulses)
    write(tmp_path / "groups.csv", "group,obs_time,injections,scale", groups)


def test_the_joint_fit_finds_the_truth_and_groups_alone_do_not(lunfit, tables):
    def fit(*flags):
        words = "fit pulses.csv --groups groups.csv --cut 2 --period 1 --unit S/N --model lognormal"
        outcome = lunfit(*words.split(), "--fixed-selection", "--json", *flags)
        return json.loads(outcome.stdout)["models"]["lognormal"]

    joint = fit("--width", "--out", "result.h5")
    for name, truth in (TRUTH | {"N": N_TOTAL}).items():
        found = joint["parameters"][name]
        four_sigma = found["upper95"] - found["lower95"]
        assert found["median"] == pytest.approx(truth, abs=four_sigma), name
        assert four_sigma < (0.8 if name == "width_slope" else 0.4) * truth, name
    assert joint["fit_p_value"] > 0.001

    stored = lf.load("result.h5")
    assert [group.name for group in stored.groups] == list(TELESCOPES)
    assert len(stored.pulses.width_ms) == len(stored.pulses.group) and "fit" in stored.figures()

    without_widths = fit()["parameters"]["N"]
    assert not without_widths["lower95"] < N_TOTAL < without_widths["upper95"]


def test_two_groups_with_one_selection_are_one_group():
    """Only the chance of each pulse's group, T_j / T, is added to the evidence."""
    rng = np.random.default_rng(2)
    selection = sources.selection(WIDTHS, 50, rng)
    snr, width = sources.pulses(800, rng)
    kept = (snr > CUT) & (width < max(WIDTHS))
    snr, width, is_early = snr[kept], width[kept], rng.random(kept.sum()) < 0.3
    settings = {"width_ms": width, "period": 1, "models": "lognormal", "fixed_selection": True}
    settings["priors"] = {name: TRUTH[name] for name in ("sigma", "width_sigma", "width_slope")}

    groups = [lf.Group("early", selection, 3000), lf.Group("late", selection, 7000)]
    split = lf.fit(snr, groups, group=np.where(is_early, "early", "late"), **settings)
    whole = lf.fit(snr, selection, obs_time=10_000, **settings)
    split, whole = split.models["lognormal"], whole.models["lognormal"]
    shares = np.log(np.where(is_early, 0.3, 0.7)).sum()
    # Pulses are counted in cells of brightness and width, which each group fills for itself.
    assert split.log_evidence == pytest.approx(whole.log_evidence + shares, abs=0.1)
    for name in ("mu", "width_mu", "N"):
        mean, error = whole.samples[name].mean(), whole.samples[name].std()
        assert split.samples[name].mean() == pytest.approx(mean, abs=0.1 * error)
