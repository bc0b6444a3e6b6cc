import json
import shlex

import pytest

from relay.retired.query import parse_query
from tests.harness.commands import lines, run
from tests.harness.events import event, ids


@pytest.mark.parametrize(
    ("typed", "match", "text"),
    [
        ("author_name=mira", ["author_name=mira"], ""),
        ("made a.b-c!=x=y public", ["a.b-c!=x=y"], "made public"),
        ('author_name="Mira K" deleted', ["author_name=Mira K"], "deleted"),
        ("ip={cidr: 10.0.0.0/8} id=[1, 2]", ["ip={cidr: 10.0.0.0/8}", "id=[1, 2]"], ""),
        ("'ip={cidr: 10.0.0.0/8}' key", ["ip={cidr: 10.0.0.0/8}"], "key"),
        ("""'name="Mira K" deleted'""", ["name=Mira K"], "deleted"),
        ("'deleted a=1 b!=2'", ["a=1", "b!=2"], "deleted"),
        ("""'name=Mira "M" K'""", ['name=Mira "M" K'], ""),
        ("name=", ["name="], ""),
        ("' two  spaces'", [], " two  spaces"),
        ("' '", [], " "),
        ("https://host/?a=b =x größe=1", [], "https://host/?a=b =x größe=1"),
        ("", [], ""),
    ],
)
def test_words_typed_in_a_shell_mean_what_they_mean_in_the_console(typed, match, text):
    assert parse_query(shlex.split(typed)) == (match, text)


def test_search_takes_conditions_among_its_words_and_text_by_its_option(stage):
    mira, bot = event(author_name="mira", note="made public"), event(note="set ref=main")
    stage.route([mira, bot])
    for words, expected in (
        (["author_name=mira"], [mira]),
        (["author_name!=mira"], [bot]),
        (["made", "entity_path=acme/*", "public"], [mira]),
        (["author_name=mira", "--match", "author_name=test.user"], [mira, bot]),
        (["--text", "ref=main", "entity_path=acme/*"], [bot]),
    ):
        assert ids(lines(stage, "search", *words)) == ids(expected)
    assert "is not a condition" in run(stage, "tail", "a={b", "c=d", exits=2).stderr
    assert "not both" in run(stage, "search", "made", "--text", "public", exits=2).stderr


def test_a_single_argument_still_finds_the_events_that_hold_it_as_text(stage):
    by_field, by_text = event(ref="main"), event(note="Set REF=main, ids=[1")
    escaped = event(note="ref=main")
    stage.route([by_field, event(ref="other")])
    stage.route([by_text, event()])
    stage.route([json.dumps(escaped).replace("=", "\\u003d").encode()])
    stage.route(together := [event(ref="main"), event(note="ref=main", author_name="mira"), event()])
    for words, expected in (
        (["ref=main"], [by_field, by_text, escaped, *together[:2]]),
        (["ref=main", "--match", "author_name=mira"], [together[1]]),
        (["set ref=main"], [by_text]),
        (["ids=[1"], [by_text]),
        (["ref=main", "author_name=test.user"], [by_field, together[0]]),
    ):
        assert ids(lines(stage, "search", *words)) == ids(expected)
    assert "is not a condition" in run(stage, "search", "ids=[1").stderr
    assert "FIELD=VALUE" in run(stage, "search", "ref=main", "--match", "bad", exits=2).stderr
