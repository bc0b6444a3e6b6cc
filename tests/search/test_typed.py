"""What people type finds the events that they mean, in a shell and in the console."""

import json
import shlex

import pytest

from relay.errors import BadRequestError
from relay.search.filters import Filter
from relay.search.query import typed_filter
from relay.store.core import packs
from relay.store.queues import scan
from tests.harness.commands import lines, run
from tests.harness.events import event, ids
from tests.harness.stage import stored

EVENTS = {
    "bot": {"author_name": "Release Bot", "entity_path": "acme/payments"},
    "bot elsewhere": {"author_name": "Release Bot", "entity_path": "labs/x"},
    "force push": {"details": {"custom_message": "Allowed force\n push"}},
    "push by force": {"details": {"custom_message": "A push by force"}},
    "izmir": {"target_details": "Ofis İzmir"},
    "tag": {"target_details": "[security]"},
    "title": {"target_details": "[security] Fix <b> & co"},
    "ref": {"details": {"custom_message": "Ran with ref=main"}},
    "spaced": {"author_name": "Ann", "target_details": "Key - prod = yes, a=1 b=2"},
    "isik": {"author_name": "Iş\u0131k"},
    "street": {"author_name": "Große Straße"},
    "greek": {"author_name": "Οδυσσέας"},
    "composed": {"author_name": "Jos\u00e9"},
    "decomposed": {"author_name": "Jose\u0301"},
    "irish": {"author_name": "Mira O'Brien"},
    "wide": {"author_name": "ｶﾞｲﾄﾞ \uff21\uff22\uff23 🔑"},
    "disguised": {"author_name": "evil\u202etxt\tx", "target_details": 'C:\\new "dir"'},
}
BOTS, JOSES = ["bot", "bot elsewhere"], ["composed", "decomposed"]

SEARCHES = [
    ("Release Bot acme/payments", ["bot"]),
    ('"force push"', ["force push"]),
    ("“force push”", ["force push"]),
    ("force push", ["force push", "push by force"]),
    ("Ofis İzmir", ["izmir"]),
    ("author_name='Release Bot'", BOTS),
    ("author_name=“Release Bot”", BOTS),
    ("author_name=\u2018Release Bot\u2019", BOTS),
    ('author_name = "Release Bot"', BOTS),
    ('author_name ="release bot" entity_path != labs/*', ["bot"]),
    ('target_details="[security]"', ["tag"]),
    ('target_details="[security] Fix <b> & co"', ["title"]),
    ("target_details=[x, ofis*]", ["izmir"]),
    ("ref=main", ["ref"]),
    ("ran ref=main", ["ref"]),
    ("Key - prod = yes", ["spaced"]),
    ("acme/*", ["bot"]),
    ("Release, *payments", ["bot"]),
    ("ofis izmir", ["izmir"]),
    ("IZMIR", ["izmir"]),
    ("I\u0307zmir", ["izmir"]),
    ("IŞIK", ["isik"]),
    ("author_name=\u0131ş\u0131k", ["isik"]),
    ("GROSSE STRAẞE", ["street"]),
    ("ΟΔΥΣΣΈΑΣ", ["greek"]),
    ("ΟΔΥΣ", ["greek"]),
    ("JOS\u00c9", JOSES),
    ("author_name=jose\u0301", JOSES),
    ("O\u2019Brien", ["irish"]),
    ("ガイド abc 🔑", ["wide"]),
    ("'<b> &'", ["title"]),
    (r"'evil\u202etxt\u0009x'", ["disguised"]),
    (r"author_name='evil\u202etxt\u0009x'", ["disguised"]),
    (r"'C:\new'", ["disguised"]),
    ("Release B…", BOTS),
    ('author_name="Release B…"', BOTS),
    ("Release author_name!='release bot'", BOTS),
    ("Release nobody", []),
]
ENCODERS = [
    lambda fields: json.dumps(fields),
    lambda fields: json.dumps(fields, ensure_ascii=False).replace("<", r"\u003c").replace("&", r"\u0026"),
    lambda fields: json.dumps(fields, ensure_ascii=False).replace("/", r"\/"),
]


