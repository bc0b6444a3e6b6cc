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


FIRST_AT, FIRST_MS = "2026-03-04T04:59:07.089Z", CREATED_MS - 420_000
LOOKED_UP = {
    "relay_author": {
        "username": "mholt",
        "looked_up_at": CREATED_AT,
        "state": "active",
        "bot": False,
        "email": "mira@acme.example",
    },
    "relay_affected_user": {
        "username": "nhaddad",
        "looked_up_at": CREATED_AT,
        "state": "blocked",
        "bot": False,
        "email": "noor@acme.example",
    },
    "relay_place": {
        "country_code": "SE",
        "country": "Sweden",
        "region": "Östergötland",
        "city": "Linköping",
        "continent_code": "EU",
        "latitude": 58.4167,
        "longitude": 15.6167,
        "as_number": 29518,
        "as_name": "Bredband2",
    },
}
GROUP = {"author_id": 12, "author_name": "Mira Holt", "ip_address": "203.0.113.9"}


def enriched(event_type="member_created", **changes):
    target = {"target_type": "User", "target_id": 7, "target_details": "Noor Haddad"}
    return event(event_type, **target | LOOKED_UP | changes)


def summary(group=None, **changes):
    usual = GROUP | {"entity_path": "acme/billing", "details": {"custom_message": {"verb": "clone"}}}
    counted = {"count": 149, "first_at": FIRST_AT, "last_at": CREATED_AT, "first_id": 4711}
    counted |= {
        "addresses": ["203.0.113.9", "10.20.0.7"],
        "written_bytes": 5_000_000_000,
        "received_bytes": 900,
    }
    head = {"id": "s1", "created_at": CREATED_AT, "event_type": "repository_git_operation"}
    return event_of(head | (usual if group is None else group) | {"relay_summary": counted | changes})


def finding(group=GROUP, **changes):
    found = {"name": "mass-cloning", "severity": "medium", "group": group, "count": 50}
    found |= {"first_at": FIRST_AT, "last_at": CREATED_AT, "event_ids": [4711, "e2"]}
    found |= {"distinct": "entity_path", "values": ["acme/billing", "acme/web"]}
    head = {"id": "f1", "created_at": CREATED_AT, "event_type": "relay_detection"}
    details = {"details": {"custom_message": "mass-cloning: 50 in 20m"}}
    flat = {path: value for path, value in group.items() if "." not in path}
    return event_of(head | flat | details | {"relay_detection": found | changes})
