"""Reports hold the right numbers, keep users' text as text, and work in a browser and in LaTeX."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import as_latex
from lunfit_hpc.report import latex_table
from lunfit_hpc.report.latex import escape
from lunfit_hpc.results.intervals import Bounds
from lunfit_hpc.results.records import Limits
from tests.helpers import read_csv

OLD_SURVEY = Path(__file__).parents[1] / "stored/survey-v1"
HOSTILE = r"""<img src=x onerror="document.title='run'"></script> \input{x} 50% $a_b^c$ & #~ μ"""


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def text_of(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


@pytest.fixture(scope="module")
def result():
    selection = lf.Selection.from_threshold(2, noise=0.4)
    pulses = lf.simulate_pulses("lognormal", {"mu": 1.2, "sigma": 0.4}, selection, n_total=600)
    return lf.fit(
        pulses.brightness, selection, obs_time=1000, period=1, source=HOSTILE, flux_scale=0.05
    )


@pytest.fixture(scope="module")
def survey(lunfit, tmp_path_factory):
    """Five sources: one with a hostile name, one that fails and one without pulses."""
    folder = tmp_path_factory.mktemp("report")
    lunfit("simulate", "catalogue", "--sources", 5, "--silent", 1, "--out", folder)
    catalogue = folder / "catalogue.csv"
    rows = list(csv.reader(catalogue.read_text().splitlines()))
    rows[1][0], rows[2][1] = HOSTILE, "<b>lost.csv"
    with catalogue.open("w", newline="") as stream:
        csv.writer(stream).writerows(rows)
    lunfit("survey", catalogue, "--out", folder / "out", "--no-plots", status=1)
    return folder / "out"


def test_the_page_of_a_result(lunfit, result, tmp_path):
    warned = result.with_warnings([Notice("made_up", "<i>Take care.")])
    warned.save(tmp_path / "result.h5")
    run = lunfit("report", tmp_path, "--out", tmp_path / "page.html", "--json")
    assert json.loads(run.stdout) == {"report": str(tmp_path / "page.html")}
    page = (tmp_path / "page.html").read_text()
    text = text_of(page)
    places = [
        text.index(part)
        for part in (result.verdict[:24], "<i>Take care.", "Figures", "normal(0,4)")
    ]
    assert places == sorted(places)
    assert HOSTILE in text and "<img src=x" not in page
    sources = re.findall(r'(?:src|href)="(.{15})', page)
    assert sources == ["data:image/png;"] * 5  # fit, cumulative, selection and two corners


def test_the_display_in_a_notebook(result):
    display = result._repr_html_()
    count = result.to_dict()["models"]["lognormal"]["parameters"]["N"]["median"]
    assert f"N {count} " in text_of(display).split("ln Z")[1]
    estimate, models = text_of(display).split("If the pulses are log-normal or exponential")
    assert f"from a flexible luminosity function N {result.estimate.N} " in estimate
    assert "ln Bayes ratio 0.00" in models
    assert HOSTILE in text_of(display)
    assert "<script" not in display and "<img" not in display


def test_a_survey_sorts_in_a_browser(lunfit, survey, tmp_path):
    lunfit("report", survey, "--out", page := tmp_path / "page.html")
    clicks = """<script>
        const orders = [];
        for (const column of [1, 1, 0]) {
          document.querySelectorAll(".sortable th button")[column].click();
          orders.push([...document.querySelector(".sortable").tBodies[0].rows]
            .map((row) => row.cells[column].textContent));
        }
        document.body.textContent = JSON.stringify({ orders, images: document.images.length });
    </script>"""
    assert "4 of 5 sources were fitted" in page.read_text()
    assert "<b>lost.csv: cannot be read" in text_of(page.read_text())
    assert re.search(r"0 ≤ \d+ ≥ 0\.9", text_of(page.read_text()))
    page.write_text(page.read_text().replace("</body>", clicks + "</body>"))
    offline = ("quic", "background-networking", "component-update", "sync", "gpu")
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in offline)]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium will not start as root without it
    words = [program("chromium"), *flags, f"--user-data-dir={tmp_path}/profile", "--dump-dom"]
    dom = subprocess.run(
        [*words, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    seen = json.loads(html.unescape(re.search(r"<body[^>]*>(.*)</body>", dom, re.S)[1]))
    with (survey / "summary.csv").open() as stream:
        counts = sorted(int(row["n_detected"]) for row in csv.DictReader(stream) if row["result"])
    rising = [f"{count:,}" for count in counts]
    assert seen["orders"][:2] == [[*rising, ""], [*rising[::-1], ""]]
    assert HOSTILE in seen["orders"][2] and seen["images"] == 1


def test_the_page_of_a_sweep(lunfit, tmp_path):
    (job := tmp_path / "sweep.toml").write_text(
        'repeats = 4\nselection = { threshold = 2, noise = 0.4 }\n[[grid]]\nmodel = "exponential"\n'
        "parameters = { k = [0.5, 1] }\nn_detected = 200\n"
    )
    run = lunfit("sweep", job, "--out", tmp_path, "--no-plots", "--json")
    coverage = json.loads(run.stdout)["grids"][0]["coverage"][0]
    lunfit("report", tmp_path, "--out", page := tmp_path / "page.html")
    text = text_of(page.read_text())
    assert "8 of 8 simulated sources were fitted" in text
    assert "The estimate, from a flexible luminosity function, holds the true N" in text
    assert f"k 8 {100 * coverage['coverage68']:.1f} ±" in text
    assert "<img" in page.read_text() and "n_detected = 200" in text


def test_the_latex_table(result):
    table, document = latex_table(result).replace("${", "$"), result.to_dict()
    assert f"Detections & ${document['n_detected']}$" in table
    rows = [
        table.index(f"\n{label} & {as_latex(str(interval))}".replace("${", "$"))
        for label, interval in (
            ("$N$", result.estimate.N),
            ("$N$ (lognormal)", result.models["lognormal"].parameters["N"]),
            ("$N$ (averaged)", result.averaged.N),
        )
    ]
    assert rows == sorted(rows) and "the estimate, from a flexible luminosity function" in table
    assert r"$\mu$ for Jy (lognormal) & $-1." in table
    assert escape(r"\a_b{c}%") == r"\textbackslash{}a\_b\{c\}\%"


@pytest.mark.parametrize(
    ("kind", "count", "nulling"),
    [("measurement", None, None), ("no_nulling", None, "≤ 0.062"), ("limit", "≥ 938", "≤ 0.062")],
)
def test_the_kind_and_not_the_verdict_decides_what_is_quoted(result, kind, count, nulling):
    limits = Limits(Bounds(938, 1000), Bounds(0, 0.062), Bounds(3376.8, 3600))
    changed = replace(result, estimate=replace(result.estimate, kind=kind), limits=limits)
    count, nulling = count or result.estimate.N, nulling or result.estimate.nulling_fraction
    assert f"N {count} nulling fraction {nulling} rate" in text_of(changed._repr_html_())
    assert f"\nNulling fraction & {as_latex(str(nulling))}" in latex_table(changed)


def test_a_survey_of_the_first_release_is_reported(lunfit, tmp_path):
    lunfit("report", OLD_SURVEY, "--out", page := tmp_path / "page.html")
    text = text_of(page.read_text())
    assert "For 2 of them the data give only a limit. For 1 the nulling fraction is" in text
    for row in (r"bright \d+ \d+ [+±]", r"steady \d+ \d+ [^≤≥]*≤ 0", r"faint \d+ ≥", "silent 0 ≤"):
        assert re.search(row, text)
    assert "from the models" in text and "flexible" not in text
    assert "from the models" in latex_table(lf.load(OLD_SURVEY / "results/faint.h5"))


@pytest.mark.parametrize("old", [False, True], ids=["flexible", "models"])
def test_the_weights_of_the_samples(lunfit, result, tmp_path, old):
    result = lf.load(OLD_SURVEY.with_name("result-v1.h5")) if old else result
    result.save(tmp_path / "result.h5")
    lunfit("show", tmp_path / "result.h5", "--samples", tmp_path / "samples.csv")
    rows = read_csv(tmp_path / "samples.csv")
    assert (rows[0]["model"] == "flexible") != old
    counts = np.array([int(row["N"]) for row in rows])
    for column, count in (("estimate_weight", result.estimate.N), ("weight", result.averaged.N)):
        weights = np.array([float(row[column]) for row in rows])
        assert weights.sum() == pytest.approx(1)
        assert (
            weights[counts < count.upper].sum()
            < 0.842
            < weights[counts <= count.upper].sum() + 0.002
        )


def test_latex_compiles(lunfit, result, survey, tmp_path):
    result.save(tmp_path / "result.h5")
    lunfit("report", survey, tmp_path / "result.h5", "--out", tmp_path / "table.tex")
    table = (tmp_path / "table.tex").read_text()
    assert table.count(r"\begin{table}") == 2 and r"Nulling fraction" in table and r"\geq" in table
    paper = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    words = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


def test_what_cannot_be_reported_is_refused(lunfit, survey, tmp_path):
    lf.Selection.from_threshold(2).save(selection := tmp_path / "selection.h5")
    for arguments, cause in (
        ([tmp_path], "neither summary.csv nor result.h5"),
        ([selection], "is a selection"),
        ([survey.with_name("catalogue.csv")], "not the summary"),
        ([survey, survey], "For several"),
        ([survey, "--out", tmp_path / "page.pdf"], ".html or .tex"),
    ):
        assert cause in lunfit("report", *arguments, status=2).stderr
