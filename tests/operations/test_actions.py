"""Whatever an operator changes is on record, from the command line and the API alike."""

import asyncio
import contextlib
import copy
import gzip
import http.client
import json
import os
import pwd
import signal
import socket

import pytest

from relay import secrets
from relay.operations.operator import Operator
from relay.status.read import read_status
from relay.store import StoreError
from relay.store.core import processes
from relay.store.core.processes import SpoolLane
from relay.store.ledger import actions
from tests.admin.test_api import READS, WRITES
from tests.harness.commands import in_background, lines, rejects_poison, run, status, wait_for
from tests.harness.events import event, events
from tests.harness.relay import ADMIN_TOKEN, TOKEN, to_http
from tests.harness.waiting import until

ME = f"{pwd.getpwuid(os.getuid()).pw_name}@{socket.gethostname()}"
READ_TOKEN = "a-token-that-only-reads"


@pytest.fixture(autouse=True)
def _nobody_else(monkeypatch):
    monkeypatch.delenv("SUDO_USER", raising=False)
    monkeypatch.delenv("RELAY_OPERATOR", raising=False)


def deeds(relay):
    keys = ("action", "destination", "detail", "events", "outcome")
    return [tuple(action[key] for key in keys) for action in lines(relay, "actions")]


def test_each_command_that_changes_something_is_recorded_with_its_events(stage):
    assert "No action" in run(stage, "actions").stderr
    stage.kill(events(3), reason="too long")
    stage.kill(events(2), reason="bad date")
    stage.kill(events(1), name="old")
    stage.route(events(4), to=["siem", "old", "older"])
    held = {"outbox:siem": SpoolLane(7, 700, 1)}
    stage.report("gone", seen_ms=1, spool=held, destinations={})
    run(stage, "pause", "siem")
    run(stage, "pause", "siem")
    run(stage, "write-off", "spool:gone", "--reason", "ticket 4711", "--yes")
    run(stage, "dead", "redrive", "-d", "siem", "--reason", "too long")
    run(stage, "dead", "purge", "-d", "siem", stdin="n\n", exits=1)
    run(stage, "dead", "purge", "-d", "siem", "--match", "source=gitlab", "--yes")
    run(stage, "dead", "purge", "-d", "old", "--backlog", "--yes")
    run(stage, "move-backlog", "older", "archive")
    run(stage, "replay", "--to", "siem", "--since", "1h", "--dry-run")
    run(stage, "replay", "--to", "siem", "--since", "1h", "--ignore-routes")
    run(stage, "resume", "siem")
    loss = status(stage)["write_offs"][0]["loss"]
    assert deeds(stage) == [
        ("pause", "siem", "", 11, "done"),
        ("write-off", None, f"spool:gone: {loss} (ticket 4711)", 7, "done"),
        ("redrive", "siem", "--reason 'too long'", 3, "done"),
        ("purge", "siem", "--match source=gitlab", 2, "done"),
        ("purge", "old", "--backlog (4 events of the backlog)", 5, "done"),
        ("move-backlog", "older", "to archive", 4, "done"),
        ("replay", "siem", "--ignore-routes --since 1h", 10, "done"),
        ("resume", "siem", "", 17, "done"),
    ]
    record = lines(stage, "actions")
    assert [(one["number"], one["by"]) for one in record] == [(n, ME) for n in range(1, 9)]
    assert all(one["at"] <= one["ended_at"] for one in record)
    assert status(stage)["actions"] == record[::-1]
    assert f"resume siem; 17 events waiting; by {ME}" in run(stage, "status").stdout
    newest = run(stage, "actions", "-n", 2)
    assert len(newest.stdout.splitlines()) == 2 and "after 6 others" in newest.stderr


def test_a_stated_name_stays_text_and_follows_what_the_relay_can_see(stage, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "oncall")
    monkeypatch.setenv("RELAY_OPERATOR", "\x1b[2Jboss\n" + "x" * 5000)
    run(stage, "pause", "siem")
    (action,) = lines(stage, "actions")
    assert action["by"].startswith(f'{ME}, through sudo from oncall, giving the name "')
    assert len(action["by"]) < 300
    for command in ("actions", "status"):
        assert "\\u001b[2Jboss\\u000a" in run(stage, command, color=True).stdout


