"""`lunfit simulate catalogue`."""

from pathlib import Path

import click

from lunfit_hpc.cli.common import json_flag, print_json, seed_flag


@click.command("catalogue", short_help="A trial catalogue for lunfit survey.")
@click.option(
    "--sources", type=click.IntRange(min=1), default=20, show_default=True, help="How many."
)
@click.option(
    "--silent", type=click.IntRange(min=0), default=0, help="How many of them emit no pulses."
)
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", required=True, help="Output folder."
)
@seed_flag
@json_flag
def command(sources: int, silent: int, out: Path, seed: int, as_json: bool) -> None:
    """Simulate nulling pulsars, and write their pulses, a selection and a catalogue.

    The catalogue's true_ columns hold the truth, which `lunfit survey` copies to its summary.

    \b
    Example:
      lunfit simulate catalogue --sources 10 --out trial
    """
    if silent > sources:
        raise click.UsageError(f"--silent is {silent}, but there are only {sources} sources.")
    from lunfit_hpc.survey.simulated import write_trial_catalogue

    path = write_trial_catalogue(out, sources, silent, seed)
    if as_json:
        print_json({"catalogue": str(path), "n_sources": sources})
    else:
        click.echo(
            f"Wrote {sources:,} sources. Next:\n  lunfit survey {path} --out {out / 'survey'}"
        )
