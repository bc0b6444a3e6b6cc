import asyncio
import base64
import gzip
import json
from email.utils import formatdate
from time import time

import pytest
from aiohttp import web
from standardwebhooks import Webhook, WebhookVerificationError

from tests.destinations.calls import aged, attempt, outcomes, probe, records, send
from tests.destinations.certificates import Certificates


@pytest.mark.parametrize(
    ("body", "start", "content_type"),
    [("ndjson", b"{", "application/x-ndjson"), ("array", b"[", "application/json")],
)
@pytest.mark.parametrize("compression", ["none", "gzip"])
async def test_a_batch_is_one_request_in_the_chosen_shape(
    receiver, build, body, start, content_type, compression
):
    items = [aged(), aged()]
    await send(build("http", url=f"{receiver.url}/in?a=1", body=body, compression=compression), *items)
    (request,) = receiver.requests
    assert (request.path, request.events, request.body[:1]) == ("/in?a=1", items, start)
    assert request.headers["Content-Type"] == content_type
    assert request.headers.get("Content-Encoding", "none") == compression


async def test_a_single_event_carries_gitlabs_type_header_which_its_text_cannot_forge(receiver, build):
    destination, item = build("http", url=receiver.url, body="single"), aged(event_type="a\r\nX-Forged: 1")
    await send(destination, item)
    (request,) = receiver.requests
    assert (destination.max_events, json.loads(request.body)) == (1, item)
    assert request.headers["X-Gitlab-Audit-Event-Type"] == "a%0D%0AX-Forged%3A%201"


async def test_headers_and_a_login_from_the_settings_or_the_url_are_sent(receiver, build):
    await send(
        build("http", url=receiver.url, username="zoë", password="p:ss", headers={"X-Team": "a"}), aged()
    )
    await send(build("http", url=receiver.url.replace("//", "//zo%C3%AB:p%3Ass@")), aged())
    login = f"Basic {base64.b64encode('zoë:p:ss'.encode()).decode()}"
    assert [request.headers["Authorization"] for request in receiver.requests] == [login] * 2
    assert receiver.requests[0].headers["X-Team"] == "a"


async def test_tls_needs_the_servers_ca_and_a_client_certificate_that_it_trusts(
    make_receiver, build, tmp_path
):
    certificates = Certificates(tmp_path)
    server = make_receiver(tls=certificates.server(clients=certificates))
    assert await outcomes(build("http", url=server.url), aged()) == ["misconfigured"]
    assert await outcomes(build("http", url=server.url, tls={"ca": certificates.client["ca"]}), aged()) != [
        "delivered"
    ]
    assert not server.requests
    assert await outcomes(build("http", url=server.url, tls=certificates.client), aged()) == ["delivered"]


