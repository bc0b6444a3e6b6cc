"""Puts a real Redis into the state that a relay would have left, without the cost of running one."""

import json
from collections import Counter

from relay.cli.run_operation import operate
from relay.events import Event
from relay.events.decode import decode
from relay.events.times import now_ms
from relay.store.core import keys, packs, processes
from relay.store.core.packs import DeadLetter, RoutingDecision
from relay.store.core.processes import Health, ProcessReport
from relay.store.core.receipts import Refs
from relay.store.queues import steps

_refs = Refs()


def stored(items, received_ms=None):
    """Each item is an event, or the bytes of a request."""
    bodies = [item if isinstance(item, bytes) else json.dumps(item).encode() for item in items]
    return [
        Event(ref, "gitlab", event_type, received_ms or now_ms(), line, cause is not None)
        for ref, body in zip(_refs.take(len(bodies)), bodies, strict=True)
        for event_type, line, _, cause in decode(body)
    ]


async def entries_of(store, lane, shard=0):
    return [entry async for page in store.scan(shard, lane) for entry in page]


async def route(store, events, to=(), skipped=(), history=True):
    entries, verdict = (
        packs.pack_events(events),
        RoutingDecision(("everything",), (*to, *skipped), tuple(skipped)),
    )
    routed = steps.Routed(
        packs.with_verdicts(entries, [verdict] * len(events)) if history else [],
        dict.fromkeys(to, entries),
        Counter({("gitlab", "routed"): len(events)}),
        {"gitlab": events[-1].received_ms},
        dict.fromkeys(skipped, events),
    )
    await steps.commit_routed(store, 0, [], routed)


class Stage:
    def __init__(self, relay):
        self.relay, self.path, self.folder = relay, relay.path, relay.folder

    def do(self, operation):
        return operate(self.path, operation)

    def route(self, items, *, received_ms=None, **options):
        events = stored(items, received_ms)
        self.do(lambda store: route(store, events, **options))
        return events

    def waiting(self, name):
        entries = self.do(lambda store: entries_of(store, keys.outbox(name)))
        return [event.fields() for entry in entries for event in packs.open_events(entry)]

    def settle(self, name, reason=None):
        """Deliver all that waits for a destination, or with a `reason` reject it."""

        async def settle(store):
            for entry in await entries_of(store, keys.outbox(name)):
                events = packs.open_events(entry)
                dead = [DeadLetter(event, now_ms(), reason, "the reply") for event in events if reason]
                settled = steps.Settled([] if reason else events, dead)
                await steps.commit_settled(store, 0, name, [entry], settled)

        self.do(settle)

    def kill(self, items, name="siem", reason="HTTP 400", **options):
        events = self.route(items, to=[name], **options)
        self.settle(name, reason)
        return events

    def report(self, name="worker-1", **changes):
        """A heartbeat. By default it is dated ahead, so that a slow test cannot outlive it."""
        fields = {
            "roles": ["worker"],
            "version": "1.0",
            "pid": 1,
            "started_ms": now_ms(),
            "seen_ms": now_ms() + 600_000,
            "stopped": False,
            "spool_folder": "/data/spool/0",
            "spool": {},
            "spool_damaged": 0,
            "destinations": {name: Health() for name in self.relay.config["destinations"]},
            "config_error": None,
        }
        self.do(lambda store: processes.publish(store, ProcessReport(name=name, **fields | changes)))
