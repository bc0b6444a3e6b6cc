"""Lists, redrives and purges dead letters."""

from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from relay.errors import BadRequestError, ConflictError
from relay.operations.destinations import require_known
from relay.operations.safeguards import refuse_slips
from relay.operations.throttle import SHARE, Progress, ReplayThrottle
from relay.search.filters import Filter
from relay.search.views import LetterView
from relay.status import wording
from relay.status.read import read_status
from relay.store import Store
from relay.store.queues import dead_letters, steps
from relay.store.queues.dead_letters import DeadLetterRange, Letter
from relay.store.queues.scan import id_order


@dataclass(frozen=True)
class DeadLetters:
    """A choice among the letters that were dead when it was made. Later ones are never part of it."""

    destination: str | None
    piles: list[DeadLetterRange]
    wanted: Filter
    reason: str
    total: int
    """Of these destinations, before the filter and the reason."""
    removed: frozenset[str]

    @classmethod
    async def choose(cls, store: Store, destination: str | None, wanted: Filter, reason: str | None) -> Self:
        """`reason` is any part of the reason or the reply."""
        known = (await read_status(store)).destinations
        if destination is not None:
            require_known(destination, known)
        chosen = {name: one for name, one in known.items() if one.dead and destination in (None, name)}
        removed = frozenset(name for name, one in chosen.items() if one.state == "removed")
        total = sum(one.dead for one in chosen.values())
        spans = await dead_letters.ranges(store, chosen)
        return cls(destination, spans, wanted, (reason or "").lower(), total, removed)

    @classmethod
    async def choose_to_change(
        cls, store: Store, destination: str | None, wanted: Filter, reason: str | None
    ) -> Self:
        """As `choose`, for a redrive or a purge: it refuses what would take more than was meant."""
        chosen = await cls.choose(store, destination, wanted, reason)

        async def finds(probe: Filter) -> bool:
            letters, _ = await replace(chosen, wanted=probe, reason="").newest(store, 1)
            return bool(letters)

        await refuse_slips(wanted, store.config.sources, finds, reason)
        return chosen

    def whole_destination(self) -> str:
        """The one destination that was chosen, for discarding its backlog. That knows no filters."""
        if self.destination is None or self.reason or not self.wanted.takes_everything:
            raise BadRequestError("a backlog is discarded whole: name its destination, and give no filter")
        return self.destination

    async def count(self, store: Store) -> int:
        return sum([len(letters) for span in self.piles async for letters in self._read(store, span)])

    async def newest(self, store: Store, limit: int) -> tuple[list[LetterView], bool]:
        """Newest first, and whether there are more."""
        best: list[Letter] = []
        for span in self.piles:
            found: list[Letter] = []
            async for letters in self._read(store, span, backwards=True):
                found += letters
                if len(found) > limit:
                    break
            best = sorted(best + found, key=lambda one: id_order(one.entry.id), reverse=True)[: limit + 1]
        return [LetterView.of(letter) for letter in best[:limit]], len(best) > limit

    async def everything(self, store: Store) -> AsyncIterator[list[LetterView]]:
        """Oldest first within each destination and shard, in bounded memory."""
        for span in self.piles:
            async for letters in self._read(store, span):
                yield [LetterView.of(letter) for letter in letters]

    async def redrive(self, store: Store, progress: Progress) -> None:
        """Each step is atomic, so an interrupted redrive leaves every event either dead or queued."""
        names = {span.destination for span in self.piles}
        for name in sorted(self.removed):
            cause = f"{name} is not configured, so its dead letters stay: configure it again, or export them"
            if names == self.removed:
                raise ConflictError(cause)
            progress.warnings.append(cause)
        throttles = {name: ReplayThrottle(store, name, progress) for name in names - self.removed}
        requeue, unreadable = partial(dead_letters.redrive, store, within=SHARE), 0
        for span in (span for span in self.piles if span.destination in throttles):
            async for letters in self._read(store, span):
                readable = [letter for letter in letters if letter.readable]
                unreadable += len(letters) - len(readable)
                if await steps.dead_letters_full(store, span.shard, span.destination):
                    # The workers take nothing until there is room here, so waiting for them would never end.
                    progress.events += await dead_letters.redrive(store, readable, None)
                else:
                    await throttles[span.destination].feed(span.shard, readable, requeue)
                progress.fraction = progress.events / self.total
        if unreadable:
            progress.warnings.append(f"{wording.count(unreadable, 'dead letter')} could not be read")
        progress.fraction = 1.0

    async def purge(self, store: Store, progress: Progress) -> None:
        for span in self.piles:
            async for letters in self._read(store, span):
                progress.events += await dead_letters.purge(store, letters)
                progress.fraction = progress.events / self.total
        progress.fraction = 1.0

    async def _read(
        self, store: Store, span: DeadLetterRange, *, backwards: bool = False
    ) -> AsyncIterator[list[Letter]]:
        async for letters in dead_letters.read(store, span, self.wanted, backwards=backwards):
            if self.reason:
                letters = [one for one in letters if self.reason in _why(one)]
            if letters:
                yield letters


def _why(letter: Letter) -> str:
    return f"{letter.content.reason}: {letter.content.reply}".lower()
