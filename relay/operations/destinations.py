"""Pause, resume, and what becomes of a removed destination's backlog."""

from collections.abc import Collection

from relay.config.errors import did_you_mean
from relay.errors import BadRequestError, ConflictError
from relay.operations.throttle import Progress
from relay.status.read import DestinationStatus, read_status
from relay.store import Store
from relay.store.core import processes
from relay.store.ledger import missed_periods
from relay.store.queues import outbox, renames


def require_known(name: str, known: Collection[str]) -> None:
    if name not in known:
        raise BadRequestError(f"unknown destination '{name}'{did_you_mean(name, known)}")


async def set_paused(store: Store, name: str, *, paused: bool) -> bool:
    """Return whether that changed anything. A pause outlives restarts, and the destination's removal."""
    require_known(name, {*(await read_status(store)).destinations, *await processes.paused(store)})
    return await processes.set_paused(store, name, paused=paused)


async def removed_destination(store: Store, name: str) -> DestinationStatus:
    """Raises unless `name` holds events, is not configured, and is run by no worker."""
    destinations = (await read_status(store)).destinations
    require_known(name, destinations)
    if destinations[name].state != "removed":
        raise ConflictError(f"{name} is still configured: only a removed destination's backlog is discarded")
    return destinations[name]


async def discard_backlog(store: Store, name: str, progress: Progress | None = None) -> int:
    """Returns the number of events. Those in spools go when their process next drains."""
    progress = progress or Progress()
    progress.events = (await removed_destination(store, name)).spooled
    async for events in outbox.discarding(store, name):
        progress.events += events
    return progress.events


async def move_backlog(store: Store, old: str, new: str) -> tuple[int, int]:
    """Returns how many events and dead letters it has moved, and how many it leaves to the workers."""
    require_known(new, store.config.destinations)
    status, targets = await read_status(store), (await renames.under_way(store)).values()
    require_known(old, {*status.destinations, *status.balance.destinations, *targets})
    if old in status.destinations and status.destinations[old].state != "removed":
        raise ConflictError(f"{old} is still configured, or a worker still runs it")
    await renames.begin(store, old, new)
    await missed_periods.rename(store, old, new)
    moved = 0
    while some := await renames.move_some(store, old, new):
        moved += some
    rest = (await read_status(store)).destinations.get(old)
    return moved, rest.backlog + rest.dead if rest else 0
