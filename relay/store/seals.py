"""What the workers of a sealed archive share, in the keys that `Keys.of_seal` names.

A seal's id comes from the archive's location. So a renamed destination keeps its chain, and a new path
begins one. An archive that has moved is known by its head, and inherits the lines that wait under its old id.
"""

import hashlib
import math
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import Literal, NamedTuple

import msgspec

from relay.events import Event
from relay.events.times import now_ms
from relay.store.core import keys, packs, processes
from relay.store.core.client import Argument, RefusedError, Script, is_forbidden
from relay.store.core.stats import Stat
from relay.store.core.store import Store

MOST_WAITING = 100_000
"""Lines, at about 300 bytes each. They are outside queue.max_memory."""

# Delivery is what frees a full server, so all of these must run on one.
_BEGIN = Script(
    """
if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
redis.call('ZADD', KEYS[1], 0, ARGV[1])
return 1
""",
    "allow-oom",
)
_CONFIRM = Script("redis.call('ZADD', KEYS[1], 0, ARGV[2]) redis.call('ZREM', KEYS[1], ARGV[1])", "allow-oom")
_READ = Script(
    """
return {redis.call('HMGET', KEYS[1], 'head', 'loss', 'stranger', 'restored'), redis.call('ZCARD', KEYS[2])}
""",
    "no-writes",
)
_ADVANCE = Script(
    """
if tonumber(ARGV[1]) > tonumber(redis.call('HGET', KEYS[1], 'number') or 0) then
  redis.call('HSET', KEYS[1], 'number', ARGV[1], 'head', ARGV[2])
end
if ARGV[3] == '1' then redis.call('HSETNX', KEYS[1], 'counted_from', ARGV[1]) end
for n = 4, #ARGV do
  local events = string.match(ARGV[n], '^object %x+ %d+ (%d+) ')
  if redis.call('ZREM', KEYS[2], ARGV[n]) == 1 and events then
    redis.call('HINCRBY', KEYS[1], 'objects', 1)
    redis.call('HINCRBY', KEYS[1], 'events', tonumber(events))
  end
end
""",
    "allow-oom",
)


class Head(msgspec.Struct, frozen=True):
    """One digest, as the next one names it."""

    number: int
    sha256: str
    time_ms: int


class LostHead(msgspec.Struct, frozen=True):
    head: Head
    """The archive should hold it, and does not."""
    found_ms: int


class SealState(NamedTuple):
    head: Head | None
    loss: LostHead | None
    waiting: int
    stranger: Head | None
    """The latest digest in the chain that the finder's keys had not signed. Its time is when it was found."""
    restored: Head | None
    """A backup's head, until a worker has looked for it in the archive."""


class Verification(msgspec.Struct, frozen=True):
    """How one scheduled verification has ended."""

    outcome: Literal["verified", "failed", "error"]
    """`error`: it came to no verdict."""
    text: str
    ended_ms: int = 0
    took_ms: int = 0


class Verifications(NamedTuple):
    every_ms: int
    scheduled_ms: int
    verdict: Verification | None
    """The latest. A later error does not hide it."""
    error: Verification | None
    """The latest, unless a verdict came after it."""


