"""What processes tell each other: who is alive and how they fare, whose turn it is, and what is paused."""

from collections.abc import Iterable
from typing import Literal

import msgspec

from relay.events.times import now_ms
from relay.notices import PostedProblem
from relay.store.core import keys
from relay.store.core.client import Script
from relay.store.core.stats import Stat
from relay.store.core.store import Store

HEARTBEAT_SECONDS = 4.0
_SILENT_MS = 15_000
_FORGOTTEN_MS = 600_000

NOW = "local clock = redis.call('TIME') local now = clock[1] * 1000 + math.floor(clock[2] / 1000) "
_TIME = Script(NOW + "return now", "no-writes")
_REPORTS = Script(NOW + "return {now, redis.call('HVALS', KEYS[1])}", "no-writes")
# A key expires by Redis's wall clock. If that steps back, whoever waits shortens the turn again.
_TURN = Script(
    """
if (redis.call('GET', KEYS[1]) or ARGV[1]) ~= ARGV[1] then
  if ARGV[2] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[2], 'LT') end
  return 0
end
if ARGV[2] == '0' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end
return 1
""",
    "allow-oom",
)


class Health(msgspec.Struct):
    """One worker's view of one destination."""

    state: Literal["healthy", "retrying", "misconfigured"] = "healthy"
    last_error: str | None = None
    advice: str | None = None
    last_error_ms: int | None = None
    suspects: int = 0
    """Events that this worker keeps apart, since they fail while others pass."""
    suspects_error: str | None = None


class SpoolLane(msgspec.Struct):
    count: int
    """Events; for the inbox, requests."""
    bytes: int
    oldest_ms: int


class Routing(msgspec.Struct, frozen=True):
    """The routes that a worker follows."""

    digests: dict[str, str]
    """Of the conditions that lead to each destination."""
    since_ms: int
    oldest_ms: int
    """The earliest receipt among the events that they have routed, or else `since_ms`."""


class ProcessReport(msgspec.Struct):
    """A process's heartbeat. That of a stopped process stays for as long as its spool holds events."""

    name: str
    roles: list[str]
    version: str
    pid: int
    started_ms: int
    seen_ms: int
    stopped: bool
    spool_folder: str
    spool: dict[str, SpoolLane]
    """By lane."""
    spool_damaged: int
    destinations: dict[str, Health]
    config_error: str | None
    notices: list[PostedProblem] = []
    server_ms: int = 0
    """`seen_ms` by Redis's clock."""
    spool_counted: bool = True
    """False while the process is still looking through the spool that it inherited."""
    spool_room: dict[str, int] = {}
    """The bytes that its spool would still take for each destination."""
    routing: Routing | None = None

    @property
    def alive(self) -> bool:
        return not self.stopped and now_ms() - self.seen_ms < _SILENT_MS

    @property
    def may_hold_events(self) -> bool:
        """An ingress spools when it cannot reach Redis, which is just when it cannot report that."""
        return bool(self.spool) or ("ingress" in self.roles and not self.stopped)


async def write(store: Store, key: str, command: str, *arguments: str | bytes | int) -> int:
    """Run a command on one of the keys under `{meta}`."""
    return await store.link.write(command, store.keys.meta(key), *arguments)


async def hold_turn(store: Store, key: str, holder: str, seconds: float) -> bool:
    """Take or keep the turn at `key` for `seconds`, unless another process has it. 0 gives it up."""
    return bool(await store.link.run(_TURN, [key], [holder, int(seconds * 1000)]))


async def publish(store: Store, report: ProcessReport) -> None:
    await write(store, keys.PROCESSES, "HSET", report.name, msgspec.json.encode(report))


async def forget(store: Store, names: Iterable[str]) -> None:
    for name in names:
        await write(store, keys.PROCESSES, "HDEL", name)


async def forget_the_dead(store: Store) -> None:
    """A dead process whose spool may hold events stays on the list, as a reminder to drain that disk."""
    long_ago = now_ms() - _FORGOTTEN_MS
    dead = [report for report in await reports(store) if report.seen_ms < long_ago]
    await forget(store, [report.name for report in dead if not report.may_hold_events])


async def server_ms(store: Store) -> int:
    return int(await store.link.run(_TIME, [store.keys.meta(keys.PROCESSES)], []))


async def reports(store: Store) -> list[ProcessReport]:
    """Each `seen_ms` is by this host's clock. One wrong clock makes no live process look gone."""
    server_now, raw = await store.link.run(_REPORTS, [store.keys.meta(keys.PROCESSES)], [])
    found, now = [msgspec.json.decode(value, type=ProcessReport) for value in raw], now_ms()
    for report in found:
        stamped = bool(report.server_ms)
        report.server_ms = report.server_ms or report.seen_ms
        age = min(abs(server_now - report.server_ms), abs(now - report.seen_ms))
        report.seen_ms = now - age if stamped else max(now - age, report.seen_ms)
    return sorted(found, key=lambda report: report.name)


async def count_refused(store: Store, reason: str, count: int, last_ms: int) -> None:
    await write(store, keys.REFUSED, "HINCRBY", reason, count)
    await write(store, keys.REFUSED, "HSET", Stat.LAST_MS.of(reason), last_ms)


async def refused(store: Store) -> dict[str, tuple[int, int]]:
    """For each reason, how many requests were refused and when the last one was."""
    raw = await store.link.call("HGETALL", store.keys.meta(keys.REFUSED))
    fields = {name.decode(): int(value) for name, value in raw.items()}
    return {name: (n, fields.get(Stat.LAST_MS.of(name), 0)) for name, n in fields.items() if ":" not in name}


async def set_paused(store: Store, destination: str, *, paused: bool) -> bool:
    """Return whether that changed anything."""
    return bool(await write(store, keys.PAUSED, "SADD" if paused else "SREM", destination))


async def paused(store: Store) -> set[str]:
    return {name.decode() for name in await store.link.call("SMEMBERS", store.keys.meta(keys.PAUSED))}
