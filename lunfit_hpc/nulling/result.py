"""The result of `lunfit nulling`."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.formatting import fraction_limit
from lunfit_hpc.core.records import RowCounts
from lunfit_hpc.nulling.classical import ClassicalFit
from lunfit_hpc.results import text
from lunfit_hpc.results.estimate import MEASUREMENT, Estimate
from lunfit_hpc.results.intervals import Interval
from lunfit_hpc.results.records import Limits
from lunfit_hpc.results.rotations import EveryRotation
from lunfit_hpc.results.serialising import to_json

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Nulling(ClassicalFit):
    """The nulling fraction from every rotation, with Ritchings' method and a mixture beside it.

    Attributes
    ----------
    source, verdict
        The source's name, and what the data support, in plain words.
    estimate, limits
        The answer to quote and its one-sided 95 % limits, as in `Result`.
    rotations
        The fit behind the estimate, with each rotation's `null_probability` and `gain`.
    on, off
        The energies to which Ritchings' method and the mixture were applied, in the data's unit.
        Missing rotations are not among them.
    noise
        The `mean` and `rms` of `off`, and the `count` that these come from.
    ritchings
        The nulling fraction by Ritchings' method: a dict with the keys `median`, `lower` and
        `upper` (68 %), and `lower95` and `upper95`.
    mixture
        The same by the mixture, averaged over the forms of emission by their evidence, and
        the `fit_p_value` of a χ² test (None for too few rotations).
    emission
        For each form: its `probability`, `log_evidence`, and the intervals of `nulling_fraction`
        and of its own parameters.
    null_probability
        By the mixture, the probability that each element of `on` is a null. Prefer the
        estimate's, which is `rotations.null_probability`.
    energy, null_density, emission_density
        A grid of energy, and on it the two terms that add up to the mixture's density of `on`.
    observations
        The result of each observation alone, if that was asked for.
    rows
        For tables: how many rows were read, and how many `where` and `merge_by` removed.
    warnings
        Reasons not to trust the result, each with a `code` and a `message`.
    """

    source: str | None
    verdict: str
    estimate: Estimate
    limits: Limits
    rotations: EveryRotation
    observations: dict[str, "Nulling"] = field(default_factory=dict)
    rows: RowCounts | None = None

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"{w.code}: {w.message}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from lunfit_hpc.report.nulling import nulling_html

        return nulling_html(self)

    @property
    def mean_null_length(self) -> Interval | None:
        """The nulls' mean length in rotations; None unless the estimate is a measurement."""
        return self.rotations.mean_null_length

    @property
    def mean_burst_length(self) -> Interval | None:
        """The mean length of a run of pulses, likewise."""
        return self.rotations.mean_burst_length

    def with_warnings(self, notices: Iterable[Notice]) -> "Nulling":
        """Add warnings, leaving this result as it is.

        Parameters
        ----------
        notices
            The warnings to put after those that the result has.

        Returns
        -------
        Nulling
            A copy with all the warnings.
        """
        return replace(self, warnings=(*self.warnings, *notices))

    def to_dict(self) -> dict[str, Any]:
        """The estimates and warnings, without the arrays.

        Returns
        -------
        dict
            What `lunfit nulling --json` prints.
        """
        names = ("source", "verdict", "estimate", "limits", "mean_null_length", "mean_burst_length")
        return {
            "format_version": FORMAT_VERSION,
            **{name: to_json(getattr(self, name)) for name in names},
            "n_rotations": self.rotations.n_measured,
            "rows": to_json(self.rows),
            "rotations": to_json(self.rotations),
            "noise": {"mean": self.noise.mean, "rms": self.noise.rms},
            "ritchings": self.ritchings,
            "mixture": self.mixture,
            "emission": self.emission,
            "observations": {name: each.to_dict() for name, each in self.observations.items()},
            "warnings": to_json(self.warnings),
        }

    def summary(self) -> str:
        """The estimates, for reading.

        Returns
        -------
        str
            What `lunfit nulling` prints.
        """
        heading = f"{self.source}: " if self.source else ""
        blocks = [
            [textwrap.fill(heading + self.verdict, 100)],
            ["the estimate, from every rotation", *text.aligned(estimate_rows(self), "  ")],
            ["nulling fraction by other methods", *text.aligned(comparison_rows(self), "  ")],
        ]
        if not self.rotations.unusable:
            blocks.insert(1, [text.what_to_quote(self.estimate, self.verdict)])
        if self.rows and self.rows.steps:
            blocks.append(["what was fitted", *text.aligned(self.rows.as_lines(), "  ")])
        if self.observations:
            rows = observation_rows(self)
            widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
            blocks.append(["".join(map(str.ljust, row, widths)).rstrip() for row in rows])
        return "\n\n".join(map("\n".join, blocks))

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file that `load`, `lunfit show` and `lunfit report` read.

        Parameters
        ----------
        path
            The file, which is replaced if it exists.

        Raises
        ------
        InputError
            If it cannot be written.
        """
        from lunfit_hpc.io.stored.nulling import save_nulling

        save_nulling(self, path)

    def figures(self) -> dict[str, Any]:
        """Draw the figures.

        Returns
        -------
        dict
            Matplotlib figures by name: `stack` and `profiles`, unless the data were a table;
            `energies`; `histogram`; and `nulling`, for Ritchings' method and the mixture.
        """
        from lunfit_hpc.plots.nulling import nulling_figure
        from lunfit_hpc.plots.rotations import rotation_figures

        return rotation_figures(self.rotations) | {"nulling": nulling_figure(self)}


def estimate_rows(result: Nulling) -> dict[str, str]:
    """The estimate and the rotations behind it, as labels and text."""
    rows = {} if result.rotations.unusable else text.estimate_rows(result.estimate)
    return rows | result.rotations.rows()


def comparison_rows(result: Nulling) -> dict[str, str]:
    """Ritchings' method and the mixture, as labels and text."""
    rows = {"Ritchings": str(interval_of(result.ritchings))}
    rows["mixture"] = str(interval_of(result.mixture))
    for name, fit in result.emission.items():
        fraction = interval_of(fit["nulling_fraction"])
        rows[f"  {name}"] = f"{fraction}, probability {fit['probability']:.2f}"
    return rows


def observation_rows(result: Nulling) -> list[list[str]]:
    """A table of the observations that were fitted alone, with its headings first."""
    fits = result.observations.values()
    medians = np.array([(fit.ritchings["median"], fit.mixture["median"]) for fit in fits])
    values = [*zip(result.observations, medians, strict=True), ("mean", medians.mean(axis=0))]
    if len(medians) > 1:
        values.append(("scatter", medians.std(axis=0, ddof=1)))
    own = [_quoted_fraction(fit) for fit in fits] + ["", ""]
    rows = [[name, own[i], f"{a:.3f}", f"{b:.3f}"] for i, (name, (a, b)) in enumerate(values)]
    return [["observation", "estimate", "Ritchings", "mixture"], *rows]


def _quoted_fraction(result: Nulling) -> str:
    if result.rotations.unusable or result.limits.nulling_fraction is None:
        return "none"
    if result.estimate.kind == MEASUREMENT:
        return str(result.estimate.nulling_fraction)
    return f"≤ {fraction_limit(result.limits.nulling_fraction.upper, upper=True)}"


def interval_of(entry: dict[str, Any]) -> Interval:
    """One of the classical methods' intervals as a record."""
    return Interval(*(entry[name] for name in Interval.__annotations__))
