"""The two ways of telling the user that something is wrong: an error and a warning."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class InputError(ValueError):
    """Bad input or usage. The message names the place, the cause and the remedy."""


class WorkerDied(RuntimeError):
    """A task killed the process that ran it, as when memory runs out, and again when run alone."""


class OutputError(InputError):
    """No output can be written, as on a full disk. It ends a batch, where others fail one task."""


# What the system says when the fault lies with the disk, whichever file is written.
DISK_FAULTS = frozenset({errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS})


@contextmanager
def explaining_writes(path: object) -> Iterator[None]:
    """Turn an `OSError` into one message that names the output."""
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from error


def cannot_write(path: object, error: OSError) -> InputError:
    """The error for an output that the system refused."""
    problem = f"{path}: cannot be written ({error.strerror or error})."
    if error.errno not in DISK_FAULTS:
        return InputError(f"{problem} Choose another output.")
    if error.errno == errno.EROFS:
        return OutputError(f"{problem} Choose another output.")
    return OutputError(f"{problem} Make room or choose another output, then run the command again.")


def output_error_behind(error: BaseException | None) -> OutputError | None:
    """The `OutputError` that an error is, or that caused it."""
    while error is not None and not isinstance(error, OutputError):
        error = error.__cause__
    return error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file's name, or another place, before the errors of code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


@dataclass(frozen=True)
class Notice:
    """A warning: a reason not to trust a number, and what to do about it.

    Attributes
    ----------
    code
        A fixed name, such as `poor_fit`, for programs to test.
    message
        The cause and the remedy, for people to read.
    model
        The model that it concerns, or None if it concerns the whole result.
    """

    code: str
    message: str
    model: str | None = None

    def to_dict(self) -> dict[str, str | None]:
        """One entry of the `warnings` list in JSON."""
        return {"code": self.code, "model": self.model, "message": self.message}
