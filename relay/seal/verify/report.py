"""What a verification has found. This is also the form of `relay verify --json`."""

from typing import Literal

import msgspec

Fault = Literal[
    "no_digests",
    "wrong_key",
    "digest_missing",
    "digest_changed",
    "digest_reordered",
    "other_head",
    "object_changed",
    "object_extended",
    "object_missing",
    "object_moved",
    "unreadable",
]
Unsealed = Literal["newer", "crash", "unexplained", "other_file"]
"""Only `unexplained` fails the verification."""

_HARMLESS = ("newer", "crash", "other_file")

MOST_NAMED = 10_000
"""Of each kind. The rest is only counted, since an archive may hold any number of planted files."""


class Finding(msgspec.Struct):
    kind: Fault | Unsealed | Literal["expired"]
    name: str
    text: str


class Restorable(msgspec.Struct):
    """What was sealed under `name` is still in the bucket, as an earlier version."""

    name: str
    version: str
    command: str


class Key(msgspec.Struct):
    id: str
    fingerprint: str
    digests: int = 0


class Report(msgspec.Struct, kw_only=True):
    verified: bool = False
    location: str
    archive: str | None = None
    """The destination's name, as the newest sound digest has it."""
    checked_at: str
    since: str | None
    until: str | None
    sealed_from: str | None = None
    sealed_until: str | None = None
    """These two are the times of the digests that were read, which go on after `until`."""
    period_from: str | None = None
    period_until: str | None = None
    """The part of that time whose objects were checked. None if `since` and `until` leave nothing of it."""
    first_digest: int | None = None
    last_digest: int | None = None
    head: str | None = None
    """Of `last_digest`, which is the newest one that a given key has signed."""
    expected_head: str | None = None
    expected_digest: int | None = None
    """The one that has `expected_head`."""
    keys: list[Key]
    objects: int = 0
    events: int = 0
    bytes: int = 0
    """These three count the sealed objects that are intact."""
    expired: int = 0
    """Objects that were written in the period and are gone, but are filed under a day before `since`."""
    gone: list[Finding] = []
    """Their names."""
    faults: list[Finding] = []
    unsealed: list[Finding] = []
    counts: dict[Fault | Unsealed, int] = {}
    restorable: list[Restorable] = []
    versions_error: str | None = None
    """Why `restorable` may lack some."""

    def failures(self) -> dict[Fault | Unsealed, int]:
        """The counts that fail the verification."""
        return {kind: number for kind, number in self.counts.items() if kind not in _HARMLESS}

    def fault(self, kind: Fault, name: str, text: str) -> None:
        self._add(self.faults, kind, name, text)

    def not_sealed(self, kind: Unsealed, name: str, text: str) -> None:
        self._add(self.unsealed, kind, name, text)

    def let_go(self, name: str, text: str) -> None:
        self.expired += 1
        if self.expired <= MOST_NAMED:
            self.gone.append(Finding("expired", name, text))

    def _add(self, findings: list[Finding], kind: Fault | Unsealed, name: str, text: str) -> None:
        count = self.counts[kind] = self.counts.get(kind, 0) + 1
        if count <= MOST_NAMED:
            # A file's name may be any bytes, and JSON holds only text.
            findings.append(Finding(kind, name.encode(errors="backslashreplace").decode(), text))
