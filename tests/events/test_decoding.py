import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.events import Event, split
from relay.events.decode import decode
from relay.events.fingerprint import fingerprints
from tests.harness.events import event

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)
EVENTS = st.dictionaries(
    st.sampled_from(["id", "details", "created_at"]) | st.text(), VALUES, max_size=4
).map(lambda fields: fields | {"event_type": "user_created"})
LAYOUTS = {
    "array": lambda items: json.dumps(items, ensure_ascii=False),
    "pretty array": lambda items: json.dumps(items, indent=2),
    "ndjson": lambda items: "".join(json.dumps(item, ensure_ascii=False) + "\n" for item in items),
    "pretty one after another": lambda items: "\n\n".join(json.dumps(item, indent=1) for item in items),
    "an array a line": lambda items: "\n".join(json.dumps([item]) for item in items),
}


def delivered(body, header=""):
    return [json.loads(line) for _, line, _, _ in decode(body, header)]


def only(body, header=""):
    (decoded,) = decode(body, header)
    return decoded


def mark(item, source="gitlab"):
    return fingerprints([source], decode(item if isinstance(item, bytes) else json.dumps(item).encode()))[0]


@given(
    st.lists(EVENTS, min_size=1, max_size=3),
    st.sampled_from(sorted(LAYOUTS)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_every_spelling_of_a_body_gives_the_same_events(items, layout, encoding, newline):
    assert delivered(LAYOUTS[layout](items).replace("\n", newline).encode(encoding)) == items


@given(st.binary(min_size=1) | st.text('[]{}",:\\\n a1', min_size=1).map(str.encode))
def test_any_bytes_become_json_objects_on_one_line(body):
    for event_type, line, fields, _ in decode(body):
        assert isinstance(json.loads(line), dict)
        assert b"\n" not in line
        assert b"\r" not in line
        assert Event(1, "s", event_type, 0, line).fields() == fields


@pytest.mark.parametrize(
    "value",
    [
        b'"a=b&c+d%20e"',
        b"123456789012345678901234567890",
        b"1" * 5000,
        b"1.10",
        b"1e999",
        b'"\\ud800 alone"',
        '"\U0001f98a \u2028 \\u0000"'.encode(),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_value_keeps_its_spelling(value):
    line = b'{"id":%b,"event_type":"x"}' % value
    for body in (line, b"[%b]" % line, b'{\r\n  "id": %b,\r\n  "event_type": "x"\r\n}' % value):
        assert only(body)[1::2] == (line, None)
    assert Event(1, "s", "x", 5, line).created_ms() == 5


@pytest.mark.parametrize(
    ("body", "header", "routed_as", "field"),
    [
        (b'{"event_type":"own"}', "header", "header", "own"),
        (b'{"event_type":"own"}', "", "own", "own"),
        (b'[{"event_type":"own"}]', "header", "own", "own"),
        (b"[{}]", "header", "header", "header"),
        (b'{"id":1}', 'a"b', 'a"b', 'a"b'),
        (b"{ }", "", "unknown", "unknown"),
        (b'{"event_type":7}', "", "unknown", 7),
    ],
)
def test_the_type_comes_from_the_header_or_the_event(body, header, routed_as, field):
    assert (only(body, header)[0], delivered(body, header)[0]["event_type"]) == (routed_as, field)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"hello\nworld\n", "not JSON: Expecting value: line 1 column 1"),
        (b'{\n  "a": {b: 1},\n  "c": [\n    {}\n  ]\n}', "not JSON: Expecting property name"),
        (b'{"a": NaN}', "NaN is not a JSON value"),
        (b'[{"a": 1}, {"b"', "not JSON"),
        (b'"' + b'\\",' * (split.MAX_VALUES + 1), "not JSON: Unterminated string"),
        (b"12", "not a JSON object but a number"),
        (b'{"a":' * 101 + b"1" + b"}" * 101, "nested deeper than 100 levels"),
        (b"[" * 100_000, "nested deeper than 100 levels"),
        (b"[" + b"1," * split.MAX_ITEMS + b"1]", "more than 200,000 items"),
        (b'{"a":[' + b"1," * (split.MAX_VALUES + 1) + b"1]}", "more than 1,000,000 values"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_is_not_an_event_is_wrapped_whole_with_the_cause(body, cause):
    (wrapped,) = delivered(body, "from_header")
    assert list(wrapped) == ["event_type", "unparsed", "error"]
    assert (wrapped["event_type"], wrapped["unparsed"]) == ("from_header", body.decode())
    assert cause in wrapped["error"]


@pytest.mark.parametrize("body", [b'{"name":"Ren\xe9"}', b"\x00\x01\xfe\xfd", b"\xff\xfe\x00"])
def test_bytes_that_are_not_text_are_wrapped_as_base64(body):
    assert base64.b64decode(delivered(body)[0]["unparsed_base64"]) == body


@pytest.mark.parametrize("bad", [b"null", b"{oops: 1}", b'{"a":' * 5000 + b"1" + b"}" * 5000], ids=len)
@pytest.mark.parametrize("layout", [b"[%b,%b,%b]", b"%b\n%b\n%b\n"])
def test_a_bad_item_costs_only_itself(layout, bad):
    first, wrapped, last = delivered(layout % (b'{"id":1}', bad, b'{"id":"]},"}'))
    assert (first["id"], wrapped["unparsed"], last["id"]) == (1, bad.decode(), "]},")


@pytest.mark.parametrize("nest", [b'{"a":%b}', b"[%b]"])
def test_the_nesting_limit_is_the_same_inside_a_plain_batch(nest):
    value, causes = b"1", []
    for _ in range(split.MAX_DEPTH):
        value = nest % value
        causes.append(only(b'[{"event_type":"x","a":%b}]' % value)[3])
    assert causes == [None] * 99 + ["nested deeper than 100 levels"]


def test_brackets_inside_strings_are_not_nesting():
    assert only(json.dumps({"note": '\\"' + "[{" * 500}).encode())[3] is None


def test_a_repeat_has_the_same_fingerprint_however_it_is_spelled():
    original = event(123)
    reordered = dict(reversed(original["details"].items()))
    assert mark(original) == mark(original | {"id": "123", "author_name": "renamed", "details": reordered})


@pytest.mark.parametrize(
    "field", ["id", "event_type", "created_at", "author_id", "entity_id", "target_id", "details"]
)
def test_a_look_alike_has_another_fingerprint(field):
    assert mark(event(1)) != mark(event(1) | {field: "other"})


def test_sources_and_unreadable_characters_tell_events_apart():
    assert mark(event(1), "a") != mark(event(1), "b")
    assert mark(b'{"id":1,"details":"\\ud800"}') != mark(b'{"id":1,"details":"\\ud801"}')


@pytest.mark.parametrize("item", [{}, {"id": None}, {"id": ""}])
def test_an_event_without_an_id_has_no_fingerprint(item):
    assert mark(item) is None


@pytest.mark.parametrize(
    ("created_at", "expected"),
    [("1970-01-01T00:00:01.234Z", 1234), ("1970-01-01T02:00:01+02:00", 1000), ("soon", 5), (None, 5), (7, 5)],
)
def test_an_event_s_time_is_its_own_or_else_that_of_its_receipt(created_at, expected):
    assert Event(1, "s", "x", 5, json.dumps({"created_at": created_at}).encode()).created_ms() == expected


def test_a_very_long_type_header_is_not_copied_into_thousands_of_items():
    header, body = "t" * 8000, b"[" + b"{}," * 5000 + b"{}]"
    (wrapped,) = delivered(body, header)
    assert (wrapped["event_type"], wrapped["unparsed"]) == (header, body.decode())
    assert len(delivered(body, "t" * 126)) == 5001
    assert len(delivered(body.replace(b"{}", b'{"event_type":"own"}'), header)) == 5001
    assert delivered(b"[{},{}]", header) == [{"event_type": header}] * 2


def test_nested_values_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr(split, "MAX_VALUES", 20)
    assert "more than 20 values" in delivered(b'{"a":' + b"[" * 30 + b"]" * 30 + b"}")[0]["error"]
    assert "error" not in delivered(b'{"a":[' + b"{}," * 15 + b'"' + b"[," * 30 + b'"]}')[0]


def test_a_large_body_of_control_characters_is_wrapped_as_bytes():
    body = b"x" + b"\x01" * 100_000
    assert base64.b64decode(delivered(body)[0]["unparsed_base64"]) == body
