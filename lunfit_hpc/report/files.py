"""From the paths that a user gives to their report."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.stored.hdf5 import is_hdf5
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.report.batch import batch_page, stored_results
from lunfit_hpc.report.latex import latex_table
from lunfit_hpc.report.nulling import nulling_page
from lunfit_hpc.report.result import result_page
from lunfit_hpc.report.survey_table import JOURNAL, SUMMARY, is_unfinished, write_table_so_far
from lunfit_hpc.results.result import Result


def locate(path: Path) -> Path:
    """The summary table or result in a folder; a file is itself.

    For a survey that has not finished it is the journal, as any summary there is an earlier run's.
    """
    folder = path.parent if path.name == SUMMARY else path
    if folder.is_dir() and is_unfinished(folder):
        return folder / JOURNAL
    if not path.is_dir():
        return path
    for name in (SUMMARY, "result.h5"):
        if (path / name).is_file():
            return path / name
    raise InputError(
        f"{path}: holds neither summary.csv nor result.h5. If its run was stopped, run the same "
        "command again to finish it."
    )


def page_of(file: Path) -> str:
    """The web page of a stored result or of a summary table."""
    if file.name == JOURNAL or not is_hdf5(file):
        with _summary(file) as summary:
            return batch_page(summary, file.parent)
    result = _result(file)
    return result_page(result) if isinstance(result, Result) else nulling_page(result)


def table_of(files: Sequence[Path]) -> str:
    """The LaTeX table of stored results and of surveys' summary tables."""
    results = [result for file in files for result in _results(file)]
    if not results and files[0].name == JOURNAL:
        raise InputError(f"{files[0].parent}: its survey has not finished any source yet.")
    if not results:
        raise InputError(f"{files[0]}: no source was fitted. See the summary's error column.")
    return latex_table(results) + "\n"


@contextmanager
def _summary(file: Path) -> Iterator[Path]:
    """A summary table; or for a survey's journal, a temporary one of the sources done so far."""
    if file.name != JOURNAL:
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        write_table_so_far(file.parent, Path(folder, SUMMARY))
        yield Path(folder, SUMMARY)


def _results(file: Path) -> list[Result | Nulling]:
    if file.name != JOURNAL and is_hdf5(file):
        return [_result(file)]
    with _summary(file) as summary:
        return [_result(path) for path in stored_results(summary, file.parent)]


def _result(file: Path) -> Result | Nulling:
    if not isinstance(stored := load(file), Result | Nulling):
        raise InputError(f"{file}: is a selection, not a result. `lunfit show --plots` draws it.")
    return stored
