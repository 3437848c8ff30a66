"""Writing that leaves either the old file or the whole new one, whenever it is interrupted."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lunfit_hpc.core.errors import InputError


@contextmanager
def replacing(path: str | Path, *, sync: bool = True) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` if the block succeeds.

    `sync=False` skips the flush to disk: still safe against a kill, but not a power cut.
    """
    target = Path(path)
    # The name is random, since process ids repeat across nodes. It keeps the suffix, from which
    # Matplotlib and others choose the format.
    temporary = target.with_name(f".partial-{os.urandom(8).hex()}{target.suffix}")
    try:
        with _explaining_errors(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch()
        yield temporary
        with _explaining_errors(target):
            if sync:
                with temporary.open("rb") as stream:
                    os.fsync(stream.fileno())
            temporary.replace(target)
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Replace `path` with `text` in UTF-8."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def _explaining_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"{target}: cannot be written ({error.strerror}). Choose another output."
        raise InputError(message) from error
