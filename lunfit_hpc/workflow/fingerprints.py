"""What a fit depends on, in a form that shows a change and survives moving the files."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from lunfit_hpc.core.digests import MISSING, digest, file_digest
from lunfit_hpc.core.errors import InputError, Notice
from lunfit_hpc.models.registry import dependencies_as_run, dependencies_of, split_reference
from lunfit_hpc.workflow.fit import input_files
from lunfit_hpc.workflow.options import OPTIONS, FitOptions

_DEFAULTS = FitOptions()

MODEL_DATA_CHANGED = "a file that the model reads has changed"
OWN_MODEL_KEPT = Notice(
    "own_model_kept",
    "Fits with your own model were kept from an earlier run. Its file, the modules of yours that "
    "it imports and the data that it was seen to read are unchanged. If anything else that it uses "
    "has changed, such as an installed package, give --recompute.",
)


def fingerprints(
    options: FitOptions, of_file: Callable[[Path], str] = file_digest
) -> dict[str, str]:
    """Each option that is not at its default. A file is represented by its content.

    An option that names a file which cannot be read has the fingerprint `MISSING`.
    """
    found = {}
    for name in OPTIONS:
        value = getattr(options, name)
        if value == getattr(_DEFAULTS, name):
            continue
        if name == "groups":
            files = [of_file(file) for file in reached_files(options)]
            found[name] = MISSING if MISSING in files else digest(files)
        elif isinstance(value, Path):
            found[name] = of_file(value)
        elif name == "model":
            models = [_of_model(model, of_file) for model in value]
            found[name] = MISSING if MISSING in models else " ".join(models)
        else:
            found[name] = digest(value) if isinstance(value, tuple) else str(value)
    return found


def reached_files(options: FitOptions) -> list[Path]:
    """Every file that the options are known to reach."""
    try:
        return input_files(options)
    except InputError:  # the fit will report it
        return options.input_files()


def model_files(options: FitOptions) -> list[Path]:
    """The files of the user's own models."""
    files = (split_reference(model)[0] for model in options.model if isinstance(model, str))
    return [file for file in files if file is not None]


def read_while_fitting(options: FitOptions) -> dict[str, str]:
    """The files that the user's densities have opened in this process, with their fingerprints.

    Only a fit reveals them, so they are stored with its result. Each is named as it lies from the
    first model's file.
    """
    files = model_files(options)
    return {
        os.path.relpath(opened, files[0].resolve().parent): fingerprint
        for file in files
        for opened, fingerprint in dependencies_as_run(file).fingerprints_of_later().items()
    }


def still_as_read(
    read: Mapping[str, str], options: FitOptions, of_file: Callable[[Path], str] = file_digest
) -> bool:
    """Whether the files that `read_while_fitting` listed are unchanged."""
    if not read:
        return True
    folder = model_files(options)[0].resolve().parent
    return all(of_file(folder / name) == fingerprint for name, fingerprint in read.items())


def _of_model(model: object, of_file: Callable[[Path], str]) -> str:
    if not isinstance(model, str):
        return os.urandom(8).hex()  # nothing can show that a `Model` in memory is the same
    file, name = split_reference(model)
    if file is None:
        return name
    if (content := of_file(file)) == MISSING:
        return MISSING
    with suppress(InputError):  # the fit will report it
        others = [of_file(other) for other in dependencies_of(file).at_first()]
        content = digest([content, *others]) if others else content
    return f"{content}:{name}"
