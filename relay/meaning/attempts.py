"""Tells the failed attempts that GitLab logs under the same type as the success."""

import re
from collections.abc import Callable

import msgspec

from relay.events import JsonObject
from relay.meaning.classification import Outcome
from relay.meaning.values import is_redacted, message, word

Check = Callable[[JsonObject, JsonObject], bool]

# The messages of these types begin with GitLab's own words. That of a job token begins with a user's name.
_SAYS_SO = re.compile(r"_token_(created|revoked|deleted|destroyed|rotated)$|^cluster_agent_|_extern_uid$")
_LOGGED_UNSAVED = ("add_ssh_key", "email_created", "oauth_application_created")
_SECRET = re.compile(r"secrets_manager_[a-z]+_[a-z]+_secret$")


class _VaultReply(msgspec.Struct):
    error: str | None = None


_decode_reply = msgspec.json.Decoder(_VaultReply).decode


def outcome_by(check: Check, fields: JsonObject, details: JsonObject) -> Outcome | None:
    """None where the type's usual outcome holds."""
    if check(fields, details):
        return "failure"
    return "unknown" if check is _says_so and is_redacted(details.get("custom_message")) else None


def check_for(event_type: str) -> Check | None:
    """What tells a failed attempt of this type. Most types have none."""
    if event_type in _LOGGED_UNSAVED:
        return _was_not_saved
    if event_type.startswith("ci_runner_"):
        return _has_errors
    if _SECRET.match(event_type):
        return _vault_refused
    return _says_so if _SAYS_SO.search(event_type) else None


def _says_so(fields: JsonObject, details: JsonObject) -> bool:
    return message(details).startswith(("Attempted to ", "Failed to "))


def _has_errors(fields: JsonObject, details: JsonObject) -> bool:
    return bool(details.get("errors")) or _says_so(fields, details)


def _was_not_saved(fields: JsonObject, details: JsonObject) -> bool:
    """GitLab logs these even when the record was refused, which leaves the target without an id."""
    return details.get("target_id", "") is None and fields.get("target_id") is None


def _vault_refused(fields: JsonObject, details: JsonObject) -> bool:
    """GitLab passes on each reply of its vault, OpenBao, without looking at its `error`."""
    try:
        return bool(_decode_reply(word(details.get("raw_audit_log_json"))).error)
    except (ValueError, RecursionError):
        return False
