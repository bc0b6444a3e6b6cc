"""Every kind of counter in a shard's `state` hash. `equations.py` says which of them must add up."""

from collections.abc import Callable, Iterable
from enum import StrEnum
from typing import NewType

StatField = NewType("StatField", str)
_RESTORED, _LEFT_OUT = True, False


class Stat(StrEnum):
    """The stored name, how two values merge, and whether a restore takes a backup's value over."""

    merge: Callable[[Iterable[int]], int]
    restored: bool

    def __new__(cls, name: str, merge: Callable[[Iterable[int]], int], restored: bool) -> "Stat":
        member = str.__new__(cls, name)
        member._value_, member.merge, member.restored = name, merge, restored
        return member

    def of(self, name: str) -> StatField:
        return StatField(f"{self}:{name}")

    # By source.
    RECEIVED = "received", sum, _RESTORED
    CARRIED_IN = "carried_in", sum, _RESTORED
    REPEATED = "repeated", sum, _RESTORED
    UNROUTED = "unrouted", sum, _RESTORED
    ROUTED = "routed", sum, _RESTORED
    UNPARSED = "unparsed", sum, _RESTORED
    LAST_MS = "last_ms", max, _RESTORED
    # By source, about GitLab's saved events (`seen_events.py`).
    SCREENED = "screened", sum, _RESTORED
    FETCHED = "fetched", sum, _RESTORED
    STREAM_MISSED = "stream_missed", sum, _RESTORED
    STREAM_LATE = "stream_late", sum, _RESTORED
    STREAM_MISSED_MS = "stream_missed_ms", max, _RESTORED
    STREAM_MISSED_CREATED_MS = "stream_missed_created_ms", max, _RESTORED
    CANARY_CREATED_MS = "canary_created_ms", max, _RESTORED
    CANARY_RECEIVED_MS = "canary_received_ms", max, _RESTORED
    RECORD_TRIMMED_MS = "record_trimmed_ms", max, _RESTORED
    # By destination.
    ROUTED_TO = "routed_to", sum, _RESTORED
    REPLAYED = "replayed", sum, _RESTORED
    REDRIVEN = "redriven", sum, _RESTORED
    COPIES = "copies", sum, _RESTORED
    MOVED = "moved", sum, _RESTORED
    RENAMED_MS = "renamed_ms", max, _RESTORED  # By `new:old`.
    CARRIED = "carried", sum, _RESTORED
    DELIVERED = "delivered", sum, _RESTORED
    ALREADY_THERE = "already_there", sum, _RESTORED
    CAVEAT = "caveat", sum, _RESTORED
    CAVEAT_MS = "caveat_ms", max, _RESTORED
    UNENRICHED = "unenriched", sum, _RESTORED
    SKIPPED = "skipped", sum, _RESTORED
    SKIPPED_FROM_MS = "skipped_from_ms", min, _RESTORED
    SKIPPED_UNTIL_MS = "skipped_until_ms", max, _RESTORED
    PURGED = "purged", sum, _RESTORED
    DEAD_PURGED = "dead_purged", sum, _RESTORED
    SPOOLED = "spooled", sum, _RESTORED
    UNSPOOLED = "unspooled", sum, _RESTORED
    SPOOL_COPIES = "spool_copies", sum, _RESTORED
    SPOOL_CARRIED = "spool_carried", sum, _RESTORED
    SPOOL_MISSING = "spool_missing", sum, _RESTORED
    PRESUMED = "presumed", sum, _LEFT_OUT
    PURGES = "purges", sum, _LEFT_OUT  # Or a restore would make the spools discard their events.
    PURGED_MS = "purged_ms", max, _LEFT_OUT
    # By destination, about summaries: held_back + replay_held_back = in_groups + in_summaries.
    HELD_BACK = "held_back", sum, _RESTORED
    REPLAY_HELD_BACK = "replay_held_back", sum, _RESTORED
    IN_GROUPS = "in_groups", sum, _RESTORED
    IN_SUMMARIES = "in_summaries", sum, _RESTORED
    SUMMARIES = "summaries", sum, _RESTORED
    SAVED_BYTES = "saved_bytes", sum, _RESTORED
    GROUP_BYTES = "group_bytes", sum, _RESTORED
    # By lane. A restore counts the sizes anew. `lost` also stands alone, as a total.
    ENTRIES = "entries", sum, _LEFT_OUT
    EVENTS = "events", sum, _LEFT_OUT
    BYTES = "bytes", sum, _LEFT_OUT
    PACKED = "packed", sum, _LEFT_OUT
    COUNTED = "counted", sum, _LEFT_OUT
    LOST = "lost", sum, _RESTORED
    SPOOL_LOST = "spool_lost", sum, _RESTORED
    # By lane or stream, while a recount is under way (`recount.lua`).
    RECOUNT_FOREIGN = "recount_foreign", sum, _LEFT_OUT
    RECOUNT_ENTRIES = "recount_entries", sum, _LEFT_OUT
    RECOUNT_EVENTS = "recount_events", sum, _LEFT_OUT
    RECOUNT_BYTES = "recount_bytes", sum, _LEFT_OUT
    RECOUNT_AT = "recount_at", sum, _LEFT_OUT
    RECOUNT_NUMBER = "recount_number", sum, _LEFT_OUT
    # By route (`match_counts.py`), and by missed period (`missed_periods.py`).
    MATCHED = "matched", sum, _RESTORED
    MISSED = "missed", sum, _RESTORED
    MISSED_FROM_MS = "missed_from_ms", min, _RESTORED
    MISSED_UNTIL_MS = "missed_until_ms", max, _RESTORED
    FILLED_MS = "filled_ms", max, _RESTORED
    # By detection. A loss is by `name:kind` (`detections.py`).
    DETECTION_MATCHED = "detection_matched", sum, _RESTORED
    FINDINGS = "findings", sum, _RESTORED
    DETECTION_LOST = "detection_lost", sum, _RESTORED
    DETECTION_LOST_MS = "detection_lost_ms", max, _RESTORED
    # Of the whole shard.
    MATCHES_COVER = "matches_cover", sum, _RESTORED
    MATCHES_FROM_MS = "matches_from_ms", min, _RESTORED
    HARMED_MS = "harmed_ms", max, _RESTORED
    SPOOL_LOST_MS = "spool_lost_ms", max, _RESTORED
    HARM_ACCEPTED_MS = "harm_accepted_ms", max, _RESTORED
    HISTORY_TRIMMED_MS = "history_trimmed_ms", max, _RESTORED
    QUEUED = "queued", sum, _LEFT_OUT
    ADMITTED = "admitted", sum, _LEFT_OUT
    MIRROR = "mirror", sum, _LEFT_OUT
    FOREIGN = "foreign", sum, _LEFT_OUT
    FOREIGN_CARRIED = "foreign_carried", sum, _LEFT_OUT
    SPOOL_FOREIGN = "spool_foreign", sum, _LEFT_OUT
    BOOKINGS = "bookings", sum, _LEFT_OUT
    MARKS_SINCE_MS = "marks_since_ms", max, _LEFT_OUT
    KEEP_RECEIPTS_MS = "keep_receipts_ms", max, _LEFT_OUT


_BY_NAME = {stat.value: stat for stat in Stat}


def stat_of(field: str) -> Stat | None:
    """None for a field that a later release wrote."""
    return _BY_NAME.get(field.partition(":")[0])
