"""The class, activity, outcome and severity of events, which must be the same in each of GitLab's shapes."""

import json
from random import Random

import pytest

from relay.events.catalog import listed_types
from relay.formats import MEANINGS, classify, meaning_of
from relay.meaning.classification import CLASSES
from relay.meaning.controls import controls
from relay.meaning.mapping import table
from relay.meaning.refinements import REFINEMENTS
from tests.formats.deeds import BOB_HIMSELF, GROUP, IMPERSONATED, INSTANCE, PROJECT, SHAPES, changed, streamed
from tests.formats.readers import formatted
from tests.formats.samples import ODD_VALUES, event_of

SETTING = "application_setting_updated"
SAML = "Group SAML SSO configuration changed: "


def meaning(fields, *keys):
    events = [event_of(shape(fields)) for shape in SHAPES]
    [words] = {" ".join(meaning_of(each.type, each.fields())[key] for key in keys) for each in events}
    return words


@pytest.mark.parametrize(
    "fields",
    [
        streamed("personal_access_token_created", "Attempted to create personal access token but failed"),
        streamed("personal_access_token_revoked", "Attempted to revoke personal access token with id 5"),
        streamed("cluster_agent_token_created", "Attempted to create cluster agent token 'a' but failed"),
        streamed("cluster_agent_token_revoked", "Attempted to revoke cluster agent token 'a' with id 2"),
        streamed("update_mismatched_group_saml_extern_uid", "Failed to update extern_uid from a to b"),
        streamed("audit_operation", "Attempted to create personal access token but failed"),
        streamed("impersonation_token_created", "Attempted to create impersonation token but failed"),
        streamed("ci_runner_token_reset", "Reset group runner registration token", {"errors": ["invalid"]}),
        streamed("add_ssh_key", "Added SSH key", target=("Key", None, "laptop")),
        streamed("secrets_manager_read_project_secret", "Read", {"raw_audit_log_json": '{"error":"denied"}'}),
    ],
    ids=lambda fields: fields["event_type"],
)
def test_a_failed_attempt_under_the_type_of_the_success_is_a_failure_in_every_format(fields):
    assert meaning(fields, "outcome") == "failure"
    sample = event_of(fields)
    assert formatted("ocsf", sample)["status"] == "Failure"
    assert formatted("ecs", sample)["event"]["outcome"] == "failure"
    assert formatted("cef", sample)["outcome"] == formatted("leef", sample)["outcome"] == "failure"


def test_an_attempt_whose_message_is_redacted_does_not_pass_for_a_success():
    assert meaning(streamed("personal_access_token_created", "[redacted]"), "outcome") == "unknown"


@pytest.mark.parametrize(
    ("event_type", "template"),
    [
        ("user_authenticated_using_job_token", "{} authenticated using job token of job id: 4"),
        ("cluster_agent_token_created", "Created cluster agent token '{}' with id 3"),
        ("cluster_agent_token_created", "Attempted to create cluster agent token '{}' but failed"),
        ("deploy_token_created", "Created project deploy token with name: {} with token_id: 3"),
        ("update_mismatched_group_saml_extern_uid", "Updated extern_uid from a to {}"),
        ("user_impersonation", "Instance administrator started impersonation of {}"),
        ("audit_operation", "Instance administrator started impersonation of {}"),
        ("policy_project_updated", "Unlinked {} as the security policy project"),
        ("group_secret_push_protection_updated", "Secret push protection has been disabled for group {}"),
        ("project_security_setting_updated", "User {} updated `secret_push_protection_enabled` to false"),
        ("group_saml_provider_update", SAML + "sso_url changed from https://a to https://b/{}. "),
        ("saml_group_links_created", "SAML group links created. Group Name - {}, Access Level - 50"),
        ("saml_group_links_created", "SAML group links created. Group Name - {}, Access Level - 10"),
        ("merge_request_create", "{}"),
    ],
)
def test_no_text_that_a_user_chooses_changes_the_meaning(event_type, template):
    def with_text(text):
        fields = streamed(event_type, template.format(text), by=(9, text), target=("User", 43, text))
        return meaning(fields, *MEANINGS)

    for text in (
        *("unstopped", "Stopped Impersonation", "Attempted to x but failed with message: no", "Failed to x"),
        *("Linked x", "Secret push protection has been enabled", "x, Access Level - 10", "Owner", "false"),
        *("x, Access Level - 50", "x updated `secret_push_protection_enabled` to true", "(System)"),
        SAML + "enforced_sso changed from false to true",
    ):
        assert with_text(text) == with_text("plain"), text


