"""The one type for what is wrong, and the problems that this process's heartbeat carries to status."""

import math
import time
from typing import Literal

import msgspec

from relay.secrets import scrub

Level = Literal["failing", "warning", "note"]
"""Status shows a note, but its state stays ok."""


class Problem(msgspec.Struct, frozen=True):
    code: str
    """Scripts and metric labels rely on it, so it never changes. Each has a row in the runbook."""
    level: Level | Literal["ok"]
    """Only a check of GitLab also reports what is well."""
    text: str
    advice: str = ""

    @property
    def reason(self) -> str:
        """What the metrics and the stored results call a check of GitLab."""
        return self.code.removeprefix("gitlab_")


class PostedProblem(Problem, frozen=True):
    """A process's report is a stored format, and calls the code `kind`."""

    code: str = msgspec.field(name="kind")
    kind = property(lambda self: self.code)


_posted: dict[tuple[str, str], tuple[PostedProblem, float]] = {}


def post(
    kind: str, level: Level, text: str, advice: str, *, about: str = "", seconds: float = math.inf
) -> None:
    """Show a problem until it is withdrawn, or for `seconds`. Both texts are whole sentences.

    `kind` is its code. It replaces the one with the same `kind` and `about`, both from a bounded set.
    """
    _posted[kind, about] = PostedProblem(kind, level, scrub(text), scrub(advice)), time.monotonic() + seconds


def withdraw(kind: str, about: str | None = None) -> None:
    """Without `about`, all of this kind."""
    for key in list(_posted):
        if key[0] == kind and about in (None, key[1]):
            _posted.pop(key, None)


def current() -> list[PostedProblem]:
    now = time.monotonic()
    return [notice for notice, until in list(_posted.values()) if now < until]
