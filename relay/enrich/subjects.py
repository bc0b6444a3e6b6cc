"""Which users and which address an event names, and which users it says have changed."""

from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, UnsetType

from relay.events import Event, as_streamed
from relay.events.relay_fields import AFFECTED_USER, AUTHOR, PLACE
from relay.events.shapes import GENERIC_TYPE
from relay.meaning.facts import Thing, read_facts
from relay.meaning.mapping import interpret

Subjects = tuple[int, int, str]
"""The author's id, the affected user's id and the address. 0 and "" stand for none."""

_LARGEST_ID = 2**63 - 1
_WIDTH = 64
_CHANGES = frozenset(
    (
        *("user_username_updated", "user_name_updated", "user_email_address_updated"),
        *("user_email_changed_and_user_signed_in", "email_created", "email_destroyed"),
        *("user_blocked", "user_blocked_by_ldap_sync", "user_blocked_by_saml_required_group"),
        *("user_blocked_by_scim_deprovisioning", "unblock_user", "ban_user", "unban_user"),
        *("user_activate", "user_deactivate"),
    )
)
_MAY_CHANGE = _CHANGES | {GENERIC_TYPE}
_CHANGED_FIELDS = ("username", "name", "email address")


class _Details(msgspec.Struct, gc=False):
    author_class: Literal["User"]


class _Ordinary(msgspec.Struct, gc=False):
    """Nearly every event fits this, and is then read in a tenth of the time that all its facts take."""

    author_id: Annotated[int, msgspec.Meta(gt=0, le=_LARGEST_ID)]
    details: _Details
    entity_type: Literal["Project", "Group"]
    target_type: Annotated[str, msgspec.Meta(min_length=1)]
    ip_address: Annotated[str, msgspec.Meta(min_length=1, max_length=_WIDTH)]
    relay_test: UnsetType | None = UNSET
    relay_author: UnsetType | None = UNSET
    relay_place: UnsetType | None = UNSET


_decode = msgspec.json.Decoder(_Ordinary).decode


def subjects_of(event: Event) -> Subjects:
    """A sample's ids are made up, so it names no user. One replayed from an archive keeps what it has."""
    try:
        ordinary = _decode(event.line)
        if ordinary.target_type != "User":
            return ordinary.author_id, 0, ordinary.ip_address
    except (ValueError, RecursionError):
        pass
    try:
        facts = read_facts(event, fields := event.fields(), _WIDTH)
    except (ValueError, RecursionError):
        return 0, 0, ""
    return (
        0 if facts.is_test or AUTHOR in fields else _id(facts.author),
        0 if facts.is_test or AFFECTED_USER in fields else _id(facts.affected_user()),
        "" if PLACE in fields else facts.ip or "",
    )


def changed_users(events: Iterable[Event]) -> dict[str, set[int]]:
    """By source, the users who have another name, address or state now."""
    changed: dict[str, set[int]] = {}
    for event in events:
        if event.type in _MAY_CHANGE and _is_a_change(event) and (user := subjects_of(event)[1]):
            changed.setdefault(event.source, set()).add(user)
    return changed


def _is_a_change(event: Event) -> bool:
    """GitLab's older code gives an event no type of its own."""
    if event.type != GENERIC_TYPE:
        return True
    fields = as_streamed(event.fields())
    if type(details := fields.get("details")) is not dict:
        return False
    return details.get("change") in _CHANGED_FIELDS or interpret(event.type, fields, details)[0] in _CHANGES


def _id(user: Thing | None) -> int:
    text = user.id if user and user.id else ""
    return int(text) if text.isascii() and text.isdigit() and int(text) <= _LARGEST_ID else 0
