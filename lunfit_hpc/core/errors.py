"""The two ways of telling the user that something is wrong: an error and a warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class InputError(ValueError):
    """Bad input or usage. The message names the place, the cause and the remedy."""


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
