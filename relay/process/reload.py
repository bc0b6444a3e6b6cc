"""Applies a changed configuration: on SIGHUP, and when the file or one that it names changes."""

import asyncio
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from relay import metrics, notices
from relay.config import Config, ConfigError
from relay.config.load import Loaded, Needs
from relay.logs import describe, log
from relay.process import last_good_config
from relay.process.load_config import load_config
from relay.secrets import scrub
from relay.tasks import wait_for_tick

_POLL_SECONDS = 1.0
_SETTLE_SECONDS = 0.3

Stamps = dict[Path, tuple[int, int, int] | None]
Apply = Callable[[Config, set[str]], None]
"""Gets the new configuration, and the destinations that name a file that has changed.

If it raises, it has changed nothing.
"""


class Reloader:
    def __init__(self, loaded: Loaded, needs: Needs, apply: Apply) -> None:
        self._started_with = loaded.config
        self._loaded, self._needs, self._apply = loaded, needs, apply
        self._applied = self._seen = _stamps((loaded.path, *loaded.files))
        self.asked = asyncio.Event()
        self.error: str | None = None
        """Why the file on disk is not the one in use."""

    def report(self) -> None:
        """Log what is doubtful in the configuration in use, and let status show that and no more."""
        notices.withdraw("config_warning")
        for number, warning in enumerate(self._loaded.warnings):
            log.warning("config_warning", cause=warning)
            text = f"The configuration has a warning: {warning.rstrip('.')}."
            advice = "Correct the file. `relay check` lists its warnings."
            notices.post("config_warning", "warning", text, advice, about=str(number))
        notices.withdraw("restart_needed")
        if fixed := ", ".join(_needs_restart(self._started_with, self._loaded.config)):
            log.warning("restart_needed", settings=fixed)
            text = f"These changed settings are not in use, because they need a restart: {fixed}."
            notices.post("restart_needed", "warning", text, "Restart the relay, or change them back.")

    async def keep_outline(self) -> None:
        """Let the operator's commands find this relay even if a later file is refused."""
        await asyncio.to_thread(last_good_config.keep, self._loaded.path, self._started_with.data_dir)

    async def run(self, stop: asyncio.Event) -> None:
        while True:
            asked = await wait_for_tick(self.asked, _POLL_SECONDS)
            if stop.is_set():
                return
            self.asked.clear()
            stamps = _stamps(self._seen)
            if not asked and stamps != self._seen:
                # Half of a file may be valid too, and lack routes.
                await asyncio.sleep(_SETTLE_SECONDS)
                asked = stamps == _stamps(self._seen)
            if asked:
                self._seen = stamps
                await self._reload(stop)

    async def _reload(self, stop: asyncio.Event) -> None:
        try:
            loaded = await asyncio.to_thread(load_config, self._loaded.path, self._needs)
            if stop.is_set():
                return
            stamps = _stamps((loaded.path, *loaded.files)) | self._seen
            changed = {path for path in loaded.files if stamps[path] != self._applied.get(path)}
            renew = {name for name, s in loaded.config.destinations.items() if changed & set(_paths_in(s))}
            self._apply(loaded.config, renew)
        except Exception as error:
            if isinstance(error, ConfigError):
                self._seen = _stamps(error.files) | self._seen
            self.error = scrub(str(error)) if isinstance(error, ConfigError) else describe(error)
            log.error("reload_refused", cause=self.error, effect="the earlier configuration stays in use")
        else:
            self._loaded, self.error = loaded, None
            self._applied = self._seen = {path: stamps[path] for path in (loaded.path, *loaded.files)}
            await self.keep_outline()
            log.info("reloaded", file=str(loaded.path))
            self.report()
        metrics.RELOADS.labels("refused" if self.error else "applied").inc()
        metrics.CONFIG_STALE.set(self.error is not None)


def _stamps(paths: Iterable[Path]) -> Stamps:
    """`stat` follows links, so the swap of a Kubernetes ConfigMap's `..data` link shows as a new inode."""
    stamps: Stamps = {}
    for path in paths:
        try:
            status = os.stat(path)
            stamps[path] = (status.st_ino, status.st_ctime_ns, status.st_size)
        except OSError:
            stamps[path] = None
    return stamps


def _paths_in(value: object) -> Iterable[Path]:
    if isinstance(value, Path):
        yield value
    for name in getattr(value, "__struct_fields__", ()):
        yield from _paths_in(getattr(value, name))


def _needs_restart(old: Config, new: Config) -> list[str]:
    pairs = {
        "listen": (old.listen, new.listen),
        "tls": (old.tls is None, new.tls is None),
        "admin.listen": (old.admin.listen, new.admin.listen),
        "data_dir": (old.data_dir, new.data_dir),
        "redis": (old.redis.fixed, new.redis.fixed),
        "limits.idle_timeout": (old.limits.idle_timeout, new.limits.idle_timeout),
    }
    return [name for name, (before, after) in pairs.items() if before != after]
