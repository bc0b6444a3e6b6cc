"""Who did what to which thing, and when: read once from fields of any type, for OCSF, ECS, CEF and LEEF."""

import msgspec

from relay.events import Event, Json, JsonObject, as_streamed
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, DETECTION, RESERVED, SUMMARY
from relay.events.shapes import TEST_FIELD
from relay.events.shortening import clip
from relay.events.times import parse_ms
from relay.meaning import authors, roles
from relay.meaning.authors import AuthorKind as AuthorKind
from relay.meaning.classification import Classification
from relay.meaning.git import git_operation
from relay.meaning.mapping import interpret
from relay.meaning.name_rules import is_about_a_credential
from relay.meaning.own_fields import OwnFields, read_own
from relay.meaning.own_fields import text as _text
from relay.meaning.sign_ins import SignIn, sign_in
from relay.meaning.values import ip_address, word

_NAME_WIDTH = 64  # Any event type, id or hash stays whole, however narrow the other texts get.
_LONGEST_TYPE = 512  # CEF's limit for a name.
_WITH_A_DISPLAY_NAME = ("user", "agent", "unknown")
_NAMED_AS_USERS = (*_WITH_A_DISPLAY_NAME, "unauthenticated")
_ROLE_CLASSES = ("user_access", "group_management")
_USER_CLASSES = ("account_change", "user_access")
_CREDENTIAL_TARGETS = ("Key", "GpgKey", "DeployKey", "DeployToken", "PersonalAccessToken")
_MEMBERSHIPS = (*roles.MEMBERS, *roles.LINKS_UPDATED)
_NO_USERS_ID = "-1"
_WITHOUT_A_MESSAGE = (
    ("failed_login", "Failed to sign in with"),
    ("with", "Signed in with"),
    ("add", "Added"),
    ("remove", "Removed"),
)

_encode = msgspec.json.encode


class Thing(msgspec.Struct, gc=False):
    type: str | None
    id: str | None
    name: str | None
    """For a user who was looked up, the username."""
    full_name: str | None = None
    """The display name, where `name` is for a username."""
    email: str | None = None

    def __bool__(self) -> bool:
        return self.id is not None or self.name is not None or self.full_name is not None

    def describe(self, id_key: str, name_key: str, *, typed: bool = True) -> JsonObject:
        """What is known of it, under a format's own keys."""
        known = {"type": self.type} if typed and self.type else {}
        if self.id:
            known[id_key] = self.id
        if self.name:
            known[name_key] = self.name
        return known


class Facts(msgspec.Struct, gc=False):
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
    role: str | None = None
    git_action: str | None = None
    git_protocol: str | None = None
    git_verb: str | None = None
    role_change: tuple[str | None, str | None] | None = None
    """The roles before and after. `role` is the one that was granted or taken away."""
    behind: Thing | None = None
    """The person behind the author. Its type is `impersonator` or `on_behalf_of`."""
    sign_in: SignIn | None = None
    about_access: bool = False
    """The entity that was managed is a credential, a custom role or a membership."""
    is_test: bool = False
    """It says that it is a sample. However much is cut, each format keeps that."""
    own: OwnFields = msgspec.field(default_factory=dict)
    """The relay's own fields: those of a summary, a finding or enrichment."""
    usernames: bool = False
    """A user's `name` is never a display name, which anyone can set to another's username."""

    @property
    def counted(self) -> JsonObject:
        """What a summary or a finding says of its events. Empty for any other event."""
        return self.own.get(SUMMARY) or self.own.get(DETECTION) or {}

    def period(self) -> tuple[int, int] | None:
        """The times of the first and the last event that a summary or a finding counts."""
        if not (counted := self.counted):
            return None
        first, last = parse_ms(counted.get("first_at")), parse_ms(counted.get("last_at"))
        return None if first is None or last is None else (first, last)

    @property
    def by_credential(self) -> bool:
        """The author's name is the title of a key or token, which anyone can make look like a user's."""
        return self.author_kind in authors.CREDENTIALS

    def user(self) -> Thing | None:
        """The author, for a field that holds users. At a failed sign-in it is the name that was tried."""
        return self.author if self.author_kind in _NAMED_AS_USERS else None

    def affected_user(self) -> Thing | None:
        """The target, or the owner of what was changed. GitLab files some deeds under whoever did them."""
        target, entity = self.target, self.entity
        if target.type == "User" and target:
            return self._affected(target)
        if entity.type != "User" or not entity:
            return None
        is_own = entity.id == self.author.id
        if not is_own or self.about_access or self.classification.event_class in _USER_CLASSES:
            return self._affected(entity)
        return None

    def _affected(self, user: Thing) -> Thing | None:
        """GitLab makes up a user with the id -1 for a name or an address that it does not know."""
        if user.id == _NO_USERS_ID:
            return Thing(user.type, None, user.name) or None
        if AFFECTED_USER in self.own or (self.usernames and user is self.target):  # A path is a username.
            return _looked_up(user, self.own.get(AFFECTED_USER, {}))
        return user

    def scope(self) -> Thing | None:
        """The project or group in which it happened."""
        return self.entity if self.entity.type in ("Project", "Group") and self.entity else None

    def group(self) -> Thing | None:
        """Where a group is invited to another, this is the invited one."""
        target, entity = self.target, self.entity
        targeted = target if target.type == "Group" and target else None
        if targeted and targeted.id != entity.id:
            return targeted
        return entity if entity.type == "Group" and entity else targeted


