"""`lunfit simulate filterbank`."""

import functools
from pathlib import Path

import click

from lunfit_hpc.cli import common, flags
from lunfit_hpc.cli.common import assignment
from lunfit_hpc.cli.outputs import FILE
from lunfit_hpc.raw.options import SimulationOptions

_USUAL_PARAMETERS = {"lognormal": {"mu": 0.9, "sigma": 0.5}, "exponential": {"k": 0.35}}


@click.command("filterbank")
@click.option("--out", type=FILE, required=True, metavar="F.fil", help="The file to write.")
@click.option(
    "--model", default="lognormal", show_default=True, help="Of the pulses' S/N; or FILE.py:NAME."
)
@click.option(
    "--param",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    help="One for each parameter.  [default: mu=0.9, sigma=0.5; k=0.35]",
)
@flags.simulation_flags
@common.seed_flag
@common.json_flag
def command(
    out: Path,
    model: str,
    assignments: tuple[str, ...],
    setup: SimulationOptions,
    seed: int,
    as_json: bool,
) -> None:
    """Simulate an observation of a nulling pulsar.

    It has interference and a wandering baseline. The emitted pulses are listed beside it, in
    NAME.truth.csv.

    \b
    Example:
      lunfit simulate filterbank --duration 60 --nulling-fraction 0.7 --bits 2 --out rrat.fil
    """
    from lunfit_hpc.io.tables.files import write_csv
    from lunfit_hpc.io.telescope.writers import write_filterbank
    from lunfit_hpc.raw.synthetic import simulate_observation
    from lunfit_hpc.simulation.sources import draw_brightness

    parameters = _USUAL_PARAMETERS.get(model, {}) | dict(map(assignment, assignments))
    made = simulate_observation(setup, functools.partial(draw_brightness, model, parameters), seed)
    write_filterbank(out, made)
    truth, count = out.with_suffix(".truth.csv"), len(made.times)
    write_csv(truth, {"snr": made.snrs, "time": made.times, "width_ms": [setup.width_ms] * count})
    nulling = 1 - count / made.rotations
    if as_json:
        counts = {"N": count, "n_rotations": made.rotations, "nulling_fraction": nulling}
        common.print_json({"model": model, **parameters, **counts})
    else:
        click.echo(
            f"{count:,} pulses in {made.rotations:,} rotations: nulling fraction {nulling:.3g}."
            f"\nTry: lunfit run {out} --dm {setup.dm:g} --period {setup.period:g} "
            f"--out {out.stem}-run"
        )
    click.echo(f"wrote {out} and {truth}", err=True)
