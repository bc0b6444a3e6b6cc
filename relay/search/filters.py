"""Picks stored events with the route language, a time range and free text."""

import copy
import ipaddress
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from relay.config.errors import did_you_mean
from relay.config.field_names import MEANING_FIELDS
from relay.config.globs import compile_glob
from relay.config.schema import Condition, Operators
from relay.config.values import parse_duration
from relay.errors import BadRequestError
from relay.events import Event, JsonObject
from relay.events.jsontext import well_formed
from relay.events.times import now_ms, parse_ms
from relay.formats import MEANINGS
from relay.routing.rules import Clauses
from relay.search.prefilter import BESIDE_THE_LINE, Prefilter, field_reader
from relay.search.text import Text, fold_values, readings

END_OF_TIME_MS = 2**53
_ONLY_THE_FIRST_CLAUSE = 1
_REMEMBERED_ANSWERS = 50_000
_LONGEST_REMEMBERED = 200
_encode_lines = msgspec.json.Encoder().encode_lines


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


def notes_on_until(until: str | None) -> list[str]:
    if until is None or not re.fullmatch(r"\d{4}-\d\d-\d\d", day := until.strip()):
        return []
    return [f"until {day} means the start of that day, in UTC. To include the day, give {day}T23:59:59.999Z"]


def parse_conditions(texts: Iterable[str]) -> dict[str, Condition]:
    """Read `FIELD=VALUE` pairs. A field that is named twice may have either value."""
    conditions: dict[str, Condition] = {}
    for text in texts:
        path, equals, value = well_formed(text).partition("=")
        if not equals or not all(path.removesuffix("!").split(".")):
            raise BadRequestError(f"'{text}' is not FIELD=VALUE, such as entity_path=acme/*")
        conditions[path] = (*conditions.get(path, ()), *_choices(value))
        _check_meaning(path.removesuffix("!"), conditions[path])
    return conditions


def _is_an_empty_exception(text: str, in_unless: bool) -> bool:
    path, _, value = text.partition("=")
    return not value and (in_unless or path.endswith("!"))


def _parse_unless(texts: Sequence[str]) -> dict[str, Condition]:
    for path, _, value in (text.partition("=") for text in texts):
        if path.endswith("!"):
            raise BadRequestError(f"`unless` does not take !=; write `match` with {path[:-1]}={value}")
    return parse_conditions(texts)


def _check_meaning(path: str, condition: Condition) -> None:
    """A misspelt word would find nothing, and in `unless` it would make a purge take everything."""
    if path not in MEANING_FIELDS:
        if meant := did_you_mean(path, MEANING_FIELDS, list_all=False) if path.startswith("relay.") else "":
            raise BadRequestError(f"'{path}' is not a field{meant}")
        return
    words = MEANINGS[path.removeprefix("relay.")]
    for choice in condition:
        if isinstance(choice, str) and not any(map(compile_glob(choice), words)):
            raise BadRequestError(f"'{choice}' is not a value of {path}{did_you_mean(choice, words)}")
        if isinstance(choice, Operators) and choice.exists is None:
            raise BadRequestError(f"{path} is a word; list those that you want, from [{', '.join(words)}]")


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


class _Matcher:
    """Takes the events for which the first clause holds, and no other."""

    def __init__(self, clauses: Sequence[Mapping[str, Condition]], *, folded: bool = False) -> None:
        paths = {path for clause in clauses for path in clause}
        self._clauses, self._folded, self._fields = Clauses(clauses), folded, field_reader(paths)
        self._by_origin = not paths.isdisjoint(BESIDE_THE_LINE)
        self._by_meaning = not paths.isdisjoint(MEANING_FIELDS)
        self._answers: dict[bytes, bool] = {}

    def matches(self, events: Sequence[Event]) -> list[bool | None]:
        """Values recur, so answers are remembered by the JSON of the values that they rest on."""
        fields = self._fields(events)
        if self._by_meaning:  # It rests on the whole event, which never recurs.
            return list(map(self._holds, events, fields))
        values = (
            [(e.source, e.type, f) for e, f in zip(events, fields, strict=True)]
            if self._by_origin
            else fields
        )
        keys = _encode_lines(values).splitlines()
        answers = list(map(self._answers.get, keys))
        for n in [n for n, answer in enumerate(answers) if answer is None] if None in answers else ():
            answers[n] = answer = self._holds(events[n], fields[n])
            if len(self._answers) < _REMEMBERED_ANSWERS and len(keys[n]) <= _LONGEST_REMEMBERED:
                self._answers[keys[n]] = answer
        return answers

    def _holds(self, event: Event, fields: JsonObject) -> bool:
        about = (event.source, event.type, fields)
        held = self._clauses.holding(*map(fold_values, about) if self._folded else about)
        return held == _ONLY_THE_FIRST_CLAUSE


