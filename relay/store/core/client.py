"""The connection to Redis: one server, a Sentinel's primary, or a cluster. It connects on first use."""

import asyncio
import contextlib
import hashlib
import re
from collections.abc import Awaitable, Callable, Sequence
from importlib.resources import files
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import ConstantBackoff, NoBackoff

from relay.config import schema
from relay.network.errors import tls_advice
from relay.secrets import scrub
from relay.store.core.connections import (
    CALL_TIMEOUT,
    SILENCE_SECONDS,
    CallTimeout,
    Connections,
    LatestFirst,
    RedisAccess,
)

BLOCK_SECONDS = 2.0
"""The longest blocking read. It stays below the timeout, which is what notices a frozen server."""
_CLUSTER_TIMEOUT_SECONDS = 30.0
"""A cluster's client needs its own, shorter timeouts to find the way around a frozen node."""
_CONNECT_TIMEOUT_SECONDS = 2.0
_SENTINEL_TIMEOUT_SECONDS = 0.5
_REPLICA_WAIT_MS = 700
_REPLICA_BYTES_A_SECOND = 1_000_000
"""A write has to travel on to the replicas, so a large one may wait longer for them."""
_NO_WAIT = "WAIT is forbidden, so redis.min_replicas cannot be met: allow +wait, or set it to 0"
_FORBIDDEN = re.compile(r"unknown command|no permissions|not (allowed|supported)|unsupported|disabled", re.I)
_CLIENT = re.compile(r"<redis\.asyncio\.client\..*?\)> - ")
_TLS_FAULT = re.compile(r"\[SSL: (?!UNEXPECTED_EOF)")
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)

T = TypeVar("T")
Argument = str | bytes | int | float


class StoreError(Exception):
    """Redis did not confirm the command. A write may have happened all the same."""


class RefusedError(StoreError):
    """Redis answered with an error."""


class OutOfMemoryError(RefusedError):
    """The server is at its `maxmemory`, and wrote nothing."""


class Script:
    """Without flags a script is refused outright by a full server. `allow-oom` is for those that drain."""

    def __init__(self, source: str, flags: str = "") -> None:
        self.source = f"#!lua{f' flags={flags}' if flags else ''}\n{source}"
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


_WRITE = Script("return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))", "allow-oom")


def lua(name: str) -> str:
    """The text of a script that has a file of its own."""
    return files(__package__).joinpath("lua", f"{name}.lua").read_text("utf-8")


