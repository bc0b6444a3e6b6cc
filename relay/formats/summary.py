"""Who did what to which thing, and when: read once from fields of any type, for OCSF, ECS, CEF and LEEF."""

from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Literal

import msgspec

from relay.events import Event, Json, JsonObject
from relay.events.times import parse_ms
from relay.formats.classification import Classification
from relay.formats.mapping import classify
from relay.formats.shortening import clip

AuthorKind = Literal["user", "deploy_key", "deploy_token", "system", "unauthenticated", "unknown"]

_NAME_WIDTH = 64  # Any event type, id or hash stays whole, however narrow the other texts get.
_LONGEST_TYPE = 512  # CEF's limit for a name.
_KIND_BY_ID: dict[str | None, AuthorKind] = {
    "-1": "unauthenticated",
    "-2": "deploy_token",
    "-3": "deploy_key",
}
_KIND_BY_CLASS: dict[str, AuthorKind] = {
    "DeployKey": "deploy_key",
    "DeployToken": "deploy_token",
    "Gitlab::Audit::DeployKeyAuthor": "deploy_key",
    "Gitlab::Audit::DeployTokenAuthor": "deploy_token",
}
_ROLE_CLASSES = ("user_access", "group_management")
_USER_CLASSES = ("account_change", "user_access")

_encode = msgspec.json.encode


class Thing(msgspec.Struct, gc=False):
    type: str | None
    id: str | None
    name: str | None

    def __bool__(self) -> bool:
        return self.id is not None or self.name is not None

    def describe(self, id_key: str, name_key: str, *, typed: bool = True) -> JsonObject:
        """What is known of it, under a format's own keys."""
        known = {"type": self.type} if typed and self.type else {}
        if self.id:
            known[id_key] = self.id
        if self.name:
            known[name_key] = self.name
        return known


class Summary(msgspec.Struct, gc=False):
    """Every text is either None or not empty."""

    id: str | None
    type: str
    source: str
    time_ms: int
    received_ms: int
    classification: Classification
    author_kind: AuthorKind
    author: Thing
    """Has an id only for a user: all deploy keys share one, as do all deploy tokens and all strangers."""
    ip: str | None
    entity: Thing
    target: Thing
    message: str | None
    role: str | None
    git_action: str | None
    git_protocol: str | None

    @property
    def by_credential(self) -> bool:
        """The author's name is the title of a key or token, which anyone can make look like a user's."""
        return self.author_kind in ("deploy_key", "deploy_token")

    def affected_user(self) -> Thing | None:
        if self.target.type == "User" and self.target:
            return self.target
        if self.classification.event_class in _USER_CLASSES and self.entity.type == "User" and self.entity:
            return self.entity
        return None

    def group(self) -> Thing | None:
        """Where a group is invited to another, this is the invited one."""
        if self.target.type == "Group" and self.target and self.target.id != self.entity.id:
            return self.target
        return next((thing for thing in (self.entity, self.target) if thing.type == "Group" and thing), None)


def summarize(event: Event, fields: JsonObject, width: int) -> Summary:
    """Texts longer than `width` bytes are cut and marked."""
    details = fields.get("details")
    if type(details) is not dict:
        details = {}

    def text(value: Json, width: int = width) -> str | None:
        if value is None:
            return None
        plain = value if type(value) is str else _encode(value).decode()
        return (plain if len(plain) * 6 <= width else clip(plain, width)) or None

    def either(key: str) -> str | None:
        value = fields.get(key)
        if type(value) is str and 0 < len(value) * 6 <= width:
            return value
        return text(value) or text(details.get(key))

    classification = classify(event.type, fields)
    author_id, author_name = text(fields.get("author_id")), either("author_name")
    kind = _author_kind(author_id, author_name, details.get("author_class"))
    git = details.get("custom_message")
    if type(git) is not dict or "protocol" not in git:
        git = {}
    role = details.get("as") or details.get("to") if classification.event_class in _ROLE_CLASSES else None
    time_ms = parse_ms(fields.get("created_at"))
    return Summary(
        id=text(fields.get("id"), max(width, _NAME_WIDTH)),
        type=clip(event.type, max(min(width, _LONGEST_TYPE), _NAME_WIDTH)),
        source=event.source,
        time_ms=event.received_ms if time_ms is None else time_ms,
        received_ms=event.received_ms,
        classification=classification,
        author_kind=kind,
        author=Thing(None, author_id if kind == "user" else None, author_name),
        ip=_ip(fields.get("ip_address")) or _ip(details.get("ip_address")),
        entity=Thing(text(fields.get("entity_type")), text(fields.get("entity_id")), either("entity_path")),
        target=Thing(either("target_type"), either("target_id"), either("target_details")),
        message=text(fields.get("error") if event.unparsed else _message(details)),
        role=text(role) if type(role) is str and role not in ("true", "false") else None,
        git_action=text(git.get("action")),
        git_protocol=text(git.get("protocol")),
    )


def _author_kind(author_id: str | None, name: str | None, author_class: Json) -> AuthorKind:
    kind = (_KIND_BY_CLASS.get(author_class) if type(author_class) is str else None) or _KIND_BY_ID.get(
        author_id
    )
    if kind is None:
        return "user" if author_id or author_class == "User" else "unknown"
    return "system" if kind == "unauthenticated" and name == "(System)" else kind


def _ip(value: Json) -> str | None:
    if type(value) is not str:
        return None
    family = AF_INET6 if ":" in value else AF_INET
    try:
        return inet_ntop(family, inet_pton(family, value))
    except (OSError, ValueError):
        return None


def _message(details: JsonObject) -> Json:
    message = details.get("custom_message")
    if type(message) is dict and type(message.get("action")) is type(message.get("protocol")) is str:
        return f"{message['action']} over {message['protocol']}"
    if message or type(details.get("change")) is not str:
        return message
    before, after = (_encode(details.get(key)).decode() for key in ("from", "to"))
    return f"Changed {details['change']} from {before} to {after}"