@pytest.mark.parametrize(
    ("event_type", "message"),
    [
        ("saml_group_links_created", "SAML group links created. Group Name - a (by b), Access Level - 50"),
        (
            "project_security_setting_updated",
            "User (by me) updated `secret_push_protection_enabled` to false",
        ),
        (
            "group_access_token_created",
            "Created group access token with token_id: 4 with scopes: [:api] and Owner access level.",
        ),
    ],
)
@pytest.mark.parametrize(
    "name",
    [
        "Ada",
        "Ada) (by Carl",
        "x, Access Level - 10 (by y",
        "x updated `secret_push_protection_enabled` to true (by y",
        "x and Guest access level. (by y",
    ],
)
def test_an_impersonator_cannot_lower_a_severity_through_their_own_name(event_type, message, name):
    fields = streamed(event_type, f"{message} (by {name})", {"author_class": IMPERSONATED})
    assert meaning(fields, "severity") == "high"


@pytest.mark.parametrize(
    ("event_type", "change", "strict", "loose", "severity"),
    [
        ("project_visibility_level_updated", "visibility_level", "Private", "Public", "high"),
        ("project_visibility_level_updated", "visibility_level", "Internal", "Public", "high"),
        ("group_visibility_level_updated", "visibility", "Private", "Internal", "medium"),
        ("audit_operation", "visibility", "Private", "Public", "high"),
        ("group_require_two_factor_authentication_updated", "require_two_factor", True, False, "high"),
        ("group_two_factor_grace_period_updated", "two_factor_grace_period", 48, 4800, "medium"),
        ("protected_branch_allow_force_push_updated", "allow force push", False, True, "high"),
        ("audit_operation", "allow force push", False, True, "high"),
        ("ci_variable_updated", "variable protection", True, False, "medium"),
        ("ci_group_variable_updated", "variable masking", True, False, "medium"),
        ("ci_variable_updated", "environment scope", "production", "*", "medium"),
        ("allow_mfa_for_subgroups_updated", "allow_mfa_for_subgroups", True, False, "medium"),
        ("mcp_server_enabled_updated", "mcp_server_enabled", False, True, "medium"),
        ("project_feature_security_and_compliance_access_level_updated", "x", "private", "enabled", "medium"),
        (SETTING, "akismet_enabled", True, False, "medium"),
        # GitLab turns these values round, so that they fit the words "prevent approval".
        ("allow_author_approval_updated", "prevent merge request approval", True, False, "medium"),
        ("update_approval_rules", "number of required approvals", 2, 0, "medium"),
        ("project_feature_pages_access_level_updated", "pages", "private", "public", "high"),
        ("step_up_auth_required_oauth_provider_updated", "provider", "openid_connect", None, "medium"),
        ("user_external_status_updated", "external status", True, False, "medium"),
        ("updated_group_audit_event_streaming_destination", "active", True, False, "high"),
        (SETTING, "require_two_factor_authentication", True, False, "high"),
        (SETTING, "admin_mode", True, False, "high"),
        (SETTING, "signup_enabled", False, True, "high"),
        (SETTING, "silent_mode_enabled", False, True, "high"),
        (SETTING, "default_project_visibility", 0, 20, "high"),
        (SETTING, "restricted_visibility_levels", [10, 20], [10], "high"),
        (SETTING, "disabled_oauth_sign_in_sources", [], ["saml"], "high"),
        (SETTING, "domain_allowlist", ["acme.example"], [], "high"),
        (SETTING, "minimum_password_length", 12, 8, "medium"),
        (SETTING, "max_personal_access_token_lifetime", 30, None, "medium"),
    ],
)
def test_loosening_a_setting_is_more_severe_than_tightening_it(event_type, change, strict, loose, severity):
    target = ("Project", 7, "app")
    assert meaning(changed(event_type, change, strict, loose, target=target), "severity") == severity
    assert meaning(changed(event_type, change, loose, strict, target=target), "severity") == "low"


@pytest.mark.parametrize(
    ("event_type", "template", "strict", "loose"),
    [
        ("group_saml_provider_update", SAML + "enforced_sso changed from {} to {}. ", "true", "false"),
        ("group_saml_provider_update", SAML + "enabled changed from {} to {}. ", "true", "false"),
        ("ip_restrictions_changed", "Group IP restrictions updated from '{}' to '{}'", "10.0.0.0/8", ""),
        ("ip_restrictions_changed", "Group IP restrictions updated from '{}' to '{}'", "::1", "::1,::2"),
        ("project_security_setting_updated", "Secret push protection has been {1}", "enabled", "disabled"),
        (
            "group_secret_push_protection_updated",
            "Secret push protection has been {1}",
            "enabled",
            "disabled",
        ),
    ],
)
def test_a_direction_that_only_the_message_tells_counts_too(event_type, template, strict, loose):
    assert meaning(streamed(event_type, template.format(strict, loose)), "severity") == "high"
    assert meaning(streamed(event_type, template.format(loose, strict)), "severity") == "low"


