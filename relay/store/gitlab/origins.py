"""Tells events that were fetched from GitLab's API from those that it streamed.

A pack of fetched events starts with a request that holds no event, and whose type no HTTP header can carry.
A release that knows nothing of this routes the pack like any other. Once routed, the events have a receipt
under a name that no destination can have.
"""

from collections.abc import Collection, Iterable
from enum import Enum

from relay.store import Store, Transaction
from relay.store.core import packs
from relay.store.core.packs import Bodies, Body, Entry
from relay.store.core.receipts import ReceiptStatus
from relay.store.queues import receipt_lookup

_RECEIPTS = "/fetched"


class Origin(Enum):
    """The values are stored."""

    STREAMED = "s"
    FETCHED = "f"
    MISSED = "m"
    """Fetched, and the stream should have brought it."""


_BY_LABEL = {f"\0{origin.value}": origin for origin in (Origin.FETCHED, Origin.MISSED)}


def pack_fetched(origin: Origin, bodies: list[Body]) -> Entry:
    label = Body(bodies[0].source, f"\0{origin.value}", bodies[0].received_ms, b"[]")
    return packs.pack_bodies([label, *bodies])


def origin_of(pack: Bodies) -> Origin:
    return _BY_LABEL.get(pack.bodies[0].header_type if pack.bodies else "", Origin.STREAMED)


def note_fetched(move: Transaction, refs: Iterable[int]) -> None:
    move.note(_RECEIPTS, refs, ReceiptStatus.DELIVERED)


async def fetched_among(store: Store, refs: Collection[int]) -> set[int]:
    found = await receipt_lookup.read_receipts(store, _RECEIPTS, refs)
    return {ref for ref, receipts in found.items() if receipts}
