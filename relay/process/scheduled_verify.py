"""The process in which a worker verifies an archive. `relay.seal.schedule` starts it."""

import asyncio
import os
import pickle
import sys
import threading

import msgspec

from relay import logs
from relay.destinations import storages
from relay.seal.schedule import Order
from relay.seal.storage import StorageError
from relay.seal.verify import Period, Report, Verifier
from relay.secrets import scrub
from relay.status.wording import count
from relay.store.seals import Verification

_NICE = 10
_LONGEST_TEXT = 500


def main() -> None:
    os.nice(_NICE)
    logs.configure("error", "json")
    order: Order = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_the_worker, daemon=True).start()
    try:
        ended = asyncio.run(verify(order))
    except Exception as error:  # A traceback could show a secret that only the worker knows to hide.
        ended = Verification(
            "error", scrub(str(error) if isinstance(error, StorageError) else logs.describe(error))
        )
    sys.stdout.buffer.write(msgspec.json.encode(ended))


def _end_with_the_worker() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


async def verify(order: Order) -> Verification:
    assert isinstance(order.destination, storages.Archived)
    async with storages.open_storage(order.destination) as storage:
        verifier = Verifier(storage, order.keys, Period(order.since_ms), order.head)
        await verifier.run()
    return _summarize(verifier.report)


def _summarize(report: Report) -> Verification:
    failures = report.failures()
    if report.expected_digest:  # The chain holds the relay's head, and may have gone on since.
        failures.pop("other_head", None)
    if not failures:
        period = f"from {report.period_from} to {report.period_until}"
        return Verification("verified", f"{count(report.objects, 'object')} intact, sealed {period}")
    first = next(one for one in (*report.faults, *report.unsealed) if one.kind in failures)
    counts = ", ".join(f"{number:,} {kind.replace('_', ' ')}" for kind, number in failures.items())
    return Verification("failed", logs.inert(f"{counts}; {first.name} {first.text}")[:_LONGEST_TEXT])


if __name__ == "__main__":
    main()
