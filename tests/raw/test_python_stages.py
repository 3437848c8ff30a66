"""The stages on raw data from Python, and a run that has nothing left to do."""

import json

import numpy as np
import pytest

import lunfit_hpc as lf

pytest.importorskip("sigpyproc")
GRID = {"width_ms": 10, "snr": "0.5:8:10", "count": 200}
GRID_FLAGS = "--width-ms", 10, "--snr", "0.5:8:10", "--count", 200


@pytest.fixture(scope="module")
def pulsar(lunfit, tmp_path_factory):
    path = tmp_path_factory.mktemp("pulsar") / "pulsar.fil"
    setup = "--duration 40 --channels 16 --bad-channels 0 --bursts-per-minute 0 --param mu=1.5"
    lunfit("simulate", "filterbank", *setup.split(), "--out", path)
    return path


@pytest.fixture(scope="module")
def found(pulsar):
    return lf.search(pulsar, dm=30, period=0.5)


def test_each_call_gives_its_commands_table_and_json(lunfit, pulsar, found, tmp_path):
    truth, reading = pulsar.with_suffix(".truth.csv"), ("--dm", 30, "--period", 0.5)
    copies = tmp_path / "copies"
    injected = lf.inject(pulsar, dm=30, period=0.5, seed=3, **GRID)
    lf.inject(pulsar, dm=30, width_ms=[10], snr=np.array([1, 5]), count=6, write=copies)
    candidates = tmp_path / "pulsar_copy0001.csv"
    lf.search(copies / "pulsar_copy0001.fil", dm=30).save(candidates)
    for made, *words in [
        (found, "search", pulsar, *reading),
        (lf.measure(pulsar, truth, dm=30), "measure", pulsar, "--candidates", truth, "--dm", 30),
        (injected, "inject", pulsar, *reading, *GRID_FLAGS, "--seed", 3),
        (lf.match(copies / "truth.csv", [candidates]), "match", copies / "truth.csv", candidates),
    ]:
        printed = lunfit(*words, "--out", tmp_path / "command.csv", "--json").stdout
        made.save(tmp_path / "call.csv")
        assert (tmp_path / "call.csv").read_text() == (tmp_path / "command.csv").read_text()
        assert json.loads(json.dumps(made.to_dict())) == json.loads(printed)
    assert len(found.brightness) > 30
    assert lf.Selection.from_injections(injected.injections)(8.0) > 0.9


def test_sigpyprocs_readers_and_series_stand_for_files(pulsar, found, tmp_path):
    from sigpyproc.readers import FilReader

    reader = FilReader(pulsar)
    np.testing.assert_equal(lf.search([reader], dm=30, period=0.5).table, found.table)
    times = np.loadtxt(pulsar.with_suffix(".truth.csv"), delimiter=",", skiprows=1)[:, 1]
    series = reader.dedisperse(30, quiet=True)
    block = reader.read_block(0, reader.header.nsamples)
    for pulses in (lf.search(series, period=0.5), lf.search(block, dm=30, period=0.5)):
        nearest = abs(pulses.table["time"][:, None] - times).min(axis=1)
        assert (nearest < 0.01).sum() > 0.8 * len(found.brightness)
    assert lf.fit_nulling(series, period=0.5).rotations.n_measured > 70
    with pytest.raises(lf.InputError, match="not dedispersed"):
        lf.search(block.dedisperse(30), dm=30)


def test_fit_nulling_takes_the_reading_options_of_search(pulsar):
    with pytest.raises(lf.InputError, match="no option 'dn'"):
        lf.fit_nulling(pulsar, period=0.5, dn=30)
    with pytest.raises(lf.InputError, match=r"absent\.mask"):
        lf.fit_nulling(pulsar, period=0.5, dm=30, mask="absent.mask")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"dn": 30}, "no option 'dn'"),
        ({"dm": "high"}, "--dm cannot be 'high'"),
        ({"dm": 30, "count": 5}, "search has no option 'count'"),
        ({"observations": np.zeros((4, 4))}, "cannot be this ndarray"),
        ({"observations": []}, "no observations"),
    ],
)
def test_bad_arguments(pulsar, arguments, complaint):
    with pytest.raises(lf.InputError, match=complaint):
        lf.search(**{"observations": pulsar} | arguments)


def test_a_finished_run_is_not_done_again_until_something_changes(pulsar, tmp_path, capsys):
    def was_kept(**changes):
        settings = {"dm": 30, "models": "exponential", "checks": False, "plot_format": None}
        result = lf.run(pulsar, tmp_path, **settings | GRID | changes)
        assert result.to_dict() == lf.load(tmp_path / "result.h5").to_dict()
        return "already done, from" in capsys.readouterr().err

    assert [was_kept(), was_kept(), was_kept(recompute=True)] == [False, True, False]
    assert not list(tmp_path.glob("*.png"))
    (tmp_path / "injections.csv").write_text("damaged")
    assert [was_kept(), was_kept(cut=2.5), was_kept(cut=2.5)] == [False, False, True]
    own = lf.Model("own", lambda t, k: k * np.exp(-k * t), {"k": "uniform(0.01,2)"})
    assert [was_kept(models=own), was_kept(models=own)] == [False, False]