class RedisClient:
    def __init__(self, settings: schema.Redis, socket_path: str | None = None) -> None:
        self._settings = settings
        self._options = _options(settings, socket_path)
        self._client: Redis | RedisCluster | None = None
        self._sentinel: Sentinel | None = None
        self._primaries: dict[str, Redis] = {}
        self._connecting = asyncio.Lock()
        self._connections = Connections(RedisAccess(settings))

    @property
    def clustered(self) -> bool:
        return isinstance(self._client, RedisCluster)

    def prepare(self, settings: schema.Redis) -> Callable[[], None]:
        """Read the files of `settings.tls`. The result gives them, and the logins, to new connections."""
        access = RedisAccess(settings)
        _ = access.context
        return lambda: setattr(self._connections, "access", access)

    async def call(self, *command: Argument) -> Any:
        """Run a command that names a key."""
        return await self._guard(lambda client: _execute(client, *command))

    async def write(self, command: str, key: str, *arguments: Argument) -> int:
        """Run a write that works on a full server too, which is when an operator needs it most."""
        return int(await self.run(_WRITE, [key], [command, *arguments]))

    async def ask(self, key: str, *command: Argument) -> Any:
        """Run a command without a key, such as INFO, on the server that holds `key`."""
        return await self._guard(lambda client: _execute(self._primary(client, key), *command))

    async def run(
        self, script: Script, keys: Sequence[str], arguments: Sequence[Argument], *, replicated: bool = False
    ) -> Any:
        """Run a script. If `replicated`, fail unless `redis.min_replicas` replicas have its writes."""
        waits = replicated and self._settings.min_replicas > 0
        execute = self._replicate if waits else _execute
        rest = (len(keys), *keys, *arguments)

        async def evaluate(client: Redis | RedisCluster) -> Any:
            try:
                return await execute(client, "EVALSHA", script.sha, *rest)
            except exceptions.NoScriptError:
                return await execute(client, "EVAL", script.source, *rest)

        return await self._guard(evaluate, waits / _REPLICA_BYTES_A_SECOND)

    async def follow_failover(self) -> None:
        """Leave a primary that Sentinel has replaced but that still answers."""
        if self._sentinel and isinstance(self._client, Redis):
            pool: Any = self._client.connection_pool
            await self._guard(lambda _: pool.get_master_address())

    def close_unused(self) -> None:
        if isinstance(self._client, RedisCluster):
            for node in self._client.get_nodes():
                node._free = LatestFirst(node._free)
        self._connections.close_unused()

    async def close(self) -> None:
        sentinels = self._sentinel.sentinels if self._sentinel else []
        for client in filter(None, (self._client, *self._primaries.values(), *sentinels)):
            with contextlib.suppress(*_FAILURES):
                async with asyncio.timeout(1):
                    await client.aclose()

    async def _guard(
        self, action: Callable[[Redis | RedisCluster], Awaitable[T]], seconds_a_byte: float = 0
    ) -> T:
        task = asyncio.current_task()
        assert task is not None
        cancels = task.cancelling()
        seconds = _CLUSTER_TIMEOUT_SECONDS if self.clustered else SILENCE_SECONDS
        timeout = asyncio.timeout(seconds)
        context = CALL_TIMEOUT.set(CallTimeout(timeout, seconds, seconds_a_byte))
        try:
            async with timeout:
                return await action(self._client or await self._connect())
        except TimeoutError:
            raise StoreError("Redis: no answer in time") from None
        except exceptions.OutOfMemoryError:
            raise OutOfMemoryError("Redis is at its maxmemory") from None
        except exceptions.ResponseError as error:
            if _is_demoted(error) and not self.clustered:
                # The address may lead to the new primary by now, but an open connection never will.
                self._connections.renew()
            raise RefusedError(f"Redis: {_explain(error)}") from None
        except _FAILURES as error:
            raise StoreError(f"Redis: {_unreachable(error)}") from None
        finally:
            CALL_TIMEOUT.reset(context)
            # The client sends under `wait_for`, which in Python 3.11 can swallow a cancellation.
            if task.cancelling() > cancels:
                raise asyncio.CancelledError

    async def _replicate(self, client: Redis | RedisCluster, *command: Any) -> Any:
        """WAIT covers only its own connection, so both commands go down one pipeline."""
        wanted = self._settings.min_replicas
        pipeline: Any = self._primary(client, command[3]).pipeline(transaction=False)
        size = sum(len(word) for word in command if isinstance(word, bytes))
        wait_ms = _REPLICA_WAIT_MS + size * 1000 // _REPLICA_BYTES_A_SECOND
        pipeline.execute_command(*command).execute_command("WAIT", wanted, wait_ms)
        try:
            result, confirmed = await pipeline.execute(raise_on_error=False)
            if isinstance(result, Exception):
                raise result
            if isinstance(confirmed, Exception):
                raise RefusedError(f"Redis: {_NO_WAIT}") if is_forbidden(confirmed) else confirmed
        except (exceptions.AskError, exceptions.ConnectionError, exceptions.TimeoutError):
            if isinstance(client, RedisCluster):
                await client.nodes_manager.initialize()
            raise
        if confirmed < wanted:
            raise StoreError(f"Redis: {confirmed} of {wanted} replicas confirmed the write")
        return result

    def _primary(self, client: Redis | RedisCluster, key: str) -> Redis:
        if isinstance(client, Redis):
            return client
        node = client.get_node_from_key(key)
        if node is None:
            raise exceptions.SlotNotCoveredError("no node holds this slot")
        if node.name not in self._primaries:
            self._primaries[node.name] = self._watch(Redis(**self._at(node.host, node.port)))
        return self._primaries[node.name]

    def _at(self, host: str, port: int | str) -> dict[str, Any]:
        return {**self._options, "host": host, "port": port}

    def _watch(self, client: Redis) -> Redis:
        pool = client.connection_pool
        pool.connection_class = self._connections.watched(pool.connection_class)
        return client

    async def _connect(self) -> Redis | RedisCluster:
        async with self._connecting:
            if self._client is None:
                sentinel = self._settings.sentinel
                self._client = self._through_sentinel(sentinel) if sentinel else await self._detect()
            return self._client

    def _through_sentinel(self, settings: schema.Sentinel) -> Redis:
        shared = {key: value for key, value in self._options.items() if key not in ("host", "port")}
        own = shared | {
            "db": 0,
            "socket_timeout": _SENTINEL_TIMEOUT_SECONDS,
            "socket_connect_timeout": _SENTINEL_TIMEOUT_SECONDS,
        }
        self._sentinel = Sentinel(list(settings.nodes), sentinel_kwargs=own, **shared)
        for pool in (each.connection_pool for each in self._sentinel.sentinels):
            pool.connection_class = self._connections.to_sentinels(pool.connection_class)
        return self._watch(self._sentinel.master_for(settings.master))

    async def _detect(self) -> Redis | RedisCluster:
        """Ask the first server that answers whether it is part of a cluster."""
        seeds = [self._options, *(self._at(*node) for node in self._settings.nodes)]
        for seed in seeds:
            client = self._watch(Redis(**seed))
            try:
                async with asyncio.timeout(_CONNECT_TIMEOUT_SECONDS):
                    clustered = await _is_clustered(client)
                break
            except BaseException as error:
                await client.aclose()
                if seed is seeds[-1] or not isinstance(error, _FAILURES):
                    raise
        if not clustered:
            return client
        await client.aclose()
        options = {key: value for key, value in self._options.items() if key not in ("host", "port", "db")}
        nodes = [ClusterNode(seed["host"], seed["port"]) for seed in seeds]
        # The one retry lets the client reread the slots. A write that it repeats is a repeat, never a loss.
        options |= {"retry": Retry(ConstantBackoff(0.05), 1)}
        cluster = RedisCluster(
            startup_nodes=nodes, require_full_coverage=False, dynamic_startup_nodes=False, **options
        )
        watched = self._connections.watched(cluster.connection_kwargs["connection_class"])
        cluster.nodes_manager.connection_kwargs["connection_class"] = watched
        for node in cluster.nodes_manager.startup_nodes.values():
            node.connection_class = watched
        return await cluster.initialize()


