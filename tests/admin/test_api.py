import contextlib
import http.client
import json

from relay.store.ledger import missed_periods
from tests.harness.commands import lines, rejects_poison, status, wait_for
from tests.harness.events import event, events, ids
from tests.harness.relay import ADMIN_TOKEN, TOKEN, to_http
from tests.harness.waiting import until

READS = [
    "status",
    "timeline",
    "search",
    "preview?ref=0000000000000001&destination=siem",
    "tail",
    "trace?id=1",
    "dead",
    "dead/export",
    "actions",
    "access",
    "nothing",
]
WRITES = ["dead/redrive", "dead/purge", "replay", "write-off", "move-backlog", "destinations/siem/pause"]


def test_the_api_needs_the_current_admin_token_and_is_off_without_one(make_relay, receiver):
    relay = make_relay(destinations={"siem": to_http(receiver)})
    for method, paths in (("GET", READS), ("POST", WRITES)):
        for path in paths:
            for token in (None, "wrong", TOKEN, "\xff"):
                assert relay.admin(method, f"/api/{path}", token=token).status == 401
            on_ingress = relay.request(
                method, f"/api/{path}", headers={"Authorization": f"Bearer {ADMIN_TOKEN}"}
            )
            assert on_ingress.status in (404, 405)
    assert [relay.request("GET", path).status for path in ("/", "/metrics", "/main.js")] == [404] * 3
    page = relay.admin("GET", "/", token=None)
    assert page.status == 200 and "default-src 'none'" in page.headers["Content-Security-Policy"]

    address = {"listen": relay.config["admin"]["listen"]}
    relay.configure(admin=address | {"token": "the-next-admin-token"})
    until(lambda: relay.admin("GET", "/api/status", token="the-next-admin-token").status == 200)
    assert relay.admin("GET", "/api/status").status == 401
    relay.configure(admin=address)
    until(lambda: relay.admin("GET", "/", token=None).status == 404)
    assert "set admin.token" in relay.admin("GET", "/api/status", token=None).json()["error"]
    assert [relay.admin("GET", path, token=None).status for path in ("/healthz", "/metrics")] == [200, 200]
    assert ADMIN_TOKEN not in relay.stderr


def test_the_api_does_what_the_commands_do(make_relay, make_receiver):
    siem = make_receiver(rejects_poison)
    relay = make_relay(destinations={"siem": to_http(siem)})
    good, bad = events(2), [event(note="poison"), event(note="more poison")]

    def get(path):
        return relay.admin("GET", f"/api/{path}").json()

    def post(path, **body):
        return relay.admin("POST", f"/api/{path}", body).json()

    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", relay.admin_port, timeout=30)) as tail:
        tail.request("GET", "/api/tail?text=poison", headers={"Authorization": f"Bearer {ADMIN_TOKEN}"})
        stream = tail.getresponse()
        relay.send([*good, *bad])  # In one batch, so that the good ones bear witness against the bad.
        assert ids(json.loads(stream.readline()) for _ in bad) == ids(bad)
    settled = wait_for(relay, "siem", delivered=2, dead=2, state="healthy", suspects=0)
    assert settled == get("status")["destinations"]["siem"]
    assert get("timeline")["points"][-1]["delivered"].keys() == {"siem"}
    assert get("search")["events"] == lines(relay, "search", "-n", 50)[::-1]
    assert ids(get(f"search?match=id={good[0]['id']}&match=id={good[1]['id']}")["events"]) == ids(good)
    assert [get(f"trace?id={bad[0]['id']}")] == lines(relay, "trace", bad[0]["id"])
    exported = [json.loads(line) for line in relay.admin("GET", "/api/dead/export").body.splitlines()]
    assert exported == get("dead")["letters"][::-1] == lines(relay, "dead", "list")

    for method, path, body, cause in (
        ("GET", "search?since=soon", None, "neither a time"),
        ("GET", "search?limit=0", None, "limit"),
        ("GET", "trace", None, "its id or its ref"),
        ("POST", "dead/purge", {}, "cannot be undone"),
        ("POST", "dead/purge", {"yes": True, "destinaton": "x"}, "unknown field"),
        ("POST", "dead/purge?destination=x", {"yes": True}, "JSON body"),
        ("POST", "replay", {"to": "siem"}, "'since' is missing"),
        ("POST", "destinations/nope/pause", {}, "unknown destination"),
    ):
        response = relay.admin(method, f"/api/{path}", body)
        assert (response.status, cause in response.json()["error"]) == (400, True)

    assert post("destinations/siem/pause") == {"paused": True, "changed": True}
    assert post("dead/purge", yes=True, text="more")["purged"] == 1
    assert post("dead/redrive")["redriven"] == 1
    assert post("replay", to="siem", since="1h", unless=["note=*"])["replayed"] == 2
    siem.answer = 200
    post("destinations/siem/resume")
    assert ids(siem.wait_for(5)) == ids([*good, *good, bad[0]])


def test_the_api_moves_a_backlog_fills_a_gap_and_writes_a_loss_off(make_stage, receiver):
    stage = make_stage(sources={"prod": {"tokens": [TOKEN]}}, destinations={"lake": to_http(receiver)})
    waiting, missed = events(2), events(3)
    stage.route(waiting, to=["old"], history=False)
    received_ms = stage.route(missed)[0].received_ms

    async def note(store):
        move = store.move(0)
        missed_periods.note(
            move, missed_periods.MissedPeriod("lake", received_ms, received_ms, "gitlab", "prod", 3)
        )
        await move.commit()

    stage.do(note)
    stage.report("cut-off", roles=["ingress"], seen_ms=1, destinations={})
    relay = stage.relay.start()

    def post(path, **body):
        response = relay.admin("POST", f"/api/{path}", body)
        return response.json() if response.status == 200 else response.status

    assert post("move-backlog", old="old", new="nope") == post("move-backlog", old="old") == 400
    assert post("move-backlog", old="lake", new="lake") == 409
    assert post("move-backlog", old="old", new="lake")["left"] == 0
    replay = {"to": "lake", "since": "1h"}
    assert post("replay", **replay, only_missed=True, dry_run=True)["replayed"] == 3
    assert post("replay", **replay, renamed="gitlab=nope") == 400
    assert post("replay", **replay, renamed="gitlab=prod")["replayed"] == 3
    assert ids(receiver.wait_for(5)) == ids(waiting + missed)
    record = post("write-off", what="spool:cut-off", reason="a fire")
    assert (record["by"], record["reason"]) == ("the API, from 127.0.0.1", "a fire")
    assert post("write-off", what="spool:cut-off") == 400
    until(lambda: status(relay)["state"] == "ok", lambda: status(relay)["problems"])
    assert status(relay)["write_offs"] == [record]
