"""Which of GitLab's fields each of the relay's own comes from. Redaction follows these tables."""

from collections.abc import Iterator

from relay.events import JsonObject
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, DETECTION, PLACE, SUMMARY

_TIMES = {"first_at": "created_at", "last_at": "created_at"}
_BYTES = {key: f"details.custom_message.{key}" for key in ("written_bytes", "received_bytes")}
_COPIES = {
    SUMMARY: {"addresses": "ip_address", "first_id": "id", **_TIMES, **_BYTES},
    DETECTION: {"event_ids": "id", **_TIMES},
}
"""The values of GitLab's field, unchanged. A finding names the paths of its `group` and `values` itself."""

_NAMING = {
    "author": ("author_id", "author_name"),
    "target": ("target_id", "target_details"),
    "entity": ("entity_id", "entity_path"),
}
_ADDRESS = ("ip_address", "meta.remote_ip")


def copies(key: str, own: JsonObject) -> Iterator[tuple[JsonObject, str, str]]:
    """Each object and key in the relay's field `key` that holds values of GitLab's, and their path."""
    paths = _COPIES.get(key, {})
    if key == DETECTION:
        paths = paths | {"values": str(own.get("distinct"))}
        if type(group := own.get("group")) is dict:
            yield from ((group, path, path) for path in list(group))
    yield from ((own, name, path) for name, path in paths.items() if name in own)


def looked_up(key: str, streamed: JsonObject) -> dict[str | None, tuple[str, ...]]:
    """By name in the relay's field `key`, the paths that it would give away. None stands for all of it."""
    if key == PLACE:
        return {None: _ADDRESS}
    if key not in (AUTHOR, AFFECTED_USER):
        return {}
    roles = ["author", *(role for role in ("target", "entity") if streamed.get(f"{role}_type") == "User")]
    subject = "author" if key == AUTHOR or len(roles) == 1 else roles[1]
    # One person can be the author, the target and the entity at once.
    same = [role for role in roles if str(streamed.get(f"{role}_id")) == str(streamed.get(f"{subject}_id"))]
    paths = tuple(path for role in same for path in _NAMING[role])
    return {"username": paths, "email": (*paths, "details.author_email") if "author" in same else paths}
