"""Fixtures for the whole suite."""

import os
from pathlib import Path

from lunfit_hpc.core.defaults import THREAD_VARIABLES

for _name in THREAD_VARIABLES:
    os.environ.setdefault(_name, "1")

import hypothesis  # noqa: E402
import pytest  # noqa: E402
from astropy.utils.data import conf as astropy_data  # noqa: E402
from click.testing import CliRunner  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

from lunfit_hpc.cli import lunfit as lunfit_command  # noqa: E402
from tests.reseed import sitecustomize as reseed  # noqa: E402

pytest_plugins = ["tests.processes"]

# sigpyproc's readers would have astropy download its list of observatories.
astropy_data.allow_internet = False

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
# Hypothesis also draws constants from whichever modules are loaded, which depends on the order of
# the tests. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset",
        type=int,
        default=0,
        help="Give every seed another random stream, to find tests that pass only for theirs.",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "recorded: compares with numbers stored for one seed")
    if offset := config.getoption("--seed-offset"):
        import numpy.random

        # The workers of pytest-xdist inherit the variable, and have loaded sitecustomize already.
        if not hasattr(config, "workerinput"):
            reseed.offset_seeds(numpy.random)
        os.environ[reseed.VARIABLE] = str(offset)
        folders = [str(Path(reseed.__file__).parent), os.environ.get("PYTHONPATH")]
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, folders))


def pytest_runtest_setup(item):
    if item.get_closest_marker("recorded") and item.config.getoption("--seed-offset"):
        pytest.skip("its numbers were recorded without --seed-offset")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout whose `data/` holds real telescope data."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        if folder.is_dir() and os.environ.get("CI"):
            pytest.fail(f"CI must run the tests of real data, but {folder} has no data/")
        pytest.skip("the real telescope data (../shared/data) are not here")
    return folder


@pytest.fixture(scope="session")
def lunfit():
    """Run the command in this process, check its exit status and return click's result."""

    def run(*arguments, status=0):
        words = [str(argument) for argument in arguments]
        outcome = CliRunner().invoke(lunfit_command, words, catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run


@pytest.fixture(scope="session")
def telescope():
    """A selection like CHIME's: a logistic turn-on, σ_d 0.4 and a cut at 2."""
    from lunfit_hpc.simulation.sources import typical_selection

    return typical_selection()
