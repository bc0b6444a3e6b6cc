import re

import pytest
from hypothesis import given

from relay.formats import Formatter
from tests.formats.readers import formatted, original
from tests.formats.samples import CREATED_AT, CREATED_MS, awkward_text, event, examples

USER_KEYS = {"cef": "suser", "leef": "usrName"}
both = pytest.mark.parametrize("name", USER_KEYS)


def test_cef_has_who_what_and_when_in_its_standard_keys():
    pairs = formatted("cef", event("login_failed_with_standard_authentication"))
    expected = {
        "DeviceEventClassID": "login_failed_with_standard_authentication",
        "Severity": "3",
        "rt": str(CREATED_MS),
        "externalId": "4711",
        "act": "logon",
        "outcome": "failure",
        "suser": "Mira Holt",
        "src": "203.0.113.9",
        "entityPath": "acme/billing",
    }
    assert expected.items() <= pairs.items()


def test_leef_has_who_what_and_when_in_its_standard_keys():
    expected = {
        "EventID": "user_disable_two_factor",
        "sev": "8",
        "devTime": CREATED_AT,
        "usrName": "Mira Holt",
        "src": "203.0.113.9",
        "resource": "acme/billing",
    }
    assert expected.items() <= formatted("leef", event("user_disable_two_factor")).items()


def test_cef_keeps_ipv6_out_of_its_ipv4_key():
    line = Formatter("cef", {}).render(event(ip_address="2001:db8::1"))
    assert b" c6a2=2001:db8::1 " in line and b" src=" not in line


@both
def test_an_empty_address_is_left_out(name):
    assert "src" not in formatted(name, event(ip_address=""))


@both
def test_a_deploy_token_is_not_a_user(name):
    pairs = formatted(name, event(author_id=-2, author_name="root"))
    assert USER_KEYS[name] not in pairs
    assert (pairs["authorType"], pairs["credentialName"]) == ("deploy_token", "root")


@both
@examples(150)
@given(text=awkward_text.filter(bool))
def test_no_name_forges_a_field_or_a_line_and_each_can_be_read_back(name, text):
    sample = event(author_name=text, entity_path=text, details={"custom_message": text})
    honest, pairs = formatted(name, event()), formatted(name, sample)
    assert pairs.keys() == honest.keys()
    changed = {key for key in pairs if pairs[key] != honest[key]}
    assert changed <= {USER_KEYS[name], "entityPath", "resource", "msg", "rawEvent"}
    assert re.sub(r"\\u([0-9a-f]{4})", lambda code: chr(int(code[1], 16)), pairs[USER_KEYS[name]]) == text
    assert original(name, pairs) == sample.fields()


@both
def test_an_event_type_cannot_break_out_of_the_header(name):
    pairs = formatted(name, event("a|10|suser=root\n"))
    assert pairs["DeviceEventClassID" if name == "cef" else "EventID"] == "a_10_suser_root_"
    assert pairs[USER_KEYS[name]] == "Mira Holt"
