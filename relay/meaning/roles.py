"""Which role an event grants or takes away, from the several places where GitLab writes it."""

import re
from collections.abc import Callable

import msgspec

from relay.events import Json, JsonObject
from relay.meaning.values import endings, message, word

_BY_LEVEL = {
    "5": "Minimal Access",
    "10": "Guest",
    "15": "Planner",
    "20": "Reporter",
    "25": "Security Manager",
    "30": "Developer",
    "40": "Maintainer",
    "50": "Owner",
}
_LEVELS = {name.lower(): int(level) for level, name in _BY_LEVEL.items()}
_OWNER = _LEVELS["owner"]
_ADMIN = 60
_MASK = "[redacted]"
_OF_A_TOKEN = re.compile(r"Created \w+ access token with token_id: .* and ([A-Za-z ]{1,20}) access level\.")
_OF_A_SAML_LINK = re.compile(r", Access Level - (\w{1,20})(?:, Member Role - \d+)?(?:, Assign Duo Seats)?")
_OF_AN_OLD_LINK = re.compile(
    r"Changed project group link profile group_access from ([A-Za-z ]{1,20}) to ([A-Za-z ]{1,20}?)"
    r"(?: profile|\Z)"
)


class Role(msgspec.Struct, frozen=True, gc=False):
    name: str
    level: int = 0
    """GitLab's access level. It is 0 for a custom role, whatever its maker has called it."""

    @property
    def rules_all(self) -> bool:
        return self.level >= _OWNER


class Roles(msgspec.Struct, frozen=True, gc=False):
    before: Role | None = None
    after: Role | None = None
    """Where nothing changes hands, as when a member is removed, this is the role that the event names."""

    @property
    def lowered(self) -> bool:
        return bool(self.before and self.after and 0 < self.after.level < self.before.level)

    @property
    def unchanged(self) -> bool:
        return self.after is not None and self.before == self.after and self.after.name != _MASK

    @property
    def at_stake(self) -> Role | None:
        """The role that is taken away, or else the one that is given."""
        return self.before if self.lowered else self.after


NO_ROLES = Roles()


def roles_of(event_type: str, fields: JsonObject, details: JsonObject) -> Roles:
    reader = _READERS.get(event_type)
    return reader(fields, details) if reader else NO_ROLES


def named_in(details: JsonObject) -> Roles:
    """From `as`, `from` and `to`. GitLab writes the label before a role in the author's language."""
    after = word(details.get("to") or details.get("as"))
    label = after.partition(": ")[0]
    if "member_role_id" in details:
        is_default = details["member_role_id"] is None
    else:
        # As when a request for access is approved. In doubt a role ranks, unless that could lower one.
        is_default = label != "Custom role" and "from" not in details
    default_label = label if is_default else ""
    return Roles(_role(details.get("from"), default_label), _role(after, default_label))


def _role(value: Json, default_label: str = "") -> Role | None:
    if type(value) is not str or value in ("", "true", "false"):
        return None
    label, colon, name = value.partition(": ")
    if not colon:
        name = value
    elif label not in ("Default role", default_label):
        return Role(value)
    level = _LEVELS.get(name[:20].lower(), 0)
    return Role(name, level) if level else Role(value)


def _link_updated(fields: JsonObject, details: JsonObject) -> Roles:
    """Without a change of access, only the date of expiry or the custom role has changed."""
    change, changes = details.get("change"), details.get("changes")
    access = change.get("access_level") if type(change) is dict else None
    for each in changes if type(changes) is list else ():
        if type(each) is dict and each.get("change") == "group_access":
            access = each
    if type(access) is dict:
        return Roles(_role(access.get("from")), _role(access.get("to")))
    if found := _OF_AN_OLD_LINK.match(message(details)):
        return Roles(_role(found[1]), _role(found[2]))
    return named_in(details)


def changes_only_expiry(details: JsonObject) -> bool:
    """Whether the update of an invited group leaves its access as it was."""
    change, changes = details.get("change"), details.get("changes")
    if type(changes) is list and len(changes) == 1 and type(changes[0]) is dict:
        return bool(changes[0].get("change") == "expires_at")
    if type(change) is dict:
        return change.keys() == {"invite_expiry"}
    return message(details).startswith("Changed project group link profile expires_at ")


def _ldap_link(fields: JsonObject, details: JsonObject) -> Roles:
    return Roles(after=_role(details.get("group_access")))


def _saml_link(fields: JsonObject, details: JsonObject) -> Roles:
    named = (_role(_BY_LEVEL.get(level, level)) for level in endings(_OF_A_SAML_LINK, details))
    highest = max(filter(None, named), key=lambda role: role.level, default=None)
    return Roles(after=highest) if highest else NO_ROLES


def _token(fields: JsonObject, details: JsonObject) -> Roles:
    found = _OF_A_TOKEN.fullmatch(message(details)[:2000])
    return Roles(after=_role(found[1])) if found else NO_ROLES


def _new_user(fields: JsonObject, details: JsonObject) -> Roles:
    registration = details.get("registration_details")
    level = registration.get("access_level") if type(registration) is dict else None
    if level not in ("admin", "auditor"):
        return NO_ROLES
    return Roles(after=Role(level, _ADMIN if level == "admin" else 0))


def _admin_role(fields: JsonObject, details: JsonObject) -> Roles:
    name = word(fields.get("target_details") or details.get("target_details"))
    return Roles(after=Role(f"Custom admin role: {name}" if name else "Custom admin role"))


def _always(name: str) -> Callable[[JsonObject, JsonObject], Roles]:
    roles = Roles(after=Role(name))
    return lambda fields, details: roles


MEMBERS = ("member_created", "member_updated", "member_destroyed", "group_saml_member_added")
LINKS_UPDATED = (
    "project_group_link_updated",
    "project_group_link_update",
    "group_share_with_group_link_updated",
)
_READERS: dict[str, Callable[[JsonObject, JsonObject], Roles]] = {
    **dict.fromkeys((*MEMBERS, "project_group_link_created"), lambda fields, details: named_in(details)),
    **dict.fromkeys(LINKS_UPDATED, _link_updated),
    **dict.fromkeys(("ldap_group_link_created", "ldap_group_link_removed"), _ldap_link),
    **dict.fromkeys(("project_access_token_created", "group_access_token_created"), _token),
    **dict.fromkeys(
        ("custom_admin_role_assigned_to_user", "custom_admin_role_unassigned_from_user"), _admin_role
    ),
    "saml_group_links_created": _saml_link,
    "user_created": _new_user,
    "user_admin_status_updated": _always("admin"),
    "user_auditor_status_updated": _always("auditor"),
    "user_can_create_group_updated": _always("can_create_group"),
    "user_enable_admin_mode": _always("admin_mode"),
}
WITH_ROLES = tuple(_READERS)
