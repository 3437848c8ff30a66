import json
import os
import subprocess
import sys

import numpy as np
import pytest

import lunfit_hpc as lf

TABLES = {
    "p.csv": "snr,note\n3,a\n4.5,b\n1,c\n",
    "text.csv": "snr\n3\nbright\n",
    "nan.csv": "snr\n3\nnan\n",
    "curve.csv": "snr,probability\n1,0\n3,1.2\n",
    "all.csv": "injected_snr,detected\n1,1\n2,1\n",
    "none.csv": "injected_snr,detected\n1,0\n2,0\n",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in TABLES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("missing.csv --threshold 2 --obs-time 9", "missing.csv"),
        ("p.csv --column flux --threshold 2 --obs-time 9", "has no column 'flux'"),
        ("text.csv --threshold 2 --obs-time 9", "text.csv:3"),
        ("nan.csv --threshold 2 --obs-time 9", "nan.csv:3"),
        ("p.csv --threshold 20 --obs-time 9", "p.csv: No pulse is above the cut"),
        ("p.csv --threshold 0.5 --obs-time 1 --period 1", "more pulses than rotations"),
        ("p.csv --selection curve.csv --obs-time 9", "curve.csv:3"),
        ("p.csv --injections all.csv --obs-time 9", "all.csv: All of the 2"),
        ("p.csv --injections none.csv --obs-time 9", "none.csv: None of the 2"),
        ("p.csv --obs-time 9", "exactly one selection"),
        ("p.csv --threshold 2 --selection curve.csv --obs-time 9", "both give one"),
        ("p.csv --threshold 2", "--obs-time"),
        ("p.csv --threshold 2 --obs-time 3weeks", "--obs-time cannot be '3weeks'"),
        ("p.csv --threshold 2 --obs-time 9 --period 0", "--period cannot be"),
        ("p.csv --threshold 2 --obs-time 9 --noise nan", "--noise cannot be"),
        ("p.csv --threshold 2 --obs-time 9 --max-pulses 1", "--max-pulses"),
        ("p.csv --threshold 2 --obs-time 9 --prior mu", "NAME=SPEC"),
        ("p.csv --threshold 2 --obs-time 9 --prior sigma=-1", "no chance anywhere"),
        ("p.csv --threshold 2 --obs-time 9 --calibrate", "--calibrate cannot change"),
        ("p.csv --threshold 2 --obs-time 9 --tsys 50", "--gain"),
        ("p.csv --threshold 2 --obs-time 9 --sample-n --engine quadrature", "needs dynesty"),
        ("p.csv --threshold 2 --obs-time 9 --model schechter --engine quadrature", "has 3"),
    ],
)
def test_bad_input_gets_one_message_and_damages_nothing(lunfit, folder, words, complaint):
    (folder / "kept.h5").write_text("an earlier result")
    outcome = lunfit("fit", *words.split(), "--out", "kept.h5", "--json", status=2)
    assert complaint in outcome.stderr and outcome.stderr.count("Error") == 1 and not outcome.stdout
    assert (folder / "kept.h5").read_text() == "an earlier result"


def test_an_input_is_never_the_output(lunfit, folder):
    lunfit("fit", "p.csv", "--threshold", 2, "--obs-time", 9, "--out", "p.csv", status=2)
    assert (folder / "p.csv").read_text() == TABLES["p.csv"]


def test_the_summary_says_what_was_assumed(lunfit, folder):
    radiometer = ["--tsys", 50, "--gain", 1, "--bandwidth", 400, "--tsamp", "1ms"]
    text = lunfit("fit", "p.csv", "--threshold", 2, "--obs-time", "0.5h", *radiometer).stdout
    for fact in (
        "2 used, 1 below the cut",
        "σ_d = 0 (assumed",
        "1800 s, period unknown",
        "0.0559 Jy",
    ):
        assert fact in text


def test_the_demo_finds_its_truth_and_show_repeats_it(lunfit, folder):
    demo = lunfit("demo", "--json")
    document = json.loads(demo.stdout)
    assert demo.stderr.index("the estimate") < demo.stderr.index("if the pulses are log-normal")
    assert document["estimate"]["kind"] == "measurement"
    nulling = document["estimate"]["nulling_fraction"]
    assert nulling["lower95"] < 0.7 < nulling["upper95"] and not document["warnings"]
    shown = lunfit("show", "lunfit-demo/result.h5", "--json", "--samples", "s.csv")
    assert json.loads(shown.stdout) == document
    header, *rows = (folder / "s.csv").read_text().splitlines()
    assert header.startswith("model,weight,mu,sigma,N")
    assert sum(float(row.split(",")[1]) for row in rows) == pytest.approx(1)


def fitted(lunfit, *words):
    return lunfit.json("fit", *words, "--obs-time", "1h", "--fixed-selection")


def test_options_apply_to_a_stored_selection_as_to_its_injections(lunfit, folder):
    lunfit("simulate", "--param", "mu=1", "--param", "sigma=0.5", "--n-total", 500, "--out", ".")
    lunfit("selection", "injections.csv", "--method", "forward", "--out", "s.h5")
    changes = ["--noise", 0.3, "--cut", 2.5]
    stored = fitted(lunfit, "pulses.csv", "--selection", "s.h5", *changes)
    table = ["--injections", "injections.csv", "--method", "forward"]
    assert stored == fitted(lunfit, "pulses.csv", *table, *changes)
    assert fitted(lunfit, "pulses.csv", *table[:2], "--unit", "snr") == fitted(
        lunfit, "pulses.csv", *table[:2]
    )


def test_injections_made_for_other_pulses_are_noticed(lunfit, folder):
    rows = [f"{t / 4},{int(t > 9 + i % 3)},1.5" for t in range(30) for i in range(9)]
    (folder / "i.csv").write_text("\n".join(["injected_snr,detected,width_ms", *rows]))
    for header, width, code in (
        ("snr", 13, "variable_width"),
        ("fluence", 1.5, "unit_mismatch"),
        ("snr", 1.5, None),
    ):
        (folder / "w.csv").write_text(f"{header},width_ms\n" + f"5,{width}\n" * 4)
        codes = {w["code"] for w in fitted(lunfit, "w.csv", "--injections", "i.csv")["warnings"]}
        assert codes & {"variable_width", "unit_mismatch"} == {code} - {None}


def test_a_simulation_keeps_its_selections_unit(lunfit, folder):
    levels = np.linspace(0.005, 0.08, 20)
    made = lf.simulate_injections(lf.Selection.from_threshold(0.03, noise=0.004), levels, 50)
    lf.Selection.from_injections(made.injected, made.detected, made.measured, unit="Jy").save(
        "s.h5"
    )
    source = "--model exponential --param k=20 --n-total 900"
    lunfit("simulate", *source.split(), "--selection", "s.h5", "--out", ".")
    document = fitted(
        lunfit, "pulses.csv", "--injections", "injections.csv", "--model", "exponential"
    )
    count = document["averaged"]["N"]
    assert document["unit"] == "Jy" and count["lower95"] < 900 < count["upper95"]


def test_a_terminal_without_unicode(folder):
    flags = "--threshold", "2", "--obs-time", "9"
    words = sys.executable, "-m", "lunfit_hpc", "fit", "p.csv", *flags
    printed = subprocess.check_output(words, env=os.environ | {"PYTHONIOENCODING": "latin-1"})
    assert b"sigma_d = 0" in printed
