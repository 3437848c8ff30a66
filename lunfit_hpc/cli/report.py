"""`lunfit report`."""

from pathlib import Path

import click

from lunfit_hpc.cli.common import json_flag, print_json
from lunfit_hpc.cli.outputs import FILE, refuse_overwriting
from lunfit_hpc.core.errors import InputError


@click.command("report", short_help="Make a web page or a LaTeX table to share.")
@click.argument(
    "paths", nargs=-1, required=True, metavar="PATH...", type=click.Path(path_type=Path)
)
@click.option(
    "--out",
    type=FILE,
    default="report.html",
    show_default=True,
    metavar="F.html",
    help="The page; or the LaTeX table, if the name ends in .tex.",
)
@json_flag
def command(paths: tuple[Path, ...], out: Path, as_json: bool) -> None:
    """Make one self-contained web page of PATH: a result, or the folder of a run, sweep or survey.

    With --out F.tex, make a LaTeX table of one or more results, or of a survey. A survey that was
    stopped, or is still running, is shown as far as it has come.

    \b
    Examples:
      lunfit report lunfit-demo/result.h5 --out report.html
      lunfit report lunfit-demo/result.h5 --out table.tex
    """
    from lunfit_hpc.io.atomic import write_text
    from lunfit_hpc.report.files import locate, page_of, table_of
    from lunfit_hpc.report.survey_table import JOURNAL

    kind = out.suffix.lower()
    if kind not in (".html", ".htm", ".tex"):
        raise InputError(f"{out}: a report is a web page or LaTeX. End --out in .html or .tex.")
    if kind != ".tex" and len(paths) > 1:
        raise InputError("A page shows one result, sweep or survey. For several, use --out F.tex.")
    files = [locate(path) for path in paths]
    refuse_overwriting(out, files)
    write_text(out, table_of(files) if kind == ".tex" else page_of(files[0]))
    unfinished = [file.parent for file in files if file.name == JOURNAL]
    for folder in unfinished:
        click.echo(f"{folder}: the survey is unfinished, so some sources are lacking", err=True)
    click.echo(f"wrote {out}", err=True)
    if as_json:
        print_json({"report": str(out)} | ({"unfinished": True} if unfinished else {}))
