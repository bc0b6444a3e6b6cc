import json
import socket

import pytest

from relay.cli.options.addresses import ingress_url
from relay.config.values import parse_address
from tests.faults.doors import start_on
from tests.harness.commands import in_background, rejects_poison, run, status, wait_for
from tests.harness.events import event
from tests.harness.relay import TOKEN, to_http
from tests.harness.waiting import free_port, until


def test_the_token_goes_to_the_running_relay_and_never_to_a_stranger_on_its_port(
    invoke, make_relay, make_receiver
):
    stranger, siem, port = make_receiver(), make_receiver(), free_port()
    relay = make_relay(start=False, listen=f"127.0.0.1:{stranger.port}", destinations={"siem": to_http(siem)})
    # As `--listen` would, this gives the relay an address that the command cannot know.
    relay.env = {"RELAY_LISTEN": f"127.0.0.1:{port}"}
    relay.start()
    assert f"8 of 8 accepted by http://127.0.0.1:{port}/logs" in invoke("-c", relay.path, "send").stdout
    assert [item["relay_test"] for item in siem.wait_for(8)] == [True] * 8

    other = relay.path.with_name("other.yaml")
    other.write_text(relay.path.read_text())
    assert invoke("-c", other, "send", env=relay.env).exit_code == 0
    assert (stranger.requests, status(relay)["refused"]) == ([], {})
    garbled = invoke("-c", relay.path, "send", "-", input=b'{"author_name":"Zo\xeb"}')
    assert "event 1 is delivered wrapped, since it is not UTF-8" in garbled.stderr

    relay.kill()
    refused = invoke("-c", relay.path, "send")
    assert (refused.exit_code, "the token was not sent" in refused.stderr) == (1, True)
    assert [(one.method, TOKEN in str(one.headers)) for one in stranger.requests] == [("GET", False)]


@pytest.mark.long
def test_a_stranger_gets_no_token_when_systemd_holds_the_same_port_on_another_address(
    invoke, make_relay, make_receiver
):
    stranger, siem = make_receiver(), make_receiver()
    relay = make_relay(start=False, listen=f"127.0.0.1:{stranger.port}", destinations={"siem": to_http(siem)})
    with socket.create_server(("127.0.0.2", stranger.port)) as held:
        start_on(relay, held)
        assert "8 of 8 accepted by http://127.0.0.2:" in invoke("-c", relay.path, "send").stdout
    assert stranger.requests == []


@pytest.mark.parametrize(
    ("address", "host"),
    [
        *((wildcard, "127.0.0.1") for wildcard in ("0.0.0.0:81", ":81", "0:81", "81")),
        *((wildcard, "[::1]") for wildcard in ("[::]:81", "[::0]:81", "[0:0:0:0:0:0:0:0]:81")),
        ("192.0.2.1:81", "192.0.2.1"),
        ("relay.example.com:81", "relay.example.com"),
    ],
)
def test_a_wildcard_stands_for_loopback(address, host):
    assert ingress_url(parse_address(address), tls=True) == f"https://{host}:81/logs"


def test_a_bad_override_is_named_by_the_roles_that_use_it(invoke):
    invoke("init")
    bad = {"RELAY_LISTEN": "nowhere"}
    assert "RELAY_LISTEN: 'nowhere' is not an address" in invoke("check", env=bad).stderr
    assert invoke("check", "--role", "worker", env=bad).exit_code == 0


