"""Guesses the classification of a type that is not in the table, from the grammar of its name.

A name is `<thing>_<verb>` or `<verb>_<thing>`, and may end in a circumstance such as `_by_ldap_sync`.
Only the verb says what happened, and only the thing's last word says to what: the revocation of an
`impersonation_token` is about a token, and `failed_job_deleted` did not fail.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from relay.meaning.classification import Classification, Outcome, Severity

_LONGEST_NAME = 128
_VERBS = {
    verb: activity
    for activity, verbs in {
        "create": "create created creation add added issued published provisioned generated registered"
        " stored",
        "delete": "delete deleted deletion destroy destroyed remove removed removal revoke revoked revocation"
        " unregistered cleared",
        "update": "update updated change changed set reset rotate rotated rotation replaced override renamed"
        " closed reopened merged",
        "read": "read viewed accessed",
        "download": "download downloaded",
        "export": "export exported",
        "import": "import imported",
        "enable": "enable enabled activate activated unblock unblocked unban unbanned",
        "disable": "disable disabled deactivate deactivated block blocked ban banned expired",
        "lock": "locked",
        "unlock": "unlocked",
        "move": "transferred moved",
        "assign": "assigned granted",
        "unassign": "unassigned",
        "logon": "login authenticated authentication",
        "use": "used",
        "logoff": "logout",
        "start": "started restored unarchived",
        "stop": "stopped ended finished archived",
        "bypass": "bypass bypassed skip skipped",
    }.items()
    for verb in verbs.split()
}
_PHRASES = (
    (re.compile(r"(?<![a-z])(?:sign(?:ed)?|log(?:ged)?)_(in|out)(?![a-z])"), r"log\1"),
    (re.compile(r"password_reset"), "passwordreset"),
    (re.compile(r"two_factor(?:_authentication)?|2fa"), "mfa"),
)
_FAILED = frozenset(("failed", "failure", "fail", "denied", "rejected", "error", "timeout"))
_CIRCUMSTANCES = frozenset(
    ("by", "with", "from", "to", "via", "for", "on", "using", "through", "in", "after")
)
_FACTORS = ("mfa", "otp", "passkey", "webauthn")
_CREDENTIAL = re.compile(
    r"(?:^|_)(?:tokens?|keys?|ssh_certificates?|oauth_application|(?:member|admin)_role)$"
)
_SENSITIVE = re.compile(
    "(?<![a-z])(?:admin|audit|streaming|tokens?|keys?|secrets?|certificate|password|saml|sso|ldap|oauth|mfa|otp"
    "|passkey|webauthn|role|member|link|protected|policy|approval|visibility|export|webhook|impersonation"
    "|bypass|login)(?![a-z])"
)
_OF_AN_ACCOUNT = {"create", "delete", "enable", "disable", "lock", "unlock"}
_OF_AN_ENTITY = {
    **{same: same for same in ("create", "read", "update", "delete", "move", "enable", "disable")},
    **dict.fromkeys(("assign", "unassign", "bypass"), "update"),
    "start": "activate",
    "stop": "deactivate",
    "lock": "suspend",
    "unlock": "resume",
    "use": "read",
}


class _Sentence(NamedTuple):
    thing: str
    verb: str
    """An activity of `_VERBS`, or nothing."""
    circumstance: str
    failed: bool


def classify_name(event_type: str) -> Classification:
    return _classify(event_type[:_LONGEST_NAME].lower())


def is_about_a_credential(event_type: str) -> bool:
    """Whether the thing is a token, a key, a certificate, an OAuth application or a custom role."""
    return _is_about_a_credential(event_type[:_LONGEST_NAME].lower())


@lru_cache(maxsize=2048)
def _is_about_a_credential(name: str) -> bool:
    thing, verb, _, _ = _parse(name)
    # `disable_ssh_keys_updated` and its like are settings.
    is_setting = thing.startswith(("allow_", "disable_", "enforce_", "secure_ci_job_token"))
    return bool(verb and _CREDENTIAL.search(thing)) and not is_setting


@lru_cache(maxsize=1024)
def _classify(name: str) -> Classification:
    sentence = _parse(name)
    event_class, activity = _class_and_activity(sentence)
    outcome: Outcome = "failure" if sentence.failed else "unknown" if activity == "unknown" else "success"
    return Classification(event_class, activity, outcome, _severity(sentence, activity))


def _parse(name: str) -> _Sentence:
    for phrase, short in _PHRASES:
        name = phrase.sub(short, name)
    words = name.split("_")
    at = _find_verb(words)
    if at is None:
        return _Sentence(name, "", "", words[-1] in _FAILED)
    end = next((n for n in range(at + 1, len(words)) if words[n] in _CIRCUMSTANCES), len(words))
    after = words[at + 1 : end]
    failed = bool(after) and (after[-1] in _FAILED or after[-1] == "blocked")
    if len(after) > 1 and after[-1] in ("error", "timeout"):
        failed = False  # In `update_session_timeout` it is the thing.
    thing = words[:at] + (after[:-1] if failed else after)
    verb = _VERBS[words[at]]
    if words[at] == "blocked" and thing[-1:] not in (["user"], ["account"]):
        # In `user_blocked` the block succeeded, and in `push_blocked` the push failed.
        verb, failed = "", True
    return _Sentence("_".join(thing), verb, "_".join(words[end:]), failed or words[:at] == ["failed"])


def _find_verb(words: list[str]) -> int | None:
    verbs = [n for n, word in enumerate(words) if word in _VERBS]
    last = len(words) - 1
    if words[last] == "blocked" and last - 1 in verbs:
        return last - 1
    if last in verbs and words[last].endswith("ed"):
        return last
    if verbs and verbs[0] == 0 and words[0] not in ("export", "import", "login", "authentication"):
        return 0
    closing = (n for n in verbs if n == last or words[n + 1] in _FAILED or words[n + 1] in _CIRCUMSTANCES)
    return next(closing, verbs[0] if verbs else None)


def _class_and_activity(sentence: _Sentence) -> tuple[str, str]:
    thing, verb, circumstance, _ = sentence
    noun = thing.rpartition("_")[2]
    if verb in ("logon", "logoff"):
        return "authentication", verb
    if verb == "use" and _CREDENTIAL.search(thing):
        return "authentication", "logon"
    if noun == "impersonation" and verb in ("", "start", "stop"):
        return "authentication", "logoff" if verb == "stop" else "account_switch"
    if verb in ("download", "export", "import"):
        return "web_resources_activity", "read" if verb == "download" else verb
    if noun == "export" and verb == "create":
        return "web_resources_activity", "export"
    if thing.endswith("group_link") and verb in ("create", "update", "delete"):
        return "group_management", "revoke_privileges" if verb == "delete" else "assign_privileges"
    if noun == "member" and verb in ("create", "update", "delete"):
        return "user_access", "revoke_privileges" if verb == "delete" else "assign_privileges"
    if circumstance in ("to_user", "from_user") and verb in ("assign", "unassign"):
        return "user_access", "revoke_privileges" if verb == "unassign" else "assign_privileges"
    if activity := _of_an_account(thing, verb):
        return "account_change", activity
    return "entity_management", _OF_AN_ENTITY.get(verb, "unknown")


def _of_an_account(thing: str, verb: str) -> str | None:
    own = thing.removeprefix("user_")
    if own in _FACTORS and verb in ("enable", "create", "disable", "delete"):
        return "mfa_factor_enable" if verb in ("enable", "create") else "mfa_factor_disable"
    if own == "password" and verb == "update":
        return "password_change"
    if own.startswith("passwordreset") and not verb:
        return "password_reset"
    if thing in ("user", "user_access", "user_account", "service_account") and verb in _OF_AN_ACCOUNT:
        return verb
    return (
        "other" if thing.startswith("user_") and verb == "update" and not _CREDENTIAL.search(thing) else None
    )


def _severity(sentence: _Sentence, activity: str) -> Severity:
    if sentence.failed:
        return Severity.LOW
    if sentence.verb == "bypass" or activity in ("account_switch", "mfa_factor_disable"):
        return Severity.HIGH
    if sentence.thing.endswith("impersonation_token") and activity in ("create", "logon"):
        return Severity.HIGH
    if activity in ("logon", "logoff", "read", "unknown"):
        return Severity.INFORMATIONAL
    if activity == "delete" and _CREDENTIAL.search(sentence.thing):
        return Severity.LOW
    return Severity.MEDIUM if activity == "export" or _SENSITIVE.search(sentence.thing) else Severity.LOW
