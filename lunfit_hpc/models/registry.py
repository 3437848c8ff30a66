"""Finding a model from its name."""

import functools
import re
import runpy
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lunfit_hpc.core.errors import InputError
from lunfit_hpc.models.builtin import BUILTIN_MODELS
from lunfit_hpc.models.model import Model
from lunfit_hpc.models.watching import Dependencies

DEFAULT_MODELS = ("lognormal", "exponential")
BUILTIN = {model.name: model for model in BUILTIN_MODELS}


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


_SPELLINGS = {_letters(name): model for name, model in BUILTIN.items()}


def get_model(model: str | Model) -> Model:
    """A built-in model by name, or a user's as `file.py:name`, which runs that file."""
    if isinstance(model, Model):
        return model
    if builtin := _SPELLINGS.get(_letters(model)):
        return builtin
    file, name = split_reference(model)
    if file is None:
        raise InputError(
            f"Unknown model {model!r}. Choose from {', '.join(BUILTIN)}, or give your own as "
            "FILE.py:NAME."
        )
    if not file.is_file():
        raise InputError(f"{file}: no such file. Check the path in the model {model!r}.")
    defined = _loaded(file.resolve()).models
    if name not in defined:
        raise InputError(
            f"{file} defines no model {name!r}. It has: {', '.join(defined) or 'none'}."
        )
    return defined[name]


def get_models(models: str | Model | Iterable[str | Model]) -> list[Model]:
    """Each model once, in the order given. `all` stands for every built-in model."""
    found: dict[str, Model] = {}
    for entry in [models] if isinstance(models, str | Model) else models:
        for model in BUILTIN_MODELS if str(entry).lower() == "all" else [get_model(entry)]:
            if found.setdefault(model.name, model) is not model:
                raise InputError(f"Two different models are called {model.name!r}. Rename one.")
    if not found:
        raise InputError("There is no model to fit. Name at least one.")
    return list(found.values())


def split_reference(model: str) -> tuple[Path | None, str]:
    """The file, if any, and the name in `file.py:name`."""
    file, _, name = model.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else (None, model)


def dependencies_of(file: Path) -> Dependencies:
    """What a file of models imports and opens. It is run, unless it has been already."""
    return _loaded(file.resolve()).dependencies


def dependencies_as_run(file: Path) -> Dependencies:
    """Those of the models that were last taken from a file, even if it has changed since."""
    with _LOADING:
        return (_FILES.get(file.resolve()) or _loaded(file.resolve())).dependencies


@dataclass(frozen=True)
class _ModelFile:
    source: bytes
    dependencies: Dependencies
    models: dict[str, Model]  # by variable and by name


_FILES: dict[Path, _ModelFile] = {}
_LOADING = threading.RLock()  # a survey's sources may ask for one file from several threads


def _loaded(file: Path) -> _ModelFile:
    """A file of models, which is run again only if it or something that it reads has changed."""
    with _LOADING:
        try:
            source = file.read_bytes()
        except OSError as error:
            raise InputError(f"{file}: cannot be read ({error.strerror}). Check it.") from error
        if known := _FILES.get(file):
            if known.source == source and not known.dependencies.have_changed():
                return known
            _FILES.pop(file).dependencies.forget()
        dependencies = Dependencies(file)
        with dependencies.recording():
            models = _models_in(file)
        _FILES[file] = _ModelFile(source, dependencies, models)
        return _FILES[file]


def _models_in(file: Path) -> dict[str, Model]:
    try:
        variables = runpy.run_path(str(file))
    except Exception as error:
        raise InputError(f"{file} could not be run: {error!r}. Fix it and try again.") from error
    models = {name: value for name, value in variables.items() if isinstance(value, Model)}
    for variable, model in models.items():
        if model is not BUILTIN.get(model.name):
            model.reload = functools.partial(get_model, f"{file}:{variable}")
    return {model.name: model for model in models.values()} | models
