"""GitLab's health in status. It is ok only while recent checks say so."""

import json

import pytest
from aiohttp import web

from relay.events.times import now_ms, parse_ms
from relay.gitlab import canary, client
from relay.notices import Problem
from relay.process import last_good_config
from relay.status import gitlab_health
from relay.store.core import keys
from relay.store.gitlab import polling
from tests.gitlab.setups import sources
from tests.gitlab.standin import READ_TOKEN
from tests.gitlab.test_rounds import one_round, read_until, watermark
from tests.harness.commands import run, status
from tests.harness.relay import TOKEN

DOCUMENTS = keys.Keys("relay").of(0, "polling:gitlab")


@pytest.fixture
def steps(make_stepwise, gitlab, monkeypatch):
    monkeypatch.setattr(client, "_RETRY_SECONDS", (0, 0))
    gitlab.streams.add("http://127.0.0.1:1/logs", TOKEN)
    return make_stepwise(group="acme", every="5m")


def health(steps):
    return status(steps.relay)["sources"]["gitlab"]["gitlab"]


def texts(steps):
    return "\n".join(f"{one['level']}: {one['text']}" for one in health(steps)["findings"])


def check(steps):
    for job in ("fetch", "watch"):
        one_round(steps, job)


def shift_clock(monkeypatch, minutes):
    monkeypatch.setattr(gitlab_health, "now_ms", lambda: now_ms() + minutes * 60_000)


def test_it_is_ok_from_the_last_first_check_until_one_is_overdue(steps, gitlab, monkeypatch):
    assert (
        health(steps).items()
        >= {"state": "unknown", "streams": True, "checked_at": None, "read_until": None, "fetched": 0}.items()
    )
    read_until(steps, ago=420, first=900)
    before = now_ms()
    one_round(steps, "fetch")
    assert (health(steps)["state"], health(steps)["checked_at"]) == ("unknown", None)
    between = now_ms()
    one_round(steps, "watch")
    asked, found = len(gitlab.requests), health(steps)
    assert found["state"] == "ok" and before <= parse_ms(found["checked_at"]) <= between
    assert parse_ms(found["read_until"]) == watermark(steps).read_ms
    assert "ok: GitLab streams to" in texts(steps)
    assert "GitLab   gitlab: ok, checked " in run(steps.relay, "status").stdout
    for minutes, state in ((6, "ok"), (-10, "unknown"), (10, "unknown")):
        shift_clock(monkeypatch, minutes)
        assert health(steps)["state"] == state
    assert "ok: " not in texts(steps) and "no recent result" in texts(steps)
    assert len(gitlab.requests) == asked


def test_what_was_wrong_stands_until_a_check_clears_it(steps, gitlab, monkeypatch):
    check(steps)
    gitlab.before = lambda _: web.Response(status=503)
    one_round(steps, "watch")
    assert health(steps)["state"] == "warning" and "GitLab streams to" not in texts(steps)
    gitlab.before, gitlab.streams.all[0]["active"] = None, False
    one_round(steps, "watch")
    with monkeypatch.context() as later:
        shift_clock(later, 30)
        assert health(steps)["state"] == "failing" and "is deactivated" in texts(steps).splitlines()[0]
    gitlab.streams.all[0]["active"] = True
    one_round(steps, "watch")
    assert health(steps)["state"] == "ok"


def test_a_token_that_never_worked_has_read_nothing(steps, gitlab):
    del gitlab.logins[READ_TOKEN]
    check(steps)
    assert (health(steps)["state"], health(steps)["read_until"]) == ("failing", None)


def test_missed_events_are_counted_and_warn(steps, gitlab):
    read_until(steps, ago=420, first=900)
    gitlab.save(3, ago=300, stream=False)
    check(steps)
    steps.route()
    assert health(steps).items() >= {"state": "warning", "fetched": 3, "missed": 3}.items()


def test_the_canary_counts_only_while_the_source_has_one(steps, gitlab, monkeypatch):
    flights = [
        (Problem("gitlab_canary", "ok", "It arrived."), 0.25),
        (Problem("gitlab_canary", "failing", "Lost."), None),
    ]

    async def fly(*_):
        return flights.pop(0)

    monkeypatch.setattr(canary, "fly", fly)
    steps.relay.configure(sources=sources(gitlab, group="acme", canary="acme/audit-canary"))
    check(steps)
    assert health(steps)["state"] == "unknown"
    for expected in (("ok", 0.25), ("failing", None)):
        one_round(steps, "canary")
        assert (health(steps)["state"], health(steps)["canary_seconds"]) == expected
    steps.relay.configure(sources=sources(gitlab, tokens=(), group="acme"))
    check(steps)
    assert (health(steps)["state"], health(steps)["streams"]) == ("ok", False)


@pytest.mark.parametrize("stored", ['{"findings":[],"trouble":null,"failures":0,"seconds":null}', "[1"])
def test_a_result_without_a_time_or_that_cannot_be_read_proves_nothing(steps, redis_server, stored):
    check(steps)
    redis_server.client.hset(DOCUMENTS, "watch", stored)
    assert health(steps)["state"] == "unknown"


def test_no_token_is_stored_for_a_reader_that_could_not_hide_it(steps, gitlab, redis_server):
    gitlab.streams.add(f"http://127.0.0.1:1/{TOKEN}", TOKEN, name=TOKEN)
    check(steps)
    stored = json.loads(redis_server.client.hget(DOCUMENTS, "watch"))
    assert "[secret]" in str(stored) and TOKEN not in str(stored)


def test_a_source_without_api_has_no_health_and_none_is_read(steps, monkeypatch):
    check(steps)
    steps.relay.configure(sources={"gitlab": {"tokens": [TOKEN]}})
    monkeypatch.delattr(polling, "documents")
    assert health(steps) is None
    assert "GitLab  " not in run(steps.relay, "status").stdout


@pytest.mark.parametrize(
    ("source", "streams"),
    [
        ("{api: API, tokens: [a-token-of-its-own]}", True),
        ("{api: API}", False),
        ("{api: API, tokens: []}", False),
        ("{api: API, tokens: null}", False),
        ("{api: null, tokens: [a-token-of-its-own]}", None),
    ],
)
def test_it_is_the_same_while_the_file_is_refused(steps, gitlab, source, streams):
    check(steps)
    relay, api = steps.relay, json.dumps({"url": gitlab.url, "token": READ_TOKEN})
    relay.configure(sources={"gitlab": "SOURCE", "other": sources(gitlab)["gitlab"]})
    good = relay.path.read_text().replace("SOURCE", source.replace("API", api))
    relay.path.write_text(good)
    before = status(relay)
    assert (before["sources"]["gitlab"]["gitlab"] or {}).get("streams") is streams
    last_good_config.keep(relay.path, relay.data_dir)
    outline = (relay.data_dir / "last-good" / "relay.yaml").read_text()
    assert not any(secret in outline for secret in (READ_TOKEN, TOKEN, "a-token-of-its-own"))
    relay.path.write_text(good.replace("routes:", "rotues:"))
    assert "the configuration file is refused" in run(relay, "status").stderr
    assert [status(relay)[key] for key in ("sources", "routes")] == [before["sources"], before["routes"]]
