"""Varied events of about 600 bytes, and the HTTP requests that carry them."""

import random
import string
import uuid
from collections.abc import Iterator, Sequence

import msgspec

from relay.events import JsonObject
from relay.events.catalog import listed_types
from relay.events.times import now_ms, rfc3339

TOKEN = "benchmark-token-0001"
SERIAL = b"@@@@@@@@@@@@"
"""Stands in each id. The generator puts the request's number there, so that no id repeats."""
GROUPS = 100
_DISTINCT_EVENTS = 20_000


def group_name(number: int) -> str:
    return f"group{number:02}"


def varied_events(count: int) -> Iterator[JsonObject]:
    """2,000 users and 5,000 projects; 60% Git operations, 25% job tokens, and the rest any listed type."""
    chance, types, started = random.Random(7), sorted(listed_types()), now_ms()

    def word() -> str:
        return "".join(chance.choices(string.ascii_lowercase, k=chance.randint(4, 9)))

    def address() -> str:
        return ".".join(str(chance.randint(1, 254)) for _ in range(4))

    users = [(chance.randint(1, 10**7), f"{word()} {word()}".title(), address()) for _ in range(2000)]
    projects = [(chance.randint(1, 10**8), group_name(n % GROUPS), word()) for n in range(5000)]
    for n in range(count):
        (author_id, author, ip), (project_id, group, project) = chance.choice(users), chance.choice(projects)
        kind = chance.random()
        message: object = f"Changed {word()} from {word()} to {word()}"
        event_type = "user_authenticated_using_job_token" if kind < 0.85 else chance.choice(types)
        if kind < 0.6:
            event_type = "repository_git_operation"
            action = chance.choice(["git-upload-pack"] * 4 + ["git-receive-pack"])
            message = {"protocol": chance.choice(["ssh", "http"]), "action": action}
        twice = {
            "author_name": author,
            "target_id": project_id,
            "target_type": "Project",
            "target_details": project,
            "ip_address": ip,
            "entity_path": f"{group}/{project}",
        }
        yield {
            "id": str(uuid.UUID(int=chance.getrandbits(128), version=4)),
            "author_id": author_id,
            "entity_id": project_id,
            "entity_type": "Project",
            "details": {"author_class": "User", "custom_message": message, **twice},
            **twice,
            "created_at": rfc3339(started + n * 3),
            "event_type": event_type,
        }


def requests(events_each: int, *, close: bool, numbered: bool = True) -> list[bytes]:
    """Whole requests. Without `numbered` each id is fully random, and a request may be sent only once."""
    events = list(varied_events(_DISTINCT_EVENTS))
    if numbered:
        for event in events:
            event["id"] = event["id"][: -len(SERIAL)] + SERIAL.decode()
    return carrying(events, events_each, close=close)


def carrying(events: Sequence[JsonObject], events_each: int, *, close: bool) -> list[bytes]:
    result = []
    for start in range(0, len(events), events_each):
        single = events[start] if events_each == 1 else None
        body = msgspec.json.encode(single or events[start : start + events_each])
        lines = [
            "POST /logs HTTP/1.1",
            "Host: 127.0.0.1",
            "Content-Type: application/json",
            f"Content-Length: {len(body)}",
            f"X-Gitlab-Event-Streaming-Token: {TOKEN}",
            *([f"X-Gitlab-Audit-Event-Type: {single['event_type']}"] if single else []),
            *(["Connection: close"] if close else []),
        ]
        result.append("\r\n".join([*lines, "", ""]).encode() + body)
    return result
