"""From a file to text, whatever its compression, encoding and line endings."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from lunfit_hpc.core import limits
from lunfit_hpc.core.errors import InputError

# UTF-32 is tried first, because its byte-order mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8, as `surrogateescape` keeps them, and what they mean in Windows-1252.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# Western text has an accent here and there. Other scripts, read as cp1252, have little else.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])|[ƒ\ufffd]")


def read_bytes(path: str | Path) -> bytes:
    """The content of a file or pipe, decompressed if it is gzipped."""
    try:
        size = Path(path).stat().st_size
        limits.require_bytes(size, path)
        with Path(path).open("rb") as stream:
            content = stream.read() if size else stream.read(limits.MAX_FILE_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_FILE_BYTES + 1)
    except InputError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again.") from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Check the path.") from error
    limits.require_bytes(len(content), path)
    return content


def decode(content: bytes, path: str | Path, encoding: str | None = None) -> tuple[str, bool]:
    """Text with `\\n` line endings, and whether some of it was guessed to be Windows-1252."""
    encoding, guessed = _marked_encoding(content) or encoding, False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{path}: is not valid {encoding} text ({error}). Save it again as UTF-8."
            ) from error
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES), True
    # Fixed-width exports pad a field with a NUL or two, but in a binary file over 5 % of the first
    # few thousand characters are control codes.
    if len(_CONTROL.findall(text[:4000])) > max(2, len(text[:4000]) // 20):
        raise InputError(f"{path}: is a binary file, not text. Check the path, or save it as CSV.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined carry byte-order marks in the middle.
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed


def _marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark gives, or UTF-16 if most alternate bytes are zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    for zeros, letters, order in ((head[1::2], head[::2], "le"), (head[::2], head[1::2], "be")):
        if zeros.count(0) > 0.8 * len(zeros) > 0 and 0 not in letters:
            return f"utf-16-{order}"
    return None


def require_western(text: str, place: str, remedy: str) -> None:
    """Refuse text that was guessed to be Windows-1252 and does not look it."""
    if _NOT_WESTERN.search(text):
        raise InputError(
            f"{place}: the encoding is neither UTF-8 nor Western European, so {text[:40]!r} "
            f"cannot be read. {remedy}"
        )


def read_text(path: str | Path) -> str:
    """A job file or mask as text with `\\n` line endings."""
    text, guessed = decode(read_bytes(path), path)
    if guessed:
        for number, line in enumerate(text.split("\n"), 1):
            require_western(line.partition("#")[0], f"{path}:{number}", "Save the file as UTF-8.")
    # Text copied from a web page or a README brings no-break spaces and code fences.
    return re.sub(r"(?m)^```.*", "", text.replace("\xa0", " "))