def test_nothing_is_done_that_cannot_be_recorded(stage, monkeypatch):
    async def refuse(*_):
        raise StoreError("no reply")

    stage.kill(events(2))
    monkeypatch.setattr(actions, "put", refuse)
    run(stage, "pause", "siem", exits=1)
    run(stage, "dead", "purge", "--yes", exits=1)
    assert stage.do(processes.paused) == set()
    assert status(stage)["destinations"]["siem"]["dead"] == 2


def test_a_refused_action_says_why(stage):
    run(stage, "move-backlog", "siem", "archive", exits=1)
    (action,) = lines(stage, "actions")
    assert (action["outcome"], action["events"]) == ("stopped", None)
    assert "stopped: siem is still configured" in run(stage, "actions").stdout


def test_the_record_is_bounded_and_its_numbers_show_what_is_gone(stage, monkeypatch):
    monkeypatch.setattr(actions, "KEPT", 3)

    async def act(store):
        async def one(n):
            async with Operator(store, "me").recording("pause", detail=str(n)):
                pass

        for n in range(3):
            await one(n)
        await asyncio.gather(one(3), one(4))
        return await store.link.call("HLEN", store.keys.meta("actions"))

    assert stage.do(act) == 3
    assert [(one["number"], one["outcome"]) for one in lines(stage, "actions")] == [
        (n, "done") for n in (3, 4, 5)
    ]
    assert "after 2 others: the record keeps no more" in run(stage, "actions").stderr


@pytest.mark.parametrize(("how", "outcome"), [(signal.SIGINT, "stopped"), (signal.SIGKILL, "unfinished")])
def test_a_replay_that_is_broken_off_is_on_record_with_how_far_it_got(stage, how, outcome):
    stage.route(events(400))
    stage.report()  # A healthy worker that takes nothing, so the replay waits for it.
    with in_background(stage, "replay", "--to", "siem", "--since", "1h") as replay:
        until(lambda: deeds(stage) == [("replay", "siem", "--since 1h", 250, "unfinished")])
        replay.send_signal(how)
        replay.wait(30)
    assert deeds(stage) == [("replay", "siem", "--since 1h", 250, outcome)]
    assert len(stage.waiting("siem")) == 250
    assert "at least 250 events" in run(stage, "actions").stdout


@pytest.mark.parametrize("arrives", ["before", "afterwards", "never"])
@pytest.mark.parametrize(("write", "outcome"), [(1, "stopped"), (2, "done")])
def test_a_hang_up_while_the_record_is_written_leaves_no_action_unfinished(
    stage, monkeypatch, write, outcome, arrives
):
    """The write that is given up may still reach Redis, even after the next one."""
    put, writes, worked = actions.put, [], []

    async def put_and_hang_up(store, action_id, action):
        writes.append((action_id, copy.copy(action)))
        if len(writes) != write or arrives == "before":
            await put(store, action_id, action)
        if len(writes) == write:
            asyncio.current_task().cancel()
            await asyncio.sleep(0)

    async def act(store):
        async with Operator(store, "me").recording("pause"):
            worked.append(True)

    async def request(store):
        await asyncio.wait([task := asyncio.create_task(act(store))])
        assert task.cancelled()
        if arrives == "afterwards":
            await put(store, *writes[write - 1])

    monkeypatch.setattr(actions, "put", put_and_hang_up)
    stage.do(request)
    assert (deeds(stage), bool(worked)) == ([("pause", None, "", None, outcome)], outcome == "done")


def test_a_replay_that_could_not_read_everything_says_so_on_the_record(stage):
    (folder := stage.folder / "saved").mkdir()
    (folder / "a.ndjson").write_text(json.dumps(event()) + "\n")
    (folder / "b.ndjson.gz").write_bytes(gzip.compress(json.dumps(event()).encode())[:20])
    run(stage, "replay", "--to", "siem", "--from", folder, exits=1)
    (action,) = lines(stage, "actions")
    assert (action["outcome"], action["events"]) == ("stopped", 1) and "b.ndjson.gz" in action["cause"]