async def test_the_proxy_comes_from_the_setting_or_the_environment(make_receiver, build, monkeypatch):
    target, proxy = make_receiver(), make_receiver()
    await send(build("http", url=target.url, proxy=proxy.url), aged())
    monkeypatch.setenv("http_proxy", proxy.url)
    await send(build("http", url=target.url), aged())
    assert (len(proxy.requests), len(target.requests)) == (2, 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    await send(build("http", url=target.url), aged())
    assert (len(proxy.requests), len(target.requests)) == (2, 1)


async def test_standardwebhooks_verifies_with_either_secret_and_the_id_names_the_batch(receiver, build):
    old, new, wrong = (f"whsec_{base64.b64encode(bytes([n]) * 24).decode()}" for n in range(3))
    destination, items = (
        build("http", url=receiver.url, body="array", signing_secret=[old, new]),
        [aged(), aged()],
    )
    batch = records(destination, *items)
    for part in (batch, batch, batch[:1]):
        await attempt(destination, part)
    request = receiver.requests[0]
    assert [Webhook(secret).verify(request.body, dict(request.headers)) for secret in (old, new)] == [
        items
    ] * 2
    with pytest.raises(WebhookVerificationError):
        Webhook(wrong).verify(request.body, dict(request.headers))
    first, retry, regrouped = (request.headers["webhook-id"] for request in receiver.requests)
    assert first == retry != regrouped


async def test_a_redirect_is_not_followed(make_receiver, build):
    elsewhere = make_receiver()
    server = make_receiver(lambda _: web.Response(status=307, headers={"Location": elsewhere.url}))
    assert (await outcomes(build("http", url=server.url), aged()), elsewhere.requests) == (
        ["misconfigured"],
        [],
    )


async def test_each_status_has_its_outcome(receiver, build):
    destination = build("http", url=receiver.url)
    expected = {
        "delivered": (200, 204),
        "split": (400, 413),
        "retry": (408, 429, 500, 502, 503, 507),
        "misconfigured": (401, 404, 418, 501, 505, 511),
    }
    for outcome, statuses in expected.items():
        for receiver.answer in statuses:
            assert await outcomes(destination, aged()) == [outcome], receiver.answer


async def test_retry_after_may_be_a_date_and_nonsense_is_ignored(receiver, build):
    destination, waits = build("http", url=receiver.url), []
    for value in (formatdate(time() + 3000, usegmt=True), "soon", "-5"):
        receiver.answer = lambda _, value=value: web.Response(status=503, headers={"Retry-After": value})
        waits += [result.retry_after for result in await send(destination, aged())]
    assert waits == [pytest.approx(3000, abs=200), None, None]


@pytest.mark.parametrize(
    ("chunk", "timeout"), [(b"x" * 65536, "60s"), (b"", "300ms")], ids=["flood", "silence"]
)
async def test_an_endless_reply_ends_the_attempt(make_receiver, build, chunk, timeout):
    async def endless(request):
        response = web.StreamResponse()
        await response.prepare(request.raw)
        while chunk:
            await response.write(chunk)
        await asyncio.Event().wait()

    (result,) = await send(build("http", url=make_receiver(endless).url, timeout=timeout), aged())
    assert result.outcome == "retry" and len(result.cause) < 1000


@pytest.mark.parametrize(
    "extras",
    [
        {"body": b"x" * 5_000_000},
        {"body": b"x" * 40_000_000},
        {"headers": {"X-Trace": "x" * 9000}},
        {"headers": {"Set-Cookie": "x" * 100_000}},
        {"headers": {f"X-{n}": "x" for n in range(300)}},
        {"body": b"not gzip", "headers": {"Content-Encoding": "gzip"}},
        {"body": b"unasked", "headers": {"Content-Encoding": "br"}},
    ],
    ids=["5 MB", "40 MB", "long header", "long cookie", "many headers", "bad gzip", "brotli"],
)
async def test_the_2xx_decides_whatever_comes_with_it(make_receiver, build, extras):
    server = make_receiver(lambda _: web.Response(**extras))
    assert await outcomes(build("http", url=server.url), aged()) == ["delivered"]


async def test_a_compressed_reply_is_read(make_receiver, build):
    packed = {"body": gzip.compress(b"no thanks"), "headers": {"Content-Encoding": "gzip"}}
    server = make_receiver(lambda _: web.Response(status=403, **packed))
    (result,) = await send(build("http", url=server.url), aged())
    assert result.cause == "HTTP 403: no thanks"


@pytest.mark.parametrize(
    ("answer", "verdict"),
    [
        (b"HTTP/1.1 400 Bad Request\r\nContent-Length: 11\r\n\r\nonly POST\r\n", "unknown"),
        (b"220 mail.example ESMTP\r\n", "failed"),
    ],
    ids=["a body after HEAD, as from Fluent Bit", "another protocol"],
)
async def test_the_probe_tells_careless_http_from_none(build, answer, verdict):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(answer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        assert (await probe(build("http", url=url))).verdict == verdict
