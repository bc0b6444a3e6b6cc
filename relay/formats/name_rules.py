"""Guesses the classification of a type that is not in the table, from the words of its name."""

import re
from functools import lru_cache

from relay.formats.classification import Classification, Outcome, Severity

_LONGEST_NAME = 128


def _words(alternatives: str) -> re.Pattern[str]:
    """Matches whole words of a snake_case name."""
    return re.compile(rf"(?<![a-z0-9])(?:{alternatives})(?![a-z0-9])")


_CREATE = "created?|creation|add|added|issued|published|provisioned"
_DELETE = "deleted?|deletion|destroy|destroyed|removed?|removal|revoked?"
_UPDATE = "updated?|changed?|set|reset|rotated|replaced|override"
_MFA = "two_factor|2fa|mfa|otp|passkey|webauthn"

# The first that matches wins. A setting's name is full of other verbs, so `…_updated` comes early.
_RULES = [
    (_words(pattern), event_class, activity)
    for pattern, event_class, activity in (
        ("^(user_)?password_(updated|changed)", "account_change", "password_change"),
        (r"^user_\w+_(updated|changed)$", "account_change", "other"),
        ("^member_updated", "user_access", "assign_privileges"),
        (f"group_link_({_CREATE}|updated?)", "group_management", "assign_privileges"),
        ("(updated?|changed)$|^updated?", "entity_management", "update"),
        ("logout|logged_out|sign(ed)?_out", "authentication", "logoff"),
        ("impersonation", "authentication", "account_switch"),
        ("login|logged_in|sign(ed)?_in|authenticated|authentication_failed", "authentication", "logon"),
        ("password_reset", "account_change", "password_reset"),
        (f"disable_({_MFA})|({_MFA})_disabled", "account_change", "mfa_factor_disable"),
        (f"enable_({_MFA})|({_MFA})_enabled", "account_change", "mfa_factor_enable"),
        ("^user_(access_)?unlocked", "account_change", "unlock"),
        ("^user_(access_)?locked", "account_change", "lock"),
        ("^user_(unblocked|unbanned|activated?)|(unblock|unban)_user", "account_change", "enable"),
        ("^user_(blocked|banned|deactivated?)|(block|ban)_user", "account_change", "disable"),
        (f"^(user|service_account)_({_CREATE})", "account_change", "create"),
        (f"^(user|service_account)_({_DELETE})", "account_change", "delete"),
        (f"member_({_DELETE})|unassigned_from_user", "user_access", "revoke_privileges"),
        (f"member_({_CREATE})|assigned_to_user", "user_access", "assign_privileges"),
        (f"group_link_({_DELETE})", "group_management", "revoke_privileges"),
        (_DELETE, "entity_management", "delete"),
        ("export|exported", "web_resources_activity", "export"),
        ("import|imported", "web_resources_activity", "import"),
        ("download|downloaded", "web_resources_activity", "read"),
        (_CREATE, "entity_management", "create"),
        ("read|viewed|accessed", "entity_management", "read"),
        ("disabled?", "entity_management", "disable"),
        ("enabled?", "entity_management", "enable"),
        ("transferred|moved", "entity_management", "move"),
        (_UPDATE, "entity_management", "update"),
    )
]
_FAILED = _words("failed|failure|fail|denied|error|timeout|blocked$")
_BYPASSED = _words("bypass|bypassed|impersonation")
_SENSITIVE = _words(
    f"admin|audit|streaming|token|tokens|key|keys|secret|secrets|certificate|password|saml|ldap|oauth|{_MFA}"
    "|role|member|link|protected|policy|approval|visibility|export|exported|webhook"
)


def classify_name(event_type: str) -> Classification:
    return _classify(event_type[:_LONGEST_NAME].lower())


@lru_cache(maxsize=1024)
def _classify(name: str) -> Classification:
    event_class, activity = next(
        (rule[1:] for rule in _RULES if rule[0].search(name)), ("entity_management", "unknown")
    )
    outcome: Outcome = "unknown" if activity == "unknown" else "success"
    # In `user_blocked` the block is what succeeded, and in `…_on_failure_updated` nothing failed.
    if _FAILED.search(name) and not name.endswith(("user_blocked", "_updated", "_changed")):
        outcome = "failure"
    return Classification(event_class, activity, outcome, _severity(name, activity, outcome))


def _severity(name: str, activity: str, outcome: Outcome) -> Severity:
    if _BYPASSED.search(name):
        return Severity.HIGH
    if activity in ("logon", "logoff", "read", "unknown"):
        return Severity.LOW if outcome == "failure" else Severity.INFORMATIONAL
    return Severity.MEDIUM if _SENSITIVE.search(name) else Severity.LOW
