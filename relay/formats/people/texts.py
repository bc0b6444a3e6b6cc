"""Finds people inside a text. The work is linear in its length, since strangers write it."""

import re
from collections.abc import Iterator
from typing import TypeAlias

from relay.formats.people.places import NOBODY, ROLES
from relay.meaning.values import ip_address

Span: TypeAlias = tuple[int, int]

_NAME = r"(.{1,255}?)"
_USERNAME = r"([\w.-]{0,254}[\w-])"
_END = r"(?= \(by |$)"
# GitLab's messages that name somebody who may stand in no other field of the event.
_MESSAGES = re.compile(
    "|".join(
        (
            r" \(by ((?:[^()]|\([^()]*+\)){1,255}+)\)$",
            r" \(by ((?:(?! \(by ).){1,255})\)$",
            rf"impersonation of {_USERNAME}",
            rf"^User {_USERNAME} (?:created{_END}|scheduled for deletion)",
            rf"^(?:Added|Removed) User {_NAME} (?:to|from) approval group on ",
            rf"^User {_NAME} (?:added to group .{{1,255}}? through SAML|updated `)",
            rf"^{_NAME} authenticated using job token",
            rf"has been bypassed by (?![\w ]{{1,20}} with ID: ){_NAME}(?= with reason: | \(by |$)",
            rf"^[\w ]{{1,40}} extern_uid from {_NAME} to {_NAME}{_END}",
            rf"^Changed DAST site profile auth_username from {_NAME}? to {_NAME}?{_END}",
            rf"\bset by {_USERNAME}{_END}",
            rf"^(?:Added|Deleted) deploy access level {_NAME}\.{_END}",
            rf"^Changed deploy access level from {_NAME} to {_NAME}\.{_END}",
            rf"^Updated approval rule for {_NAME} with required approval count \d+ to {_NAME} with required",
            rf"^(?:Added|Updated|Deleted) approval rule for {_NAME}(?: with required approval|\.{_END})",
        )
    ),
    re.DOTALL,
)
_RENAMING = re.compile(rf"^Changed [\w ]{{1,100}}? (?:from {_NAME} )?to {_NAME}{_END}", re.DOTALL)
_ON_BEHALF = re.compile(r"(.{1,255}) on behalf of @([\w.-]*)", re.DOTALL)
_QUOTED = re.compile(r'(?<!\\)"((?:[^"\\]|\\.){1,600}+)"')

_EMAIL_OR_MENTION = re.compile(
    r"(?<![\w.+-])[.+-]*+(\w[\w.+-]*+(?:'[\w.+-]++)?(?:@|%40)(?:[\w-]++\.){1,10}[^\W\d_][\w-]++)"
    r"|@(?<![^\W_\u2e80-\U0010ffff]@)(\w(?:[\w-]|\.(?=\w))*+)(?!/\w)"
)
_ENCODED_EMAIL_SIGN = "%40"
# A pair in JSON or in Ruby's notation, which is how the REST API and audit_json.log write an object.
_PAIR = re.compile(
    r"""(?:user_?name|user_login|author_name|display_name|extern_uid)\\?"?\s?(?:=>|:)\s?\\?"([^"\\]{1,255})\\?\""""
)
_IPV4 = re.compile(r"(?<!\d)(?<!\d\.)\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)", re.ASCII)
_IPV6 = re.compile(
    r"(?:(?<![0-9a-z])|(?<=\\[nrt]))(?:[0-9a-f]{0,4}:){2,8}"
    r"(?:\d{1,3}(?:\.\d{1,3}){3}|[0-9a-f]{1,4})?(?![0-9a-z])",
    re.ASCII | re.IGNORECASE,
)
_ESCAPE = re.compile(r"\\(?:[nrt]|u[0-9a-f]{4})")
"""In JSON inside a text, this stands between words, though it ends in a letter."""
may_hold_an_address = re.compile(r'[@%"]|\.\d+\.\d|::|:\w{1,4}:\w{1,4}:').search

