"""What the `archive` and `s3` types share: the objects that a batch makes, and their way into a seal."""

import contextlib
import gzip
import hashlib
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from relay.config import DestinationSettings
from relay.destinations.base import Record, ndjson
from relay.destinations.outcomes import FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.threads import in_own_thread
from relay.destinations.time_window import DAY_MS
from relay.seal import layout
from relay.seal.settings import Seal
from relay.seal.storage import Storage, StorageError
from relay.store import Store, StoreError, seals
from relay.tasks import Supervisor, wait_or_timeout

if TYPE_CHECKING:
    from relay.seal.sealer import Sealer

MOST_OBJECT_BYTES = 1_000_000_000  # An object is held in memory, so this stays well below S3's 5 GB.
_RETRY_SECONDS = 2.0
_TOO_FAR_BEHIND = Result(
    Outcome.RETRY,
    f"{seals.MOST_WAITING:,} objects wait for a digest",
    "mend the seal; the events are kept until then",
    sign=FailureKind.UNSEEN,
)


class Object(NamedTuple):
    name: str
    body: bytes
    events: int
    sha256: str
    """Of the body. Empty without a seal."""


def objects_of(records: Sequence[Record], *, sealed: bool, enriched_for: str = "") -> list[Object]:
    """One for each day and source. It depends on the records alone, so a retry writes the same again.

    Look-ups can change the text between tries. So with `enrich`, the destination's name stands in for it.
    """
    days: dict[tuple[int, str], list[Record]] = {}
    for record in records:
        days.setdefault((record.event.created_ms() // DAY_MS, record.event.source), []).append(record)
    objects = []
    for (_, source), same_day in days.items():
        text = ndjson(same_day)
        body = layout.with_source(gzip.compress(text, 6, mtime=0), source)
        sha256 = hashlib.sha256(body).hexdigest() if sealed else ""
        # With the refs, events that are equal byte for byte do not overwrite each other.
        fingerprint = hashlib.sha256(b"".join([record.event.ref.to_bytes(8) for record in same_day]))
        # A worker with another zlib makes other bytes of the same text. They must not replace sealed ones.
        fingerprint.update(sha256.encode() or enriched_for.encode() or text)
        name = layout.object_name(same_day[0].event.created_ms(), fingerprint.hexdigest())
        objects.append(Object(name, body, len(same_day), sha256))
    return objects


class Sealing:
    """A destination's seal. Without `settings` it only lets the writes through."""

    def __init__(
        self,
        name: str,
        settings: Seal | None,
        storage: Storage,
        destination: DestinationSettings | None = None,
    ) -> None:
        """`destination` tells the process of a scheduled verification how to reach the storage."""
        self._name, self._settings, self._storage = name, settings, storage
        self._keys = settings.load_keys() if settings else []
        self._trusted = settings.public_keys() if settings else []
        self._destination = destination
        self._sealer: Sealer | None = None
        self._tasks = Supervisor()

    def start(self, store: Store) -> None:
        if self._settings is None:
            self._tasks.start(f"{self._name} without a seal", partial(self._withdraw, store))
            return
        from relay.seal.sealer import Sealer

        self._sealer = Sealer(self._name, self._settings, self._keys, self._storage, store)
        self._sealer.start()
        if self._settings.verify_every and self._destination:
            from relay.seal.schedule import Schedule

            shared = seals.SharedSeal(store, self._storage.location)
            schedule = Schedule(
                self._name, self._settings, self._trusted, self._destination, shared, store.config.data_dir
            )
            self._tasks.start(f"{self._name} verification", partial(schedule.run, self._tasks.stop))

    async def objects(self, records: Sequence[Record]) -> list[Object]:
        sealed = self._settings is not None
        enriched_for = self._name if self._destination and self._destination.enrich.active else ""
        return await in_own_thread(lambda: objects_of(records, sealed=sealed, enriched_for=enriched_for))

    async def write(self, one: Object, put: Callable[[], Awaitable[Result]]) -> Result:
        """Redis knows of the object before `put` runs, so a crash leaves nothing that no digest explains."""
        if self._settings is None:
            return await put()
        from relay.seal.digest import Listing

        assert self._sealer is not None, "a sealed destination must be started"
        listing = Listing(one.name, one.sha256, len(one.body), one.events)
        try:
            if not await self._sealer.begin(listing):
                raise SendError(_TOO_FAR_BEHIND)
            if (result := await put()).outcome is Outcome.DELIVERED:
                await self._sealer.confirm(listing)
        except StoreError as error:
            advice = "a sealed archive takes events only while Redis takes writes"
            raise SendError(Result(Outcome.RETRY, str(error), advice, sign=FailureKind.UNSEEN)) from None
        return result

    async def probe(self, plain: Probe) -> Probe:
        """A seal must also read its digests."""
        if self._settings is None or plain.verdict == "failed":
            return plain
        try:
            await self._storage.read(layout.digest_name(1), 0)
        except StorageError as error:
            return Probe("failed", f"the seal {error}")
        return plain

    def retire(self) -> None:
        self._tasks.stop.set()
        if self._sealer:
            self._sealer.retire()

    async def close(self) -> None:
        await self._tasks.close(1)
        if sealer := self._sealer:
            self._sealer = None
            await sealer.close()

    async def _withdraw(self, store: Store) -> None:
        """Status must not go on showing a seal that was taken out of the configuration."""
        while True:
            with contextlib.suppress(StoreError):
                return await seals.withdraw(store, self._name)
            if await wait_or_timeout(self._tasks.stop, _RETRY_SECONDS):
                return None
