"""Keeps the embedded server within its disk: holds its reserve, rewrites its log in time, and warns."""

import asyncio
import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from relay import notices
from relay.embedded import aof, aof_repair, down_reason
from relay.logs import Throttle, log
from relay.spool import disk_budget
from relay.spool.disk_budget import LEAST_FREE_BYTES, DiskBudget, mib
from relay.store.core import memory_budget
from relay.store.core.client import RedisClient

_MIB = 1024 * 1024
_AMPLE_BYTES = 256 * _MIB
_SMALL_DISK_BYTES = 1024 * _MIB
_SURVEY_SECONDS = 1.0
_RETRY_SECONDS = 3.0
_STUCK_SECONDS = 3.0
"""The buffers of a large command can look like data for a moment."""
_NEARLY = 0.9
_PAUSE_MS = 1000
_BACKUP_SECONDS = 2.0
"""How long writes stay paused for a backup. Its command may be frozen, or its disk slow."""


class _Sizes(NamedTuple):
    data: int
    log: int
    free: int
    held: int
    reserved: int

    @property
    def spare(self) -> int:
        """What the log can grow by, and still be rewritten."""
        return self.free + self.held - self.data - LEAST_FREE_BYTES // 2


def _waits_for_a_backup(info: dict[str, Any]) -> bool:
    """While the server sends a backup its snapshot, a rewrite waits for its turn."""
    return bool(info["aof_rewrite_scheduled"] and info["rdb_bgsave_in_progress"])


def _is_rewriting(info: dict[str, Any]) -> bool:
    return bool(info["aof_rewrite_in_progress"]) or _waits_for_a_backup(info)


