"""A sample says that it is a test, wherever it ends up."""

import json

import pytest
from msgspec.structs import replace

from relay.cli.samples import sample_events
from relay.config import Redact
from relay.destinations.slack.cards import card_of
from relay.destinations.slack.messages import compose
from relay.formats import Redactor
from relay.process.load_config import load_config
from relay.routing.fan_out import DecodedEntry
from relay.routing.rules import Rules
from relay.store.core.packs import Body, pack_bodies
from tests.formats.readers import formatted
from tests.formats.samples import event, event_of
from tests.harness.events import event as event_fields

MARKS = {
    "gitlab": lambda document: document.get("relay_test") is True,
    "audit_log": lambda document: document.get("relay_test") is True,
    "ocsf": lambda document: document["unmapped"].get("relay_test") is True,
    "ecs": lambda document: document.get("labels", {}).get("relay_test") == "true",
    "cef": lambda document: document.get("relayTest") == "true",
    "leef": lambda document: document.get("relayTest") == "true",
}


@pytest.mark.parametrize("name", MARKS)
def test_each_format_keeps_the_field_whole_redacted_and_shortened(name):
    redactor = Redactor(Redact(people="mask", remove=("details",)))
    for sample in sample_events():
        large = event_of({f"key{n}": "x" * 200 for n in range(50)} | sample)
        assert MARKS[name](formatted(name, event_of(sample), add={"labels.site": "eu"}))
        assert MARKS[name](formatted(name, redactor.apply(event_of(sample))))
        assert MARKS[name](formatted(name, large, 900))


@pytest.mark.parametrize("name", MARKS)
def test_nothing_in_a_real_event_s_details_or_texts_passes_for_the_field(name):
    real = event(details={"relay_test": True}, author_name="x relayTest=true\trelayTest=true")
    assert not MARKS[name](formatted(name, real))
    assert not MARKS[name](formatted(name, event(relay_test=False)))


@pytest.mark.parametrize("name", MARKS)
def test_a_line_of_gitlab_s_log_keeps_the_field_when_its_details_are_redacted(name):
    line = {"time": "2026-03-04T05:06:07.000Z", "author_id": 1, "entity_id": 2, "relay_test": True}
    redacted = Redactor(Redact(remove=("details",))).apply(event_of(line))
    assert MARKS[name](formatted(name, redacted))


@pytest.mark.parametrize("layout", [b"%s", b"%s\n"], ids=["skimmed", "decoded"])
@pytest.mark.parametrize(
    "pairs",
    [
        b'"relay_test":true',
        b'"relay_test":"true"',  # A route takes this for true.
        b'"relay\\u005ftest":true',
        b'"relay_test":true,"relay_test":null',  # Some SIEMs read the first.
    ],
)
def test_a_real_event_is_no_repeat_of_a_copy_that_passes_for_a_test(pairs, layout):
    real = json.dumps(event_fields()).encode()
    copy = b"{%s,%s" % (pairs, real[1:])
    bodies = [Body("gitlab", "", 1, layout % line) for line in (copy, real, copy, real)]
    opened = DecodedEntry(pack_bodies(bodies), Rules([]), drop_repeats=True)
    assert [one.line for one in opened.events] == [copy, real]
    # 0.1.0 compares only the first 16 bytes.
    assert len({mark[:16] for mark in opened.positions}) == 2


def test_slack_names_each_test_and_lets_none_stand_in_for_a_real_event():
    tests, real = [card_of(event_of(sample)) for sample in sample_events()], card_of(event())
    assert json.loads(compose(tests[:1], []).body)["blocks"][0]["text"]["text"].startswith("[TEST] ")
    assert compose(tests, []).body.count(b"[TEST] ") == len(tests) + 1
    flood = [replace(tests[-1], type=f"kind_{n}") for n in range(30)] + [replace(real, is_test=True), real]
    message = compose(flood, [])
    assert len(flood) - 1 in message.shown
    assert json.loads(message.body)["text"].startswith(
        f"32 GitLab audit events (31 of them tests). {real.title}"
    )


def test_a_route_can_take_or_leave_the_samples_without_a_warning(tmp_path):
    loaded = load_config(
        tmp_path / "relay.yaml",
        text="""
        sources: {main: {tokens: [a-token]}}
        destinations: {lab: {type: stdout}, pager: {type: stdout}}
        routes: [{match: {relay_test: true}, to: lab}, {unless: {relay_test: true}, to: pager}]
        """,
    )
    verdicts = Rules(loaded.config.routes).judge([event(), *map(event_of, sample_events())])
    assert (loaded.warnings, [one.to for one in verdicts]) == ((), [("pager",)] + [("lab",)] * 8)


@pytest.mark.parametrize("path", ["relay.test", "relayTest", "labels.relay_test", "details.relay_test"])
def test_a_route_that_spells_the_field_another_way_is_told_so(path, tmp_path):
    text = "sources: {a: {tokens: a-token}}\ndestinations: {b: {type: stdout}}\nroutes:\n"
    loaded = load_config(tmp_path / "relay.yaml", text=f"{text}- to: b\n  unless:\n    {path}: true")
    assert ["'relay_test'" in warning for warning in loaded.warnings] == [True]
