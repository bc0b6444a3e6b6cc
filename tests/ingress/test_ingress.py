import contextlib
import gzip
import http.client
import json
import select
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from relay.ingress.bodies import MAX_BODY_BYTES
from tests.harness.events import event, events, ids
from tests.harness.receiver import Receiver
from tests.harness.relay import TOKEN, Relay, to_http
from tests.harness.waiting import is_listening, until

GZIP = {"Content-Encoding": "gzip"}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with contextlib.closing(Receiver().start()) as receiver:
        relay = Relay(
            tmp_path_factory.mktemp("ingress"),
            sources={"gitlab": {"tokens": [TOKEN, "a+b/c trailing space "]}},
            limits={"read_timeout": "2s", "idle_timeout": "3s"},
            destinations={"out": to_http(receiver)},
        )
        with contextlib.closing(relay):
            yield relay.start(), receiver


@pytest.fixture
def relay(running):
    return running[0]


@pytest.fixture
def arrives(running):
    return lambda item: until(lambda: item in running[1].events)


def begin(relay, length, *, token=TOKEN, more=""):
    connection = socket.create_connection(("127.0.0.1", relay.port), timeout=20)
    head = f"POST /logs HTTP/1.1\r\nHost: x\r\nX-Gitlab-Event-Streaming-Token: {token}\r\n{more}"
    framing = "Transfer-Encoding: chunked" if length is None else f"Content-Length: {length}"
    connection.sendall(f"{head}{framing}\r\n\r\n".encode())
    return connection


def status_of(connection):
    return int(connection.recv(65536).split()[1])


@pytest.mark.parametrize(
    "content_type", ["application/x-www-form-urlencoded", "multipart/form-data", "text/x; charset=a"]
)
def test_the_body_is_json_whatever_its_content_type_says(relay, arrives, content_type):
    relay.send(item := event(note="a=b&c+d%20e"), headers={"Content-Type": content_type}, path="/logs/?x=1")
    assert arrives(item)


def test_a_token_s_white_space_and_latin_1_headers_do_no_harm(relay, arrives):
    relay.send(item := event(), token="a+b/c trailing space ", headers={"X-Custom": "caf\xe9" * 500})
    relay.send(b'{"id":"odd type"}', headers={"X-Gitlab-Audit-Event-Type": "caf\xe9"})
    assert arrives(item)
    assert arrives({"id": "odd type", "event_type": "caf\ufffd"})


@pytest.mark.parametrize("headers", [GZIP, {}])
def test_gzip_is_unpacked_with_or_without_its_header(relay, arrives, headers):
    one, two = events(2)
    relay.send(
        b"".join(gzip.compress(json.dumps(item).encode() + b"\n") for item in (one, two)), headers=headers
    )
    assert arrives(one)
    assert arrives(two)


def test_the_largest_body_that_gitlab_sends_is_delivered(make_relay, receiver):
    relay = make_relay(destinations={"out": to_http(receiver)})
    body = b'{"event_type":"x","note":"'.ljust(MAX_BODY_BYTES - 2, b"x") + b'"}'
    relay.send(body)
    assert until(lambda: receiver.accepted)[0].body == body + b"\n"


@pytest.mark.parametrize("token", ["", "wrong", TOKEN[:-1], TOKEN + "x", "é"])
def test_a_wrong_token_is_refused_before_the_body_is_read(relay, token):
    with begin(relay, 1000, token=token) as connection:
        assert status_of(connection) == 401


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (b"", {}, 400, "empty"),
        (b" \r\n", {}, 400, "empty"),
        (gzip.compress(b"", mtime=0), GZIP, 400, "empty"),
        (b"{}", GZIP, 400, "does not unpack"),
        (gzip.compress(b"{}" * 100, mtime=0)[:-5], GZIP, 400, "does not unpack"),
        (gzip.compress(b"0" * (MAX_BODY_BYTES + 1), 1, mtime=0), GZIP, 413, "25 MiB"),
        (gzip.compress(b"{}", mtime=0) * 10_001, GZIP, 400, "members"),
    ],
    ids=["empty", "blank", "empty gzip", "not gzip", "cut gzip", "bomb", "many members"],
)
def test_a_refusal_names_its_cause(relay, body, headers, status, cause):
    response = relay.post(body, headers=headers)
    assert (response.status, cause in response.json()["error"]) == (status, True)


def test_too_large_a_body_is_refused_whether_announced_or_not(relay):
    with begin(relay, MAX_BODY_BYTES + 1) as announced, begin(relay, None) as chunked:
        assert status_of(announced) == 413
        chunked.sendall(b"%x\r\n" % (MAX_BODY_BYTES + 1) + b"0" * (MAX_BODY_BYTES + 1) + b"\r\n")
        assert status_of(chunked) == 413


@pytest.mark.parametrize(
    "headers", [f"X-Big: {TOKEN}{'x' * 9000}\r\n", "X-Many: x\r\n" * 101], ids=["long", "many"]
)
def test_oversized_headers_are_refused_and_never_logged(relay, headers):
    before = relay.metric("relay_requests_refused_total", reason="headers")
    with begin(relay, 2, more=headers) as connection:
        assert status_of(connection) == 400
    assert relay.metric("relay_requests_refused_total", reason="headers") == before + 1
    assert "X-Big" not in relay.stderr
    assert TOKEN not in relay.stderr


