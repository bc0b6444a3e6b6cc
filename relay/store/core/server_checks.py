"""What the Redis server says about itself: its memory, and settings that would lose events."""

import asyncio
import contextlib
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from relay.notices import Problem
from relay.store.core.client import RefusedError, Script, StoreError, is_forbidden
from relay.store.core.store import Store

_OLDEST_VERSION = (7, 0)
_NOTHING = Script("return 1")
"""It declares that it may write, so a server refuses it whenever it would refuse an event."""
_NO_WAIT = (
    "WAIT is forbidden, as on ElastiCache Serverless, so redis.min_replicas cannot be met and events "
    "stay in the spool: allow +wait, or set redis.min_replicas to 0"
)
_loses = partial(Problem, "redis_setting_loses", "warning")
_blocks = partial(Problem, "redis_setting_blocks", "warning")
_repeats = partial(Problem, "redis_setting_repeats", "warning")
_unchecked = partial(Problem, "redis_setting_unchecked", "note")


class MemoryInfo(NamedTuple):
    used: int
    limit: int
    """0 without a `maxmemory`."""


async def _ask(store: Store, shard: int, *command: str | int) -> Any:
    """None where the command is forbidden."""
    with contextlib.suppress(RefusedError):
        return await store.link.ask(store.keys.state(shard), *command)
    return None


async def _forbids_wait(store: Store, shard: int) -> bool:
    try:
        await store.link.ask(store.keys.state(shard), "WAIT", 0, 1)
    except RefusedError as error:
        return is_forbidden(error)
    return False


async def _info(store: Store, shard: int, *sections: str) -> dict[str, Any]:
    return dict(await _ask(store, shard, "INFO", *sections) or {})


async def memory(store: Store, shard: int) -> MemoryInfo:
    """Of the server that holds `shard`. Zeros where INFO is forbidden."""
    info = await _info(store, shard, "memory")
    return MemoryInfo(
        info.get("used_memory", 0) - info.get("mem_not_counted_for_evict", 0), info.get("maxmemory", 0)
    )


async def describe_server(store: Store) -> str:
    info = await _info(store, 0)
    name = "Valkey" if "valkey_version" in info else "Redis"
    version = info.get("valkey_version") or info.get("redis_version", "of unknown version")
    return f"{name} {version}{', a cluster' if store.link.clustered else ''}"


async def why_unwritable(store: Store) -> str | None:
    """None if every shard would take events now. It writes nothing, and raises nothing."""

    async def probe(shard: int) -> str | None:
        try:
            await store.link.run(_NOTHING, [store.keys.state(shard)], [], replicated=True)
        except StoreError as error:
            return str(error)
        return None

    return next(filter(None, await asyncio.gather(*map(probe, store.shards))), None)


async def hazards(store: Store) -> list[str]:
    """One sentence for each setting that would lose events, or that cannot be read."""
    return [hazard.text for hazard in await check_settings(store)]


async def check_settings(store: Store) -> list[Problem]:
    """Each text is the cause and the cure, as one sentence without a capital or a full stop."""
    found: list[Problem] = []
    for shard in store.shards:
        if shard and not store.link.clustered:
            break
        info = await _info(store, shard)
        # Managed services forbid CONFIG, but INFO has all that is needed except appendfsync.
        reply = await _ask(store, shard, "CONFIG", "GET", "*appendfsync*") or []
        settings = {k.decode(): v.decode() for k, v in zip(reply[::2], reply[1::2], strict=True)}
        wanted = store.config.redis.min_replicas
        if info:
            found += [*_of_version(info), *_of_eviction(info), *_of_persistence(info, settings, wanted)]
        else:
            text = "INFO is forbidden, so maxmemory, its policy and persistence cannot be checked"
            found.append(_unchecked(f"{text}: allow +info"))
        if wanted and info.get("role") != "slave" and await _forbids_wait(store, shard):
            found.append(_blocks(_NO_WAIT))
        elif not store.config.redis.embedded:  # Its only "replica" is `relay backup`.
            found += _of_replicas(info, wanted)
    return list(dict.fromkeys(found))


