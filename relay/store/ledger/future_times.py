"""A stored "latest" time only rises, so one from a clock that was ahead would outlast the wrong clock."""

from collections.abc import Mapping, Sequence

from relay.events.times import now_ms
from relay.store.core import keys, processes
from relay.store.core.client import Script
from relay.store.core.counters import Counters
from relay.store.core.stats import Stat, stat_of
from relay.store.core.store import Store

_SLACK_MS = 60_000
_LEFT_ALONE = {
    Stat.SKIPPED_UNTIL_MS,  # A replay must reach the events that bear these two times.
    Stat.MISSED_UNTIL_MS,
    Stat.STREAM_MISSED_CREATED_MS,  # These two are by GitLab's clock.
    Stat.CANARY_CREATED_MS,
    Stat.PURGED_MS,  # The spools rely on it never to fall.
    Stat.KEEP_RECEIPTS_MS,  # A deadline.
}
_LATEST = {stat for stat in Stat if stat.merge is max} - _LEFT_ALONE

_REPLACE = Script(
    """
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
""",
    "allow-oom",
)


async def bring_back(store: Store, shards: Sequence[Counters]) -> None:
    """Set to the present what is ahead of both this host's clock and Redis's."""
    now = max(now_ms(), await processes.server_ms(store))
    refused = {Stat.LAST_MS.of(reason): ms for reason, (_, ms) in (await processes.refused(store)).items()}
    hashes: dict[str, Mapping[str, int]] = {store.keys.state(n): one.fields for n, one in enumerate(shards)}
    hashes[store.keys.meta(keys.REFUSED)] = dict(refused.items())
    ahead = [
        (key, field, ms)
        for key, fields in hashes.items()
        for field, ms in fields.items()
        if ms > now + _SLACK_MS and stat_of(field) in _LATEST
    ]
    # They keep their order, which says for example whether some damage has been written off.
    order = sorted({ms for _, _, ms in ahead}, reverse=True)
    for key, field, ms in ahead:
        await store.link.run(_REPLACE, [key], [field, ms, now - order.index(ms)])
