"""Reads a status as an operator would: what is wrong, and what to do about it."""

import asyncio
from collections.abc import Iterator

from relay.events.times import parse_ms
from relay.notices import Problem
from relay.status import detections, loss_problems, verification
from relay.status.read import DestinationStatus, ProcessStatus, Status, read_status
from relay.status.wording import count, duration, sentence
from relay.store import Store
from relay.store.core import server_checks

_INBOX_LATE_SECONDS = 30
_BACKLOG_LATE_SECONDS = 900
"""Longer than any destination waits to fill a batch."""
_REFUSAL_NEWS_MS = 900_000
_CAVEAT_NEWS_MS = 86_400_000
_SERVER_FULL = 0.9
_FULL_SOON_SECONDS = 3600
_FULL_NEWS_SECONDS = 7 * 86400
_REFUSAL_ADVICE = {
    "unauthorized": "If GitLab sent them, they are lost: add its token to the source's tokens.",
    "no_room": "GitLab does not send them again. Fix the destination that is full, "
    "or raise queue.max_memory or spool.max_size.",
    "busy": "Raise limits.max_in_flight, or add an ingress. "
    "Requests that stop halfway through their body are also refused as busy.",
    "headers": "If GitLab sent them, they are lost: shorten its custom headers, or those that a proxy adds.",
    "not_found": "Correct the URL in GitLab: events go to POST /logs.",
}


async def diagnose(store: Store, refusal: str | None = None) -> Status:
    """The status with its problems, the worst first. `refusal` is why the caller could not load the file."""
    status, unwritable, hazards = await asyncio.gather(
        read_status(store), server_checks.why_unwritable(store), server_checks.check_settings(store)
    )
    status.unwritable = unwritable
    unsafe = [hazard for hazard in hazards if hazard.level != "note"]
    status.unsafe_settings = [hazard.text for hazard in unsafe]
    only_polls = {source.streams for source in store.config.sources.values()} == {False}
    found = [
        *_of_the_roles(status, only_polls),
        *_of_the_queue(status),
        *(problem for process in status.processes for problem in _of_a_process(process)),
        *(p for name, one in status.destinations.items() for p in _of_a_destination(name, one, status)),
        *_of_refusals(status),
        *loss_problems.find(status),
        *detections.problems(status.detections),
        *_of_notices(status),
        *_of_settings(status, unsafe, refusal),
    ]
    status.notes = [one for one in found if one.level == "note"]
    found = [one for one in found if one.level != "note"]
    status.problems = sorted(found, key=lambda problem: problem.level != "failing")
    status.state = "ok" if not found else "failing" if status.problems[0].level == "failing" else "warning"
    return status


def _of_the_roles(status: Status, only_polls: bool) -> Iterator[Problem]:
    if status.unwritable:
        text = sentence(f"Redis takes no events: {status.unwritable.removeprefix('Redis: ')}")
        advice = "New events wait in the spools until Redis takes them again."
        yield Problem("redis_unwritable", "failing", text, advice)
    if not status.ingresses and not only_polls:
        yield Problem("no_ingress", "failing", *_missing(status, "ingress", "what GitLab sends now is lost"))
    if not status.workers:
        yield Problem("no_worker", "failing", *_missing(status, "worker", "nothing is routed or delivered"))


def _missing(status: Status, role: str, effect: str) -> tuple[str, str]:
    """A process shows that it lives by writing to Redis. While none can, its silence proves nothing."""
    if status.unwritable and not any(process.alive for process in status.processes):
        text = f"No {role} has reported lately, so what is shown of processes and spools may be old."
        return text, f"Redis may be refusing its reports too. If none runs, {effect}: start one."
    advice = f"Start `relay {role}` or `relay run`. If one runs, it cannot reach Redis."
    return f"No {role} is alive, so {effect}.", advice


