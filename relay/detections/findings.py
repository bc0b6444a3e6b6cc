"""An incident as an event, and as status shows it."""

import re
import uuid

import msgspec

from relay.config.detections import Detection
from relay.config.field_names import MEANING_FIELDS
from relay.config.schema import Condition, Operators
from relay.detections.hits import Value, as_pattern
from relay.detections.window import Incident
from relay.events import Event, JsonObject
from relay.events.relay_fields import DETECTION
from relay.events.times import rfc3339
from relay.status import wording
from relay.store.detections import FindingView

_EXAMPLES = 10
_SPECIAL = re.compile(r"[^\w .:/@*-]")
_ONLY_FOR_STATUS = ("id", "query", "since")
_NOT_THE_GROUPS = ("source", "time", *MEANING_FIELDS)
"""No event has the first and the last as fields, and `time` is the mark of a log line."""


def finding_of(detection: Detection, incident: Incident) -> FindingView:
    counted, examples = incident.occurrences, incident.occurrences[:_EXAMPLES]
    first = min(counted, key=lambda one: one.received_ms)
    group = dict(zip(detection.by, incident.hit.group, strict=True))
    return FindingView(
        id=_id_of(detection.name, first.event_id),
        name=detection.name,
        severity=detection.severity,
        group=group,
        count=len(counted),
        first_at=rfc3339(counted[0].at_ms),
        last_at=rfc3339(counted[-1].at_ms),
        event_ids=[one.event_id for one in examples if one.event_id is not None],
        distinct=detection.distinct,
        values=[one.value for one in examples] if detection.distinct else None,
        query=_query(detection, group),
        since=rfc3339(first.received_ms),
    )


def _id_of(name: str, event_id: Value) -> str:
    """A second try makes the same. It holds nothing of the group, or a redacted value could be guessed."""
    return str(uuid.uuid4() if event_id is None else uuid.uuid5(uuid.NAMESPACE_OID, f"{name} {event_id}"))


def event_of(detection: Detection, finding: FindingView, source: str, received_ms: int) -> Event:
    """Its message holds nothing from events, so that redaction need not look into it."""
    window = wording.duration(max(detection.within, 1))
    fields: JsonObject = {
        "id": finding.id,
        "event_type": DETECTION,
        "created_at": finding.last_at,
        "details": {"custom_message": f"{detection.name}: {wording.counted(finding)} within {window}"},
        DETECTION: {k: v for k, v in msgspec.to_builtins(finding).items() if k not in _ONLY_FOR_STATUS},
    }
    for path, value in finding.group.items():
        if value is not None and path not in _NOT_THE_GROUPS:
            _put(fields, path.split("."), value)
    return Event(0, source, DETECTION, received_ms, msgspec.json.encode(fields))


def _put(fields: JsonObject, steps: list[str], value: object) -> None:
    """What is there already stays."""
    inner = fields.setdefault(steps[0], {} if steps[1:] else value)
    if steps[1:] and type(inner) is dict:
        _put(inner, steps[1:], value)


def _query(detection: Detection, group: dict[str, Value]) -> str:
    """A condition that a search cannot say is left out, so it may find more than was counted."""
    conditions = detection.match | {path: (as_pattern(v),) for path, v in group.items() if v is not None}
    if len(detection.unless) == 1:
        conditions |= {f"{path}!": condition for path, condition in detection.unless.items()}
    terms = [f"{path}={_typed(condition)}" for path, condition in conditions.items() if None not in condition]
    return " ".join([*terms, *([] if "event_type" in conditions else [f"event_type!={DETECTION}"])])


def _typed(condition: Condition) -> str:
    """Whatever a value holds, it stays one term."""
    if len(condition) == 1 and isinstance(text := condition[0], str) and not _SPECIAL.search(text):
        return text if re.fullmatch(r"\S+", text) else f'"{text}"'
    return f"[{','.join(map(_in_a_list, condition))}]"


def _in_a_list(choice: str | Operators | None) -> str:
    if isinstance(choice, Operators):
        given = {key: value for key, value in msgspec.structs.asdict(choice).items() if value is not None}
        return msgspec.json.encode(given, enc_hook=str).decode()
    escaped = _SPECIAL.sub(lambda found: f"\\U{ord(found[0]):08x}", str(choice))
    return '"' + escaped.replace(" ", r"\x20") + '"'
