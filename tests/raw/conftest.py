"""Fixtures for the tests of raw data."""

import pytest

from tests.raw.telescope import Sky


@pytest.fixture(scope="module")
def observations(tmp_path_factory):
    """Two files of 40 s, each with two pulses at DM 20."""
    folder = tmp_path_factory.mktemp("observations")
    skies = [Sky(40, seed=seed).pulse(7, 9, 20).pulse(21.3, 5, 20) for seed in (1, 2)]
    return [sky.write(folder / f"day{index}.fil") for index, sky in enumerate(skies)]