def test_to_reaches_one_destination_tells_the_truth_and_keeps_the_balance(make_relay, make_receiver):
    siem, other = make_receiver(rejects_poison), make_receiver()
    relay = make_relay(
        destinations={"siem": to_http(siem, redact={"people": "mask"}), "other": to_http(other)},
        routes=[{"to": ["other"]}, {"match": {"entity_id": 0}, "to": ["siem"]}],
    )
    wait_for(relay, "siem", state="healthy")
    shown = run(relay, "send", "--to", "siem").stdout.splitlines()
    assert [line.split()[0] for line in shown[:-1]] == ["delivered"] * 8
    assert shown[-1] == "8 of 8 delivered to siem"
    assert [item["relay_test"] for item in siem.events] == [True] * 8
    assert "sample.mira" not in json.dumps(siem.events)
    assert json.loads(run(relay, "status", "--check", "--json").stdout)["state"] == "ok"

    mixed = json.dumps([event(1), event(2, entity_path="poison")])
    first, second, total, _ = run(
        relay, "send", "--to", "siem", "-", stdin=mixed, exits=1
    ).stdout.splitlines()
    assert (first, total) == ("delivered repository_git_operation, id 1", "1 of 2 delivered to siem")
    assert second.startswith("dead      repository_git_operation, id 2") and "a field is too long" in second
    assert json.loads(run(relay, "status", "--check", "--json", exits=3).stdout)["state"] == "warning"
    run(relay, "status")

    siem.answer = 401
    assert "misconfigured: HTTP 401" in run(relay, "send", "--to", "siem", exits=1).stdout
    assert run(relay, "status", "--check", exits=4).stdout.startswith("Something is failing.")
    siem.answer = 200
    wait_for(relay, "siem", backlog=0, delivered=17)
    until(lambda: status(relay)["balance"]["destinations"]["siem"]["remainder"] == 0)
    assert (status(relay)["balance"]["destinations"]["siem"]["replayed"], other.requests) == (18, [])

    first = status(relay)["actions"][-1]
    assert [first[key] for key in ("action", "destination", "detail", "events")] == [
        "send",
        "siem",
        "the samples",
        8,
    ]

    assert "did you mean 'siem'" in run(relay, "send", "--to", "seim", exits=2).stderr
    relay.close()
    assert run(relay, "status", "--check", "--json", exits=1).stdout == ""


@pytest.mark.long
def test_to_needs_no_history_and_never_takes_a_waiting_event_for_delivered(make_relay, receiver):
    relay = make_relay(destinations={"siem": to_http(receiver)}, queue={"history": "0"})
    wait_for(relay, "siem", state="healthy")
    many = json.dumps([event() for _ in range(3000)])
    assert "delivered 3,000 events" in run(relay, "send", "--to", "siem", "-", stdin=many).stdout
    assert len(receiver.events) == 3000
    receiver.answer = 503
    assert run(relay, "send", "--to", "siem", "--wait", "2s", exits=1).stdout.count("waiting   ") == 8
    run(relay, "pause", "siem")
    assert run(relay, "send", "--to", "siem", exits=1).stdout.count("the destination is paused") == 8


@pytest.mark.parametrize(
    "words",
    [["send", "--to", "a", "--url", "x"], ["send", "--wait", "1s"], ["status", "--check", "--watch"]],
    ids=" ".join,
)
def test_options_that_contradict_each_other_are_refused(invoke, words):
    result = invoke(*words)
    assert (result.exit_code, "Usage:" in result.stderr) == (2, True)


@pytest.mark.long
def test_a_relay_on_any_free_port_is_found_and_leaves_no_address_behind(make_relay, receiver):
    relay = make_relay(start=False, destinations={"siem": to_http(receiver)})
    with in_background(relay, "run", "--listen", "127.0.0.1:0") as process:
        until(lambda: '"ready"' in process.printed(), process.printed, 60)
        run(relay, "send")
        assert len(receiver.wait_for(8)) == 8
    assert list((relay.data_dir / "ingress").iterdir()) == []


def test_to_names_the_cause_when_only_redis_can_be_read_from_the_file(make_relay, redis_server):
    relay = make_relay(start=False, redis={"url": redis_server.url}, destinations={"siem": {"type": "stdot"}})
    assert "no source is known" in run(relay, "send", "--to", "siem", exits=2).stderr
