"""The binned likelihood against the unbinned one, and the flexible density against SciPy."""

import numpy as np
import pytest
from scipy import stats

import lunfit_hpc as lf
from lunfit_hpc.likelihood.binned import BinnedLikelihood
from lunfit_hpc.likelihood.unbinned import UnbinnedLikelihood
from lunfit_hpc.models import get_model
from lunfit_hpc.models.flexible import flexible_model
from lunfit_hpc.models.grid import brightness_grid, shares_above
from tests.oracle import TYPICAL


@pytest.mark.parametrize("name", TYPICAL)
def test_it_equals_the_unbinned_likelihood(telescope, name):
    model, theta = get_model(name), np.array(TYPICAL[name])
    pulses = lf.simulate_pulses(model, theta, telescope, n_detected=400).brightness
    thetas = theta * (1 + 0.03 * np.random.default_rng(1).standard_normal((20, len(theta))))
    binned = BinnedLikelihood.of(pulses, telescope, 1.0, 1.0).integrate(model, thetas)
    exact = UnbinnedLikelihood.of(pulses, telescope).unabridged().integrate(model, thetas)
    assert binned[1] == pytest.approx(exact[1], rel=2e-3)
    # Where a pulse lies within its bin adds a little noise, mostly the same for every θ.
    assert abs((binned[0] - exact[0]).mean()) < 6
    assert (binned[0] - exact[0]).std() < 0.4


def test_it_is_continuous_as_a_jump_crosses_the_nodes(telescope):
    pulses = lf.simulate_pulses("power-law", (3, 3), telescope, n_detected=400).brightness
    thetas = np.column_stack((np.linspace(2.9, 3.1, 400), np.full(400, 3.0)))
    values = BinnedLikelihood.of(pulses, telescope, 1.0, 1.0).integrate(
        get_model("power-law"), thetas
    )[0]
    assert np.abs(np.diff(values, 2)).max() < 0.02


@pytest.mark.parametrize(
    ("sigma", "shape", "expected"),
    [
        (0.5, 0.0, stats.lognorm(0.5, scale=np.e)),
        (0.5, 0.5, stats.gamma(4, scale=np.e / 4)),
        (0.6, 1.0, stats.weibull_min(1 / 0.6, scale=np.e)),
        (1.0, 1.0, stats.expon(scale=np.e)),
        (0.5, -0.5, stats.invgamma(4, scale=4 * np.e)),
    ],
)
def test_the_flexible_density_holds_the_usual_shapes(sigma, shape, expected):
    density, t = flexible_model(np.geomspace(1, 12, 50), 0.2).density, np.linspace(1.2, 7, 30)
    theta = np.array([[1.0, np.log(sigma), shape, *np.zeros(10)]])
    assert density.curves(t, theta)[0] == pytest.approx(expected.pdf(t), rel=0.04)
    theta[0, 8] = 0.7
    ratio = density.curves(t, theta)[0] / expected.pdf(t)
    bump = np.exp(0.7 * np.exp(-0.5 * ((np.log(t) - density.centres[5]) / density.widths[5]) ** 2))
    assert ratio / ratio.mean() == pytest.approx(bump / bump.mean(), rel=0.04)


@pytest.mark.parametrize("brightness", [1e-9, 0.7, 2.0, 9.0, 1e9])
def test_the_mass_above_a_brightness_is_that_of_the_distribution(brightness):
    grid, distribution = brightness_grid(0.5, 20, 0.03), stats.norm(0.8, 0.5)
    above = distribution.pdf(grid.u) * grid.u_steps @ shares_above(grid, brightness)
    assert above == pytest.approx(distribution.sf(np.log(brightness)), abs=3e-4)
