from collections import defaultdict
from random import Random

import pytest

from tests.formats.readers import formatted
from tests.formats.samples import CREATED_AT, FETCH, PUSH, event, odd_event, one_of_each_type

EXPECTED_TYPES = {
    "api": "access admin allowed change creation deletion denied end info start user",
    "authentication": "start end info",
    "configuration": "access change creation deletion info",
    "file": "access change creation deletion info",
    "iam": "admin change creation deletion group info user",
    "web": "access error info",
}


def ecs(event_type="project_created", **changes):
    return formatted("ecs", event(event_type, **changes))


def types(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from types(item, path)
        return
    yield path, type(value)
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from types(inner, f"{path}.{key}")


def test_no_field_ever_changes_its_type():
    random, seen = Random(2), defaultdict(set)
    for _ in range(300):
        for path, kind in types(formatted("ecs", odd_event(random), random.choice([None, 900, 3000]))):
            seen[path].add(kind)
    assert {path: kinds for path, kinds in seen.items() if len(kinds) > 1} == {}
    assert seen[".gitlab.target.id"] == seen[".gitlab.target.details"] == seen[".message"] == {str}


def test_every_event_has_a_type_that_its_category_expects():
    for sample in one_of_each_type():
        found = formatted("ecs", sample)["event"]
        assert set(found["type"]) <= set(EXPECTED_TYPES[found["category"][0]].split()), sample.type


def test_who_what_and_when_are_where_ecs_puts_them():
    document = ecs(
        "member_created",
        entity_type="Group",
        target_type="User",
        target_id=7,
        target_details="noor",
        details={"as": "Guest"},
    )
    assert document["@timestamp"] == CREATED_AT
    assert (document["event"]["id"], document["event"]["action"]) == ("4711", "member_created")
    assert document["user"] == {
        "id": "12",
        "name": "Mira Holt",
        "target": {"id": "7", "name": "noor", "roles": ["Guest"]},
    }
    assert document["group"] == {"id": "29", "name": "acme/billing"}
    assert document["related"] == {"user": ["Mira Holt", "noor"], "ip": ["203.0.113.9"]}


def test_a_failed_sign_in_is_a_failed_authentication():
    found = ecs("login_failed_with_standard_authentication")["event"]
    assert (found["category"], found["type"], found["outcome"]) == (["authentication"], ["start"], "failure")


def test_a_push_is_a_change_and_a_fetch_an_access():
    assert ecs("repository_git_operation", details=PUSH)["event"]["type"] == ["change"]
    assert ecs("repository_git_operation", details=FETCH)["event"]["type"] == ["access"]


def test_a_deploy_key_named_like_a_user_is_in_no_user_field():
    document = ecs(author_id=-3, author_name="root")
    assert "user" not in document and "user" not in document["related"]
    assert document["gitlab"]["author"] == {"type": "deploy_key", "name": "root"}


@pytest.mark.parametrize("address", ["", "[redacted]", "999.1.1.1"])
def test_an_empty_or_invalid_address_is_left_out(address):
    document = ecs(ip_address=address)
    assert "source" not in document and "ip" not in document["related"]


def test_a_change_without_a_message_gets_one():
    document = ecs(details={"change": "visibility", "from": "Private", "to": 20})
    assert document["message"] == 'Changed visibility from "Private" to 20'
