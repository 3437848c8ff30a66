"""Writing that leaves either the old file or the whole new one, whenever it is interrupted.

Each change first checks that the job still holds its output (`parallel.hold`).
"""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lunfit_hpc.core.errors import explaining_writes
from lunfit_hpc.parallel import hold


@contextmanager
def replacing(path: str | Path, *, sync: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    `sync=False` skips the flush to disk: still safe against a kill, but not a power cut. An
    `OSError` within the block becomes an `InputError` that names `path`.
    """
    target = Path(path)
    temporary = _temporary_in(target.parent, target.suffix)
    try:
        with explaining_writes(target):
            if not target.parent.is_dir():
                target.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch(exist_ok=False)
            yield temporary
            if sync:
                with temporary.open("rb") as stream:
                    os.fsync(stream.fileno())
            hold.check()
            temporary.replace(target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def write_bytes(path: str | Path, content: bytes, *, sync: bool = True) -> None:
    """Replace `path` with `content`."""
    # Opened to append, as some file systems flush a file that was truncated when it is closed.
    with replacing(path, sync=sync) as temporary, temporary.open("ab") as stream:
        stream.write(content)


def write_text(path: str | Path, text: str) -> None:
    """Replace `path` with `text` in UTF-8."""
    write_bytes(path, text.encode())


def remove(path: Path) -> None:
    """Delete an output file, if it exists."""
    hold.check()
    with explaining_writes(path):
        path.unlink(missing_ok=True)


def require_writable(
    files: Iterable[Path | None] = (), folders: Iterable[Path | None] = ()
) -> None:
    """Raise `InputError` now, before the work, for an output that could not be written after it.

    It writes a byte, since permissions say nothing of a full disk or a quota, and leaves nothing.
    """
    for file in filter(None, files):
        with explaining_writes(file):
            if file.is_dir():
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            _try_writing_in(file.parent)
    for folder in filter(None, folders):
        with explaining_writes(folder):
            _try_writing_in(folder)


def _try_writing_in(folder: Path) -> None:
    """Try the folder or, if it is yet to be made, the nearest one above it."""
    places = folder, *folder.absolute().parents
    temporary = _temporary_in(next(place for place in places if os.path.lexists(place)))
    try:
        temporary.write_bytes(b"\n")
    finally:
        with suppress(OSError):
            temporary.unlink()


def _temporary_in(folder: Path, suffix: str = "") -> Path:
    # The name is random, since process ids repeat across nodes. It keeps the suffix, from which
    # Matplotlib and others choose the format.
    return folder / f".partial-{os.urandom(8).hex()}{suffix}"
