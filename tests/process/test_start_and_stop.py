"""The ingress starts first and stops last, and on systemd's socket the port never closes."""

import asyncio
import contextlib
import fcntl
import json
import os
import signal
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from tests.faults.doors import idle_connections, post_head, start_on
from tests.faults.ledger import spool_files
from tests.faults.sender import Sender
from tests.harness.events import event, events, ids
from tests.harness.relay import to_http
from tests.harness.tools import program
from tests.harness.waiting import is_listening, until


@pytest.fixture
def slow(make_receiver):
    """A destination that answers once `slow.go` is set."""

    async def answer(_):
        while not receiver.go.is_set():
            await asyncio.sleep(0.02)
        return 200

    receiver = make_receiver(answer)
    receiver.go = threading.Event()
    return receiver


def hold(port):
    return socket.create_server(("127.0.0.1", port), backlog=4096)


def arrived(receiver, sent):
    return until(lambda: set(ids(sent)) <= set(ids(receiver.events)), "all events", 60)


@pytest.mark.long
def test_events_are_accepted_while_a_send_and_then_the_embedded_server_hold_up_the_stop(make_relay, slow):
    relay = make_relay(shutdown={"timeout": "4s"}, destinations={"out": to_http(slow)})
    sent = events(3)
    relay.send(sent[0])
    until(lambda: slow.requests)
    relay.process.terminate()
    relay.wait_for_log("stopping")
    with pytest.raises(subprocess.TimeoutExpired):
        relay.process.wait(1)
    assert [relay.request("GET", path).status for path in ("/healthz", "/readyz")] == [200, 503]
    relay.send(sent[1])
    os.kill(server := relay.embedded_pid, signal.SIGSTOP)
    slow.go.set()
    until(lambda: not is_listening(relay.admin_port))
    relay.send(sent[2])
    # A write to a server that is stopping may or may not be kept, and would be repeated from the spool.
    assert relay.wait_for_log("spooling")["cause"] == "the relay is stopping"
    os.kill(server, signal.SIGCONT)
    assert relay.process.wait(40) == 0
    relay.start()
    assert arrived(slow, sent)


@pytest.mark.long
def test_the_spool_is_flushed_to_a_shared_redis_even_if_a_send_uses_up_the_timeout(
    make_relay, slow, redis_server
):
    shared = {"redis": {"url": redis_server.url}, "destinations": {"out": to_http(slow)}}
    relay = make_relay(shutdown={"delay": "0s", "timeout": "3s"}, **shared)
    relay.send(first := event())
    until(lambda: slow.requests)
    last = json.dumps(event("last")).encode()
    with idle_connections(relay.port, 1, post_head(len(last))) as (upload,):
        relay.process.terminate()
        relay.wait_for_log("stopping")
        relay.send(meanwhile := event())
        until(lambda: not is_listening(relay.port))
        redis_server.freeze()
        upload.sendall(last)
        assert upload.recv(100).startswith(b"HTTP/1.1 202")
        redis_server.thaw()
    assert relay.process.wait(40) == 0
    assert (relay.logged("spooling") != [], spool_files(relay)) == (True, [])
    slow.go.set()
    make_relay(role="worker", **shared)
    assert arrived(slow, [first, meanwhile, {"id": "last"}])


