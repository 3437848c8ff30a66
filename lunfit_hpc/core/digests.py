"""Short SHA-256 fingerprints of values and files, by which a run notices that an input changed."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_HEX_DIGITS = 16  # 64 bits: short enough for every line of a journal, too long to match by chance
_SAMPLED_BLOCKS, _BLOCK_BYTES = 64, 1 << 14  # a file of up to 1 MB is read whole

MISSING = "missing"  # the fingerprint of a file that cannot be read

Fingerprints = dict[str, str]  # by the name of a file, or of another input


def digest(value: Any) -> str:
    """The fingerprint of bytes, or of anything that JSON or `repr` spells out in full."""
    if not isinstance(value, bytes):
        value = json.dumps(value, sort_keys=True, default=_list_or_repr).encode()
    return hashlib.sha256(value).hexdigest()[:_HEX_DIGITS]


def is_readable(path: Path) -> bool:
    """Whether a file can be opened and read, which its permissions alone do not show."""
    try:
        if not path.is_file():
            return False
        with path.open("rb", buffering=0) as stream:
            stream.read(1)
    except (OSError, ValueError):
        return False
    return True


def file_digest(path: str | Path) -> str:
    """The fingerprint of a file's content, or `MISSING` if it cannot be read."""
    try:
        if not Path(path).is_file():  # a pipe can be read only once
            return MISSING
        with Path(path).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:_HEX_DIGITS]
    except (OSError, ValueError):
        return MISSING


def by_name(paths: Iterable[Path]) -> Fingerprints:
    """The fingerprints of files in one folder."""
    return {path.name: file_digest(path) for path in paths}


def sampled_digest(path: str | Path) -> str:
    """The fingerprint of blocks spread evenly over a file, its start and its end among them."""
    try:
        if not Path(path).is_file():
            return MISSING
        with Path(path).open("rb", buffering=0) as stream:
            last, blocks = max(stream.seek(0, 2) - _BLOCK_BYTES, 0), []
            for place in sorted(
                {last * k // (_SAMPLED_BLOCKS - 1) for k in range(_SAMPLED_BLOCKS)}
            ):
                stream.seek(place)
                blocks.append(stream.read(_BLOCK_BYTES))
    except (OSError, ValueError):
        return MISSING
    return digest(b"".join(blocks))


def _list_or_repr(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)