async def _is_clustered(client: Redis) -> bool:
    """Proxies and managed services may lack HELLO, or leave the mode out of it."""
    with contextlib.suppress(exceptions.ResponseError, ValueError):
        hello = await _execute(client, "HELLO")
        return bool(hello[hello.index(b"mode") + 1] == b"cluster")
    try:
        await _execute(client, "CLUSTER", "SLOTS")
    except exceptions.ResponseError:
        return False
    return True


def is_forbidden(error: Exception) -> bool:
    """Whether the server does not know the command or does not allow it, as opposed to failing at it."""
    return bool(_FORBIDDEN.search(str(error)))


def _is_demoted(error: exceptions.ResponseError) -> bool:
    """A primary that becomes a replica refuses writes, and ends the reads that are blocked on it."""
    return isinstance(error, exceptions.ReadOnlyError | exceptions.MasterDownError) or any(
        sign in str(error) for sign in ("READONLY", "instance state changed")
    )


def _explain(error: exceptions.ResponseError) -> str:
    said = scrub(str(error))
    if isinstance(error, exceptions.ReadOnlyError):
        return f"this server is a replica and takes no writes (READONLY {said})"
    if "user_script:1: unexpected symbol near '#'" in said:
        return "this server is too old to run the relay's scripts: use Redis 7.0 or later, or Valkey"
    if is_forbidden(error):
        # The server quotes the arguments, which may be events.
        return said.partition(", with args beginning")[0]
    return said


def _unreachable(error: Exception) -> str:
    """It goes by the words, since a failure to find the primary quotes each Sentinel's and keeps none."""
    said = _CLIENT.sub("", scrub(str(error))) or type(error).__name__
    return f"{said.rstrip('.')}; {tls_advice(said, 'redis.')}" if _TLS_FAULT.search(said) else said


async def _execute(client: Any, *command: Any) -> Any:
    return await client.execute_command(*command)


def _options(settings: schema.Redis, socket_path: str | None) -> dict[str, Any]:
    """Every default of redis-py that matters here is pinned: the protocol, the retries, the pool.

    The login and TLS are not among them, since a reload changes those: see `connections.RedisAccess`.
    """
    url: dict[str, Any] = dict(parse_url(settings.url)) if settings.url else {}
    options: dict[str, Any] = {
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),
        "socket_timeout": None,  # It would start a task for every command; see `connections`.
        "socket_connect_timeout": _CONNECT_TIMEOUT_SECONDS,
        "max_connections": 10_000,
        "db": url.get("db", 0),
    }
    if path := socket_path or url.get("path"):
        return options | {"unix_socket_path": path}
    address = {"host": url.get("host", "localhost"), "port": url.get("port", 6379)}
    return options | address | {"socket_keepalive": True}
