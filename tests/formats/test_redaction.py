import hmac

import pytest

from relay.config import Redact
from relay.formats import Formatter, Redactor, redaction_warnings
from tests.formats.readers import read
from tests.formats.samples import FORMATS, RECEIVED_MS, event, event_of, received

KEY = "a key for tests"
each_action = pytest.mark.parametrize("action", ["remove", "mask", "hash"])


def redact(sample, key=KEY, **paths):
    return Redactor(Redact(key=key, **{action: tuple(paths[action]) for action in paths})).apply(sample)


def hashed(text):
    return hmac.new(KEY.encode(), text.encode(), "sha256").hexdigest()


@each_action
@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("limit", [None, 900])
def test_no_copy_of_a_redacted_value_survives_in_any_format(action, name, limit):
    sample = event(details={"author_name": "Mira Holt", "ip_address": "203.0.113.9", "blob": "x" * 1000})
    paths = ["author_name", "ip_address", "details.author_name", "details.ip_address"]
    line = Formatter(name, {}).render(redact(sample, **{action: paths}), limit)
    assert read(name, line)
    assert b"Mira" not in line and b"203.0.113.9" not in line
    assert b"acme/billing" in line


def test_each_action_changes_its_field_and_nothing_else():
    sample = received(b'{"a":"x","b":"x","c":"x","f":1.50,"n":123456789012345678901234567890}', "t")
    assert redact(sample, remove=["a"], mask=["b"], hash=["c", "missing.path", "f.deeper"]).line == (
        b'{"b":"[redacted]","c":"%b","f":1.50,"n":123456789012345678901234567890,"event_type":"t"}'
        % hashed("x").encode()
    )


def test_the_same_value_gives_the_same_hash_under_the_same_key_only():
    sample = event_of({"a": 29, "b": "29", "c": {"x": 1, "y": 2}, "d": {"y": 2, "x": 1}})
    found = redact(sample, hash="abcd").fields()
    assert found["a"] == found["b"] == hashed("29")
    assert found["c"] == found["d"] != found["a"]
    assert redact(sample, key="another key", hash="a").fields()["a"] != found["a"]


def test_an_unknown_value_is_not_hashed_into_an_identity():
    found = redact(event_of({"a": "", "b": None}), hash="ab").fields()
    assert (found["a"], found["b"]) == ("", None)


def test_a_path_named_twice_gets_the_strongest_treatment_once():
    found = redact(event_of({"a": 1, "b": 1, "c": 1}), hash="abcc", mask="ab", remove="a").fields()
    assert found == {"b": "[redacted]", "c": hashed("1"), "event_type": "unknown"}


@each_action
@pytest.mark.parametrize(
    "body",
    [
        b'{"a":[{"b":{"c":"secret"}},7,[{"b":[{"c":"secret"}]}]]}',
        b'{"a.b.c":"secret","a.b":{"c":"secret"},"a":{"b.c":"secret","b":{"c":"secret"}}}',
        b'{"a":{"b":{"c":"secret"}},"a":1}',
        b'{"\\u0061":{"b":{"c":["secret"]}},"lone":"\\ud800"}',
    ],
    ids=["lists", "dotted keys", "repeated key", "escapes"],
)
def test_a_path_finds_its_value_however_it_is_spelled(action, body):
    assert b"secret" not in redact(received(body), **{action: ["a.b.c"]}).line


def test_a_number_in_a_path_picks_one_item_of_a_list():
    assert redact(event_of({"a": [1, 2, 3]}), remove=["a.0"], mask=["a.1", "a.9"]).fields()["a"] == [
        None,
        "[redacted]",
        3,
    ]


@each_action
@pytest.mark.parametrize(
    ("body", "key"), [(b'{"author_name": Mira', "unparsed"), (b"Mira\xff", "unparsed_base64")]
)
def test_an_unparsed_body_is_withheld_whichever_path_is_redacted(action, body, key):
    sample = received(body, "t")
    redacted = redact(sample, **{action: ["author_name"]})
    assert redacted.unparsed
    assert redacted.fields() == sample.fields() | {key: "[redacted]"}
    assert b"Mira" not in redacted.line


@each_action
@pytest.mark.parametrize("name", FORMATS)
def test_a_redacted_event_type_is_gone_from_the_envelope_too(action, name):
    redacted = redact(event("user_impersonation"), **{action: ["event_type"]})
    assert redacted.type == redacted.fields().get("event_type", "unknown")
    assert b"impersonat" not in Formatter(name, {}).render(redacted).lower()


def test_a_redacted_time_gives_way_to_the_time_of_receipt():
    assert redact(event(), mask=["created_at"]).created_ms() == RECEIVED_MS


def test_without_paths_nothing_is_touched():
    redactor, sample = Redactor(Redact(key=KEY)), received(b"not json")
    assert not redactor.active
    assert redactor.apply(sample) is sample


def test_redacting_one_of_two_copies_gives_a_warning_that_names_the_other():
    assert redaction_warnings(Redact(mask=("author_name",), remove=("details.ip_address",))) == [
        "'author_name' is redacted, but GitLab sends the same value in 'details.author_name', which is not",
        "'details.ip_address' is redacted, but GitLab sends the same value in 'ip_address', which is not",
    ]


@pytest.mark.parametrize("other", ["details.author_name", "details"])
def test_redacting_both_copies_gives_no_warning(other):
    assert redaction_warnings(Redact(mask=("author_name",), remove=(other,))) == []
