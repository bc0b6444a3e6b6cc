"""Each recipe of docs/recipes.md, loaded from the page, takes its events and leaves the near misses."""

import re
from pathlib import Path

import pytest

from relay.process.load_config import load_config
from relay.routing.rules import Rules
from tests.gitlab_shapes import GROUP, INSTANCE, SHAPES, changed, received, streamed

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text()
RECIPES = dict(re.findall(r"^## (.*?)\n.*?```yaml\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))
BOB = {"entity": ("User", 43, "bob"), "target": ("User", 43, "Bob Dev")}
NOT_PERMITTED = "Attempted to create personal access token but failed with message: Not permitted to create"


def git(action):
    return streamed("repository_git_operation", {"protocol": "ssh", "action": action})


def visibility(before, after):
    return changed("project_visibility_level_updated", "visibility_level", before, after)


def setting(name, after):
    return changed("application_setting_updated", name, not after, after, entity=INSTANCE)


def group_needs_second_factor(after):
    name = "require_two_factor_authentication"
    return changed(f"group_{name}_updated", name, not after, after, entity=GROUP)


def saml(text):
    return streamed(
        "group_saml_provider_update", f"Group SAML SSO configuration changed: {text}. ", entity=GROUP
    )


def admin(after):
    return changed("user_admin_status_updated", "admin status", not after, after, **BOB)


def new_user(level, username="bob"):
    about = {"id": 43, "username": username, "access_level": level}
    return streamed("user_created", f"User {username} created", add="user", registration_details=about, **BOB)


def plain(names):
    return [streamed(name) for name in names.split()]


CASES = {
    "What matters most": (
        [visibility("Private", "Public"), admin(True), setting("require_two_factor_authentication", False)],
        [
            visibility("Public", "Private"),
            git("git-upload-pack"),
            git("git-upload-pack") | {"relay": {"severity": "high"}, "relay.severity": "high"},
        ],
    ),
    "Failed sign-ins": (
        [
            streamed("login_failed_with_standard_authentication", failed_login="STANDARD"),
            streamed("omniauth_login_failed", "LDAP login failed", failed_login="LDAP"),
            streamed("audit_operation", None, failed_login="OTP"),
        ],
        [
            streamed(
                "authenticated_with_password", "Signed in", with_="standard", author_name="login failed"
            ),
            streamed("deploy_token_creation_failed"),
        ],
    ),
    "Made public": (
        [
            visibility("Internal", "Public"),
            visibility("Privat", "Öffentlich"),
            changed("group_visibility_level_updated", "visibility", "Private", "Public", entity=GROUP),
        ],
        [
            visibility("Public", "Private"),
            visibility("Private", "Internal"),
            changed("group_name_updated", "name", "Private", "Public", entity=GROUP),
        ],
    ),
    "Second factor or SSO switched off": (
        [
            streamed("user_disable_two_factor", "Disabled two-factor authentication", **BOB),
            streamed("user_disable_passkey", "Deleted Passkey", **BOB),
            group_needs_second_factor(False),
            setting("require_two_factor_authentication", False),
            setting("require_admin_two_factor_authentication", False),
            saml("enforced_sso changed from true to false"),
            saml("enabled changed from true to false"),
            saml("git_check_enforced changed from true to false"),
        ],
        [
            streamed("user_enable_two_factor", **BOB),
            group_needs_second_factor(True),
            setting("require_two_factor_authentication", True),
            setting("signup_enabled", False),
            saml("enforced_sso changed from false to true"),
            saml("prohibited_outer_forks changed from true to false"),
            saml("sso_url changed to https://example.com/enabled changed from true to false"),
        ],
    ),
    "New admin": (
        [admin(True), new_user("admin"), streamed("custom_admin_role_assigned_to_user", **BOB)],
        [
            admin(False),
            new_user("regular", "admin"),
            changed("user_auditor_status_updated", "auditor status", False, True, **BOB),
            *plain("user_enable_admin_mode custom_admin_role_unassigned_from_user custom_admin_role_created"),
        ],
    ),
    "Impersonation": (
        [
            streamed("user_impersonation", "Started Impersonation", **BOB),
            streamed("user_impersonation", "Instance administrator stopped impersonation of bob"),
            streamed(
                "add_ssh_key", "Added SSH key (by Ada)", author_class="Gitlab::Audit::ImpersonatedAuthor"
            ),
            streamed("audit_operation", None, add="user_access", impersonated_by="Ada"),
        ],
        [
            streamed("add_ssh_key", "Added SSH key"),
            streamed("issue_created_by_project_bot", "Created issue Started Impersonation (by Ada)"),
        ],
    ),
    "Tokens and keys": (
        plain(
            "personal_access_token_created personal_access_token_revoked project_access_token_deleted"
            " group_deploy_token_destroyed cluster_agent_token_created runner_controller_token_rotated"
            " ci_runner_token_reset add_ssh_key remove_ssh_key add_gpg_key deploy_key_added"
            " deploy_key_removed create_ssh_certificate delete_instance_ssh_certificate"
            " orbit_cloud_connector_token_issued"
        ),
        [
            streamed("personal_access_token_created", NOT_PERMITTED, **BOB),
            *plain(
                "user_authenticated_using_job_token deploy_token_creation_failed disable_ssh_keys_updated"
            ),
            *plain("resource_access_token_creation_allowed_updated secure_ci_job_token_project_added"),
            streamed("enforce_ssh_certificates_updated"),
        ],
    ),
    "Protected branches": (
        plain(
            "protected_branch_created protected_branch_removed protected_branch_updated"
            " protected_branch_allow_force_push_updated protected_branch_code_owner_approval_required_updated"
            " security_policy_user_push_bypass security_policy_protected_branch_bypass"
            " security_policy_access_token_branch_deletion_bypass"
            " merge_request_branch_bypassed_by_security_policy"
        ),
        [git("git-receive-pack"), *plain("project_default_branch_updated environment_protected")],
    ),
    "Changes to the audit stream": (
        [
            setting("silent_mode_enabled", True),
            *plain(
                "deleted_group_audit_event_streaming_destination"
                " updated_instance_audit_event_streaming_destination"
                " destroy_event_streaming_destination audit_events_streaming_instance_headers_update"
                " event_type_filters_created created_group_namespace_filter delete_http_namespace_filter"
                " instance_amazon_s3_configuration_deleted google_cloud_logging_configuration_updated"
            ),
        ],
        [
            setting("signup_enabled", True),
            *plain("webhook_destroyed multi_project_downstream_pipeline_created"),
        ],
    ),
    "Leaving out the Git flood": (
        [git("git-receive-pack"), admin(True), streamed("repository_download_operation")],
        [git("git-upload-pack"), streamed("user_authenticated_using_job_token")],
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_takes_its_events_and_no_near_miss(title, shape, tmp_path):
    names = sorted(set(re.findall(r"to: \[(alerts|siem|archive)\]", RECIPES[title])))
    rest = "sources: {gitlab: {tokens: [a-valid-token]}}\ndestinations:\n"
    (tmp_path / "relay.yaml").write_text(
        RECIPES[title] + rest + "".join(f"  {n}: {{type: stdout}}\n" for n in names)
    )
    loaded = load_config(tmp_path / "relay.yaml")
    assert loaded.warnings == ()
    rules = Rules(loaded.config.routes)

    def is_taken(fields):
        event = received(SHAPES[shape](fields))
        to = rules.verdict(event.source, event.type, event.fields()).to
        assert ("archive" in to) == ("archive" in names)
        return "alerts" in to or "siem" in to

    wanted, near_misses = CASES[title]
    assert [fields["details"] for fields in wanted if not is_taken(fields)] == []
    assert [fields["details"] for fields in near_misses if is_taken(fields)] == []
    assert rules.matched == {route.name for route in loaded.config.routes}


def test_every_recipe_on_the_page_is_tested():
    assert RECIPES.keys() == CASES.keys() and len(RECIPES) == PAGE.count("```yaml")
