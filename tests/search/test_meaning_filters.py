"""The `relay.` fields, and GitLab's other shapes, in routes, their tests and every filter."""

import json

import pytest

from relay.config.schema import Route
from relay.errors import BadRequestError
from relay.routing import rules
from relay.search.filters import Filter
from relay.store.queues import history
from tests.gitlab_shapes import SHAPES, changed, streamed
from tests.harness.commands import lines, run
from tests.harness.events import ids
from tests.harness.relay import to_http
from tests.harness.stage import route, stored
from tests.search.test_filters import picks

SEVERE = changed("user_admin_status_updated", "admin status", False, True)
MILDER = changed("user_admin_status_updated", "admin status", True, False)
FAILED = streamed("login_failed_with_standard_authentication", failed_login="STANDARD")
FORGED = streamed("repository_git_operation") | {"relay": {"severity": "high"}, "relay.severity": "high"}
ITEMS = [SEVERE, MILDER, FAILED, FORGED]
ROUTES = [
    {"name": "severe", "match": {"relay.severity": "high"}, "to": ["siem"]},
    {"name": "all", "to": ["archive"]},
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"match": ["relay.severity=high"]}, [0]),
        ({"match": ["relay.severity!=high"]}, [1, 2, 3]),
        ({"unless": ["relay.severity=[high, critical]"]}, [1, 2, 3]),
        ({"match": ["relay.class=auth*", "relay.outcome=failure", "relay.activity=logon"]}, [2]),
        ({"match": ["relay.activity=revoke_privileges", "entity_path=acme/*"]}, [1]),
        ({"match": ["ip_address={cidr: 203.0.113.0/24}", "details.to=true"]}, [0]),
        ({"match": ["author_name={exists: false}"]}, []),
        ({"match": ["target_id=7", "details.failed_login=*"]}, [2]),
    ],
)
def test_a_filter_finds_the_same_in_every_shape(shape, given, expected):
    assert picks([SHAPES[shape](item) for item in ITEMS], **given) == expected


def test_the_dotted_keys_of_a_log_line_can_be_named():
    assert picks([SEVERE, SHAPES["log"](SEVERE)], match=["meta.user=mholtz"]) == [1]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("relay.severity=hihg", "did you mean 'high'"),
        ("relay.outcome!=failed", "did you mean 'failure'"),
        ("relay.severity={gt: 2}", "informational, low"),
        ("relay.severty=high", "did you mean 'relay.severity'"),
    ],
)
def test_an_unknown_word_is_refused(text, cure):
    with pytest.raises(BadRequestError, match=cure):
        Filter(match=[text])


def test_only_an_event_that_a_route_asks_about_is_classified(monkeypatch):
    asked, meaning_of = [], rules.meaning_of
    monkeypatch.setattr(
        rules, "meaning_of", lambda name, fields: asked.append(name) or meaning_of(name, fields)
    )
    plain = Route(name="a", match={"entity_path": ("acme/*",)}, to=("x",))
    narrow = Route(name="b", match={"relay.severity": ("high",), "event_type": ("user_*",)}, to=("y",))
    for routes in ([plain], [plain, narrow]):
        for item in (SEVERE, FORGED):
            rules.Rules(routes).verdict("gitlab", item["event_type"], item)
    assert asked == [SEVERE["event_type"]]


def test_search_tail_dead_and_replay_take_them(make_stage):
    stage = make_stage(routes=ROUTES)
    severe = ("--match", "relay.severity=high")
    stage.kill(ITEMS, "archive")
    assert ids(lines(stage, "search", *severe)) == ids(lines(stage, "dead", "list", *severe)) == ids([SEVERE])
    run(stage, "replay", "--to", "siem", "--since", "1h")
    run(stage, "replay", "--to", "archive", "--since", "1h", "--match", "relay.outcome=failure")
    assert (stage.waiting("siem"), stage.waiting("archive")) == ([SEVERE], [FAILED])

    async def follow(store):
        follower = history.Follower(store, Filter(match=severe[1:]))
        await follower.begin()
        await route(store, stored(ITEMS))
        return [one.event.fields() async for some in follower.news() for one in some]

    assert stage.do(follow) == [SEVERE]


def test_check_and_route_show_the_meaning(make_relay):
    tests = [{"event": SEVERE, "to": ["siem", "archive"]}, {"event": MILDER, "to": ["siem", "archive"]}]
    destinations = {name: {"type": "stdout"} for name in ("siem", "archive")}
    relay = make_relay(start=False, destinations=destinations, routes=ROUTES, tests=tests)
    output = run(relay, "check", exits=1).output
    assert "ok      test '1'" in output and "relay.activity: revoke_privileges" in output
    assert "warning" not in output
    (relay.folder / "events.json").write_text(json.dumps([SEVERE, FORGED]))
    severe, forged = lines(relay, "route", relay.folder / "events.json")
    assert (severe["routes"], severe["meaning"]["severity"], forged["routes"]) == (
        ["severe", "all"],
        "high",
        ["all"],
    )
    assert "relay.severity: high" in run(relay, "route", relay.folder / "events.json").output


def test_a_running_relay_routes_on_them_and_the_console_finds_them(make_relay, make_receiver):
    siem, archive = make_receiver(), make_receiver()
    relay = make_relay(destinations={"siem": to_http(siem), "archive": to_http(archive)}, routes=ROUTES)
    relay.send(ITEMS)
    archive.wait_for(len(ITEMS))
    siem.wait_for(1)
    assert ids(siem.events) == ids([SEVERE])
    found = relay.admin("GET", "/api/search?match=relay.severity%3Dhigh").json()
    assert ids(found["events"]) == ids([SEVERE])
