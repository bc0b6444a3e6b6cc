"""Tells the world of each new head. Only a head that is kept outside the archive shows a cut tail."""

import msgspec

from relay import metrics, notices
from relay.events import Event
from relay.events.times import now_ms, rfc3339
from relay.logs import log
from relay.seal.digest import Digest
from relay.store import Store, seals
from relay.store.core.receipts import Refs
from relay.store.core.transaction import FullError

EVENT_TYPE = "relay_archive_sealed"
SOURCE = "relay"
_NEWS_SECONDS = 3600

_refs = Refs()


async def announce(store: Store, archive: str, digest: Digest, destinations: tuple[str, ...]) -> None:
    """Raises StoreError."""
    head, sealed = digest.head, [one for one in digest.listings if one.written_ms is not None]
    facts = {
        "number": head.number,
        "head": head.sha256,
        "objects": len(sealed),
        "events": sum(one.events for one in sealed),
    }
    log.info("archive_sealed", destination=archive, time=rfc3339(head.time_ms), **facts)
    line = msgspec.json.encode(
        {
            "id": head.sha256,
            "event_type": EVENT_TYPE,
            "created_at": rfc3339(head.time_ms),
            "author_name": "gitlab-audit-relay",
            "target_id": head.number,
            "target_type": "Archive",
            "target_details": archive,
            "details": {
                "custom_message": f"Sealed {archive} with digest {head.number}, whose head is {head.sha256}",
                "archive": archive,
                **facts,
            },
        }
    )
    # The last digest before a reload may name a destination that the reload has removed.
    for name in [name for name in store.config.destinations if name in destinations]:
        try:
            await seals.queue_head(store, name, Event(_refs.take(1)[0], SOURCE, EVENT_TYPE, now_ms(), line))
        except FullError:
            log.warning("head_not_sent", destination=archive, to=name, number=head.number)
            text = f"{name} is full, so it does not get the heads of {archive}."
            advice = "Fix that destination. The next head that it gets also proves the earlier digests."
            notices.post(
                "head_not_sent", "warning", text, advice, about=f"{archive} {name}", seconds=_NEWS_SECONDS
            )
        else:
            notices.withdraw("head_not_sent", f"{archive} {name}")
            metrics.EVENTS_QUEUED.labels(name, "routed").inc()
