import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from lunfit_kernels import logistic


def test_each_logistic_fit_is_at_the_maximum_that_scipy_finds():
    rng, x = np.random.default_rng(1), np.linspace(-3, 3, 37)
    bases = np.array([[np.ones(37), x, np.maximum(x - bend, 0)] for bend in (-1, 0, 2)])
    trials = rng.integers(0, 40, (3, 37))
    found = rng.binomial(trials, 0.9 * expit(2 * x))
    fits = logistic.fit(bases, trials.astype(float), found.astype(float), np.array([9.0, -9, 0]))
    for basis, n, k, coefficients, score in zip(bases, trials, found, *fits, strict=True):

        def cost(c, basis=basis, n=n, k=k):
            chance = expit(c @ basis)
            return -(k * np.log(chance) + (n - k) * np.log1p(-chance)).sum()

        best = optimize.minimize(cost, np.zeros(3), method="Nelder-Mead")
        assert coefficients == pytest.approx(best.x, abs=0.01)
        assert score == pytest.approx(-best.fun, abs=0.01)
