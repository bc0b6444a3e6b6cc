"""The Open Cybersecurity Schema Framework, version 1.8."""

from collections.abc import Callable, Mapping
from functools import cache

import msgspec

from relay.events import Json, JsonObject
from relay.formats.additions import Additions
from relay.formats.classification import CLASSES, Classification
from relay.formats.summary import Summary, Thing
from relay.formats.translation import PRODUCT, VENDOR, Cut, Translation

VERSION = "1.8.0"

_CATEGORIES = {3: "Identity & Access Management", 6: "Application Activity"}
_STATUS_IDS = {"unknown": 0, "success": 1, "failure": 2}
_USER_TYPES: dict[str, JsonObject] = {
    "user": {"type_id": 1, "type": "User"},
    "system": {"type_id": 3, "type": "System"},
    "deploy_key": {"type_id": 99, "type": "Deploy Key"},
    "deploy_token": {"type_id": 99, "type": "Deploy Token"},
    "unauthenticated": {"type_id": 0, "type": "Unknown"},
    "unknown": {"type_id": 0, "type": "Unknown"},
}
_SIGN_IN_METHODS: dict[str, JsonObject] = {
    "authenticated_with_group_saml": {"auth_protocol_id": 5, "auth_protocol": "SAML"},
    "authenticated_with_oauth": {"auth_protocol_id": 6, "auth_protocol": "OAUTH 2.0"},
    "authenticated_with_ldap": {"auth_protocol_id": 12, "auth_protocol": "LDAP"},
    "authenticated_with_two_factor": {"is_mfa": True},
    "login_failed_with_otp_authentication": {"is_mfa": True},
}
_PRIVILEGES = {
    "user_admin_status_updated": "admin",
    "user_auditor_status_updated": "auditor",
    "user_can_create_group_updated": "can_create_group",
    "user_enable_admin_mode": "admin_mode",
}
_MAPPED = frozenset(("id", "created_at", "event_type", "author_name", "ip_address"))
_FREE_TEXT = frozenset(
    f"metadata.{name}"
    for name in (
        *("correlation_uid", "log_name", "log_provider", "log_source", "source", "tenant_uid"),
        *("product.name", "product.uid", "product.vendor_name", "product.version"),
    )
)
_PRODUCT = {"name": PRODUCT, "vendor_name": VENDOR}
_NOT_NAMED = {"name": "unknown"}

_encode = msgspec.json.encode