_GITLAB_WORDS = frozenset(
    """access add added admin administrator admins and api approval attempted auditor authentication branch
    but change changed create created custom default delete deleted deploy developer developers disabled
    email enabled factor failed false for from git gitlab group guest http impersonation instance internal
    key ldap level login maintainer maintainers member merge message minimal name nil none null oauth one otp
    owner password planner private project public push removed reporter role saml signed ssh standard
    started status stopped the token true two updated user username was webauthn with by in no of on to
    """.split()  # noqa: SIM905
)
_FIRST_IDEOGRAPH = "\u2e80"
"""The scripts from here on put no space between words."""


def addresses(text: str) -> Iterator[Span]:
    """E-mail and IP addresses, @mentions, and usernames in an object that was written as text."""
    if "@" in text or _ENCODED_EMAIL_SIGN in text:
        for start, end in _groups(_EMAIL_OR_MENTION, text):
            escape = _ESCAPE.match(text, start - 1, end) if start else None
            yield escape.end() if escape else start, end
    if '"' in text:
        yield from _groups(_PAIR, text)
    for found in _IPV4.finditer(text):
        if found[0] != "0.0.0.0" and ip_address(found[0]):
            yield found.span()
    for found in _IPV6.finditer(text) if ":" in text else ():
        candidate = found[0] if found[0].endswith("::") else found[0].rstrip(":")
        # Neither a Ruby constant such as Dead::Face, nor a key's fingerprint.
        plausible = re.search(r"\d", candidate) and re.search(r"::|\w{3}", candidate)
        if plausible and ip_address(candidate):
            yield found.start(), found.start() + len(candidate)


def in_a_message(text: str, *, renaming: bool, listing: bool) -> Iterator[Span]:
    """The places that GitLab's own sentences have for a person."""
    for pattern, applies in ((_MESSAGES, True), (_RENAMING, renaming), (_QUOTED, listing)):
        if applies:
            yield from (span for span in _groups(pattern, text) if _is_somebody(text[slice(*span)]))


def in_an_access_list(text: str) -> Iterator[Span]:
    """One item, or a whole list that was written as text."""
    spans = _groups(_QUOTED, text) if text.startswith("[") and text.endswith("]") else [(0, len(text))]
    return (span for span in spans if _is_somebody(text[slice(*span)]))


def in_a_persons_field(text: str) -> list[Span]:
    if text in NOBODY:
        return []
    if " on behalf of @" in text and (found := _ON_BEHALF.fullmatch(text)):
        return [found.span(1), found.span(2)]
    return [(0, len(text))]


def is_searchable(name: str) -> bool:
    """A very short name, or one such as `admin`, cannot be told from the words around it."""
    long_enough = len(name) >= 3 or (len(name) == 2 and name[0] >= _FIRST_IDEOGRAPH)
    return long_enough and not _GITLAB_WORDS.issuperset(re.findall(r"[^\W_]+", name.lower()))


def fold(text: str) -> str:
    """In lower case, with every character in its place."""
    return text.replace("İ", "i").lower().replace("ς", "σ")  # noqa: RUF001


def occurrences(name: str, text: str) -> Iterator[Span]:
    """Where `name` stands as a whole word. Both have been through `fold`."""
    start = text.find(name)
    while start >= 0:
        end = start + len(name)
        begins = not _joined(text[start - 1 : start], name[0]) or any(
            _ESCAPE.fullmatch(text, start - size, start) for size in (2, 6)
        )
        if begins and not _joined(text[end : end + 1], name[-1]):
            yield start, end
        start = text.find(name, end)


def _joined(neighbour: str, edge: str) -> bool:
    return neighbour.isalnum() and edge.isalnum() and max(neighbour, edge) < _FIRST_IDEOGRAPH


def _is_somebody(name: str) -> bool:
    return name not in NOBODY and name not in ROLES


def _groups(pattern: re.Pattern[str], text: str) -> Iterator[Span]:
    for found in pattern.finditer(text):
        yield from (span for span in found.regs[1:] if span[0] >= 0)
