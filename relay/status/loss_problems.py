"""The problems in which events are not where they should be."""

from collections.abc import Iterator

from relay.events.times import now_ms, parse_ms
from relay.notices import Problem
from relay.status.gaps import RoutingGap
from relay.status.read import Status
from relay.status.wording import count

_WRITE_OFF = "run `relay write-off balance`"
_HARM_SHOWN_MS = 86_400_000
"""The counts of lost and damaged events stay for good, but as a problem they pass after a day."""


def find(status: Status) -> Iterator[Problem]:
    yield from _of_redis(status)
    yield from _of_the_balance(status)
    yield from _of_harm(status)
    yield from _of_skips(status)
    yield from _of_routes(status)


def _of_redis(status: Status) -> Iterator[Problem]:
    for gap in status.redis_gaps:
        text = (
            f"Redis came back {'empty' if gap.empty else 'older'}: it has lost what was written to it "
            f"between {gap.since} and {gap.until}."
        )
        advice = (
            "Events of that time that were not yet delivered are gone, and a pause may have been undone. "
            "Find the cause. Replay that time from an archive if you have one, "
            "and then run `relay write-off redis`."
        )
        yield Problem("redis_lost_data", "failing", text, advice)


def _of_the_balance(status: Status) -> Iterator[Problem]:
    balance = status.balance
    for name, source in balance.sources.items():
        if source.remainder:
            yield _unbalanced(f"the source {name}", source.remainder)
    for name, one in balance.destinations.items():
        if one.unreported:
            text = f"No spool reports {count(one.unreported)} for {name} that the relay wrote to a spool."
            lost = f"If that disk is lost, replay the events and {_WRITE_OFF}."
            advice = f"Start a relay on the disk that has them. {lost}"
            yield Problem("spool_unreported", "failing", text, advice)
        if one.remainder not in (0, one.unreported):
            yield _unbalanced(name, one.remainder)
    if balance.recounting:
        text = f"The relay's counters do not match what Redis holds in {', '.join(balance.recounting)}."
        advice = "A worker counts again, and status then shows any lost events."
        yield Problem("recounting", "warning", text, advice)


def _unbalanced(name: str, remainder: int) -> Problem:
    how = "unaccounted for" if remainder > 0 else "too many"
    text = f"The balance of {name} has a remainder: {count(abs(remainder))} {how}."
    advice = f"Something else has changed the counters, or the relay has a bug. To accept it, {_WRITE_OFF}."
    return Problem("balance_off", "failing", text, advice)


def _of_harm(status: Status) -> Iterator[Problem]:
    if status.harm_accepted or now_ms() - (parse_ms(status.harmed_at) or 0) > _HARM_SHOWN_MS:
        return
    accept = f"It was last noticed at {status.harmed_at}. To accept it, run `relay write-off damage`."
    if status.lost:
        advice = f"Set maxmemory-policy to noeviction, and replay that time. {accept}"
        text = f"Something else has deleted {count(status.lost)} from Redis."
        yield Problem("events_vanished", "warning", text, advice)
    if status.damaged:
        text = f"Unreadable packs with {count(status.damaged)} were set aside."
        advice = f"Search the log for pack_set_aside, and replay that time. {accept}"
        yield Problem("packs_damaged", "warning", text, advice)
    if status.spool_lost:
        text = f"Spools have lost {count(status.spool_lost)} in all."
        yield Problem("spool_lost", "warning", text, f"Check their disks, and replay that time. {accept}")


def _of_routes(status: Status) -> Iterator[Problem]:
    for name, groups in status.routes_differ.items():
        text = f"Workers have different routes to {name}: {' versus '.join(map(', '.join, groups))}."
        yield Problem("routes_differ", "warning", text, "Give all workers the same configuration.")
    for gap in status.routing_gaps:
        yield _of_a_routing_gap(gap, status)


def _of_a_routing_gap(gap: RoutingGap, status: Status) -> Problem:
    name = gap.destination
    advice = _how_to_fill(status, name, gap.since, gap.until, gap.replay)
    if gap.source is None:
        text = f"{name} may have missed events since {gap.since}, while workers had different routes."
        wait = "Wait until they agree. " if name in status.routes_differ else ""
        return Problem("events_missed", "warning", text, wait + advice)
    text = f"{name} missed {count(gap.events or 0)} from {gap.source}, a source that the worker did not know."
    if gap.renamed_to and _is_whole(status, gap.since):
        advice = (
            f"If it is now called {gap.renamed_to}, run `{gap.replay}`. "
            f"If not, run `relay write-off missed:{name}`."
        )
    return Problem("events_missed", "failing", text, advice)


def _of_skips(status: Status) -> Iterator[Problem]:
    for name, one in status.destinations.items():
        if one.skipped_between and one.state != "removed":
            since, until = one.skipped_between
            replay = f"relay replay --to {name} --since {since} --until {until} --only-skipped"
            text = f"{name} was full and skipped events, {one.skipped:,} in all."
            yield Problem("events_skipped", "failing", text, _how_to_fill(status, name, since, until, replay))
    for name, (since, until) in status.skipped_by_removed.items():
        advice = (
            f"If it was renamed, run `relay replay --to NEW_NAME --since {since} --until {until}`. "
            f"Close this with `relay write-off missed:{name}`."
        )
        text = f"{name} is no longer configured, and never got what it skipped."
        yield Problem("events_skipped", "warning", text, advice)


def _is_whole(status: Status, since: str) -> bool:
    return (parse_ms(status.history.whole_since) or 0) <= (parse_ms(since) or 0)


def _how_to_fill(status: Status, name: str, since: str, until: str, replay: str) -> str:
    if _is_whole(status, since):
        return f"Run `{replay}`."
    has_some = status.history.since and (parse_ms(status.history.since) or 0) <= (parse_ms(until) or 0)
    return (
        f"The history no longer has all events from {since} to {until}. "
        + (f"Run `{replay}` once, for those that it has. " if has_some else "")
        + "Replay that time from an archive if you have one, "
        + f"and then run `relay write-off missed:{name}`."
    )
