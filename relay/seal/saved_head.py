"""The newest head that a worker has seen, kept in its `data_dir` for a Redis that comes back empty."""

import asyncio
import re
import uuid
from pathlib import Path

import msgspec

from relay.files import make_private_folder, open_private
from relay.logs import Throttle, log
from relay.store.seals import Head


class SavedHead:
    """It never raises. Redis has the head too, so a file that cannot be read or written stops nothing."""

    def __init__(self, data_dir: Path, seal_id: str) -> None:
        self._path, self._throttle = data_dir / "seals" / seal_id, Throttle(3600)
        self.head = self._read()

    async def keep(self, head: Head | None) -> None:
        if head is None or head == self.head:
            return
        try:
            await asyncio.to_thread(self._write, head)
            self.head = head
        except OSError as error:
            if self._throttle.due():
                log.warning("seal_head_not_kept", file=str(self._path), cause=error.strerror)

    def _read(self) -> Head | None:
        try:
            head = msgspec.json.decode(self._path.read_bytes(), type=Head)
        except (OSError, ValueError):
            return None
        return head if head.number > 0 and re.fullmatch("[0-9a-f]{64}", head.sha256) else None

    def _write(self, head: Head) -> None:
        make_private_folder(self._path.parent)
        draft = self._path.with_name(f".{uuid.uuid4().hex}")  # Two sealers overlap during a reload.
        try:
            with open(draft, "wb", opener=open_private) as file:
                file.write(msgspec.json.encode(head))
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