def test_a_stalled_sender_is_cut_off(relay):
    with (
        begin(relay, 1000) as in_body,
        socket.create_connection(("127.0.0.1", relay.port), timeout=20) as in_head,
    ):
        in_head.sendall(b"POST /logs HTTP/1.1\r\n")
        assert (status_of(in_body), in_head.recv(100)) == (408, b"")


def test_a_kept_alive_connection_serves_many_requests_and_is_closed_once_idle(relay):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", relay.port, timeout=20)) as connection:
        for _ in range(3):
            connection.request("POST", "/logs", b"{}", {"X-Gitlab-Event-Streaming-Token": TOKEN})
            reply = connection.getresponse()
            assert (reply.status, reply.read(), reply.will_close) == (202, b"", False)
        assert connection.sock.recv(1) == b""


@pytest.mark.parametrize("ending", ["HTTP/1.0", "HTTP/1.1\r\nHost: x\r\nConnection: close"])
def test_a_connection_that_is_not_to_be_kept_is_closed_after_the_reply(relay, ending):
    request = (
        f"POST /logs {ending}\r\nX-Gitlab-Event-Streaming-Token: {TOKEN}\r\nContent-Length: 2\r\n\r\n{{}}"
    )
    with socket.create_connection(("127.0.0.1", relay.port), timeout=20) as connection:
        connection.sendall(request.encode())
        reply = connection.makefile("rb").read()
    assert reply.startswith(b"HTTP/1.1 202 Accepted\r\n")
    assert reply.endswith(b"Connection: close\r\n\r\n")


def test_a_client_that_waits_for_100_continue_gets_it(relay):
    with begin(relay, 2, more="Expect: 100-continue\r\n") as connection:
        assert status_of(connection) == 100
        connection.sendall(b"{}")
        assert status_of(connection) == 202


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/healthz", 200),
        ("/readyz", 200),
        ("/logs", 405),
        ("//logs", 404),
        ("/", 404),
        ("/metrics", 404),
        ("/api/status", 404),
    ],
)
def test_it_serves_nothing_else_and_never_redirects(relay, path, status):
    assert relay.request("GET", path).status == status


def test_refused_tokens_are_all_counted_but_logged_at_a_bounded_rate(make_relay, receiver):
    relay = make_relay(destinations={"out": to_http(receiver)})
    assert {relay.post(event(), token="a-wrong-token").status for _ in range(50)} == {401}
    assert relay.metric("relay_requests_refused_total", reason="unauthorized") == 50
    assert 1 <= len(relay.logged("request_refused")) < 5
    assert "a-wrong-token" not in relay.stderr


def test_bytes_in_flight_are_bounded_and_given_back(make_relay, receiver):
    relay = make_relay(limits={"max_in_flight": "1MB"}, destinations={"out": to_http(receiver)})
    large = event(note="x" * 900_000)
    with begin(relay, 2_000_000) as one, begin(relay, 2_000_000) as other:
        one.sendall(b" " * 900_000)
        other.sendall(b" " * 900_000)
        (refused,), _, _ = select.select([one, other], [], [], 20)
        reply = http.client.HTTPResponse(refused)
        reply.begin()
        assert (reply.status, b"max_in_flight" in reply.read()) == (503, True)
    until(lambda: relay.post(large).status == 202)
    relay.send(event(note="x" * 3_000_000))


def test_requests_that_arrive_during_a_write_share_the_next(make_relay, receiver, redis_server):
    relay = make_relay(redis={"url": redis_server.url}, destinations={"out": to_http(receiver)})
    sent = events(30)
    redis_server.client.client_pause(900, all=False)
    with ThreadPoolExecutor(30) as pool:
        list(pool.map(relay.send, sent))
    assert ids(receiver.wait_for(30)) == ids(sent)
    assert relay.metric("relay_commit_seconds_count") < 30


@pytest.mark.long
def test_sigterm_turns_readiness_off_first_and_finishes_the_request_in_flight(make_relay, receiver):
    relay = make_relay(shutdown={"delay": "3s"}, destinations={"out": to_http(receiver)})
    body = json.dumps(event("in flight")).encode()
    with begin(relay, len(body)) as connection:
        relay.process.terminate()
        until(lambda: relay.request("GET", "/readyz").status == 503)
        relay.send(event("not ready"))
        until(lambda: not is_listening(relay.port))
        connection.sendall(body)
        assert status_of(connection) == 202
    assert relay.process.wait(30) == 0
    relay.start()
    assert ids(receiver.wait_for(2)) == ["in flight", "not ready"]


@pytest.mark.long
def test_tls_is_served_and_a_renewed_certificate_is_picked_up(make_relay, receiver, tmp_path):
    pair = tmp_path / "pair.pem"

    def issue():
        authority, context = trustme.CA(), ssl.create_default_context()
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
        authority.configure_trust(context)
        return context

    def handshake(context):
        with context.wrap_socket(
            socket.create_connection(("127.0.0.1", relay.port)), server_hostname="127.0.0.1"
        ):
            pass

    old = issue()
    relay = make_relay(tls={"cert": pair, "key": pair}, destinations={"out": to_http(receiver)})
    handshake(old)
    new = issue()
    relay.wait_for_log("reloaded")
    handshake(new)
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(old)
    assert relay.command("send").returncode == 0
    assert len(receiver.wait_for(8)) == 8
