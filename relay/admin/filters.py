"""Picks stored events with the route language, a time range and free text."""

import ipaddress
import re
from collections.abc import Iterable

import msgspec
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from relay.admin.errors import BadRequestError
from relay.admin.shortcuts import BESIDE_THE_LINE, Clues, field_reader
from relay.config.schema import Condition, Operators
from relay.config.values import parse_duration
from relay.events import Event
from relay.events.jsontext import well_formed
from relay.events.times import now_ms, parse_ms
from relay.routing.rules import Clauses

END_OF_TIME_MS = 2**53
_ONLY_THE_FIRST_CLAUSE = 1
_REMEMBERED_ANSWERS = 50_000
_LONGEST_REMEMBERED = 200
_encode = msgspec.json.encode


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
        self._clauses = Clauses([wanted, *unwanted]) if wanted or unwanted else None
        paths = {path for clause in (wanted, *unwanted) for path in clause}
        self._fields, self._by_origin = field_reader(paths), not paths.isdisjoint(BESIDE_THE_LINE)
        self._answers: dict[object, bool] = {}
        self.by_time_only = not (self._clauses or self._text) and event_id is None and ref is None
        self.takes_everything = self.by_time_only and not (since or until)
        self._clues = Clues(wanted | ({"id": (self._id,)} if self._id else {}), self._text, self._ref)

    def clue(self, plain: bytes) -> bytes | None:
        return self._clues.find(plain)

    def admits(self, event: Event) -> bool:
        if self._ref is not None and event.ref != self._ref:
            return False
        if self._id is not None and event.id() != self._id:
            return False
        if self._text and not self._mentions(event):
            return False
        if self._clauses is None:
            return True
        fields = self._fields(event)
        values = _encode(fields)
        key = (event.source, event.type, values) if self._by_origin else values
        if (answer := self._answers.get(key)) is None:
            answer = self._clauses.holding(event.source, event.type, fields) == _ONLY_THE_FIRST_CLAUSE
            if len(self._answers) < _REMEMBERED_ANSWERS and len(values) <= _LONGEST_REMEMBERED:
                self._answers[key] = answer
        return answer

    def _mentions(self, event: Event) -> bool:
        if self._text in event.line.decode(errors="replace").lower():
            return True
        if b"\\" not in event.line:
            return False
        spelled = _encode(self._text)[1:-1].decode()
        return spelled in _encode(event.fields()).decode().lower()
