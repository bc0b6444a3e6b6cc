"""The vocabulary of the mapping. It is OCSF's; the other formats translate from it."""

from enum import IntEnum
from typing import Literal, get_args

import msgspec

Outcome = Literal["success", "failure", "unknown"]
OTHER_ID = 99


class Severity(IntEnum):
    """The values are OCSF's `severity_id`."""

    INFORMATIONAL = 1
    LOW = 2
    MEDIUM = 3
    HIGH = 4
    CRITICAL = 5


class EventClass(msgspec.Struct, frozen=True):
    uid: int
    caption: str
    activities: tuple[str, ...]
    """In the order of their `activity_id`, from 1."""


def _class(uid: int, caption: str, activities: str) -> EventClass:
    return EventClass(uid, caption, tuple(activities.split()))


CLASSES = {
    "account_change": _class(
        3001,
        "Account Change",
        "create enable password_change password_reset disable delete attach_policy detach_policy lock"
        " mfa_factor_enable mfa_factor_disable unlock",
    ),
    "authentication": _class(
        3002,
        "Authentication",
        "logon logoff authentication_ticket service_ticket_request service_ticket_renew preauth"
        " account_switch",
    ),
    "entity_management": _class(
        3004,
        "Entity Management",
        "create read update delete move enroll unenroll enable disable activate deactivate suspend resume",
    ),
    "user_access": _class(3005, "User Access Management", "assign_privileges revoke_privileges"),
    "group_management": _class(
        3006,
        "Group Management",
        "assign_privileges revoke_privileges add_user remove_user delete create add_subgroup remove_subgroup",
    ),
    "web_resources_activity": _class(
        6001, "Web Resources Activity", "create read update delete search import export share"
    ),
    "api_activity": _class(6003, "API Activity", "create read update delete"),
    "detection_finding": _class(2004, "Detection Finding", "create"),
}


class Classification(msgspec.Struct, frozen=True, gc=False, cache_hash=True):
    event_class: str
    """A key of `CLASSES`."""
    activity: str
    """One of the class's activities, or `other`, or `unknown`."""
    outcome: Outcome
    severity: Severity

    @property
    def class_uid(self) -> int:
        return CLASSES[self.event_class].uid

    @property
    def activity_id(self) -> int:
        if self.activity in ("unknown", "other"):
            return OTHER_ID if self.activity == "other" else 0
        return CLASSES[self.event_class].activities.index(self.activity) + 1


MEANINGS: dict[str, tuple[str, ...]] = {
    "class": tuple(CLASSES),
    "activity": (*dict.fromkeys(a for each in CLASSES.values() for a in each.activities), "other", "unknown"),
    "outcome": get_args(Outcome),
    "severity": tuple(severity.name.lower() for severity in Severity),
}
"""The columns of `mapping.tsv`, each with the words that it may hold."""