def found_by(wanted, encode=json.dumps):
    """Each event has a pack of its own, so that no neighbour gets it past the prefilter."""
    entries = {name: packs.pack_events(stored([encode(one).encode()]))[0] for name, one in EVENTS.items()}
    return [name for name, entry in entries.items() if scan.select_events(entry, wanted)]


@pytest.mark.parametrize(("typed", "expected"), SEARCHES)
def test_a_search_finds_the_same_however_it_arrives_and_the_event_is_spelled(typed, expected):
    for encode in ENCODERS:
        for form in (typed, shlex.split(typed)):
            assert found_by(typed_filter(form), encode) == expected


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ('"force push"', ["force push"]),
        ('allowed "force push"', ["force push"]),
        ("author_name='Mira O'Brien'", ["irish"]),
        ('"force push", allowed', ["force push"]),
        ('author_name="Release Bot", entity_path=acme/*', ["bot"]),
        ("author_name = “Release Bot” payments", ["bot"]),
        ('target_details="[security]"', ["tag"]),
    ],
)
def test_a_whole_search_may_be_one_argument(typed, expected):
    assert found_by(typed_filter([typed])) == found_by(typed_filter(typed)) == expected


def test_in_the_console_an_unknown_field_may_be_text_beside_other_conditions():
    assert found_by(typed_filter("a=1 b=2")) == found_by(typed_filter("author_name=ann a=1")) == ["spaced"]
    assert found_by(typed_filter("author_name=nobody a=1")) == []


def test_a_phrase_that_is_never_closed_runs_to_the_end():
    assert found_by(typed_filter('"force push')) == ["force push"]


def test_text_stays_one_literal_text_and_match_stays_exact():
    assert found_by(Filter(text="release bot")) == BOTS
    assert found_by(Filter(text='"author_name": "Release')) == BOTS
    assert found_by(Filter(text=r"\u0130zmir")) == ["izmir"]
    assert found_by(Filter(text=r"force\n")) == ["force push"]
    for given in ({"text": "Bot Release"}, {"text": "force push"}, {"match": ["author_name=release bot"]}):
        assert found_by(Filter(**given)) == []


@pytest.mark.parametrize(
    ("typed", "note"),
    [
        ('author="Release Bot"', "did you mean 'author_name'?"),
        ("autor_name!=x", "did you mean 'author_name'?"),
        ("ref=main", '"ref=main" was also looked for as text'),
        ("ref=main id=1", '"ref=main" was also looked for as text'),
        ("ref!=main", '"ref!=main" needs quotes to be looked for as text'),
        ("source=a relay.class=* details.new=1 relay_summary.count=2 author_name=x", None),
    ],
)
def test_an_unknown_field_gets_a_hint(typed, note):
    notes = typed_filter(typed).notes
    assert (len(notes) == 1 and notes[0].endswith(note)) if note else not notes


def test_a_bad_condition_is_refused_in_the_console():
    with pytest.raises(BadRequestError, match="is not a condition"):
        typed_filter("ip_address={cidr: nowhere}")


def test_the_command_finds_the_words_and_prints_the_hint(stage):
    stage.route([bot := event(**EVENTS["bot"]), event()])
    assert ids(lines(stage, "search", "Release", "Bot", "acme/payments")) == ids([bot])
    assert "did you mean 'author_name'?" in run(stage, "search", "author=Release Bot").stderr
    assert (
        "the phrase “Release Bot acme/payments”" in run(stage, "search", "Release Bot acme/payments").stderr
    )
    unquoted = run(stage, "search", "author_name=Release", "Bot").stderr
    assert "“Release” as the whole of author_name, and the word “Bot”" in unquoted


def test_an_archive_that_records_no_source_can_tell_that_one_is_asked_for():
    assert all("source" in typed_filter(typed).paths for typed in ("source=eu", ["source=eu"]))
