import json

import numpy as np
import pytest

import lunfit_hpc as lf

SIMULATED = ("like_j0012", "like_j1538", "like_j2355", "like_b1905", "narrow")


@pytest.fixture
def cases(shared, monkeypatch):
    monkeypatch.chdir(shared / "reference")
    listed = json.loads((shared / "reference" / "cases.json").read_text())
    return {
        case["name"]: case for case in (listed if isinstance(listed, list) else listed["cases"])
    }


def compare(document, case, share):
    assert (document["n_detected"], document["max_pulses"]) == (
        case["n_detected"],
        case["max_pulses"],
    )
    for name, expected in case["models"].items():
        model = document["models"][name]
        allowed = 0.02 if model["engine"] == "quadrature" else 3 * model["log_evidence_error"]
        assert model["log_evidence"] == pytest.approx(expected["log_evidence"], abs=allowed)
        for parameter in expected.keys() - {"log_evidence"}:
            points, found = expected[parameter], model["parameters"][parameter]
            allowed = share * (points[2] - points[0]) / 2 + (parameter == "N")
            assert [found["lower"], found["median"], found["upper"]] == pytest.approx(
                points, abs=allowed
            )


@pytest.mark.parametrize("name", [*SIMULATED, "frb121102", "j1559"])
def test_quadrature_gives_the_reference_answers(lunfit, cases, name):
    document = json.loads(lunfit("fit", *cases[name]["arguments"], "--json").stdout)
    assert {model["engine"] for model in document["models"].values()} == {"quadrature"}
    compare(document, cases[name], 0.05)


@pytest.mark.parametrize("mode", [["--engine", "dynesty"], ["--sample-n"]])
@pytest.mark.parametrize("name", ["like_j0012", "like_b1905", "j1559"])
def test_dynesty_agrees_in_both_modes(lunfit, cases, name, mode):
    document = json.loads(lunfit("fit", *cases[name]["arguments"], *mode, "--json").stdout)
    assert {model["engine"] for model in document["models"].values()} == {"dynesty"}
    compare(document, cases[name], 0.25)


@pytest.mark.parametrize("name", SIMULATED)
def test_the_full_likelihood(cases, name):
    curve = np.loadtxt("curve.csv", delimiter=",", skiprows=1)
    selection = lf.Selection.from_curve(*curve.T, noise=0.4, cut=2)
    pulses = np.loadtxt(f"{name}.csv", skiprows=1)
    for point in cases[name]["likelihood"]:
        likelihood = lf.Likelihood(
            point["model"], pulses, selection, max_pulses=cases[name]["max_pulses"]
        )
        assert likelihood(point["theta"], point["N"]) == pytest.approx(point["value"], abs=1e-3)


def test_both_of_the_papers_models_fail_the_check_on_frb_121102(lunfit, cases):
    document = json.loads(lunfit("fit", *cases["frb121102"]["arguments"], "--json").stdout)
    assert all(model["fit_p_value"] < 0.01 for model in document["models"].values())
    assert "poor_fit" in [warning["code"] for warning in document["warnings"]]
    assert document["averaged"]["nulling_fraction"] is None


def test_noise_triggers_are_counted_for_j1559(lunfit, cases):
    outcome = lunfit("fit", *cases["j1559"]["arguments"])
    assert "noise_detections" in outcome.stderr and "about 26 of" in outcome.stderr