def _of_the_queue(status: Status) -> Iterator[Problem]:
    inbox, memory = status.inbox, status.memory
    if inbox.parked:
        text = f"Requests that keep killing workers are parked in the inbox: {', '.join(inbox.parked[:5])}."
        advice = "Give the workers more memory, and run `relay unpark`."
        yield Problem("requests_parked", "failing", text, advice)
    if inbox.oldest_seconds > _INBOX_LATE_SECONDS:
        waiting = f"{count(inbox.requests + inbox.spooled, 'request')}, for {duration(inbox.oldest_seconds)}"
        advice = (
            "If a destination with when_full: block is full, fix it: it holds up all the others. "
            "If none is full, add workers."
        )
        text = f"The inbox is backing up: {waiting}."
        yield Problem("inbox_behind", "failing", text, advice if status.workers else "")
    if memory.server_limit and memory.server_used > memory.server_limit * _SERVER_FULL:
        text = "Redis is nearly at its maxmemory, so the history is dropped early."
        advice = "Raise maxmemory, or move other data off this server."
        yield Problem("redis_nearly_full", "warning", text, advice)


def _of_settings(status: Status, unsafe: list[Problem], refusal: str | None) -> Iterator[Problem]:
    for hazard in unsafe:
        cause, _, cure = hazard.text.partition(": ")
        text = f"A setting of Redis is unsafe: {cause}."
        yield Problem(hazard.code, "warning", text, cure and sentence(cure))
    if refusal and not any(process.alive and process.config_error for process in status.processes):
        advice = "Correct it. A running relay keeps its earlier configuration, but would not start again."
        yield Problem("config_refused", "warning", f"The configuration file is refused: {refusal}", advice)


def _of_a_process(process: ProcessStatus) -> Iterator[Problem]:
    spool = process.spool
    recover = (
        f"Keep the disk with {spool.folder}. Start a relay on it, or run `relay drain` there. "
        f"If that disk is lost, run `relay write-off spool:{process.name}`."
    )
    if process.silent:
        runs = "If it still runs, it cannot write to Redis, and keeps events in its spool."
        recover = f"{runs} If it has ended: {recover}"
    if not process.alive and (spool.requests or spool.events):
        amounts = [count(n, noun) for n, noun in ((spool.requests, "request"), (spool.events, "event")) if n]
        text = f"{process.name} is gone, and its spool holds {' and '.join(amounts)}."
        yield Problem("spool_stranded", "failing", text, recover)
    elif process.silent and "ingress" in process.roles:
        text = f"The ingress {process.name} has been silent since {process.seen_at}, and may hold events."
        yield Problem("ingress_silent", "warning", text, recover)
    if process.alive and process.config_error:
        text = f"{process.name} refused the changed configuration: {process.config_error}"
        advice = "Correct the file. The earlier configuration stays in use until then."
        yield Problem("config_refused", "warning", text, advice)
    if process.alive and spool.damaged:
        text = f"{process.name} set aside {count(spool.damaged, 'damaged piece')} of its spool."
        advice = "Check its disk. The pieces are in spool/damaged in its data_dir."
        yield Problem("spool_damaged", "warning", text, advice)


