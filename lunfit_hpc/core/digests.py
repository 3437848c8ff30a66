"""Short SHA-256 fingerprints of values and files, by which a run notices that an input changed."""

import hashlib
import json
from pathlib import Path
from typing import Any

_HEX_DIGITS = 16  # 64 bits: short enough for every line of a journal, too long to match by chance


def digest(value: Any) -> str:
    """The fingerprint of bytes, or of anything that JSON or `repr` spells out in full."""
    if not isinstance(value, bytes):
        value = json.dumps(value, sort_keys=True, default=_list_or_repr).encode()
    return hashlib.sha256(value).hexdigest()[:_HEX_DIGITS]


def file_digest(path: str | Path) -> str:
    """The fingerprint of a file's content, or `missing` if it cannot be read."""
    try:
        if not Path(path).is_file():  # a pipe can be read only once
            return "missing"
        with Path(path).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()[:_HEX_DIGITS]
    except (OSError, ValueError):
        return "missing"


def _list_or_repr(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)
