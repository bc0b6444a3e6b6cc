"""Structured logs on standard error: JSON, or readable lines on a terminal."""

import logging
import re
import sys
import time
from collections.abc import Hashable

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

from relay.secrets import scrub

log: structlog.stdlib.BoundLogger = structlog.get_logger()

# Control characters, line separators, bidirectional overrides and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """Spell out whatever a terminal would act on. The escapes are valid inside a JSON string too."""
    return _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def describe(error: BaseException) -> str:
    """One secret-free line for an exception."""
    if isinstance(error, BaseExceptionGroup):
        return describe(error.exceptions[0])
    text = scrub(str(error))
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


class Throttle:
    """Lets a recurring message through once in `seconds`. Keys must come from a bounded set."""

    def __init__(self, seconds: float = 10.0) -> None:
        self._seconds = seconds
        self._seen: dict[Hashable, tuple[float, int]] = {}

    def due(self, key: Hashable = None) -> int:
        """Return 0 to stay silent, else the number of occurrences that this message stands for."""
        now = time.monotonic()
        quiet_until, missed = self._seen.get(key, (now, 0))
        if now < quiet_until:
            self._seen[key] = (quiet_until, missed + 1)
            return 0
        self._seen[key] = (now + self._seconds, 0)
        return missed + 1


def _scrub_fields(_logger: WrappedLogger, _method: str, fields: EventDict) -> EventDict:
    return {key: scrub(value) if isinstance(value, str) else value for key, value in fields.items()}


def _disarm_fields(_logger: WrappedLogger, _method: str, fields: EventDict) -> EventDict:
    for key, value in fields.items():
        if isinstance(value, str):
            lines = value.split("\n") if key == "exception" else [value]
            fields[key] = "\n".join(map(inert, lines))
    return fields


def _drop_request_bytes(record: logging.LogRecord) -> bool:
    """aiohttp's report of a malformed request quotes it, token and all, once for every stranger."""
    error = record.exc_info[1] if record.exc_info else None
    return not type(error).__module__.startswith("aiohttp.http_exceptions")


def configure(level: str = "info", style: str = "auto") -> None:
    """Send this project's logs, and its libraries' warnings, to standard error."""
    readable = style == "text" or (style == "auto" and sys.stderr.isatty())
    shared: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="%H:%M:%S" if readable else "iso", utc=not readable),
        structlog.processors.format_exc_info,
        _scrub_fields,
    ]
    if readable:
        shared += [
            _disarm_fields,
            structlog.dev.ConsoleRenderer(
                colors=sys.stderr.isatty(), pad_event_to=0, exception_formatter=structlog.dev.plain_traceback
            ),
        ]
    else:
        shared.append(structlog.processors.JSONRenderer())
    structlog.configure(
        processors=shared,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _Stderr(),
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.addFilter(_drop_request_bytes)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *shared]
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)


class _Stderr:
    """A full disk or a closed pipe behind standard error must not stop the relay."""

    def msg(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except (OSError, ValueError):
            pass

    debug = info = warning = error = critical = exception = msg
