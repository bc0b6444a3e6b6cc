"""The loop with GitLab, closed by real processes."""

import json
import signal
import time
from collections import Counter

import pytest

from relay.events.times import parse_ms
from tests.gitlab.setups import logs_url, problem, settled, sources
from tests.gitlab.standin import READ_TOKEN, WRITE_TOKEN, Login, in_days
from tests.harness.commands import in_background, lines, run, status
from tests.harness.events import ids
from tests.harness.relay import TOKEN, run_command, to_http
from tests.harness.waiting import until


@pytest.mark.slow
def test_connect_stream_catch_up_on_10000_and_notice_a_deactivation(gitlab, make_relay, receiver):
    relay = make_relay(
        sources=sources(gitlab, group="acme", every="2s"), destinations={"siem": to_http(receiver)}
    )
    words = ("gitlab", "connect", "--url", logs_url(relay), "-c", relay.path)
    connected = run_command(*words, env={"RELAY_GITLAB_TOKEN": WRITE_TOKEN})
    assert connected.stdout.startswith("Created the destination 'relay-gitlab' of acme"), connected.stderr
    streamed, unsaved = gitlab.save(20, to=True), gitlab.git_operation()
    receiver.wait_for(22)
    until(lambda: status(relay)["state"] == "ok", lambda: status(relay)["problems"])

    assert relay.stop() == 0
    for path in ("acme", "acme/platform", "acme/app", "acme/platform/api"):
        missed = gitlab.save(2500, path=path, stream=False)
    relay.start()
    receiver.wait_for(10_022, timeout=90)
    assert problem(relay, "The stream missed 10,000 saved events")["level"] == "warning"
    assert relay.metric("relay_gitlab_missed_events", source="gitlab") == 10_000
    assert "by backfill" in run(relay, "trace", missed[0]["id"]).stdout
    assert "backfill" not in run(relay, "trace", streamed[0]["id"]).stdout

    gitlab.streams.all[0]["active"] = False
    rounds = len(gitlab.asked("graphql"))
    assert problem(relay, "is deactivated")["level"] == "failing"
    assert len(gitlab.asked("graphql")) <= rounds + 2
    assert json.loads(relay.command("status", "--json").stdout)["state"] == "failing"
    assert relay.metric("relay_gitlab_failing", source="gitlab", reason="destination") == 1

    again = run(relay, "backfill", "--since", "1h").stdout
    assert "GitLab has 10,021 saved events" in again and "10,021 had come. Added 0." in again
    assert settled(relay)["sources"]["gitlab"]["routed"] == 10_022
    assert ids(receiver.events) == ids([*gitlab.rows, unsaved])
    assert READ_TOKEN not in relay.stderr and TOKEN not in relay.stderr


