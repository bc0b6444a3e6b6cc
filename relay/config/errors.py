"""What can be wrong with a configuration, and where."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Place(NamedTuple):
    file: Path
    line: int | None = None

    def __str__(self) -> str:
        return str(self.file) if self.line is None else f"{self.file}:{self.line}"


class ConfigError(Exception):
    """The configuration cannot be used. The message holds no secret."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{place}: {cause}")
        self.files: frozenset[Path] = frozenset()
        """The files named before the error, since mending one of them may mend it."""


class SettingError(ValueError):
    """Raised by a section's `__post_init__`, to have the error reported at the line of `key`."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(cause)
        self.key = key


def did_you_mean(word: str, choices: Iterable[str], *, list_all: bool = True) -> str:
    """The end of a message: the closest choice, or else all of them."""
    known = list(choices)
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"; did you mean '{close[0]}'?"
    return f"; expected one of: {', '.join(known)}" if known and list_all else ""
