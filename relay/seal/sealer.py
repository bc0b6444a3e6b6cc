"""One worker's part in a seal: it notes each object, writes a digest when one is due, and tells status."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Sequence
from functools import partial

from relay import notices
from relay.events.times import now_ms, rfc3339
from relay.logs import Throttle, describe, log
from relay.seal import heads, layout
from relay.seal.chain import Chain
from relay.seal.digest import Listing
from relay.seal.keys import PrivateKey
from relay.seal.saved_head import SavedHead
from relay.seal.settings import Seal
from relay.seal.storage import Storage, StorageError
from relay.store import Store, StoreError
from relay.store.seals import Head, SharedSeal
from relay.tasks import Supervisor, wait_or_timeout

_LOOK_SECONDS = 10.0
_RETRY_SECONDS = 2.0
_BUSY_SECONDS = 0.2
_TURN_SECONDS = 10.0
_LEAST_GRACE_SECONDS, _MOST_GRACE_SECONDS = 2.0, 60.0
_LAST_DIGEST_SECONDS = 5.0
_NEWS_MS = 86_400_000
_KINDS = ("seal_behind", "seal_head_lost", "seal_digest_unknown", "seal_unconditional")


class Sealer:
    def __init__(
        self, name: str, settings: Seal, keys: Sequence[PrivateKey], storage: Storage, store: Store
    ) -> None:
        self._name, self._every, self._storage = name, settings.every, storage
        self._verify_every = settings.verify_every
        self._shared = SharedSeal(store, storage.location)
        announce = partial(heads.announce, store, name, destinations=settings.heads_to)
        self._memory = SavedHead(store.config.data_dir, self._shared.id)
        self._chain = Chain(name, storage, self._shared, keys, announce, self._memory.head)
        self._tasks, self._throttle, self._holder = Supervisor(), Throttle(60), secrets.token_hex(8)
        self._timed: Head | None = None
        self._due = time.monotonic()
        self._retired = self._waits_for_turn = False
        self._cause = ""
        """Why the latest attempt failed."""

    def start(self) -> None:
        self._tasks.start(f"{self._name} seal", self._keep_sealing)
        self._tasks.start(f"{self._name} seal watch", self._keep_telling)

    async def begin(self, listing: Listing) -> bool:
        """Before an object is written. False if the seal is too far behind for more. Raises StoreError."""
        return await self._shared.begin(listing.line)

    async def confirm(self, listing: Listing) -> None:
        """After it is written, and before its events count as delivered. Raises StoreError."""
        await self._shared.confirm(listing.line, listing._replace(written_ms=now_ms()).line)

    def retire(self) -> None:
        """Other settings take over. It seals on until `close`, but leaves status to them."""
        self._retired = True

    async def close(self) -> None:
        """Write a last digest. If that fails, its lines stay in Redis for the next worker."""
        await self._tasks.close(1)
        for kind in _KINDS:
            notices.withdraw(kind, self._name)
        try:
            async with asyncio.timeout(_LAST_DIGEST_SECONDS):
                # Whoever has the turn may be dead, and the storage settles a race anyway.
                for _ in range(5):
                    if await self._shared.take_turn(self._holder, _TURN_SECONDS):
                        break
                    await asyncio.sleep(_BUSY_SECONDS)
                await self._chain.refresh()
                await self._chain.extend()
                await self._memory.keep(self._chain.head)
                await self._shared.end_turn(self._holder)
        except (StoreError, StorageError, TimeoutError) as error:
            effect = "the next worker seals what is left"
            log.warning("seal_failed", destination=self._name, cause=_cause(error), effect=effect)

    async def _keep_sealing(self) -> None:
        wait = 0.0
        while not await wait_or_timeout(self._tasks.stop, wait):
            try:
                wait, self._cause = await self._seal_if_due(), ""
            except (StoreError, StorageError) as error:
                wait, self._cause = min(self._every, _RETRY_SECONDS), _cause(error)
                if self._throttle.due():
                    log.warning("seal_failed", destination=self._name, cause=self._cause)
            self._tell()

    async def _seal_if_due(self) -> float:
        """Return the seconds until the next look."""
        if not self._retired:
            await self._shared.enrol(self._name)
            await self._shared.expect_verifications(self._verify_every)
        await self._chain.refresh()
        if self._seconds_left() <= 0:
            if not await self._shared.take_turn(self._holder, _TURN_SECONDS):
                self._waits_for_turn = True
                return _BUSY_SECONDS
            try:
                await self._chain.refresh()
                if self._seconds_left() <= 0:
                    await self._chain.extend()
            finally:
                with contextlib.suppress(StoreError):
                    await self._shared.end_turn(self._holder)
        self._waits_for_turn = False
        await self._memory.keep(self._chain.head)
        return min(self._seconds_left(), _LOOK_SECONDS)

    def _seconds_left(self) -> float:
        """A head from a clock that is ahead counts from when it was first seen, so it delays nothing."""
        if (head := self._chain.head) and head != self._timed:
            age = max(now_ms() - head.time_ms, 0) / 1000
            self._timed, self._due = head, time.monotonic() + max(self._every - age, 0)
        return self._due - time.monotonic()

    async def _keep_telling(self) -> None:
        """Apart from the sealing, which may hang."""
        while not await wait_or_timeout(self._tasks.stop, min(self._every, _LOOK_SECONDS)):
            self._tell()

    def _tell(self) -> None:
        name, head, loss = self._name, self._chain.head, self._chain.loss
        grace = min(max(self._every, _LEAST_GRACE_SECONDS), _MOST_GRACE_SECONDS)
        if self._waits_for_turn and not self._cause:
            grace += _TURN_SECONDS  # That of a worker that has died ends by itself.
        if -self._seconds_left() > grace:
            last = f"its last digest is of {rfc3339(head.time_ms)}" if head else "no digest is known yet"
            cause = (self._cause or "The attempt to write the next one has not ended").rstrip(".")
            text = f"The seal of {name} is behind: {last}. {cause[:1].upper()}{cause[1:]}."
            advice = (
                "New files are not protected until the next digest. Fix the cause, and the seal catches up."
            )
            notices.post("seal_behind", "failing", text, advice, about=name)
        else:
            notices.withdraw("seal_behind", name)
        if loss:
            lost, when = layout.digest_name(loss.head.number), rfc3339(loss.found_ms)
            text = (
                f"The archive of {name} is behind the head that the relay remembers: "
                f"{lost} was found missing or changed at {when}."
            )
            advice = (
                f"Run `relay verify --destination {name} --head {loss.head.sha256}`. "
                "If someone removed or changed files, find out who, and restore them. "
                "If the relay began anew on an empty archive, do not copy the old files over the new ones. "
                "All workers must see the same archive. To begin a new chain, give it another path or prefix."
            )
            fresh = now_ms() - loss.found_ms < _NEWS_MS
            notices.post("seal_head_lost", "failing" if fresh else "note", text, advice, about=name)
        else:
            notices.withdraw("seal_head_lost", name)
        if (stranger := self._chain.stranger) and now_ms() - stranger.time_ms < _NEWS_MS:
            text = (
                f"The archive of {name} holds a digest that is not the relay's: "
                f"{layout.digest_name(stranger.number)} was found at {rfc3339(stranger.time_ms)}."
            )
            advice = (
                f"Run `relay verify --destination {name}` with a --key for each key in use. "
                "If that passes, a worker with another key wrote it. If not, find out who did."
            )
            notices.post("seal_digest_unknown", "failing", text, advice, about=name)
        else:
            notices.withdraw("seal_digest_unknown", name)
        if self._storage.ignores_conditions:
            text = f"The storage of {name} ignores If-None-Match, so a digest could be overwritten."
            advice = (
                "Run only one worker, or use storage that supports If-None-Match. "
                "With several workers, one that stalls can break the chain of digests."
            )
            notices.post("seal_unconditional", "note", text, advice, about=name)


def _cause(error: Exception) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error) or describe(error)