@pytest.mark.long
def test_events_are_accepted_while_the_embedded_server_cannot_start(make_relay, receiver):
    relay = make_relay(start=False, destinations={"out": to_http(receiver)})
    folder = relay.data_dir / "redis"
    (folder / "server.log").mkdir(parents=True)
    sent = events(2)
    with (folder / "server.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        relay.start(wait=False)
        until(lambda: is_listening(relay.port), timeout=60)
        relay.send(sent[0])
        assert [relay.request("GET", "/readyz").status, relay.admin("GET", "/healthz").status] == [200, 200]
        assert relay.stop() == 0
        assert not relay.logged("ready")
    relay.start().send(sent[1])
    assert not receiver.events
    (folder / "server.log").rmdir()
    assert arrived(receiver, sent)


@pytest.mark.long
def test_restarts_under_load_lose_nothing_while_the_socket_is_held(make_relay, receiver):
    relay = make_relay(start=False, destinations={"out": to_http(receiver)})
    with hold(relay.port) as held:
        start_on(relay, held)
        sender = Sender([relay.port], rate=150)
        try:
            for _ in range(3):
                sender.wait_for_more(60)
                assert relay.stop() == 0
                start_on(relay, held)
            sender.wait_for_more(60)
        finally:
            sender.stop()
    assert set(sender.statuses) == {202}
    assert arrived(receiver, [{"id": f"e{number}"} for number in sender.accepted])


def test_a_handed_socket_is_served_and_reaches_no_child(make_relay, receiver):
    relay = make_relay(start=False, destinations={"out": to_http(receiver)})
    gave_up = [json.dumps(events(count)).encode() for count in (1, 100)]
    with hold(relay.admin_port) as admin, hold(relay.port) as first, hold(0) as second:
        for body in gave_up:
            with idle_connections(relay.port, 1, post_head(len(body)) + body):
                pass
        start_on(relay, admin, first, second, names="admin:relay.socket:relay.socket")
        assert relay.request("GET", "/readyz", port=second.getsockname()[1]).status == 200
        assert relay.admin("GET", "/api/status").status == 200
        assert len(receiver.wait_for(101)) == 101
        child = Path(f"/proc/{relay.embedded_pid}")
        handed = {os.readlink(f"/proc/self/fd/{one.fileno()}") for one in (admin, first, second)}
        for link in (child / "fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                assert os.readlink(link) not in handed
        assert b"LISTEN_" not in (child / "environ").read_bytes()


def test_sockets_meant_for_another_process_are_left_alone(make_relay, receiver):
    relay = make_relay(env={"LISTEN_FDS": "1", "LISTEN_PID": "1"}, destinations={"out": to_http(receiver)})
    assert relay.post(event()).status == 202


def test_a_socket_that_does_not_listen_is_one_clear_line(make_relay, receiver):
    relay = make_relay(start=False, destinations={"out": to_http(receiver)})
    with socket.socket(type=socket.SOCK_DGRAM) as wrong:
        assert start_on(relay, wrong, wait=False).process.wait(60) == 1
    assert "descriptor 3 of LISTEN_FDS is not a listening TCP socket" in relay.stderr
    assert len(relay.stderr.splitlines()) == 1


def test_systemds_own_tool_activates_the_relay(make_relay, receiver):
    program("systemd-socket-activate")
    relay = make_relay(start=False, destinations={"out": to_http(receiver)})
    path = ["--setenv=PYTHONPATH"] if "PYTHONPATH" in os.environ else []
    relay.start(wait=False, prefix=["systemd-socket-activate", *path, f"--listen=127.0.0.1:{relay.port}"])
    until(lambda: "Listening on" in relay.stderr)
    relay.send(item := event())
    assert receiver.wait_for(1) == [item]
    assert relay.logged("sockets_handed_over")


def test_an_option_overrides_a_variable_that_is_no_address(make_relay, receiver):
    bad = dict.fromkeys(("RELAY_LISTEN", "RELAY_ADMIN_LISTEN"), "nowhere")
    relay = make_relay(start=False, env=bad, destinations={"siem": to_http(receiver)})
    relay.start(options=[f"--listen=127.0.0.1:{relay.port}", f"--admin-listen=127.0.0.1:{relay.admin_port}"])
    relay.process.send_signal(signal.SIGHUP)
    relay.wait_for_log("reloaded")
    relay.send(item := event())
    assert receiver.wait_for(1) == [item]


def test_an_option_is_also_what_the_file_gets_for_its_variable(make_relay, receiver):
    relay = make_relay(start=False, listen="${RELAY_LISTEN}", destinations={"siem": to_http(receiver)})
    relay.env = {"RELAY_LISTEN": "127.0.0.1:0"}
    relay.start(options=[f"--listen=127.0.0.1:{relay.port}"])
    relay.configure(listen="127.0.0.1:0")
    relay.wait_for_log("reloaded")
    relay.send(item := event())
    assert receiver.wait_for(1) == [item]
    assert not relay.logged("restart_needed")
