"""`lunfit demo`."""

from pathlib import Path

import click

from lunfit_hpc.cli.common import figure_format_flag, json_flag, seed_flag
from lunfit_hpc.cli.outputs import FOLDER, deliver

_TRUTH = {"mu": 1.1, "sigma": 0.45}
_EMITTED, _OBS_TIME, _PERIOD = 1800, 7200.0, 1.2


@click.command("demo")
@click.option(
    "--out",
    type=FOLDER,
    default="lunfit-demo",
    show_default=True,
    metavar="DIR",
    help="Output folder.",
)
@figure_format_flag
@seed_flag
@json_flag
def command(out: Path, plot_format: str, seed: int, as_json: bool) -> None:
    """Simulate a nulling pulsar, fit it, and compare with the truth.

    \b
    Example:
      lunfit demo --out my-demo
    """
    from lunfit_hpc import Selection, fit
    from lunfit_hpc.io.tables.samples import write_simulation
    from lunfit_hpc.results.text import supposing
    from lunfit_hpc.simulation.sources import simulate_pulses, typical_injections, typical_selection

    telescope = typical_selection()
    pulses = simulate_pulses("lognormal", _TRUTH, telescope, n_total=_EMITTED, seed=seed).brightness
    injections = typical_injections(telescope, 3000, seed=seed)
    write_simulation(pulses, injections, out)
    selection = Selection.from_injections(injections)
    result = fit(pulses, selection, obs_time=_OBS_TIME, period=_PERIOD, source="demo", seed=seed)
    deliver(result, as_json=as_json)

    counts = {"N": _EMITTED, "nulling_fraction": 1 - _EMITTED * _PERIOD / _OBS_TIME}
    for title, truth, fitted in (
        ("the estimate", counts, vars(result.estimate)),
        (supposing(["lognormal"]), _TRUTH | counts, result.models["lognormal"].parameters),
    ):
        click.echo(f"\n{title:<32}{'truth':<10}fitted", err=as_json)
        for name, value in truth.items():
            click.echo(f"  {name.replace('_', ' '):<30}{value:<10,g}{fitted[name]}", err=as_json)

    from lunfit_hpc.plots.style import save_figures

    result.save(out / "result.h5")
    save_figures(result.figures(), out, plot_format)
    click.echo(f"\nwrote the tables, result.h5 and figures to {out}", err=True)