class DiskGuard:
    def __init__(self, folder: Path, disk: DiskBudget) -> None:
        self._folder, self._room = folder, disk
        self._throttle = Throttle(60)
        self._surveyed = self._retry_at = 0.0
        self._stuck_since = math.inf
        self._maxmemory = 0
        self._hollowed = False
        self.interval = 0.1
        """Seconds until the next `tend` is due."""

    def restarted(self) -> None:
        self._maxmemory, self._hollowed, self._retry_at = 0, False, 0

    def is_tight(self) -> bool:
        """Whether a server must have its log rewritten before it takes writes. It blocks."""
        return self._room.free() < self._room.log() + self._room.slack

    async def make_room(self, link: RedisClient) -> bool:
        """For a server that nobody else can reach yet. Return whether it can take writes."""
        await self._measure(link)
        await asyncio.to_thread(self._room.release)
        _, sizes = await self._measure(link)
        if sizes.spare < 0 and not self._hollowed:
            self._hollowed = True
            await asyncio.to_thread(aof.punch_holes, self._folder / aof.FOLDER)
            _, sizes = await self._measure(link)
        if sizes.spare >= 0 and sizes.log > sizes.data and time.monotonic() >= self._retry_at:
            await self._rewrite(link, sizes)
            _, sizes = await self._measure(link)
        self._stuck_since = -math.inf
        await self._limit_memory(link, sizes)
        return sizes.free >= LEAST_FREE_BYTES

    async def tend(self, link: RedisClient, *, settled: bool) -> None:
        """Raises StoreError. A server that is not `settled` yet keeps all its room for its backlog."""
        info, sizes = await self._measure(link)
        left = sizes.free - sizes.reserved
        self.interval = 0.1 if left < _AMPLE_BYTES else 0.5 if left < 4 * _AMPLE_BYTES else 1.0
        slack = self._room.slack
        if info["aof_rewrite_in_progress"]:  # Of the server's own accord.
            self._room.moving()
            if sizes.free < sizes.data + slack:
                await asyncio.to_thread(self._room.release)
        elif self._is_rewrite_due(sizes):
            await self._rewrite(link, sizes)
        elif sizes.free < min(slack // 8, _MIB):
            await asyncio.to_thread(self._room.release)
        elif settled:
            margin = min(sizes.data // 4 + _MIB, slack // 4)
            if not margin // 2 <= sizes.held - sizes.data <= 2 * margin:
                affordable = sizes.held + max(sizes.free - slack // 2, 0)
                await asyncio.to_thread(self._room.hold, min(sizes.data + margin, affordable))
        await self._limit_memory(link, sizes)

    async def write_anew(self, link: RedisClient) -> None:
        """The log was deleted under a running server, which still has all of it in memory."""
        if time.monotonic() < self._retry_at:
            return
        await link.ask("", "CONFIG", "SET", "dir", os.fsencode(self._folder.absolute()))
        await asyncio.to_thread(self._room.hold, 0)  # This cannot wait for anything.
        await self._rewrite(link, (await self._measure(link))[1])
        log.error("embedded_log_deleted", folder=str(self._folder))
        notices.post(
            "embedded_log_deleted",
            "warning",
            f"The embedded server's log in {self._folder} was deleted, and written anew from memory.",
            "Find what deletes files in data_dir. Had the server stopped then, its events would be lost.",
            seconds=aof_repair.NOTICE_SECONDS,
        )

    async def survey(self) -> None:
        """Bring the claim and the warnings up to date, whether or not the server runs."""
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            self._surveyed = time.monotonic()
            await asyncio.to_thread(self._survey)

    def full(self) -> tuple[str, str]:
        """The cause and the cure of a full disk. It blocks."""
        disk = self._room
        return down_reason.full_disk(disk.data_dir, (disk.data or disk.log()) + disk.slack)

    def is_full(self) -> bool:
        return self._room.free() < LEAST_FREE_BYTES

    def _is_rewrite_due(self, sizes: _Sizes) -> bool:
        if sizes.spare < 0 or time.monotonic() < self._retry_at:
            return False
        garbage, slack = sizes.log - sizes.data, self._room.slack
        if min(sizes.spare, sizes.free) < slack // 4:
            return garbage > min(slack // 16, max(sizes.spare, 0) // 2 + LEAST_FREE_BYTES)
        # The spool gets back the room that the log has no use for.
        return garbage > slack // 2 and sizes.free - sizes.reserved < max(sizes.log, slack)

    async def _measure(self, link: RedisClient) -> tuple[dict[str, Any], _Sizes]:
        info = await link.ask("", "INFO", "memory", "persistence")
        others = ("used_memory_startup", "mem_clients_normal", "mem_aof_buffer", "used_memory_scripts")
        in_memory = max(info["used_memory"] - sum(info.get(name, 0) for name in others), 0)

        def measure() -> _Sizes:
            disk = self._room
            size = disk.log()
            disk.data = min(in_memory, size)
            return _Sizes(disk.data, size, disk.free(), disk.held(), disk.reserved())

        return info, await asyncio.to_thread(measure)

    async def _rewrite(self, link: RedisClient, sizes: _Sizes) -> None:
        """Writes go on meanwhile, unless they would take the room that the new snapshot needs."""
        if sizes.free < sizes.data + self._room.slack and not await asyncio.to_thread(self._room.release):
            return
        before = (await link.ask("", "INFO", "persistence"))["aof_current_size"]
        paused = sizes.spare < _MIB
        if paused:
            await link.ask("", "CLIENT", "PAUSE", _PAUSE_MS, "WRITE")
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._room.moving()
        await link.ask("", "BGREWRITEAOF")
        cut_off_at = math.inf
        while _is_rewriting(info := await link.ask("", "INFO", "persistence")):
            self._room.moving()
            if paused := paused or info["aof_current_size"] - before > sizes.spare // 2:
                await link.ask("", "CLIENT", "PAUSE", _PAUSE_MS, "WRITE")
                cut_off_at = min(cut_off_at, time.monotonic() + _BACKUP_SECONDS)
            is_held_up = _waits_for_a_backup(info) and time.monotonic() > cut_off_at
            if is_held_up and await link.ask("", "CLIENT", "KILL", "TYPE", "replica"):
                log.warning(
                    "backup_cut_off", cause="the disk is too full for the server's log to wait longer"
                )
            await asyncio.sleep(0.02)
        if paused:
            await link.ask("", "CLIENT", "UNPAUSE")
        if info["aof_last_bgrewrite_status"] == "ok":
            self._retry_at = 0
            if rewrites := self._throttle.due("rewritten"):
                log.info("embedded_log_rewritten", rewrites=rewrites)
        elif self._throttle.due("failed"):
            log.warning("embedded_log_not_rewritten", see=str(self._folder / "server.log"))

    async def _limit_memory(self, link: RedisClient, sizes: _Sizes) -> None:
        """The budget follows `maxmemory`, so the server never takes more data than its disk can rewrite."""
        now = time.monotonic()
        self._stuck_since = min(self._stuck_since, now) if sizes.spare < 0 else math.inf
        # A claim that has shrunk is approached step by step, so that the server is never over its limit.
        claim = max(self._room.claim, disk_budget.needed(sizes.data * 4 // 5))
        most = disk_budget.data_within(min(claim, sizes.free + sizes.held + sizes.log))
        limit = memory_budget.maxmemory_for(most)
        if now - self._stuck_since > _STUCK_SECONDS:
            # It takes no new events, and sheds its history and its backlog until a rewrite fits.
            limit = max(sizes.free + sizes.held, 1)
            notices.post("disk_full", "failing", *await asyncio.to_thread(self.full))
        else:
            notices.withdraw("disk_full")
            limit = 0 if most > self._room.max_memory * _NEARLY else limit
        if abs(limit - self._maxmemory) > self._maxmemory // 20:
            await link.ask("", "CONFIG", "SET", "maxmemory", limit)
            self._maxmemory = limit

    def _survey(self) -> None:
        disk = self._room
        disk.survey()
        left = max(disk.free() - disk.reserved(), 0)
        most = disk_budget.data_within(disk.claim)
        self._warn(
            "disk_too_small",
            disk.claim < disk_budget.needed(disk.max_memory),
            f"The disk of {disk.data_dir} has {mib(disk.usable)} for the relay, so the embedded server "
            f"may keep only {mib(most)} of queue.max_memory.",
            f"Give the relay {mib(disk_budget.smallest_disk(disk.max_memory))} or more, "
            "or lower queue.max_memory.",
            # A limit that is far off costs nothing yet.
            "warning" if disk.usable < _SMALL_DISK_BYTES or disk.data > most // 2 else "note",
        )
        self._warn(
            "disk_filling",
            disk.spooled > max(left, LEAST_FREE_BYTES),
            f"The spool has filled over half of its room on the disk of {disk.data_dir}: "
            f"{mib(left)} is left. When that is gone, new events are refused.",
            "Mend what holds the backlog up, or enlarge the disk.",
        )
        copies = aof_repair.skipped_copies(self._folder)
        self._warn(
            "embedded_log_skipped",
            bool(copies),
            "Damage in the embedded server's log was skipped, so events may be lost. "
            f"What was skipped is in {copies[-1] if copies else ''}.",
            "Check the disk. Move that folder out of data_dir to end this warning.",
        )

    def _warn(
        self, kind: str, applies: bool, text: str, advice: str, level: notices.Level = "warning"
    ) -> None:
        if not applies:
            notices.withdraw(kind)
            return
        if not any(notice.code == kind for notice in notices.current()) and self._throttle.due(kind):
            log.warning(kind, cause=text, advice=advice)
        notices.post(kind, level, text, advice)
