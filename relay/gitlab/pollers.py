"""Keeps a poller for each source with `api`. Of all the workers' pollers, one at a time calls GitLab."""

import asyncio
import contextlib
import time
from functools import partial

from relay.config import Config
from relay.config.schema import GitlabApi, Source
from relay.gitlab.dedup import SavedEventFilter
from relay.gitlab.jobs import Rounds, jobs_of
from relay.gitlab.report import CheckReporter
from relay.store import Store, StoreError, read_counters
from relay.store.gitlab import identity, polling
from relay.tasks import Supervisor, wait_or_timeout

_LOOK_SECONDS = 0.5
_LOOKS_A_SECOND = 20
"""At all sources together, so that many of them cost no more than ten."""
_CLOSE_SECONDS = 2.0


class Pollers:
    def __init__(self, store: Store, process: str) -> None:
        self._store, self._process = store, process
        self._wanted: dict[str, tuple[Source, GitlabApi]] = {}
        self._changed = asyncio.Event()
        self._tasks = Supervisor()
        self._tasks.start("pollers", self._run)

    def configure(self, config: Config) -> SavedEventFilter | None:
        """Start anew, since a token or a CA may have been mended. Returns what the router needs."""
        self._wanted = {name: (source, source.api) for name, source in config.sources.items() if source.api}
        self._changed.set()
        apis = {name: api for name, (_, api) in self._wanted.items()}
        return SavedEventFilter(self._store, apis) if apis else None

    async def close(self) -> None:
        self._changed.set()
        await self._tasks.close(2 * _CLOSE_SECONDS)

    async def _run(self) -> None:
        reports: dict[str, CheckReporter] = {}
        while not self._tasks.stop.is_set():
            self._changed.clear()
            tasks, wanted = Supervisor(), self._wanted
            for name in reports.keys() - wanted.keys():
                reports.pop(name).withdraw()
            for name, (source, api) in wanted.items():
                report = reports.setdefault(name, CheckReporter(self._store, name))
                tasks.start(f"poller {name}", partial(self._poll, name, source, api, report, tasks.stop))
            if wanted:
                tasks.start("gitlab reports", partial(self._report, wanted, reports, tasks.stop))
            try:
                await self._changed.wait()
            finally:
                await tasks.close(_CLOSE_SECONDS)

    @property
    def _look_seconds(self) -> float:
        return max(_LOOK_SECONDS, len(self._wanted) / _LOOKS_A_SECOND)

    async def _report(
        self,
        wanted: dict[str, tuple[Source, GitlabApi]],
        reports: dict[str, CheckReporter],
        stop: asyncio.Event,
    ) -> None:
        while True:
            with contextlib.suppress(StoreError):
                state = await read_counters(self._store)
                for name, (source, api) in wanted.items():
                    await reports[name].refresh(source, api, state)
            if await wait_or_timeout(stop, self._look_seconds):
                return

    async def _poll(
        self, name: str, source: Source, api: GitlabApi, report: CheckReporter, stop: asyncio.Event
    ) -> None:
        """Two workers that both think it their turn only fetch twice: the record drops the second copy."""
        store, rounds = self._store, Rounds(self._store, name, source, api, lambda: report.read_ms)
        jobs: Supervisor | None = None
        renew_at, stored_as = 0.0, name
        try:
            while True:
                with contextlib.suppress(StoreError):
                    if jobs is None or time.monotonic() > renew_at:
                        lease = store.config.queue.lease
                        stored_as = (await identity.names_of(store, name, api)).stored_as
                        leads = await polling.lead(store, stored_as, self._process, lease)
                        renew_at = time.monotonic() + lease / 3
                        if leads and jobs is None:
                            jobs = Supervisor()
                            for job in jobs_of(source):
                                jobs.start(f"{job} {name}", partial(rounds.repeat, job))
                        elif jobs and not leads:
                            await jobs.close(0)
                            jobs = None
                if await wait_or_timeout(stop, min(self._look_seconds, store.config.queue.lease / 3)):
                    return
        finally:
            if jobs:
                await jobs.close(0)
                with contextlib.suppress(StoreError, TimeoutError):
                    async with asyncio.timeout(_LOOK_SECONDS):
                        await polling.lead(store, stored_as, self._process, 0)
