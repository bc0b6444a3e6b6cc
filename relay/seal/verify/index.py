"""What the digests list and what the storage holds, side by side.

SQLite keeps it in a nameless temporary file once it outgrows the cache, so memory stays flat.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator

from relay.seal.digest import Listing
from relay.seal.storage import Item

_SCHEMA = """
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -8000; PRAGMA temp_store = FILE;
CREATE TABLE digests (number INTEGER PRIMARY KEY, modified_ms);
CREATE TABLE files (name BLOB PRIMARY KEY, size, modified_ms) WITHOUT ROWID;
CREATE TABLE listed (name BLOB PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE wanted (name, sha256, size, events, written_ms, PRIMARY KEY (name, sha256, size)) WITHOUT ROWID;
CREATE TABLE absent (name, sha256, size, events, written_ms);
CREATE INDEX absent_by_content ON absent (size, sha256);
"""
_WANT = """
INSERT INTO wanted VALUES (?, ?, ?, ?, ?)
ON CONFLICT (name, sha256, size) DO UPDATE SET written_ms = coalesce(written_ms, excluded.written_ms)
"""


class Index:
    """Any method may raise sqlite3.Error, as when the folder for temporary files is full."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def add_digest(self, number: int, modified_ms: int) -> None:
        self._db.execute("INSERT OR IGNORE INTO digests VALUES (?, ?)", (number, modified_ms))

    def highest_digest(self, up_to: int = 2**62) -> int:
        """0 if there is none."""
        return (
            self._db.execute("SELECT max(number) FROM digests WHERE number <= ?", (up_to,)).fetchone()[0] or 0
        )

    def digest_modified_ms(self, number: int) -> int | None:
        row = self._db.execute("SELECT modified_ms FROM digests WHERE number = ?", (number,)).fetchone()
        return row[0] if row else None

    def add_listed(self, listings: Iterable[Listing]) -> None:
        """These are not to be called unsealed."""
        names = [(os.fsencode(one.name),) for one in listings]
        self._db.executemany("INSERT OR IGNORE INTO listed VALUES (?)", names)
        self._db.executemany("DELETE FROM files WHERE name = ?", names)

    def add_wanted(self, listings: Iterable[Listing]) -> None:
        """These are to be checked, each once however often it is listed."""
        self._db.executemany(_WANT, listings)

    def wanted(self, *, backwards: bool = False) -> Iterator[Listing]:
        order = "DESC" if backwards else "ASC"
        return map(Listing._make, self._db.execute(f"SELECT * FROM wanted ORDER BY name {order}"))

    def wanted_bytes(self) -> float:
        return float(self._db.execute("SELECT total(size) FROM wanted").fetchone()[0])

    def add_file(self, item: Item) -> None:
        """It is kept only while no digest lists it."""
        query = "INSERT OR IGNORE INTO files SELECT ?1, ?2, ?3 WHERE ?1 NOT IN listed"
        self._db.execute(query, (os.fsencode(item.name), item.size, item.modified_ms))

    def unlisted(self) -> Iterator[Item]:
        return (Item(os.fsdecode(name), *rest) for name, *rest in self._db.execute("SELECT * FROM files"))

    def add_absent(self, listing: Listing) -> None:
        self._db.execute("INSERT INTO absent VALUES (?, ?, ?, ?, ?)", listing)

    def lacks_one_of(self, size: int) -> bool:
        return bool(self._db.execute("SELECT 1 FROM absent WHERE size = ?", (size,)).fetchone())

    def take_absent(self, size: int, sha256: str) -> str | None:
        """The name of an absent object with this content, which then no longer counts as absent."""
        query = "SELECT rowid, name FROM absent WHERE size = ? AND sha256 = ?"
        if row := self._db.execute(query, (size, sha256)).fetchone():
            self._db.execute("DELETE FROM absent WHERE rowid = ?", row[:1])
        return row[1] if row else None

    def absent(self) -> Iterator[Listing]:
        return map(Listing._make, self._db.execute("SELECT * FROM absent ORDER BY name"))
