"""Tells the other processes, through Redis, that this one is alive and how it fares.

Beside it run the checks that compare what this process knows with what Redis holds.
"""

import asyncio
import contextlib
import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from relay import __version__, notices
from relay.events.times import now_ms
from relay.process.reconciler import Reconciler
from relay.routing import route_drift
from relay.spool import Spool
from relay.status import losses
from relay.store import Store, StoreError
from relay.store.core import processes
from relay.store.core.counters import read_counters
from relay.store.core.processes import Health, ProcessReport
from relay.store.core.write_stamps import WriteStamps
from relay.store.ledger import data_loss
from relay.tasks import Supervisor, wait_for_tick

_LOOK_SECONDS = 0.5


@dataclass
class Heartbeat:
    store: Store
    spool: Spool
    roles: list[str]
    health: Callable[[], dict[str, Health]]
    config_error: Callable[[], str | None]
    refused: Counter[str]

    def __post_init__(self) -> None:
        self._started_ms = now_ms()
        config = self.store.config
        self._stamps = WriteStamps(config.data_dir / "witness" / self.spool.folder.name, config.redis)
        self.store.stamps = self._stamps
        self._reconciler = Reconciler(self.store)

    async def run(self, stop: asyncio.Event) -> None:
        checks = Supervisor()
        checks.start("witness", partial(self._stamps.keep_saved, stop))
        checks.start("continuity", partial(data_loss.keep_checking, self.store, self._stamps, stop))
        if "worker" in self.roles:
            checks.start("auditor", partial(self._reconciler.run, stop))
        try:
            await self._beat(stop)
        finally:
            await checks.close(0)

    async def _beat(self, stop: asyncio.Event) -> None:
        """Publish a change at once, and otherwise only often enough to count as alive."""
        published, due = None, 0.0
        while True:
            report = self._report()
            news = self.refused or self.spool.predecessors or self._reconciler.routes_differ
            if report != published or news or time.monotonic() > due:
                with contextlib.suppress(StoreError):
                    await self._publish(report)
                    published, due = report, time.monotonic() + processes.HEARTBEAT_SECONDS
            if await wait_for_tick(stop, _LOOK_SECONDS):
                return

    async def sign_off(self) -> None:
        await self._stamps.save()
        with contextlib.suppress(StoreError, TimeoutError):
            async with asyncio.timeout(1):
                await self._publish(replace(self._report(), stopped=True))
                if not self.spool.waiting():
                    await processes.forget(self.store, [self.spool.name])

    def _report(self) -> ProcessReport:
        return ProcessReport(
            name=self.spool.name,
            roles=self.roles,
            version=__version__,
            pid=os.getpid(),
            started_ms=self._started_ms,
            seen_ms=0,
            stopped=False,
            spool_folder=str(self.spool.folder),
            spool=self.spool.summary(),
            spool_damaged=self.spool.damaged,
            destinations=self.health(),
            config_error=self.config_error(),
            notices=notices.current(),
            spool_counted=self.spool.counted,
            spool_room=self.spool.rooms(),
            routing=route_drift.in_use() if "worker" in self.roles else None,
        )

    async def _publish(self, report: ProcessReport) -> None:
        gone = set(self.spool.predecessors)  # Only those whose spools this report includes.
        server_ms = await processes.server_ms(self.store)
        await processes.publish(self.store, replace(report, seen_ms=now_ms(), server_ms=server_ms))
        await processes.forget(self.store, gone)
        self.spool.drop_predecessors(gone)
        has_lost = any(notice.code == "spool_lost" for notice in report.notices)
        if has_lost and losses.harm_accepted(await read_counters(self.store)):
            notices.withdraw("spool_lost")
        for reason, count in list(self.refused.items()):
            await processes.count_refused(self.store, reason, count, now_ms())
            self.refused -= Counter({reason: count})
