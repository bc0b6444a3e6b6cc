"""What the short way does about time, memory and senders that misbehave."""

import asyncio
import gc
import time
import tracemalloc

import pytest
import uvloop

from relay.ingress import fast_path, linger
from relay.ingress.linger import Linger
from tests.ingress.paths import door, request, turns


async def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.005)


def on_uvloop(test):
    return lambda monkeypatch: uvloop.run(test(monkeypatch))


@on_uvloop
async def test_no_reply_comes_before_the_write_is_confirmed(_):
    async with door() as it:
        it.keeper.open.clear()
        client = await it.connect()
        client.transport.write(request())
        await asyncio.sleep(10 * linger.SECONDS)
        assert (client.heard, it.desk.handling) == (b"", 1)
        it.keeper.open.set()
        await eventually(lambda: client.statuses() == [202])
        assert it.handed_over == 0


@on_uvloop
async def test_a_whole_request_is_kept_though_its_sender_has_gone(_):
    async with door() as it:
        client = await it.connect()
        client.transport.write(request())
        client.transport.close()
        await eventually(lambda: it.keeper.bodies)
        assert (it.ingress.refused, it.desk.handling, it.desk.bodies._in_flight) == ({}, 0, 0)


@on_uvloop
async def test_a_body_that_stalls_meets_the_read_timeout(_):
    async with door(read_timeout=0.1) as it:
        client = await it.connect()
        client.transport.write(request()[:-1])
        await eventually(lambda: client.statuses() == [408])
        assert (it.ingress.refused, it.desk.bodies._in_flight) == ({"slow": 1}, 0)


@on_uvloop
async def test_announced_bodies_take_at_most_an_eighth_of_the_room(monkeypatch):
    monkeypatch.setattr(fast_path, "WAIT_SECONDS", 60)
    async with door(max_in_flight=8000) as it:
        for _ in range(20):
            (await it.connect()).transport.write(request(b"x" * 400)[:-400])
        await eventually(lambda: it.desk.handling == 20)
        assert it.desk.bodies._in_flight == 800
        client = await it.connect()
        client.transport.write(request(b"x" * 900))
        await eventually(lambda: client.statuses() == [202])


@on_uvloop
async def test_a_sender_that_does_not_wait_for_its_reply_is_not_read_without_bound(_):
    async with door() as it:
        it.keeper.open.clear()
        client = await it.connect()
        client.transport.write(request())
        await eventually(lambda: it.desk.handling)
        client.transport.write(b"x" * 30_000_000)
        await turns(500)
        assert client.transport.get_write_buffer_size() > 10_000_000
        it.keeper.open.set()
        await eventually(lambda: client.closed)
        assert len(it.keeper.bodies) == 1


@on_uvloop
async def test_a_stop_answers_what_is_being_written_and_closes_idle_connections(_):
    async with door() as it:
        idle, busy = await it.connect(), await it.connect()
        idle.transport.write(request())
        await eventually(idle.statuses)
        it.keeper.open.clear()
        busy.transport.write(request())
        await eventually(lambda: it.desk.handling)
        asyncio.get_running_loop().call_later(0.4, it.keeper.open.set)
        await it.ingress.close(20)
        await eventually(lambda: idle.closed and busy.closed)
        assert busy.statuses() == [202]
        assert b"Connection: close" in busy.heard


@on_uvloop
async def test_a_restart_under_systemd_waits_for_a_body_that_the_short_way_awaits(_):
    async with door() as it:
        client = await it.connect()
        client.transport.write(request()[:-1])
        await eventually(lambda: it.desk.handling)
        it.ingress.draining = True
        finishing = asyncio.create_task(it.ingress.finish_uploads(20))
        await asyncio.sleep(2 * fast_path.WAIT_SECONDS)
        assert not finishing.done()
        client.transport.write(b"}")
        await finishing
        await eventually(lambda: client.statuses() == [202])


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize(
    "text",
    [
        request(),
        request(b"x" * 500_000)[:-1],
        request(b"x" * 500_000, b"Content-Encoding: identity")[:-1],
        request(b"x" * 500_000, b"Content-Encoding: gzip"),
    ],
    ids=["whole", "broken off", "broken off at aiohttp", "bad gzip"],
)
def test_a_connection_that_has_ended_frees_its_memory_without_a_collection(text, tls):
    """Collections are rare in the relay, and `max_in_flight` does not count what waits for one."""

    def short_ways():
        return sum(type(one) is fast_path.FastPath for one in gc.get_objects())

    async def run():
        async with door(tls=tls) as it:
            before = short_ways()
            tracemalloc.start()
            for _ in range(10):
                await it.talk([text])
            assert tracemalloc.get_traced_memory()[0] < 1_500_000
            assert short_ways() <= before

    gc.disable()
    try:
        uvloop.run(run())
    finally:
        tracemalloc.stop()
        gc.enable()


@on_uvloop
async def test_requests_of_a_steady_stream_share_a_write(monkeypatch):
    monkeypatch.setattr(linger, "SECONDS", 60)
    async with door() as it:
        for _ in range(4):
            (await it.connect()).transport.write(request(b"x" * (linger.ENOUGH_BYTES // 4)))
            await turns(50)
        await eventually(lambda: len(it.keeper.bodies) == 4)
        assert it.keeper.writes == 1


def test_senders_that_wait_for_their_replies_are_seldom_kept_waiting_and_a_stream_is_noticed_again():
    def waits(writes, kept_coming):
        return sum(rule.is_worth_it() and not rule.learn(kept_coming=kept_coming) for _ in range(writes))

    rule = Linger()
    assert waits(10_000, kept_coming=False) < 50
    assert waits(1000, kept_coming=True) >= 1000 - 255
