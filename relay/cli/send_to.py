"""`relay send --to`."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from relay.cli.context import say
from relay.cli.options.sources import choose_source
from relay.cli.run_operation import operate, operator
from relay.events import Event
from relay.events.decode import Decoded
from relay.operations.send_to import Arrival, DirectSend
from relay.status.wording import count
from relay.store import Store

_MOST_ROWS = 20
_QUEUE_SECONDS = 5.0
"""What queueing gets, however short the wait."""


def send_to(
    path: Path, to: str, source: str | None, decoded: Sequence[Decoded], *, what: str, seconds: float
) -> bool:
    """Return whether the destination took them all. `what` names the events in the record of actions."""

    async def run(store: Store) -> DirectSend:
        job = DirectSend(store, to, choose_source(store.config, source), decoded)
        deadline = time.monotonic() + seconds
        async with operator(store).recording("send", to, what, lambda: job.progress.events):
            await job.queue(max(seconds, _QUEUE_SECONDS))
        say(f"Queued {count(job.progress.events)} for {to} alone. Waiting for it to take them.", err=True)
        await job.follow(deadline - time.monotonic())
        return job

    job = operate(path, run)
    arrivals = job.arrivals
    _show(job.events, arrivals)
    states = Counter(arrival.state for arrival in arrivals)
    say(f"{states['delivered']:,} of {len(arrivals):,} delivered to {to}")
    if states["waiting"]:
        say(f"The relay keeps trying with {count(states['waiting'])}. `relay status` shows the backlog.")
    if states["dead"]:
        say(f"`relay dead list --destination {to}` shows {count(states['dead'], 'dead letter')} from this.")
    return states["delivered"] == len(arrivals)


def _show(events: Sequence[Event], arrivals: Sequence[Arrival]) -> None:
    if len(events) <= _MOST_ROWS:
        labels = [event.type + (f", id {event.id()}" if event.id() else "") for event in events]
        rows = list(zip(arrivals, labels, strict=True))
    else:
        rows = [(arrival, count(times)) for arrival, times in Counter(arrivals).most_common(_MOST_ROWS)]
    for arrival, label in rows:
        text = f"{arrival.state:<10}{label}" + (f": {arrival.detail}" if arrival.detail else "")
        say(text, color=None if arrival.state == "delivered" else "red")
