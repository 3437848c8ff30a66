"""The outcome of a batch of fits, which is what a sweep and a survey have in common."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lunfit_hpc.parallel.tasks import Outcomes

_FAILURES_SHOWN = 5


@dataclass(frozen=True)
class BatchResult:
    """A finished sweep or survey.

    Attributes
    ----------
    table
        The path of `summary.csv`.
    figures
        The paths of the figures that were drawn from it.
    n_tasks
        The number of sources, including those that failed.
    n_resumed
        How many of them an earlier run had already done.
    failures
        The cause of each failure, by the source's name (in a sweep, its grid, truth and repeat).
    """

    table: Path
    figures: Sequence[Path]
    n_tasks: int
    n_resumed: int
    failures: Mapping[str, str]

    @property
    def succeeded(self) -> bool:
        """Whether all the work was done. If not, the command's exit status is 1."""
        return not self.failures

    @classmethod
    def of(cls, outcomes: Outcomes, figures: Sequence[Path], **others: Any) -> Self:
        """Gather what the task farm returned.

        Parameters
        ----------
        outcomes
            The tasks' outcomes. `summary.csv` is in the folder of their journal.
        figures
            The paths of the figures.
        others
            The further fields of a subclass.

        Returns
        -------
        BatchResult
            Of the class on which this is called.
        """
        failed = outcomes if outcomes.n_failed else ()
        failures = {each.task.key: each.error for each in failed if each.error is not None}
        table = outcomes.journal.with_name("summary.csv")
        return cls(table, figures, len(outcomes.tasks), outcomes.n_resumed, failures, **others)

    def to_dict(self) -> dict[str, Any]:
        """The outcome as plain data.

        Returns
        -------
        dict
            What the command prints with `--json`.
        """
        return {
            "summary": str(self.table),
            "figures": [str(path) for path in self.figures],
            "n_tasks": self.n_tasks,
            "n_ok": self.n_tasks - len(self.failures),
            "n_failed": len(self.failures),
            "n_resumed": self.n_resumed,
            "failures": dict(self.failures),
        }

    def summary(self) -> str:
        """The outcome for a person to read.

        Returns
        -------
        str
            What the command prints: the sources done, the first failures and the files written.
        """
        lines = [f"{self.n_tasks - len(self.failures):,} of {self.n_tasks:,} sources done."]
        if self.failures:
            lines[0] += f" {len(self.failures):,} failed, and the same command will try them again:"
            shown = list(self.failures.items())[:_FAILURES_SHOWN]
            lines += [f"  {key}: {cause}" for key, cause in shown]
            if len(self.failures) > len(shown):
                lines.append("  … and more, in the table's error column.")
        lines.append(f"Table: {self.table}")
        if self.figures:
            names = ", ".join(path.name for path in self.figures)
            text = f"Figures, in the same folder: {names}"
            lines += textwrap.wrap(text, 100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(lines)
