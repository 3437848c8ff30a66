"""The table of each observation's known scale: what one unit of its S/N is in a common unit."""

from collections.abc import Sequence
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.tables.columns import missing_column
from lunfit_hpc.io.tables.files import read_table


def read_scales(path: str | Path, observations: Sequence[str]) -> dict[str, float]:
    """The scale of each of `observations`. Rows for other observations are ignored.

    A row names its observation by its path, or by its file's name with or without the suffix.
    """
    table = read_table(path)
    name, scale = table.find("observation", "file", "filename", "group"), table.find("scale")
    if name is None or scale is None:
        lacking = "observation" if name is None else "scale"
        raise missing_column(table, lacking, "Give each observation's name and its scale.")
    names, scales = table.text(name), table.numbers(scale)
    found = {}
    for observation in observations:
        file = Path(observation)
        for key in (file, Path(file.name), Path(file.stem)):
            if rows := [row for row, each in enumerate(names) if Path(each) == key]:
                break
        else:
            rows = [row for row, each in enumerate(names) if Path(each).name == file.name]
        if not rows:
            raise InputError(f"{path}: has no row for {observation}. Give every observation one.")
        if len(rows) > 1:
            raise table.fault(rows[1], name, f"is a second row for {observation}. Keep one.")
        if not scales[rows[0]] > 0:
            raise table.fault(rows[0], scale, "is not above 0. Give the observation's scale.")
        found[observation] = float(scales[rows[0]])
    return found