class SharedSeal:
    """Every method may raise StoreError."""

    def __init__(self, store: Store, location: str) -> None:
        self._store, self.id = store, hashlib.sha256(location.encode(errors="replace")).hexdigest()[:16]
        self._name = keys.seal(self.id)
        self._state, self._lines, self._turn = store.keys.of_seal(self.id)

    async def enrol(self, destination: str) -> None:
        await processes.write(self._store, keys.SEALS, "HSET", destination, self.id)

    async def begin(self, line: str) -> bool:
        """False if too many lines wait."""
        return bool(await self._store.link.run(_BEGIN, [self._lines], [line, MOST_WAITING], replicated=True))

    async def confirm(self, begun: str, line: str) -> None:
        await self._store.link.run(_CONFIRM, [self._lines], [begun, line], replicated=True)

    async def waiting(self, most: int) -> list[str]:
        return await _waiting(self._store, self.id, most)

    async def inherit(
        self, holds_head: Callable[[Head], Awaitable[bool]], holds_object: Callable[[str], Awaitable[bool]]
    ) -> None:
        """Copy, once, the lines that wait for this archive under another id.

        They stay there too, since this archive may be a copy whose original is still in use.
        """
        try:
            endings = await self._store.key_endings(self._store.keys.meta(keys.seal("")))
        except RefusedError as error:
            if is_forbidden(error):
                return  # A server that forbids SCAN must still get its digests.
            raise
        for other in {end.removesuffix(":lines") for end in endings if end.endswith(":lines")} - {self.id}:
            head = (await _state(self._store, other)).head
            mark = f"inherited:{other}:{head.number if head else 0}"
            if await self._store.link.call("HEXISTS", self._state, mark):
                continue
            if head is None or await holds_head(head):
                for line in await _waiting(self._store, other, MOST_WAITING):
                    if await holds_object(line):
                        await self.confirm("", line)
                await processes.write(self._store, self._name, "HSET", mark, 1)

    async def state(self) -> SealState:
        return await _state(self._store, self.id)

    async def advance(self, head: Head, listed: Sequence[str] | None = None) -> None:
        """Remember `head` unless a later one is known. Its writer gives the lines to drop and to count."""
        written = int(listed is not None)
        arguments: list[Argument] = [head.number, msgspec.json.encode(head), written, *(listed or ())]
        await self._store.link.run(_ADVANCE, [self._state, self._lines], arguments)

    async def set_loss(self, loss: LostHead | None) -> None:
        if loss is None:
            await processes.write(self._store, self._name, "HDEL", "loss")
        else:
            await processes.write(self._store, self._name, "HSET", "loss", msgspec.json.encode(loss))

    async def set_stranger(self, head: Head) -> None:
        await processes.write(self._store, self._name, "HSET", "stranger", msgspec.json.encode(head))

    async def forget_restored(self) -> None:
        await processes.write(self._store, self._name, "HDEL", "restored")

    async def take_turn(self, holder: str, seconds: float) -> bool:
        return await processes.hold_turn(self._store, self._turn, holder, seconds)

    async def end_turn(self, holder: str) -> None:
        await self.take_turn(holder, 0)

    async def verifications(self) -> Verifications:
        return await _verifications(self._store, self.id)

    async def expect_verifications(self, seconds: float | None) -> None:
        """Tell status how often. None if they are not scheduled."""
        found = await self.verifications()
        if found.every_ms != (every_ms := math.ceil((seconds or 0) * 1000)):
            since_ms = found.scheduled_ms if found.every_ms else now_ms()
            fields = ("verify_every_ms", every_ms, "scheduled_ms", since_ms)
            await processes.write(self._store, self._name, "HSET", *fields)

    async def hold_verifying(self, holder: str, seconds: float) -> bool:
        """As `processes.hold_turn`."""
        return await processes.hold_turn(
            self._store, self._store.keys.meta(keys.verifying(self.id)), holder, seconds
        )

    async def record(self, ended: Verification) -> None:
        data = msgspec.json.encode(ended)
        fields = ("error", data) if ended.outcome == "error" else ("verdict", data, "error", b"")
        await processes.write(self._store, self._name, "HSET", *fields)


async def _verifications(store: Store, seal_id: str) -> Verifications:
    fields = ("verify_every_ms", "scheduled_ms", "verdict", "error")
    every, scheduled, *ends = await store.link.call("HMGET", store.keys.of_seal(seal_id)[0], *fields)
    verdict, error = (msgspec.json.decode(one, type=Verification) if one else None for one in ends)
    return Verifications(int(every or 0), int(scheduled or 0), verdict, error)


async def verifications(store: Store, destination: str) -> Verifications:
    """`every_ms` is 0 if none are scheduled."""
    return await _verifications(store, await _id_of(store, destination))


async def _id_of(store: Store, destination: str) -> str:
    return (await store.link.call("HGET", store.keys.meta(keys.SEALS), destination) or b"").decode()


async def _waiting(store: Store, seal_id: str, most: int) -> list[str]:
    lines = await store.link.call("ZRANGE", store.keys.of_seal(seal_id)[1], 0, most - 1)
    return [line.decode(errors="replace") for line in lines]


async def _state(store: Store, seal_id: str) -> SealState:
    names = store.keys.of_seal(seal_id)[:2]
    (head, loss, stranger, restored), waiting = await store.link.run(_READ, names, [])
    return SealState(
        msgspec.json.decode(head, type=Head) if head else None,
        msgspec.json.decode(loss, type=LostHead) if loss else None,
        waiting,
        msgspec.json.decode(stranger, type=Head) if stranger else None,
        msgspec.json.decode(restored, type=Head) if restored else None,
    )


async def states(store: Store, destinations: Collection[str]) -> dict[str, SealState]:
    """Of those among `destinations` that are sealed."""
    ids = await store.link.call("HMGET", store.keys.meta(keys.SEALS), *destinations) if destinations else []
    pairs = zip(destinations, ids, strict=True)
    return {name: await _state(store, seal_id.decode()) for name, seal_id in pairs if seal_id}


async def totals(store: Store, destination: str) -> dict[str, int]:
    """The `objects` and `events` that were sealed from the digest `counted_from` on. Empty before that."""
    seal_id = await _id_of(store, destination)
    fields = ("counted_from", "objects", "events")
    values = await store.link.call("HMGET", store.keys.of_seal(seal_id)[0], *fields)
    return {field: int(value) for field, value in zip(fields, values, strict=True) if value}


async def withdraw(store: Store, destination: str) -> None:
    """Status stops showing a seal for it. The head stays remembered, for a seal that comes back."""
    await processes.write(store, keys.SEALS, "HDEL", destination)


async def queue_head(store: Store, destination: str, event: Event) -> None:
    """Put an event of the relay's own in an outbox. The balance counts it as routed. Raises FullError."""
    move = store.move(0)
    move.add(keys.outbox(destination), packs.pack_events([event]), within=1)
    move.count(Stat.ROUTED_TO.of(destination), 1)
    await move.commit()
