"""The error of the rate, for pulses that do not arrive independently."""

import numpy as np
import pytest

import lunfit_hpc as lf
from lunfit_hpc.report import latex_table
from tests.helpers import codes

STEP = lf.Selection.from_threshold(1.0)


def fitted(seconds, hours, **arguments):
    brightness = np.random.default_rng(0).random(len(seconds)) ** (-1 / 1.5)
    arguments |= {"mjd": 60000 + seconds / 86400, "obs_time": 3600 * hours}
    return lf.fit(brightness, STEP, models="exponential", checks=False, **arguments)


def storms(rng):
    """An hour of a source with 150 pulses per hour, in storms of 5 on average."""
    starts = rng.uniform(0, 3600, rng.poisson(30))
    seconds = np.repeat(starts, rng.geometric(1 / 5, len(starts)))
    return (seconds + rng.exponential(20, len(seconds))) % 3600


def test_the_error_with_clustering_covers_where_poissons_does_not():
    rng = np.random.default_rng(1)
    found = [fitted(storms(rng), 1).above for _ in range(40)]
    poisson = [each.rate_per_hour for each in found]
    wider = [each.clustered_rate_per_hour or each.rate_per_hour for each in found]
    assert sum(rate.lower95 < 150 < rate.upper95 for rate in poisson) < 32
    assert sum(rate.lower95 < 150 < rate.upper95 for rate in wider) >= 35
    # The variance of the count is 2 × 5 − 1 times Poisson's.
    assert np.median([rate.median - rate.lower for rate in wider]) == pytest.approx(
        np.sqrt(9 * 150), rel=0.25
    )


@pytest.mark.parametrize("resolution", [1e-3, 86400])
def test_breaks_between_unequal_nights_and_rounded_times_are_no_clusters(resolution):
    rng, flagged = np.random.default_rng(2), 0
    for _ in range(20):
        hours = rng.uniform(0.1, 8, 6)
        nights = [
            n * 86400 + rng.uniform(0, 3600 * h, rng.poisson(20 * h)) for n, h in enumerate(hours)
        ]
        seconds = np.concatenate(nights) // resolution * resolution
        flagged += fitted(seconds, hours.sum()).above.clustered_rate_per_hour is not None
    assert flagged <= 2


def test_nights_that_differ_are_noticed_without_a_log(tmp_path):
    rng = np.random.default_rng(3)
    nights = [n * 86400 + rng.uniform(0, 3600, k) for n, k in enumerate([5, 150, 20, 0, 25])]
    result = fitted(np.concatenate(nights), 5)
    wider = result.above.clustered_rate_per_hour
    assert wider.median == pytest.approx(40) and wider.lower < 30 and wider.upper > 60
    assert "clustered_pulses" in codes(result)
    assert str(wider) in result.verdict and "clustering" in latex_table([result])
    assert not any(str(result.above.rate_per_hour) in each.message for each in result.warnings)
    result.save(tmp_path / "result.h5")
    assert lf.load(tmp_path / "result.h5").above == result.above
    pulsar = fitted(np.concatenate(nights), 5, period=1.0)
    assert "clustered_pulses" not in codes(pulsar)
