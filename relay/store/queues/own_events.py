"""Queues the events that the relay itself makes: summaries and findings. They pass no route."""

from collections import defaultdict
from collections.abc import Sequence

from relay.events import Event
from relay.store import Stat, Transaction
from relay.store.core import keys, packs
from relay.store.core.packs import RoutingDecision
from relay.store.core.receipts import Refs
from relay.store.queues.steps import add_to_history

_refs = Refs()


def queue(
    move: Transaction,
    made: Sequence[tuple[Event, RoutingDecision]],
    *,
    keep_history: bool = True,
    within: float | None = None,
) -> None:
    """Number each event, and add it to the history and to the outboxes in its decision's `to`.

    The balance counts it as routed to those, and not as received. Without `within` it may go over an
    outbox's share, so that a full destination holds up nothing else: the caller bounds how many it makes.
    """
    by_destination: dict[str, list[Event]] = defaultdict(list)
    for (event, decision), ref in zip(made, _refs.take(len(made)), strict=True):
        event.ref = ref
        for name in decision.to:
            by_destination[name].append(event)
    for name, events in by_destination.items():
        move.add(keys.outbox(name), packs.pack_events(events), within=within)
        move.count(Stat.ROUTED_TO.of(name), len(events))
    if keep_history:
        entries = packs.pack_events([event for event, _ in made])
        add_to_history(move, packs.with_verdicts(entries, [decision for _, decision in made]))
