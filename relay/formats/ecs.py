"""The Elastic Common Schema. The set of fields is closed and each has one type, whatever GitLab sends."""

from collections.abc import Mapping
from functools import cache

import msgspec

from relay.events import Json, JsonObject
from relay.events.relay_fields import DETECTION, PLACE, SUMMARY
from relay.events.shapes import TEST_FIELD
from relay.events.shortening import clip
from relay.events.times import rfc3339
from relay.formats import ecs_fields as ecs
from relay.formats.additions import Additions
from relay.formats.translation import PRODUCT, VENDOR, Cut, Translation, encoded
from relay.meaning.classification import Classification, Severity
from relay.meaning.facts import Facts, Thing
from relay.meaning.values import ip_address

VERSION = "9.4.0"

_SEVERITIES = {
    Severity.INFORMATIONAL: 0,
    Severity.LOW: 21,
    Severity.MEDIUM: 47,
    Severity.HIGH: 73,
    Severity.CRITICAL: 99,
}
_TYPES = {
    "create": "creation",
    "import": "creation",
    "delete": "deletion",
    **dict.fromkeys(("read", "search", "export", "share"), "access"),
    **dict.fromkeys(("other", "unknown"), "info"),
}
_SESSION_TYPES = {"logon": "start", "account_switch": "start", "logoff": "end"}
_ECS = encoded({"version": VERSION})

_encode = msgspec.json.encode


class Ecs(Translation):
    def __init__(self, add: Mapping[str, Json]) -> None:
        self._additions = Additions(add)

    def write(self, summary: Facts, fields: JsonObject, line: bytes) -> bytes:
        document = _document(summary, terse=False)
        document["event"].original = line.decode() or None
        if (details := fields.get("details")) is not None:
            # As text, since its keys and their types vary. `event.original` is not indexed.
            document["gitlab"].details = clip(_encode(details).decode(), self.WIDTH)
        return _encode(self._additions.set_in(document))

    def write_cut(self, summary: Facts, cut: Cut) -> bytes:
        document = _document(summary, terse=cut.terse)
        if cut.rest and self.keeps_original:
            document["event"].original = _encode(cut.rest).decode()
        document["relay_truncated"] = {"original_bytes": cut.size}
        return _encode(self._additions.set_in(document))


def _document(facts: Facts, *, terse: bool) -> JsonObject:
    classification = facts.classification
    category, types, severity = _categorization(classification, facts.about_access)
    kind = "alert" if classification.event_class == "detection_finding" else "event"
    event = ecs.EventFields(facts.type, kind, category, types, classification.outcome, severity, facts.id)
    document = {
        "@timestamp": rfc3339(facts.time_ms),
        "ecs": _ECS,
        "event": event,
        "message": facts.message or facts.type,
        "gitlab": _gitlab(facts, terse=terse),
    }
    author, affected = facts.user(), facts.affected_user()
    if affected or author:
        user = document["user"] = ecs.Named() if author is None else _user(author)
        if affected:
            user.target = _user(affected, [facts.role] if facts.role else None)
            if facts.role_change and not terse:
                user.changes = ecs.Named(roles=[facts.role_change[1]])
    if facts.ip:
        document["source"] = ecs.SourceFields(facts.ip)
    if facts.is_test:
        document["labels"] = {TEST_FIELD: "true"}
    addresses = [facts.ip] if facts.ip else None
    if facts.own:
        _add_own(facts, document)
        if SUMMARY in facts.own:
            more = filter(ip_address, facts.own[SUMMARY].get("addresses", ()))
            addresses = list(dict.fromkeys([*(addresses or ()), *more])) or None
    if terse:
        return document
    event.dataset, event.created = "gitlab.audit", rfc3339(facts.received_ms)
    document["observer"] = ecs.Observer(VENDOR, PRODUCT, facts.source)
    if group := facts.group():
        document["group"] = ecs.Identity(group.id, group.name)
    names = []
    for person in (author, affected, facts.behind):
        if person is not None and person.name and person.name not in names:
            names.append(person.name)
    if names or addresses:
        document["related"] = ecs.Related(names or None, addresses)
    return document


