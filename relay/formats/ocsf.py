"""The Open Cybersecurity Schema Framework, version 1.8."""

import re
from collections.abc import Callable, Mapping
from functools import cache, lru_cache

import msgspec

from relay.events import Json, JsonObject
from relay.events.relay_fields import PLACE
from relay.events.shapes import TEST_FIELD
from relay.formats.additions import Additions
from relay.formats.translation import PRODUCT, VENDOR, Cut, Translation, encoded
from relay.meaning.classification import CLASSES, OTHER_ID, Classification
from relay.meaning.facts import Facts, Thing

VERSION = "1.8.0"

_CATEGORIES = {2: "Findings", 3: "Identity & Access Management", 6: "Application Activity"}
_STATUS_IDS = {"unknown": 0, "success": 1, "failure": 2}
_USER_TYPES: dict[str, JsonObject] = {
    "user": {"type_id": 1, "type": "User"},
    "agent": {"type_id": 4, "type": "Service"},
    "runner_token": {"type_id": 99, "type": "Runner Token"},
    "system": {"type_id": 3, "type": "System"},
    "deploy_key": {"type_id": 99, "type": "Deploy Key"},
    "deploy_token": {"type_id": 99, "type": "Deploy Token"},
    "unauthenticated": {"type_id": 0, "type": "Unknown"},
    "unknown": {"type_id": 0, "type": "Unknown"},
}
_PROTOCOL_IDS = {"Kerberos": 2, "OpenID": 4, "SAML": 5, "OAUTH 2.0": 6, "LDAP": 12}
_FACTOR_IDS = {"OTP": 7, "U2F": 9, "WebAuthn": 10, "Password": 11}
_SCOPE_OBSERVABLES: dict[str | None, JsonObject] = {
    "Group": {"name": "unmapped.entity_path", "type_id": 32, "type": "Group Object: name"},
    "Project": {"name": "unmapped.entity_path", "type_id": 38, "type": "Resource Details Object: name"},
}
_MAPPED = ("id", "created_at", "event_type", "author_name", "ip_address")
_FREE_TEXT = frozenset(
    f"metadata.{name}"
    for name in (
        *("correlation_uid", "log_name", "log_provider", "log_source", "source", "tenant_uid"),
        *("product.name", "product.uid", "product.vendor_name", "product.version"),
    )
)
_PRODUCT = {"name": PRODUCT, "vendor_name": VENDOR}
_NOT_NAMED = {"name": "unknown"}
_EMAIL = re.compile(r"[a-zA-Z0-9!#$%&'*+,./=?^_`{|}~-]+@[a-zA-Z0-9-]+\.[a-zA-Z0-9.-]+")
"""The schema refuses any other, such as a hashed one."""
_LOCATION = {
    "country_code": "country",
    "region": "region",
    "city": "city",
    "latitude": "lat",
    "longitude": "long",
}
_NETWORK = {"as_number": "number", "as_name": "name"}
_CONTINENTS = {
    "AF": "Africa",
    "AN": "Antarctica",
    "AS": "Asia",
    "EU": "Europe",
    "NA": "North America",
    "OC": "Oceania",
    "SA": "South America",
}

_encode = msgspec.json.encode


