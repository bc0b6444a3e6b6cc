"""`seal.verify_every`: one worker at a time verifies the archive, and keeps the result in Redis.

It does so in a process of its own, since even a thread would compete with delivery for the interpreter.
"""

import asyncio
import contextlib
import os
import pickle
import secrets
import sys
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from relay.config import DestinationSettings
from relay.events.times import now_ms
from relay.logs import describe, log
from relay.seal.keys import PublicKey
from relay.seal.settings import Seal
from relay.secrets import scrub
from relay.store import StoreError
from relay.store.seals import SharedSeal, Verification
from relay.tasks import finish, wait_or_timeout

_COMMAND = (sys.executable, "-P", "-m", "relay.process.scheduled_verify")
_LOOK_SECONDS, _TURN_SECONDS, _RETRY_SECONDS = 5.0, 20.0, 300.0
_DAY_SECONDS = 86_400


class Order(NamedTuple):
    """What the process reads on its standard input. It answers with a `Verification` in JSON."""

    destination: DestinationSettings
    keys: list[PublicKey]
    since_ms: int
    head: str


class Schedule:
    def __init__(
        self,
        name: str,
        seal: Seal,
        keys: list[PublicKey],
        destination: DestinationSettings,
        shared: SharedSeal,
        data_dir: Path,
    ) -> None:
        assert seal.verify_every
        self._name, self._every, self._age = name, seal.verify_every, seal.verify_since
        self._keys, self._shared, self._data_dir = keys, shared, data_dir
        self._destination = replace(destination, seal=None)  # The process needs no private key.
        self._holder, self._started_ms = secrets.token_hex(8), now_ms()

    async def run(self, stop: asyncio.Event) -> None:
        while not stop.is_set():
            with contextlib.suppress(StoreError):  # Status shows that Redis is down, or that this is overdue.
                if await self._order_if_due() and await self._hold_turn():
                    try:
                        if order := await self._order_if_due():  # Another worker may just have ended one.
                            await self._verify_in_turn(order, stop)
                    finally:
                        await self._shared.hold_verifying(self._holder, 0)
            await wait_or_timeout(stop, min(self._every, _LOOK_SECONDS))

    async def _hold_turn(self) -> bool:
        return await self._shared.hold_verifying(self._holder, _TURN_SECONDS)

    async def _order_if_due(self) -> Order | None:
        found = await self._shared.verifications()
        if last := found.error or found.verdict:
            pause = min(self._every, _RETRY_SECONDS) if found.error else self._every
            # A restart or a change of the settings may follow a repair.
            repaired = last.outcome != "verified" and last.ended_ms < self._started_ms
            # A clock that was ahead must not put it off.
            if not repaired and abs(now_ms() - last.ended_ms) < pause * 1000:
                return None
        days = (now_ms() / 1000 - self._age) // _DAY_SECONDS if self._age else 0
        since_ms, head = max(int(days), 0) * _DAY_SECONDS * 1000, (await self._shared.state()).head
        if head is None or head.time_ms < since_ms:
            return None  # The next digest is on its way.
        return Order(self._destination, self._keys, since_ms, head.sha256)

    async def _verify_in_turn(self, order: Order, stop: asyncio.Event) -> None:
        started_ms = now_ms()
        work, stopped = asyncio.create_task(self._verify(order)), asyncio.create_task(stop.wait())
        try:
            while not work.done():
                await asyncio.wait(
                    (work, stopped), timeout=_LOOK_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                with contextlib.suppress(StoreError):
                    if stop.is_set() or not await self._hold_turn():
                        return
        finally:
            await finish((work, stopped), 0)
        ended = work.result()
        text = scrub(ended.text)
        tell = log.info if ended.outcome == "verified" else log.error
        tell("archive_checked", destination=self._name, outcome=ended.outcome, result=text)
        await self._shared.record(Verification(ended.outcome, text, now_ms(), now_ms() - started_ms))
        self._started_ms = 0  # A clock that is set back must not repeat it without end.

    async def _verify(self, order: Order) -> Verification:
        # A container may have no other folder that can be written.
        variables = {"TMPDIR": str(self._data_dir), **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            process = await asyncio.create_subprocess_exec(
                *_COMMAND, stdin=PIPE, stdout=PIPE, env=variables, start_new_session=True
            )
        except OSError as error:
            return Verification("error", f"its process cannot be started: {describe(error)}")
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps(order))
            async with asyncio.timeout(max(self._every, _DAY_SECONDS)):
                answer, status = await process.stdout.read(), await process.wait()
            return msgspec.json.decode(answer, type=Verification)
        except TimeoutError:
            return Verification("error", "it took more than a day, and was stopped")
        except msgspec.DecodeError:
            return Verification("error", f"its process ended with status {status}, and gave no result")
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            process.stdin.close()  # Only now: its end tells the process that this worker has died.
