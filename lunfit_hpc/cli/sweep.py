"""`lunfit sweep`."""

from pathlib import Path
from typing import Any

import click

from lunfit_hpc.cli.batch import batch_flags, finish
from lunfit_hpc.core.defaults import SEED


@click.command("sweep", short_help="Simulate and fit grids of sources, or calibrate the fit.")
@click.argument("job", type=click.Path(path_type=Path))
@click.option("--repeats", type=click.IntRange(min=1), help="Override the job file's repeats.")
@click.option(
    "--seed", type=click.IntRange(min=0), help=f"Random seed. Default: the job file's, or {SEED}."
)
@batch_flags
def command(job: Path, as_json: bool, **arguments: Any) -> None:
    """Simulate the grids of sources in the TOML file JOB, fit them, and score the fits.

    Writes summary.csv (a row for each source), coverage.csv and figures. Running the same command
    again resumes. Start from a file in jobs/.

    \b
    Example:
      printf '%s\\n' 'selection = { threshold = 2, noise = 0.4 }' '[[grid]]' \\
        'model = "exponential"' 'parameters = { k = [0.5, 1, 2] }' 'n_detected = 500' > job.toml
      lunfit sweep job.toml --out sweep
    """
    from lunfit_hpc.sweep.run import run_sweep

    finish(run_sweep(job, **arguments), as_json)
