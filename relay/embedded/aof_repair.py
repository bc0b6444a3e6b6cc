"""Makes the embedded server's log fit to load, while no server runs on it. All of it blocks.

An end that was never written whole was never confirmed either, so it is cut without asking. Any other
damage may hold confirmed events, and waits for an operator, who agrees by creating the file `CONSENT`.
"""

import contextlib
import os
import re
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

from relay import metrics, notices
from relay.embedded import aof
from relay.files import make_private_folder, open_private, sync_folder, write_all
from relay.logs import log
from relay.spool.disk_budget import DiskBudget

CONSENT = "skip-damage"
KEPT = "damaged"
NOTICE_SECONDS = 86400
_UNKNOWN_COMMAND = re.compile(r"unknown command '([^']*)'", re.IGNORECASE)
_SNAPSHOT_HEAD = re.compile(rb"REDIS\d{4}|VALKEY\d{3}")
_CHECKSUM_BYTES = 8
_COPY_SECONDS = 2.0


class DamageError(Exception):
    """The log stays as it is until an operator decides."""

    def __init__(self, text: str, advice: str) -> None:
        super().__init__(text)
        self.text, self.advice = text, advice


class _Damage(NamedTuple):
    where: str
    remedy: str
    """What `mend` does, and what that costs."""
    mend: Callable[[], Path]
    """Returns the folder in which it kept what it changed."""