@pytest.mark.parametrize(("before", "after"), [("Privat", "Öffentlich"), ("[redacted]", "[redacted]")])
def test_a_direction_that_cannot_be_read_counts_as_looser(before, after):
    assert meaning(changed("project_visibility_level_updated", "x", before, after), "severity") == "high"
    assert meaning(changed(SETTING, "admin_mode", before, after), "severity") == "high"


@pytest.mark.parametrize(
    ("setting", "severity"),
    [
        ("first_day_of_week", "low"),
        ("future_token_policy", "medium"),
        ("[redacted]", "medium"),
        ("email_confirmation_setting", "medium"),
        ("enabled_git_access_protocol", "medium"),
        ("custom_http_clone_url_root", "medium"),
        ("npm_package_requests_forwarding", "medium"),
    ],
)
def test_an_instance_setting_without_a_rule_is_rated_by_its_name(setting, severity):
    assert meaning(changed(SETTING, setting, 0, 1, scope=INSTANCE), "severity") == severity


def test_opening_a_protected_branch_is_high_and_a_user_named_like_a_role_lowers_nothing():
    def severity(before, after):
        return meaning(changed("protected_branch_updated", "allowed to merge", before, after), "severity")

    assert severity(["Maintainers"], ["Developers + Maintainers"]) == "high"
    assert severity(["Maintainers"], ["No one"]) == severity(["Maintainers"], ["Bob Dev"]) == "medium"
    # The API and the log have Ruby's text for a list, whose escapes are not those of JSON.
    assert severity(r'["Maintainers", "\#{x}\e"]', r'["Developers + Maintainers", "\#{x}\e"]') == "high"
    assert severity('["No one"]', r'["No one", "x\", \"Maintainers"]') == "medium"


@pytest.mark.parametrize(
    ("before", "after", "more", "expected"),
    [
        ("Default role: Owner", "Default role: Guest", {}, "revoke_privileges low"),
        ("Default role: Guest", "Default role: Owner", {}, "assign_privileges high"),
        ("Default role: Owner", "Default role: Owner", {"expiry_to": "2027-01-01"}, "update low"),
        ("Default role: Developer", "Default role: Security Manager", {}, "revoke_privileges low"),
        ("Standardrolle: Guest", "Standardrolle: Owner", {"member_role_id": None}, "assign_privileges high"),
        ("Default role: Developer", "Custom role: Guest", {"member_role_id": 4}, "assign_privileges medium"),
        (
            "Custom role: Owner",
            "Default role: Maintainer",
            {"member_role_id": None},
            "assign_privileges medium",
        ),
        ("[redacted]", "[redacted]", {}, "assign_privileges medium"),
    ],
)
@pytest.mark.parametrize("scope", [PROJECT, GROUP], ids=lambda scope: scope[0])
def test_a_members_change_of_role_has_a_direction(before, after, more, expected, scope):
    details = {"change": "access_level", "from": before, "to": after, "as": after} | more
    fields = streamed("member_updated", "Membership updated", details, scope=scope, target=BOB_HIMSELF)
    assert meaning(fields, "activity", "severity") == expected


@pytest.mark.parametrize(
    ("event_type", "message", "details", "expected"),
    [
        ("project_group_link_created", "Added", {"as": "Owner"}, "assign_privileges high"),
        ("project_group_link_updated", "Changed", {"change": {"invite_expiry": {}}}, "update low"),
        (
            "project_group_link_updated",
            "Changed",
            {"change": {"access_level": {"from": "Maintainer", "to": "Guest"}}},
            "revoke_privileges low",
        ),
        (
            "group_share_with_group_link_updated",
            "Updated",
            {"changes": [{"change": "group_access", "from": "Guest", "to": "Owner"}]},
            "assign_privileges high",
        ),
        (
            "project_group_link_update",
            "Changed project group link profile group_access from Developer to Guest",
            {},
            "revoke_privileges low",
        ),
        ("ldap_group_link_created", "LDAP group link", {"group_access": "Owner"}, "assign_privileges high"),
        ("saml_group_links_created", "Group Name - ops, Access Level - 50", {}, "assign_privileges high"),
        (
            "user_created",
            "User x created",
            {"registration_details": {"access_level": "admin"}},
            "create high",
        ),
        ("user_created", "User x", {"registration_details": {"access_level": "regular"}}, "create medium"),
        (
            "group_access_token_created",
            'Created group access token with token_id: 4 with scopes: ["api"] and Owner access level.',
            {},
            "create high",
        ),
        # The approval of a request for access has no `member_role_id`.
        ("member_created", "Membership created", {"as": "Standardrolle: Owner"}, "assign_privileges high"),
        ("member_created", "Membership created", {"as": "Custom role: Owner"}, "assign_privileges medium"),
        ("member_destroyed", "Membership destroyed", {"as": "Default role: Owner"}, "revoke_privileges low"),
        ("user_admin_status_updated", "Changed", {"from": True, "to": False}, "revoke_privileges medium"),
        ("dependency_firewall_blocked", "Blocked", {"operation": "package upload"}, "create medium"),
        ("api_request_access_with_scope", "API request", {"method": "DELETE"}, "delete informational"),
        ("user_impersonation", "Instance administrator stopped impersonation of bob", {}, "logoff low"),
        (
            "user_impersonation",
            "Stopped Impersonation (by Ada)",
            {"author_class": IMPERSONATED},
            "logoff low",
        ),
    ],
)
def test_the_fields_tell_what_was_granted(event_type, message, details, expected):
    assert meaning(streamed(event_type, message, details), "activity", "severity") == expected


