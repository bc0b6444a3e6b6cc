import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay.errors import BadRequestError
from relay.routing.rules import Clauses
from relay.search.filters import Filter, parse_conditions
from relay.store.core import packs
from relay.store.queues import scan
from tests.harness.stage import stored


def picks(items, **given):
    """The positions of the items that the filter finds in a pack."""
    return [n for n, _ in scan.select_events(packs.pack_events(stored(items))[0], Filter(**given))]


ITEMS = [
    {"id": 1, "event_type": "user_created", "path": "acme/app", "ip": "10.1.2.3", "details": {"size": 5}},
    {"id": "2", "event_type": "user_blocked", "path": "labs/x", "ip": "::ffff:a01:203", "details": "text"},
    {"id": 3, "event_type": "key_added", "path": "acme/a/b", "ip": "192.0.2.1", "details": {"size": 50}},
]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"match": ["path=acme/*"]}, [0, 2]),
        ({"match": ["id=1", "id=2"]}, [0, 1]),
        ({"match": ["id=[2, 3]", "event_type=user_*"]}, [1]),
        ({"match": ["source=gitlab", "path!=labs/*", "id!=1"]}, [2]),
        ({"match": ["ip={cidr: 10.1.0.0/16}"]}, [0, 1]),
        ({"match": ["ip={cidr: [192.0.2.1/32]}"]}, [2]),
        ({"match": ["details.size={gt: 10}"]}, [2]),
        ({"match": ["details.size={exists: false}"]}, [1]),
        ({"unless": ["path=acme/*", "id=1"]}, [1, 2]),
        ({"text": "ACME/A/"}, [2]),
        ({"event_id": "2"}, [1]),
        ({"event_id": "*"}, []),
        ({"since": "1h", "until": "2100-01-01T00:00:00Z"}, [0, 1, 2]),
        ({"until": "1h"}, []),
    ],
)
def test_a_filter_speaks_the_language_of_routes(given, expected):
    assert picks(ITEMS, **given) == expected


@pytest.mark.parametrize(
    ("body", "given"),
    [
        (rb'{"path": "acme\/app"}', {"match": ["path=acme/app"]}),
        (rb'{"path": "acme\/app"}', {"text": "acme/app"}),
        (rb'{"name": "R\u0026D Zo\u00eb"}', {"text": "r&d ZOË"}),
        (rb'{"name": "\u0061dmin"}', {"match": ["name=admin"]}),
        (rb'{"id": "\u0037"}', {"event_id": "7"}),
        (rb'{"size": 1e3}', {"match": ["size=1000.0"]}),
        (rb'{"name": "\ud800", "size": 3}', {"match": ["size=3", "name=*"]}),
    ],
)
def test_the_spelling_of_the_json_hides_no_event(body, given):
    assert picks([body], **given) == [0]


@pytest.mark.parametrize("others", range(12))
def test_an_escaped_id_is_found_behind_any_number_of_other_escapes(others):
    body = b'{"note": "%b%b", "id": "\\u0037\\u0071"}' % (b"x" * 30_000, b"\\n" * others)
    assert picks([body], event_id="7q") == [0]


_texts = st.text('a1e.-/"\\é *', max_size=4)
_values = st.recursive(
    _texts | st.integers(-2, 12) | st.booleans() | st.none() | st.floats(-2, 12, width=16),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=3,
)


@settings(max_examples=150)
@given(
    st.lists(st.dictionaries(st.sampled_from("ab"), _values), min_size=1, max_size=5),
    st.sampled_from(["a", "b", "a.b"]),
    _texts | st.sampled_from(["true", "1", "1.0", "*1*", "{gt: 1}", "{exists: true}"]),
)
def test_the_shortcuts_find_exactly_what_a_route_would(items, path, value):
    match = [f"{path}={value}"]
    clauses = Clauses([parse_conditions(match)])
    expected = [n for n, item in enumerate(items) if clauses.holding("", "", json.loads(json.dumps(item)))]
    assert picks(items, match=match) == expected


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"match": ["path"]}, "is not FIELD=VALUE"),
        ({"match": ["a..b=1"]}, "is not FIELD=VALUE"),
        ({"match": ["ip={cidr: nowhere}"]}, "nowhere"),
        ({"match": ["ip={near: 1}"]}, "unknown field"),
        ({"match": ["ip={"]}, "does not parse"),
        ({"match": ["ip=[]"]}, "matches nothing"),
        ({"since": "yesterday"}, "neither a time"),
        ({"since": "1h", "until": "2h"}, "before it begins"),
        ({"ref": "12"}, "16 hex digits"),
    ],
)
def test_a_bad_filter_is_refused_with_its_cause(given, cause):
    with pytest.raises(BadRequestError, match=cause):
        Filter(**given)
