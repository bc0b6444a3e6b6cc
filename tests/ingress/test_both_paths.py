"""Whatever is sent, however it is cut, the short way and aiohttp alone reply, store and count the same."""

import asyncio
import gzip
import itertools
import os
import random

import pytest
import uvloop

from relay.ingress import fast_path, linger
from tests.ingress.paths import OTHER_TOKEN, TOKEN, UNWANTED, door, request

SEEDS = int(os.environ.get("RELAY_TEST_SEEDS", 400))
TOKEN_NAME, TYPE_NAME = b"X-Gitlab-Event-Streaming-Token", b"X-Gitlab-Audit-Event-Type"
LINES = [
    *(b"POST /logs/ HTTP/1.1", b"POST /logs HTTP/1.0", b"POST /logs?a=b HTTP/1.1", b"GET /logs HTTP/1.1"),
    *(b"POST /logs/x HTTP/1.1", b"GET /healthz HTTP/1.1", b"\r\nPOST /logs HTTP/1.1", b"PUT /logs HTTP/1.1"),
]
BODIES = [b"", b" \r\n", gzip.compress(b"{}", mtime=0), b"\x1f\x8bno", UNWANTED, b"\r\n\r\n{}", b"x" * 20_000]
HEADERS = [
    *(b"Connection: " + wish for wish in (b"close", b"Keep-Alive", b"CLOSE ", b"TE, close", b"upgrade", b"")),
    *(TYPE_NAME + b":" + value for value in (b"", b" other", b"\t caf\xe9 \t", b" \xc3\xa9\xc2\xa0")),
    *(TOKEN_NAME.lower() + b": " + token for token in (OTHER_TOKEN, b"wrong", b"")),
    *(b"Content-Encoding: " + encoding for encoding in (b"gzip", b"identity", b"br")),
    *(
        b"Proxy-Connection: close",
        b"Expect: 100-continue",
        b"Upgrade: h2c",
        b"X-Empty:",
        b"X-Latin: \xff\xfe",
    ),
    b"X-Twice: 1\r\nx-twice: 2",
    b"X-Long: " + b"x" * 7900,
]
MALFORMED = [
    *(b"Content-Length: " + length for length in (b"2", b"+2", b"2, 2", b"0x2", b"9" * 30)),
    *(b"Transfer-Encoding: " + coding for coding in (b"chunked", b"identity", b"gzip, chunked")),
    *(b"Host: twice", b"Content-Type: a\r\nContent-Type: b", b"Sec-WebSocket-Key1: x", b"No colon", b": x"),
    *(b"X-Space : x", b"X-Folded: a\r\n b", b"X-Bare: a\nX-Line: b", b"X-Cr: a\rb", b"X-\xe9: x"),
    *(b"X-Control: a%cb" % code for code in (0, 1, 11, 27, 127)),
    *(b"X-Long: " + b"x" * size for size in (8183, 8191, 9000)),
    *(b"\r\n".join(b"X-%d: x" % n for n in range(count)) for count in range(95, 100)),
]


def some_request(chance, well_formed):
    def sometimes(usual, others, odds=0.08):
        return chance.choice(others) if chance.random() < odds else usual

    body = sometimes(b'{"id":%d}' % chance.randrange(10**6), BODIES, 0.15)
    token = sometimes(TOKEN, [OTHER_TOKEN, TOKEN + b" \t", TOKEN[:-1], b"\xff"])
    headers = [b"Host: x", TOKEN_NAME + b": " + token, TYPE_NAME + b": a_type"]
    length = len(body)
    if chance.random() < 0.07:
        headers.append(b"Transfer-Encoding: chunked")
        body = (b"%x\r\n%s\r\n" % (length, body) if body else b"") + b"0\r\n\r\n"
    elif well_formed:
        headers.append(b"Content-Length: %d" % length)
    else:
        spellings = [b"%d" % (length + 1), b"%d" % max(length - 1, 0), b"00%d" % length, b"%d " % length]
        headers.append(b"content-length:" + sometimes(b"%d" % length, spellings))
    if not well_formed and chance.random() < 0.1:
        headers.remove(chance.choice(headers))
    for extras in (HEADERS, HEADERS, [] if well_formed else MALFORMED):
        if extras and chance.random() < 0.2:
            headers.insert(chance.randint(0, len(headers)), chance.choice(extras))
    head = b"\r\n".join([sometimes(b"POST /logs HTTP/1.1", LINES), *headers, b"", b""])
    if not well_formed and chance.random() < 0.15:
        at = chance.randrange(len(head))
        head = head[:at] + bytes([chance.randrange(256)]) + head[at + chance.randint(0, 1) :]
    return head, body


def conversation(chance, well_formed=False):
    """Cut after most requests, after some heads, and anywhere. It may end in the middle of a request."""
    text, cuts = b"", set()
    for _ in range(chance.randint(2, 5)):
        for part, odds in zip(some_request(chance, well_formed), (0.4, 0.9), strict=True):
            text += part
            cuts |= {len(text)} if chance.random() < odds else set()
    if chance.random() < 0.15:
        text = text[: -chance.randint(1, 12)]
    cuts |= {chance.randrange(len(text)) for _ in range(chance.choice([0, 0, 0, 0, 1, 2, 6]))}
    return [text[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), len(text)]) if text[a:b]]


