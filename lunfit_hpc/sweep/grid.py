"""One grid of a sweep: the sources to simulate, and how each is fitted."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from lunfit_hpc.selection import Selection
from lunfit_hpc.workflow.options import FitOptions


@dataclass(frozen=True)
class SourceGrid:
    """Simulated sources of one true model, and how each is fitted."""

    name: str
    model: str  # a built-in name or FILE.py:NAME
    model_name: str  # what the model calls itself, which heads its columns
    parameter_names: tuple[str, ...]
    parameters: Mapping[str, tuple[float, ...]] | None  # true values; None to draw from the prior
    count_name: str  # "n_detected", "n_total", or "min_detected" when N is drawn from its prior
    counts: tuple[int, ...]
    repeats: int
    selection: Selection  # the true one
    injection_levels: tuple[float, ...]  # if any, each source estimates its own selection
    injections_per_level: int
    options: FitOptions
    bound_factor: float | None  # the bound M on N, as a multiple of the true N
    conventional: bool  # whether to apply the conventional correction too
    inputs: Mapping[str, str]  # fingerprints of all that a source's row depends on

    @property
    def with_true_model(self) -> FitOptions:
        """The options, naming every model that is used, be it to simulate or to fit."""
        return replace(self.options, model=(self.model, *self.options.model))

    def __len__(self) -> int:
        sets = math.prod(map(len, (self.parameters or {}).values()))
        return sets * len(self.counts) * self.repeats

    def sources(self) -> Iterator[tuple[int, tuple[float, ...], int]]:
        """The count, parameter values and repeat number of every source."""
        thetas = itertools.product(*(self.parameters or {}).values())
        return itertools.product(self.counts, thetas, range(1, self.repeats + 1))

    def source_name(self, count: int, theta: Sequence[float], repeat: int) -> str:
        """A name made of a source's truth and repeat number, which is the same in any grid."""
        values = ",".join(map(repr, theta)) if self.parameters else "prior"
        return f"{self.model_name}({values})/{self.count_name}={count}/{repeat}"
