"""What is known against events that wait in an outbox, and the count of those condemned without proof.

An outbox entry whose events have failed holds one `RetryState` for each, where a history entry has its
verdicts. So the evidence outlives a restart and passes between workers. A release that knows nothing of
retry states delivers the entry like any other.
"""

import contextlib
from collections.abc import AsyncIterator, Sequence

import msgspec

from relay.events import Event
from relay.store.core import keys, packs
from relay.store.core.client import Script
from relay.store.core.packs import Entry
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.queues import scan
from relay.store.queues.scan import EventFilter


class RetryState(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The order of the fields is part of the stored format: only add at the end, with a default."""

    outcome: str
    sign: str
    reason: str
    reply: str
    """Cut short, and free of secrets."""
    failed_ms: int
    tries: int
    """Failures alone. With none, the event has only been part of a request that failed."""
    strikes: int
    """Above 0 if other events have passed between its failures."""
    accused_ms: int | None
    """Only release 0.2 reads it."""
    failures: int = 0
    """Of its request, alone or not."""
    points: int = 0
    """From its trial."""
    part: int = 0
    """Tells apart two requests that have fared alike."""

    @property
    def is_suspect(self) -> bool:
        return self.tries > 0 and self.strikes > 0


_DOUBTS = msgspec.msgpack.Decoder(list[RetryState])

_PRESUME = Script(
    """
if (tonumber(redis.call('HGET', KEYS[1], ARGV[1])) or 0) >= tonumber(ARGV[2]) then return 0 end
return redis.call('HINCRBY', KEYS[1], ARGV[1], 1)
""",
    "allow-oom",
)


def pack_with_states(doubted: Sequence[tuple[Event, RetryState]], queued_ms: int) -> list[Entry]:
    """Events that have failed alone share no entry with others, which need not wait as they do."""
    entries = []
    for alone in (False, True):
        alike = [(event, doubt) for event, doubt in doubted if bool(doubt.tries) == alone]
        for entry in packs.pack_events([event for event, _ in alike], queued_ms):
            entry.verdicts = packs.pack_value([doubt for _, doubt in alike[: entry.count]])
            entries.append(entry)
            del alike[: entry.count]
    return entries


def open_states(entry: Entry) -> list[RetryState]:
    """One for each event, or none. Unreadable evidence only means that the events are tried afresh."""
    with contextlib.suppress(packs.PackError, ValueError):
        if entry.verdicts and len(found := _DOUBTS.decode(packs.decompress(entry.verdicts))) == entry.count:
            return found
    return []


async def waiting_with_states(
    store: Store, destination: str, sieve: EventFilter
) -> AsyncIterator[tuple[Event, RetryState | None]]:
    """The wanted events in an outbox. One that rejoins it during the scan may come twice."""
    lane, start = keys.outbox(destination), scan.first_id(sieve.since_ms)
    for shard in store.shards:
        async for entry in scan.entries(store, shard, lane, start):
            with contextlib.suppress(packs.PackError):
                found = scan.select_events(entry, sieve)
                known = open_states(entry) if found else []
                for position, event in found:
                    yield event, known[position] if known else None


async def take_dead_letter_quota(store: Store, destination: str, most: int) -> bool:
    """Whether one more event may die without proof. All workers share `most`, until something passes."""
    return bool(await store.link.run(_PRESUME, [store.keys.state(0)], [Stat.PRESUMED.of(destination), most]))


async def reset_dead_letter_quota(store: Store, destination: str) -> None:
    await store.link.write("HDEL", store.keys.state(0), Stat.PRESUMED.of(destination))
