"""Reads from an event's line what a group counts, and what decides its group. No I/O."""

import contextlib
import re
from collections.abc import Callable, Collection, Hashable
from datetime import datetime
from operator import attrgetter
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType

from relay.config.field_names import MEANING_FIELDS
from relay.events import Event, Json, as_streamed
from relay.events.relay_fields import SUMMARY
from relay.events.shapes import TEST_FIELD
from relay.events.times import parse_ms, rfc3339
from relay.routing.fields import BESIDE_THE_LINE

MESSAGE = "details.custom_message"
_LONGEST_WORD = 100
"""An id or an address."""
_PLAIN_KEY = re.compile(r"[\w.-]+", re.ASCII)
_PLAIN = re.compile(rf"(?!meta\b){_PLAIN_KEY.pattern}", re.ASCII)
"""A path. At the top level, `meta.user` may be one key."""

_Size = Annotated[int, msgspec.Meta(ge=0, lt=2**40)]
_Simple = Annotated[str, msgspec.Meta(max_length=255)] | int | None | UnsetType
"""Such values are equal only if their JSON is, unlike 1, 1.0 and true."""

_encode = msgspec.json.Encoder().encode


class _Transfer(msgspec.Struct, gc=False):
    written_bytes: _Size | None = 0
    received_bytes: _Size | None = 0


class _Details(msgspec.Struct, gc=False):
    custom_message: _Transfer | str | None = None


class Member(msgspec.Struct, gc=False, kw_only=True):
    """What differs between the events of a group. An event that does not fit goes whole."""

    id: Json = None
    details: _Details = msgspec.field(default_factory=_Details)
    ip_address: Annotated[str, msgspec.Meta(max_length=_LONGEST_WORD)] | None
    created_at: Annotated[datetime, msgspec.Meta(tz=True)]

    @property
    def id_json(self) -> str:
        text = _encode(self.id)
        return text.decode() if type(self.id) in (str, int) and len(text) <= _LONGEST_WORD else "null"


class _Streamed(Member, kw_only=True):
    """No event in another of GitLab's shapes fits, nor a sample or a summary."""

    target_id: _Simple
    time: UnsetType = UNSET
    test: UnsetType = msgspec.field(default=UNSET, name=TEST_FIELD)
    summary: UnsetType = msgspec.field(default=UNSET, name=SUMMARY)


class MemberReader:
    """Reads a streamed event in one go, with the fields on some paths if their values are simple."""

    def __init__(self, paths: Collection[str]) -> None:
        self._attributes: list[str] = []
        self._left = {path for path in paths if path not in BESIDE_THE_LINE}
        self._tells_all = self._left.isdisjoint(MEANING_FIELDS) and all(map(_PLAIN.fullmatch, self._left))
        message = self._extend(_Transfer, f"{MESSAGE}.")
        details = self._extend(_Details, "details.", ("custom_message", message | str | None, None))
        event = self._extend(_Streamed, "", ("details", details, msgspec.field(default_factory=details)))
        self.decode = msgspec.json.Decoder(event).decode
        self.message, self.no_message = message, message()
        self.named: Callable[[Member], Hashable] = lambda _: None
        """What decides an event's group, or None if more does. It needs a `message`, or `no_message`."""
        if self._tells_all:
            self.named = attrgetter(*self._attributes or ["time"])

    def read_slowly(self, event: Event) -> Member | None:
        """For an event in another of GitLab's shapes, or with an unusual value."""
        with contextlib.suppress(ValueError, RecursionError):
            fields = as_streamed(event.fields())
            if (created_ms := parse_ms(fields.get("created_at"))) is not None:
                usual = {"created_at": rfc3339(created_ms), "ip_address": fields.get("ip_address")}
                member = msgspec.json.decode(_encode(fields | usual), type=Member)
                if type(member.details.custom_message) is not _Transfer:
                    member.details.custom_message = self.no_message
                return member
        return None

    def _extend(self, base: Any, start: str, *inner: tuple[str, Any, Any]) -> Any:
        inside = {path for path in self._left if path.startswith(start)}
        self._left -= inside
        keys = {path.removeprefix(start).partition(".")[0] for path in inside}
        known = keys.intersection(base.__struct_encode_fields__)
        names = {f"named_{n}": key for n, key in enumerate(filter(_PLAIN_KEY.fullmatch, keys - known))}
        self._attributes += [start + name for name in (*names, *known)]
        self._tells_all &= known <= {"ip_address", "target_id"}
        fields = [*inner, *((name, _Simple, UNSET) for name in names)]
        return msgspec.defstruct(base.__name__, fields, bases=(base,), rename=names, kw_only=True)
