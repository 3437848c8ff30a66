"""What `lunfit run` adds from every rotation: the estimate, phases, causes, scales and limits."""

import json

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.scales import read_scales
from lunfit_hpc.parallel.farm import Farm
from lunfit_hpc.raw import false_events
from lunfit_hpc.raw.campaign.comparison import _mismatch
from lunfit_hpc.raw.campaign.saturation import saturation_warnings
from lunfit_hpc.raw.campaign.search import search_observations
from lunfit_hpc.raw.options import RawOptions
from lunfit_hpc.raw.search import whiten
from tests.helpers import assert_consistent, codes, table
from tests.raw.telescope import Sky

pytest.importorskip("sigpyproc")
pytestmark = pytest.mark.usefixtures("no_figures")
PERIOD, FLAGS = 0.25, ("--dm", 10, "--count", 600, "--fixed-selection", "--json")


def observation(path, gain, seed, strays=(), seconds=60):
    """Half of the rotations emit. Returns how many did, of how many."""
    sky = Sky(seconds, channels=8, seed=seed)
    times = np.arange(0.1, seconds - 0.2, PERIOD)
    emitting = times[sky.rng.random(len(times)) < 0.5]
    for time in emitting:
        sky.pulse(time, gain * sky.rng.lognormal(0, 0.25), dm=10, width=0.003)
    for time in strays:
        sky.pulse(time, 12, dm=10, width=0.003)
    sky.write(path)
    return np.array([len(emitting), len(times)])


@pytest.fixture(scope="module")
def unequal(tmp_path_factory):
    """A strong observation with six events off the pulse's phase, and one a third as strong."""
    folder = tmp_path_factory.mktemp("unequal")
    strays = 0.1 + PERIOD * (np.arange(20, 200, 30) + np.linspace(0.25, 0.75, 6))
    counts = observation(folder / "a.fil", 7.5, 1, strays) + observation(folder / "b.fil", 2.5, 2)
    return folder, strays, *counts


def test_the_estimate_is_from_every_rotation_and_stray_events_are_flagged(lunfit, unequal):
    folder, strays, emitted, rotations = unequal
    words = "run", folder / "a.fil", folder / "b.fil", "--period", PERIOD, "--out", folder / "run"
    document = json.loads(lunfit(*words, *FLAGS, "--cut", 4).stdout)
    estimate = document["estimate"]
    assert (estimate["kind"], estimate["method"]) == ("measurement", "rotations")
    assert estimate["nulling_fraction"]["median"] == pytest.approx(
        1 - emitted / rotations, abs=0.03
    )
    assert document["from_detections"]["method"] == "flexible"
    assert lf.load(folder / "run/result.h5").to_dict() == document

    pulses = table(folder / "run/pulses.csv")
    flagged = pulses["flag"] == "off_phase"
    assert pulses["time"][flagged] == pytest.approx(strays, abs=0.003)
    assert np.quantile(pulses["phase"][~flagged], [0.05, 0.95]) == pytest.approx(0.5, abs=0.01)
    assert document["n_detected"] + document["n_below_cut"] == np.sum(~flagged)
    messages = {each["code"]: each["message"] for each in document["warnings"]}
    assert messages["off_phase_events"].startswith("6 event")
    assert "varies between files" in messages["methods_differ"]


def test_scales_put_the_observations_on_one_scale(lunfit, unequal):
    folder, strays, emitted, _ = unequal
    (folder / "scales.csv").write_text("observation,scale\nb,3\na.fil,1\n")
    words = "run", folder / "a.fil", folder / "b.fil", "--out", folder / "scaled", *FLAGS
    scales = "--scales", folder / "scales.csv", "--unit", "mJy"
    document = json.loads(lunfit(*words, *scales, "--model", "lognormal").stdout)
    assert {name: each["scale"] for name, each in document["groups"].items()} == {
        "a.fil": 1,
        "b.fil": 3,
    }
    found = document["models"]["lognormal"]["parameters"]
    assert found["mu"]["median"] == pytest.approx(np.log(7.5), abs=0.1)
    assert_consistent(found["N"], emitted + len(strays), slack=5)
    assert document["unit"] == "mJy" and document["rotations"] is None
    assert "--scales" in lunfit(*words, "--unit", "mJy", status=2).stderr


def test_without_a_phase_the_detections_decide_and_those_under_the_cut_count(lunfit, tmp_path):
    sky = Sky(50, channels=8)
    for time in 0.5 + np.cumsum(sky.rng.uniform(0.25, 0.6, 100)):
        sky.pulse(time, 7 * sky.rng.lognormal(0, 0.25), dm=10, width=0.003)
    path = sky.write(tmp_path / "a.fil")
    words = "run", path, "--period", PERIOD, "--cut", 8, "--out", tmp_path
    document = json.loads(lunfit(*words, *FLAGS).stdout)
    assert document["estimate"]["method"] == "flexible"
    assert "rotations could not be used" in document["verdict"]
    assert "off_phase_events" not in codes(document)
    assert document["n_below_cut"] > 40
    assert document["limits"]["N"]["lower"] >= document["n_detected"] + document["n_below_cut"] - 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("observation,scale\na,1\n", "no row for data/b.fil"),
        ("observation,scale\na,1\nb,0\n", "csv:3.*not above 0"),
        ("observation,scale\na,1\nb,2\nb,3\n", "csv:4.*second row"),
        ("observation,gain\na,1\n", "no column scale"),
    ],
)
def test_bad_scales(tmp_path, text, complaint):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        read_scales(tmp_path / "s.csv", ["data/a.fil", "data/b.fil"])


@pytest.mark.parametrize("threshold", [3.5, 4.5])
def test_noise_gives_no_more_events_than_are_allowed_for(threshold):
    noise = np.random.default_rng(0).normal(size=1_000_000)
    found = len(whiten(noise, 130).events(threshold).snr)
    assert 0 < found < false_events.expected_from_noise(len(noise), 130, threshold)


def test_events_off_the_phase_bound_the_false_ones_on_it():
    assert false_events.most_false(100, 0.001, 0, 0.1) == 0
    assert false_events.most_false(100, 50, 0, 0.1) == stats.poisson.ppf(0.99, 5)
    assert false_events.most_false(100, 0, 60, 0.1) == stats.nbinom.ppf(0.99, 61, 0.9)
    assert false_events.most_false(3, 0, 60, 0.1) == 3


@pytest.mark.parametrize(("gain", "expected"), [(6, []), (25, ["saturated_pulses"])])
def test_saturated_pulses_are_named(tmp_path, gain, expected):
    observation(tmp_path / "a.fil", gain, 0, seconds=15)
    with Farm() as farm:
        search = search_observations([str(tmp_path / "a.fil")], RawOptions(dm=10), farm, tmp_path)
        assert [notice.code for notice in saturation_warnings(search, farm)] == expected


def test_a_double_profile_is_unlike_a_gaussian_and_a_noisy_one_is_not():
    def gaussian(centre):
        return np.exp(-0.5 * ((np.arange(256) / 256 - centre) / 0.01) ** 2)

    noise = np.random.default_rng(0).normal(size=256) / 100**0.5
    assert _mismatch(gaussian(0.502) + noise, 0.01, 100) < 0.04
    assert _mismatch(3 * gaussian(0.47) + 3 * gaussian(0.53) + noise, 0.01, 100) > 0.3