@pytest.mark.slow
def test_workers_alone_poll_premium_in_turn_through_a_kill_an_expiry_and_an_empty_redis(
    gitlab, make_relay, receiver, redis_server
):
    gitlab.plan = "premium"
    gitlab.save(ago=5)
    shared = {
        "sources": sources(gitlab, tokens=(), every="1s"),
        "redis": {"url": redis_server.url},
        "queue": {"lease": "2s", "shards": 2},
        "destinations": {"siem": to_http(receiver)},
    }
    first = make_relay(role="worker", **shared)
    until(lambda: gitlab.asked("/user"))
    second = make_relay(role="worker", **shared)
    expected = gitlab.save(250, path=None)
    receiver.wait_for(250)
    assert status(second)["problems"] == []
    assert not second.metric("relay_gitlab_requests_total") and not gitlab.asked("graphql")

    dated = parse_ms(expected[0]["created_at"]) / 1000
    until(lambda: second.metric("relay_gitlab_read_until_timestamp_seconds") > dated + 1)
    expected += gitlab.save(ago=time.time() - dated)  # Dated before the watermark, and saved only now.
    receiver.wait_for(251)
    settled(second)
    first.kill()
    expected += gitlab.save(5)
    receiver.wait_for(256)

    gitlab.logins[READ_TOKEN].expires_at = in_days(3)
    assert problem(second, "api.token expires on")["level"] == "warning"
    gitlab.logins[READ_TOKEN].expires_at = in_days(0)
    assert problem(second, "401: Token is expired")["level"] == "failing"
    expected += gitlab.save(5)
    gitlab.logins["glpat-made-up-next-0002"] = Login(1, "root", is_admin=True)
    second.configure(sources=sources(gitlab, tokens=(), every="1s", token="glpat-made-up-next-0002"))
    receiver.wait_for(261)
    until(lambda: status(second)["problems"] == [], lambda: status(second)["problems"])
    assert ids(receiver.events) == ids(expected)
    assert not second.metric("relay_gitlab_missed_events")

    gitlab.stop()
    assert problem(second, "Cannot connect")
    (during,) = gitlab.save(stream=False)
    redis_server.client.flushall()
    gitlab.start()
    until(lambda: during["id"] in [one["id"] for one in receiver.events])

    second.configure(sources={"gitlab": {"typo": 1}})
    problem(second, "refused the changed configuration")
    assert "No ingress" not in str(status(second)["problems"])
    second.configure(sources={"gitlab": {"tokens": [TOKEN]}})
    until(lambda: b"relay_gitlab_failing{" not in second.admin("GET", "/metrics").body)


@pytest.mark.slow
def test_a_catch_up_that_is_killed_again_and_again_routes_each_event_once(gitlab, make_relay, tmp_path):
    out = {"type": "file", "path": str(tmp_path / "out.ndjson")}
    relay = make_relay(sources=sources(gitlab, group="acme", every="1s"), destinations={"out": out})
    until(lambda: relay.metric("relay_gitlab_read_until_timestamp_seconds"))
    relay.stop()
    saved = gitlab.save(4000, stream=False) + gitlab.save(2000, path="acme", stream=False)
    for pages in (5, 20, 35):
        relay.start()
        until(lambda pages=pages: len(gitlab.asked("cursor")) >= pages)
        relay.kill()
    relay.start()
    until(lambda: relay.metric("relay_gitlab_missed_events") == len(saved))
    assert settled(relay)["sources"]["gitlab"]["routed"] == len(saved)
    routed = lines(relay, "search")
    assert Counter(one["id"] for one in routed) == Counter(ids(saved))


@pytest.mark.slow
def test_ctrl_c_stops_a_backfill_and_the_same_command_resumes(gitlab, make_relay, receiver):
    relay = make_relay(sources=sources(gitlab, tokens=()), destinations={"siem": to_http(receiver)})
    saved = gitlab.save(1500, ago=60, stream=False)
    gitlab.rate_limit = 4, 1
    with in_background(relay, "backfill", "--since", "1h") as process:
        receiver.wait_for(300)
    assert process.returncode == 1 and "resumes where this stopped" in process.printed()
    gitlab.rate_limit = None
    assert "Resuming" in run(relay, "backfill", "--since", "1h").stderr
    settled(relay)
    assert ids(receiver.events) == ids(saved)
    assert "only polls" in run(relay, "send", exits=1).stderr


@pytest.mark.slow
def test_the_workers_canary_notices_a_stream_that_only_looks_well(gitlab, make_relay, receiver):
    settings = sources(gitlab, group="acme", every="1s", canary="acme/audit-canary")
    relay = make_relay(start=False, sources=settings, destinations={"siem": to_http(receiver)})
    gitlab.streams.add(logs_url(relay), TOKEN)
    gitlab.silent_mode = True
    relay.start()
    assert problem(relay, "did not arrive by the stream", timeout=60)["level"] == "failing"
    assert relay.metric("relay_gitlab_failing", reason="canary") == 1
    assert len(receiver.wait_for(1)) == 1  # Polling has brought it, which does not count.
    gitlab.silent_mode = False
    relay.process.send_signal(signal.SIGHUP)
    until(lambda: relay.metric("relay_gitlab_canary_seconds") >= 0)
    assert relay.metric("relay_gitlab_failing") == 0
