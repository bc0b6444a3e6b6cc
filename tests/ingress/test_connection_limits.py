"""Whoever holds connections or memory at the relay's ports, GitLab gets in."""

import contextlib
import gzip
import http.client
import json
import os
import resource
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from relay.ingress.bodies import MAX_BODY_BYTES
from tests.faults.doors import HEALTH_CHECK, idle_connections, post_head, stalled_uploads
from tests.harness.events import event, events, ids
from tests.harness.receiver import Receiver
from tests.harness.relay import TOKEN, Relay, to_http
from tests.harness.waiting import until

FEW_DESCRIPTORS = ("sh", "-c", 'ulimit -n 256 && exec "$@"', "sh")
PATIENT = {"read_timeout": "10m", "idle_timeout": "10m"}
"""No timeout comes to the rescue."""
HEADERS = {"X-Gitlab-Event-Streaming-Token": TOKEN}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with contextlib.closing(Receiver().start()) as receiver:
        relay = Relay(
            tmp_path_factory.mktemp("crowding"),
            limits=PATIENT | {"max_in_flight": "16MiB"},
            destinations={"out": to_http(receiver)},
        )
        with contextlib.closing(relay):
            yield relay.start(prefix=FEW_DESCRIPTORS), receiver
            assert "Too many open files" not in relay.stderr
            assert "Traceback" not in relay.stderr


def status_on(connection, item):
    connection.request("POST", "/logs", json.dumps(item), HEADERS)
    reply = connection.getresponse()
    reply.read()
    return reply.status


def problems(relay):
    return " ".join(problem["text"] for problem in relay.admin("GET", "/api/status").json()["problems"])


@pytest.mark.parametrize(
    ("said", "peer"),
    [
        (HEALTH_CHECK, "stranger"),
        (b"", "stranger"),
        (b"POST /logs HTTP/1.1\r\nHo", "stranger"),
        (b"POST /logs HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n", "stranger"),
        (post_head(8) + b'{"id":0}', None),
        (post_head(100) + b"{", "authenticated"),
    ],
    ids=["health check", "silent", "half a head", "no token", "kept alive", "stalled body"],
)
def test_more_idle_connections_than_descriptors_do_not_shut_gitlab_out(running, said, peer):
    relay, receiver = running
    before = relay.metric("relay_connections_shed_total", port="ingress", peer=peer)
    with idle_connections(relay.port, 300, said):
        relay.send(item := event())
        until(lambda: item in receiver.events)
        if peer:
            assert relay.metric("relay_connections_shed_total", port="ingress", peer=peer) > before + 100
            until(lambda: "The ingress port had no room for more connections" in problems(relay))


def test_strangers_give_way_before_a_proxys_kept_alive_connection(running):
    relay, _ = running
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", relay.port, timeout=20)) as proxy:
        assert status_on(proxy, event()) == 202
        kept = proxy.sock
        with idle_connections(relay.port, 300, b""):
            relay.send(event())
            assert (status_on(proxy, event()), proxy.sock) == (202, kept)


@pytest.mark.parametrize("said", [HEALTH_CHECK, b""], ids=["health check", "silent"])
def test_a_crowd_at_the_admin_port_shuts_out_neither_gitlab_nor_prometheus(running, said):
    relay, receiver = running
    with idle_connections(relay.admin_port, 300, said):
        relay.send(item := event())
        until(lambda: item in receiver.events)
        assert relay.metric("relay_connections_shed_total", port="admin") > 200


def test_a_burst_of_more_requests_than_descriptors_waits_and_loses_none(running):
    relay, receiver = running
    sent = events(400)
    with contextlib.ExitStack() as stack:
        connections = []
        for body in (json.dumps(item).encode() for item in sent):
            request = post_head(len(body), "Connection: close\r\n") + body
            connections += stack.enter_context(idle_connections(relay.port, 1, request))
        assert {connection.recv(100)[:12] for connection in connections} == {b"HTTP/1.1 202"}
    until(lambda: set(ids(sent)) <= set(ids(receiver.events)))


@contextlib.contextmanager
def read_and_stalled(relay, count, size):
    """An upload that the relay still reads is like a live one. Each request gives it turns to read."""
    with stalled_uploads(relay.port, count, size) as uploads:
        for _ in range(30):
            relay.request("GET", "/healthz")
        yield uploads


@pytest.mark.parametrize(("count", "size"), [(1, 20_000_000), (4, 4_190_000), (40, 419_000)])
def test_stalled_uploads_leave_room_for_bodies_of_any_size(running, count, size):
    relay, _ = running
    large = json.dumps(event(note="x" * 5_000_000)).encode()
    for body in (event(), events(100), gzip.compress(json.dumps(events(100)).encode()), large):
        with read_and_stalled(relay, count, size):
            relay.send(body)
    with read_and_stalled(relay, count, size) as uploads:
        relay.send(gzip.compress(large))
        for upload in uploads:
            upload.settimeout(0)
        replies = b""
        for upload in uploads:
            with contextlib.suppress(OSError):
                replies += upload.recv(1000)
        assert b"this body had stalled" in replies


def test_eleven_of_the_largest_uploads_stall_and_gitlab_gets_in(make_relay, receiver):
    relay = make_relay(limits=PATIENT, destinations={"out": to_http(receiver)})
    with stalled_uploads(relay.port, 11, MAX_BODY_BYTES - 1):
        relay.send(*(sent := events(5)))
        assert ids(receiver.wait_for(5)) == ids(sent)
        assert relay.metric("relay_requests_refused_total", reason="busy") >= 1


@pytest.mark.long
def test_stalled_tls_handshakes_do_not_shut_gitlab_out(make_relay, receiver, tmp_path):
    authority, context, pair = trustme.CA(), ssl.create_default_context(), tmp_path / "pair.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
    authority.configure_trust(context)
    hello = ssl.MemoryBIO()
    with pytest.raises(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), hello, server_hostname="127.0.0.1").do_handshake()
    relay = make_relay(
        start=False, tls={"cert": pair, "key": pair}, limits=PATIENT, destinations={"out": to_http(receiver)}
    ).start(prefix=FEW_DESCRIPTORS)

    def post(item):
        client = http.client.HTTPSConnection("127.0.0.1", relay.port, timeout=20, context=context)
        with contextlib.closing(client):
            return status_on(client, item)

    for said in (b"", hello.read(), b"not TLS at all\r\n\r\n"):
        with idle_connections(relay.port, 300, said):
            assert post(event()) == 202
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(post, events(200))) == {202}
    assert len(receiver.wait_for(203)) == 203
    until(lambda: len(os.listdir(f"/proc/{relay.process.pid}/fd")) < 60)
    assert "Traceback" not in relay.stderr


def test_a_crowd_leaves_descriptors_for_the_spool_redis_and_destinations(make_relay, make_redis, receiver):
    server = make_redis(start=False)
    relay = make_relay(redis={"url": server.url}, limits=PATIENT, destinations={"out": to_http(receiver)})
    with idle_connections(relay.port, 300):
        until(lambda: len(os.listdir(f"/proc/{relay.process.pid}/fd")) > 300)
        resource.prlimit(relay.process.pid, resource.RLIMIT_NOFILE, (256, 256))
        until(lambda: len(os.listdir(f"/proc/{relay.process.pid}/fd")) < 200)
        with idle_connections(relay.port, 300), idle_connections(relay.admin_port, 300):
            relay.send(*(sent := events(5)))
            server.start()
            assert ids(receiver.wait_for(5)) == ids(sent)