class Ocsf(Translation):
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._additions = Additions({_place(path, value): value for path, value in add.items()})

    def write(self, summary: Facts, fields: JsonObject, line: bytes) -> bytes:
        document = _document(summary, terse=False)
        if type(time := fields.get("created_at") or fields.get("time")) is str:
            document["metadata"]["original_time"] = time
        unmapped = document["unmapped"] = _unmapped(fields)
        for key, values in summary.own.items():
            if key not in unmapped:
                unmapped[key] = values.rendered("json", encoded)
        if line:
            document["raw_data"] = line.decode()
        return _encode(self._additions.set_in(document))

    def write_cut(self, summary: Facts, cut: Cut) -> bytes:
        document = _document(summary, terse=cut.terse)
        # The schema asks for kilobytes here.
        document["metadata"] |= {"is_truncated": True, "untruncated_size": -(-cut.size // 1000)}
        document["unmapped"] = _unmapped(cut.rest or {}) | {"relay_truncated": {"original_bytes": cut.size}}
        if not cut.terse:
            document["unmapped"] |= summary.own
        if summary.is_test:
            document["unmapped"][TEST_FIELD] = True
        return _encode(self._additions.set_in(document))


def _place(path: str, value: Json) -> str:
    """The schema refuses unknown keys and wrong types, so whatever it may not allow goes to `unmapped`."""
    if path == "metadata.labels":
        allowed = type(value) is list and all(type(label) is str for label in value)
    else:
        allowed = path.startswith("unmapped.") or (path in _FREE_TEXT and type(value) is str)
    return path if allowed else f"unmapped.{path}"


def _unmapped(fields: JsonObject) -> JsonObject:
    rest = fields.copy()
    for key in _MAPPED:
        rest.pop(key, None)
    return rest


def _document(facts: Facts, *, terse: bool) -> JsonObject:
    metadata: JsonObject = {"version": VERSION, "product": _PRODUCT, "event_code": facts.type}
    document = {"time": facts.time_ms, **_head(facts.classification, terse), "metadata": metadata}
    if facts.id:
        metadata["uid"] = facts.id
    if not terse:
        metadata["logged_time"] = facts.received_ms
        metadata["source"] = facts.source
    if facts.message:
        document["message"] = facts.message
    if not terse and facts.classification.activity == "other":
        document["activity_name"] = facts.type  # For 99, the schema asks for the source's own word.
    if facts.author and facts.author_kind != "unauthenticated":
        document["actor"] = {"user": _author(facts)}
    if facts.behind:
        _add_person_behind(facts.behind, document, terse=terse)
    if facts.ip:
        document["src_endpoint"] = {"ip": facts.ip}
    if facts.own:
        _add_own(facts, document)
    _CLASS_ATTRIBUTES[facts.classification.event_class](facts, document)
    if terse:
        document.pop("observables", None)
    return document


@cache
def _head(classification: Classification, terse: bool) -> JsonObject:
    uid, activity_id = classification.class_uid, classification.activity_id
    head: JsonObject = {
        "category_uid": uid // 1000,
        "class_uid": uid,
        "activity_id": activity_id,
        "type_uid": uid * 100 + activity_id,
        "severity_id": int(classification.severity),
        "status_id": _STATUS_IDS[classification.outcome],
    }
    if terse:
        return head
    class_name = CLASSES[classification.event_class].caption
    activity_name = classification.activity.replace("_", " ").title().replace("Mfa", "MFA")
    return head | {
        "category_name": _CATEGORIES[uid // 1000],
        "class_name": class_name,
        "activity_name": activity_name,
        "type_name": f"{class_name}: {activity_name}",
        "severity": classification.severity.name.title(),
        "status": classification.outcome.title(),
    }


def _add_own(facts: Facts, document: JsonObject) -> None:
    if counted := facts.counted:
        if "count" in counted:
            document["count"] = counted["count"]
        if period := facts.period():
            document["start_time"], document["end_time"] = period
            document["duration"] = period[1] - period[0]
    if facts.ip and PLACE in facts.own:
        document["src_endpoint"] |= facts.own[PLACE].rendered("ocsf", _location_and_network)


def _location_and_network(place: JsonObject) -> JsonObject:
    endpoint = {}
    location = {theirs: place[ours] for ours, theirs in _LOCATION.items() if ours in place}
    if continent := _CONTINENTS.get(place.get("continent_code", "")):
        location["continent"] = continent
    if location.keys() & {"country", "region", "city"}:  # The schema requires one of them.
        endpoint["location"] = encoded(location)
    if network := {theirs: place[ours] for ours, theirs in _NETWORK.items() if ours in place}:
        endpoint["autonomous_system"] = encoded(network)
    return endpoint


def _author(facts: Facts) -> JsonObject:
    return _named(facts.author) | _USER_TYPES[facts.author_kind]


def _add_person_behind(person: Thing, document: JsonObject, *, terse: bool) -> None:
    """An actor has one user. Whoever lent it the session is that session's issuer, and a tag says how."""
    document.setdefault("actor", {})["session"] = {"issuer": person.name or person.id or "unknown"}
    if not terse:
        tags = {person.type: person.name, f"{person.type}_id": person.id}
        document["metadata"]["tags"] = [
            {"name": name, "value": value} for name, value in tags.items() if value
        ]


def _add_scope(facts: Facts, document: JsonObject) -> None:
    """For the classes that have no attribute for a project or a group."""
    if (scope := facts.scope()) and scope.name:
        document["observables"] = [{**_SCOPE_OBSERVABLES[scope.type], "value": scope.name}]


def _named(thing: Thing | None) -> JsonObject:
    """Required objects need a name or a uid, even when the event gives neither."""
    if thing is None:
        return _NOT_NAMED
    named = {"uid": thing.id} if thing.id else {}
    if thing.name or not named:
        named["name"] = thing.name or "unknown"
    if thing.full_name:
        named["full_name"] = thing.full_name
    if thing.email and _is_email(thing.email):
        named["email_addr"] = thing.email
    return named


@lru_cache(maxsize=10_000)
def _is_email(text: str) -> bool:
    return bool(_EMAIL.fullmatch(text))


def _resource(thing: Thing) -> JsonObject:
    return thing.describe("uid", "name") if thing.id or thing.name else _NOT_NAMED


def _subject(facts: Facts) -> Thing:
    """The target. GitLab names a project by its full path only as the entity, so that is preferred."""
    target, entity = facts.target, facts.entity
    same = (target.type, target.id) == (entity.type, entity.id) and entity.name
    return entity if same or not target else target


def _account_change(facts: Facts, document: JsonObject) -> None:
    document["user"] = _named(facts.affected_user())
    _add_scope(facts, document)
    if facts.role == "admin":
        document["user"] = document["user"] | {"type_id": 2, "type": "Admin"}


def _authentication(facts: Facts, document: JsonObject) -> None:
    activity = facts.classification.activity
    user = facts.affected_user()
    if facts.author and (activity == "logon" or user is None):
        document["user"] = _author(facts)
    else:
        document["user"] = _named(user)
    _add_scope(facts, document)
    document["service"] = {"name": PRODUCT}
    if activity == "account_switch":
        document["account_switch_type_id"] = 2  # Impersonate
    if how := facts.sign_in:
        if how.protocol:
            document["auth_protocol_id"] = _PROTOCOL_IDS.get(how.protocol, OTHER_ID)
            document["auth_protocol"] = how.protocol
        if how.factor:
            document["is_mfa"] = how.is_mfa
            document["auth_factors"] = [
                {"factor_type_id": _FACTOR_IDS[how.factor], "factor_type": how.factor}
            ]


def _entity_management(facts: Facts, document: JsonObject) -> None:
    subject = _subject(facts)
    entity = document["entity"] = dict(_resource(subject))
    if (scope := facts.scope()) and scope is not subject:
        entity["group"] = _resource(scope)
    if user := facts.affected_user():
        entity["user"] = _named(user)
    if facts.role:
        entity["data"] = {"role": facts.role}


def _user_access(facts: Facts, document: JsonObject) -> None:
    document["user"] = _named(facts.affected_user())
    document["privileges"] = [facts.role or "unknown"]
    if facts.entity and facts.entity.type != "User":
        document["resources"] = [_resource(facts.entity)]


def _group_management(facts: Facts, document: JsonObject) -> None:
    group = facts.group()
    document["group"] = _named(group)
    if user := facts.affected_user():
        document["user"] = _named(user)
    if facts.role:
        document["privileges"] = [facts.role]
    for thing in (facts.entity, facts.target):
        is_group = group is not None and (thing.type, thing.id) == (group.type, group.id)
        if thing and not is_group and thing.type not in (None, "User"):
            document.setdefault("resource", _resource(thing))


def _web_resources_activity(facts: Facts, document: JsonObject) -> None:
    resources = document["web_resources"] = _resources(facts)
    git = {"verb": facts.git_verb, "action": facts.git_action, "protocol": facts.git_protocol}
    if known := {key: value for key, value in git.items() if value}:
        resources[0] = resources[0] | {"data": known}
    document["metadata"]["profiles"] = ["host"]  # Only this profile gives the class an `actor`.


def _api_activity(facts: Facts, document: JsonObject) -> None:
    document["api"] = {"operation": facts.type}
    document["resources"] = _resources(facts)
    document.setdefault("actor", {"user": _NOT_NAMED})
    document.setdefault("src_endpoint", _NOT_NAMED)


def _detection_finding(facts: Facts, document: JsonObject) -> None:
    detection = facts.counted
    info = document["finding_info"] = {"uid": facts.id or "unknown"}
    if name := detection.get("name"):
        info["title"] = name
    document["is_alert"], document["status_id"] = True, 1  # A finding's status is its triage: New.
    if "status" in document:  # It is not terse.
        document["status"] = "New"
        info["analytic"] = {"name": name or "unknown", "type_id": 1, "type": "Rule"}
        if period := facts.period():
            info["first_seen_time"], info["last_seen_time"] = period
    if ids := detection.get("event_ids"):
        info["related_events"] = [{"uid": uid} for uid in ids]
    if "src_endpoint" in document:  # The class has an address only as evidence.
        document["evidences"] = [{"src_endpoint": document.pop("src_endpoint")}]
    if facts.entity or facts.target:
        document["resources"] = _resources(facts)
    document["metadata"]["profiles"] = ["host"]  # Only this profile gives the class an `actor`.


def _resources(facts: Facts) -> list[JsonObject]:
    subject = _subject(facts)
    if subject is not facts.entity and facts.entity:
        return [_resource(subject), _resource(facts.entity)]
    return [_resource(subject)]


_CLASS_ATTRIBUTES: dict[str, Callable[[Facts, JsonObject], None]] = {
    "account_change": _account_change,
    "authentication": _authentication,
    "entity_management": _entity_management,
    "user_access": _user_access,
    "group_management": _group_management,
    "web_resources_activity": _web_resources_activity,
    "api_activity": _api_activity,
    "detection_finding": _detection_finding,
}
