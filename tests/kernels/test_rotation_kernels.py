"""The kernels of nulling, against sums over every sequence of states."""

import itertools

import numpy as np
import pytest

from lunfit_kernels.rotations.chain import BLOCK, chain_log_likelihoods, draw_states
from lunfit_kernels.rotations.folding import cut_rotations, drifted_sums
from lunfit_kernels.rotations.gain import draw_gain, filter_gain


def weight(states, ratios, to_pulse, to_null):
    """The prior of a sequence of states (1 is a pulse), times its likelihood ratio."""
    steps = np.array([[1 - to_pulse, to_pulse], [to_null, 1 - to_null]])
    start = (to_pulse if states[0] else to_null) / (to_pulse + to_null)
    return start * steps[states[:-1], states[1:]].prod() * np.where(states, ratios, 1).prod()


def sequences(length):
    return np.array(list(itertools.product((0, 1), repeat=length)))


def test_the_chain_gives_the_sum_and_the_draws_of_every_sequence():
    rng = np.random.default_rng(1)
    ratios, cells = np.tile(rng.lognormal(0, 1.5, (5, 1)), 8), rng.integers(1, 5, 7)
    chain = cells, np.array([0, 7]), np.full(8, 0.2), np.full(8, 0.35)
    weights = np.array([weight(states, ratios[cells, 0], 0.2, 0.35) for states in sequences(7)])
    assert chain_log_likelihoods(ratios, *chain) == pytest.approx(np.log(weights.sum()))

    probability, weights = np.zeros(7), weights / weights.sum()
    nulls = [
        draw_states(ratios, *chain, np.zeros(8), np.ones(7), rng, probability)[0]
        for _ in range(1000)
    ]
    assert probability / 8000 == pytest.approx(weights @ (1 - sequences(7)))
    expected = np.bincount(7 - sequences(7).sum(axis=1), weights)
    found = np.bincount(np.ravel(nulls).astype(int), minlength=8) / 8000
    assert found == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("length", [BLOCK, 2 * BLOCK + 5])
def test_null_probabilities_run_on_across_blocks(length):
    rng = np.random.default_rng(1)
    ratios, cells = np.tile(rng.lognormal(0, 0.5, (5, 1)), 8), rng.integers(1, 5, length + 3)
    chain = cells, np.array([0, 3, length + 3]), np.full(8, 0.02), np.full(8, 0.06)
    probability = np.zeros(length + 3)
    draw_states(ratios, *chain, np.zeros(8), np.ones(length + 3), rng, probability)

    steps = np.array([[0.98, 0.02], [0.06, 0.94]])
    seen = np.column_stack([np.ones(length), ratios[cells[3:], 0]])
    forward, backward = np.empty((length, 2)), np.ones((length, 2))
    for i in range(length):
        forward[i] = (forward[i - 1] @ steps if i else [0.75, 0.25]) * seen[i]
        forward[i] /= forward[i].sum()
    for i in range(length - 2, -1, -1):
        backward[i] = steps @ (seen[i + 1] * backward[i + 1])
        backward[i] /= backward[i].sum()
    both = forward * backward
    assert probability[3:] / 8 == pytest.approx(both[:, 0] / both.sum(axis=1))


def test_a_long_chain_of_extreme_ratios_stays_in_range():
    ratios, cells = np.tile([[1e-14], [1e14]], 8), np.repeat([0, 1], 500)
    half = np.full(8, 0.5)
    found = chain_log_likelihoods(ratios, cells, np.array([0, 123, 1000]), half, half)
    assert found == pytest.approx(500 * np.log(0.25e14))


def test_the_gain_gives_the_sum_and_the_draws_of_every_path():
    rng = np.random.default_rng(2)
    ratios, cells = rng.lognormal(0, 1, (4, 8)), rng.integers(4, size=4)
    start, walk = rng.dirichlet(np.ones(8)), rng.dirichlet(np.ones(8), 8)
    weights = np.zeros((8, 8))
    for early, late in np.ndindex(8, 8):
        own = ratios[cells, [early, early, late, late]]
        total = sum(weight(states, own, 0.1, 0.3) for states in sequences(4))
        weights[early, late] = start[early] * walk[early, late] * total
    data = ratios, cells, np.array([0, 2, 4]), np.array([True, False]), np.array([0.1, 0.3])
    filtered = np.empty((2, 2, 8))
    assert filter_gain(*data, start, walk, filtered) == pytest.approx(np.log(weights.sum()))
    paths = np.array([draw_gain(*data, walk, filtered, rng.random(2)) for _ in range(20_000)])
    found = np.bincount(paths @ [8, 1], minlength=64).reshape(8, 8) / 20_000
    assert found == pytest.approx(weights / weights.sum(), abs=0.012)


@pytest.mark.parametrize(("direction", "drift"), [(1, 0), (1, 11), (-1, 15), (-1, 6)])
def test_the_fast_fold_adds_up_a_drifting_pulse(direction, drift):
    places = 5 + direction * drift * np.arange(16) / 15
    rows = 1.0 * (abs((np.arange(20) - places[:, None] + 10) % 20 - 10) < 1.5)
    sums = drifted_sums(rows, direction)
    assert sums[drift, 5] == 16 and sums.sum(axis=1) == pytest.approx(rows.sum())


def test_rotations_are_cut_from_a_series_or_turned_within_a_stack():
    values = np.arange(8.0)
    values[2] = np.nan
    cut = cut_rotations(values, np.array([-2.0, 2.0]), 4.0, 2, False)
    np.testing.assert_array_equal(cut, [[np.nan, 0.5], [3, 4.5]])
    turned = cut_rotations(values, np.array([-1.0, 5.0]), 4.0, 4, True)
    np.testing.assert_array_equal(turned, [[3, 0, 1, np.nan], [5, 6, 7, 4]])
