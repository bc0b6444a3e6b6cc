"""What CEF and LEEF share: a header between pipes, then `key=value` pairs in which no value can forge one."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import msgspec

from relay.events import Json, JsonObject
from relay.events.relay_fields import SUMMARY
from relay.formats.translation import Cut, Translation
from relay.meaning.classification import Severity
from relay.meaning.facts import Facts
from relay.meaning.own_fields import Values
from relay.meaning.own_fields import text as as_text

Pairs = dict[str, str | None]

SEVERITIES = {
    Severity.INFORMATIONAL: 1,
    Severity.LOW: 3,
    Severity.MEDIUM: 5,
    Severity.HIGH: 8,
    Severity.CRITICAL: 10,
}
BEHIND: dict[str | None, str] = {"impersonator": "impersonator", "on_behalf_of": "onBehalfOf"}
CONTROLS = r"\x00-\x1f\x7f-\x9f\u2028\u2029"
"""For a character class: all that some reader takes for the end of a line, a string or a field."""

_NOT_IN_NAMES = re.compile(r"[^A-Za-z0-9_.]")
_encode = msgspec.json.encode


class KeyValue(Translation):
    WIDTH = 1023  # The length of most of CEF's text keys.
    SEPARATOR: ClassVar[str]

    def __init__(self, add: Mapping[str, Json], *, separator: str | None = None) -> None:
        self._separator = separator = separator or self.SEPARATOR
        # A space may stand in a value: CEF's readers find the next key by its `=`.
        self._special = frozenset("=\\|" + separator.strip(" "))
        self._plain_ascii = bytes(code for code in range(0x20, 0x7F) if chr(code) not in self._special)
        self._added: Pairs = {
            plain_name(key): value if type(value) is str else _encode(value).decode()
            for key, value in add.items()
        }
        self._style = f"{type(self).__name__} {separator} {list(self._added)}"

    @abstractmethod
    def header(self, summary: Facts) -> str:
        """Up to and including the last pipe."""

    @abstractmethod
    def pairs(self, summary: Facts, *, terse: bool) -> Pairs:
        """Not yet escaped. Those without a value are left out."""

    @abstractmethod
    def escape(self, text: str) -> str:
        """A value in which nothing has a meaning to the format."""

    def escape_json(self, text: str) -> str:
        return self.escape(text)

    def write(self, summary: Facts, fields: JsonObject, line: bytes) -> bytes:
        pairs = self.pairs(summary, terse=False)
        if not line and SUMMARY in summary.own:  # Its group may go by any field of `details`.
            pairs["summaryDetails"] = as_text(fields.get("details"), self.WIDTH)
        return self._line(summary, pairs, line)

    def write_cut(self, summary: Facts, cut: Cut) -> bytes:
        pairs = self.pairs(summary, terse=cut.terse) | {"truncated": "true", "originalBytes": str(cut.size)}
        return self._line(summary, pairs, _encode(cut.rest) if cut.rest and self.keeps_original else None)

    def _line(self, facts: Facts, pairs: Pairs, original: bytes | None) -> bytes:
        if facts.is_test:
            pairs["relayTest"] = "true"
        if facts.author.full_name:
            pairs["authorFullName"] = facts.author.full_name
        if (facts.usernames or facts.own) and (affected := facts.affected_user()):
            pairs["affectedUserFullName"] = affected.full_name
        pairs |= self._added
        # One test for all values spares one for each.
        if not self._is_plain("".join(filter(None, pairs.values())).encode()):
            pairs = {key: self.escape(value) for key, value in pairs.items() if value}
        parts = [f"{key}={value}" for key, value in pairs.items() if value]
        for values in facts.own.values():
            if text := values.rendered(self._style, self._own_pairs):
                parts.append(text)
        if original and "rawEvent" not in self._added:
            text = original.decode()
            if not self._is_plain(original):
                # JSON has a raw tab only between tokens, where an escape would not be valid.
                text = self.escape_json(text.replace("\t", " "))
            # Last, so that a receiver with a size limit of its own cuts this and nothing else.
            parts.append("rawEvent=" + text)
        return (self.header(facts) + self._separator.join(parts)).encode()

    def _own_pairs(self, values: Values) -> str:
        """Each value under its path: `relay_summary.first_id` is `summaryFirstId`."""
        pairs = {_camel_case(values.key, name): _as_value(name, value) for name, value in values.items()}
        return self._separator.join(
            f"{key}={self.escape(value)}" for key, value in pairs.items() if value and key not in self._added
        )

    def _is_plain(self, text: bytes) -> bool:
        """Whether there is nothing to escape. Dropping plain ASCII first makes this three times as fast."""
        rest = text.translate(None, self._plain_ascii).decode()
        return not rest or (rest.isprintable() and self._special.isdisjoint(rest))


def own_pairs(summary: Facts) -> Pairs:
    """What neither format has a key for."""
    pairs: Pairs = {}
    if summary.behind:
        pairs["onBehalfOfId"] = summary.behind.id
    if summary.role_change:
        pairs["oldRole"], pairs["newRole"] = summary.role_change
    if (how := summary.sign_in) and how.factor:
        pairs["authFactor"], pairs["mfa"] = how.factor, "true" if how.is_mfa else "false"
    return pairs


def _camel_case(key: str, name: str) -> str:
    _, first, *rest = f"{key}_{name}".split("_")
    return first + "".join(word.capitalize() for word in rest)


def _as_value(name: str, value: Json) -> str:
    if type(value) is list and name != "values":  # Strangers choose those, commas and all.
        return ",".join(value)
    return value if type(value) is str else _encode(value).decode()


def plain_name(text: str) -> str:
    """For a key or a header field, where parsers disagree about escapes."""
    return _NOT_IN_NAMES.sub("_", text)


def spell_out(text: str, characters: re.Pattern[str]) -> str:
    r"""Write `characters`, which exclude the backslash, as JSON would: `\u0009`. One pass for each kind."""
    position = 0
    while found := characters.search(text, position):
        position = found.end()
        text = text.replace(found[0], f"\\u{ord(found[0]):04x}")
    return text
