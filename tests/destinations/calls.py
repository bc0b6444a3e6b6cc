"""Calls a destination in this process, as the engine would for one attempt."""

import itertools
import json

from relay import metrics
from relay.destinations.outcomes import Probe, SendError
from relay.events import Event
from relay.events.times import now_ms, rfc3339
from tests.harness.events import event

_refs = itertools.count(1)


def aged(milliseconds=0, **fields):
    """An event that happened so long ago."""
    return event(created_at=rfc3339(now_ms() - milliseconds), **fields)


def received(fields, *, source="gitlab", ago=0):
    line = json.dumps(fields, separators=(",", ":"), ensure_ascii=False).encode()
    return Event(next(_refs), source, fields.get("event_type", "unknown"), now_ms() - ago, line)


def records(destination, *items):
    return [destination.record(item if isinstance(item, Event) else received(item)) for item in items]


async def attempt(destination, batch):
    """One result for each record."""
    try:
        answer = await destination.send(batch)
    except SendError as error:
        answer = error.result
    return answer if isinstance(answer, list) else [answer] * len(batch)


async def send(destination, *items):
    return await attempt(destination, records(destination, *items))


async def outcomes(destination, *items):
    return [result.outcome for result in await send(destination, *items)]


async def probe(destination):
    try:
        return await destination.probe()
    except SendError as error:
        return Probe.failed(error.result)


def warnings(destination, reason):
    samples = metrics.DESTINATION_WARNINGS.labels(destination.name, reason).collect()[0].samples
    return samples[0].value
