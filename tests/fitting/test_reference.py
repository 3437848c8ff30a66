import json
from pathlib import Path

import numpy as np
import pytest

import lunfit_hpc as lf
from tests.helpers import codes

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = {case["name"]: case for case in json.loads((REFERENCE / "cases.json").read_text())}
SIMULATED = [name for name, case in CASES.items() if "truth" in case]
PAPERS_CALCULATION = ("--model", "lognormal", "--model", "exponential", "--n-prior", "uniform")


@pytest.fixture
def fit_case(lunfit, request, monkeypatch):
    """Run `lunfit fit` on a case. Only the real sources need the shared data."""

    def fit(name, *flags):
        monkeypatch.chdir(REFERENCE if name in SIMULATED else request.getfixturevalue("shared"))
        return lunfit("fit", *CASES[name]["arguments"], *PAPERS_CALCULATION, *flags)

    return fit


def compare(document, case, share):
    assert (document["n_detected"], document["max_pulses"]) == (
        case["n_detected"],
        case["max_pulses"],
    )
    for name, expected in case["models"].items():
        model = document["models"][name]
        allowed = 0.02 if model["engine"] == "quadrature" else 4 * model["log_evidence_error"]
        assert model["log_evidence"] == pytest.approx(expected["log_evidence"], abs=allowed)
        for parameter in expected.keys() - {"log_evidence"}:
            points, found = expected[parameter], model["parameters"][parameter]
            allowed = share * (points[2] - points[0]) / 2 + (parameter == "N")
            assert [found["lower"], found["median"], found["upper"]] == pytest.approx(
                points, abs=allowed
            )


@pytest.mark.parametrize("name", CASES)
def test_quadrature_gives_the_reference_answers(fit_case, name):
    document = json.loads(fit_case(name, "--json").stdout)
    assert {model["engine"] for model in document["models"].values()} == {"quadrature"}
    compare(document, CASES[name], 0.05)


@pytest.mark.parametrize("mode", [["--engine", "dynesty"], ["--sample-n"]])
@pytest.mark.parametrize("name", ["like_j0012", "like_b1905", "j1559"])
def test_dynesty_agrees_in_both_modes(fit_case, name, mode):
    document = json.loads(fit_case(name, *mode, "--json").stdout)
    assert {model["engine"] for model in document["models"].values()} == {"dynesty"}
    compare(document, CASES[name], 0.25)


@pytest.mark.parametrize("name", SIMULATED)
def test_the_full_likelihood(name):
    curve = np.loadtxt(REFERENCE / "curve.csv", delimiter=",", skiprows=1)
    selection = lf.Selection.from_curve(*curve.T, noise=0.4, cut=2)
    pulses = np.loadtxt(REFERENCE / f"{name}.csv", skiprows=1)
    for point in CASES[name]["likelihood"]:
        likelihood = lf.Likelihood(
            point["model"], pulses, selection, max_pulses=CASES[name]["max_pulses"]
        )
        assert likelihood(point["theta"], point["N"]) == pytest.approx(point["value"], abs=1e-3)


def test_both_of_the_papers_models_fail_the_check_on_frb_121102(fit_case):
    document = json.loads(fit_case("frb121102", "--json").stdout)
    assert all(model["fit_p_value"] < 0.01 for model in document["models"].values())
    assert "poor_fit" in codes(document)
    assert document["averaged"]["nulling_fraction"] is None


def test_noise_triggers_are_counted_for_j1559(fit_case):
    outcome = fit_case("j1559")
    assert "noise_detections" in outcome.stderr and "about 26 of" in outcome.stderr
