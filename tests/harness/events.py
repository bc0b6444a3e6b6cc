"""Events of our own making."""

import itertools
import json
import zlib

_ids = itertools.count(1)


def number_for(test):
    """Give a test the same ids on every run, whichever tests came before it."""
    global _ids
    _ids = itertools.count(10**9 + zlib.crc32(test.encode()) % 10**9)


def event(event_id=None, **fields):
    event_id = next(_ids) if event_id is None else event_id
    return {
        "id": event_id,
        "event_type": "repository_git_operation",
        "created_at": "2026-03-04T05:06:07.089Z",
        "author_id": 7,
        "author_name": "test.user",
        "entity_id": 29,
        "entity_type": "Project",
        "entity_path": "acme/app",
        "ip_address": "192.0.2.10",
        "target_id": 29,
        "target_type": "Project",
        "target_details": "app",
        "details": {
            "author_class": "User",
            "custom_message": {"protocol": "ssh", "action": "git-upload-pack"},
        },
        **fields,
    }


def events(count, **fields):
    return [event(**fields) for _ in range(count)]


def ids(items):
    return sorted(str(item["id"]) for item in items)


def read_ndjson(path):
    """The whole lines of a file that may be missing, or in the middle of a write."""
    return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]] if path.exists() else []
