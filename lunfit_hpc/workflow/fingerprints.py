"""What a fit depends on, in a form that shows a change and survives moving the files."""

from collections.abc import Callable
from pathlib import Path

from lunfit_hpc.core.digests import digest, file_digest
from lunfit_hpc.core.errors import InputError
from lunfit_hpc.models.registry import split_reference
from lunfit_hpc.workflow.fit import input_files
from lunfit_hpc.workflow.options import OPTIONS, FitOptions

_DEFAULTS = FitOptions()


def fingerprints(
    options: FitOptions, of_file: Callable[[Path], str] = file_digest
) -> dict[str, str]:
    """Each option that is not at its default. A file is represented by its content."""
    found = {}
    for name in OPTIONS:
        value = getattr(options, name)
        if value == getattr(_DEFAULTS, name):
            continue
        if name == "groups":
            found[name] = digest([of_file(file) for file in _reached(options)])
        elif isinstance(value, Path):
            found[name] = of_file(value)
        elif name == "model":
            references = map(split_reference, value)
            found[name] = " ".join(
                f"{of_file(f)}:{model}" if f else model for f, model in references
            )
        else:
            found[name] = digest(value) if isinstance(value, tuple) else str(value)
    return found


def _reached(options: FitOptions) -> list[Path]:
    try:
        return input_files(options)
    except InputError:  # the fit will report it
        return options.input_files()
