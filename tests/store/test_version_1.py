"""Bytes that version 1 of each stored format wrote. Never regenerate them: a new version adds its own."""

import base64
import json

from relay.events import Event
from relay.events.fingerprint import fingerprints
from relay.spool import records
from relay.store.core import keys, packs, receipts

LINE = b'{"id":7,"author_id":1,"details":{"author_class":"User"},"event_type":"repository_git_operation"}'
EVENT = Event(0x1234567890AB0001, "gitlab", "repository_git_operation", 1_800_000_000_000, LINE)
EVENTS = base64.b64decode(
    "ASi1L/0kl80BAOCRls8SNFZ4kKsAAaa4zwAAAaMYXFAAxGA3MX3CCQBABsK8GnSSH/B0oYA4LoU4TIUY5lVAbITlJGnLcII="
)
VERDICTS = base64.b64decode("ASi1L/0kEpEAAJKRk5GjYWxskqFhoWKRoWKRABsDOj4=")
DEAD_LETTER = base64.b64decode(
    "ASi1L/0krTUCACQClJbPEjRWeJCrAAGmuM8AAAGjGFxQAMRgNzF9wgGoo2JhZAsABibBFwkG9CDMq0En+QFPFwqI41KIw1SI"
    "YV4FxEZYTgKU0c/I"
)
SPOOLED_BODIES = base64.b64decode(
    "9VJTAQAAAEgAAAABAAAAmAAAAaMYXFAAAAABoxhcUAJYgJRd/DvR/QEotS/9JJjVAQDoksQI0rGYeK5fiXqRlKa4zwAAAaMY"
    "XFAAxGA3MX0JAEQG4rwafJIf8HThgDhuhTiMhRhmVkDoCMtKamRQ+g=="
)


def test_a_history_pack_opens():
    entry = packs.Entry(1, 0, 0, EVENTS, VERDICTS)
    assert packs.open_events(entry) == [EVENT]
    assert packs.open_verdicts(entry) == [packs.RoutingDecision(("all",), ("a", "b"), ("b",))]


def test_a_dead_letter_opens():
    letter = packs.open_dead_letter(packs.Entry(1, 0, 0, DEAD_LETTER))
    assert letter == packs.DeadLetter(EVENT, 1_800_000_000_001, "HTTP 400", "bad")


def test_a_spool_record_opens():
    (piece,) = records.read(SPOOLED_BODIES)
    assert piece.written_ms == 1_800_000_000_002
    assert packs.open_bodies(piece.entry).bodies == [
        packs.Body("gitlab", EVENT.type, EVENT.received_ms, LINE)
    ]


def test_keys_marks_and_receipts_are_the_same():
    names = keys.Keys("relay")
    assert [names.of(shard, keys.outbox("a")) for shard in range(2)] == [
        "relay:v1:{s0.116}:outbox:a",
        "relay:v1:{s1.170}:outbox:a",
    ]
    assert (
        fingerprints(["gitlab"], [(EVENT.type, LINE, json.loads(LINE), None)])[0].hex()
        == "7609dff0ea34bb1aa2986c302a6c9e27"
    )
    written = list(receipts.encode("a", [EVENT.ref], receipts.ReceiptStatus.DELIVERED))
    assert written == [("receipts:a:1234567890ab", b"\x00\x01\x00\x01\x01")]
