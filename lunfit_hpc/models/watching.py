"""The files on which a user's model depends, so that a change in them has its fits done again.

They are the modules that it imports, other than installed packages, and the data that this code
opens. Python reports each file that it opens to an audit hook (PEP 578). A compiled library opens
its files unseen, so those of the usual formats are recognised by their names in the code.
"""

import ast
import functools
import importlib.util
import os
import site
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

from lunfit_hpc.core.digests import file_digest

_OPENED_UNSEEN = (".h5", ".hdf5", ".hdf", ".nc", ".parquet", ".feather", ".sqlite", ".db", ".so")
_NOT_DATA = (".pyc", ".nbi", ".nbc")  # compiled code that Python and Numba keep
_OWN_PACKAGES = ("lunfit_hpc", "lunfit_kernels")

_State = tuple[int, int] | None  # a file's size and time, if it exists

# By file of users' code: the data that it opened as it was run, and what its functions opened
# afterwards. Each is in the state that it had then.
_opened_at_first: dict[str, dict[Path, _State]] = defaultdict(dict)
_opened_later: dict[str, dict[Path, _State]] = {}
# While a model's file is being run: the files of code that have been run with it.
_running: ContextVar[set[Path] | None] = ContextVar("running", default=None)


class Dependencies:
    """What one model's file has imported and opened in this process."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._code: dict[Path, _State] = {}
        self._data: dict[Path, _State] = {}

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Run the model's file within this block."""
        _install_hook()
        executed = {self._file}
        token = _running.set(executed)
        try:
            yield
        finally:
            _running.reset(token)
        while executed:
            code = executed.pop()
            self._code[code] = _state(code)
            imported, named = _mentioned_in(code)
            executed |= imported - self._code.keys()
            self._data |= {file: _state(file) for file in named} | _opened_at_first[str(code)]
            _opened_later.setdefault(str(code), {})

    def at_first(self) -> list[Path]:
        """The other files that are known once the model's own has been run."""
        return sorted({*self._code, *self._data} - {self._file})

    def later(self) -> dict[Path, _State]:
        """The files that its functions have opened since, as when a density reads a table."""
        opened = (_opened_later.get(str(code), {}).copy() for code in self._code)
        return {file: state for files in opened for file, state in files.items()}

    def fingerprints_of_later(self) -> dict[Path, str]:
        """One that has changed since it was read gets a fingerprint that no content has."""
        return {
            file: _fingerprint(file, state) if _state(file) == state else "changed"
            for file, state in self.later().items()
        }

    def have_changed(self) -> bool:
        """Whether any is no longer as it was when it was read."""
        files = self._code | self._data | self.later()
        return any(_state(file) != state for file, state in files.items())

    def forget(self) -> None:
        """Have the modules imported afresh when the model's file is next run."""
        files = set(map(str, self._code))
        for name, module in list(sys.modules.items()):
            if name != "__main__" and getattr(module, "__dict__", {}).get("__file__") in files:
                del sys.modules[name]
        for file in files:
            _opened_at_first.pop(file, None)
            _opened_later.pop(file, None)


def _state(file: Path) -> _State:
    try:
        status = file.stat()
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


@functools.cache
def _fingerprint(file: Path, state: _State) -> str:
    """The state is the cache's key, so that a large table is not read again after every fit."""
    return file_digest(file)


@functools.cache
def _install_hook() -> None:
    _installed_folders()
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open":
        name, _, flags = arguments
        if not isinstance(name, int) and flags & os.O_ACCMODE == os.O_RDONLY:
            _note_opened(os.fsdecode(name), sys._getframe().f_back)
    elif event == "exec" and (executed := _running.get()) is not None:
        name = getattr(arguments[0], "co_filename", "")
        if name.endswith(".py") and _is_users(name):
            executed.add(Path(name).absolute())


def _note_opened(name: str, frame: FrameType | None) -> None:
    if (opened := _record_for(frame)) is not None:
        file = Path(name).absolute()
        if _is_users(str(file)) and file.suffix not in _NOT_DATA and not file.is_dir():
            opened[file] = _state(file)


def _record_for(frame: FrameType | None) -> dict[Path, _State] | None:
    """The record of the users' code that is opening a file; None if the opener is anything else."""
    is_running = _running.get() is not None
    while frame is not None:
        code = frame.f_code.co_filename
        if code.startswith("<frozen importlib"):
            return None
        if frame.f_code.co_name == "<module>":
            return _opened_at_first[os.path.abspath(code)] if is_running else None  # noqa: PTH100
        if not is_running and code in _opened_later:
            return _opened_later[code]
        frame = frame.f_back
    return None


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders += [str(Path(str(sys.modules[name].__file__)).parent) for name in _OWN_PACKAGES]
    return tuple(f"{folder}{os.sep}" for folder in (*folders, "/dev", "/proc", "/sys"))


def _is_users(name: str) -> bool:
    return not name.startswith(_installed_folders()) and "-packages/" not in name


def _mentioned_in(code: Path) -> tuple[set[Path], set[Path]]:
    """The users' modules that a file imports anywhere, and the files that it may open unseen.

    The hook misses a module that was imported before, or that a function has yet to import.
    """
    modules, files = set[str](), set[Path]()
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(code.read_bytes())):
            if isinstance(node, ast.Import):
                modules.update(each.name for each in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                modules.add(node.module)
            elif isinstance(node, ast.Constant) and str(node.value).endswith(_OPENED_UNSEEN):
                places = (folder / str(node.value) for folder in (code.parent, Path.cwd()))
                files.update([place for place in places if _state(place)][:1])
    return {file for name in modules for file in _sources_of(name.partition(".")[0])}, files


def _sources_of(name: str) -> list[Path]:
    """The file of a user's module, or all those of a user's package."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    folders = [each for each in spec.submodule_search_locations or () if _is_users(f"{each}/")]
    files = [file for folder in folders for file in Path(folder).rglob("*.py")]
    if spec.has_location and spec.origin and _is_users(spec.origin):
        files.append(Path(spec.origin))
    return [file.absolute() for file in files]
