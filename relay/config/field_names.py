"""The fields that GitLab is known to send, and what a path that is none of them probably means."""

import difflib
import re

from relay.events.relay_fields import RESERVED
from relay.events.shapes import COLUMNS, REPEATED, TEST_FIELD

MEANING_FIELDS = ("relay.severity", "relay.outcome", "relay.class", "relay.activity")
"""The relay works these out. They are never read from the event."""

STREAMED = (*COLUMNS, *REPEATED, "event_type", "details")
_OCCASIONAL = ("event_name", "project_id", "group_id", "user_id", "root_group_entity_id", "organization_id")
_OF_OTHER_SHAPES = ("time", "severity", "correlation_id", "meta", "unparsed", "unparsed_base64", "error")
_TOP_LEVEL = frozenset((*STREAMED, *_OCCASIONAL, *_OF_OTHER_SHAPES, TEST_FIELD))
_WITH_INNER_FIELDS = ("details", "target_details", "meta")
_NEVER_IN_DETAILS = ("event_type", "author_id", "entity_id", "entity_type", TEST_FIELD)


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# GitLab adds keys to `details` freely. So an unknown one is doubted only if it is nearly a common one.
_COMMON_DETAILS = REPEATED + _words(
    "author_class author_email custom_message event_name impersonated_by failed_login change from user_agent"
    " registration_details human_author_name human_author_username unconfirmed_email current_email username"
    " email approvers"
)
_DETAILS = _COMMON_DETAILS + _words(
    "to as with add remove reason changes member_id expiry_from expiry_to system_event human_author_id"
    " revocation_source push_access_levels merge_access_levels allow_force_push code_owner_approval_required"
    " approving_committers approving_author device_name title description body previous_body comment"
    " raw_audit_log_json runner_registration_token runner_authentication_token token_scopes scopes action"
    " project_path project_name group_path namespace branch_name source_branch target_branch target_ids"
    " emails usernames user_name ip_addresses approver approvals"
    " abilities access_token_ids added_project_ids application_id application_name approval_count artifact_id"
    " artifact_type attribute_name auth_token_type blob_oids bypass_type category category_name commit_sha"
    " commit_shas control_type custom_role_ids default_roles deleted_from_projects destination_name errors"
    " expire_at external_status_check_id external_status_check_name feature filename framework group_id"
    " group_ids id iid member_role_id merge_request_id merge_request_iid merge_request_title merged_at method"
    " model_ref name namespace_id namespace_name namespace_path new_status old_status policy_approval_rules"
    " policy_id policy_name policy_type policy_violations previous_values profile_id profile_name"
    " project_full_path project_id redirect_uri request required_approvals rule_name rule_type runner_ids"
    " runner_short_shas runner_type scan_type scoped_user_id security_policy_id security_policy_name"
    " service_account_id sha skipped_policies skipped_policy status target_project_id timestamp"
    " updated_fields upstream_root_pipeline_id upstream_root_project_path user_id"
)
_OF_A_GIT_MESSAGE = _words("action protocol verb written_bytes received_bytes gl_key_type gl_key_id")
_OF_A_REGISTRATION = _words("id username name email access_level")
_OF_META = _words("user user_id remote_ip client_id caller_id project root_namespace feature_category")

# What OCSF, ECS, CEF and LEEF call GitLab's fields.
_MAPPED = {
    "id": "metadata.uid event.id externalId",
    "created_at": "@timestamp timestamp rt devTime",
    "event_type": "metadata.event_code event.action",
    "author_id": "actor.user.uid user.id suid usrId",
    "author_name": "actor actor.user actor.user.name user user.name user.full_name gitlab.author.name suser"
    " usrName credentialName cs6",
    "details.author_class": "actor.user.type gitlab.author.type cs5 authorType",
    "details.author_email": "actor.user.email_addr user.email",
    "ip_address": "src_endpoint src_endpoint.ip source.ip source.address client.ip related.ip src c6a2",
    "entity_path": "gitlab.entity.path gitlab.entity.name entity.name group.name resource cs1",
    "entity_type": "gitlab.entity.type entityType cs2",
    "entity_id": "gitlab.entity.id entityId",
    "target_details": "gitlab.target.details gitlab.target.name user.target.name duser targetDetails cs3",
    "target_type": "gitlab.target.type targetType cs4",
    "target_id": "gitlab.target.id user.target.id duid targetId",
    "details.custom_message": "message msg",
    "details": "gitlab.details unmapped.details",
    TEST_FIELD: "labels.relay_test relayTest",
    "relay.severity": "severity_id event.severity sev",
    "relay.outcome": "outcome status status_id event.outcome",
    "relay.class": "class class_uid class_name event.category cat",
    "relay.activity": "activity activity_id activity_name event.type act",
}
_IN_A_FORMAT = {name: path for path, names in _MAPPED.items() for name in names.split()}
_ORIGINALS = ("raw_data", "event.original", "rawEvent")
_EVERYDAY = {
    **dict.fromkeys(("ip", "remote_ip", "client_ip", "source_ip", "address"), "ip_address"),
    **dict.fromkeys(("author", "name", "username", "user_name"), "author_name"),
    **dict.fromkeys(("project", "group", "namespace", "path", "entity"), "entity_path"),
    **dict.fromkeys(("type", "event"), "event_type"),
    "email": "details.author_email",
} | {name: f"details.custom_message.{name}" for name in _OF_A_GIT_MESSAGE}
_MEANT_IN_DETAILS = {
    **dict.fromkeys(("ip", "remote_ip", "client_ip", "source_ip", "source.ip"), "ip_address"),
    **dict.fromkeys(("author", "author.name"), "author_name"),
    "message": "custom_message",
    "protocol": "custom_message.protocol",
    "verb": "custom_message.verb",
}


