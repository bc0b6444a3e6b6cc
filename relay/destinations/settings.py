"""Kinds of setting that several types of destination declare."""

from importlib.util import find_spec
from typing import Annotated

from relay.config.extras import missing_extra
from relay.config.schema import Format
from relay.config.values import Scalar, parse_size

JSON_FORMATS: tuple[Format, ...] = ("gitlab", "ocsf", "ecs", "audit_log")
_SMALLEST_EVENT_BYTES = 1000


def _event_size(text: str) -> int:
    if (size := parse_size(text)) < _SMALLEST_EVENT_BYTES:
        raise ValueError(f"must be at least {_SMALLEST_EVENT_BYTES} bytes, to hold who, what and when")
    return size


EventSize = Annotated[int, Scalar(_event_size)]
"""The bytes beyond which an event is shortened."""


def require_extra(extra: str, module: str) -> None:
    """Raise SettingError unless `module` is installed. It is not imported, which would slow the start."""
    try:
        found = find_spec(module)
    except ModuleNotFoundError:
        found = None
    if found is None:
        raise missing_extra("type", extra)
