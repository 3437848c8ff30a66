"""From the paths that a user gives to their report."""

from collections.abc import Sequence
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.stored.hdf5 import is_hdf5
from lunfit_hpc.io.stored.results import load
from lunfit_hpc.nulling.result import Nulling
from lunfit_hpc.report.batch import batch_page, survey_results
from lunfit_hpc.report.latex import latex_table
from lunfit_hpc.report.nulling import nulling_page
from lunfit_hpc.report.result import result_page
from lunfit_hpc.results.result import Result


def locate(path: Path) -> Path:
    """The summary table or result in a folder; a file is itself."""
    if not path.is_dir():
        return path
    for name in ("summary.csv", "result.h5"):
        if (path / name).is_file():
            return path / name
    raise InputError(
        f"{path}: holds neither summary.csv nor result.h5. If its run was stopped, run the same "
        "command again to finish it."
    )


def page_of(file: Path) -> str:
    """The web page of a stored result or of a summary table."""
    if not is_hdf5(file):
        return batch_page(file)
    result = _result(file)
    return result_page(result) if isinstance(result, Result) else nulling_page(result)


def table_of(files: Sequence[Path]) -> str:
    """The LaTeX table of stored results and of surveys' summary tables."""
    results = [
        result
        for file in files
        for result in ([_result(file)] if is_hdf5(file) else survey_results(file))
    ]
    if not results:
        raise InputError(f"{files[0]}: no source was fitted. See the summary's error column.")
    return latex_table(results) + "\n"


def _result(file: Path) -> Result | Nulling:
    if not isinstance(stored := load(file), Result | Nulling):
        raise InputError(f"{file}: is a selection, not a result. `lunfit show --plots` draws it.")
    return stored
