"""dynesty over workers and ranks, and its checkpoint."""

import json
import pickle

import numpy as np
import pytest
from scipy import special

import lunfit_hpc as lf
from lunfit_hpc.engines import nested
from lunfit_hpc.engines.walks import Walk
from lunfit_hpc.workflow import pooled


@pytest.fixture
def fit(tmp_path):
    pulses = tmp_path / "pulses.csv"
    np.savetxt(pulses, 2 + np.random.default_rng(1).exponential(2, 200), header="snr", comments="")
    flags = "--threshold 2 --noise 0.4 --max-pulses 5000 --engine dynesty --live-points 50 --json"
    return "fit", pulses, *flags.split(), "--model", "lognormal"


@pytest.fixture
def walks(monkeypatch):
    """The numbers of the batches that this process walks."""
    seen, run = [], Walk.run
    monkeypatch.setattr(
        Walk, "run", lambda walk, *rest: seen.append(walk.index) or run(walk, *rest)
    )
    return seen


def test_ranks_give_the_serial_result(fit, lunfit, launch, tmp_path, own_model):
    command = *fit, "--model", tmp_path / own_model, "--no-checks"
    serial = lunfit(*command).stdout
    assert launch("-m", "lunfit_hpc", *command, ranks=3).finish().stdout == serial


@pytest.mark.parametrize(("shortest", "shared"), [(1e-12, True), (1e3, False)])
def test_work_is_shared_if_that_pays_and_the_result_is_the_same(
    fit, lunfit, monkeypatch, walks, shortest, shared
):
    command = *fit, "--selection-error", 0.05
    serial, batches = lunfit(*command).stdout, walks[:]
    walks.clear()
    monkeypatch.setattr(pooled, "_SHORTEST_PART_SECONDS", shortest)
    monkeypatch.setattr(pooled, "_SHORTEST_EXTRA_PART_SECONDS", max(shortest, 1e-4))
    assert lunfit(*command, "--workers", 3).stdout == serial
    assert walks == ([] if shared else batches)


def test_parts_hold_every_item_once_and_those_of_a_long_job_get_shorter():
    rng = np.random.default_rng(5)
    for _ in range(300):
        n_items, workers = int(rng.integers(400)), int(rng.integers(1, 70))
        parts = pooled._divided(n_items, rng.choice([0, 1e-3, 0.1, 3, 500, np.inf]), workers)
        assert [item for part in parts for item in range(n_items)[part]] == list(range(n_items))
        assert n_items == 0 or all(part.stop > part.start for part in parts)
    sizes = [part.stop - part.start for part in pooled._divided(333, 1.4, 2)]
    assert sizes[:3] == [111, 74, 49] and max(sizes[-3:]) < 20


def test_walking_ahead_of_dynesty_changes_nothing_and_wastes_no_batch(
    fit, lunfit, monkeypatch, walks
):
    ahead, batches = lunfit(*fit).stdout, walks[:]
    walks.clear()
    monkeypatch.setattr(nested._Supply, "can_walk_ahead", False)
    assert (lunfit(*fit).stdout, walks) == (ahead, batches)


def test_a_users_density_rounds_alike_however_the_points_are_divided():
    """NumPy's power of a column and Python's of a number can differ in the last digit."""
    rng = np.random.default_rng(0)
    priors = {"a": "uniform(1,10)", "b": "uniform(0.5,5)"}
    model = lf.Model("gamma", gamma_density, priors)
    selection = lf.Selection.from_threshold(2, noise=0.4)
    likelihood = lf.Likelihood(model, 2 + rng.exponential(2, 200), selection, max_pulses=5000)
    whole = likelihood.marginal(thetas := rng.uniform([1, 0.5], [10, 5], (400, 2)))
    on_worker = pickle.loads(pickle.dumps(likelihood))
    assert [on_worker.marginal([theta])[0] for theta in thetas] == whole.tolist()


def gamma_density(t, a, b):
    return t ** (a - 1) * np.exp(-t / b) / (b**a * special.gamma(a))


def test_a_killed_fit_resumes_on_other_workers(fit, lunfit, launch, tmp_path, walks):
    command, checkpoint = (*fit, "--sample-n"), tmp_path / "checkpoint.jsonl"
    whole, batches = lunfit(*command).stdout, len(walks)
    job = launch("-m", "lunfit_hpc", *command, "--checkpoint", checkpoint, ranks=2)
    job.wait_for_lines(checkpoint, 3).kill()
    saved = checkpoint.read_text().count("\n") - 1
    walks.clear()
    resumed = lunfit(*command, "--checkpoint", checkpoint)
    assert resumed.stdout == whole
    assert "lognormal is resumed" in resumed.stderr
    assert walks == list(range(saved, batches))


def test_a_checkpoint_of_another_problem_is_not_used(fit, lunfit, tmp_path):
    checkpoint = "--checkpoint", tmp_path / "checkpoint.jsonl"
    lunfit(*fit, *checkpoint)
    changed = lunfit(*fit, *checkpoint, "--prior", "mu=normal(0,1)")
    assert "sampled afresh, as prior changed" in changed.stderr
    assert changed.stdout == lunfit(*fit, "--prior", "mu=normal(0,1)").stdout


@pytest.mark.parametrize("count", [0, 1, 50], ids=["none", "one", "every rotation"])
def test_flat_likelihoods_finish_and_match_quadrature(lunfit, tmp_path, count):
    pulses = tmp_path / "pulses.csv"
    np.savetxt(
        pulses, 2 + np.random.default_rng(2).exponential(9, count), header="snr", comments=""
    )
    flags = (
        "--threshold 2 --obs-time 50 --period 1 --model exponential --json --prior k=uniform(0,2)"
    )
    sampled, exact = (
        json.loads(lunfit("fit", pulses, *flags.split(), *engine).stdout)["models"]["exponential"]
        for engine in (("--engine", "dynesty", "--checkpoint", tmp_path / "checkpoint"), ())
    )
    error = 4 * sampled["log_evidence_error"]
    assert sampled["log_evidence"] == pytest.approx(exact["log_evidence"], abs=error)
