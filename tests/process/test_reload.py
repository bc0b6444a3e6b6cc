import os

import pytest

from tests.harness.events import event, events, ids
from tests.harness.relay import TOKEN, to_http
from tests.harness.waiting import until

BUILD_FAILS = """
from relay import destinations

def build(name, settings, works=destinations.build):
    if name == "broken":
        raise OSError("it loads, but cannot be built")
    return works(name, settings)

destinations.build = build
"""


def test_tokens_routes_and_destinations_change_with_the_file(make_relay, make_receiver):
    old, new = make_receiver(503), make_receiver()
    relay = make_relay(destinations={"out": to_http(old)})
    relay.send(backlog := events(3))
    relay.wait_for_log("delivery_failed")
    relay.configure(
        listen="127.0.0.1:1",
        sources={"gitlab": {"tokens": ["the-next-token"]}},
        destinations={"out": to_http(new)},
        routes=[{"match": {"entity_path": "labs/*"}, "to": ["out"]}],
    )
    assert relay.wait_for_log("restart_needed")["settings"] == "listen"
    assert relay.post(event(), token=TOKEN).status == 401
    relay.send([event(), wanted := event(entity_path="labs/x")], token="the-next-token")
    assert ids(new.wait_for(4)) == ids([*backlog, wanted])


def test_a_bad_file_keeps_the_old_configuration_and_says_so(make_relay, receiver):
    relay = make_relay(destinations={"out": to_http(receiver)})
    relay.configure(sources={"gitlab": {"tokens": ["${file:late.token}"]}})
    assert "late.token: No such file" in relay.wait_for_log("reload_refused")["cause"]
    relay.send(event())
    assert len(receiver.wait_for(1)) == 1
    assert relay.metric("relay_config_stale") == 1
    (relay.folder / "late.token").write_text("the-late-token\n")
    relay.wait_for_log("reloaded")
    assert relay.post(event(), token="the-late-token").status == 202
    assert relay.metric("relay_config_stale") == 0


def test_a_kubernetes_swap_of_the_data_link_is_noticed(make_relay, make_receiver):
    receiver = make_receiver(lambda request: 200 if request.headers["X-Key"] == "renewed-key" else 401)
    relay = make_relay(start=False, destinations={"out": to_http(receiver, headers={"X-Key": "${file:key}"})})
    for version, key in (("..1", "expired-key"), ("..2", "renewed-key")):
        (relay.folder / version).mkdir()
        (relay.folder / version / "key").write_text(key)
        (relay.folder / version / "relay.yaml").write_text(relay.path.read_text())
    relay.path.unlink()
    for name, target in (
        ("..data", "..1"),
        ("..next", "..2"),
        ("key", "..data/key"),
        ("relay.yaml", "..data/relay.yaml"),
    ):
        (relay.folder / name).symlink_to(target)
    relay.start().send(item := event())
    until(lambda: receiver.requests)
    os.replace(relay.folder / "..next", relay.folder / "..data")
    assert receiver.wait_for(1) == [item]


@pytest.mark.long
def test_warnings_and_a_needed_restart_stand_in_status_until_mended(make_relay, receiver):
    def problems():
        return [problem["text"] for problem in relay.admin("GET", "/api/status").json()["problems"]]

    def shown(*parts):
        until(lambda: [p for p in every if p in " ".join(problems())] == list(parts), problems)

    every = ("no route uses the destination 'a'", "no route uses the destination 'b'", "restart: listen")
    out = to_http(receiver)
    relay = make_relay(destinations={"out": out, "a": out, "b": out}, routes=[{"to": ["out"]}])
    shown(every[0], every[1])
    relay.configure(listen="127.0.0.1:1", routes=[{"to": ["out", "a"]}])
    shown(every[1], every[2])
    relay.configure(listen=f"127.0.0.1:{relay.port}", routes=[{"to": ["out", "a", "b"]}])
    until(lambda: problems() == [], problems)


def test_a_reload_that_fails_halfway_changes_nothing(make_relay, make_receiver, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BUILD_FAILS)
    old, new = make_receiver(), make_receiver()
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    relay = make_relay(env={"PYTHONPATH": path}, destinations={"out": to_http(old)})
    relay.configure(
        sources={"gitlab": {"tokens": ["the-next-token"]}},
        admin={"listen": f"127.0.0.1:{relay.admin_port}", "token": "the-next-admin-token"},
        destinations={"out": to_http(new), "broken": to_http(new)},
    )
    assert "cannot be built" in relay.wait_for_log("reload_refused")["cause"]
    assert relay.post(event(), token="the-next-token").status == 401
    relay.send(item := event())
    assert (old.wait_for(1), new.requests) == ([item], [])
    assert list(relay.admin("GET", "/api/status").json()["destinations"]) == ["out"]
