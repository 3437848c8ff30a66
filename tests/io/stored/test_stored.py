import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.io.atomic import replacing
from lunfit_hpc.plots.result import fit_figure
from lunfit_hpc.simulation.sources import typical_injections

STORED = Path(__file__).parents[2] / "stored"


@pytest.fixture(scope="module")
def result(telescope):
    selection = lf.Selection.from_injections(typical_injections(telescope, 500), calibrate=True)
    pulses = lf.simulate_pulses("exponential", [0.5], selection, n_detected=60).brightness
    return lf.fit([*pulses, 0.5], selection, obs_time=3600, period=2, source="J0000+00 ñ")


def holds(document, expected):
    """Whether a document has all that is expected, with the same values. It may have more keys."""
    if isinstance(expected, dict):
        return all(key in document and holds(document[key], expected[key]) for key in expected)
    return document == expected


def drawn(result):
    """The points of every line and band in the figure of the fit."""
    panels = fit_figure(result).axes
    bands = [
        path.vertices for axes in panels for each in axes.collections for path in each.get_paths()
    ]
    return bands + [line.get_xydata() for axes in panels for line in axes.lines]


def test_a_result_comes_back_whole_and_can_be_fitted_again(result, tmp_path):
    result.save(tmp_path / "r.h5")
    loaded = lf.load(tmp_path / "r.h5")
    assert (loaded.to_dict(), loaded.summary()) == (result.to_dict(), result.summary())
    for name, model in result.models.items():
        np.testing.assert_equal(dict(loaded.models[name].samples), dict(model.samples))
    np.testing.assert_equal(dict(loaded.estimate.samples), dict(result.estimate.samples))
    np.testing.assert_equal(drawn(loaded), drawn(result))
    again = lf.fit(
        loaded.pulses.brightness,
        loaded.groups[0].selection,
        obs_time=3600,
        period=2,
        source=loaded.source,
    )
    assert again.to_dict() == result.to_dict()
    with h5py.File(tmp_path / "r.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("lunfit-result", 2)
        assert "numba" in json.loads(file["versions"][()])
        assert file["samples/lognormal"]["N"].min() >= 60


def test_the_first_format_of_a_result_still_loads():
    result = lf.load(STORED / "result-v1.h5")
    document, expected = result.to_dict(), json.loads((STORED / "result-v1.json").read_text())
    assert holds(document, expected)
    assert holds(document["estimate"], {"method": "models", **expected["averaged"]})
    assert [(group.name, group.scale) for group in result.groups] == [
        ("deep", 1.0),
        ("shallow", 2.0),
    ]
    assert len(result.groups[0].selection.injections.injected) == 200
    assert len(result.pulses.brightness) == len(result.pulses.group) == 40
    for name, model in result.models.items():
        median = result.to_dict()["models"][name]["parameters"]["N"]["median"]
        assert np.median(model.samples["N"]) == pytest.approx(median, abs=1)
    assert {"fit", "corner_exponential", "corner_gamma"} <= set(result.figures())
    assert result.summary().startswith("stored: ")


@pytest.mark.parametrize(
    ("source", "kind", "words"),
    [
        ("bright", "measurement", "a nulling fraction of"),
        ("steady", "no_nulling", "consistent with 0"),
        ("faint", "limit", "only a limit: N ≥"),
        ("silent", "limit", "only a limit: N ≤"),
    ],
)
def test_the_first_format_has_the_estimate_that_it_stated(tmp_path, source, kind, words):
    result = lf.load(STORED / f"survey-v1/results/{source}.h5")
    estimate = result.estimate
    assert (estimate.kind, estimate.method, estimate.N) == (kind, "models", result.averaged.N)
    assert words in result.verdict
    assert estimate.N.lower <= np.median(estimate.samples["N"]) <= estimate.N.upper
    result.save(tmp_path / "again.h5")
    again = lf.load(tmp_path / "again.h5")
    assert again.to_dict() == result.to_dict() | {"format_version": 2}
    np.testing.assert_equal(dict(again.estimate.samples), dict(estimate.samples))


def test_the_first_format_with_a_users_model_can_be_saved_again(tmp_path):
    result = lf.load(STORED / "result-v1.h5")
    result.save(tmp_path / "again.h5")
    again = lf.load(tmp_path / "again.h5")
    assert again.to_dict() == result.to_dict() | {"format_version": 2}
    for found, expected in zip(drawn(again), drawn(result), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_the_second_format_of_a_result_still_loads():
    result = lf.load(STORED / "result-v2.h5")
    assert holds(result.to_dict(), json.loads((STORED / "result-v2.json").read_text()))
    estimate = result.estimate
    assert estimate.method == "flexible"
    assert np.median(estimate.samples["N"]) == pytest.approx(estimate.N.median, abs=1)
    # The stored parameters must still mean the luminosity functions that they were sampled as.
    model, thetas = estimate.curves
    (likelihood,) = result.dataset.on_grid(model.density.grid)
    expected = estimate.samples["detected_fraction"][: len(thetas)]
    np.testing.assert_allclose(likelihood.integrate(model, thetas)[1], expected, rtol=0.01)


def test_the_first_format_of_a_selection_still_loads():
    selection = lf.load(STORED / "selection-v1.h5")
    expected = json.loads((STORED / "selection-v1.json").read_text())
    found = selection.to_dict()
    assert found.pop("calibration") == expected.pop("calibration")
    assert found.pop("warnings") == expected.pop("warnings")
    assert found == pytest.approx(expected) and len(selection.replicas) > 1


def spoil(path, how):
    data = bytearray(path.read_bytes())
    if how in ("newer", "foreign"):
        with h5py.File(path, "r+") as file:
            file.attrs.update({"format_version": 3} if how == "newer" else {"format": "other"})
        return
    data[len(data) // 2] ^= 0xFF
    path.write_bytes({"flipped": data, "truncated": data[:5000], "empty": b""}[how])


@pytest.mark.parametrize(
    ("how", "complaint"),
    [
        ("newer", "newer format version 3"),
        ("foreign", "is not a lunfit-result"),
        ("flipped", "is damaged"),
        ("truncated", "is damaged"),
        ("empty", "is damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_by_name(lunfit, result, tmp_path, how, complaint):
    result.save(path := tmp_path / "mine.h5")
    spoil(path, how)
    message = lunfit("show", path, status=2).stderr
    assert "mine.h5: " in message and complaint in message


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("ne")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
