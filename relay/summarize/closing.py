"""Closes the groups that are due, and queues their summaries. Any number of workers may do so at once."""

import contextlib
import time

from relay import metrics
from relay.store import FullError, Store, StoreError, summaries
from relay.store.core.summary_receipts import summary_id
from relay.summarize.totals import summary

_SECONDS = 1.0


async def close_due(store: Store, shard: int, name: str) -> bool:
    """Return whether there is more to do at once. Without room, or without replicas, the groups wait."""
    settings, deadline = store.config.destinations.get(name), time.monotonic() + _SECONDS
    everything = not (settings and settings.summarize)
    with contextlib.suppress(FullError, StoreError):
        while time.monotonic() < deadline:
            closed, more = await summaries.close(store, shard, name, everything=everything)
            made = [summary(summary_id(one.id), one.totals) for one in closed if one.totals.count]
            if closed and await summaries.queue(store, shard, name, closed, made):
                metrics.EVENTS_QUEUED.labels(name, "summary").inc(len(made))
            if not more:
                return False
        return True
    return False
