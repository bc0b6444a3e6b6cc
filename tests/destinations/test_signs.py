"""What each type says of a failure beyond its outcome, and the advice that it gives."""

import asyncio
import contextlib
import json
import socket

import pytest
from aiohttp import web

from relay.destinations.outcomes import FailureKind
from tests.destinations.calls import aged, probe, send
from tests.destinations.certificates import Certificates
from tests.destinations.standins import STAND_INS
from tests.destinations.standins.base import POISON, reply
from tests.destinations.test_every_type import OVER_HTTP, after_the_token

SHARD_LIMIT = (
    "Validation Failed: 1: this action would add [2] shards, but this cluster currently has"
    " [1000]/[1000] maximum {}shards open;"
)


async def signed(destination, item=None):
    (result,) = await send(destination, item or aged())
    return result.outcome, result.sign


async def hang(_):
    await asyncio.Event().wait()


def reset(request):
    request.raw.transport.abort()
    return 500


@pytest.mark.parametrize("kind", STAND_INS)
async def test_nothing_has_seen_events_for_a_closed_port(kind, make_stand_in, build):
    stand_in = make_stand_in(kind)
    stand_in.stop()
    assert await signed(build(stand_in)) == ("retry", FailureKind.UNSEEN)


@pytest.mark.parametrize("kind", OVER_HTTP)
async def test_only_a_reply_that_owns_the_trouble_clears_the_events(kind, make_stand_in, build):
    stand_in = make_stand_in(kind)
    destination, later = build(stand_in), {"Retry-After": "0"}
    for status, headers, sign in (
        *[(status, {}, FailureKind.NONE) for status in (302, 400, 401, 403, 500, 503)],
        (400, later, FailureKind.NONE),
        (429, {}, FailureKind.BUSY),
        (503, later, FailureKind.BUSY),
    ):
        after_the_token(stand_in, lambda _, s=status, h=headers: web.Response(status=s, headers=h))
        assert (await signed(destination))[1] == (FailureKind.UNSEEN if kind == "s3" else sign), status
    after_the_token(stand_in, reset)
    assert await signed(destination) == ("retry", FailureKind.UNSEEN if kind == "s3" else FailureKind.NONE)


async def test_time_that_runs_out_after_the_request_is_a_timeout_for_every_type(make_stand_in, build):
    fleet = [make_stand_in(kind) for kind in OVER_HTTP]
    for stand_in in fleet:
        after_the_token(stand_in, hang)
    got = await asyncio.gather(*(signed(build(each, timeout="3s")) for each in fleet))
    assert dict(zip(OVER_HTTP, got, strict=True)) == dict.fromkeys(OVER_HTTP, ("retry", FailureKind.TIMEOUT))


@pytest.mark.parametrize(("kind", "scheme"), [("http", "https"), ("syslog", "tls")])
async def test_a_handshake_that_hangs_has_shown_no_event(kind, scheme, build):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        destination = build(kind, url=f"{scheme}://127.0.0.1:{silent.getsockname()[1]}", timeout="300ms")
        assert await signed(destination) == ("retry", FailureKind.UNSEEN)


async def test_a_failure_of_tls_or_of_the_proxy_has_shown_no_event(make_receiver, build, tmp_path):
    server, plain = make_receiver(tls=Certificates(tmp_path).server()), make_receiver(403)
    assert await signed(build("http", url=server.url)) == ("misconfigured", FailureKind.UNSEEN)
    assert await signed(build("http", url=server.url, proxy=plain.url)) == (
        "misconfigured",
        FailureKind.UNSEEN,
    )
    (result,) = await send(build("http", url=plain.url.replace("http", "https")), aged())
    assert result.sign == FailureKind.UNSEEN and "does not speak TLS" in result.advice


@pytest.mark.parametrize("kind", ["sentinel", "google_secops"])
async def test_a_token_service_has_seen_no_event(kind, make_stand_in, build):
    stand_in = make_stand_in(kind)
    for stand_in.override in (lambda _: 400, lambda _: 500, reset, hang):
        assert (await signed(build(stand_in, timeout="300ms")))[1] == FailureKind.UNSEEN


async def test_a_file_that_cannot_be_written_blames_no_event(build, tmp_path):
    assert await signed(build("file", path=tmp_path)) == ("misconfigured", FailureKind.UNSEEN)


@pytest.mark.parametrize(
    ("error", "outcome", "sign", "advice"),
    [
        ((400, "illegal_argument_exception", SHARD_LIMIT.format("")), "misconfigured", "busy", "shard limit"),
        (
            (400, "validation_exception", SHARD_LIMIT.format("normal ")),
            "misconfigured",
            "busy",
            "shard limit",
        ),
        ((400, "illegal_argument_exception", "pipeline with id [a]"), "misconfigured", "busy", "pipeline"),
        ((403, "cluster_block_exception"), "misconfigured", "busy", "blocked"),
        ((403, "security_exception"), "misconfigured", "busy", "rights"),
        ((404, "index_not_found_exception"), "misconfigured", "busy", "'index'"),
        ((429, "circuit_breaking_exception"), "retry", "busy", "busy"),
        ((500, "node_closed_exception"), "retry", "busy", "busy"),
        ((503, "unavailable_shards_exception"), "retry", "busy", "busy"),
        ((500, "fail_processor_exception", SHARD_LIMIT.format("")), "retry", "", "pipeline"),
        ((400, "illegal_argument_exception", "mapper [a] cannot be changed"), "rejected", "", "mapping"),
    ],
)
async def test_elasticsearch_tells_its_own_trouble_from_a_documents(
    make_stand_in, build, error, outcome, sign, advice
):
    elastic = make_stand_in("elasticsearch")
    elastic.item_errors = [error]
    (result,) = await send(build(elastic), aged())
    assert (result.outcome, result.sign) == (outcome, sign) and advice in result.advice


