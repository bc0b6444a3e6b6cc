"""Works out what a restore will add, and whether there is room for it. It changes nothing.

A backup and a server are `related` if some of the data of both comes from one server: the backup was taken
from this one, or another backup of its source was restored here. This one has then counted the backup's
events already. So it gets only the waiting events and the dead letters that it lacks, as copies.
"""

import contextlib
from dataclasses import dataclass, field

import msgspec
from xxhash import xxh3_128_digest

from relay.backup import BackupError
from relay.backup.file import Backup
from relay.backup.records import Contents, Record, Restored, Value, is_history
from relay.backup.session import ServerSession
from relay.backup.spool_files import Pinned, is_purged
from relay.events.times import now_ms, rfc3339
from relay.spool import disk_budget
from relay.store.core import keys
from relay.store.core.counters import Counters, read_counters
from relay.store.core.stats import Stat
from relay.store.core.store import Store
from relay.store.gitlab import checks
from relay.store.ledger import data_loss
from relay.store.queues import scan
from relay.store.queues.maintenance import refresh_budget

_MOST_HISTORY_MOVED = 0.25
"""Of the memory. The server's own history is moved behind the backup's, in one step that blocks it."""
_TIMES_THE_VALUES = 3
_MOVE_MS = 3_600_000
"""No backup can show that its stopped relay stayed stopped. For this long, that is taken for granted."""


class AlreadyRestoredError(BackupError):
    """Nothing is left to do."""


@dataclass
class RestorePlan:
    backup: Backup
    related: bool
    gap: tuple[int, int] | None
    """The time of which neither the backup nor this server knows."""
    adds: Contents
    history_share: float = 1.0
    """How much of the backup's history fits."""
    present: set[bytes] = field(default_factory=set)
    unpolled: dict[str, int] = field(default_factory=dict)
    """By source, how far the backup had read, where this relay's own polling has begun later than that."""

    def wants(self, record: Record) -> bool:
        if not self.related:
            return True
        if isinstance(record, Value) or is_history(record.lane) or record.lane == keys.DAMAGED:
            return False
        return _identity(record.lane, record.pack) not in self.present


def check_prefix(backup: Backup, prefix: str) -> None:
    if backup.head.prefix != prefix:
        raise BackupError(
            f"{backup.path} is of a relay with redis.prefix '{backup.head.prefix}', and this one has "
            f"'{prefix}': restore it with that relay's configuration"
        )


async def make_plan(session: ServerSession, backup: Backup) -> RestorePlan:
    """Raises BackupError, OSError, StoreError."""
    store, taken_ms = session.store, backup.head.taken_ms
    await refresh_budget(store)
    raw = await store.link.call("HGETALL", store.keys.meta(keys.RESTORES))
    restores = {name.decode(): msgspec.json.decode(value, type=Restored) for name, value in raw.items()}
    if earlier := restores.get(backup.head.id):
        raise AlreadyRestoredError(f"{backup.path} was restored at {rfc3339(earlier.at_ms)}")
    born = int(await store.link.call("HGET", store.keys.of(0, keys.STAMPS), "born") or 0)
    if backup.contents.origins & {born}.union(*(one.origins for one in restores.values())):
        plan = RestorePlan(backup, True, None, Contents(), present=await _present(store, backup.contents))
        for record in filter(plan.wants, backup.records()):
            plan.adds.add(record)
    else:
        until_ms = born if born > taken_ms else max(now_ms(), taken_ms)
        has_left = backup.head.stopped and backup.head.place != session.place
        is_move = has_left and until_ms - taken_ms < _MOVE_MS and not await data_loss.gaps(store)
        plan = RestorePlan(backup, False, None if is_move else (taken_ms, until_ms), backup.contents)
        for source, read_ms in backup.contents.read_ms.items():
            if (own := (await checks.read(store, source)).reach) and own.first_ms > read_ms:
                plan.unpolled[source] = read_ms
    _fit(plan, session, await read_counters(store))
    return plan


async def _present(store: Store, contents: Contents) -> set[bytes]:
    """The spool comes first, since its packs move on to the server."""
    with contextlib.closing(Pinned(store.config.data_dir)) as spool:
        spool.pin()
        state = await read_counters(store, 0)
        found = {
            _identity(record.lane, record.pack)
            for record, mark_then in spool.read()
            if not is_purged(record, mark_then, state)
        }
    for lane in {*contents.stored, *contents.spooled} - {keys.HISTORY, keys.RECENT}:
        for shard in store.shards:
            found.update([_identity(lane, entry.pack) async for entry in scan.entries(store, shard, lane)])
    return found


def _identity(lane: str, pack: bytes) -> bytes:
    return xxh3_128_digest(pack) + lane.encode()


def _fit(plan: RestorePlan, session: ServerSession, state: Counters) -> None:
    """Waiting events and dead letters must fit. The history gives way to them, as it always does."""
    budget, disk, adds = session.store.budget, session.room, plan.adds
    disk.survey()
    history = sum(cost for (_, lane), cost in adds.costs.items() if is_history(lane))
    needed = state.get(Stat.QUEUED) + adds.costs.total() - history
    if needed > max(budget.config.queue.max_memory, state.get(Stat.QUEUED)):
        raise BackupError(
            f"the backup and this relay together have {disk_budget.mib(needed)} of waiting events and "
            "dead letters: raise queue.max_memory to that or more, and run this again"
        )
    # The requests and the backlogs each have half. New events must still find room behind the backup's.
    if adds.spool_bytes and (spooled := adds.spool_bytes + disk.spooled) > budget.config.spool.max_size // 2:
        raise BackupError(
            f"the backup and this relay together have {disk_budget.mib(spooled)} in the spool: "
            f"raise spool.max_size to over {disk_budget.mib(2 * spooled)}, and run this again"
        )
    spare = max(disk.free() - disk.reserved(), 0)
    disk.usable -= adds.spool_bytes
    most = min(budget.total, disk_budget.data_within(max(disk.claim, 0)))
    if (
        adds.spool_bytes > spare
        or needed > max(most, state.get(Stat.QUEUED))
        or disk.free() < disk_budget.needed(0)
    ):
        wanted = (
            disk_budget.smallest_disk(needed) - disk.usable,
            adds.spool_bytes - spare,
            disk_budget.needed(0),
        )
        raise BackupError(
            f"the disk of {disk.data_dir} is too small for the backup's waiting events and dead letters: "
            f"free {disk_budget.mib(max(wanted))} or more, or enlarge it, and run this again"
        )
    own = state.get(Stat.BYTES, keys.HISTORY)
    ceiling = budget.ceiling * budget.shards * most // budget.total
    left = ceiling - needed - own - adds.other_bytes * _TIMES_THE_VALUES
    if history:
        plan.history_share = 0 if own > most * _MOST_HISTORY_MOVED else min(max(left, 0) / history, 1)
