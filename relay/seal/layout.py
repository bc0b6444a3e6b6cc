"""The names inside an archive. They are relative to its folder or prefix, so a copy verifies too."""

import re

from relay.events.times import parse_ms, rfc3339

SUFFIX = ".ndjson.gz"
DIGESTS = "digests/"
UNFINISHED = ".unfinished/"
"""Where a folder's files are written, before they get their names."""
OBJECT_NAME = r"\d{4}/\d\d/\d\d/(\d{8}T\d{6}Z)-[0-9a-f]{32}(?:-[0-9a-f]{8})?\.ndjson\.gz"
DAY_MS = 86_400_000
LONGEST_LINE = 160 * 1024 * 1024
"""The largest body, if wrapping it had to escape every byte."""

_OBJECT = re.compile(OBJECT_NAME, re.ASCII)
_DIGEST = re.compile(r"digests/0{5}(\d{15})\.note", re.ASCII)  # Lua and JavaScript count exactly that far.
_DAY_FOLDER = re.compile(r"(.*/|)(\d{4}(?:/\d\d(?:/\d\d(?:/[^/]+\.gz)?)?)?)/?", re.ASCII | re.DOTALL)
_GZIP_START, _NO_FLAGS, _COMMENT = b"\x1f\x8b\x08", b"\x00", b"\x10"
_SOURCE = re.compile(re.escape(_GZIP_START + _COMMENT) + rb".{6}source=([\w.-]{1,64})\0", re.DOTALL)
HEADER_BYTES = 100
"""Enough for `source_of`."""


def object_name(first_ms: int, fingerprint: str) -> str:
    first = rfc3339(first_ms)
    return f"{first[:10].replace('-', '/')}/{re.sub('[-:]', '', first[:19])}Z-{fingerprint[:32]}{SUFFIX}"


def first_event_ms(name: str) -> int | None:
    """None unless the name is one that the relay gives to an object."""
    found = _OBJECT.fullmatch(name)
    return parse_ms(found[1]) if found and found[1][:8] == name[:10].replace("/", "") else None


def day_of(name: str) -> range | None:
    """The milliseconds in which all the events of an object happened."""
    if (first_ms := first_event_ms(name)) is None:
        return None
    start = first_ms - first_ms % DAY_MS
    return range(start, start + DAY_MS)


def digest_name(number: int) -> str:
    return f"{DIGESTS}{number:020}.note"


def digest_number(name: str) -> int | None:
    found = _DIGEST.fullmatch(name)
    return int(found[1]) or None if found else None


def name_in_archive(path: str) -> str:
    """If `path` is an object's, at any depth: its name, which begins with its day's folders."""
    return "/".join(path.split("/")[-4:])


def is_a_digest(path: str) -> bool:
    """At any depth."""
    return digest_number("/".join(path.split("/")[-2:])) is not None


def split_off_days(path: str) -> tuple[str, str]:
    """If `path` can be a year, month, day or object in an archive: that archive, and how the names begin."""
    if (found := _DAY_FOLDER.fullmatch(path)) is None:
        return path, ""
    return found[1], found[2] if found[2].endswith(".gz") else f"{found[2]}/"


def with_source(body: bytes, source: str) -> bytes:
    """Put it in the gzip header's comment. The seal covers that, and whatever unpacks the lines skips it."""
    assert body.startswith(_GZIP_START + _NO_FLAGS)
    return b"".join([_GZIP_START, _COMMENT, body[4:10], f"source={source}\0".encode(), memoryview(body)[10:]])


def source_of(header: bytes) -> str | None:
    """None for an object of release 0.2.0 or earlier, and for any other file."""
    return found[1].decode() if (found := _SOURCE.match(header)) else None