@pytest.fixture(autouse=True)
def _no_clocks(monkeypatch):
    monkeypatch.setattr(linger, "SECONDS", 0)
    monkeypatch.setattr(fast_path, "WAIT_SECONDS", 60)


async def compare(pieces, *, tls=False, held=False):
    """Return the outcome, and how many of its replies came by the short way."""
    async with door(short=False, tls=tls) as long, door(tls=tls) as short:
        expected = await long.talk(pieces, held=held)
        assert await short.talk(pieces, held=held) == expected, pieces
        desk = short.desk
        assert (desk.handling, desk.awaited, desk.bodies._in_flight) == (0, 0, 0)
        return expected, long.handed_over - short.handed_over


@pytest.mark.parametrize("tls", [False, pytest.param(True, marks=pytest.mark.long)], ids=["plain", "tls"])
def test_any_conversation_ends_alike(tls):
    async def run():
        return [await compare(conversation(random.Random(f"{tls}{n}")), tls=tls) for n in range(SEEDS)]

    results = uvloop.run(run())
    assert {202, 400, 401, 404, 405, 503} <= {reply[0] for outcome, _ in results for reply in outcome.replies}
    assert sum(short for _, short in results) > SEEDS / 4


def test_requests_that_arrive_while_one_is_being_written_end_alike():
    async def run():
        for seed in range(SEEDS // 2):
            pieces = conversation(random.Random(seed), well_formed=True)
            # After a request that ends its connection, more bytes are malformed too.
            if not any(word in b"".join(pieces).lower() for word in (b"close", b"http/1.0", b"upgrade")):
                await compare(pieces, held=True)

    uvloop.run(run())


def test_a_request_that_is_handed_over_for_being_slow_ends_alike(monkeypatch):
    monkeypatch.setattr(fast_path, "WAIT_SECONDS", 0)

    async def run():
        for seed in range(SEEDS // 2):
            await compare(conversation(random.Random(-seed)))

    uvloop.run(run())


@pytest.mark.parametrize("extra", HEADERS + MALFORMED, ids=lambda extra: repr(extra[:24]))
def test_each_odd_header_ends_alike(extra):
    uvloop.run(compare([request(b"{}", extra), request(b"[]")]))


@pytest.mark.parametrize(("token", "status"), [(TOKEN, 202), (b"wrong", 401)])
def test_a_length_with_more_digits_than_python_converts_ends_alike(token, status):
    text = request(token=token).replace(b"Length: ", b"Length: " + b"0" * 5000)
    outcome, _ = uvloop.run(compare([text]))
    assert [reply[0] for reply in outcome.replies] == [status]


def test_an_ordinary_request_is_kept_wherever_it_is_cut_and_a_cut_body_stays_on_the_short_way():
    text = request(b'{"id":1}', TYPE_NAME + b": a_type")

    async def run():
        for at in range(1, len(text)):
            outcome, short = await compare([text[:at], text[at:]])
            assert (outcome.stored, short) == ([("one", "a_type", b'{"id":1}')], at >= text.index(b"{"))

    uvloop.run(run())


def on_both_ways(test):
    @pytest.mark.parametrize("short", [True, False], ids=["short way", "aiohttp"])
    def run(short):
        uvloop.run(test(short))

    return run


async def served(it, text):
    client = await it.connect()
    client.transport.write(text)
    await it.settle(client)
    return client


@on_both_ways
async def test_a_reply_ends_its_connection_when_senders_hold_most_places(short):
    async with door(short=short) as it:
        it.ingress.acceptor.connections.most = 4
        clients = [await served(it, request()) for _ in range(4)]
        assert [client.closed for client in clients] == [False, False, False, True]
        assert b"Connection: close" in clients[-1].heard


@on_both_ways
async def test_a_refusal_ends_its_connection_during_a_stop(short):
    async with door(short=short) as it:
        it.ingress.draining = True
        client = await served(it, request(UNWANTED))
        assert (client.statuses(), client.closed) == ([503], True)


@on_both_ways
async def test_a_sender_that_reads_no_replies_is_served_no_further_until_it_does(short):
    async with door(short=short) as it:
        client = await served(it, request())
        [connection] = it.ingress.acceptor.connections.authenticated
        connection.pause_writing()
        for _ in range(5):
            client.transport.write(request())
            await it.settle(client)
        assert len(it.keeper.bodies) == 2
        connection.resume_writing()
        await it.settle(client)
        assert client.statuses() == [202] * 6


@on_both_ways
async def test_a_connection_is_not_shed_while_its_request_is_being_written(short):
    async with door(short=short) as it:
        it.keeper.open.clear()
        await served(it, request())
        crowd = it.ingress.acceptor.connections
        [connection] = crowd.authenticated
        crowd.most, connection.since, connection.heard = 1, connection.since - 60, connection.heard - 60
        assert crowd.shed() is None
        it.keeper.open.set()


@on_both_ways
async def test_an_idle_connection_is_closed(short):
    async with door(short=short, idle_timeout=0.1) as it, asyncio.timeout(10):
        client = await served(it, request())
        while not client.closed:
            await asyncio.sleep(0.01)
        assert client.statuses() == [202]
