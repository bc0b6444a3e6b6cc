"""Lets the consumers of a shard share a blocked read, so that an empty stream costs next to nothing.

Those that begin to wait together share a read. All reads end at the same tick of the clock, so the consumers
that still wait then share the next.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

from relay.store import Store
from relay.store.core import keys
from relay.store.core.client import BLOCK_SECONDS, RefusedError, Script

_GATHER_SECONDS = 0.003

# A lease from the future, as after the server's clock has stepped back, reads as brand new until then.
# Deleting a consumer discards its pending entries, so the check and the deletion are one step.
_TIDY = Script(
    """
local lengths = {}
for n, stream in ipairs(KEYS) do
  lengths[n] = redis.call('XLEN', stream)
  for _, consumer in ipairs(redis.pcall('XINFO', 'CONSUMERS', stream, 'workers')) do
    if consumer[4] > 0 then
      for _, pending in ipairs(redis.call('XPENDING', stream, 'workers', '-', '+', 100000, consumer[2])) do
        if pending[3] <= 0 then
          redis.call('XCLAIM', stream, 'workers', consumer[2], 0, pending[1], 'IDLE', 0, 'JUSTID')
        end
      end
    elseif consumer[6] > tonumber(ARGV[1]) then
      redis.call('XGROUP', 'DELCONSUMER', stream, 'workers', consumer[2])
    end
  end
end
return lengths
""",
    "allow-oom",
)

RawEntries = Sequence[tuple[bytes, Mapping[bytes, bytes]]]


@dataclass
class Waiter:
    stream: str
    result: asyncio.Future[RawEntries]
    goes_on: Callable[[], bool]
    """Asked at each tick at which the stream is empty."""
    give_back: Callable[[RawEntries], Awaitable[None]]
    """For what arrives after it has left."""
    due: float = 0
    read: tuple[asyncio.Task[None], Sequence["Waiter"]] | None = None
    """The latest that it has shared, and with whom."""

    def leave(self) -> None:
        """The last one to give up ends the read, which would else take entries for a stopped process."""
        if self.result.cancel() and self.read and not _waiting(self.read[1]):
            self.read[0].cancel()


_gathering: dict[tuple[Store, int, str], tuple[asyncio.Task[None], list[Waiter]]] = {}


async def tidy(store: Store, streams: Sequence[str]) -> list[int]:
    """Mend leases, and forget dead workers' consumers. Returns the lengths of these streams of one shard."""
    return list(await store.link.run(_TIDY, streams, [int(2000 * store.config.queue.lease)]))


def join(store: Store, shard: int, process: str, waiter: Waiter) -> None:
    """The result is the next new entry. It is empty at a tick at which there may be others to take over."""
    tick = min(BLOCK_SECONDS, max(store.config.queue.lease / 2, 0.05))
    waiter.due = waiter.due or math.ceil(time.monotonic() / tick) * tick
    if (key := (store, shard, process)) not in _gathering:
        _gathering[key] = asyncio.create_task(_serve(*key)), []
    _gathering[key][1].append(waiter)


async def _serve(store: Store, shard: int, process: str) -> None:
    await asyncio.sleep(_GATHER_SECONDS)
    task, gathered = _gathering.pop((store, shard, process))
    if not (waiters := _waiting(gathered)):
        return
    for waiter in waiters:
        waiter.read = task, waiters
    try:
        await _read(store, process, waiters)
    except Exception as error:
        for waiter in _waiting(waiters):
            if isinstance(error, RefusedError) and ("NOGROUP" in str(error) or "UNBLOCKED" in str(error)):
                waiter.result.set_result([])
            else:
                waiter.result.set_exception(error)
    for waiter in _waiting(waiters):
        join(store, shard, process, waiter)


async def _read(store: Store, process: str, waiters: Sequence[Waiter]) -> None:
    streams = list(dict.fromkeys(waiter.stream for waiter in waiters))
    block_ms = max(math.ceil((min(waiter.due for waiter in waiters) - time.monotonic()) * 1000), 0) + 1
    command = ("XREADGROUP", "GROUP", keys.GROUP, process, "COUNT", 1, "BLOCK", block_ms, "STREAMS")
    for name, entries in await store.link.call(*command, *streams, *[">"] * len(streams)) or ():
        own = [waiter for waiter in waiters if waiter.stream == name.decode()]
        if takers := _waiting(own):
            takers[0].result.set_result(entries)
        else:
            await own[0].give_back(entries)
    now = time.monotonic()
    if due := [waiter for waiter in _waiting(waiters) if waiter.due <= now]:
        for waiter, length in zip(due, await tidy(store, [one.stream for one in due]), strict=True):
            waiter.due = 0
            if not waiter.result.done() and (length or not waiter.goes_on()):
                waiter.result.set_result([])


def _waiting(waiters: Sequence[Waiter]) -> list[Waiter]:
    return [waiter for waiter in waiters if not waiter.result.done()]
