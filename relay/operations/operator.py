"""Puts what an operator does on record. The commands and the API both change the relay through here."""

import asyncio
import contextlib
import secrets
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass

from relay.events.jsontext import well_formed
from relay.events.times import now_ms, rfc3339
from relay.operations import destinations
from relay.operations.dead_letters import DeadLetters
from relay.operations.suspects import Refs, Suspects
from relay.operations.throttle import Progress
from relay.secrets import scrub
from relay.status import losses
from relay.status.losses import Loss
from relay.status.read import read_status
from relay.status.wording import count
from relay.store import Store, StoreError
from relay.store.core import processes
from relay.store.ledger import actions
from relay.store.ledger.actions import Action
from relay.store.ledger.write_offs import WriteOff
from relay.tasks import Supervisor, wait_or_timeout

_UPDATE_SECONDS = 1.0
_LAST_WRITE_SECONDS = 0.8
"""Within the second that an interrupted command waits."""
_LONGEST_NAME = 100
_LONGEST_DETAIL = 1000

Given = Mapping[str, object]
"""The options of a command, or the parameters of a request."""


def _cut(text: str, longest: int) -> str:
    text = scrub(well_formed(text))
    return text if len(text) <= longest else text[: longest - 1] + "…"


def named(who: str, stated: str | None) -> str:
    """What the relay can see comes first, so that a stated name cannot pass for it."""
    return f'{who}, giving the name "{_cut(stated, _LONGEST_NAME)}"' if stated else who


def as_options(given: Given) -> str:
    """As they would be typed, in one order whoever gave them."""
    words = []
    for name, value in sorted(given.items()):
        for one in filter(None, value if isinstance(value, list | tuple) else [value]):
            words += [f"--{name.replace('_', '-')}", *([] if one is True else [scrub(str(one))])]
    return shlex.join(words)


@dataclass(frozen=True)
class Operator:
    store: Store
    who: str

    @contextlib.asynccontextmanager
    async def recording(
        self,
        name: str,
        destination: str | None = None,
        detail: str = "",
        events: Callable[[], int | None] = lambda: None,
    ) -> AsyncIterator[Action]:
        """The record comes first, so nothing is done without one. `events` tells how far the work has got.

        Work that ends without an error but has failed in part sets the action's `cause`.
        A process that is killed leaves its action unfinished, with the count of a second earlier.
        """
        action_id, tasks = secrets.token_hex(8), Supervisor()
        action = Action(at=rfc3339(now_ms()), by=well_formed(self.who), action=name, detail=detail)
        action.destination = destination

        async def write() -> None:
            action.events, action.detail = events(), _cut(action.detail, _LONGEST_DETAIL)
            await actions.put(self.store, action_id, action)

        async def keep_current() -> None:
            while not await wait_or_timeout(tasks.stop, _UPDATE_SECONDS):
                if events() != action.events:
                    with contextlib.suppress(StoreError):
                        await write()

        async def conclude(seconds: float | None) -> None:
            with contextlib.suppress(StoreError, TimeoutError):
                async with asyncio.timeout(seconds):
                    await tasks.close(_LAST_WRITE_SECONDS / 2)
                    await write()

        patience: float | None = _LAST_WRITE_SECONDS
        try:
            await write()  # If this is broken off, Redis may have the record all the same.
            tasks.start("record of an action", keep_current)
            yield action
            patience = None
        except BaseException as error:
            action.cause = str(error) if isinstance(error, Exception) else "it was interrupted"
            raise
        finally:
            action.ended_at = rfc3339(now_ms())
            action.outcome = "done" if action.cause is None else "stopped"
            action.cause = action.cause and _cut(action.cause, _LONGEST_DETAIL)
            try:
                await conclude(patience)
            except asyncio.CancelledError:
                await conclude(_LAST_WRITE_SECONDS)
                raise

    async def set_paused(self, name: str, *, paused: bool) -> bool:
        """Return whether that changed anything. The record counts the events that were waiting."""
        known, held = (await read_status(self.store)).destinations, await processes.paused(self.store)
        destinations.require_known(name, {*known, *held})
        if (name in held) == paused:
            return False
        waiting = known[name].backlog if name in known else 0
        async with self.recording("pause" if paused else "resume", name, events=lambda: waiting):
            return await processes.set_paused(self.store, name, paused=paused)

    async def redrive(self, chosen: DeadLetters, given: Given, progress: Progress) -> None:
        async with self.recording("redrive", chosen.destination, as_options(given), lambda: progress.events):
            await chosen.redrive(self.store, progress)

    async def reject(self, chosen: Suspects, refs: Refs, given: Given, progress: Progress) -> None:
        async with self.recording("reject", chosen.destination, as_options(given), lambda: progress.events):
            await chosen.reject(self.store, refs, progress)

    async def purge(self, chosen: DeadLetters, given: Given, progress: Progress, *, backlog: bool) -> int:
        """Return how many events of the backlog it has discarded. `progress` counts the dead letters."""
        discarded, options = Progress(), as_options({**given, "backlog": backlog})
        async with self.recording(
            "purge", chosen.destination, options, lambda: progress.events + discarded.events
        ) as action:
            if backlog:
                await destinations.discard_backlog(self.store, chosen.whole_destination(), discarded)
                action.detail += f" ({count(discarded.events)} of the backlog)"
            await chosen.purge(self.store, progress)
        return discarded.events

    async def replay(
        self,
        to: str,
        given: Given,
        progress: Progress,
        work: Callable[[], Awaitable[None]],
        faults: Sequence[str] = (),
    ) -> None:
        """A dry run changes nothing, so it is not recorded. `work` adds to `faults` what it cannot read."""
        if given.get("dry_run"):
            await work()
            return
        async with self.recording("replay", to, as_options(given), lambda: progress.events) as action:
            await work()
            if faults:
                action.cause = f"it queued only what it could read: {'; '.join(faults)}"

    async def write_off(self, what: str, loss: Loss, reason: str) -> WriteOff:
        reason = scrub(well_formed(reason))
        detail = f"{what}: {loss.text}" + (f" ({reason})" if reason else "")
        async with self.recording("write-off", None, detail, lambda: loss.events):
            return await losses.write_off(self.store, what, loss, by=well_formed(self.who), reason=reason)

    async def move_backlog(self, old: str, new: str) -> tuple[int, int]:
        """As `destinations.move_backlog`. The record also counts the events that are left to the workers."""
        amounts: tuple[int, ...] = ()
        async with self.recording(
            "move-backlog", _cut(old, _LONGEST_NAME), f"to {new}", lambda: sum(amounts) if amounts else None
        ):
            amounts = await destinations.move_backlog(self.store, old, new)
        return amounts
