"""Events to format."""

import json

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from relay.events import Event
from relay.events.catalog import known_types
from relay.events.decode import decode

FORMATS = ("gitlab", "ocsf", "ecs", "cef", "leef")
CREATED_AT = "2026-03-04T05:06:07.089Z"
CREATED_MS = 1_772_600_767_089
RECEIVED_MS = 1_800_000_000_000
PUSH = {"custom_message": {"protocol": "ssh", "action": "git-receive-pack"}}
FETCH = {"custom_message": {"protocol": "http", "action": "git-upload-pack"}}


def fields(event_type="project_created", **changes):
    return {
        "id": 4711,
        "author_id": 12,
        "author_name": "Mira Holt",
        "entity_id": 29,
        "entity_type": "Project",
        "entity_path": "acme/billing",
        "target_id": 29,
        "target_type": "Project",
        "target_details": "billing",
        "ip_address": "203.0.113.9",
        "details": {"custom_message": "Something happened"},
        "created_at": CREATED_AT,
        "event_type": event_type,
    } | changes


def received(body, header_type=""):
    """The event that the router makes of a request body."""
    [(event_type, line, _, cause)] = decode(body, header_type)
    return Event(1, "main", event_type, RECEIVED_MS, line, cause is not None)


def event_of(value):
    return received(json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode())


def event(event_type="project_created", **changes):
    return event_of(fields(event_type, **changes))


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
    )


awkward_text = st.lists(
    st.sampled_from([*'\n\r\t\x00\x1b\x7f\x85\u2028|=\\" aé😀', " suser=", "\tusrName=", "\\n", "CEF:0|"]),
    max_size=12,
).map("".join)

ODD_VALUES = [
    *(None, True, False, 0, -1, -3, 1.5, 10**30, "", " ", "User", "Group", "DeployKey", "Owner", "false"),
    *("user_access", "::1", "fe80::1%eth0", "1.2.3.4\0", "a|b=c\\\n\t\x85", "é" * 9000, "=" * 300),
    *("\x01" * 300, [], {}, [1, "a"], {"a": {"b": [None]}}, {"action": [], "protocol": {}}),
    PUSH["custom_message"],
]
ODD_TYPES = [
    *("audit_operation", "repository_git_operation", "member_created", "member_updated", "user_blocked"),
    *("user_impersonation", "user_admin_status_updated", "project_group_link_created", "ai_tool_invoked"),
    *("authenticated_with_ldap", "webhook_created", "a|b=c\\\n", "___", "x" * 3000),
]
_DETAILS = "custom_message author_class author_name failed_login with add remove change from to as ip_address"


def odd_event(random):
    """Any field may be absent, or hold any type."""
    odd = {key: random.choice(ODD_VALUES) for key in fields() if random.random() < 0.5}
    usual = {key: value for key, value in fields().items() if random.random() < 0.7}
    if random.random() < 0.8:
        odd["details"] = {key: random.choice(ODD_VALUES) for key in random.sample(_DETAILS.split(), 3)}
    return event_of(usual | odd | {"event_type": random.choice(ODD_TYPES)})


def one_of_each_type():
    return [event(name) for name in sorted(known_types())]
