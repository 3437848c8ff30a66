"""What the commands on raw data print, and how they end."""

import functools
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lunfit_hpc.cli.common import figure_format_flag, json_flag, print_json, print_warnings
from lunfit_hpc.cli.outputs import FILE, plots_flag
from lunfit_hpc.core.errors import Notice
from lunfit_hpc.raw.options import RawOptions

if TYPE_CHECKING:
    from lunfit_hpc.core.records import RowCounts
    from lunfit_hpc.parallel.farm import Farm
    from lunfit_hpc.raw.campaign.search import SearchResult


@dataclass(frozen=True)
class Output:
    """Where a command writes its table and figures, and how it reports."""

    out: Path
    as_json: bool
    plots: Path | None = None
    plot_format: str = "png"

    @property
    def work(self) -> Path:
        """The folder, beside the table, that holds what is needed to resume."""
        return self.out.with_name(f"{self.out.name}.work")

    def finish(
        self,
        summary: dict[str, Any],
        text: str,
        notices: Sequence[Notice],
        failed: bool = False,
        rows: "RowCounts | None" = None,
    ) -> None:
        """Print the outcome, and exit with 1 if some work failed.

        `rows` says what `--where` and `--merge-by` did to the candidates.
        """
        if rows:
            summary, text = summary | {"rows": rows.to_dict()}, f"candidates' rows: {rows}\n{text}"
        if self.as_json:
            print_json(summary | {"warnings": [notice.to_dict() for notice in notices]})
        else:
            click.echo(text)
        print_warnings(notices)
        if failed:
            raise SystemExit(1)

    def finish_search(
        self, search: "SearchResult", farm: "Farm", rows: "RowCounts | None" = None
    ) -> None:
        """Write the pulses table and its gallery, and print the outcome."""
        search.write(self.out)
        if self.plots is not None:
            from lunfit_hpc.plots.raw import gallery_figure
            from lunfit_hpc.plots.style import save_figures
            from lunfit_hpc.raw.campaign.gallery import gallery

            figure = gallery_figure(gallery(search, farm))
            save_figures({"gallery": figure}, self.plots, self.plot_format)
        if not search.failed:
            shutil.rmtree(self.work, ignore_errors=True)
        summary = search.to_dict()
        text = f"{describe_pulses(summary)}\nwrote {self.out}"
        self.finish(summary, text, search.warnings(), bool(search.failed), rows)


def table_output(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--out` and `--json`. The command receives `output`, an `Output`."""

    @click.option("--out", type=FILE, required=True, metavar="F.csv", help="The table.")
    @json_flag
    @functools.wraps(command)
    def with_output(**values: Any) -> Any:
        own = {each.name: values.pop(each.name) for each in fields(Output) if each.name in values}
        return command(output=Output(**own), **values)

    return with_output


def table_and_figures(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags of `table_output`, and `--plots` and `--plot-format`."""
    return plots_flag(figure_format_flag(table_output(command)))


def inputs(observations: Iterable[str], raw: RawOptions) -> list[Path]:
    """The files that a command on raw data reads."""
    from lunfit_hpc.raw.campaign.files import data_files, mask_files

    return [file for name in observations for file in data_files(name) + mask_files(name, raw)]


def describe_pulses(summary: dict[str, Any]) -> str:
    """One line from `SearchResult.to_dict`."""
    files, stray = summary["observations"], summary["n_off_phase"]
    return (
        f"{summary['n_pulses']:,} pulse(s) in {summary['obs_time']:,.6g} s of observing time from "
        f"{len(files):,} observation(s), with up to {max(f['masked_channels'] for f in files)} "
        f"channel(s) masked and {sum(f['blanked_bursts'] for f in files):,} undispersed burst(s) "
        "blanked"
    ) + (f"; {stray:,} more event(s) are off the pulse's phase" if stray else "")


def describe_injections(summary: dict[str, Any]) -> str:
    """A line or two from `Recovery.to_dict`."""
    text = f"{summary['n_recovered']:,} of {summary['n_injected']:,} injections recovered"
    if "n_sites" in summary:
        low, high = summary["snr_range"]
        widths = ", ".join(f"{width:g}" for width in summary["widths_ms"])
        text += (
            f": S/N {low:.3g} to {high:.3g}, σ = {widths} ms, in {summary['n_sites']:,} separate "
            "stretches of noise"
        )
    if (share := summary.get("selection_share")) is not None:
        text += f"\nthey leave the selection {share:.1%} of the variance of ln N in the paper's fit"
        text += "; a higher --count would inject more" * (share >= 0.05)
    if summary["time_offset"] is not None:
        text += (
            f"\ncandidate − injection = {summary['time_offset']:+.4f} s; about "
            f"{summary['chance_matches']:.1f} match(es) by chance"
        )
    return text
