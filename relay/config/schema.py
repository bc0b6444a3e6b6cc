"""Every setting except those of a single destination type, which live in that type's module.

Those of sources, destinations, routes and TLS have files of their own, and can be imported from here too.
"""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import parse_qs, unquote, urlsplit

from relay import secrets
from relay.config import values
from relay.config.destination import Batch as Batch
from relay.config.destination import DestinationSettings as DestinationSettings
from relay.config.destination import Enrich as Enrich
from relay.config.destination import Format as Format
from relay.config.destination import Redact as Redact
from relay.config.destination import Retry as Retry
from relay.config.detections import Detection
from relay.config.errors import SettingError
from relay.config.routes import Condition as Condition
from relay.config.routes import Network as Network
from relay.config.routes import Operators as Operators
from relay.config.routes import Route as Route
from relay.config.routes import RouteTest as RouteTest
from relay.config.sources import UNREAD as UNREAD
from relay.config.sources import GitlabApi as GitlabApi
from relay.config.sources import GitlabPath as GitlabPath
from relay.config.sources import Source as Source
from relay.config.tls import ClientTls as ClientTls
from relay.config.tls import ServerTls as ServerTls
from relay.config.values import Address, Count, Duration, PositiveDuration, Secret, Section, Size, Text
from relay.config.values import FieldPath as FieldPath
from relay.config.values import Name as Name

MIB = 1024 * 1024
MAX_SHARDS = 64


def _redis_url(text: str) -> str:
    try:
        parts = urlsplit(text.strip())
        on_network = parts.scheme in ("redis", "rediss") and parts.hostname and parts.port != 0
        valid = (on_network and re.fullmatch(r"/?\d*", parts.path)) or (parts.scheme == "unix" and parts.path)
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            "expected redis://host:port/db, rediss://… or unix:///path, with any password percent-encoded"
        )
    for password in (parts.password or "", *parse_qs(parts.query).get("password", ())):
        secrets.remember(password)
        secrets.remember(unquote(password))
    return text.strip()


RedisUrl = Annotated[str, values.Scalar(_redis_url)]


class Admin(Section, kw_only=True, frozen=True):
    listen: Address = values.HostPort("127.0.0.1", 9464)
    """Serves /metrics, /healthz and the console. --admin-listen and RELAY_ADMIN_LISTEN override it."""
    token: Secret | None = None
    """Opens the console and the API."""
    read_token: Secret | None = None
    """Opens the console and the API, but changes nothing."""

    @property
    def has_token(self) -> bool:
        return bool(self.token or self.read_token)


class Sentinel(Section, kw_only=True, frozen=True):
    master: Text
    """The name under which the Sentinels know the primary."""
    nodes: tuple[Address, ...]
    """The Sentinels' addresses."""
    username: Text | None = None
    """For the Sentinels themselves."""
    password: Secret | None = None
    """For the Sentinels themselves."""

    def __post_init__(self) -> None:
        if not self.nodes:
            raise SettingError("nodes", "needs at least one address")


class Redis(Section, kw_only=True, frozen=True):
    url: RedisUrl | None = None
    """redis://, rediss:// or unix:///path. Without it, `relay run` starts an embedded server."""
    username: Text | None = None
    """In place of the one in `url`."""
    password: Secret | None = None
    """In place of the one in `url`."""
    tls: ClientTls = ClientTls()
    """For rediss://."""
    sentinel: Sentinel | None = None
    """Finds the primary through Sentinel."""
    nodes: tuple[Address, ...] = ()
    """More ways into a Redis Cluster, for when the node in `url` is down."""
    min_replicas: int = 0
    """An event is accepted only once this many replicas have it, or else the spool has."""
    prefix: Name = "relay"
    """Starts every key, so that several relays can share a server."""

    def __post_init__(self) -> None:
        if self.min_replicas < 0:
            raise SettingError("min_replicas", "cannot be negative")
        if self.embedded and (self.min_replicas or self.nodes):
            key = "nodes" if self.nodes else "min_replicas"
            raise SettingError(key, "needs 'url' or 'sentinel': the embedded server stands alone")

    @property
    def embedded(self) -> bool:
        return self.url is None and self.sentinel is None

    @property
    def fixed(self) -> tuple[object, ...]:
        """What a process keeps until it restarts: all but the logins and `tls`."""
        url = self.url and re.sub("(?<=://)[^/?]*@|(?<=[?&])(username|password)=[^&]*", "", self.url)
        sentinel = self.sentinel and (self.sentinel.master, self.sentinel.nodes)
        return url, sentinel, self.nodes, self.min_replicas, self.prefix


