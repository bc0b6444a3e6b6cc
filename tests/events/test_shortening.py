import json
from functools import cache

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.events import Event
from relay.events.shortening import MARK, shorten
from relay.formats import Formatter
from tests.formats.readers import formatted, read
from tests.formats.samples import (
    CREATED_AT,
    CREATED_MS,
    FORMATS,
    PUSH,
    RECEIVED_MS,
    awkward_text,
    event,
    examples,
    fields,
)

each_format = pytest.mark.parametrize("name", FORMATS)

# The id, type, time and author, then the original size.
PLACES = {
    "gitlab": "id event_type created_at author_name relay_truncated.original_bytes",
    "ocsf": "metadata.uid metadata.event_code time actor.user.name unmapped.relay_truncated.original_bytes",
    "ecs": "event.id event.action @timestamp user.name relay_truncated.original_bytes",
    "cef": "externalId DeviceEventClassID rt suser originalBytes",
    "leef": "externalId EventID devTime usrName originalBytes",
}


def essentials(name, document):
    for path in PLACES[name].split():
        value = document
        for key in path.split("."):
            value = value[key]
        yield str(value).replace(str(CREATED_MS), CREATED_AT)


@cache
def huge(shape):
    if shape == "one string":
        content = fields(details={"custom_message": "x" * (25 * 2**20 - 1000)})
    else:
        content = dict.fromkeys(map(str, range(100_000)), 0) | fields()
    return Event(1, "main", "project_created", RECEIVED_MS, msgspec.json.encode(content))


@each_format
@pytest.mark.parametrize("shape", ["one string", "many keys"])
def test_a_huge_event_fits_a_datagram_with_who_what_and_when(name, shape):
    *kept, size = essentials(name, formatted(name, huge(shape), 900))
    assert kept == ["4711", "project_created", CREATED_AT, "Mira Holt"]
    assert int(size) >= len(huge(shape).line)


@each_format
@pytest.mark.parametrize("filler", ["x", "é", "😀", "=", "\\", '"', "\x01", "\x85"])
def test_900_bytes_are_enough_when_every_text_is_long(name, filler):
    long = filler * 3000
    uuid, event_type = "5c1d0a52-6f0e-4a52-9d57-0c7f5b1e9a33", "member_created"
    changes = dict.fromkeys(("author_name", "entity_path", "target_details"), long)
    sample = event(
        event_type,
        **changes,
        id=uuid,
        ip_address="2001:db8:1111:2222:3333:4444:5555:6666",
        target_type="User",
        details={"custom_message": long, "as": long},
    )
    *kept, author, _ = essentials(name, formatted(name, sample, 900))
    assert kept == [uuid, event_type, CREATED_AT]
    assert author.endswith(MARK)


@each_format
def test_only_what_is_over_the_limit_is_shortened_and_counted(name):
    sample, calls = event(details={"blob": "x" * 2000}), []
    formatter = Formatter(name, {}, on_shortened=lambda: calls.append(1))
    whole = formatter.render(sample)
    assert formatter.render(sample, len(whole)) == whole
    assert calls == []
    short = formatter.render(sample, len(whole) - 1)
    assert len(short) < len(whole)
    assert list(essentials(name, read(name, short)))[-1] == str(len(whole))
    assert calls == [1]


@each_format
@pytest.mark.parametrize("filler", ["x", '"=\x01'])
def test_a_generous_limit_is_used(name, filler):
    line = Formatter(name, {}).render(event(details={"blob": filler * 200_000}), 64_000)
    assert 55_000 < len(line) <= 64_000
    assert MARK in json.dumps(read(name, line))


def test_ocsf_says_that_it_was_cut_and_from_how_many_kilobytes():
    document = formatted("ocsf", event(details={"blob": "x" * 50_000}), 4000)
    assert document["metadata"]["is_truncated"] is True
    assert document["metadata"]["untruncated_size"] == 102


def test_small_values_survive_beside_a_large_one():
    sample = event(details={"blob": "x" * 9000, "n": 7} | PUSH)
    document = formatted("gitlab", sample, 900)
    assert document["details"].pop("blob").endswith(MARK)
    del document["relay_truncated"]
    assert document == fields(details={"n": 7} | PUSH)


def test_a_long_list_keeps_its_first_items_whole():
    item = {"path": "x" * 100, "owner": "y" * 100}
    *kept, mark = formatted("gitlab", event(details={"files": [item] * 5000}), 64_000)["details"]["files"]
    assert mark == MARK
    assert len(kept) > 250 and kept == [item] * len(kept)


def test_items_that_are_left_out_leave_a_mark():
    details = {"list": list(range(1000)), "object": dict.fromkeys(map(str, range(1000)), 0)}
    kept = formatted("gitlab", event(details=details), 900)["details"]
    assert kept["list"][:2] == [0, 1] and kept["list"][-1] == MARK
    assert kept["object"].pop(MARK) + len(kept["object"]) == 1000


@each_format
def test_what_cannot_fit_is_refused_with_the_cause(name):
    with pytest.raises(ValueError, match=r"cannot be shortened to 120: .* id, time, type and author"):
        Formatter(name, {}).render(event(), 120)
    with pytest.raises(ValueError, match="with the fields in 'add'"):
        Formatter(name, {"note": "x" * 900}).render(event(), 900)


long_text = st.builds(str.__mul__, awkward_text, st.integers(1, 60))
values = st.recursive(
    st.none() | st.integers() | long_text,
    lambda inner: st.lists(inner, max_size=6) | st.dictionaries(long_text, inner, max_size=6),
    max_leaves=8,
)


@examples(40)
@given(content=st.dictionaries(awkward_text, values, max_size=6), room=st.integers(72, 1500))
def test_any_object_is_shortened_to_the_room_given(content, room):
    assert len(msgspec.json.encode(shorten(content, room))) <= room
