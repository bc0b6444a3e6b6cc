"""Follows the chain from its newest digest back to the start of the period."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence

from relay.events.times import now_ms, parse_ms, rfc3339
from relay.seal import digest, layout
from relay.seal.digest import Digest, Listing
from relay.seal.keys import PublicKey
from relay.seal.notes import FormatError
from relay.seal.storage import Storage, UnreadableError
from relay.seal.verify.index import Index
from relay.seal.verify.period import Period
from relay.seal.verify.report import Report
from relay.seal.verify.unsealed import CLOCKS_DIFFER_MS
from relay.store.seals import Head

_AT_ONCE = 8


class Walk:
    """Each digest must have a trusted signature of its own, and be the one that the next digest names."""

    def __init__(
        self, storage: Storage, keys: Sequence[PublicKey], period: Period, index: Index, report: Report
    ) -> None:
        self._storage, self._keys, self._period = storage, keys, period
        self._index, self._report = index, report
        self.newest: Head | None = None
        """Among the sound ones."""
        self.complete: Head | None = None
        """The newest sound digest that had room for all that waited."""
        self.older: Head | None = None
        """The newest digest that is older than `newest` by more than clocks differ."""
        self.before: Head | None = None
        """The digest before the period, where the walk has stopped."""
        self._latest_ms = 0
        self._anchor: Head | None = None
        self._after_anchor: Head | None = None
        self._strange: tuple[int, int, str] | None = None
        """A run of digests that none of the keys has signed: the lowest, the highest, and their keys."""

    async def run(self, advance: Callable[[float], None]) -> None:
        report = self._report
        due = highest = self._index.highest_digest()
        later: Digest | None = None
        async for number, data in self._backwards(highest):
            if number < due:
                self._missing(number + 1, due)
                later = None
            later, due = self._check(number, data, later), number - 1
            advance(1 - number / highest)
            if later and self._ends_with(later):
                break
        else:
            if not highest:
                report.fault("no_digests", layout.DIGESTS, "holds no digest, so nothing here is sealed")
            elif due:
                self._missing(1, due)
        self._end_strange_run()
        if self.newest:
            self._check_the_reach()
            self._note_the_period()
        self._compare_heads()

    async def earlier(self) -> AsyncIterator[Digest]:
        """The sound digests that are left from before the period. Their faults are not its business."""
        async for _, data in self._backwards(self.before.number if self.before else 0):
            try:
                found = digest.read(data) if isinstance(data, bytes) else None
                if found is not None and self._trusts(found.note.signers(self._keys)):
                    yield found
            except FormatError:
                continue

    async def _backwards(self, number: int) -> AsyncIterator[tuple[int, bytes | UnreadableError]]:
        """The digests that exist, from `number` down.

        A listing can miss a file that is being made, so it serves only to find the far side of a gap.
        """
        while number > 0:
            numbers = range(number, max(number - _AT_ONCE, 0), -1)
            for each, data in zip(numbers, await asyncio.gather(*map(self._read, numbers)), strict=True):
                if data is not None:
                    yield each, data
            number = numbers[-1] - 1 if data is not None else self._index.highest_digest(numbers[-1] - 1)

    async def _read(self, number: int) -> bytes | UnreadableError | None:
        try:
            return await self._storage.read(layout.digest_name(number), digest.MOST_BYTES)
        except UnreadableError as error:
            return error

    def _check(self, number: int, data: bytes | UnreadableError, later: Digest | None) -> Digest | None:
        """Return the digest if it is signed and in its place. `later` is such a one, and the very next."""
        report, name = self._report, layout.digest_name(number)
        if isinstance(data, UnreadableError):
            report.fault("unreadable", name, str(data))
            return None
        try:
            found = digest.read(data)
            self._index.add_listed(found.listings)  # Even of a false digest: its fault stands for them.
            signers = found.note.signers(self._keys)
        except FormatError as error:
            report.fault("digest_changed", name, str(error))
            return None
        if not self._trusts(signers):
            self._note_strange(number, found)
            return None
        if found.head.number != number:
            report.fault("digest_reordered", name, f"is digest {found.head.number}, under another number")
            return None
        if later and not later.follows(found.head):
            report.fault(
                "digest_changed", name, f"is signed, but is not the one that digest {number + 1} follows"
            )
        self._accept(found, signers, later)
        return found

    def _accept(self, found: Digest, signers: list[PublicKey], later: Digest | None) -> None:
        report, head = self._report, found.head
        if self.newest is None:
            self.newest, report.archive = head, found.archive
            report.last_digest, report.head = head.number, head.sha256
            report.sealed_until = rfc3339(head.time_ms)
        if self.complete is None and len(found.listings) < digest.MOST_LINES:
            self.complete = head
        if self.older is None and found.previous:
            far_back = self.newest.time_ms - found.previous.time_ms > CLOCKS_DIFFER_MS
            self.older = found.previous if far_back else None
        self._latest_ms = max(self._latest_ms, head.time_ms)
        if head.sha256 == report.expected_head:
            report.expected_digest = head.number
            self._anchor, self._after_anchor = head, later.head if later else None
        report.first_digest, report.sealed_from = head.number, rfc3339((found.previous or head).time_ms)
        for key, counted in zip(self._keys, report.keys, strict=True):
            counted.digests += key in signers
        self._index.add_wanted(self._wanted(found, later))

    def _trusts(self, signers: Sequence[PublicKey]) -> bool:
        return bool(signers)

    def _wanted(self, found: Digest, later: Digest | None) -> list[Listing]:
        time_ms = found.head.time_ms
        return [one for one in found.listings if self._period.holds(one.name, one.written_ms or time_ms)]

    def _ends_with(self, found: Digest) -> bool:
        """A digest signs the time of the one before it, so a retention rule needs to keep no older one."""
        if found.previous and found.previous.time_ms < self._period.since_ms:
            self.before = found.previous
        return self.before is not None

    def _missing(self, lowest: int, highest: int) -> None:
        text = "is missing" if lowest == highest else f"is missing, and so are all up to number {highest}"
        if lowest == 1 and self._report.sealed_from and self._report.first_digest == highest + 1:
            text += (
                f". If a retention rule did that, give --since with a time after {self._report.sealed_from}"
            )
        self._report.fault("digest_missing", layout.digest_name(lowest), text)

    def _note_strange(self, number: int, found: Digest) -> None:
        ids = " and ".join(one.key_id for one in found.note.signatures)
        if self._strange and (self._strange[0], self._strange[2]) != (number + 1, ids):
            self._end_strange_run()
        self._strange = number, self._strange[1] if self._strange else number, ids

    def _end_strange_run(self) -> None:
        if self._strange:
            (lowest, highest, ids), self._strange = self._strange, None
            text = f"is signed by none of the given keys, but names the key {ids}"
            more = f", and so do all up to number {highest}" if highest > lowest else ""
            self._report.fault("wrong_key", layout.digest_name(lowest), text + more)

    def _check_the_reach(self) -> None:
        """A chain that ends before a period does, proves nothing of the rest."""
        report, latest, until_ms = self._report, rfc3339(self._latest_ms), self._period.until_ms
        if self._latest_ms < self._period.since_ms:
            text = f"holds no digest since {report.since}; the newest is of {latest}"
        elif until_ms is not None and self._latest_ms < until_ms <= now_ms():
            text = (
                f"holds no digest since {report.until}: the newest were cut off, or are not written yet. "
                f"To check up to the last one, give --until {latest}"
            )
        else:
            return
        report.fault("no_digests", layout.DIGESTS, text)

    def _note_the_period(self) -> None:
        report, (since_ms, until_ms) = self._report, self._period
        from_ms = max(parse_ms(report.sealed_from) or 0, since_ms)
        to_ms = self._latest_ms if until_ms is None else min(self._latest_ms, until_ms)
        if from_ms <= to_ms:
            report.period_from, report.period_until = rfc3339(from_ms), rfc3339(to_ms)

    def _compare_heads(self) -> None:
        """With `until`, the expected head may be an older one, if it is not older than the period's last."""
        report, anchor, until_ms = self._report, self._anchor, self._period.until_ms
        if report.expected_head is None or self.newest is None or anchor == self.newest:
            return
        if anchor is None:
            text = (
                f"has the head {self.newest.sha256}, and no digest of the period has the expected one: "
                "the newest digests were cut off, or the chain was written anew"
            ) + (", or it is older than --since" if self.before else "")
        elif until_ms is not None and self._after_anchor and self._after_anchor.time_ms > until_ms:
            return
        else:
            text = (
                f"has the head {self.newest.sha256}. The expected one is that of digest {anchor.number}, "
                f"and the chain goes on from it: to check up to there, add --until {rfc3339(anchor.time_ms)}"
            )
        report.fault("other_head", layout.digest_name(self.newest.number), text)
