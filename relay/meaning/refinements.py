"""Where one type covers several actions, these read from its fields which one it was."""

from collections.abc import Callable

from msgspec.structs import replace

from relay.events import Json, JsonObject
from relay.events.relay_fields import SUMMARY
from relay.meaning import roles
from relay.meaning.classification import Classification, Severity
from relay.meaning.git import git_operation
from relay.meaning.values import flag, items, message, word

Refinement = Callable[[Classification, str, JsonObject, JsonObject], Classification]
"""Takes the row, the type, the fields and `details`."""

_IN_A_GROUP = {"member_created": "add_user", "member_destroyed": "remove_user"}
_UPDATE = Classification("entity_management", "update", "success", Severity.LOW)
_FETCHES = ("git-upload-pack", "git-upload-archive")
_ENDS = ("Stopped Impersonation", "Instance administrator stopped impersonation of ")
_METHODS = {
    "GET": "read",
    "HEAD": "read",
    "POST": "create",
    "PUT": "update",
    "PATCH": "update",
    "DELETE": "delete",
}
_REACH = {"Instance admins": 1, "Maintainers": 2, "Developers + Maintainers": 3}


def _git(row: Classification, event_type: str, fields: JsonObject, details: JsonObject) -> Classification:
    git = git_operation(details)
    verb = git.verb if SUMMARY in fields else None  # A summary's group may hold the verb alone.
    if git.action in _FETCHES or verb in ("clone", "pull"):
        return row
    if git.action == "git-receive-pack" or verb == "push":
        return replace(row, activity="update")
    # With the action redacted or missing, a push must not pass for a fetch.
    return row if message(details).startswith("Repository Download") else replace(row, activity="unknown")


def _role(row: Classification, event_type: str, fields: JsonObject, details: JsonObject) -> Classification:
    change = roles.roles_of(event_type, fields, details)
    if change.unchanged or (event_type in roles.LINKS_UPDATED and roles.changes_only_expiry(details)):
        return _UPDATE
    if change.lowered:
        row = replace(row, activity="revoke_privileges", severity=Severity.LOW)
    elif change.after and change.after.rules_all and row.activity != "revoke_privileges":
        row = replace(row, severity=Severity.HIGH)
    if event_type in roles.MEMBERS and fields.get("entity_type") == "Group":
        return replace(
            row, event_class="group_management", activity=_IN_A_GROUP.get(event_type, row.activity)
        )
    return row


def _flag(row: Classification, event_type: str, fields: JsonObject, details: JsonObject) -> Classification:
    if flag(details.get("to")) is False:
        return replace(
            row, activity="revoke_privileges", severity=Severity(max(row.severity - 1, Severity.LOW))
        )
    return row


def _impersonation(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    if message(details).startswith(_ENDS):
        return replace(row, activity="logoff", severity=Severity.LOW)
    return row


def _api_request(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    return replace(row, activity=_METHODS.get(word(details.get("method")), row.activity))


def _branch_access(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    """The lists also hold names of users and keys, which can look like a role. So none lowers the row."""
    before, after = _reach(details.get("from")), _reach(details.get("to"))
    opened = before is not None and after is not None and after > before
    return replace(row, severity=Severity.HIGH) if opened else row


def _reach(value: Json) -> int | None:
    names = items(value)
    return None if names is None else max((_REACH.get(name, 0) for name in names), default=0)


def _policy_project(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    return replace(row, severity=Severity.LOW) if message(details).startswith("Linked ") else row


def _membership_state(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    if message(details) == "Changed the membership state to awaiting":
        return replace(row, activity="revoke_privileges")
    if message(details) == "Changed the membership state to active":
        return replace(row, activity="assign_privileges")
    return row


def _firewall(
    row: Classification, event_type: str, fields: JsonObject, details: JsonObject
) -> Classification:
    is_upload = word(details.get("operation")).endswith(("upload", "push"))
    return replace(row, activity="create") if is_upload else row


REFINEMENTS: dict[str, Refinement] = {
    **dict.fromkeys(roles.WITH_ROLES, _role),
    **{f"dependency_firewall_{verdict}": _firewall for verdict in ("allowed", "warned", "blocked")},
    "repository_git_operation": _git,
    "user_impersonation": _impersonation,
    "user_admin_status_updated": _flag,
    "user_auditor_status_updated": _flag,
    "user_can_create_group_updated": _flag,
    "api_request_access_with_scope": _api_request,
    "protected_branch_updated": _branch_access,
    "policy_project_updated": _policy_project,
    "change_membership_state": _membership_state,
}
