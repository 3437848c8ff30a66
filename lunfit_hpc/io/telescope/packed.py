"""Files whose spectra go to the kernels as they lie on disk."""

from dataclasses import dataclass
from functools import cached_property

from lunfit_hpc.core.errors import Notice
from lunfit_hpc.io.telescope.binary import BinaryFile
from lunfit_hpc.io.telescope.observation import Bytes, Observation


@dataclass(frozen=True, eq=False, kw_only=True)
class PackedFile(Observation):
    """Spectra that follow one another from byte `offset` on: .fil, .tim and .dat."""

    offset: int

    @cached_property
    def _file(self) -> BinaryFile:
        return BinaryFile(self.name)

    def read_into(self, first: int, spectra: Bytes) -> None:
        self._file.read_into(self.offset + first * self.spectrum_bytes, spectra)


def size_warning(name: str, cause: str) -> Notice:
    """For a file whose size is not what its header promises."""
    return Notice(
        "truncated_file",
        f"{name}: may be truncated. {cause} Only whole samples that are there count as observing "
        "time; copy the file again if more were recorded.",
    )
