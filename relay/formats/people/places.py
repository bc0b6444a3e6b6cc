"""The fields in which GitLab names a person, in any of its shapes of event."""

import re
from functools import lru_cache

from relay.events import Json, JsonObject, as_streamed
from relay.events.relay_fields import DETECTION, SUMMARY

NOBODY = frozenset(
    {"", "(System)", "An unauthenticated user", "Deleted User", "Unknown User", "unknown", "true", "false"}
    | {"Created Member", "Created User", "Updated Member"}
)
"""What GitLab writes in a person's place when there is none."""

ROLES = frozenset(
    {"No one", "Maintainers", "Developers + Maintainers", "Developers", "Instance admins", "Administrators"}
    | {"Admins", "Owners", "Reporters", "Developer", "Maintainer", "Owner", "Reporter", "Admin"}
)
"""In a list of who may push, merge or deploy, any other item is the name of a user, a group or a key."""

FIXED = frozenset(
    {"id", "created_at", "time", "severity", "correlation_id", "meta.caller_id", "meta.feature_category"}
    | {"event_type", "event_name", "entity_type", "target_type", "author_class", "protocol", "action", "verb"}
    | {"change", "add", "remove", "as", "with", "failed_login"}
)
"""GitLab chooses these words, so one that equals somebody's name is not that person."""

_CONTACT = r"user_?name|user_login|e?_?mail(?:_addr(?:ess)?)?|ip(?:_addr(?:ess)?)?|extern_uid"
_WHO = "author|user|owner|approver|committer|reviewer|assignee|impersonator|inviter|requester|actor|member"
_PERSONAL_KEY = re.compile(
    rf"(?:^|[._])(?:{_CONTACT}|(?:{_WHO})(?:_name)?|(?:first|last)_name|(?<=ed_)by)(?:e?s)?$"
)
_PERSONAL_CHANGE = re.compile(r"(?:^|[ _])(?:username|email(?: address)?|extern_uid)$")
_OF_A_PERSON = frozenset({"name", "full_name", "display_name", "login", "path", "full_path"})
_ACCESS_LISTS = frozenset({"push_access_levels", "merge_access_levels", "unprotect_access_levels"})
_CHANGE_OF_A_LIST = re.compile(r"^allowed to|(?:limit|users)_allowlist$")
"""Who may push or merge, and the usernames that a rate limit spares."""
_MACHINES = (
    *("DeployKey", "DeployToken", "DeployKeyAuthor", "DeployTokenAuthor", "OrbitIndexerAuthor"),
    *("CiRunnerTokenAuthor", "RunnerRegistrationTokenAuthor"),
)
_PERSONAL_ENTITIES = ("User", "Namespaces::UserNamespace")
# For the last three, GitLab describes the thing by its owner's name.
_PERSONAL_TARGETS = (
    *(*_PERSONAL_ENTITIES, "Email", "Identity", "Member", "GroupMember", "ProjectMember"),
    *("Gitlab::Audit::UnauthenticatedAuthor", "Gitlab::Audit::ImpersonatedAuthor"),
    *("GpgKey", "Dast::ProfileSchedule", "AppSec::Fuzzing::Coverage::Corpus"),
)
_LONGEST_KEY = 100


class Places:
    """Which of one event's fields hold a person. For some, that depends on what the event is about."""

    def __init__(self, event_type: str, fields: JsonObject) -> None:
        streamed = as_streamed(fields)
        details = streamed.get("details")
        if type(details) is not dict:
            details = {}
        change = _text(details.get("change"))
        about_a_person = (
            streamed.get("target_type") in _PERSONAL_TARGETS
            or details.get("target_type") in _PERSONAL_TARGETS
            or "failed_login" in details
            or event_type in ("member_created", "member_updated", "member_destroyed")
        )
        self.renames_a_person = bool(_PERSONAL_CHANGE.search(change)) or (
            event_type in ("user_name_updated", "user_username_updated", "user_email_address_updated")
            or (change == "name" and about_a_person)
        )
        self._by_event = {
            "author_name": not _is_machine(streamed, details),
            "entity_path": streamed.get("entity_type") in _PERSONAL_ENTITIES,
            "target_details": about_a_person,
            # A personal namespace has its owner's name, and the username as its path.
            "namespace_path": details.get("namespace_name", False) == streamed.get("author_name"),
            "from": self.renames_a_person,
            "to": self.renames_a_person,
        }
        if SUMMARY in fields or DETECTION in fields:
            self._assume_people(streamed, details)
        changes_a_list = bool(_CHANGE_OF_A_LIST.search(change))
        self.access_lists = _ACCESS_LISTS | {"from", "to"} if changes_a_list else _ACCESS_LISTS
        self.lists_people = changes_a_list or any(key in details for key in _ACCESS_LISTS)

    def _assume_people(self, streamed: JsonObject, details: JsonObject) -> None:
        """A summary or a finding has only its group's fields, so it may lack the one that would tell."""
        path = streamed.get("entity_path") or details.get("entity_path")
        is_sentence = type(details.get("custom_message")) is str
        in_doubt = {
            "entity_path": "entity_type" not in streamed and "/" not in str(path),  # No username has one.
            "target_details": "target_type" not in streamed and "target_type" not in details,
            "namespace_path": True,
            **dict.fromkeys(("from", "to"), "change" not in details),
            "custom_message": SUMMARY in streamed and "author_name" not in streamed and is_sentence,
        }
        self._by_event |= {key: True for key, doubted in in_doubt.items() if doubted}

    def holds_a_person(self, key: str, *, inside_a_person: bool) -> bool:
        if (known := self._by_event.get(key)) is not None:
            return known or inside_a_person
        return (inside_a_person and key in _OF_A_PERSON) or _is_personal(key[-_LONGEST_KEY:])


@lru_cache(maxsize=2048)
def _is_personal(key: str) -> bool:
    return key == "registration_details" or bool(_PERSONAL_KEY.search(key.lower()))


def _is_machine(streamed: JsonObject, details: JsonObject) -> bool:
    if author_class := _text(details.get("author_class")):
        return author_class.rpartition("::")[2] in _MACHINES
    return streamed.get("author_id") in (-2, -3, "-2", "-3")


def _text(value: Json) -> str:
    return value[:_LONGEST_KEY] if type(value) is str else ""