def _folded(condition: Condition) -> Condition:
    return tuple(one for old in condition for one in (readings(old) if isinstance(old, str) else [old]))


class Filter:
    """A filter for the store. All that is given must hold. Raises BadRequestError.

    `match` and `unless` are as in a route, and `match` also takes `FIELD!=VALUE`.
    `words` and `typed` are from `query`. `typed` is like `match`, but a wanted value is compared folded.
    An unwanted one is not, so that "Deploy-Bot" cannot hide behind `author_name!=deploy-bot`.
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
        words: Iterable[str] = (),
        typed: Iterable[str] = (),
    ) -> None:
        self.since_ms = parse_time(since) if since else 0
        self.until_ms = parse_time(until) if until else END_OF_TIME_MS
        if self.since_ms > self.until_ms:
            raise BadRequestError(f"the range ends ({until}) before it begins ({since})")
        exact = {*parse_conditions(match := list(match)), *MEANING_FIELDS}
        match, unless = [*match, *typed], list(unless)
        wanted = parse_conditions(match)
        unwanted = [{path[:-1]: wanted.pop(path)} for path in list(wanted) if path.endswith("!")]
        unwanted += filter(None, [_parse_unless(unless)])
        given = {"since": since, "until": until, "text": text}
        self.empty = [name for name, value in given.items() if value is not None and not value.strip()]
        self.empty += [one for one in (*unless, *match) if _is_an_empty_exception(one, one in unless)]
        """What was given without a value. A time or a text then counts as left out."""
        self.exceptions = [(path, one) for clause in unwanted for path in clause for one in clause[path]]
        """Each value by which events are left out, with its field."""
        self._id = None if event_id is None else well_formed(event_id)
        self._ref = None if ref is None else _parse_ref(ref)
        self.paths = {path for clause in (wanted, *unwanted) for path in clause}
        self.notes = notes_on_until(until)
        """Doubts about what was asked, for the person who asked."""
        self.hints: list[str] = []
        """For that person, if nothing is found."""
        folded = {path: _folded(wanted.pop(path)) for path in wanted.keys() - exact}
        self._matchers = [_Matcher([wanted, *unwanted])] if wanted or unwanted else []
        self._matchers += [_Matcher([folded], folded=True)] if folded else []
        self._texts = [Text(word, phrase=True) for word in words] + ([Text(text)] if text else [])
        self.by_time_only = not (self._matchers or self._texts) and event_id is None and ref is None
        self.takes_everything = self.by_time_only and not (since or until)
        by_id = {"id": (self._id,)} if self._id else {}
        self._prefilter = Prefilter(wanted | by_id, self._texts, self._ref, folded)

    def clue(self, plain: bytes) -> bytes | None:
        return self._prefilter.find(plain)

    def possible_lines(self, ndjson: bytes) -> list[bytes]:
        """In their order, those of these whole lines that `select` might take."""
        return self._prefilter.lines(ndjson)

    def select(self, events: Sequence[Event], clue: bytes = b"", floor_ms: int = 0) -> list[int]:
        since_ms, until_ms = max(self.since_ms, floor_ms), self.until_ms
        found = list(range(len(events)))
        if since_ms or until_ms < END_OF_TIME_MS:
            found = [n for n in found if since_ms <= events[n].received_ms <= until_ms]
        if clue:
            found = [n for n in found if events[n].line.find(clue) >= 0]
        if self._ref is not None:
            found = [n for n in found if events[n].ref == self._ref]
        if self._id is not None:
            found = [n for n in found if self._has_the_id(events[n])]
        for text in self._texts:
            found = [n for n in found if text.occurs_in(events[n].line)]
        for matcher in self._matchers:
            found = list(itertools.compress(found, matcher.matches([events[n] for n in found])))
        return found

    def _has_the_id(self, event: Event) -> bool:
        return event.id() == self._id


class EitherFilter(Filter):
    """Also takes the events that `other` takes. Its own range of time counts for both."""

    def __init__(self, other: Filter, **given: Any) -> None:
        super().__init__(**given)
        self._other = copy.copy(other)
        self._other.since_ms, self._other.until_ms = self.since_ms, self.until_ms
        self._prefilter.widen(other._prefilter)

    def select(self, events: Sequence[Event], clue: bytes = b"", floor_ms: int = 0) -> list[int]:
        return sorted({*super().select(events, clue, floor_ms), *self._other.select(events, clue, floor_ms)})
