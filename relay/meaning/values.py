"""Reads single values, each of which GitLab spells in several ways.

The stream has `from` and `to` as JSON. The REST API and the log have Ruby's text for them.
"""

import re
from functools import lru_cache
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

from relay.events import Json, JsonObject

_LONGEST_NAME = 2000  # GitLab allows 255 characters, and writes some as HTML entities.
_LONGEST_ADDRESS = 45
_IMPERSONATED = "Gitlab::Audit::ImpersonatedAuthor"
_BY = " (by "
_BRACKETS = re.compile("[()]")
_NUMBER = re.compile(r"-?[0-9]{1,18}")
_REDACTED = re.compile(r"\[redacted\]|[0-9a-f]{64}")
_ENTRY = r'"([^"\\]*(?:\\.[^"\\]*)*)"|(-?[0-9]+)'
_ENTRIES = re.compile(_ENTRY)
_LIST = re.compile(rf"\[(?:(?:{_ENTRY})(?:, ?|(?=\])))*\]")


def ip_address(value: Json) -> str | None:
    """A valid address in its shortest spelling."""
    return _spelled(value) if type(value) is str and len(value) <= _LONGEST_ADDRESS else None


@lru_cache(maxsize=4096)
def _spelled(value: str) -> str | None:
    family = AF_INET6 if ":" in value else AF_INET
    try:
        return inet_ntop(family, inet_pton(family, value))
    except (OSError, ValueError):
        return None


def word(value: Json) -> str:
    """`value` if it is text, so that it can be looked up."""
    return value if type(value) is str else ""


def is_redacted(value: Json) -> bool:
    return bool(_REDACTED.fullmatch(word(value)))


def flag(value: Json) -> bool | None:
    if value is True or value == "true":
        return True
    return False if value is False or value == "false" else None


def number(value: Json) -> int | None:
    if type(value) is str and _NUMBER.fullmatch(value):
        return int(value)
    return value if type(value) is int else None


def items(value: Json) -> frozenset[str] | None:
    """The entries of a list. Nothing counts as an empty list. Ruby's escapes, which JSON lacks, stay in."""
    if value is None or value == "":
        return frozenset()
    if type(value) is str and _LIST.fullmatch(value):
        return frozenset(text or digits for text, digits in _ENTRIES.findall(value))
    return frozenset(map(str, value)) if type(value) is list else None


def is_impersonated(details: JsonObject) -> bool:
    return details.get("author_class") == _IMPERSONATED


def message(details: JsonObject) -> str:
    """`custom_message`, to be matched from its start. During an impersonation, up to the first "(by".

    GitLab appends the impersonator's name, and users choose that as well as parts of most messages.
    """
    text = word(details.get("custom_message"))
    return text.partition(_BY)[0] if is_impersonated(details) else text


def endings(pattern: re.Pattern[str], details: JsonObject) -> list[str]:
    """The first group of each match with which GitLab's own words may end. Go by the gravest.

    There can be several only during an impersonation, since any "(by" may be where the name begins.
    """
    text = word(details.get("custom_message"))[-2 * _LONGEST_NAME :]
    may_go_on = is_impersonated(details)
    return [
        found[1]
        for found in pattern.finditer(text)
        if found.end() == len(text) or (may_go_on and text.startswith(_BY, found.end()))
    ]


def impersonator(details: JsonObject) -> str:
    """The name at the end of an impersonated author's message. A saved message has `&` as an entity."""
    text = word(details.get("custom_message"))
    if not text.endswith(")"):
        return ""
    start = _opening(text)
    if start < 0 or not text.startswith(_BY, start):
        start = text.rfind(_BY)
    return "" if start < 0 else text[start + len(_BY) : -1].replace("&amp;", "&")


def _opening(text: str) -> int:
    """The position of the space before the bracket that the last one closes. A name may hold brackets."""
    depth = 0
    for found in reversed(list(_BRACKETS.finditer(text, max(len(text) - _LONGEST_NAME, 0)))):
        depth += 1 if found[0] == ")" else -1
        if depth == 0:
            return found.start() - 1
    return -1
