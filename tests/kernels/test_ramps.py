"""The quick convolution of straight lines, against numerical integration."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from lunfit_hpc.selection.curve import Curve


@pytest.mark.parametrize("noise", [0.01, 0.4, 5.0])
def test_lines_are_convolved_within_each_bin(noise):
    rng = np.random.default_rng(1)
    knots = np.cumsum(rng.uniform(0.2, 1, 9))
    knots[4] = knots[3]  # a step
    curve = Curve.through(knots, rng.random(9))
    bins = np.array([-np.inf, 0.1, knots[2], 3.0, 3.0, 4.5, 20.0, np.inf])
    t = np.append(rng.uniform(-1, 8, 10), [knots[0] - 20 * noise, 1e3, 3.0])
    found = curve.convolved_in_bins(noise, bins[:, None], t)

    for (row, column), value in np.ndenumerate(found):
        reach = t[column] + noise * np.array([-30, -6, 0, 6, 30])
        ends = np.unique(np.clip([*reach, *knots], *np.clip(bins[row : row + 2], *reach[[0, -1]])))
        expected = sum(
            integrate.fixed_quad(
                lambda s, mean: curve(s) * stats.norm.pdf(s, mean, noise),
                *span,
                args=(t[column],),
                n=80,
            )[0]
            for span in itertools.pairwise(ends)
        )
        assert value == pytest.approx(expected, rel=1e-8, abs=1e-150)
    assert curve.convolved(noise, t) == pytest.approx(found.sum(axis=0), abs=1e-12)
    assert curve.convolved(noise, [-np.inf, 1e30, np.inf]) == pytest.approx(
        [0, curve.final_value, curve.final_value]
    )
