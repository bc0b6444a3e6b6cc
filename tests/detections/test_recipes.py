"""The recipes of docs/detections.md and `relay detect`, without Redis."""

import json
import random
from datetime import UTC, datetime, timedelta
from ipaddress import ip_network

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bench.company import INSIDER, SPRAYER, company_events
from bench.detections import recipes
from relay.config.detections import Detection
from relay.config.schema import Operators
from relay.detections.findings import finding_of
from relay.detections.hits import Matcher
from relay.detections.window import Window
from relay.search.query import typed_filter
from tests.harness.commands import lines, run
from tests.harness.events import event, events
from tests.harness.stage import stored
from tests.seal.test_questions import write
from tests.seal.vaults import Vault

DAY = datetime(2026, 3, 2, tzinfo=UTC)
CLONE = {"details": {"custom_message": {"verb": "clone"}}}
FAILED = "login_failed_with_standard_authentication"
# By recipe: its events, the field that varies, and what makes the same events a near miss.
CASES = {
    "mass-cloning": (CLONE, "entity_path", {"ip_address": "10.20.3.4"}),
    "password-spraying": ({"event_type": FAILED, "author_id": -1}, "author_name", {"ip_address": ""}),
    "repeated-failures": ({"event_type": FAILED}, "ip_address", {"event_type": "authenticated_with_ldap"}),
    "mass-deletion": ({"event_type": "project_destroyed"}, "target_id", {"target_id": 1}),
    "export-burst": ({"event_type": "project_export_created"}, "entity_path", {"relay_test": True}),
    "token-burst": (
        {"event_type": "personal_access_token_created"},
        "target_id",
        {"event_type": "project_access_token_creation_failed"},
    ),
}


@pytest.fixture
def relay(make_relay):
    destinations = {name: {"type": "stdout"} for name in ("chat", "siem")}
    return make_relay(start=False, destinations=destinations, detections=recipes())


def saved(relay, events):
    path = relay.folder / "events.ndjson"
    path.write_text("".join(f"{json.dumps(one)}\n" for one in events))
    return path


@pytest.mark.parametrize("recipe", recipes(), ids=lambda recipe: recipe["name"])
def test_a_recipe_fires_at_its_threshold_and_not_on_a_near_miss(relay, recipe):
    fields, varies, near_miss = CASES[recipe["name"]]

    def found(count, seconds_apart=1, **changes):
        times = [(DAY + timedelta(seconds=n * seconds_apart)).isoformat() for n in range(count)]
        events = [event(created_at=at, **fields | {varies: f"v{n}"} | changes) for n, at in enumerate(times)]
        findings = lines(relay, "detect", "--from", saved(relay, events + events))
        return [(one["relay_detection"]["name"], one["relay_detection"]["count"]) for one in findings]

    enough = recipe["at_least"]
    assert found(3 * enough) == found(enough) == [(recipe["name"], enough)]
    assert found(enough - 1) == found(enough, 3600) == found(enough, **near_miss) == []


def test_repeated_failures_counts_ldap_too_and_tells_namesakes_apart(relay):
    ldap = events(10, event_type="omniauth_login_failed", author_id=-1, author_name="mira")
    namesakes = [event(event_type=FAILED, author_id=n % 2, author_name="Li Wei") for n in range(10)]
    findings = lines(relay, "detect", "--from", saved(relay, ldap + namesakes))
    assert [one["author_name"] for one in findings] == ["mira"]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_company_has_its_two_incidents_and_no_other_in_any_order(relay, seed):
    events = company_events(DAY, 24, 10_000, seed)
    random.Random(seed).shuffle(events)
    cloning, spraying = lines(relay, "detect", "--from", saved(relay, events))
    assert (cloning["author_id"], cloning["author_name"]) == (INSIDER.id, INSIDER.name)
    assert (spraying["ip_address"], spraying["event_type"]) == (SPRAYER, "relay_detection")
    assert spraying["details"] == {"custom_message": "password-spraying: 30 author_name values within 15m"}


def test_detect_prints_a_line_for_each_finding_in_the_period_and_names_what_it_could_not_read(relay):
    path = saved(relay, [event(event_type=FAILED, author_name="a\x1b[2J\nb") for _ in range(10)])
    result = run(relay, "detect", "--from", path)
    assert result.stdout.startswith("2026-03-04T05:06:07Z  repeated-failures  author_id=7 author_name=")
    assert (result.stdout.count("\n"), result.stderr) == (1, "1 finding in 10 events.\n")
    assert "\x1b[2J" not in run(relay, "detect", "--from", path, color=True).stdout
    assert run(relay, "detect", "--from", path, "--since", "2026-03-05").stdout == ""
    path.write_text(path.read_text() + "not an event\n")
    assert "left out 1 line" in run(relay, "detect", "--from", path, exits=1).stderr
    (relay.folder / "empty").mkdir()
    assert "empty" in run(relay, "detect", "--from", relay.folder / "empty", exits=2).stderr


@pytest.mark.parametrize(
    ("change", "exits", "words"),
    [
        ({"to": ["caht"]}, 2, "did you mean 'chat'"),
        ({"name": "token-burst"}, 2, "an earlier detection is also named"),
        ({"distinct": "author_id"}, 2, "is also in 'by'"),
        ({"at_least": 5001}, 2, "at most 5000"),
        ({"match": {"event_type": []}}, 2, "an empty list matches nothing"),
        ({"by": ["autor_id"]}, 0, "did you mean 'author_id'"),
        ({"match": {"event_type": "project_destroyd"}}, 0, "did you mean 'project_destroyed'"),
    ],
)
def test_check_explains_a_slip(relay, change, exits, words):
    relay.configure(detections=[recipes()[0] | change, *recipes()[1:]])
    assert words in run(relay, "check", exits=exits).output


@given(st.text(min_size=1, max_size=250).filter(lambda name: "*" not in name))
@example("Mira K")
@example("[security] x" * 30)
def test_a_findings_search_finds_its_events_whatever_the_name_holds(name):
    outside = Operators(cidr=(ip_network("10.0.0.0/8"),))
    detection = Detection(
        name="any",
        match={"event_type": ("repository_*", "other"), "author_id": (Operators(gt=1),)},
        unless={"ip_address": (outside,)},
        by=("author_name",),
        at_least=1,
        within=60,
        to=("x",),
    )
    events = stored([event(author_name=name), event(author_name=name, ip_address="10.0.0.1"), event()])
    [incident] = Window({}).count(detection, Matcher([detection]).hits(events[:1]), 10**6)
    query = finding_of(detection, incident).query
    assert typed_filter(query).select(events) == typed_filter([query]).select(events) == [0]


def test_detect_reads_a_sealed_archive_against_its_chain(relay, tmp_path):
    vault = Vault(tmp_path)
    for minute in (7, 6):
        at = f"2026-03-04T05:0{minute}:00Z"
        name = write(vault, events(5, event_type=FAILED, created_at=at), at=at)
    vault.seal()
    [finding] = lines(relay, "detect", "--from", vault.path)
    assert finding["relay_detection"]["first_at"] == "2026-03-04T05:06:00.000Z"
    (vault.path / name).unlink()
    result = run(relay, "detect", "--from", vault.path, exits=1)
    assert (result.stdout, name in result.stderr) == ("", True)
