"""What became of an event at each destination. Only a receipt makes it "delivered"."""

from collections.abc import Awaitable, Callable
from typing import Literal

import msgspec

from relay.errors import BadRequestError
from relay.events import Event
from relay.events.relay_fields import DETECTION, is_own
from relay.events.times import rfc3339
from relay.search.event_state import EventOutcome as EventOutcome
from relay.search.event_state import Evidence, conclude, locate, time_ms
from relay.search.filters import Filter
from relay.search.history import gaps
from relay.search.id_prefix import IdFilter
from relay.search.summary_query import SummaryQuery, query_behind
from relay.search.views import EventView, Preview
from relay.status import wording
from relay.status.read import Status, read_status
from relay.store import Store
from relay.store.core.packs import RoutingDecision
from relay.store.gitlab import origins
from relay.store.queues import history, receipt_lookup

MOST_EVENTS = 100


class Traced(EventView, kw_only=True, gc=False):
    routes: tuple[str, ...] | None
    """None once the history has let go of the event."""
    destinations: dict[str, EventOutcome]
    backfilled: bool = False
    """It was fetched from GitLab's API, by `relay backfill` or by polling."""
    times: dict[str, str] = msgspec.field(default_factory=dict)
    """By destination, where recorded: when it was first delivered, or else came into its state."""
    previews: list[Preview] | msgspec.UnsetType = msgspec.UNSET
    behind: SummaryQuery | msgspec.UnsetType = msgspec.UNSET
    """For a summary, the search that finds its events."""
    made_as: Literal["summary", "finding"] | msgspec.UnsetType = msgspec.UNSET
    """Only for an event that the relay made, which passes no route."""


class Trace(msgspec.Struct):
    events: list[Traced]
    """Oldest first. GitLab's ids are not unique, so there may be several."""
    notes: list[str]
    completed_id: str | None = None
    """The id of `events`, if what was asked for is only its start. The first note says so too."""
    candidates: list[str] = []
    """If there are no `events`, a few ids that start with what was asked for."""


Previews = Callable[[Event, Traced], Awaitable[list[Preview]]]


async def trace(
    store: Store, *, event_id: str | None = None, ref: str | None = None, previews: Previews | None = None
) -> Trace:
    """`event_id` may be the start of an id, under the rules of `IdFilter`."""
    if bool(event_id) == bool(ref):
        raise BadRequestError("name the event by either its id or its ref")
    if not event_id:
        return await _trace(store, Filter(ref=ref), previews, unique=True)
    wanted = IdFilter(event_id)
    found = await _trace(store, wanted, previews)
    if found.events or not wanted.candidates:
        return found
    if (whole := wanted.completion) is None:
        return Trace([], [wanted.note(), *found.notes], candidates=wanted.candidates)
    found = await _trace(store, Filter(event_id=whole), previews)
    return Trace(found.events, [wanted.note(), *found.notes], whole) if found.events else found


async def _trace(store: Store, wanted: Filter, previews: Previews | None, *, unique: bool = False) -> Trace:
    await store.find_shards()
    scan = history.Scan(store, wanted)
    recorded = await scan.newest(1 if unique else MOST_EVENTS + 1)
    events = {event.ref: event for event, _ in recorded[:MOST_EVENTS]}
    verdicts = {event.ref: verdict for event, verdict in recorded[:MOST_EVENTS]}
    names = sorted(await receipt_lookup.destinations_ever(store) | {n for _, v in recorded for n in v.to})
    located = {name: await locate(store, name, events, verdicts, wanted, MOST_EVENTS) for name in names}
    status = await read_status(store)
    notes = await gaps(store, scan, 0)
    if len(recorded) > MOST_EVENTS:
        notes.append(f"more events have this id; these are the newest {MOST_EVENTS}")
    if not events:
        notes += _where_else(status)
    fetched = await origins.fetched_among(store, events)
    found = []
    for event in sorted(events.values(), key=lambda event: (event.received_ms, event.ref)):
        evidence = {name: there.get(event.ref, Evidence()) for name, there in located.items()}
        traced = _conclude(event, verdicts.get(event.ref), evidence, status, event.ref in fetched)
        traced.behind = query_behind(event, store.config) or msgspec.UNSET
        if is_own(event):
            traced.made_as = "finding" if DETECTION in event.fields() else "summary"
        if previews:
            traced.previews = await previews(event, traced)
        found.append(traced)
    return Trace(found, notes)


def _conclude(
    event: Event,
    recorded: RoutingDecision | None,
    found: dict[str, Evidence],
    status: Status,
    backfilled: bool,
) -> Traced:
    verdict, outcomes, times = recorded or RoutingDecision(), {}, {}
    for name, evidence in found.items():
        if name in verdict.to or evidence != Evidence():
            outcomes[name] = conclude(evidence, name in verdict.skipped, status.destinations.get(name))
            outcomes[name].replayed = recorded is not None and name not in verdict.to
            if at_ms := time_ms(outcomes[name].state, evidence):
                times[name] = rfc3339(at_ms)
    routes = None if recorded is None else verdict.routes
    return Traced.around(event, routes=routes, destinations=outcomes, backfilled=backfilled, times=times)


def _where_else(status: Status) -> list[str]:
    notes = []
    if status.history.since:
        notes.append(f"the history starts at {status.history.since}")
    if unrouted := status.inbox.requests + status.inbox.spooled:
        notes.append(f"it may be in the inbox, which holds {wording.count(unrouted, 'request')}")
    if any(one.silent and "ingress" in one.roles for one in status.processes):
        notes.append("it may be in the spool of an ingress that is silent")
    return notes
