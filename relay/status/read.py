"""How the whole relay stands, from the counters and the processes' reports in Redis.

The types are in `types.py`, and can be imported from here too.
"""

from collections.abc import Mapping, Sequence

from relay.config.destination import ARCHIVE_TYPES
from relay.events.times import now_ms, rfc3339
from relay.routing import route_drift
from relay.status import gaps, gitlab_health, losses, verification
from relay.status.balance import in_use, read_balance
from relay.status.detections import read_detections
from relay.status.route_counts import route_counts
from relay.status.types import DestinationState as DestinationState
from relay.status.types import DestinationStatus as DestinationStatus
from relay.status.types import HistoryStatus as HistoryStatus
from relay.status.types import InboxStatus as InboxStatus
from relay.status.types import MemoryStatus as MemoryStatus
from relay.status.types import ProcessStatus as ProcessStatus
from relay.status.types import Refusals as Refusals
from relay.status.types import SealStatus as SealStatus
from relay.status.types import SourceStatus as SourceStatus
from relay.status.types import SpoolStatus as SpoolStatus
from relay.status.types import Status as Status
from relay.status.types import SummaryStatus
from relay.store import Stat, Store, seals
from relay.store.core import keys, processes
from relay.store.core.counters import Counters, read_shards
from relay.store.core.processes import Health, ProcessReport
from relay.store.ledger import actions, equations, forecast, match_counts, write_offs
from relay.store.queues import caveats, maintenance, outbox, poison_entries, renames

_ACTIONS = 10
_WORST_LAST = ("healthy", "retrying", "misconfigured")


def worst_health(reports: Sequence[ProcessReport], destination: str) -> Health | None:
    """None if no live worker runs the destination."""
    views = [r.destinations[destination] for r in reports if r.alive and destination in r.destinations]
    return max(views, key=lambda h: (_WORST_LAST.index(h.state), h.last_error_ms or 0), default=None)


async def read_status(store: Store) -> Status:
    memories = await maintenance.refresh_budget(store)
    reports, shards = await processes.reports(store), await read_shards(store)
    state, differences = Counters.sum(shards), route_drift.differences(reports)
    paused, refused = await processes.paused(store), await processes.refused(store)
    names = dict.fromkeys([*store.config.destinations, *sorted(in_use(store, state, reports))])
    fullest = max(memories, key=lambda memory: (memory.used / (memory.limit or 1), memory.used))
    destinations = {n: await _destination(store, n, state, reports, paused=n in paused) for n in names}
    for name, seconds in _seconds_until_full(store, state, reports, destinations).items():
        destinations[name].full_in_seconds = round(seconds)
    for old, new in (await renames.under_way(store)).items():
        if old in destinations and new in store.config.destinations:
            destinations[old].moving_to = new
    archives = [name for name, one in destinations.items() if one.type in ARCHIVE_TYPES]
    for name, seal in (await seals.states(store, archives)).items():
        checked = verification.judge(await seals.verifications(store, name), now_ms())
        destinations[name].seal = _seal(seal, await seals.totals(store, name), checked)
    sources = dict.fromkeys([*store.config.sources, *sorted(equations.sources(state))])
    return Status(
        at=rfc3339(now_ms()),
        destinations=destinations,
        sources={name: await _source(store, name, state) for name in sources},
        routes=route_counts(store.config.routes, state),
        routes_since=_time(match_counts.since_ms(state)),
        routes_uncounted=match_counts.uncounted(state),
        detections=await read_detections(store, state),
        refused={reason: Refusals(n, rfc3339(last_ms)) for reason, (n, last_ms) in sorted(refused.items())},
        inbox=InboxStatus(
            *await _waiting(store, keys.INBOX, state, reports), await poison_entries.parked(store)
        ),
        processes=[_process(report) for report in reports],
        memory=MemoryStatus(
            limit=store.budget.total,
            queued=state.get(Stat.QUEUED),
            history=state.get(Stat.BYTES, keys.HISTORY),
            server_used=fullest.used,
            server_limit=fullest.limit,
        ),
        history=HistoryStatus(
            state.get(Stat.EVENTS, keys.HISTORY),
            _time(await maintenance.history_start_ms(store)),
            _time(await maintenance.history_whole_since_ms(store)),
        ),
        shards=len(store.shards),
        lost=state.get(Stat.LOST),
        damaged=state.get(Stat.EVENTS, keys.DAMAGED),
        harmed_at=_time(losses.harmed_ms(state)),
        spool_lost=losses.lost_from_spools(state),
        harm_accepted=losses.harm_accepted(state),
        balance=await read_balance(store, shards, reports),
        redis_gaps=await gaps.redis_gaps(store),
        routes_differ={name: one.groups for name, one in differences.items()},
        routing_gaps=gaps.routing_gaps(store.config, state, differences),
        skipped_by_removed={
            name: span
            for name in sorted(state.names(Stat.SKIPPED_FROM_MS))
            if (name not in destinations or destinations[name].state == "removed")
            and (span := _skipped_between(state, name))
        },
        write_offs=await write_offs.read(store),
        actions=await actions.newest(store, _ACTIONS),
    )


def _seconds_until_full(
    store: Store,
    state: Counters,
    reports: Sequence[ProcessReport],
    destinations: Mapping[str, DestinationStatus],
) -> dict[str, float]:
    backlogs = {}
    for name, one in destinations.items():
        lanes = [report.spool[keys.outbox(name)] for report in reports if keys.outbox(name) in report.spool]
        if one.state != "removed":
            backlogs[name] = forecast.Backlog(sum(lane.bytes for lane in lanes), one.oldest_seconds)
    rooms = [report.spool_room for report in reports if report.alive]
    return forecast.seconds_until_full(store.budget, state, backlogs, rooms)


