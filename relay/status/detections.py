"""Each detection with its latest findings, and what it has missed."""

from collections.abc import Iterator, Sequence
from typing import get_args

import msgspec

from relay.events.times import now_ms, parse_ms, rfc3339
from relay.notices import Problem
from relay.status.wording import count, duration
from relay.store import Stat, Store, detections
from relay.store.core import keys
from relay.store.core.counters import Counters
from relay.store.detections import FindingView, Loss
from relay.store.queues import outbox

_LATE_SECONDS = 60
_LOSS_NEWS_MS = 86_400_000
_LOSSES: dict[Loss, tuple[str, str, str]] = {
    "uncounted": (
        "event",
        "could not count {}",
        "Counting fell behind or failed. Run `relay detect` over that time, and narrow `match`.",
    ),
    "forgotten": (
        "time",
        "has run out of room for its counts {}, and may have missed an incident",
        "Run `relay detect` over that time. Narrow `match`, or raise queue.max_memory.",
    ),
    "unsent": (
        "finding",
        "did not send {} to a destination that was full",
        "Find them with `relay search event_type=relay_detection`, and fix the destination.",
    ),
}


class DetectionLoss(msgspec.Struct):
    count: int
    last_at: str


class DetectionStatus(msgspec.Struct, kw_only=True):
    name: str
    to: tuple[str, ...]
    matched: int
    findings: int
    latest: list[FindingView]
    """Newest first."""
    behind_seconds: float
    """How long the oldest event has waited to be counted. It is the same for all."""
    losses: dict[Loss, DetectionLoss]


async def read_detections(store: Store, state: Counters) -> list[DetectionStatus]:
    if not (configured := store.config.detections):
        return []
    oldest_ms = await outbox.oldest_ms(store, keys.HITS) if state.get(Stat.EVENTS, keys.HITS) else None
    latest = await detections.latest(store, [one.name for one in configured])
    return [
        DetectionStatus(
            name=one.name,
            to=one.to,
            matched=state.get(Stat.DETECTION_MATCHED, one.name),
            findings=state.get(Stat.FINDINGS, one.name),
            latest=findings,
            behind_seconds=max(now_ms() - oldest_ms, 0) / 1000 if oldest_ms else 0,
            losses={
                loss: DetectionLoss(amount, rfc3339(state.get(Stat.DETECTION_LOST_MS, f"{one.name}:{loss}")))
                for loss in get_args(Loss)
                if (amount := state.get(Stat.DETECTION_LOST, f"{one.name}:{loss}"))
            },
        )
        for one, findings in zip(configured, latest, strict=True)
    ]


def problems(found: Sequence[DetectionStatus]) -> Iterator[Problem]:
    if found and found[0].behind_seconds > _LATE_SECONDS:
        text = f"The detections are {duration(found[0].behind_seconds)} behind."
        advice = "Check that Redis takes events and every worker has them. If so, narrow their `match`."
        yield Problem("detections_behind", "warning", text, advice)
    for one in found:
        for kind, loss in one.losses.items():
            if now_ms() - (parse_ms(loss.last_at) or 0) < _LOSS_NEWS_MS:
                noun, deed, advice = _LOSSES[kind]
                what = deed.format(count(loss.count, noun))
                text = f"The detection {one.name} {what}, last at {loss.last_at}."
                yield Problem("detection_incomplete", "warning", text, advice)
