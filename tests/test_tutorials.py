"""The tutorials are run as notebooks, and must find the truth that they simulate."""

import os
import sys
from pathlib import Path

import pytest

import lunfit_hpc as lf
from tests.helpers import assert_consistent

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"


@pytest.fixture
def run(tmp_path, monkeypatch):
    import jupytext
    import nbclient

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))

    def run(name):
        notebook = jupytext.read(TUTORIALS / f"{name}.md")
        nbclient.execute(notebook, cwd=str(tmp_path))
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    return run


def test_the_nulling_pulsar(run, tmp_path):
    pytest.importorskip("sigpyproc")
    assert run("nulling-pulsar") == 4
    result = lf.load(tmp_path / "pulsar" / "result.h5")
    assert_consistent(result.estimate.nulling_fraction, 0.4, slack=0.005)
    assert result.estimate.method == "rotations"


def test_the_repeating_frb(run, tmp_path):
    assert run("repeating-frb") == 2
    result = lf.load(tmp_path / "frb.h5")
    assert_consistent(result.above.rate_per_hour, 5)
    assert_consistent(result.above.slope, 2.5)
    assert result.estimate.kind == "limit" and result.rate_variation.rates_differ
