"""What the Redis server says about itself: its memory, and settings that would lose events."""

import contextlib
from typing import Any, NamedTuple

from relay.store.link import RefusedError
from relay.store.store import Store

_OLDEST_VERSION = (7, 0)


class Memory(NamedTuple):
    used: int
    limit: int
    """0 without a `maxmemory`."""


async def _info(store: Store, shard: int, *sections: str) -> dict[str, Any]:
    with contextlib.suppress(RefusedError):
        return dict(await store.link.ask(store.keys.of(shard, "state"), "INFO", *sections))
    return {}


async def memory(store: Store, shard: int) -> Memory:
    """Of the server that holds `shard`. Zeros where INFO is forbidden."""
    info = await _info(store, shard, "memory")
    return Memory(
        info.get("used_memory", 0) - info.get("mem_not_counted_for_evict", 0), info.get("maxmemory", 0)
    )


async def describe_server(store: Store) -> str:
    info = await _info(store, 0)
    name = "Valkey" if "valkey_version" in info else "Redis"
    version = info.get("valkey_version") or info.get("redis_version", "of unknown version")
    return f"{name} {version}{', a cluster' if store.link.clustered else ''}"


async def hazards(store: Store) -> list[str]:
    """One sentence for each setting that would lose events, or that cannot be read."""
    found: list[str] = []
    for shard in store.shards:
        found += await _hazards(store, shard)
    return list(dict.fromkeys(found))


async def _hazards(store: Store, shard: int) -> list[str]:
    # Managed services forbid CONFIG, but INFO has all that is needed except appendfsync.
    info = await _info(store, shard)
    if not info:
        return ["INFO is forbidden, so maxmemory, its policy and persistence cannot be checked: allow +info"]
    found = []
    version = str(info.get("redis_version", "7.0"))
    if tuple(int(part) for part in version.split(".")[:2]) < _OLDEST_VERSION:
        found.append(f"Redis {version} is too old and will take no events: use 7.0 or later")
    policy = str(info.get("maxmemory_policy", "noeviction"))
    if policy != "noeviction":
        effect = "delete undelivered events" if policy.startswith("allkeys") else "evict repeat marks"
        found.append(f"maxmemory-policy is {policy}, which lets Redis {effect}: set noeviction")
    if not info.get("aof_enabled"):
        found.append("appendonly is off, so a restart of Redis loses events: set appendonly yes")
    else:
        found += await _fsync_hazards(store, shard)
    wanted, connected = store.config.redis.min_replicas, info.get("connected_slaves", 0)
    if info.get("role") == "slave":
        found.append("this server is a replica and takes no writes: name the primary, or use redis.sentinel")
    elif wanted > connected:
        found.append(
            f"redis.min_replicas is {wanted} but {connected} are connected: events wait in the spool"
        )
    elif not wanted and connected:
        found.append("redis.min_replicas is 0, so a failover can lose the latest events: set it to 1 or more")
    return found


async def _fsync_hazards(store: Store, shard: int) -> list[str]:
    try:
        reply = await store.link.ask(store.keys.of(shard, "state"), "CONFIG", "GET", "*appendfsync*")
    except RefusedError:
        return ["CONFIG is forbidden, so appendfsync cannot be checked: anything but always can lose events"]
    settings = {name.decode(): value.decode() for name, value in zip(reply[::2], reply[1::2], strict=True)}
    found = []
    if (fsync := settings.get("appendfsync", "unknown")) != "always":
        found.append(f"appendfsync is {fsync}, so a power cut loses the latest events: set always")
    if settings.get("no-appendfsync-on-rewrite") == "yes":
        found.append("no-appendfsync-on-rewrite is yes, so nothing is synced during a rewrite: set no")
    return found


async def try_scripts(store: Store) -> None:
    """Raise StoreError unless this user may run the relay's scripts on every shard. Changes nothing."""
    for shard in store.shards:
        await store.move(shard).commit()