def is_known(path: str) -> bool:
    """Whether GitLab is known to send this field in some events."""
    head, _, rest = path.partition(".")
    key, _, inner = rest.partition(".")
    if head != "details" or not rest:
        return head in _TOP_LEVEL and (not rest or head in _WITH_INNER_FIELDS)
    return key in _DETAILS and (key != "custom_message" or inner in ("", *_OF_A_GIT_MESSAGE))


def is_the_relays(path: str) -> bool:
    """Whether it is in a field that the relay adds. Redaction sees those, and routes do not."""
    return path.partition(".")[0] in RESERVED


def warning_about(path: str, *, any_unknown: bool = True) -> str | None:
    """Why `path` probably names no field of GitLab's, with the cure. It follows the quoted path.

    Without `any_unknown`, a name that resembles nothing is let pass.
    """
    if cause := _bad_spelling(path):
        return cause
    if path in _ORIGINALS:
        return "is a format's copy of the whole event, which follows GitLab's fields; name those instead"
    if meant := _IN_A_FORMAT.get(path):
        return f"is a name in a format's output, but paths name GitLab's own fields; write '{meant}'"
    if meant := misspelling_of(path):
        return f"is not a field of GitLab's events; did you mean '{meant}'?"
    head, _, rest = path.partition(".")
    if head not in _TOP_LEVEL:
        meant = _EVERYDAY.get(path) or (f"details.{path}" if head in _DETAILS else None)
        hint = f"did you mean '{meant}'?" if meant else f"expected one of: {', '.join(STREAMED)}"
        return f"is not a field of GitLab's events; {hint}" if meant or any_unknown else None
    if rest and head not in _WITH_INNER_FIELDS:
        return f"leads nowhere, since '{head}' has no fields inside it; write '{head}'"
    if head == "details" and rest in _NEVER_IN_DETAILS:
        return f"is not a field of GitLab's events; did you mean '{rest}'?"
    if head == "details" and rest in _MEANT_IN_DETAILS:
        return f"is not a field of GitLab's events; did you mean 'details.{_MEANT_IN_DETAILS[rest]}'?"
    return None


def misspelling_of(path: str) -> str | None:
    """The known path that `path` differs from by a slip of the hand."""
    for prefix in ("unmapped.", "gitlab.", "event.", "$."):
        if path.startswith(prefix) and is_known(rest := path.removeprefix(prefix)):
            return rest
    steps = path.split(".")
    if (joined := "_".join(steps)) in STREAMED and joined != path:
        return joined
    mended = list(steps)
    if steps[0] not in _TOP_LEVEL and steps[0] not in _DETAILS:
        mended[0] = _nearest(steps[0], STREAMED)
    if len(steps) > 1 and mended[0] == "meta":
        mended[1] = _nearest(steps[1], _OF_META)
    if len(steps) > 1 and mended[0] == "details" and steps[1] not in _DETAILS:
        mended[1] = _nearest(steps[1], _COMMON_DETAILS)
    if len(steps) > 2 and mended[:2] == ["details", "custom_message"]:
        mended[2] = _nearest(steps[2], _OF_A_GIT_MESSAGE)
    if len(steps) > 2 and mended[:2] == ["details", "registration_details"]:
        mended[2] = _nearest(steps[2], _OF_A_REGISTRATION)
    return None if mended == steps else ".".join(mended)


def _nearest(word: str, known: tuple[str, ...]) -> str:
    """`word` itself unless one of `known` is two letters off at most, or one for a short word."""
    plain = word.lower().replace("-", "_")
    for close in difflib.get_close_matches(plain, known, n=1, cutoff=0.75):
        same = sum(block.size for block in difflib.SequenceMatcher(None, plain, close).get_matching_blocks())
        if max(len(plain), len(close)) - same <= (2 if len(close) > 11 else 1):
            return close
    return word


def _bad_spelling(path: str) -> str | None:
    if len(parts := re.split(r"\s*[,;]\s*|\s+(?:- )?", path.strip(" ,;"))) > 1 or path[-1] in " ,;":
        return f"is read as one path; for several, write [{', '.join(parts)}]"
    if re.search(r"[\[\]/]", path):
        dotted = ".".join(re.findall(r"""[^\[\]/.'"*$]+""", path))
        return f"has signs that a path does not know; write '{dotted}'"
    if "*" in path or "?" in path:
        whole = re.match(r"([^*?]+?)(\.\*+)+$", path)
        cure = f"write '{whole[1]}' for the whole object, or name each field" if whole else "name each field"
        return f"has a wildcard, which a path cannot have; {cure}"
    return None