class Ocsf(Translation):
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._additions = Additions({_place(path, value): value for path, value in add.items()})

    def write(self, summary: Summary, fields: JsonObject, line: bytes) -> bytes:
        document = _document(summary, terse=False)
        if type(fields.get("created_at")) is str:
            document["metadata"]["original_time"] = fields["created_at"]
        document["unmapped"] = _unmapped(fields)
        document["raw_data"] = line.decode()
        return _encode(self._additions.set_in(document))

    def write_cut(self, summary: Summary, cut: Cut) -> bytes:
        document = _document(summary, terse=cut.terse)
        # The schema asks for kilobytes here.
        document["metadata"] |= {"is_truncated": True, "untruncated_size": -(-cut.size // 1000)}
        document["unmapped"] = _unmapped(cut.rest or {}) | {"relay_truncated": {"original_bytes": cut.size}}
        return _encode(self._additions.set_in(document))


def _place(path: str, value: Json) -> str:
    """The schema refuses unknown keys and wrong types, so whatever it may not allow goes to `unmapped`."""
    if path == "metadata.labels":
        allowed = type(value) is list and all(type(label) is str for label in value)
    else:
        allowed = path.startswith("unmapped.") or (path in _FREE_TEXT and type(value) is str)
    return path if allowed else f"unmapped.{path}"


def _unmapped(fields: JsonObject) -> JsonObject:
    return {key: value for key, value in fields.items() if key not in _MAPPED}


def _document(summary: Summary, *, terse: bool) -> JsonObject:
    metadata: JsonObject = {"version": VERSION, "product": _PRODUCT, "event_code": summary.type}
    document = {"time": summary.time_ms, **_head(summary.classification, terse), "metadata": metadata}
    if summary.id:
        metadata["uid"] = summary.id
    if not terse:
        metadata["logged_time"] = summary.received_ms
        metadata["source"] = summary.source
    if summary.message:
        document["message"] = summary.message
    if summary.author:
        document["actor"] = {"user": _author(summary)}
    if summary.ip:
        document["src_endpoint"] = {"ip": summary.ip}
    _CLASS_ATTRIBUTES[summary.classification.event_class](summary, document)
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


def _author(summary: Summary) -> JsonObject:
    return _named(summary.author) | _USER_TYPES[summary.author_kind]


def _named(thing: Thing | None) -> JsonObject:
    """Required objects need a name or a uid, even when the event gives neither."""
    return thing.describe("uid", "name", typed=False) if thing else _NOT_NAMED


def _resource(thing: Thing) -> JsonObject:
    return thing.describe("uid", "name") if thing else _NOT_NAMED


def _subject(summary: Summary) -> Thing:
    """The target. GitLab names a project by its full path only as the entity, so that is preferred."""
    target, entity = summary.target, summary.entity
    same = (target.type, target.id) == (entity.type, entity.id) and entity.name
    return entity if same or not target else target


def _account_change(summary: Summary, document: JsonObject) -> None:
    document["user"] = _named(summary.affected_user())


def _authentication(summary: Summary, document: JsonObject) -> None:
    activity = summary.classification.activity
    user = summary.affected_user()
    if summary.author and (activity == "logon" or user is None):
        document["user"] = _author(summary)
    else:
        document["user"] = _named(user)
    document["service"] = {"name": PRODUCT}
    if activity == "account_switch":
        document["account_switch_type_id"] = 2  # Impersonate
    document.update(_SIGN_IN_METHODS.get(summary.type, ()))


def _entity_management(summary: Summary, document: JsonObject) -> None:
    document["entity"] = _resource(_subject(summary))


def _user_access(summary: Summary, document: JsonObject) -> None:
    document["user"] = _named(summary.affected_user())
    document["privileges"] = [_PRIVILEGES.get(summary.type) or summary.role or "unknown"]
    if summary.entity and summary.entity.type != "User":
        document["resources"] = [_resource(summary.entity)]


def _group_management(summary: Summary, document: JsonObject) -> None:
    group = summary.group()
    document["group"] = _named(group)
    if user := summary.affected_user():
        document["user"] = _named(user)
    if summary.role:
        document["privileges"] = [summary.role]
    if summary.classification.activity.endswith("_privileges"):
        for thing in (summary.entity, summary.target):
            if thing and thing is not group and thing is not user:
                document.setdefault("resource", _resource(thing))


def _web_resources_activity(summary: Summary, document: JsonObject) -> None:
    document["web_resources"] = _resources(summary)
    document["metadata"]["profiles"] = ["host"]  # Only this profile gives the class an `actor`.


def _api_activity(summary: Summary, document: JsonObject) -> None:
    document["api"] = {"operation": summary.type}
    document["resources"] = _resources(summary)
    document.setdefault("actor", {"user": _NOT_NAMED})
    document.setdefault("src_endpoint", _NOT_NAMED)


def _resources(summary: Summary) -> list[JsonObject]:
    subject = _subject(summary)
    within = [_resource(summary.entity)] if summary.entity and subject is not summary.entity else []
    return [_resource(subject), *within]


_CLASS_ATTRIBUTES: dict[str, Callable[[Summary, JsonObject], None]] = {
    "account_change": _account_change,
    "authentication": _authentication,
    "entity_management": _entity_management,
    "user_access": _user_access,
    "group_management": _group_management,
    "web_resources_activity": _web_resources_activity,
    "api_activity": _api_activity,
}
