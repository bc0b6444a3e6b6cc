"""Events from GitLab's REST API and lines of its audit_json.log, at the ingress and in files."""

import gzip
import json

import pytest

from relay.events.decode import decode
from relay.events.fingerprint import fingerprints
from relay.formats import Formatter
from relay.operations.replay_files import Archive
from tests.formats.deeds import (
    BOB_HIMSELF,
    SHAPES,
    changed,
    from_an_old_log,
    from_the_api,
    from_the_log,
    streamed,
)
from tests.formats.readers import formatted
from tests.formats.samples import CREATED_AT, CREATED_MS, event_of, received
from tests.harness.commands import lines, run, wait_for
from tests.harness.events import read_ndjson

NEW_ADMIN = changed("user_admin_status_updated", "admin status", False, True, target=BOB_HIMSELF)
SIGN_IN = streamed("audit_operation", None, {"with": "standard"}, target=BOB_HIMSELF)
PAGE = [from_the_api(NEW_ADMIN), from_the_api(SIGN_IN)]
each_shape = pytest.mark.parametrize("shape", SHAPES[1:])


@each_shape
@pytest.mark.parametrize("fields", [NEW_ADMIN, SIGN_IN], ids=["typed", "untyped"])
def test_each_shape_gets_the_streams_type_and_time_and_stays_as_received(shape, fields):
    sample = event_of(shape(fields))
    assert (sample.type, sample.created_ms()) == (fields["event_type"], CREATED_MS)
    assert formatted("gitlab", sample) == shape(fields) | {"event_type": fields["event_type"]}


@each_shape
def test_each_shape_gives_the_same_mapped_fields(shape):
    def mapped(fields):
        document = formatted("ecs", event_of(fields))
        del document["event"]["original"]
        document["event"].pop("id", None)
        document["gitlab"].pop("details", None)
        return document

    assert mapped(shape(NEW_ADMIN)) == mapped(NEW_ADMIN)


def test_a_header_names_a_single_event_but_not_the_named_items_of_a_page():
    assert received(json.dumps(PAGE[0]).encode(), "from_header").type == "from_header"
    types = [each[0] for each in decode(json.dumps([*PAGE, {}]).encode(), "from_header")]
    assert types == ["user_admin_status_updated", "audit_operation", "from_header"]


def test_an_event_that_the_last_release_stored_as_unknown_gets_its_type_back():
    stored = json.dumps(PAGE[0] | {"event_type": "unknown"}).encode()
    assert decode(stored)[0][0] == decode(b"[%b]" % stored)[0][0] == "user_admin_status_updated"


def test_an_event_in_another_shape_is_a_repeat_only_if_its_details_are_the_same():
    def mark(fields):
        return fingerprints(["gitlab"], decode(json.dumps(fields).encode()))[0]

    assert mark(from_the_api(NEW_ADMIN)) == mark(from_the_api(NEW_ADMIN)) != mark(NEW_ADMIN)
    assert mark(from_the_log(NEW_ADMIN)) == mark(from_the_log(NEW_ADMIN)) is not None
    assert mark(from_the_log(NEW_ADMIN)) != mark(NEW_ADMIN)  # The log has `from` and `to` as text.
    assert mark(from_the_log(SIGN_IN)) == mark(SIGN_IN)
    assert mark(from_an_old_log(SIGN_IN)) is None


def ndjson(items, end="\n"):
    return "".join(json.dumps(item) + end for item in items)


FILES = {
    "a page": lambda: json.dumps(PAGE).encode(),
    "pages back to back": lambda: f"{json.dumps(PAGE[:1])}{json.dumps(PAGE[1:])}[]".encode(),
    "a page a line": lambda: ndjson([PAGE[:1], [], PAGE[1:]]).encode(),
    "an indented page": lambda: json.dumps(PAGE, indent=2).encode(),
    "indented events": lambda: "\n".join(json.dumps(item, indent=2) for item in PAGE).encode(),
    "an event a line in an array": lambda: f"[{json.dumps(PAGE[0])},\n{json.dumps(PAGE[1])}]".encode(),
    "a page from PowerShell": lambda: json.dumps(PAGE, indent=4).replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda: ndjson(PAGE).encode("utf-16-le"),
    "a log": lambda: ndjson([from_the_log(NEW_ADMIN), from_an_old_log(SIGN_IN)]).encode(),
    "a log with carriage returns": lambda: FILES["a log"]().replace(b"\n", b"\r"),
    "a rotated log": lambda: gzip.compress(FILES["a log"]()),
    "a log from Notepad": lambda: ndjson(map(from_the_log, (NEW_ADMIN, SIGN_IN)), "\r\n").encode("utf-8-sig"),
    "the audit_log format": lambda: b"\n".join(
        Formatter("audit_log", {}).render(event_of(fields)) for fields in (NEW_ADMIN, SIGN_IN)
    ),
}


def read(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    archive = Archive(tmp_path / "file", "gitlab")
    return [event for group in archive.groups() for event in group], archive.faults


@pytest.mark.parametrize("kind", FILES)
def test_a_file_gives_each_event_its_type_and_its_own_time(tmp_path, kind):
    events, faults = read(tmp_path, FILES[kind]())
    assert faults == []
    assert [event.type for event in events] == ["user_admin_status_updated", "audit_operation"]
    assert {event.received_ms for event in events} == {CREATED_MS}
    assert all(event.fields()["event_type"] == event.type and b"\n" not in event.line for event in events)


def test_the_lines_of_another_log_and_an_error_page_are_no_events(tmp_path):
    others = [{"severity": "INFO", "time": CREATED_AT, "message": "Started"}, {"message": "403 Forbidden"}]
    events, [fault] = read(tmp_path, ndjson([from_the_log(SIGN_IN), *others]).encode())
    assert len(events) == 1 and "file:2: left out 2 lines" in fault


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"author_name":"Zo\xeb"}', "not UTF-8"),
        (b"# exported today", "not JSON"),
        (b"{}", "no audit event"),
    ],
)
def test_what_is_left_out_is_named_with_its_cause(tmp_path, content, cause):
    events, [fault] = read(tmp_path, content)
    assert events == [] and cause in fault


def test_a_page_that_breaks_off_is_reported(tmp_path):
    assert read(tmp_path, json.dumps(PAGE, indent=2)[:-40].encode())[1]


def test_a_relay_routes_finds_and_replays_the_other_shapes(make_relay):
    match = {"event_type": "user_admin_*", "entity_path": "acme/*", "relay.severity": "high"}
    relay = make_relay(
        destinations={"siem": {"type": "file", "path": "out.ndjson", "format": "ecs"}},
        routes=[{"match": match, "to": ["siem"]}],
    )
    items = [shape(fields) for shape in SHAPES[1:] for fields in (NEW_ADMIN, SIGN_IN)]
    relay.post(ndjson(items).encode())
    wait_for(relay, "siem", delivered=3)
    assert len(lines(relay, "search", "--match", "event_type=user_admin_status_updated")) == 3
    assert len(lines(relay, "search", "--match", "details.with=standard")) == 3
    (relay.folder / "audit_json.log").write_text(ndjson(items))
    run(relay, "replay", "--to", "siem", "--from", relay.folder / "audit_json.log")
    wait_for(relay, "siem", delivered=6)
    documents = read_ndjson(relay.folder / "out.ndjson")
    assert {(each["@timestamp"], each["source"]["ip"]) for each in documents} == {(CREATED_AT, "203.0.113.9")}
