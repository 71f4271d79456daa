"""Errors that a user can act on. The commands print them as one message, with no traceback."""

import os


class FtmError(Exception):
    """Something is wrong that the user can mend; the message says what and how."""


class InputError(FtmError, ValueError):
    """A file is unusable. Reads as ``path, line N: cause. Cure.``"""

    def __init__(
        self, path: str | os.PathLike[str], cause: str, cure: str = "", line: int | None = None
    ) -> None:
        super().__init__(path, cause, cure, line)
        self.path, self.cause, self.cure, self.line = os.fspath(path), cause, cure, line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}. {self.cure}".rstrip()


class UnsuitableError(FtmError, ValueError):
    """The input is well formed, but this method cannot give a position from it."""


def quoted(text: str, limit: int = 40) -> str:
    """Text from outside, made short and safe to show in a message."""
    return repr(text if len(text) <= limit else text[:limit] + "…")
