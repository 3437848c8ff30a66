"""What the stages on raw data return in Python: their table, and what is known of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.core.records import Injections
from lunfit_hpc.io.tables.files import write_csv
from lunfit_kernels.arrays import Floats


@dataclass(frozen=True, eq=False)
class _StageTable:
    table: Mapping[str, np.ndarray] = field(repr=False)
    failed: Mapping[str, str]
    warnings: Sequence[Notice]
    _summary: Mapping[str, Any] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The counts and the warnings, without the table.

        Returns
        -------
        dict
            What the command prints with `--json`.
        """
        return {**self._summary, "warnings": [notice.to_dict() for notice in self.warnings]}

    def save(self, path: str | Path) -> None:
        """Write the table as CSV, ready for `lunfit fit`.

        Parameters
        ----------
        path
            The file, which is replaced if it exists.

        Raises
        ------
        InputError
            If it cannot be written.
        """
        write_csv(path, self.table)


@dataclass(frozen=True, eq=False)
class FoundPulses(_StageTable):
    """A source's pulses, as `search` and `measure` find them in raw data.

    Attributes
    ----------
    table
        The columns of the pulses table as arrays, by name: `snr`, `time`, `width_ms` and others.
    obs_time
        The seconds in which pulses could be found.
    failed
        The cause for each observation that was left out, by its path.
    warnings
        Reasons not to trust the table, each with a `code` and a `message`.
    """

    obs_time: float

    @property
    def brightness(self) -> Floats:
        """Each pulse's S/N, for `fit`."""
        return self.table["snr"]


@dataclass(frozen=True, eq=False)
class RecoveredInjections(_StageTable):
    """What became of injected pulses, as `inject` and `match` find it.

    Attributes
    ----------
    table
        The columns of the injections table as arrays, by name: `injected_snr`, `detected`,
        `measured_snr` and others.
    injections
        The same as `read_injections` gives them, for `Selection.from_injections`.
    failed
        The cause for each observation or injected copy that was left out, by its name.
    warnings
        Reasons not to trust the table, each with a `code` and a `message`.
    """

    injections: Injections = field(repr=False)
