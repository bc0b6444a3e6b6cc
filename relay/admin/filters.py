"""Picks stored events with the route language, a time range and free text."""

import ipaddress
import re
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

import msgspec
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from relay.admin.errors import BadRequestError
from relay.config.schema import Condition, Operators
from relay.config.values import parse_duration
from relay.events import Event, JsonObject
from relay.events.jsontext import well_formed
from relay.events.times import now_ms, parse_ms
from relay.routing.rules import Clauses

END_OF_TIME_MS = 2**53
_BESIDE_THE_LINE = ("source", "event_type")
_ONLY_THE_FIRST_CLAUSE = 1

# JSON may escape any character, but no ordinary encoder escapes these. A pack where one does is read whole.
_WORD = re.compile(rb"[A-Za-z0-9_-]+")
_escaped_word = re.compile(rb"\\u00(?:2[dD]|3[0-9]|[46][1-9a-fA-F]|[57][0-9aA]|5[fF])").search


class _OperatorsText(msgspec.Struct, forbid_unknown_fields=True):
    cidr: list[str] | str | None = None
    exists: bool | None = None
    gt: float | None = None
    lt: float | None = None


def parse_time(text: str) -> int:
    """An RFC 3339 time, or an age such as `2h`."""
    try:
        return max(now_ms() - int(parse_duration(text) * 1000), 0)
    except (ValueError, OverflowError):
        if (milliseconds := parse_ms(text)) is None:
            cause = f"'{text}' is neither a time such as 2026-03-04T05:06:07Z nor an age such as 2h"
            raise BadRequestError(cause) from None
        return milliseconds


def parse_conditions(texts: Iterable[str]) -> dict[str, Condition]:
    """Read `FIELD=VALUE` pairs. A field that is named twice may have either value."""
    conditions: dict[str, Condition] = {}
    for text in texts:
        path, equals, value = well_formed(text).partition("=")
        if not equals or not all(path.removesuffix("!").split(".")):
            raise BadRequestError(f"'{text}' is not FIELD=VALUE, such as entity_path=acme/*")
        conditions[path] = (*conditions.get(path, ()), *_choices(value))
    return conditions


def _choices(value: str) -> Condition:
    if not value.startswith(("{", "[")):
        return (value,)
    try:
        parsed = YAML(typ="base").load(value)
        if choices := tuple(map(_choice, parsed if isinstance(parsed, list) else [parsed])):
            return choices
        cause = "an empty list matches nothing"
    except (YAMLError, RecursionError):
        cause = "it does not parse"
    except ValueError as error:
        cause = str(error)
    raise BadRequestError(f"'{value}' is not a condition such as [a, b] or {{cidr: 10.0.0.0/8}}: {cause}")


def _choice(item: object) -> str | Operators:
    if isinstance(item, str):
        return item
    given = msgspec.convert(item, _OperatorsText, strict=False)
    texts = [given.cidr] if isinstance(given.cidr, str) else given.cidr
    networks = None if texts is None else tuple(ipaddress.ip_network(text, strict=False) for text in texts)
    return Operators(cidr=networks, exists=given.exists, gt=given.gt, lt=given.lt)


def format_ref(ref: int) -> str:
    return f"{ref:016x}"


def _parse_ref(text: str) -> int:
    if not re.fullmatch("[0-9a-fA-F]{16}", text):
        raise BadRequestError(f"'{text}' is not a ref: those have 16 hex digits, as `relay search` shows")
    return int(text, 16)


def field_reader(paths: Iterable[str]) -> Callable[[Event], JsonObject]:
    """Parses only the top-level fields that `paths` start in, which is several times faster than all."""
    wanted = {path.partition(".")[0]: Any for path in paths if path not in _BESIDE_THE_LINE}
    if not wanted:
        return lambda _: {}
    if not all(_WORD.fullmatch(name.encode()) for name in wanted):
        return Event.fields
    decode = msgspec.json.Decoder(TypedDict("Wanted", wanted, total=False)).decode  # type: ignore[operator]

    def read(event: Event) -> JsonObject:
        try:
            fields: JsonObject = decode(event.line)
        except ValueError:
            return event.fields()
        return fields

    return read


def _longest_word(text: str) -> bytes:
    """Bytes that stand in the line of any event that has this value. May be empty."""
    if re.fullmatch(r"[-+*\d]*[.e][-+*.e\d]*", text) and text.count(".") < 2:
        return b""  # A number with a fraction has many spellings.
    return max(_WORD.findall(text.encode()), key=len, default=b"")


class Filter:
    """A sieve for the store. All that is given must hold. Raises BadRequestError.

    `match` and `unless` are as in a route, and `match` also takes `FIELD!=VALUE`.
    """

    def __init__(
        self,
        *,
        match: Iterable[str] = (),
        unless: Iterable[str] = (),
        since: str | None = None,
        until: str | None = None,
        text: str | None = None,
        event_id: str | None = None,
        ref: str | None = None,
    ) -> None:
        self.since_ms = parse_time(since) if since else 0
        self.until_ms = parse_time(until) if until else END_OF_TIME_MS
        if self.since_ms > self.until_ms:
            raise BadRequestError(f"the range ends ({until}) before it begins ({since})")
        wanted = parse_conditions(match)
        unwanted = [{path[:-1]: wanted.pop(path)} for path in list(wanted) if path.endswith("!")]
        unwanted += filter(None, [parse_conditions(unless)])
        self._id = None if event_id is None else well_formed(event_id)
        self._ref = None if ref is None else _parse_ref(ref)
        self._text = well_formed(text or "").lower()
        self._text_word = max(_WORD.findall(self._text.encode()), key=len, default=b"")
        self._clauses = Clauses([wanted, *unwanted]) if wanted or unwanted else None
        self._fields = field_reader(path for clause in (wanted, *unwanted) for path in clause)
        self.by_time_only = not (self._clauses or self._text) and event_id is None and ref is None
        self.takes_everything = self.by_time_only and not (since or until)
        self._needles = [
            [_longest_word(choice) if isinstance(choice, str) else b"" for choice in condition]
            for condition in (*wanted.values(), *([(self._id,)] if self._id else []))
        ]
        if self._ref is not None:
            self._needles.append([msgspec.msgpack.encode(self._ref)])

    def may_hold(self, plain: bytes) -> bool:
        present = all(any(needle in plain for needle in choices) for choices in self._needles)
        if present and (not self._text_word or self._text_word in plain.lower()):
            return True
        return b"\\" in plain and _escaped_word(plain) is not None

    def admits(self, event: Event) -> bool:
        if self._ref is not None and event.ref != self._ref:
            return False
        if self._id is not None and event.id() != self._id:
            return False
        if self._text and not self._mentions(event):
            return False
        if self._clauses is None:
            return True
        return self._clauses.holding(event.source, event.type, self._fields(event)) == _ONLY_THE_FIRST_CLAUSE

    def _mentions(self, event: Event) -> bool:
        if self._text in event.line.decode(errors="replace").lower():
            return True
        if b"\\" not in event.line:
            return False
        spelled = msgspec.json.encode(self._text)[1:-1].decode()
        return spelled in msgspec.json.encode(event.fields()).decode().lower()