def test_a_relay_hides_the_secrets_that_a_command_did_not_know(stage, monkeypatch):
    monkeypatch.setattr(secrets, "_lasting", set())
    run(stage, "replay", "--to", "siem", "--since", "1h", "--match", f"note={ADMIN_TOKEN}")
    secrets.remember(ADMIN_TOKEN)
    (action,) = stage.do(read_status).actions
    assert action.detail == "--match note=[secret] --since 1h"


def test_the_api_records_as_the_commands_do_and_the_read_token_changes_nothing(make_relay, make_receiver):
    relay = make_relay(destinations={"siem": to_http(make_receiver(rejects_poison))})
    address = {"listen": relay.config["admin"]["listen"]}
    relay.configure(admin=address | {"token": ADMIN_TOKEN, "read_token": READ_TOKEN})
    relay.send([*events(2), event(note="poison"), event(note="more poison")])
    wait_for(relay, "siem", delivered=2, dead=2)

    def access(token):
        return relay.admin("GET", "/api/access", token=token).json().get("access")

    until(lambda: access(READ_TOKEN) == "read")
    assert (access(ADMIN_TOKEN), access(TOKEN), access(None)) == ("write", None, None)
    for path in set(READS) - {"tail", "nothing"}:
        assert relay.admin("GET", f"/api/{path}", token=READ_TOKEN).status == 200
    for path in WRITES:
        assert relay.admin("POST", f"/api/{path}", {"yes": True}, token=READ_TOKEN).status == 403
    assert deeds(relay) == []

    relay.admin("POST", "/api/destinations/siem/pause")
    relay.admin("POST", "/api/dead/purge", {"text": "more", "yes": True})
    relay.admin("POST", "/api/replay", {"to": "siem", "since": "1h", "dry_run": True})
    relay.admin("POST", "/api/replay", {"to": "siem", "since": "1h", "unless": [f"note={ADMIN_TOKEN}"]})
    headers = {"Authorization": f"Bearer {ADMIN_TOKEN}", "X-Relay-Operator": "tom%C3%A1s"}
    relay.request("POST", "/api/dead/redrive", b'{"destination": "siem"}', headers, port=relay.admin_port)
    assert deeds(relay) == [
        ("pause", "siem", "", 0, "done"),
        ("purge", None, "--text more", 1, "done"),
        ("replay", "siem", "--since 1h --unless 'note=[secret]'", 4, "done"),
        ("redrive", "siem", "", 1, "done"),
    ]
    newest = relay.admin("GET", "/api/actions?limit=2", token=READ_TOKEN).json()
    assert newest == {"actions": lines(relay, "actions")[:1:-1], "more": True}
    api = "the API, from 127.0.0.1"
    assert [one["by"] for one in newest["actions"]] == [f'{api}, giving the name "tomás"', api]

    relay.configure(admin=address | {"read_token": READ_TOKEN})
    until(lambda: access(ADMIN_TOKEN) is None)
    assert access(READ_TOKEN) == "read" and relay.admin("GET", "/", token=None).status == 200
    assert READ_TOKEN not in relay.stderr


def test_a_revoked_token_ends_its_open_requests_and_no_others(make_relay, receiver):
    relay = make_relay(destinations={"siem": to_http(receiver)})
    admin = relay.config["admin"]
    relay.configure(admin=admin | {"read_token": READ_TOKEN})
    until(lambda: relay.admin("GET", "/api/access", token=READ_TOKEN).status == 200)
    with contextlib.ExitStack() as stack:

        def tail(token):
            connection = http.client.HTTPConnection("127.0.0.1", relay.admin_port, timeout=30)
            stack.callback(connection.close)
            connection.request("GET", "/api/tail", headers={"Authorization": f"Bearer {token}"})
            return connection.getresponse()

        revoked, kept = tail(READ_TOKEN), tail(ADMIN_TOKEN)
        relay.configure(admin=admin)
        until(lambda: relay.admin("GET", "/api/access", token=READ_TOKEN).status == 401)
        relay.send(event(note="afterwards"))
        assert b"afterwards" in kept.readline()
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            revoked.read(1)


@pytest.mark.parametrize(("same", "cause"), [(ADMIN_TOKEN, "could change things"), (TOKEN, "must not hold")])
def test_the_read_token_is_no_other_token(make_stage, same, cause):
    relay = make_stage(admin={"token": ADMIN_TOKEN, "read_token": same})
    said = run(relay, "check", exits=2).output
    assert cause in said and same not in said
