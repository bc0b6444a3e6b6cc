"""`summarize` with real processes."""

import json

import pytest

from relay.events.times import now_ms, rfc3339
from tests.harness.commands import fates, lines, run, status, wait_for
from tests.harness.events import event, events
from tests.harness.relay import to_http
from tests.harness.releases import release_environment
from tests.harness.waiting import until

pytestmark = pytest.mark.long
TOMORROW = rfc3339(now_ms() + 86_400_000)
"""Its window stays open while a test runs."""


def summaries_in(receiver):
    return [one for one in receiver.events if "relay_summary" in one]


def test_counts_survive_a_kill_and_are_traced_shown_and_replayed(make_relay, make_receiver):
    siem, archive = make_receiver(), make_receiver()
    plain = {"siem": to_http(siem), "archive": to_http(archive)}
    hourly = plain | {"siem": to_http(siem, summarize={"every": "1h"})}
    relay, now = make_relay(destinations=hourly), TOMORROW
    reads = [event(f"read-{n}", ip_address=f"10.0.0.{n % 3}", created_at=now) for n in range(10)]
    relay.send(reads[:5], event("other", event_type="user_created"))
    archive.wait_for(6)
    assert sorted(siem.wait_for(2), key=lambda one: one["id"])[1] == reads[0]
    wait_for(relay, "siem", backlog=0)
    wait_for(relay, "archive", backlog=0)
    relay.close()
    relay.start().send(*reads[4:])
    wait_for(relay, "archive", delivered=11)
    assert fates(relay, "read-7") == {"archive": "delivered", "siem": "summarized"}
    assert status(relay)["destinations"]["siem"]["summarized"]["open"] == 9
    assert relay.metric("relay_saved_events", destination="siem") == 9
    assert "siem: 9 events and" in run(relay, "status").stdout

    replay = ("replay", "--to", "siem", "--since", "1h")
    assert "Would queue 3 events" in (said := run(relay, *replay, "--dry-run").stdout)
    assert "would save 8 events and" in said
    assert "Would queue 11 events" in run(relay, *replay, "--dry-run", "--no-summarize").stdout

    relay.configure(destinations=plain)
    (made,) = until(lambda: summaries_in(siem), "the summary")
    addresses = ["10.0.0.0", "10.0.0.1", "10.0.0.2"]
    expected = {"count": 9, "first_at": now, "last_at": now, "addresses": addresses, "first_id": "read-0"}
    assert made["relay_summary"] == expected
    assert (made["author_id"], made["entity_path"], "ip_address" in made) == (7, "acme/app", False)
    assert run(relay, "search").stdout.count("9 more: repository_git") == 1
    (traced,) = lines(relay, "trace", "read-7")[0]["events"]
    assert traced["destinations"]["siem"]["summaries"] == [made["id"]]
    assert "siem gets only a summary" in run(relay, "trace", "read-7", "--preview").stdout
    wait_for(relay, "siem", delivered=3)
    assert fates(relay, made["id"]) == {"siem": "delivered"}

    relay.configure(destinations=hourly)
    run(relay, *replay)
    run(relay, *replay)
    wait_for(relay, "siem", delivered=9)
    _, replayed, again = summaries_in(siem)
    assert replayed == again == made | {"id": replayed["id"]}
    assert replayed["id"] in run(relay, "trace", "read-7").stdout
    own = status(relay)["balance"]["destinations"]["siem"]
    terms = {"routed": 11, "replayed": 22, "summaries": 3, "summarized": 27, "delivered": 9, "remainder": 0}
    assert terms.items() <= own.items()


def test_open_groups_come_through_a_backup_a_pause_and_a_rename(make_relay, receiver, tmp_path):
    hourly, now = to_http(receiver, summarize={"every": "1h"}), TOMORROW
    old = make_relay(destinations={"siem": hourly})
    old.send(events(5, created_at=now))
    wait_for(old, "siem", delivered=1)
    run(old, "backup", tmp_path / "saved")
    old.close()

    new = make_relay(destinations={"siem": hourly})
    run(new, "pause", "siem")
    new.send(events(3, created_at=now))
    wait_for(new, "siem", backlog=1)
    run(new, "restore", tmp_path / "saved", stdin="y\n")
    wait_for(new, "siem", backlog=2)
    new.configure(destinations={"renamed": hourly})
    wait_for(new, "siem", state="removed")
    run(new, "move-backlog", "siem", "renamed")
    receiver.wait_for(4)
    assert sorted(one["relay_summary"]["count"] for one in summaries_in(receiver)) == [2, 4]
    assert status(new)["balance"]["remainder"] == 0


def test_windows_close_by_themselves_and_the_last_release_can_share_the_redis(
    make_relay, receiver, redis_server, tmp_path
):
    shared = {"redis": {"url": redis_server.url}, "queue": {"shards": 2}}
    (folder := tmp_path / "release").mkdir()
    env = release_environment("1af586a", folder)
    relay = make_relay(destinations={"siem": to_http(receiver, summarize={"every": "1s"})}, **shared)
    older = make_relay(
        start=False, role="worker", env=env, destinations={"siem": to_http(receiver)}, **shared
    )

    def total():
        return sum(one.get("relay_summary", {"count": 1})["count"] for one in receiver.events)

    relay.send([event("first"), event("held"), *events(8)])
    until(lambda: total() == 10, "the summary")
    older.start()
    relay.send(*(events(10) for _ in range(20)))
    until(lambda: total() == 210, lambda: f"210 events, not {total()}")
    for words in (("trace", "held"), ("search",)):
        assert (result := older.command(*words)).returncode == 0, result.stdout + result.stderr
    assert json.loads(older.command("status", "--json").stdout)["balance"]["remainder"] == 0
    assert status(relay)["balance"]["remainder"] == 0
