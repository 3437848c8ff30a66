"""Fixtures for the whole suite."""

# ruff: noqa: E402  (the number of threads must be set before NumPy is imported)

import json
import os
from pathlib import Path

from lunfit_hpc.core.defaults import THREAD_VARIABLES

for _name in THREAD_VARIABLES:
    os.environ.setdefault(_name, "1")

import hypothesis
import pytest
from astropy.utils.data import conf as astropy_data
from click.testing import CliRunner
from hypothesis.internal.conjecture import providers

from lunfit_hpc.cli import lunfit as lunfit_command
from tests.reseed import sitecustomize as reseed

pytest.register_assert_rewrite("tests.helpers")
from tests.helpers import table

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


class Command:
    """`lunfit`, run in this process."""

    def __call__(self, *arguments, status=0):
        """Check the exit status, and return click's result."""
        words = [str(argument) for argument in arguments]
        outcome = CliRunner().invoke(lunfit_command, words, catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    def json(self, *arguments, status=0):
        """The document that the command prints with `--json`."""
        return json.loads(self(*arguments, "--json", status=status).stdout)


@pytest.fixture(scope="session")
def lunfit():
    return Command()


@pytest.fixture
def stage(lunfit, tmp_path):
    """Run a command on raw data. Returns the columns of its table, and its JSON."""

    def run(command, *arguments, status=0):
        out = tmp_path / ("injections.csv" if command == "inject" else "pulses.csv")
        document = lunfit.json(command, *arguments, "--out", out, status=status)
        return table(out), document

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """`lunfit run` draws nothing. Drawing takes most of a short run, and other tests cover it."""
    for name in ("of_stages", "of_result"):
        monkeypatch.setattr(f"lunfit_hpc.raw.campaign.figures.{name}", lambda *arguments: [])


@pytest.fixture(scope="session")
def telescope():
    """A selection like CHIME's: a logistic turn-on, σ_d 0.4 and a cut at 2."""
    from lunfit_hpc.simulation.sources import typical_selection

    return typical_selection()


@pytest.fixture
def own_model(tmp_path):
    """A user's model, the Rayleigh distribution, as `file.py:name` relative to `tmp_path`."""
    (tmp_path / "mine.py").write_text(
        "import numpy as np\n"
        "import lunfit_hpc as lf\n"
        "def density(t, scale):\n"
        "    return t / scale**2 * np.exp(-0.5 * (t / scale) ** 2)\n"
        "rayleigh = lf.Model('rayleigh', density, {'scale': 'uniform(1,5)'})\n"
    )
    return "mine.py:rayleigh"
