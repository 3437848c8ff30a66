"""Where compiled code is kept. No state of these folders can make a run fail.

Numba's own cache needs a writable folder even to read, trusts what it finds there, and keeps an
index that processes can overwrite for each other. Here each compiled function is one file, with a
checksum, named after all that its code depends on. So a folder can be shared, moved or read-only.

Numba does not document the methods that it calls on a cache, or the packing of a `CompileResult`.
pyproject.toml bounds its version.
"""

import functools
import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import compiler, registry, serialize

_IN_PACKAGE = Path(__file__).parent / "__pycache__"
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_used: set[str] = set()  # the files that this process has loaded or made


class KernelCache:
    """One function's compiled versions, with the methods that Numba calls on a cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Now, as the files may have been edited by the time that the function is compiled.
        self._function, self._stamp = function, _stamp(function.__module__)

    @property
    def cache_path(self) -> str | None:
        return str(folder) if (folder := writable_folder()) else None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in folders():
            if (packed := _read(folder, name)) is None:
                continue
            if folder not in _settled_folders():
                _store(name, packed)  # so that a folder which is built for others is complete
            _used.add(name)
            return compiler.CompileResult._rebuild(context, *pickle.loads(packed))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Code that holds an address is of no use to another process.
        if not (compiled.lifted or compiled.library.has_dynamic_globals):
            _used.add(name := self._file_name(signature, compiled.codegen))
            _store(name, serialize.dumps(compiled._reduce()))

    def flush(self) -> None:
        """Nothing need be forgotten, as changed code has another name."""

    def _file_name(self, signature: Any, generator: Any) -> str:
        function = self._function
        key = _key(generator, self._stamp, function.__code__.co_firstlineno, str(signature))
        return f"compiled/{function.__module__}.{function.__name__}-{key}.nbc"


@functools.cache
def folders() -> tuple[Path, ...]:
    """The folders that are searched, in order. New code goes to the first that takes it."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    # Whoever names a folder wants the package left alone, unless a site has built its cache there.
    if not (chosen and _takes_files(chosen[0]) and _takes_files(_IN_PACKAGE)):
        chosen.append(_IN_PACKAGE)
    if user_cache.is_absolute():
        chosen.append(user_cache / "lunfit-hpc")
    # Cached code is executed, so a folder that someone else made in /tmp will not do.
    with suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"lunfit-hpc-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid():
            chosen.append(private)
    return tuple(chosen)


@functools.cache
def writable_folder() -> Path | None:
    """The first of `folders` that can be written to, if any can."""
    return next(filter(_takes_files, folders()), None)


def _takes_files(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def is_complete(version: str) -> bool:
    """Whether all that `mark_complete` listed for this release and processor is here, undamaged."""

    def found(name: str) -> bytes | None:
        return next(filter(None, (_read(folder, name) for folder in _settled_folders())), None)

    listing = found(_listing_name(version))
    return listing is not None and all(map(found, listing.decode().split()))


def mark_complete(version: str) -> None:
    """List what this process has used, once it has run every kernel."""
    _store(_listing_name(version), "\n".join(sorted(_used)).encode())


def _listing_name(version: str) -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    generator = registry.cpu_target.target_context.codegen()
    return f"compiled/all-{_key(generator, version, sources)}.list"


def _key(generator: Any, *others: Any) -> str:
    """A digest of `others` and of the compiler, its settings and the processor."""
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), generator.magic_tuple()
    return hashlib.sha256(repr((versions, settings, others)).encode()).hexdigest()[:24]


def folders_in_use() -> list[Path]:
    """Those that hold compiled code."""
    return [folder for folder in _settled_folders() if os.path.isdir(folder / "compiled")]  # noqa: PTH112


def _settled_folders() -> tuple[Path, ...]:
    """The folders whose files are used where they are. Any other's are copied to the first."""
    first = folders()[0]
    if first != writable_folder():
        return folders()
    return tuple(folder for folder in folders() if folder in (first, _IN_PACKAGE))


def _read(folder: Path, name: str) -> bytes | None:
    try:
        stored = (folder / name).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(content).digest():
        _tell(f"{folder}: some compiled code in this cache is damaged, and is not used.")
        return None
    return content


def _store(name: str, content: bytes) -> None:
    for folder in folders():
        partial = (folder / name).with_name(f".partial-{os.urandom(8).hex()}")
        try:
            partial.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(folder / name)
            return
        except OSError as error:
            if folder == writable_folder():
                _tell(f"{folder}: this cache cannot take compiled code ({error.strerror}).")
        finally:
            with suppress(OSError):
                partial.unlink()
    _tell("Compiled code cannot be kept, so each run compiles. Set NUMBA_CACHE_DIR to a folder.")


@functools.cache
def _tell(message: str) -> None:
    """Once in a process, on standard error."""
    logging.getLogger(__name__).warning(message)


@functools.cache
def _stamp(module_name: str) -> bytes:
    """Checksum of a module and of the kernel modules that it imports from.

    A function or a constant that was taken from another file is part of the compiled code.
    """
    source = Path(str(sys.modules[module_name].__file__)).read_bytes()
    imported = {name.decode() for name in re.findall(rb"from (lunfit_kernels\S+) import", source)}
    stamps = (_stamp(name) for name in sorted(imported & sys.modules.keys() - {__name__}))
    return hashlib.sha256(b"".join([source, *stamps])).digest()
