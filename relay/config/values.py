"""The types that settings are declared with. Each reads the text that was typed, or says why not."""

import base64
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from urllib.parse import unquote, urlsplit

import msgspec

from relay import secrets


class Section(msgspec.Struct, kw_only=True, frozen=True):
    """A mapping in the file. A subclass repeats both options, and checks itself in `__post_init__`."""


@dataclass(frozen=True)
class Scalar:
    """Marks a type as read by `parse`, whose ValueError must not quote a secret."""

    parse: Callable[[str], Any]


@dataclass(frozen=True)
class Checked:
    """Marks a list or a mapping as passed through `check` once it is read."""

    check: Callable[[Any], Any]


_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION_PART = r"(\d+(?:\.\d+)?) ?(ms|s|m|h|d|w) ?"
_BYTES = {"": 1, "b": 1} | {
    f"{letter}{infix}b": base**power
    for power, letter in enumerate("kmgt", 1)
    for infix, base in (("", 1000), ("i", 1024))
}
_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_PUBLIC_HEADERS = frozenset({"accept", "content-type", "user-agent"})
_SHORTEST_SECRET_PART = 12
# None has a meaning in LEEF, in a key, in a time or in JSON, so each can be escaped wherever it is text.
_LEEF_DELIMITERS = tuple("^~!#$%&*;<>?@`()")


def parse_duration(text: str) -> float:
    """Seconds, from text such as `500ms` or `1h30m`."""
    text = text.strip()
    if text == "0":
        return 0.0
    if not re.fullmatch(f"(?:{_DURATION_PART})+", text):
        hint = f"; did you mean '{text}s'?" if re.fullmatch(r"\d+(\.\d+)?", text) else ""
        raise ValueError(f"'{text}' is not a duration such as 500ms, 30s, 5m, 24h or 7d{hint}")
    return float(sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_DURATION_PART, text)))


def parse_size(text: str) -> int:
    """Bytes, from text such as `1MB` or `10GiB`."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-z]*)", text.strip().lower())
    if not found or found[2] not in _BYTES or (size := int(float(found[1]) * _BYTES[found[2]])) < 1:
        raise ValueError(f"'{text}' is not a size such as 500KB, 64MiB or 10GiB")
    return size


def _positive_duration(text: str) -> float:
    if (seconds := parse_duration(text)) <= 0:
        raise ValueError("must be longer than 0")
    return seconds


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9][0-9_]{0,17}", text.strip()) or (count := int(text.replace("_", ""))) < 1:
        raise ValueError(f"'{text}' is not a whole number of at least 1")
    return count


def _text(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty")
    return text.strip()


def _leef_delimiter(text: str) -> str:
    """The character, which may be given by its code, as in a LEEF header."""
    code = re.fullmatch("0?x([0-9A-Fa-f]{1,4})", text)
    delimiter = chr(int(code[1], 16)) if code else text
    if delimiter != "\t" and delimiter not in _LEEF_DELIMITERS:
        raise ValueError(
            f"{text!r} cannot separate LEEF's fields; use one of {' '.join(_LEEF_DELIMITERS)} in quotes,"
            " or its code, such as x5E for ^ or x09 for a tab"
        )
    return delimiter


def _name(text: str) -> str:
    """Names become parts of Redis keys, file names and metric labels."""
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}", text):
        raise ValueError(f"'{text}' is not a name: use up to 64 letters, digits, '_', '-' and '.'")
    return text


def _field_path(text: str) -> str:
    if not all(text.split(".")):
        raise ValueError(f"'{text}' is not a field path such as details.custom_message.action")
    return text


def _secret(text: str) -> str:
    secrets.remember(secret := _text(text))
    return secret


def parse_url(text: str) -> str:
    url = _text(text)
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[\x00-\x20]", url):
        raise ValueError("is not a URL such as https://host.example.com/path")
    if parts.password:
        remember_login(unquote(parts.username or ""), unquote(parts.password))
    for pair in parts.query.split("&"):
        _remember_part(pair.partition("=")[2])
    # Many webhooks carry their credential in the path. Words and numbers alone are left readable.
    for segment in parts.path.split("/"):
        if re.search("[0-9]", segment) and re.search("[A-Za-z]", segment):
            _remember_part(segment)
    return url


def _secret_url(text: str) -> str:
    url = _secret(parse_url(text))
    _remember_part(urlsplit(url).path.rstrip("/").rpartition("/")[2])
    return url


def _remember_part(part: str) -> None:
    if len(part) >= _SHORTEST_SECRET_PART:
        secrets.remember(part)
        secrets.remember(unquote(part))


def remember_login(username: str, password: str) -> None:
    """Hide a password, and the form that it takes in a Basic authorization header."""
    secrets.remember(password)
    secrets.remember(base64.b64encode(f"{username}:{password}".encode()).decode())


def _headers(headers: dict[str, str]) -> dict[str, str]:
    for name, value in headers.items():
        if not _HEADER_NAME.fullmatch(name):
            raise ValueError(f"'{name}' is not a header name")
        if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
            raise ValueError(f"the value of '{name}' holds a line break or a control character")
        if name.lower() not in _PUBLIC_HEADERS:
            credential = re.search("auth|key|token|secret|pass|cookie", name, re.IGNORECASE)
            remember = secrets.remember if credential else _remember_part
            remember(value)
            remember(value.rpartition(" ")[2])
    return headers


class HostPort(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> HostPort:
    """`host:port`, `[v6]:port`, `:port` for every interface, or a port alone for loopback."""
    host, colon, port = text.strip().rpartition(":")
    if not re.fullmatch("[0-9]{1,5}", port) or int(port) > 65535 or "/" in host:
        raise ValueError(f"'{text}' is not an address such as 127.0.0.1:8080")
    return HostPort(host.strip("[]") or ("0.0.0.0" if colon else "127.0.0.1"), int(port))


Duration = Annotated[float, Scalar(parse_duration)]
"""Seconds."""
PositiveDuration = Annotated[float, Scalar(_positive_duration)]
Size = Annotated[int, Scalar(parse_size)]
"""Bytes."""
Count = Annotated[int, Scalar(_count)]
"""At least 1."""
Text = Annotated[str, Scalar(_text)]
"""Trimmed and not empty."""
Secret = Annotated[str, Scalar(_secret)]
"""Text that is scrubbed from logs, errors and dead letters."""
Url = Annotated[str, Scalar(parse_url)]
SecretUrl = Annotated[str, Scalar(_secret_url)]
Headers = Annotated[dict[str, Text], Checked(_headers)]
Name = Annotated[str, Scalar(_name)]
FieldPath = Annotated[str, Scalar(_field_path)]
LeefDelimiter = Annotated[str, Scalar(_leef_delimiter)]
Address = Annotated[HostPort, Scalar(parse_address)]
FilePath = Annotated[Path, "an existing file"]
"""Like `Path` it starts at the configuration file. It must exist, and a change to it causes a reload."""
