"""What the user's MaxMind DB files say of an address."""

import asyncio
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import maxminddb
import msgspec

from relay import notices
from relay.events.relay_fields import PlaceFields
from relay.logs import describe, log
from relay.meaning.values import ip_address

_MOST_ADDRESSES = 50_000
_ADDRESSES_A_TURN = 200
_LONGEST_TEXT = 200
_PATHS: dict[str, tuple[type, *tuple[str, ...]]] = {
    "country_code": (str, "country.iso_code", "country_code"),
    "country": (str, "country.names.en", "country_name", "country"),
    "region": (str, "subdivisions.0.names.en", "region", "state1"),
    "city": (str, "city.names.en", "city"),
    "continent_code": (str, "continent.code", "continent_code"),
    "latitude": (float, "location.latitude", "latitude"),
    "longitude": (float, "location.longitude", "longitude"),
    "as_number": (int, "autonomous_system_number", "traits.autonomous_system_number", "asn"),
    "as_name": (str, "autonomous_system_organization", "traits.autonomous_system_organization", "as_name"),
}
"""Each field's type, and where the nested and the flat shapes of record have it."""
_LARGEST = {"latitude": 90, "longitude": 180, "as_number": 2**32 - 1}


def open_copy(path: Path) -> maxminddb.Reader:
    """A copy in memory, since a mapped file that is overwritten in place kills the process."""
    if not hasattr(os, "memfd_create"):
        return maxminddb.open_database(path, maxminddb.MODE_MEMORY)
    # Only the library's C reader is fast, and it takes nothing but a path.
    with path.open("rb") as original, open(os.memfd_create("geoip"), "wb") as copy:
        shutil.copyfileobj(original, copy)
        copy.flush()
        try:
            return maxminddb.open_database(f"/proc/self/fd/{copy.fileno()}")
        except maxminddb.InvalidDatabaseError:
            raise ValueError("it is damaged, or no MaxMind DB file") from None


class Database:
    """One file. While a replacement cannot be read, the last that could stays in use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.reader: maxminddb.Reader | None = None
        self._loaded: object = "nothing"
        self._loading = asyncio.Lock()

    async def refresh(self) -> None:
        async with self._loading:
            if (stamp := self._stamp()) == self._loaded:
                return
            try:
                reader = await asyncio.to_thread(open_copy, self.path)
            except Exception as error:
                self._complain(error)
            else:
                if stamp == self._stamp():  # Or else it is half of one file and half of another.
                    self.reader = reader
                    self.withdraw()
            self._loaded = stamp

    def fields(self, address: str) -> dict[str, Any] | None:
        """None if the database cannot tell."""
        if self.reader is None:
            return None
        try:
            if ":" in address and self.reader.metadata().ip_version == 4:
                return {}
            record = self.reader.get(address)
        except Exception as error:
            self._complain(error)
            return None
        found = {}
        for name, (kind, *paths) in _PATHS.items():
            for path in paths:
                if (value := _as(kind, _at(record, path), _LARGEST.get(name, math.inf))) is not None:
                    found[name] = value
                    break
        return found

    def withdraw(self) -> None:
        notices.withdraw("geoip_unreadable", str(self.path))

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns, status.st_size

    def _complain(self, error: Exception) -> None:
        text = f"The database {self.path} cannot be read: {describe(error).rstrip('.')}."
        if text not in [notice.text for notice in notices.current()]:
            log.warning("geoip_unreadable", file=str(self.path), cause=describe(error))
        advice = "Replace the file. Until then, events get their place from an earlier copy, or go without."
        notices.post("geoip_unreadable", "warning", text, advice, about=str(self.path))


class PlaceFinder:
    """Several databases as one. Where two have the same field, the first counts."""

    def __init__(self, databases: Sequence[Database]) -> None:
        self._databases = databases
        self._readers: list[maxminddb.Reader | None] = []
        self._known: dict[str, bytes] = {}
        self._unread: set[str] = set()

    async def find(self, addresses: set[str]) -> tuple[dict[str, bytes], set[str]]:
        """Each address's place as JSON, empty if it has none; and those for which a database has failed."""
        for database in self._databases:
            await database.refresh()
        readers = [database.reader for database in self._databases]
        if readers != self._readers or len(self._known) > _MOST_ADDRESSES:
            self._readers, self._known, self._unread = readers, {}, set()
        known, unread = self._known, self._unread
        for n, text in enumerate(addresses.difference(known), 1):
            address = ip_address(text.removeprefix("::ffff:") if "." in text else text)
            answers = [one.fields(address) for one in reversed(self._databases)] if address else []
            if None in answers:
                unread.add(text)
            fields = {name: value for answer in answers if answer for name, value in answer.items()}
            known[text] = msgspec.json.encode(PlaceFields(**fields)) if fields else b""
            if n % _ADDRESSES_A_TURN == 0:
                await asyncio.sleep(0)
        return known, unread & addresses


def _at(value: Any, path: str) -> Any:
    for key in path.split("."):
        if type(value) is list:
            value = value[0] if value and key == "0" else None
        else:
            value = value.get(key) if type(value) is dict else None
    return value


def _as(kind: type, value: Any, largest: float) -> str | float | None:
    """Flat databases have numbers as text, such as AS174."""
    if kind is str:
        return value[:_LONGEST_TEXT] if type(value) is str and value else None
    try:
        number: float = kind(value.removeprefix("AS") if type(value) is str else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if abs(number) <= largest else None