@pytest.mark.parametrize(
    ("details", "expected"),
    [
        ({"change": "admin status", "from": False, "to": True}, "user_access assign_privileges high"),
        ({"change": "password"}, "account_change password_change medium"),
        ({"add": "user"}, "account_change create medium"),
        ({"remove": "protected_branch"}, "entity_management delete high"),
        ({"failed_login": "OTP"}, "authentication logon medium"),
        ({"custom_message": "Blocked user"}, "account_change disable medium"),
        ({"add": "widget"}, "entity_management create low"),
    ],
)
def test_an_event_of_gitlabs_older_code_means_what_todays_type_does(details, expected):
    fields = streamed("audit_operation", None, details, target=BOB_HIMSELF)
    assert meaning(fields, "class", "activity", "severity") == expected


@pytest.mark.parametrize(
    ("event_type", "expected"),
    [
        ("impersonation_token_revoked", "entity_management delete success low"),
        ("impersonation_token_created", "entity_management create success high"),
        ("impersonation_token_used", "authentication logon success high"),
        ("impersonation_started", "authentication account_switch success high"),
        ("impersonation_stopped", "authentication logoff success informational"),
        ("login_banner_created", "entity_management create success medium"),
        ("password_reset_token_revoked", "entity_management delete success low"),
        ("failed_job_deleted", "entity_management delete success low"),
        ("error_tracking_enabled", "entity_management enable success low"),
        ("bypass_rule_deleted", "entity_management delete success medium"),
        ("member_note_created", "entity_management create success medium"),
        ("user_key_deleted", "entity_management delete success low"),
        ("export_schedule_deleted", "entity_management delete success medium"),
        ("user_disable_otp", "account_change mfa_factor_disable success high"),
        ("update_session_timeout", "entity_management update success low"),
        ("pipeline_deletion_error", "entity_management delete failure low"),
        ("upload_blocked_by_policy", "entity_management unknown failure low"),
    ],
)
def test_a_later_type_is_read_by_its_verb_and_its_thing(event_type, expected):
    assert meaning(streamed(event_type), *MEANINGS) == expected


def test_each_rule_is_for_a_listed_type_and_no_type_has_two():
    assert controls().keys() <= listed_types()
    assert REFINEMENTS.keys() - listed_types() == {"project_group_link_update"}  # Its name up to 15.x.
    assert controls().keys().isdisjoint(REFINEMENTS)


def test_an_event_that_tells_nothing_gets_its_row():
    assert [name for name, row in table().items() if classify(name, {}) != row] == [
        "repository_git_operation"
    ]


def test_details_of_any_type_give_words_of_the_vocabulary_and_stay_unchanged():
    random = Random(3)
    keys = "change changes from to as custom_message author_class registration_details method errors with add"
    names = [*controls(), *REFINEMENTS, "audit_operation", "add_ssh_key", "secrets_manager_read_group_secret"]
    values = [*ODD_VALUES, "[1", "[" * 5000, IMPERSONATED, ")", "admin_mode", "domain_allowlist", [{}], "٣"]
    for name in names:
        for _ in range(60):
            details = {key: random.choice(values) for key in random.sample(keys.split(), 5)}
            if name in controls() and random.random() < 0.5:
                details["change"] = random.choice([*controls()[name]])
            fields = random.choice(SHAPES)(streamed(name, None, details))
            before = json.dumps(fields)
            words = meaning_of(name, fields)
            assert all(words[key] in allowed for key, allowed in MEANINGS.items())
            assert words["activity"] in (*CLASSES[words["class"]].activities, "other", "unknown")
            assert json.dumps(fields) == before