class Queue(Section, kw_only=True, frozen=True):
    max_memory: Size = 1024 * MIB
    """The limit for all that the relay keeps in Redis."""
    history: Duration = 7 * 86400.0
    """How long events stay for search, trace and replay, if the memory allows. 0 keeps none."""
    dedup_window: Duration = 86400.0
    """How far apart two copies of an event count as repeats. 0 drops none."""
    lease: PositiveDuration = 30.0
    """How long a dead worker's events wait before another worker takes them."""
    shards: Count = 1
    """Up to 64, to spread the work over a Redis Cluster."""

    def __post_init__(self) -> None:
        if self.shards > MAX_SHARDS:
            raise SettingError("shards", f"can be at most {MAX_SHARDS}")


class SpoolSettings(Section, kw_only=True, frozen=True):
    max_size: Size = 10 * 1024 * MIB
    """The disk space that each process may use for events."""


class Limits(Section, kw_only=True, frozen=True):
    max_in_flight: Size = 256 * MIB
    """The limit for the request bodies that are in memory at once."""
    read_timeout: PositiveDuration = 10.0
    """For a connection's TLS handshake and first headers, and for a pause in a body."""
    idle_timeout: PositiveDuration = 75.0
    """For a kept-alive connection. Keep it above your proxy's, which is often 60s."""


class Shutdown(Section, kw_only=True, frozen=True):
    delay: Duration | None = None
    """How long it works on after SIGTERM. By default 5s for `relay ingress`, and otherwise 0."""
    timeout: PositiveDuration = 15.0
    """How long sends and requests get to finish, after the delay."""


class Log(Section, kw_only=True, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least important messages that are logged."""
    format: Literal["auto", "json", "text"] = "auto"
    """`auto` is text on a terminal, and otherwise JSON."""


class Config(Section, kw_only=True, frozen=True):
    listen: Address = values.HostPort("127.0.0.1", 8080)
    """Where GitLab posts to /logs. --listen and RELAY_LISTEN override it."""
    tls: ServerTls | None = None
    """Serves the ingress over TLS."""
    admin: Admin = Admin()
    """The console, its API and the metrics."""
    data_dir: Path = Path("relay-data")
    """The folder for the spool and the embedded server's data. RELAY_DATA_DIR overrides it."""
    redis: Redis = Redis()
    """A shared Redis or Valkey, in place of the embedded server."""
    queue: Queue = Queue()
    """What the relay keeps in Redis."""
    spool: SpoolSettings = SpoolSettings()
    """The files that hold events while Redis is down or full."""
    limits: Limits = Limits()
    """The ingress's limits."""
    shutdown: Shutdown = Shutdown()
    """How a process stops."""
    log: Log = Log()
    """The relay's own log, on standard error."""
    sources: dict[Name, Source]
    """By name, the GitLab instances or groups that send events."""
    destinations: dict[Name, DestinationSettings]
    """By name, the places that get events."""
    routes: tuple[Route, ...]
    """Which events go to which destinations. Every route is tried."""
    detections: tuple[Detection, ...] = ()
    """What to count, and how many events in how long make a finding."""
    tests: tuple[RouteTest, ...] = ()
    """Events with the destinations that must get them. `relay check` runs these."""
