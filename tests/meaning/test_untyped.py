"""An event that GitLab saved without a type means what its typed twin does."""

import json

import pytest

from relay.events.catalog import listed_types
from relay.formats import meaning_of
from relay.meaning.mapping import interpret
from relay.meaning.untyped import rows
from tests.formats.deeds import IMPERSONATED, SHAPES, streamed
from tests.formats.readers import formatted
from tests.formats.samples import event_of

STATUS_CHECK = "MergeRequests::ExternalStatusCheck"


def saved(details, entity="Project", target="Thing"):
    return streamed("audit_operation", None, details, scope=(entity, 7, "acme"), target=(target, 5, "it"))


def example_of(row):
    details = {row.key: row.begins.replace("*", "acme") or "anything"}
    if row.key == "change":
        details |= {"from": True, "to": False}
    return saved(details, row.entity_type or "Project", row.target_type or "Thing")


def type_of(fields):
    return interpret("audit_operation", fields, fields["details"])[0]


def without_the_type(name, fields):
    document = formatted(name, event_of(fields))
    for key in ("raw_data", "rawEvent", "Name", "DeviceName"):  # CEF's name is the type in words.
        document.pop(key, None)
    document.get("event", {}).pop("original", None)
    return json.dumps(document).replace(fields["event_type"], "TYPE")


def test_every_row_names_a_real_type_and_none_hides_another():
    assert {row.event_type for row in rows()} <= listed_types()
    assert [row for row in rows() if type_of(example_of(row)) != row.event_type] == []


def test_every_row_means_the_same_as_its_twin_in_every_shape():
    for row in rows():
        fields = example_of(row)
        for event in (event_of(shape(fields)) for shape in SHAPES):
            assert meaning_of(event.type, event.fields()) == meaning_of(row.event_type, fields), row


@pytest.mark.parametrize("name", ["ocsf", "ecs", "cef", "leef"])
def test_every_row_is_written_as_its_twin_is_but_for_the_type(name):
    for row in rows():
        fields = example_of(row)
        twin = fields | {"event_type": row.event_type}
        assert without_the_type(name, fields) == without_the_type(name, twin), row


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Project archived", "project_archived"),
        ("Project marked for deletion", "project_deletion_marked"),
        ("Created Release v1 with Milestone m", "release_created"),
        ("Housekeeping task: eager", "manually_trigger_housekeeping"),
        ("Unregistered group CI runner, never contacted", "ci_runner_unregistered"),
        ("Deleted approval rule for Maintainers.", "protected_environment_approval_rule_deleted"),
        ("SAML group links removed. Group Name - a", "saml_group_links_removed"),
        ("Project archived/app was renamed", "audit_operation"),
        ("Somebody said Project archived", "audit_operation"),
    ],
)
def test_a_message_is_known_by_its_first_words(message, expected):
    assert type_of(saved({"custom_message": message})) == expected


@pytest.mark.parametrize(
    ("change", "entity", "target", "expected"),
    [
        ("visibility", "Group", "Group", "group_visibility_level_updated"),
        ("pages_access_level", "Project", "Project", "project_feature_pages_access_level_updated"),
        ("pages_access_level", "Project", "ProjectFeature", "project_feature_pages_access_level_updated"),
        (
            "merge requests",
            "Project",
            "ProjectFeature",
            "project_feature_merge_requests_access_level_updated",
        ),
        (
            "merge_trains_enabled",
            "Project",
            "ProjectCiCdSetting",
            "project_cicd_merge_trains_enabled_updated",
        ),
        ("allow_mfa_for_subgroups", "Group", "NamespaceSetting", "allow_mfa_for_subgroups_updated"),
        ("name", "Project", "Label", "audit_operation"),
    ],
)
def test_a_change_without_a_row_is_known_by_the_settings_name(change, entity, target, expected):
    assert type_of(saved({"change": change}, entity, target)) == expected


def endings_of_messages():
    """Each row's words, from any word on: what a name would have to be to complete that row."""
    messages = [row.begins.replace("*", "a").split() for row in rows() if row.key == "custom_message"]
    return sorted({" ".join(words[start:]) for words in messages for start in range(len(words))})


@pytest.mark.parametrize(
    ("template", "entity", "target", "expected"),
    [
        ("Added {} status check with all branches", "Project", STATUS_CHECK, "create_status_check"),
        ("Removed {} status check", "Project", STATUS_CHECK, "delete_status_check"),
        ("Removed {} from the group acme", "Group", "Group", "group_share_with_group_link_removed"),
        ("Updated {}'s access params", "Group", "Group", "group_share_with_group_link_updated"),
        ("User {} updated `a` to false", "Project", "Project", "project_security_setting_updated"),
        ("Unlinked {} as the security policy project", "Project", "Project", "policy_project_updated"),
        ("Created issue {}", "Project", "Issue", "issue_created_by_project_bot"),
        ("Deleted approval rule (by {})", "Project", "ApprovalProjectRule", "approval_rule_deleted"),
    ],
)
def test_no_name_in_a_message_picks_another_type(template, entity, target, expected):
    for name in (*endings_of_messages(), "SSH key (by a", "a\nProject archived"):
        details = {"custom_message": template.format(name), "author_class": IMPERSONATED}
        assert type_of(saved(details, entity, target)) == expected, name


def test_no_path_in_a_message_picks_another_type():
    for row in rows():
        if "*" in row.begins:
            for path in {ending.split()[0] for ending in endings_of_messages()}:
                fields = example_of(row._replace(begins=row.begins.replace("*", path)))
                assert type_of(fields) == row.event_type, path


def test_a_row_continues_another_only_where_gitlab_writes_the_next_word():
    """A new row that fails this could be completed by a name that follows the shorter one."""
    messages = [row for row in rows() if row.key == "custom_message"]
    continued = set()
    for short in messages:
        words = short.begins.split()
        for rest in {tuple(row.begins.split()[len(words) :]) for row in messages}:
            if type_of(example_of(short._replace(begins=" ".join([*words, *rest])))) != short.event_type:
                continued.add(short.begins)
    assert continued == {
        *("Instance access request", "Deleted approval rule", "Added DAST profile", "Changed DAST profile"),
        *("Project archived", "Project unarchived", "Project imported", "Project restored", "Group restored"),
    }
