import ipaddress
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.config.schema import Operators, Route
from relay.routing.rules import Rules

ABSENT = object()


def cidr(*networks):
    return Operators(cidr=tuple(map(ipaddress.ip_network, networks)))


def route(name, to="out", **conditions):
    return Route(name=name, to=tuple(to.split()), **conditions)


@pytest.mark.parametrize(
    ("choice", "matching", "others"),
    [
        ("29", [29, "29", [1, 29]], [290, "029", None, ABSENT, {"29": 29}]),
        ("true", [True, "true"], [1, False]),
        ("1", [1], [True]),
        (None, [None], ["null", "", ABSENT]),
        ("acme/*", ["acme/", "acme/a/b", "acme/a\nb"], ["acme", "xacme/a", "ACME/a"]),
        ("*", ["", "x", 0], [None, ABSENT, {}]),
        ("a?[b].*", ["a?[b].c"], ["ax[b].c", "a?b.c", "a?[b]xc"]),
        ("*a*a*a*a*a*a*a*b", ["aaaaaaab"], ["a" * 5500]),
        (
            cidr("10.0.0.0/8", "2001:db8::/32"),
            ["10.1.2.3", "::ffff:10.0.0.1", "2001:db8::1"],
            ["11.0.0.1", "", 167772161, None, ABSENT],
        ),
        (Operators(exists=True), [0, "", False, {}, []], [None, ABSENT]),
        (Operators(exists=False), [None, ABSENT], [0, ""]),
        (Operators(gt=1000), [1001, "1000.5", 10**400], [1000, "many", True, None, ABSENT, "nan"]),
        (Operators(gt=-1, lt=1), [0, "0.5"], [-1, 1, False]),
    ],
)
def test_a_condition_matches_what_it_says_and_nothing_else(choice, matching, others):
    rules = Rules([route("r", match={"details.x": (choice,)})])

    def matches(value):
        return bool(rules.verdict("s", "t", {"details": {} if value is ABSENT else {"x": value}}).to)

    for _ in range(2):  # The second time, values are remembered.
        assert [value for value in matching + others if matches(value)] == matching


def test_a_path_that_runs_into_a_string_does_not_match():
    rules = Rules([route("r", match={"details.custom_message.action": ("*",)})])
    assert rules.verdict("s", "t", {"details": {"custom_message": "action"}}).to == ()


def test_source_and_event_type_are_the_relay_s_and_not_the_event_s_fields():
    rules = Rules([route("r", match={"source": ("gitlab",), "event_type": ("header",)})])
    assert rules.verdict("gitlab", "header", {"source": "x", "event_type": "x"}).to == ("out",)
    assert rules.verdict("x", "x", {"source": "gitlab", "event_type": "header"}).to == ()


def test_unless_leaves_an_event_out_only_when_all_of_it_matches():
    rules = Rules([route("r", unless={"a": ("1",), "b": ("2",)})])
    assert [bool(rules.verdict("s", "t", f).to) for f in ({"a": 1, "b": 2}, {"a": 1}, {})] == [
        False,
        True,
        True,
    ]


def test_a_destination_is_named_once_however_many_routes_lead_to_it():
    verdict = Rules([route("one", "a b"), route("two", "b c")]).verdict("s", "t", {})
    assert (verdict.routes, verdict.to) == (("one", "two"), ("a", "b", "c"))


CLAUSES = st.dictionaries(
    st.sampled_from("xyz"),
    st.lists(st.text("ab*", max_size=3), min_size=1, max_size=2).map(tuple),
    max_size=2,
)


@given(
    st.lists(st.tuples(CLAUSES, CLAUSES), min_size=1, max_size=6),
    st.lists(st.dictionaries(st.sampled_from("xyz"), st.text("ab", max_size=3)), min_size=1, max_size=6),
)
def test_compiled_rules_agree_with_trying_each_route_in_turn(clauses, events):
    def holds(clause, fields):
        return all(
            path in fields
            and any(re.fullmatch(choice.replace("*", ".*"), fields[path]) for choice in choices)
            for path, choices in clause.items()
        )

    routes = [route(str(n), match=match, unless=unless) for n, (match, unless) in enumerate(clauses)]
    rules = Rules(routes)
    for fields in events:
        expected = [
            r.name for r in routes if holds(r.match, fields) and not (r.unless and holds(r.unless, fields))
        ]
        assert list(rules.verdict("s", "t", fields).routes) == expected
