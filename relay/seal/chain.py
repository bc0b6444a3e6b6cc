"""Adds digests to an archive. Any number of workers may do so at once, and stop at any point.

A digest is created only if its number is free, so the storage decides who was first. Its lines leave
Redis only afterwards. A crash in between lists an object twice, which does no harm.
"""

import contextlib
import heapq
from collections.abc import Awaitable, Callable, Sequence

from relay.events.times import now_ms
from relay.logs import Throttle, log
from relay.seal import digest, layout
from relay.seal.digest import Digest
from relay.seal.keys import PrivateKey
from relay.seal.notes import FormatError
from relay.seal.storage import Storage, StorageError, UnreadableError
from relay.store.seals import Head, LostHead, SharedSeal

_MOST_RACES = 5
_MOST_STRANGERS = 16


class Chain:
    """Every method may raise StoreError and StorageError."""

    def __init__(
        self,
        archive: str,
        storage: Storage,
        shared: SharedSeal,
        keys: Sequence[PrivateKey],
        announce: Callable[[Digest], Awaitable[None]],
        recalled: Head | None = None,
    ) -> None:
        """`recalled` is the head that this worker knew before it was restarted."""
        self._archive, self._storage, self._shared = archive, storage, shared
        self._keys, self._announce = keys, announce
        self.head: Head | None = None
        """The newest that this process knows of. It outlasts a Redis that comes back empty."""
        self.loss: LostHead | None = None
        self.stranger: Head | None = None
        self._recalled, self._throttle = recalled, Throttle(3600)
        self._has_inherited = False

    async def refresh(self) -> None:
        """Learn what the other workers have done, at first also under the archive's earlier locations."""
        if not self._has_inherited:
            await self._shared.inherit(self._holds_readable, self._holds_object)
            self._has_inherited = True
        head, self.loss, _, self.stranger, restored = await self._shared.state()
        if head and self.head and head.number == self.head.number and head != self.head:
            self._recalled = self.head
        if self.head and (head is None or head.number < self.head.number):
            await self._shared.advance(self.head)
        else:
            self.head = head
        if self._recalled and (self._recalled == self.head or await self._look_for(self._recalled)):
            self._recalled = None
        if restored and await self._look_for(restored):
            await self._shared.forget_restored()

    async def extend(self) -> None:
        """Write a digest, and more of them until all that waited is listed."""
        await self._look_for_losses()
        races = 0
        while races < _MOST_RACES:
            await self._catch_up()
            time_ms = now_ms()  # First, so that no object that is older than a digest is unknown to it.
            lines = await self._shared.waiting(digest.MOST_LINES)
            data = digest.write(self._archive, self.head, time_ms, filter(self._is_sound, lines), self._keys)
            written = digest.read(data)
            if not await self._storage.create(layout.digest_name(written.head.number), data):
                races += 1
                continue
            await self._announce(written)
            self.head = written.head
            await self._shared.advance(written.head, lines)
            if len(lines) < digest.MOST_LINES:
                return
        raise StorageError("on every try, another file already had the next digest's name")

    async def _look_for_losses(self) -> None:
        """The chain goes on from the remembered head even so. Going back would mend a cut tail."""
        if self.loss and await self._holds(self.loss.head):
            log.info("seal_head_restored", destination=self._archive, number=self.loss.head.number)
            await self._shared.set_loss(None)
            self.loss = None
        if self.head and not (self.loss and self.loss.head == self.head) and not await self._holds(self.head):
            if await self._has_expired(self.head):
                self.head = None  # The chain goes on from the archive's end, not into the removed part.
            else:
                await self._note_loss(self.head)

    async def _has_expired(self, head: Head) -> bool:
        """A head from an old backup: it is gone with all before it, and this archive's chain goes on."""
        async for item in self._storage.items(layout.DIGESTS):
            if (number := layout.digest_number(item.name)) and number <= head.number:
                return False
        try:
            number = await self._find_the_end()
            end = self._own(number, await self._read(number) or b"")
        except UnreadableError:
            return False
        # The same key may sign another archive, or an earlier chain of this one.
        return end is not None and end.archive == self._archive and end.head.time_ms >= head.time_ms

    async def _look_for(self, recalled: Head) -> bool:
        """It may be very old. If it is gone while the chain goes on behind it, a retention rule took it.

        False if it cannot be read yet, as in a cold storage class. A later head does not wait for that.
        """
        try:
            data = await self._read(recalled.number)
        except UnreadableError as error:
            if self.head is None or self.head.number <= recalled.number:
                raise
            if self._throttle.due():
                log.warning("seal_head_unchecked", destination=self._archive, cause=str(error))
            return False
        if data is None:
            lost = await self._find_the_end() <= recalled.number
        else:
            lost = digest.sha256_of(data) != recalled.sha256
        if lost:
            await self._note_loss(recalled)
            if self.head is None or self.head.number < recalled.number:
                self.head = recalled
                await self._shared.advance(recalled)
        return True

    async def _note_loss(self, head: Head) -> None:
        log.error("seal_head_lost", destination=self._archive, number=head.number, head=head.sha256)
        self.loss = LostHead(head, now_ms())
        await self._shared.set_loss(self.loss)

    async def _holds(self, head: Head) -> bool:
        data = await self._read(head.number)
        return data is not None and digest.sha256_of(data) == head.sha256

    async def _holds_readable(self, head: Head) -> bool:
        """Another archive's number may be that of an old digest here, in a cold storage class."""
        try:
            return await self._holds(head)
        except UnreadableError:
            return False

    async def _holds_object(self, line: str) -> bool:
        try:
            return await self._storage.read(digest.read_line(line).name, 0) is not None
        except (FormatError, UnreadableError):
            return True  # `extend` and `relay verify` judge these.

    async def _read(self, number: int) -> bytes | None:
        return await self._storage.read(layout.digest_name(number), digest.MOST_BYTES)

    async def _catch_up(self) -> None:
        """Go past the digests that Redis has not heard of: their writer died, or Redis has lost them."""
        number = self.head.number + 1 if self.head else await self._find_the_end()
        while (data := await self._read(number)) is not None:
            own = self._own(number, data)
            if own and (self.head is None or own.follows(self.head)):
                head = own.head
                await self._announce(own)
            else:
                # Stopping here would let one planted file end all sealing. `relay verify` judges it.
                # Its own time is not signed on: an old one would make `--since` skip all before it.
                self.stranger = head = Head(number, digest.sha256_of(data), now_ms())
                log.warning("seal_digest_unknown", destination=self._archive, number=number)
                await self._shared.set_stranger(head)
            self.head = head
            await self._shared.advance(head)
            number += 1

    async def _find_the_end(self) -> int:
        """With no head to go by. A digest of its own keys comes before a higher one that may be planted."""
        highest: list[int] = []
        async for item in self._storage.items(layout.DIGESTS):
            if number := layout.digest_number(item.name):
                highest = heapq.nlargest(_MOST_STRANGERS, [*highest, number])
        for number in highest:
            if self._own(number, await self._read(number) or b""):
                return number
        return max(highest, default=1)

    def _own(self, number: int, data: bytes) -> Digest | None:
        """The digest, if it has that number and one of this worker's keys has signed it."""
        with contextlib.suppress(FormatError):
            found = digest.read(data)
            if found.head.number == number and found.note.signers([key.public for key in self._keys]):
                return found
        return None

    def _is_sound(self, line: str) -> bool:
        try:
            digest.read_line(line)
        except FormatError:
            log.warning("seal_line_damaged", destination=self._archive)
            return False
        return True
