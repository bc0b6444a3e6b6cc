import json

import pytest

from relay.config.schema import Route
from relay.events.relay_fields import RESERVED
from relay.routing.fan_out import DecodedEntry
from relay.routing.rules import Rules
from relay.store.core.packs import Body, pack_bodies


def routed(body, header=""):
    entry = pack_bodies([Body("gitlab", header, 1, body)])
    (event,) = DecodedEntry(entry, Rules([Route(name="all", to=["siem"])]), drop_repeats=True).events
    return event


@pytest.mark.parametrize("name", RESERVED)
@pytest.mark.parametrize("spell", [str, lambda name: name.replace("_", "\\u005f")])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_senders_reserved_field_is_kept_under_another_name(name, spell, encoding):
    text = f'{{"id":1,"event_type":"a","details":{{"b":1.50}},"sent_{name}":1,"{spell(name)}":{{"count":9}}}}'
    line = routed(text.encode(encoding)).line
    assert json.loads(line) == {
        "id": 1,
        "event_type": "a",
        "details": {"b": 1.5},
        f"sent_{name}": 1,
        f"sent_sent_{name}": {"count": 9},
    }
    assert b"1.50" in line


@pytest.mark.parametrize("details", [{}, {"a": 1}])
@pytest.mark.parametrize("header", ["", "a", "relay_detection"])
@pytest.mark.parametrize("own", ["a", "relay_detection"])
def test_a_sender_cannot_use_the_type_of_a_finding(details, header, own):
    event = routed(json.dumps({"id": 1, "event_type": own, "details": details}).encode(), header)
    expected = [name.replace("relay_", "sent_relay_") for name in (header or own, own)]
    assert [event.type, event.fields()["event_type"]] == expected


def test_an_event_that_only_mentions_a_reserved_name_keeps_its_bytes():
    body = b'{"id":1, "event_type":"a", "relay_test":true, "details":{"relay_summary":"\\u003c\\u0061"}}'
    assert routed(body).line == body
