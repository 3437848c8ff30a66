"""`lunfit compile`.

Numba compiles a kernel for the types that it is called with, so the sure way to compile what the
commands need is to run them, on small simulated data.
"""

import contextlib
import importlib.util
import io
import tempfile

import click

from lunfit_hpc import __version__
from lunfit_hpc.cli.common import json_flag, print_json
from lunfit_hpc.core.errors import InputError

_FIT = "fit pulses.csv --obs-time 1h --period 1.2 --no-mpi"
_CURVE = "--threshold 2 --noise 0.4"
_STEPS = {
    "fits": (
        "simulate tables --model lognormal --param mu=1 --param sigma=0.5 --n-total 300 --out .",
        f"{_FIT} --injections injections.csv --plots figures",
        f"{_FIT} --injections injections.csv --method empirical --fixed-selection",
        f"{_FIT} {_CURVE} --model all",
        f"{_FIT} {_CURVE} --model exponential --sample-n --live-points 50",
    ),
    "raw data": (
        "simulate filterbank --duration 60 --channels 32 --out pulsar.fil",
        "run pulsar.fil --dm 30 --period 0.5 --count 600 --width-ms 8,12 --out run --no-mpi",
        "nulling pulsar.fil --dm 30 --period 0.5 --no-mpi",
    ),
}


@click.command("compile", short_help="Compile all the kernels now, and keep them.")
@json_flag
@click.pass_context
def command(context: click.Context, as_json: bool) -> None:
    """Compile all the kernels now, so that no later command or rank has to.

    It takes a minute or two, once for each kind of processor. The code is kept in the folder that
    NUMBA_CACHE_DIR names, or else beside the installed package or in ~/.cache. That folder may then
    be made read-only, and shared.

    \b
    Example:
      lunfit compile
    """
    from lunfit_hpc.parallel import stopping
    from lunfit_kernels import cache

    if not (was_complete := cache.is_complete(__version__)):
        if cache.writable_folder() is None:
            raise InputError("No folder can take compiled code. Set NUMBA_CACHE_DIR to one.")
        with stopping.listening(), stopping.interruptible():
            _use_every_kernel(context.find_root().command)
        cache.mark_complete(__version__)
        if not cache.is_complete(__version__):
            raise InputError(
                f"{cache.writable_folder()}: not all the compiled code could be kept here. Make "
                "room, or set NUMBA_CACHE_DIR to another folder."
            )
    folders = [str(folder) for folder in cache.folders_in_use()]
    if as_json:
        print_json({"folders": folders, "already_compiled": was_complete})
    else:
        click.echo(f"All kernels are compiled for this processor, in {' and '.join(folders)}.")


def _use_every_kernel(lunfit: click.Command) -> None:
    steps = dict(_STEPS)
    if importlib.util.find_spec("sigpyproc") is None:
        del steps["raw data"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for kind, lines in steps.items():
            click.echo(f"compiling for {kind}", err=True)
            for line in lines:
                unseen = io.StringIO()
                with contextlib.redirect_stdout(unseen), contextlib.redirect_stderr(unseen):
                    lunfit.main(line.split(), standalone_mode=False)
    _use_rare_kernels()


def _use_rare_kernels() -> None:
    """Run the kernels that simulated data miss: for PSRFITS, users' models, extreme sources."""
    import numpy as np

    from lunfit_hpc import Likelihood, Model, Selection
    from lunfit_kernels import piecewise
    from lunfit_kernels.raw.dedispersion import dedisperse_floats
    from lunfit_kernels.raw.scaling import scale_levels
    from lunfit_kernels.raw.words import aligned_words

    singles = np.ones((1, 1), dtype=np.float32)
    row, leads = singles[0], np.zeros(1, dtype=np.int64)
    scale_levels(0, aligned_words(1, 1), 8, False, singles, row, singles, 0)
    dedisperse_floats(0, singles, row, row, leads, row, row)
    complete = Selection.from_threshold(2.0, noise=0.4)
    Likelihood("lognormal", [50.0], complete, max_pulses=10)([4.0, 0.1], 2)
    own = Model("own", lambda t, k: k * np.exp(-k * t), {"k": "uniform(0.1,10)"})
    Likelihood(own, [3.0], complete, max_pulses=10).marginal([[1.0]])
    piecewise.smooth(np.array([0.0, 1.0]), np.zeros((2, 3)), 1.0, np.ones(1))
