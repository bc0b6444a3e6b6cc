"""The states of a list of events at their destinations: as a trace gives them, but for all at once."""

from collections.abc import Sequence

from relay.search.event_state import Evidence, locate
from relay.search.views import EventState
from relay.status import losses, wording
from relay.store import Store, read_counters
from relay.store.core import keys, processes
from relay.store.queues import receipt_lookup
from relay.store.queues.history import Recorded

States = dict[int, dict[str, EventState]]
"""By ref and destination."""


async def read_states(store: Store, recorded: Sequence[Recorded]) -> tuple[States, list[str]]:
    """The states, and a warning for each destination where some could not be checked."""
    if not recorded:
        return {}, []
    events = {event.ref: event for event, _ in recorded}
    verdicts = {event.ref: verdict for event, verdict in recorded}
    states: States = {ref: {} for ref in events}
    warnings = []
    spooled = {lane for r in await processes.reports(store) for lane, held in r.spool.items() if held.count}
    names = await receipt_lookup.destinations_ever(store) | {n for _, v in recorded for n in v.to}
    for name in sorted(names):
        unchecked = []
        for ref, one in (await locate(store, name, events, verdicts)).items():
            if name in verdicts[ref].to or one != Evidence():
                state = one.state(skipped=name in verdicts[ref].skipped, spooled=keys.outbox(name) in spooled)
                if state == "unknown" and one.unchecked:
                    unchecked.append(ref)
                else:
                    states[ref][name] = state
        if unchecked:
            # What was queued and has no receipt still waits, unless events have been lost since.
            harmed_ms = losses.harmed_ms(await read_counters(store))
            presumed = [ref for ref in unchecked if events[ref].received_ms > harmed_ms]
            for ref in presumed:
                states[ref][name] = "waiting"
            warnings += _warnings(name, len(presumed), len(unchecked) - len(presumed))
    return states, warnings


def _warnings(name: str, presumed: int, left_out: int) -> list[str]:
    warnings = []
    cause = f"the backlog of {name} is too long to search for a list"
    if presumed:
        effect = f"'waiting' is presumed for {wording.count(presumed)} without a receipt"
        warnings.append(f"{cause}, so {effect}; a trace checks it")
    if left_out:
        effect = f"no state is given there for {wording.count(left_out)}"
        warnings.append(f"{cause}, and events have been lost, so {effect}; a trace gives it")
    return warnings