class Repair:
    def __init__(self, folder: Path, room: DiskBudget) -> None:
        self._folder, self._room = folder, room
        self._log = folder / aof.FOLDER
        self._unknown: set[bytes] = set()
        self.refusal: str | None = None
        """What the last server said, if it ended before it had loaded the log."""
        self._damaged: dict[Path, int] | None = None
        self._latest: dict[Path, int] = {}
        self._changed = 0.0

    def prepare(self) -> None:
        """Raises DamageError, OSError. The whole log is read only after a refusal, or if it ends badly."""
        self._unknown.update(name.encode() for name in _UNKNOWN_COMMAND.findall(self.refusal or ""))
        while damage := self._of_files() or self._of_snapshot() or self._of_commands():
            self._with_consent(damage)
            self.refusal = ""
        self.refusal = None
        self._remove_leftovers()

    def is_waiting(self) -> bool:
        """Whether the log is damaged, and no operator has agreed to skip that or has put a copy there."""
        if self._damaged is None:
            return False
        if not (self._folder / CONSENT).exists():
            if (files := self._files()) != self._latest:
                self._latest, self._changed = files, time.monotonic()
            being_copied = time.monotonic() - self._changed < _COPY_SECONDS or not aof.listed(self._log)
            if files == self._damaged or being_copied:
                return True
        if self._files() != self._damaged:
            self.refusal = ""  # It was about other files.
        self._damaged = None
        return False

    def _files(self) -> dict[Path, int]:
        with contextlib.suppress(FileNotFoundError):
            return {path: path.stat().st_ctime_ns for path in self._log.glob("*")}
        return {}

    def _with_consent(self, damage: _Damage) -> None:
        consent = (self._folder / CONSENT).absolute()
        if not consent.exists():
            self._damaged = self._files()
            raise DamageError(
                f"The embedded server cannot start, because its log is damaged: {damage.where}. "
                "Nothing was cut. New events wait in the spool, and none are delivered.",
                f"Run `touch {shlex.quote(str(consent))}`. The relay then keeps the damaged part, "
                f"{damage.remedy}, and goes on without a restart. "
                "After that, `relay restore FILE` adds what a backup holds. "
                f"Or replace the folder {self._log} with a copy.",
            )
        kept = damage.mend()
        consent.unlink()
        metrics.DAMAGED.labels("server_log").inc()
        log.error("embedded_log_damage_skipped", where=damage.where, kept_in=str(kept))

    def _of_files(self) -> _Damage | None:
        """Without its manifest a server would start empty, and say nothing."""
        listed = aof.listed(self._log)
        snapshots = [path for path in aof.present(self._log, "base") if path.stat().st_size]
        written = [path for path in aof.present(self._log, "incr") if path.stat().st_size]
        if listed is None:
            new = not written and all(aof.number(path) == 1 for path in snapshots)
            if new and not (self._log / aof.MANIFEST).exists():
                return None
            where, whole = f"{aof.MANIFEST} is missing or unreadable", snapshots[-1:] + written
        else:
            whole = [p for p in listed if (p in snapshots if aof.is_snapshot(p) else p.exists())]
            last = max((aof.number(path) for path in listed if not aof.is_snapshot(path)), default=0)
            later = [path for path in written if aof.number(path) > last]
            if missing := [path.name for path in listed if path not in whole]:
                where = f"{missing[0]} is missing or empty"
            elif later:
                where = f"{aof.MANIFEST} does not list {later[0].name}"
            else:
                return None
            whole += later
        remedy = "loads the files that are there (the events of a missing one are lost)"
        return _Damage(f"in {self._log}, {where}", remedy, partial(self._relist, whole))

    def _of_snapshot(self) -> _Damage | None:
        listed, refusal = aof.listed(self._log) or [], self.refusal or ""
        snapshot = next(filter(aof.is_snapshot, listed), None)
        if snapshot is None or not (snapshot.name in refusal or "error in RDB" in refusal):
            return None
        with aof.opened(snapshot) as data:
            if _SNAPSHOT_HEAD.match(data) and "error in RDB" not in refusal:
                return None  # Another kind or version of server wrote it, and can read it.
        if "Wrong RDB checksum" in refusal:
            remedy = "loads the snapshot all the same (a damaged pack in it is set aside and reported)"
            return _Damage(f"{snapshot} fails its checksum", remedy, partial(self._unseal, snapshot))
        remedy = "leaves the snapshot out (the backlog, dead letters and history in it are lost)"
        rest = [path for path in listed if path != snapshot]
        return _Damage(f"{snapshot} cannot be read", remedy, partial(self._relist, rest))

    def _of_commands(self) -> _Damage | None:
        paths = [path for path in aof.listed(self._log) or () if not aof.is_snapshot(path)]
        if self.refusal is None and not (paths and _ends_badly(paths[-1])):
            return None
        for path in paths:
            with aof.opened(path) as data:
                gaps, size = list(aof.gaps(data, self._unknown)), len(data)
            if gaps and gaps[0].torn and path == paths[-1]:
                self._cut(path, gaps[0])
            elif gaps:
                skipped = sum(gap.end - gap.start for gap in gaps)
                where = f"{path} has {skipped:,} unreadable bytes from byte {gaps[0].start:,} of {size:,}"
                remedy = "skips only those bytes (events that they alone held are lost)"
                return _Damage(where, remedy, partial(self._skip, path, gaps, "skipped"))
        return None

    def _cut(self, path: Path, gap: aof.DamagedRange) -> None:
        kept, size = self._skip(path, [gap], "cut"), gap.end - gap.start
        log.warning("embedded_log_cut", file=str(path), at=gap.start, bytes=size, kept_in=str(kept))
        notices.post(
            "embedded_log_cut",
            "warning",
            f"The embedded server's log ended in {size:,} bytes of an unfinished write. "
            f"It was cut to the last whole transaction, and a copy is in {kept}.",
            "After a power cut or a crash nothing is lost, because that write was never confirmed. "
            "If there was neither, check the disk. Then delete the copy.",
            seconds=NOTICE_SECONDS,
        )

    def _skip(self, path: Path, gaps: list[aof.DamagedRange], why: str) -> Path:
        """The file is changed in place, which needs no room."""
        kept = self._keep(path, [(gap.start, gap.end) for gap in gaps], why)
        with path.open("r+b") as file:
            for start, end, _ in gaps:
                if end == path.stat().st_size:
                    file.truncate(start)
                else:
                    file.seek(start)
                    file.write(aof.comments(end - start))
            file.flush()
            os.fsync(file.fileno())
        return kept

    def _unseal(self, snapshot: Path) -> Path:
        """A checksum of zero is one that the server does not check."""
        size = snapshot.stat().st_size
        kept = self._keep(snapshot, [(size - _CHECKSUM_BYTES, size)], "skipped")
        with snapshot.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), bytes(_CHECKSUM_BYTES), size - _CHECKSUM_BYTES)
            os.fsync(file.fileno())
        return kept

    def _relist(self, paths: list[Path]) -> Path:
        self._room.hold(0)
        kept, manifest = self._new_folder("skipped"), self._log / aof.MANIFEST
        if manifest.exists():
            _write(kept / manifest.name, manifest.read_bytes())
        _write(self._folder / "temp-manifest", aof.manifest_of(paths))
        for path in {*aof.present(self._log, "base"), *aof.present(self._log, "incr")}.difference(paths):
            path.rename(kept / path.name)
        (self._folder / "temp-manifest").replace(manifest)
        if not paths:
            manifest.unlink()
        sync_folder(kept)
        sync_folder(self._log)
        return kept

    def _keep(self, path: Path, spans: Collection[aof.Span], why: str) -> Path:
        """Copy the whole file, or on a disk that cannot spare so much, the parts that will change."""
        whole = self._room.free() - path.stat().st_size > self._room.reserved()
        if not whole:
            self._room.hold(0)
        kept = self._new_folder(why)
        try:
            with aof.opened(path) as data:
                if whole:
                    _write(kept / path.name, data)
                for start, end in () if whole else spans:
                    # The name says where the bytes stood, so the zeros at their end need no room.
                    _write(kept / f"{path.name}.{start}-{end}", data[start:end].rstrip(b"\0"))
        except OSError:
            if why != "cut":  # On a disk without a free block, an unconfirmed write is not worth an outage.
                shutil.rmtree(kept, ignore_errors=True)
                raise
            log.warning("embedded_log_not_copied", cause="the disk is full")
        sync_folder(kept)
        return kept

    def _new_folder(self, why: str) -> Path:
        make_private_folder(self._folder / KEPT)
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        kept = tempfile.mkdtemp(prefix=f"{now}-{why}-", dir=self._folder / KEPT)
        sync_folder(self._folder / KEPT)
        return Path(kept)

    def _remove_leftovers(self) -> None:
        """What a rewrite leaves when its server dies: a temporary file, or a snapshot not yet listed."""
        leftovers = [*self._folder.glob("temp-*"), *self._log.glob("temp-*")]
        if snapshot := next(filter(aof.is_snapshot, aof.listed(self._log) or ()), None):
            leftovers += [p for p in aof.present(self._log, "base") if aof.number(p) > aof.number(snapshot)]
        for path in filter(Path.is_file, leftovers):
            log.info("embedded_leftover_removed", file=str(path), bytes=path.stat().st_size)
            path.unlink()


def skipped_copies(folder: Path) -> list[Path]:
    """One folder for each time that damage was skipped, until an operator removes it."""
    return sorted(folder.glob(f"{KEPT}/*-skipped-*"))


def _ends_badly(path: Path) -> bool:
    """A server would take zeros for the rest of a value, so this cannot be left to it."""
    with aof.opened(path) as data:
        return data[-2:] not in (b"", b"\r\n")


def _write(path: Path, data: aof.Data) -> None:
    with open(path, "wb", opener=open_private) as file:
        for start in range(0, len(data), 1 << 20):
            write_all(file.fileno(), data[start : start + (1 << 20)])
        os.fsync(file.fileno())