def _of_a_destination(name: str, one: DestinationStatus, status: Status) -> Iterator[Problem]:
    waiting = f"{count(one.backlog)} waiting"
    if one.state in ("misconfigured", "retrying"):
        late = one.state == "misconfigured" or one.oldest_seconds > _BACKLOG_LATE_SECONDS
        advice = sentence(one.advice or "its events are kept, and sent as soon as it answers")
        text = f"{name} is {one.state}: {one.last_error}"
        yield Problem(f"destination_{one.state}", "failing" if late else "warning", text, advice)
    elif one.state == "paused":
        text, advice = f"{name} is paused, with {waiting}.", f"Run `relay resume {name}`."
        if one.last_error:
            text += f" Its last attempt failed: {one.last_error}"
            advice = f"{sentence(one.advice or 'fix the cause')} Then run `relay resume {name}`."
        yield Problem("destination_paused", "warning", text, advice)
    elif one.state == "removed" and one.moving_to:
        text = f"{name} is being moved to {one.moving_to}, with {waiting}."
        advice = f"The workers move the rest whenever {one.moving_to} has room."
        yield Problem("destination_moving", "warning", text, advice)
    elif one.state == "removed":
        text = f"{name} is no longer configured, but has {waiting} and {count(one.dead, 'dead letter')}."
        advice = (
            f"Configure it again, or run `relay dead purge --destination {name} --backlog`. "
            f"If it was renamed, run `relay move-backlog {name} NEW_NAME`."
        )
        yield Problem("destination_removed", "warning", text, advice)
    elif one.state == "unserved" and status.workers:
        advice = "Check that the workers have loaded this configuration."
        text = f"No worker runs {name}, which has {waiting}."
        yield Problem("destination_unserved", "warning", text, advice)
    elif one.state == "healthy" and one.oldest_seconds > _BACKLOG_LATE_SECONDS:
        text = f"{name} is {duration(one.oldest_seconds)} behind, with {waiting}."
        advice = "If that does not shrink, raise its concurrency or add workers."
        yield Problem("destination_behind", "warning", text, advice)
    if one.full_in_seconds is not None and one.full_in_seconds < _FULL_NEWS_SECONDS:
        yield from _of_the_time_left(name, one, one.full_in_seconds)
    caveat_age_ms = (parse_ms(status.at) or 0) - (parse_ms(one.caveat_at) or 0)
    if one.caveat and one.caveat.advice and caveat_age_ms < _CAVEAT_NEWS_MS:
        text = f"{name} took {count(one.caveats)} with a caveat: {one.caveat.reason}"
        yield Problem("destination_caveat", "warning", text, sentence(one.caveat.advice))
    if one.seal and one.seal.verification:
        yield from verification.problems(name, one.seal.verification)
    if one.suspects:
        text = f"{name} takes other events, but fails on {count(one.suspects)}: {one.suspects_error}"
        advice = (
            f"The relay retries these separately. See them with `relay suspects list --destination {name}`, "
            "then fix the cause, or make dead letters of them with `relay suspects reject`."
        )
        yield Problem("events_suspect", "warning", text, advice)
    if one.dead and one.state != "removed":
        advice = f"See why with `relay dead list --destination {name}`, then redrive or purge."
        yield Problem("dead_letters", "warning", f"{name} has {count(one.dead, 'dead letter')}.", advice)


def _of_the_time_left(name: str, one: DestinationStatus, seconds: float) -> Iterator[Problem]:
    soon = seconds < _FULL_SOON_SECONDS
    more_room = "raise spool.max_size if the disk has room."
    if one.state != "healthy":
        left = f"will be full in about {duration(seconds)}" if seconds else "is full"
        advice = (
            "While it is full, it holds up all destinations (when_full: block) or misses events "
            f"(when_full: skip). Fix the destination, or {more_room}"
        )
        yield Problem("destination_filling", "failing" if soon else "note", f"{name} {left}.", advice)
    elif soon and one.spooled:  # It is too slow, or it is catching up.
        text = f"{name} is behind, and has room for about {duration(seconds)} of new events."
        advice = f"If its backlog grows, raise its concurrency, or {more_room}"
        yield Problem("destination_filling", "warning", text, advice)


def _of_refusals(status: Status) -> Iterator[Problem]:
    now_ms = parse_ms(status.at) or 0
    for reason, refusals in status.refused.items():
        if (age_ms := now_ms - (parse_ms(refusals.last_at) or 0)) < _REFUSAL_NEWS_MS:
            tally = f"{refusals.requests:,} in all, the last {duration(age_ms / 1000)} ago"
            advice = _REFUSAL_ADVICE.get(reason, "Search the log of the ingress for request_refused.")
            text = f"Requests are refused as {reason}: {tally}."
            yield Problem("requests_refused", "failing" if reason == "no_room" else "warning", text, advice)


def _of_notices(status: Status) -> Iterator[Problem]:
    """What several processes say alike stands once. A worker's note holds only if all workers have it."""
    workers = [process for process in status.processes if process.alive and "worker" in process.roles]
    for notice in dict.fromkeys(n for process in status.processes if process.alive for n in process.notices):
        names = [p.name for p in status.processes if p.alive and notice in p.notices]
        if notice.level == "note" and 0 < sum(notice in one.notices for one in workers) < len(workers):
            continue
        alike = notice.level == "note" or len(names) == sum(process.alive for process in status.processes)
        text = notice.text if alike else f"{', '.join(names)}: {notice.text}"
        yield Problem(notice.code, notice.level, text, notice.advice)
