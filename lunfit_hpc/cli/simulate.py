"""`lunfit simulate`: tables by default, or a filterbank or a catalogue."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from lunfit_hpc.cli import flags, simulate_filterbank
from lunfit_hpc.cli.common import assignment, json_flag, out_folder_flag, print_json, seed_flag
from lunfit_hpc.cli.outputs import FOLDER
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.workflow.options import FitOptions


class _Kinds(click.Group):
    """A group in which flags without the name of a subcommand go to `tables`."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return ["tables", "filterbank", "catalogue"]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0].startswith("-") and args[0] not in ctx.help_option_names:
            args = ["tables", *args]
        return super().parse_args(ctx, args)


@click.group("simulate", cls=_Kinds, commands=[simulate_filterbank.command])
def command() -> None:
    """Simulate a source's tables, a filterbank or a catalogue.

    Without a kind it makes tables; `lunfit simulate tables --help` lists their options.

    \b
    Example:
      lunfit simulate --model lognormal --param mu=0.9 --param sigma=0.6 --n-total 2000 --out sim
    """


@command.command("tables")
@click.option(
    "--model", default="lognormal", show_default=True, help="A built-in model, or FILE.py:NAME."
)
@click.option(
    "--param", "assignments", multiple=True, metavar="NAME=VALUE", help="One for each parameter."
)
@click.option("--n-total", type=click.IntRange(min=0), metavar="N", help="Pulses to emit.")
@click.option(
    "--n-detected",
    type=click.IntRange(min=1),
    metavar="N",
    help="Or: emit until this many are detected.",
)
@flags.fit_flags(["selection", "threshold", "noise", "cut"])
@click.option(
    "--n-injections",
    type=click.IntRange(min=100),
    default=3000,
    show_default=True,
    help="Rows of injections.csv.",
)
@click.option(
    "--out", type=FOLDER, required=True, metavar="DIR", help="Gets pulses.csv and injections.csv."
)
@seed_flag
@json_flag
def tables(
    model: str,
    assignments: tuple[str, ...],
    n_total: int | None,
    n_detected: int | None,
    options: FitOptions,
    n_injections: int,
    out: Path,
    seed: int,
    as_json: bool,
) -> None:
    """Simulate the tables of pulses and injections that `lunfit fit` reads.

    The default selection is a logistic with midpoint 2.1 and scale 0.22, σ_d 0.4 and a cut at 2.

    \b
    Example:
      lunfit simulate tables --model exponential --param k=0.6 --n-detected 500 --out sim
    """
    from lunfit_hpc.core import limits
    from lunfit_hpc.io.tables.samples import write_simulation
    from lunfit_hpc.simulation import sources as simulate
    from lunfit_hpc.workflow.selections import selection_from

    if (n_total is None) == (n_detected is None):
        raise InputError("Give one of --n-total and --n-detected.")
    limits.require_rows(n_injections, out / "injections.csv")
    if options.selection is None and options.threshold is None:
        given: dict[str, Any] = {"noise": options.noise, "cut": options.cut}
        given = {name: value for name, value in given.items() if value is not None}
        selection = replace(simulate.typical_selection(), **given)
    else:
        selection = selection_from(options)
    parameters = dict(map(assignment, assignments))
    made = simulate.simulate_pulses(
        model, parameters, selection, n_total=n_total, n_detected=n_detected, seed=seed
    )
    limits.require_rows(len(made.brightness), out / "pulses.csv")
    injections = simulate.typical_injections(selection, n_injections, seed=seed)
    write_simulation(made.brightness, injections, out)
    if as_json:
        print_json(
            {"model": model, **parameters, "N": made.n_total, "n_detected": len(made.brightness)}
        )
    else:
        click.echo(f"{len(made.brightness):,} of {made.n_total:,} pulses were detected.")
    click.echo(f"wrote {out / 'pulses.csv'} and {out / 'injections.csv'}", err=True)


@command.command("catalogue", short_help="A trial catalogue for lunfit survey.")
@click.option(
    "--sources", type=click.IntRange(min=1), default=20, show_default=True, help="How many."
)
@click.option(
    "--silent", type=click.IntRange(min=0), default=0, help="How many of them emit no pulses."
)
@click.option("--raw", is_flag=True, help="Write filterbanks, and not tables of pulses.")
@click.option(
    "--duration",
    type=click.FloatRange(min=20),
    metavar="S",
    help="With --raw: seconds in each file. A source has up to three.  [default: 120]",
)
@out_folder_flag
@seed_flag
@json_flag
def catalogue(
    sources: int,
    silent: int,
    raw: bool,
    duration: float | None,
    out: Path,
    seed: int,
    as_json: bool,
) -> None:
    """Simulate nulling pulsars, and write their pulses or their raw data, and a catalogue.

    The catalogue's true_ columns hold the truth, which `lunfit survey` copies to its summary.

    \b
    Example:
      lunfit simulate catalogue --sources 10 --out trial
      lunfit simulate catalogue --raw --sources 2 --duration 30 --out raw-trial
    """
    if silent > sources:
        raise click.UsageError(f"--silent is {silent}, but there are only {sources} sources.")
    if duration and not raw:
        raise click.UsageError("--duration is that of a filterbank. Give --raw too.")
    from lunfit_hpc.survey.simulated import write_raw_catalogue, write_trial_catalogue

    if raw:
        path = write_raw_catalogue(
            out, [1 + n % 3 for n in range(sources)], duration or 120, silent, seed
        )
    else:
        path = write_trial_catalogue(out, sources, silent, seed)
    if as_json:
        print_json({"catalogue": str(path), "n_sources": sources})
    else:
        click.echo(
            f"Wrote {sources:,} sources. Next:\n  lunfit survey {path} --out {out / 'survey'}"
        )