def _seal(
    state: seals.SealState, totals: Mapping[str, int], checked: verification.VerificationStatus | None
) -> SealStatus:
    if (head := state.head) is None:
        return SealStatus(waiting=state.waiting, verification=checked)
    at = _time(head.time_ms)
    return SealStatus(
        number=head.number, head=head.sha256, at=at, waiting=state.waiting, verification=checked, **totals
    )


def _time(milliseconds: int | None) -> str | None:
    return rfc3339(milliseconds) if milliseconds else None


def _skipped_between(state: Counters, name: str) -> tuple[str, str] | None:
    first_ms, last_ms = state.get(Stat.SKIPPED_FROM_MS, name), state.get(Stat.SKIPPED_UNTIL_MS, name)
    return (rfc3339(first_ms), rfc3339(last_ms)) if first_ms else None


async def _waiting(
    store: Store, lane: str, state: Counters, reports: Sequence[ProcessReport]
) -> tuple[int, int, float]:
    """How much of a lane is in Redis and how much in spools, and the age of the oldest in seconds."""
    in_redis = state.get(Stat.EVENTS, lane)
    spools = [report.spool[lane] for report in reports if lane in report.spool]
    times = [await outbox.oldest_ms(store, lane) if in_redis else None, *(s.oldest_ms for s in spools)]
    now = now_ms()
    return in_redis, sum(s.count for s in spools), max(now - min(filter(None, times), default=now), 0) / 1000


async def _destination(
    store: Store, name: str, state: Counters, reports: Sequence[ProcessReport], *, paused: bool
) -> DestinationStatus:
    settings, served = store.config.destinations.get(name), worst_health(reports, name)
    health = served or Health()
    condition: DestinationState = "paused" if paused else health.state if served else "unserved"
    in_redis, spooled, oldest_seconds = await _waiting(store, keys.outbox(name), state, reports)
    views = [r.destinations[name] for r in reports if r.alive and name in r.destinations]
    return DestinationStatus(
        state=condition if settings or served else "removed",
        type=settings.type if settings else None,
        backlog=in_redis + spooled,
        spooled=spooled,
        oldest_seconds=oldest_seconds,
        delivered=state.get(Stat.DELIVERED, name),
        dead=state.get(Stat.EVENTS, keys.dead(name)),
        skipped=state.get(Stat.SKIPPED, name),
        skipped_between=_skipped_between(state, name),
        replayed=state.get(Stat.REPLAYED, name),
        redriven=state.get(Stat.REDRIVEN, name),
        purged=state.get(Stat.PURGED, name),
        dead_purged=state.get(Stat.DEAD_PURGED, name),
        last_error=health.last_error,
        last_error_at=_time(health.last_error_ms),
        advice=health.advice,
        unenriched=state.get(Stat.UNENRICHED, name),
        already_there=state.get(Stat.ALREADY_THERE, name),
        caveats=state.get(Stat.CAVEAT, name),
        caveat_at=_time(state.get(Stat.CAVEAT_MS, name)),
        caveat=await caveats.read(store, name) if state.get(Stat.CAVEAT, name) else None,
        suspects=min(sum(view.suspects for view in views), in_redis),
        suspects_error=next((view.suspects_error for view in views if view.suspects and in_redis), None),
        summarized=_summarized(state, name, is_set=bool(settings and settings.summarize)),
    )


def _summarized(state: Counters, name: str, *, is_set: bool) -> SummaryStatus | None:
    events, made = state.total(name, Stat.IN_GROUPS, Stat.IN_SUMMARIES), state.get(Stat.SUMMARIES, name)
    if not (events or is_set):
        return None
    return SummaryStatus(
        events=events,
        open=state.get(Stat.IN_GROUPS, name),
        summaries=made,
        saved_events=events - made,
        saved_bytes=state.get(Stat.SAVED_BYTES, name),
    )


async def _source(store: Store, name: str, state: Counters) -> SourceStatus:
    source = store.config.sources.get(name)
    outcomes = {stat.value: state.get(stat, name) for stat in (Stat.ROUTED, Stat.UNROUTED, Stat.REPEATED)}
    return SourceStatus(
        last_event_at=_time(state.get(Stat.LAST_MS, name)),
        received=sum(outcomes.values()),
        unparsed=state.get(Stat.UNPARSED, name),
        configured=source is not None,
        gitlab=await gitlab_health.read_health(store, name, source, state) if source and source.api else None,
        **outcomes,
    )


def _process(report: ProcessReport) -> ProcessStatus:
    lanes = report.spool.values()
    requests = report.spool[keys.INBOX].count if keys.INBOX in report.spool else 0
    events, size = sum(lane.count for lane in lanes) - requests, sum(lane.bytes for lane in lanes)
    return ProcessStatus(
        name=report.name,
        alive=report.alive,
        roles=report.roles,
        version=report.version,
        pid=report.pid,
        started_at=rfc3339(report.started_ms),
        seen_at=rfc3339(report.seen_ms),
        spool=SpoolStatus(report.spool_folder, requests, events, size, report.spool_damaged),
        config_error=report.config_error,
        notices=report.notices,
        stopped=report.stopped,
    )
