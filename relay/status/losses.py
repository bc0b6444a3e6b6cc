"""The losses that stay a problem until an operator writes them off."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from relay.config.errors import did_you_mean
from relay.errors import BadRequestError, ConflictError
from relay.events.times import now_ms, rfc3339
from relay.status import balance
from relay.status.wording import count
from relay.store import Stat, Store
from relay.store.core import keys, processes
from relay.store.core.counters import Counters, read_shards
from relay.store.core.processes import ProcessReport
from relay.store.ledger import data_loss, equations, missed_periods, write_offs
from relay.store.ledger.write_offs import WriteOff
from relay.store.queues import outbox


class Loss(NamedTuple):
    text: str
    settle: Callable[[], Awaitable[None]]
    """Books it as it was when it was read."""
    events: int | None = None
    """None where it cannot be known, as for requests that nobody has decoded."""


async def open_losses(store: Store) -> dict[str, Loss]:
    """By the name that `relay write-off` takes."""
    await store.find_shards()
    reports, shards = await processes.reports(store), await read_shards(store)
    state = Counters.sum(shards)
    found = {
        **{f"spool:{r.name}": _spool(store, r) for r in reports if not r.alive and r.may_hold_events},
        "balance": _remainders(store, shards, reports),
        "redis": _gaps(store, await data_loss.gaps(store)),
        "damage": _damage(store, state),
        **{f"missed:{name}": _missed(store, state, name) for name in _that_missed_events(state)},
    }
    return {what: loss for what, loss in found.items() if loss.text}


async def find(store: Store, what: str) -> Loss:
    losses = await open_losses(store)
    if what in losses:
        return losses[what]
    if any(report.alive and what == f"spool:{report.name}" for report in await processes.reports(store)):
        raise ConflictError(f"{what.removeprefix('spool:')} is alive, and drains its spool itself")
    raise BadRequestError(f"there is no open loss '{what}'{did_you_mean(what, losses)}")


async def write_off(store: Store, what: str, loss: Loss, *, by: str, reason: str) -> WriteOff:
    """The record comes first, so an interruption never leaves a loss closed without one."""
    record = WriteOff(at=rfc3339(now_ms()), by=by, what=what, loss=loss.text, reason=reason)
    await write_offs.add(store, record)
    await loss.settle()
    return record


def _spool(store: Store, report: ProcessReport) -> Loss:
    async def settle() -> None:
        # Only one of two operators removes the report. Should the disk come back, its events are copies.
        if await processes.write(store, keys.PROCESSES, "HDEL", report.name):
            move = store.move(0)
            for lane, held in report.spool.items():
                move.count(Stat.SPOOL_LOST.of(lane), held.count)
            await move.commit()

    if not report.spool:
        return Loss(f"whatever went to {report.spool_folder} after {rfc3339(report.server_ms)}", settle)
    amounts = [
        count(held.count, "request")
        if lane == keys.INBOX
        else f"{count(held.count)} for {keys.destination_of(lane)}"
        for lane, held in report.spool.items()
    ]
    span = f"{rfc3339(min(held.oldest_ms for held in report.spool.values()))} to {rfc3339(report.server_ms)}"
    events = None if keys.INBOX in report.spool else sum(held.count for held in report.spool.values())
    return Loss(f"{' and '.join(amounts)} in {report.spool_folder}, from {span}", settle, events)


def _remainders(store: Store, shards: Sequence[Counters], reports: Sequence[ProcessReport]) -> Loss:
    totals: Counter[str] = Counter()
    changes: list[Counter[str]] = [Counter() for _ in shards]
    for state, own in zip(shards, changes, strict=True):
        if equations.to_carry(state):
            continue
        for name in equations.sources(state):
            remainder = equations.source_remainder(state, name)
            own[Stat.CARRIED_IN.of(name)] -= remainder
            totals[name] += remainder
        for name in equations.destinations(state):
            remainder = equations.destination_remainder(state, name)
            own[Stat.LOST.of(keys.outbox(name)) if remainder > 0 else Stat.CARRIED.of(name)] += abs(remainder)
            totals[name] += remainder
    state = Counters.sum(shards)
    for name in equations.destinations(state):
        missing = balance.unreported(state, reports, name)
        changes[0].update(
            {Stat.SPOOL_LOST.of(keys.outbox(name)): missing, Stat.SPOOL_MISSING.of(name): -missing}
        )
        totals[name] += missing

    async def settle() -> None:
        for shard, own in enumerate(changes):
            if any(own.values()) and not await equations.book(store, shard, shards[shard], own):
                raise ConflictError("the balance has changed meanwhile: run this again")

    text = ", ".join(f"a remainder of {n:,} at {name}" for name, n in sorted(totals.items()) if n)
    return Loss(text, settle, sum(map(abs, totals.values())))


def _gaps(store: Store, gaps: Sequence[data_loss.LostPeriod]) -> Loss:
    spans = [f"from {rfc3339(gap.from_ms)} to {rfc3339(gap.until_ms)}" for gap in data_loss.merged(gaps)]
    text = f"what was written to Redis {', and '.join(spans)}" if gaps else ""
    return Loss(text, partial(data_loss.forget, store, gaps))


def harmed_ms(state: Counters) -> int:
    """When something was last deleted, unreadable or gone from a live spool."""
    return max(state.get(Stat.HARMED_MS), state.get(Stat.SPOOL_LOST_MS))


def harm_accepted(state: Counters) -> bool:
    return 0 < harmed_ms(state) <= state.get(Stat.HARM_ACCEPTED_MS)


def lost_from_spools(state: Counters) -> int:
    """Events, and a request of the inbox as one."""
    return sum(state.get(Stat.SPOOL_LOST, lane) for lane in state.names(Stat.SPOOL_LOST))


def _damage(store: Store, state: Counters) -> Loss:
    async def settle() -> None:
        move = store.move(0)
        move.latest(Stat.HARM_ACCEPTED_MS, harmed_ms(state))
        await move.commit()

    amounts = {
        "deleted from Redis": state.get(Stat.LOST),
        "unreadable": state.get(Stat.EVENTS, keys.DAMAGED),
        "gone from spools": lost_from_spools(state),
    }
    is_open = harmed_ms(state) and any(amounts.values()) and not harm_accepted(state)
    text = ", ".join(f"{count(n)} {what}" for what, n in amounts.items() if n)
    text = f"{text}, in all up to {rfc3339(harmed_ms(state))}" if is_open else ""
    return Loss(text, settle, sum(amounts.values()))


def _that_missed_events(state: Counters) -> list[str]:
    return sorted(
        state.names(Stat.SKIPPED_FROM_MS).union(miss.destination for miss in missed_periods.noted(state))
    )


def _missed(store: Store, state: Counters, name: str) -> Loss:
    own = [miss for miss in missed_periods.noted(state) if miss.destination == name]
    skipped = state.get(Stat.SKIPPED_FROM_MS, name), state.get(Stat.SKIPPED_UNTIL_MS, name)
    times = [*filter(None, skipped), *(time for miss in own for time in (miss.from_ms, miss.until_ms))]

    async def settle() -> None:
        await outbox.forget_skipped(store, name, *skipped)
        for miss in own:
            await missed_periods.forget(store, miss)

    return Loss(f"what {name} missed from {rfc3339(min(times))} to {rfc3339(max(times))}", settle)
