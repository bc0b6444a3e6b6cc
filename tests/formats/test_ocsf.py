import pytest

from relay.meaning.classification import CLASSES
from tests.formats.readers import formatted, ocsf_class
from tests.formats.samples import CREATED_MS, FETCH, PUSH, RECEIVED_MS, event

A_USER = {"target_type": "User", "target_id": 7, "target_details": "noor"}


def ocsf(event_type="project_created", **changes):
    return formatted("ocsf", event(event_type, **changes))


def test_classes_and_activities_have_the_schemas_numbers_and_names():
    for name, ours in CLASSES.items():
        theirs = ocsf_class(ours.uid)
        activities = theirs["attributes"]["activity_id"]["enum"]
        assert (theirs["name"], theirs["caption"]) == (name, ours.caption)
        for number, activity in enumerate(ours.activities, 1):
            assert activities[str(number)]["caption"].lower() == activity.replace("_", " ")


def test_who_what_and_when_are_where_ocsf_puts_them():
    document = ocsf()
    assert document["time"] == CREATED_MS
    assert document["metadata"]["logged_time"] == RECEIVED_MS
    assert document["metadata"]["uid"] == "4711"
    assert document["metadata"]["event_code"] == "project_created"
    assert document["type_name"] == "Entity Management: Create"
    assert document["actor"]["user"] == {"uid": "12", "name": "Mira Holt", "type_id": 1, "type": "User"}
    assert document["src_endpoint"] == {"ip": "203.0.113.9"}
    assert document["entity"] == {"type": "Project", "uid": "29", "name": "acme/billing"}
    assert document["unmapped"]["details"] == {"custom_message": "Something happened"}


def test_an_unreadable_time_becomes_the_time_of_receipt():
    assert ocsf(created_at="soon")["time"] == RECEIVED_MS


def test_a_strangers_failed_sign_in_keeps_the_name_they_typed_and_has_no_id():
    document = ocsf("audit_operation", author_id=-1, author_name="root", details={"failed_login": "STANDARD"})
    assert (document["type_uid"], document["status_id"]) == (300201, 2)
    assert document["user"] == {"name": "root", "type_id": 0, "type": "Unknown"}


def test_a_push_and_a_fetch_have_different_types():
    assert ocsf("repository_git_operation", details=PUSH)["type_uid"] == 600103
    assert ocsf("repository_git_operation", details=FETCH)["type_uid"] == 600102


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({"author_id": -3}, "Deploy Key"),
        ({"author_id": "-2"}, "Deploy Token"),
        ({"details": {"author_class": "DeployKey"}}, "Deploy Key"),
    ],
)
def test_a_deploy_key_or_token_is_not_a_user(changes, kind):
    assert ocsf(**changes)["actor"]["user"] == {"name": "Mira Holt", "type_id": 99, "type": kind}


@pytest.mark.parametrize("address", ["", None, "unknown", "1.2.3", "1.2.3.4, 5.6.7.8", "fe80::1%eth0", 7])
def test_an_empty_or_invalid_address_is_left_out(address):
    assert "src_endpoint" not in ocsf(ip_address=address)


def test_the_longest_spelling_of_an_address_still_fits_the_schema():
    document = ocsf(ip_address="0000:0000:0000:0000:0000:ffff:192.168.100.200")
    assert document["src_endpoint"] == {"ip": "::ffff:192.168.100.200"}


def test_a_new_member_is_told_apart_from_who_added_them():
    document = ocsf("member_created", **A_USER, details={"as": "Developer"})
    assert document["actor"]["user"]["uid"] == "12"
    assert document["user"] == {"uid": "7", "name": "noor"}
    assert document["privileges"] == ["Developer"]
    assert document["resources"][0]["name"] == "acme/billing"


def test_an_invited_group_is_told_apart_from_what_it_may_access():
    document = ocsf("project_group_link_created", target_type="Group", target_id=5, target_details="guests")
    assert document["group"] == {"uid": "5", "name": "guests"}
    assert document["resource"]["name"] == "acme/billing"


def test_an_impersonation_names_both_users():
    document = ocsf("user_impersonation", **A_USER)
    assert (document["actor"]["user"]["name"], document["user"]["name"]) == ("Mira Holt", "noor")