def as_item(text):
    error = {"type": "illegal_argument_exception", "reason": text}
    return reply(200, {"items": [{"create": {"status": 400, "error": error}}]})


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("elasticsearch", SHARD_LIMIT.format("")),
        ("elasticsearch", "no write index"),
        ("google_secops", "log type"),
        ("google_secops", "Forwarder"),
        ("sentinel", "InvalidStream"),
        ("loki", "label name"),
        ("loki", "ingestion blocked for user"),
        ("loki", "entry too far behind, oldest acceptable timestamp is: 2100-01-01T00:00:00Z"),
    ],
)
async def test_words_that_a_reply_quotes_from_an_event_decide_nothing(kind, words, make_stand_in, build):
    stand_in = make_stand_in(kind)
    after_the_token(stand_in, lambda _: as_item(words) if kind == "elasticsearch" else reply(400, words))
    destination = build(stand_in)
    assert await signed(destination) == ("misconfigured", FailureKind.BUSY)
    for name in (words, words.replace(" ", "\n")):
        before = len(stand_in.requests)
        outcome, sign = await signed(destination, aged(author_name=name))
        assert outcome in ("split", "rejected") and sign == FailureKind.NONE
        assert len(stand_in.requests) == before + 1


@pytest.mark.parametrize("kind", OVER_HTTP)
@pytest.mark.parametrize(
    ("page", "advice"),
    [
        ("The plain HTTP request was sent to HTTPS port", "https://"),
        ("No required SSL certificate was sent", "'tls.cert'"),
    ],
)
async def test_the_pages_of_nginx_get_their_advice_and_fail_the_probe(
    kind, page, advice, make_stand_in, build
):
    stand_in = make_stand_in(kind)
    after_the_token(stand_in, lambda _: reply(400, f"<html><head><title>400 {page}</title></head></html>"))
    destination = build(stand_in)
    (result,), verdict = await send(destination, aged()), await probe(destination)
    assert result.outcome == ("misconfigured" if kind == "s3" else "split") and advice in result.advice
    assert verdict.verdict == "failed" and advice in verdict.detail


@pytest.mark.parametrize(
    ("kind", "status", "text", "outcome", "advice"),
    [
        ("http", 400, "error: invalid 'Content-Type'\n", "split", "'body: array'"),
        ("http", 415, "", "misconfigured", "'body: array'"),
        ("google_secops", 400, json.dumps({"error": {"status": "INVALID_ARGUMENT"}}), "split", "'log_type'"),
        ("otlp", 400, "json encoding isn't supported", "split", "'encoding: protobuf'"),
        ("otlp", 415, "", "misconfigured", "'encoding: protobuf'"),
        ("otlp", 500, "", "retry", "'encoding: protobuf'"),
    ],
)
async def test_a_refusal_that_may_hold_for_all_events_names_the_setting(
    kind, status, text, outcome, advice, make_stand_in, build
):
    stand_in = make_stand_in(kind)
    after_the_token(stand_in, lambda _: reply(status, text))
    (result,) = await send(build(stand_in), aged())
    assert (result.outcome, result.sign) == (outcome, FailureKind.NONE) and advice in result.advice


async def test_otlp_tells_a_batch_that_is_partly_kept_from_one_that_is_refused_whole(make_stand_in, build):
    otlp, bad = make_stand_in("otlp"), aged(target_details=POISON)
    otlp.partly, destination = True, build(otlp)
    (result,) = set(await send(destination, aged(), aged(), bad))
    assert (result.outcome, result.sign) == ("rejected", FailureKind.PARTLY_KEPT)
    assert "kept the other 2, which a redrive repeats" in result.reason
    assert await signed(destination, bad) == ("rejected", FailureKind.NONE)


@pytest.mark.parametrize("chunks", [1, 2000], ids=["does not close", "does not read"])
async def test_a_syslog_receiver_that_is_too_slow_is_a_timeout(build, chunks):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        destination = build("syslog", url=f"tcp://127.0.0.1:{silent.getsockname()[1]}", timeout="300ms")
        (result,) = set(await send(destination, *[aged(details="x" * 7000)] * chunks))
    assert (result.outcome, result.sign) == ("retry", FailureKind.TIMEOUT)


async def test_a_cancelled_syslog_send_drops_its_connection(build):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        destination = build("syslog", url=f"tcp://127.0.0.1:{server.getsockname()[1]}", timeout="10m")
        sending = asyncio.create_task(send(destination, *[aged(details="x" * 7000)] * 4000))
        connection, _ = await asyncio.to_thread(server.accept)
        with connection, contextlib.suppress(ConnectionResetError):
            connection.settimeout(20)
            size = len(await asyncio.to_thread(connection.recv, 1))
            sending.cancel()
            await asyncio.wait([sending])
            while chunk := connection.recv(1 << 20):
                size += len(chunk)
    assert 0 < size < 4000 * 7000 / 2
