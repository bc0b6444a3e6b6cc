"""An outbox's events without their retry states."""

from collections.abc import AsyncIterator

from relay.events import Event
from relay.store import Store
from relay.store.queues.retry_state import waiting_with_states
from relay.store.queues.scan import EventFilter


async def waiting(store: Store, destination: str, sieve: EventFilter) -> AsyncIterator[Event]:
    """The wanted events in an outbox. One that rejoins it during the scan may come twice."""
    async for event, _ in waiting_with_states(store, destination, sieve):
        yield event
