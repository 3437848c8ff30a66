"""Dates and times, as logs write them."""

import contextlib
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lunfit_hpc.io.tables.dates import parse_date


@settings(max_examples=60)
@given(
    st.datetimes(datetime(1967, 1, 1), datetime(2070, 1, 1)).map(
        lambda d: d.replace(microsecond=0)
    ),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d %B %Y", "%b %d, %Y"]),
    st.sampled_from(["T%H:%M:%SZ", " %H:%M:%S.000 UTC", " %I:%M:%S %p"]),
)
def test_a_date_comes_back_as_its_mjd(moment, day, time):
    mjd = (moment - datetime(1858, 11, 17)) / timedelta(days=1)
    assert parse_date(moment.strftime(day + time)) == pytest.approx(mjd, abs=1e-9)


def test_a_damaged_date_is_read_or_refused():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        signs = list(
            rng.choice(["2021-09-25T23:15:00+08:00", "25 Sep 2021 11:15 pm", "25/09/2021"])
        )
        signs[rng.integers(len(signs))] = rng.choice([*"0139:-/. aZ٣²", ""])
        with contextlib.suppress(ValueError):
            assert 15_000 < parse_date("".join(signs), day_first=True) < 89_000