def read_facts(
    event: Event, fields: JsonObject, width: int, looked_up: OwnFields | None = None, usernames: bool = False
) -> Facts:
    """Texts longer than `width` bytes are cut and marked. `looked_up` is what was split off `fields`."""
    fields = as_streamed(fields)
    details = fields.get("details")
    if type(details) is not dict:
        details = {}
    meant, classification = interpret(event.type, fields, details)
    event_class = classification.event_class
    author_id = _text(fields.get("author_id"), width)
    author_name = _text(fields.get("author_name"), width) or _text(details.get("author_name"), width)
    kind: AuthorKind = "user"
    behind = None
    if not authors.is_plain_user(author_id, details):
        typed_in = event_class == "authentication" and classification.outcome == "failure"
        typed_in = typed_in or meant == DETECTION  # It may count failed sign-ins by the name that was tried.
        kind = authors.author_kind(author_id, author_name, details, typed_in=typed_in)
        behind = authors.behind(kind, author_name, details)
        author_name = authors.own_name(kind, author_name, details, typed_in=typed_in)
    time_ms = parse_ms(fields.get("created_at"))
    id_width = width if width > _NAME_WIDTH else _NAME_WIDTH
    type_width = id_width if id_width < _LONGEST_TYPE else _LONGEST_TYPE
    facts = Facts(
        id=_text(fields.get("id"), id_width),
        type=clip(event.type, type_width),
        source=event.source,
        time_ms=event.received_ms if time_ms is None else time_ms,
        received_ms=event.received_ms,
        classification=classification,
        author_kind=kind,
        author=Thing(None, author_id if kind in ("user", "agent") else None, author_name),
        ip=ip_address(fields.get("ip_address")) or ip_address(details.get("ip_address")),
        entity=Thing(
            _text(fields.get("entity_type"), width),
            _text(fields.get("entity_id"), width),
            _text(fields.get("entity_path"), width) or _text(details.get("entity_path"), width),
        ),
        target=Thing(
            _text(fields.get("target_type"), width) or _text(details.get("target_type"), width),
            _text(fields.get("target_id"), width) or _text(details.get("target_id"), width),
            _text(fields.get("target_details"), width) or _text(details.get("target_details"), width),
        ),
        message=_text(fields.get("error") if event.unparsed else _message(details), width),
        is_test=fields.get(TEST_FIELD) is True,
        own=looked_up or {},
        usernames=usernames,
    )
    if not fields.keys().isdisjoint(RESERVED):
        _add_own(facts, read_own(fields, width), details, width)
    if (usernames or AUTHOR in facts.own) and kind in _WITH_A_DISPLAY_NAME:
        facts.author = _looked_up(facts.author, facts.own.get(AUTHOR, {}))
    if behind:
        facts.behind = Thing(behind.relation, _text(behind.id, width), _text(behind.name, width))
    if event_class == "web_resources_activity":
        if (git := git_operation(details)).protocol or SUMMARY in facts.own:
            facts.git_action, facts.git_protocol = _text(git.action, width), _text(git.protocol, width)
            facts.git_verb = _text(git.verb, width)
        return facts
    if event_class == "authentication":
        facts.sign_in = sign_in(meant, details)
        return facts
    if event_class == "entity_management":
        facts.about_access = (
            is_about_a_credential(meant) or meant in _MEMBERSHIPS or facts.target.type in _CREDENTIAL_TARGETS
        )
    change = roles.roles_of(meant, fields, details)
    if change is roles.NO_ROLES and event_class in _ROLE_CLASSES:
        change = roles.named_in(details)
    if role := change.at_stake:
        facts.role = _text(role.name, width)
    if change.before and change.after and not change.unchanged:
        facts.role_change = _text(change.before.name, width), _text(change.after.name, width)
    return facts


def _add_own(facts: Facts, own: OwnFields, details: JsonObject, width: int) -> None:
    facts.own = own | facts.own
    if SUMMARY in own:
        count, git = own[SUMMARY].get("count"), git_operation(details)
        events = "1 more event" if count == 1 else f"{count} more events" if count else "more events"
        about = git.verb or git.action or facts.message or facts.type
        facts.message = _text(f"Summary of {events}: {about}", width)


def _looked_up(user: Thing, account: JsonObject) -> Thing:
    username = account.get("username")
    # For a target, GitLab writes now the display name and now the username.
    shown = None if user.type and user.name == username else user.name
    return Thing(user.type, user.id, username, shown, account.get("email"))


def _message(details: JsonObject) -> Json:
    message = details.get("custom_message")
    if type(message) is dict and type(message.get("action")) is type(message.get("protocol")) is str:
        return f"{message['action']} over {message['protocol']}"
    if message:
        return message
    if type(details.get("change")) is not str:
        return next(
            (f"{says} {details[key]}" for key, says in _WITHOUT_A_MESSAGE if word(details.get(key))), message
        )
    before, after = (_encode(details.get(key)).decode() for key in ("from", "to"))
    return f"Changed {details['change']} from {before} to {after}"
