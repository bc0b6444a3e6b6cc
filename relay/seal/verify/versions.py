"""Finds what was sealed among a bucket's earlier versions, under a delete marker or a newer version."""

import contextlib
import hashlib
from collections.abc import Mapping, Sequence

from relay.seal import digest, layout
from relay.seal.digest import Listing
from relay.seal.keys import PublicKey
from relay.seal.notes import FormatError
from relay.seal.storage import Storage, StorageError, UnreadableError, Version
from relay.seal.verify.report import MOST_NAMED, Report, Restorable


async def find_restorable(
    storage: Storage, keys: Sequence[PublicKey], faulty: Mapping[str, Listing], after: int, report: Report
) -> None:
    """For the `faulty` objects, and the digests with a number above `after`. It never changes the verdict."""

    async def was_sealed(version: Version) -> bool:
        if one := faulty.get(version.name):
            hashed = hashlib.sha256()
            size = await version.copy(one.size, hashed.update)
            return (size, hashed.hexdigest()) == (one.size, one.sha256)
        if (number := layout.digest_number(version.name) or 0) <= after:
            return False
        data = bytearray()
        await version.copy(digest.MOST_BYTES + 1, data.extend)
        if not is_signed(bytes(data), number):
            return False
        return not is_signed(await storage.read(version.name, digest.MOST_BYTES) or b"", number)

    def is_signed(data: bytes, number: int) -> bool:
        with contextlib.suppress(FormatError):
            return (found := digest.read(data)).head.number == number and bool(found.note.signers(keys))
        return False

    restorable: dict[str, Restorable] = {}
    try:
        async for version in storage.earlier_versions():
            try:
                if version.name not in restorable and await was_sealed(version):
                    restorable[version.name] = Restorable(version.name, version.id, version.restore_command)
            except UnreadableError as error:
                report.versions_error = str(error)
            if len(restorable) == MOST_NAMED:
                break
    except StorageError as error:
        report.versions_error = str(error)
    report.restorable = list(restorable.values())
