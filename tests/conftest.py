"""Fixtures for the whole suite."""

import os
from pathlib import Path

from lunfit_hpc.core.defaults import THREAD_VARIABLES

for _name in THREAD_VARIABLES:
    os.environ.setdefault(_name, "1")

import hypothesis  # noqa: E402
import pytest  # noqa: E402
from click.testing import CliRunner  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

from lunfit_hpc.cli import lunfit as lunfit_command  # noqa: E402

pytest_plugins = ["tests.processes"]

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
# Hypothesis also draws constants from whichever modules are loaded, which depends on the order of
# the tests. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds `reference/` and `data/`."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference answers and real data (../shared) are not here")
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
