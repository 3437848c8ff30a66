"""The scaled-up histogram, against what it must give for an exponential."""

import math

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.models import get_model
from lunfit_hpc.models.priors import Fixed
from lunfit_hpc.sweep.conventional import scale_up

EMITTED = 1_000_000  # each tolerance is over four times the scatter between seeds at this size


def estimates(name, parameters, selection, **priors):
    model = get_model(name)
    pulses = lf.simulate_pulses(model, parameters, selection, n_total=EMITTED, seed=4).brightness
    return scale_up(model, model.priors | priors, pulses, selection)


def test_it_is_right_without_noise():
    selection = lf.Selection.from_curve([2, 4], [0.2, 1])
    found = estimates("lognormal", {"mu": 1, "sigma": 0.5}, selection)
    above_cut = 0.5 * math.erfc((math.log(2) - 1) / (0.5 * math.sqrt(2)))
    truth = {"mu": 1, "sigma": 0.5, "N": EMITTED, "N_counted": above_cut * EMITTED}
    assert found == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("priors", [{}, {"k": Fixed(1.5)}])
def test_noise_inflates_n_by_the_known_factor(priors):
    """Far above 0, noise turns k exp(−k t) into the same times exp(k² σ² / 2)."""
    selection = lf.Selection.from_threshold(2, noise=0.4)
    found = estimates("exponential", {"k": 1.5}, selection, **priors)
    assert found["k"] == pytest.approx(1.5, rel=0.02)
    assert found["N"] == pytest.approx(EMITTED * math.exp((1.5 * 0.4) ** 2 / 2), rel=0.065)


def test_a_few_pulses_make_no_histogram():
    model = get_model("exponential")
    assert scale_up(model, model.priors, np.array([3.0, 4]), lf.Selection.from_threshold(2)) == {}
