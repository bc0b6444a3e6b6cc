"""What a status holds. `relay status --json` and the API give these fields under these names."""

from typing import Literal

import msgspec

from relay import notices
from relay.notices import PostedProblem
from relay.status import gaps
from relay.status.balance import Balance
from relay.status.detections import DetectionStatus
from relay.status.gitlab_health import GitlabStatus
from relay.status.route_counts import RouteStatus
from relay.status.verification import VerificationStatus
from relay.store.ledger.actions import Action
from relay.store.ledger.write_offs import WriteOff
from relay.store.queues.caveats import Caveat

DestinationState = Literal["healthy", "retrying", "misconfigured", "paused", "removed", "unserved"]
"""`unserved`: it is configured, but no live worker runs it."""


class SealStatus(msgspec.Struct, kw_only=True):
    """The newest digest of a sealed archive. Before the first, only `waiting` has a value."""

    number: int | None = None
    head: str | None = None
    at: str | None = None
    waiting: int
    """Objects that the next digest will list."""
    counted_from: int | None = None
    objects: int = 0
    events: int = 0
    """These two were sealed from the digest `counted_from` on, the first that this Redis has counted."""
    verification: VerificationStatus | None = None
    """None without `seal.verify_every`."""


class SummaryStatus(msgspec.Struct, kw_only=True):
    events: int
    """Held back and counted."""
    open: int
    """Of those: their summary is not queued yet."""
    summaries: int
    saved_events: int
    saved_bytes: int
    """The events held back, less the summaries. Bytes are those of GitLab's JSON."""


class DestinationStatus(msgspec.Struct, kw_only=True):
    state: DestinationState
    type: str | None
    backlog: int
    """In Redis and in all spools."""
    spooled: int
    oldest_seconds: float
    delivered: int
    dead: int
    skipped: int
    skipped_between: tuple[str, str] | None
    """Until a replay has covered that time."""
    replayed: int
    redriven: int
    purged: int
    """From the backlog."""
    dead_purged: int
    last_error: str | None
    last_error_at: str | None
    advice: str | None
    suspects: int = 0
    """Of the backlog: events that fail while others pass. They become dead letters if that goes on."""
    suspects_error: str | None = None
    unenriched: int = 0
    """Of the delivered: events that went without a user or a place, since its look-up failed."""
    already_there: int = 0
    """Of the delivered: events that it had from before, and did not store again."""
    caveats: int = 0
    """Of the delivered: events that it took, but not as it should."""
    caveat_at: str | None = None
    caveat: Caveat | None = None
    """The latest."""
    full_in_seconds: float | None = None
    """Until its backlog has used up all its room, if it takes nothing more. None without a backlog."""
    moving_to: str | None = None
    """The new name, after `relay move-backlog`."""
    seal: SealStatus | None = None
    summarized: SummaryStatus | None = None
    """None if it has never summarized, and is not set to."""


class SourceStatus(msgspec.Struct, kw_only=True):
    last_event_at: str | None
    received: int
    routed: int
    unrouted: int
    repeated: int
    unparsed: int
    configured: bool = True
    gitlab: GitlabStatus | None = None
    """None without `api`."""


class Refusals(msgspec.Struct):
    requests: int
    last_at: str


class InboxStatus(msgspec.Struct):
    requests: int
    """In Redis."""
    spooled: int
    oldest_seconds: float
    parked: list[str] = []
    """The Redis key and the id of each entry that keeps killing workers."""


class SpoolStatus(msgspec.Struct):
    folder: str
    requests: int
    events: int
    bytes: int
    damaged: int


class ProcessStatus(msgspec.Struct, kw_only=True):
    name: str
    alive: bool
    roles: list[str]
    version: str
    pid: int
    started_at: str
    seen_at: str
    spool: SpoolStatus
    config_error: str | None
    notices: list[PostedProblem] = []
    stopped: bool = False
    """It has signed off."""

    @property
    def silent(self) -> bool:
        """It was killed, or cannot write to Redis."""
        return not (self.alive or self.stopped)


class MemoryStatus(msgspec.Struct, kw_only=True):
    """In bytes. The server's figures are those of the fullest one."""

    limit: int
    queued: int
    history: int
    server_used: int
    server_limit: int


class HistoryStatus(msgspec.Struct):
    events: int
    since: str | None
    whole_since: str | None = None
    """It may lack events that were received earlier. Now if it is empty, else None if it dropped none."""


class Status(msgspec.Struct, kw_only=True):
    state: Literal["ok", "warning", "failing"] = "ok"
    problems: list[notices.Problem] = []
    notes: list[notices.Problem] = []
    """Worth seeing, but no problem."""
    unsafe_settings: list[str] = []
    unwritable: str | None = None
    """Why Redis would take no events now. `problems.diagnose` fills in all up to here."""
    at: str
    destinations: dict[str, DestinationStatus]
    sources: dict[str, SourceStatus]
    routes: list[RouteStatus] = []
    routes_since: str | None = None
    """The routes' counts are of events that were received since then. None before the first."""
    routes_uncounted: int = 0
    """Events that an earlier release has routed. They are in no route's count."""
    detections: list[DetectionStatus] = []
    refused: dict[str, Refusals]
    inbox: InboxStatus
    processes: list[ProcessStatus]
    memory: MemoryStatus
    history: HistoryStatus
    shards: int
    lost: int
    """Events that something else deleted from Redis."""
    damaged: int
    """Events in packs that could not be read."""
    harmed_at: str | None
    """When either of those, or a spool's loss, last happened."""
    spool_lost: int = 0
    """Events and requests that are gone from spools."""
    harm_accepted: bool = False
    balance: Balance = msgspec.field(default_factory=Balance)
    redis_gaps: list[gaps.RedisGap] = []
    routes_differ: dict[str, list[list[str]]] = {}
    """By destination, the groups of workers that agree."""
    routing_gaps: list[gaps.RoutingGap] = []
    skipped_by_removed: dict[str, tuple[str, str]] = {}
    """`skipped_between` of the destinations that are no longer configured."""
    write_offs: list[WriteOff] = []
    actions: list[Action] = []
    """The latest, newest first."""

    @property
    def ingresses(self) -> int:
        return sum(process.alive and "ingress" in process.roles for process in self.processes)

    @property
    def workers(self) -> int:
        return sum(process.alive and "worker" in process.roles for process in self.processes)