def _of_version(info: dict[str, Any]) -> Iterator[Problem]:
    version = str(info.get("redis_version", ""))
    if () < tuple(map(int, re.findall(r"\d+", version))) < _OLDEST_VERSION:
        cure = "use 7.0 or later (on Azure, that is Azure Managed Redis: Basic, Standard and Premium are 6)"
        yield _blocks(f"Redis {version} is too old and will take no events: {cure}")


def _of_eviction(info: dict[str, Any]) -> Iterator[Problem]:
    policy = info.get("maxmemory_policy")
    if policy is None:
        cure = "make sure that the service never evicts keys"
        yield _unchecked(f"maxmemory-policy is not shown, so it cannot be checked: {cure}")
    elif policy != "noeviction":
        text = f"maxmemory-policy is {policy}, which lets Redis"
        if str(policy).startswith("allkeys"):
            yield _loses(f"{text} delete undelivered events: set noeviction")
        else:
            yield _repeats(f"{text} evict what the relay needs to recognise repeats: set noeviction")


def _of_persistence(info: dict[str, Any], settings: dict[str, str], wanted: int) -> Iterator[Problem]:
    system = str(info.get("os", ""))
    replicas = "run replicas with automatic failover, and set redis.min_replicas to 1 or more"
    if "MemoryDB" in system:
        yield _unchecked("MemoryDB keeps a log of its own, which cannot be checked from here")
    elif "aof_enabled" not in info:
        cure = "see what the service promises for a restart and a failover"
        yield _unchecked(f"persistence is not shown, so it cannot be checked: {cure}")
    elif info["aof_enabled"]:
        yield from _of_syncing(settings)
    elif "ElastiCache" in system:
        text = "appendonly is off, and ElastiCache does not offer it"
        if wanted:
            cure = "turn on synchronous durability, or only the replicas keep events"
            yield _unchecked(f"{text}. Its own durability cannot be checked: {cure}")
        else:
            yield _loses(f"{text}, so a failed node can lose events: {replicas}")
    else:
        managed = (
            "turn on the service's append-only persistence; "
            f"where a managed service has none, as on ElastiCache, {replicas}"
        )
        cure = "set appendonly yes" if settings else managed
        yield _loses(f"appendonly is off, so a restart of Redis loses events: {cure}")


def _of_syncing(settings: dict[str, str]) -> Iterator[Problem]:
    if (fsync := settings.get("appendfsync")) is None:
        text = "CONFIG is forbidden, so appendfsync cannot be checked: anything but always can lose events"
        yield _unchecked(text)
    elif fsync != "always":
        yield _loses(f"appendfsync is {fsync}, so a power cut loses the latest events: set always")
    if settings.get("no-appendfsync-on-rewrite") == "yes":
        text = "no-appendfsync-on-rewrite is yes, so nothing is synced during a rewrite: set no"
        yield _loses(text)


def _of_replicas(info: dict[str, Any], wanted: int) -> Iterator[Problem]:
    connected = info.get("connected_slaves")
    if info.get("role") == "slave":
        text = "this server is a replica and takes no writes: name the primary, or use redis.sentinel"
        yield _blocks(text)
    elif connected is not None and wanted > connected:
        text = f"redis.min_replicas is {wanted} but {connected} are connected: events wait in the spool"
        yield _blocks(text)
    elif connected and not wanted and "MemoryDB" not in str(info.get("os")):
        text = "redis.min_replicas is 0, so a failover can lose the latest events: set it to 1 or more"
        yield _loses(text)


async def try_scripts(store: Store) -> None:
    """Raise StoreError unless this user may run the relay's scripts on every shard. Changes nothing."""
    for shard in store.shards:
        await store.move(shard).commit()
        if store.config.redis.min_replicas and await _forbids_wait(store, shard):
            raise RefusedError("Redis takes no events, because it refuses WAIT")
