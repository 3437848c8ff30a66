"""sigpyproc's readers and time series as observations.

Workers open the data for themselves, so they are sent paths. A reader stands for its files, and
data that are only in memory are written to one.
"""

import filecmp
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.io.atomic import replacing


def is_from_sigpyproc(item: Any) -> bool:
    """Whether an object is of one of sigpyproc's classes."""
    return any(kind.__module__.startswith("sigpyproc.") for kind in type(item).__mro__)


def observation_paths(observations: Any, folder: Path) -> list[str]:
    """The files of one observation or of several. Those in memory are written to `folder`."""
    single = isinstance(observations, str | os.PathLike) or is_from_sigpyproc(observations)
    items = [observations] if single or not isinstance(observations, Iterable) else observations
    paths: list[str] = []
    for item in items:
        if isinstance(item, str | os.PathLike):
            paths.append(os.fspath(item))
        elif _is_a(item, "readers", "FilReader"):
            paths += [str(entry.filename) for entry in item.header.stream_info.entries]
        elif _is_a(item, "readers", "PFITSReader"):
            paths.append(str(item.filename))
        elif _is_a(item, "timeseries", "TimeSeries"):
            paths.append(_written(item.to_tim, _unused(folder, item, ".tim", paths)))
        elif _is_a(item, "block", "FilterbankBlock") and not item.dm:
            paths.append(_written(item.to_file, _unused(folder, item, ".fil", paths)))
        else:
            raise InputError(
                f"An observation cannot be this {type(item).__name__}. Give a path, or sigpyproc's "
                "FilReader, PFITSReader, TimeSeries, or FilterbankBlock that is not dedispersed."
            )
    if not paths:
        raise InputError("There are no observations. Give at least one.")
    return paths


def _is_a(item: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that takes seconds to load."""
    loaded = sys.modules.get(f"sigpyproc.{module}")
    return loaded is not None and isinstance(item, getattr(loaded, name))


def _unused(folder: Path, item: Any, suffix: str, taken: list[str]) -> Path:
    """A path named after the file that the data came from, and unlike those `taken`."""
    stem = Path(item.header.filename).stem or "data"
    path = folder / f"{stem}{suffix}"
    return folder / f"{stem}-{len(taken) + 1}{suffix}" if str(path) in taken else path


def _written(write: Any, path: Path) -> str:
    """Write a file, but keep its time if it is the same as before, so that work on it resumes."""
    with replacing(path, sync=False) as temporary:
        write(str(temporary))
        if path.exists() and filecmp.cmp(path, temporary, shallow=False):
            before = path.stat()
            os.utime(temporary, ns=(before.st_atime_ns, before.st_mtime_ns))
    return str(path)
