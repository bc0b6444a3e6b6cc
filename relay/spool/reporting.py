"""Tells the log and `relay status` what has happened to a spool's files."""

from collections.abc import Mapping
from pathlib import Path

from relay import metrics, notices
from relay.logs import Throttle, log
from relay.spool.lane import Lane
from relay.store.core import keys

_LOSS_SHOWN_SECONDS = 86_400
_REPAIR_SHOWN_SECONDS = 3_600


class Reporter:
    def __init__(self, root: Path) -> None:
        self._root, self._about = root, str(root)
        self._lost: dict[str, int] = {}
        self._repairs = (0, 0)
        self._throttle = Throttle(60)

    def losses(self, lanes: Mapping[str, Lane]) -> None:
        lost = {name: lane.lost for name, lane in lanes.items() if lane.lost}
        if lost == self._lost:
            return
        for name, count in lost.items():
            if (more := count - self._lost.get(name, 0)) > 0:
                metrics.DAMAGED.labels("spool_lost").inc()
                log.error("spool_lost", lane=name, **{_noun(name) + "s": more})
        self._lost = lost
        if not lost:
            notices.withdraw("spool_lost", self._about)
            return
        amounts = " and ".join(_amount(name, count) for name, count in lost.items())
        text = f"The spool in {self._root} lost {amounts}: its files were deleted or damaged."
        advice = (
            "Find what changes that folder. Files that you put back are delivered. "
            "Events for a destination can also be sent again from the history, with `relay replay`."
        )
        notices.post("spool_lost", "failing", text, advice, about=self._about, seconds=_LOSS_SHOWN_SECONDS)

    def repairs(self, lanes: Mapping[str, Lane], reclaimed: int) -> None:
        """`reclaimed` counts the times that the folder or its lock had to be made again."""
        saved = {name: lane.saved for name, lane in lanes.items() if lane.saved}
        if (repairs := (reclaimed, sum(saved.values()))) == self._repairs:
            return
        self._repairs = repairs
        log.warning("spool_restored", folder=str(self._root), saved=saved)
        text = f"Files of the spool in {self._root} were deleted while in use, and were made again."
        if saved:
            text += f" That saved {' and '.join(_amount(name, count) for name, count in saved.items())}."
        advice = "Find what deletes them, such as a cleanup job. The relay can save only open files."
        notices.post(
            "spool_restored", "warning", text, advice, about=self._about, seconds=_REPAIR_SHOWN_SECONDS
        )

    def unreadable(self, causes: Mapping[Path, str]) -> None:
        if not causes:
            notices.withdraw("spool_unreadable", self._about)
            return
        path, cause = next(iter(causes.items()))
        if self._throttle.due():
            log.error("spool_unreadable", file=str(path), cause=cause, files=len(causes))
        others = f" The same goes for {len(causes) - 1} more." if len(causes) > 1 else ""
        text = f"The spool cannot use {path}: {cause}.{others}"
        advice = "Check its owner, its permissions and the disk. The relay keeps trying meanwhile."
        notices.post("spool_unreadable", "failing", text, advice, about=self._about)

    def close(self) -> None:
        for kind in ("spool_lost", "spool_restored", "spool_unreadable"):
            notices.withdraw(kind, self._about)


def _noun(lane: str) -> str:
    return "request" if lane == keys.INBOX else "event"


def _amount(lane: str, count: int) -> str:
    whose = "" if lane == keys.INBOX else f" for {keys.destination_of(lane)}"
    return f"{count:,} {_noun(lane)}{'' if count == 1 else 's'}{whose}"
