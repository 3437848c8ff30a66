"""The two ways of telling the user that something is wrong: an error and a warning."""

from dataclasses import dataclass


class InputError(ValueError):
    """Bad input or usage. The message names the place, the cause and the remedy."""


@dataclass(frozen=True)
class Notice:
    """A reason not to trust a number, and what to do about it."""

    code: str
    message: str
    model: str | None = None

    def to_dict(self) -> dict[str, str | None]:
        """One entry of the `warnings` list in JSON."""
        return {"code": self.code, "model": self.model, "message": self.message}
