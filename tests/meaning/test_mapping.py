import pytest

from relay.events.catalog import listed_types
from relay.formats import Severity, classify
from relay.meaning.classification import CLASSES
from relay.meaning.mapping import table
from relay.meaning.name_rules import classify_name
from tests.formats.samples import FETCH, PUSH


def labels(event_type, **fields):
    found = classify(event_type, fields)
    return f"{found.event_class} {found.activity} {found.outcome}"


def test_the_table_has_a_row_for_each_listed_type_and_no_other():
    assert table().keys() == listed_types()


def test_rows_and_name_rules_use_only_activities_of_their_class():
    for row in (*table().values(), *map(classify_name, table())):
        assert row.activity in (*CLASSES[row.event_class].activities, "other", "unknown"), row
        assert row.outcome in ("success", "failure", "unknown")


def test_every_type_that_says_it_failed_is_a_failure():
    assert {row.outcome for name, row in table().items() if "failed" in name} == {"failure"}


@pytest.mark.parametrize(
    ("event_type", "details"),
    [
        ("login_failed_with_standard_authentication", {}),
        ("login_failed_with_otp_authentication", {}),
        ("omniauth_login_failed", {}),
        ("login_failed_with_telepathy_authentication", {}),
        ("audit_operation", {"failed_login": "STANDARD"}),
        ("unknown", {"failed_login": "LDAP"}),
    ],
)
def test_a_failed_sign_in_is_a_failed_logon(event_type, details):
    assert labels(event_type, details=details) == "authentication logon failure"


@pytest.mark.parametrize(
    ("details", "activity"),
    [
        (PUSH, "update"),
        (FETCH, "read"),
        ({"custom_message": "Repository Download Started"}, "read"),
        ({"custom_message": "[redacted]"}, "unknown"),
    ],
)
def test_a_push_differs_from_a_fetch(details, activity):
    assert classify("repository_git_operation", {"details": details}).activity == activity


@pytest.mark.parametrize(
    ("event_type", "scope", "details", "expected"),
    [
        ("member_created", "Project", {}, "user_access assign_privileges"),
        ("member_created", "Group", {}, "group_management add_user"),
        ("member_destroyed", "Group", {}, "group_management remove_user"),
        ("member_updated", "Group", {"from": "Guest", "to": "Owner"}, "group_management assign_privileges"),
        ("member_updated", "Project", {"from": "Owner", "to": "Guest"}, "user_access revoke_privileges"),
        ("audit_operation", "Group", {"add": "user_access"}, "group_management add_user"),
        ("audit_operation", "Project", {"remove": "project"}, "entity_management delete"),
        ("audit_operation", "User", {"with": "standard"}, "authentication logon"),
        ("user_admin_status_updated", "User", {"to": True}, "user_access assign_privileges"),
        ("user_admin_status_updated", "User", {"to": False}, "user_access revoke_privileges"),
        ("user_impersonation", "User", {}, "authentication account_switch"),
        ("user_impersonation", "User", {"custom_message": "Stopped Impersonation"}, "authentication logoff"),
    ],
)
def test_the_fields_decide_where_one_type_covers_several_actions(event_type, scope, details, expected):
    assert labels(event_type, entity_type=scope, details=details) == f"{expected} success"


def test_a_new_owner_is_more_severe_than_a_new_developer():
    assert classify("member_created", {"details": {"as": "Default role: Owner"}}).severity == Severity.HIGH
    assert classify("member_created", {"details": {"as": "Developer"}}).severity == Severity.MEDIUM


@pytest.mark.parametrize(
    ("event_type", "expected"),
    [
        ("widget_created", "entity_management create success"),
        ("destroy_widget", "entity_management delete success"),
        ("widget_creation_failed", "entity_management create failure"),
        ("remove_widgets_on_login_failure_updated", "entity_management update success"),
        ("authenticated_with_passkey", "authentication logon success"),
        ("user_blocked_by_policy", "account_change disable success"),
        ("project_group_link_destroy", "group_management revoke_privileges success"),
        ("widget_exported", "web_resources_activity export success"),
        ("widget_readdressed", "entity_management unknown unknown"),
    ],
)
def test_a_later_type_is_classified_by_the_words_of_its_name(event_type, expected):
    assert labels(event_type) == expected
