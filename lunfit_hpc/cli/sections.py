"""`--help` in sections, with the few flags that most users need first."""

from typing import Any

import click

_FIRST, _LAST = "Start with these", "Other options"
_SECTIONS = {
    "Rows and columns": "--column --on-column --off-column --unit --where --merge-by",
    "Observations": "--obs-time --period --periods --groups --where-groups --scales "
    "--per-observation",
    "Reading raw data": "--dm --mask --mask-order --auto-mask --zero-dm-filter --start --end "
    "--downsample",
    "The search": "--search-threshold --max-boxcar-ms --min-bandwidth",
    "Injecting": "--width-ms --snr --count",
    "Your own pipeline": "--write --command --candidates --timeout --time-tolerance "
    "--dm-tolerance --time-offset",
    "What the telescope misses": "--injections --selection --threshold --noise --cut "
    "--selection-error --method --calibrate --measured-column --where-injections --fixed-selection",
    "Models and priors": "--above --model --emission --width --prior --prior-scale --n-prior "
    "--max-pulses",
    "From S/N to flux": "--flux-scale --tsys --gain --bandwidth --tsamp --npol",
    "Sampling": "--engine --sample-n --live-points --no-checks --checkpoint",
    "Tables whose layout is not recognised": "--separator --decimal --header --sheet --encoding",
    "Output": "--out --plots --no-plots --plot-format --source --json",
    "Running": "--workers --mpi --seed --recompute --help",
}
_SECTION_OF = {flag: title for title, flags in _SECTIONS.items() for flag in flags.split()}


class SectionedCommand(click.Command):
    """A command with many flags. `first` names those that lead its help, with spaces between."""

    def __init__(self, *arguments: Any, first: str, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._first = first.split()
        # Arguments, then flags in the order of the help, which the manual's reference follows.
        order = [*self._first, *_SECTION_OF]
        self.params.sort(
            key=lambda each: (
                isinstance(each, click.Option),
                order.index(each.opts[0]) if each.opts[0] in order else len(order),
            )
        )

    def section_of(self, option: click.Parameter) -> str:
        """The title under which a flag is listed."""
        flag = max(option.opts, key=lambda name: name in _SECTION_OF)
        return _FIRST if flag in self._first else _SECTION_OF.get(flag, _LAST)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (row := option.get_help_record(ctx)):
                rows.setdefault(self.section_of(option), []).append(row)
        for title, section in rows.items():
            with formatter.section(title):
                formatter.write_dl(section, col_max=24)