def _user(user: Thing, roles: list[str | None] | None = None) -> ecs.Named:
    return ecs.Named(user.id, user.name, roles, None, None, user.full_name, user.email)


def _geo_and_network(place: JsonObject) -> JsonObject:
    geo = ecs.Geo(*map(place.get, ("country_code", "country", "region", "city", "continent_code")))
    if "latitude" in place and "longitude" in place:
        geo.location = {"lat": place["latitude"], "lon": place["longitude"]}
    owner = ecs.Identity(name=place["as_name"]) if "as_name" in place else None
    parts = {"geo": encoded(geo), "as": encoded(ecs.AutonomousSystem(place.get("as_number"), owner))}
    return {key: part for key, part in parts.items() if bytes(part) != b"{}"}


def _add_own(facts: Facts, document: JsonObject) -> None:
    """ECS has a field for all of a place, but none for a count or an account's state."""
    for key, values in facts.own.items():
        if key != PLACE:
            document[key] = values.rendered("json", encoded)
        elif facts.ip:
            document["source"] = {"ip": facts.ip, **values.rendered("ecs", _geo_and_network)}
    if not facts.counted:
        return
    event = document["event"]
    if period := facts.period():
        event.start, event.end = map(rfc3339, period)
        event.duration = (period[1] - period[0]) * 1_000_000  # In nanoseconds.
    if name := DETECTION in facts.own and facts.counted.get("name"):
        document["rule"] = ecs.Identity(name=name)


def _gitlab(facts: Facts, *, terse: bool) -> ecs.GitlabFields:
    entity, target, behind = facts.entity, facts.target, facts.behind
    name = facts.author.name if facts.user() is None else None
    gitlab = ecs.GitlabFields(ecs.Author(facts.author_kind, name))
    if entity.type or entity:
        gitlab.entity = ecs.Entity(entity.type, entity.id, entity.name)
    if target.type or target:
        gitlab.target = ecs.Target(target.type, target.id, target.name)
    if behind is not None and behind.type == "impersonator":
        gitlab.impersonator = ecs.Identity(behind.id, behind.name)
    elif behind is not None:
        gitlab.on_behalf_of = ecs.Identity(behind.id, behind.name)
    if terse:
        return gitlab
    if facts.git_protocol or facts.git_verb or facts.git_action:
        gitlab.git = ecs.Git(facts.git_action, facts.git_protocol, facts.git_verb)
    if facts.role:
        gitlab.role = ecs.RoleFields(facts.role, *facts.role_change or ())
    if how := facts.sign_in:
        gitlab.sign_in = ecs.SignInFields(how.protocol, how.factor, how.is_mfa)
    return gitlab


@cache
def _categorization(classification: Classification, about_access: bool) -> tuple[list[str], list[str], int]:
    """The event's `category`, `type` and `severity`."""
    category, types = _category(classification.event_class, classification.activity)
    if about_access:
        category, types = "iam", ["info"] if types == ["access"] else types  # `iam` knows no access.
    return [category], types, _SEVERITIES[classification.severity]


def _category(event_class: str, activity: str) -> tuple[str, list[str]]:
    """Only the pairs of category and type that ECS expects."""
    kind = _TYPES.get(activity, "change")
    match event_class:
        case "authentication":
            return "authentication", [_SESSION_TYPES.get(activity, "info")]
        case "account_change" | "user_access":
            return "iam", ["user", "change" if activity == "other" else kind]
        case "group_management":
            return "iam", ["group", kind]
        case "detection_finding":
            return "intrusion_detection", ["info"]
        case "api_activity":
            return "api", [kind]
        case "web_resources_activity":
            return "web" if kind in ("access", "info") else "file", [kind]  # `web` knows no changes.
        case _:
            return "configuration", [kind]
