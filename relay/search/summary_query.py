"""The search in an archive that finds the events which a summary counts."""

import json
import re
from collections.abc import Iterator

import msgspec

from relay.config import Config
from relay.config.destination import ARCHIVE_TYPES, Redact
from relay.events import Event, JsonObject
from relay.events.relay_fields import SUMMARY, SummaryFields
from relay.routing.rules import Rules

_QUOTABLE = re.compile(r"[^\"“”»…\0]+")


class SummaryQuery(msgspec.Struct):
    """As the parameters of `GET /api/search`."""

    archive: str
    q: str
    since: str
    until: str


def query_behind(event: Event, config: Config) -> SummaryQuery | None:
    """None for any other event, and if no archive keeps GitLab's events whole."""
    fields = event.fields()
    try:
        own = msgspec.convert(fields.pop(SUMMARY), SummaryFields)
    except (KeyError, ValueError):
        return None
    archives = {
        name: one
        for name, one in config.destinations.items()
        if one.type in ARCHIVE_TYPES and one.format in ("gitlab", "audit_log") and not one.summarize
    }
    if not archives:
        return None
    # A route may ask for a field that the summary lacks, so the routes only say which archive is likeliest.
    routed = Rules(config.routes).verdict(event.source, event.type, fields).to
    archive = min(archives, key=lambda name: (name not in routed, archives[name].redact != Redact()))
    shared = {key: value for key, value in fields.items() if key not in ("id", "created_at")}
    terms = list(_conditions({"source": event.source, **shared}))
    if own.addresses and "ip_address" not in shared and not any("]" in one for one in own.addresses):
        terms.append(f"ip_address={json.dumps([*own.addresses, {'exists': False}])}")
    return SummaryQuery(archive, " ".join(terms), own.first_at, own.last_at)


def _conditions(fields: JsonObject, above: str = "") -> Iterator[str]:
    """A value that cannot be typed is left out, so the search may find more but never less."""
    for key, value in fields.items():
        if type(value) is dict:
            yield from _conditions(value, f"{above}{key}.")
        elif type(value) in (str, int) and _QUOTABLE.fullmatch(str(value)):
            yield f'{above}{key}="{value}"'
