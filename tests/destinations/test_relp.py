"""RELP against a stand-in that misbehaves."""

import asyncio
import random
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay.config import ConfigError
from relay.destinations.relp.frames import Frame, FrameParser, NotRelpError
from relay.destinations.relp.session import WINDOW
from tests.destinations.calls import aged, outcomes, probe, send
from tests.destinations.standins.base import POISON
from tests.destinations.standins.relp import Relp, rsp
from tests.harness.commands import status
from tests.harness.events import ids
from tests.harness.relay import FAST
from tests.harness.waiting import until


@pytest.fixture
def relp(tmp_path):
    stand_in = Relp(tmp_path)
    stand_in.secure = False
    yield stand_in
    stand_in.close()


def hang_up():
    raise ConnectionResetError


@given(st.lists(st.binary(max_size=30), max_size=5), st.integers(1, 20))
def test_frames_are_read_back_however_the_stream_is_cut(payloads, size):
    frames, parser = [Frame(n, b"rsp", data) for n, data in enumerate(payloads)], FrameParser()
    stream = b"".join(frame.encode() for frame in frames)
    assert [f for at in range(0, len(stream), size) for f in parser.feed(stream[at : at + size])] == frames


@pytest.mark.parametrize(
    "stream", [b"HTTP/1.1 400", b"1 rsp 2 200 OK\n", b"1 rsp 999999 x", b"1" * 10, b"1 rsp 2\n20\n", b"\n"]
)
def test_what_is_not_a_frame_is_refused_without_waiting_for_more(stream):
    with pytest.raises(NotRelpError):
        list(FrameParser().feed(stream))


@pytest.mark.parametrize("secure", [False, True])
async def test_a_batch_larger_than_the_window_arrives_once_in_one_session(relp, build, secure):
    relp.secure, items = secure, [aged() for _ in range(2 * WINDOW + 1)]
    assert set(await outcomes(build(relp), *items)) == {"delivered"}
    assert [event for _, event in relp.stored] == items
    assert relp.commands == [b"open", *[b"syslog"] * len(items), b"close"]


async def test_each_message_has_the_result_of_its_own_answer_in_any_order(relp, build):
    relp.answer = lambda n, _: rsp(4) + b"0 hint 0\n" + rsp(2, b"500 \x1b[2Jfull") + rsp(3) if n == 4 else b""
    first, *rest = await send(build(relp), aged(), aged(), aged())
    assert (first.outcome, first.excerpt) == ("retry", "500 [2Jfull")
    assert [result.outcome for result in rest] == ["delivered"] * 2


@pytest.mark.parametrize(
    "answer",
    [b"", b"0 serverclose 0\n", rsp(2), rsp(99), b"4 rsp 6 200", b"4 syslog 6 200 OK\n", b"nonsense\n"],
    ids=["silence", "serverclose", "twice", "unknown", "half", "command", "nonsense"],
)
async def test_a_session_that_fails_keeps_what_was_acknowledged_and_blames_at_most_one(relp, build, answer):
    relp.answer = lambda number, _: None if number < 4 else answer if number == 4 else b""
    timeout = "30s" if answer.endswith(b"\n") else "1s"
    results = await send(build(relp, timeout=timeout), *[aged() for _ in range(5)])
    assert [result.outcome for result in results] == ["delivered"] * 2 + ["retry"] * 3
    assert [result.sign == "unseen" for result in results[2:]] == [False, True, True]


@pytest.mark.parametrize("data", [b"", b"2000 OK", b"OK", b"500 200 OK"])
async def test_only_200_acknowledges(relp, build, data):
    relp.answer = lambda number, _: rsp(number, data)
    assert await outcomes(build(relp), aged()) == ["retry"]


async def test_a_silent_receiver_gets_no_more_than_the_window(relp, build):
    relp.answer = lambda *_: b""
    assert set(await outcomes(build(relp, timeout="1s"), *[aged()] * 300)) == {"retry"}
    until(lambda: len(relp.commands) > WINDOW)
    assert len(relp.commands) == 1 + WINDOW


async def test_a_slow_receiver_has_the_timeout_for_each_answer(relp, build):
    relp.answer = lambda *_: time.sleep(0.1)
    assert set(await outcomes(build(relp, timeout="1s"), *[aged()] * 12)) == {"delivered"}


async def test_a_cancelled_send_drops_its_connection(relp, build):
    arrived, ended = threading.Event(), threading.Event()

    def serve(connection):
        try:
            relp._read(connection)
        finally:
            ended.set()

    relp.override, relp.answer = serve, lambda *_: arrived.set() or b""
    task = asyncio.create_task(send(build(relp), aged()))
    assert await asyncio.to_thread(arrived.wait, 20)
    task.cancel()
    assert await asyncio.to_thread(ended.wait, 20)


@pytest.mark.parametrize(
    ("greeting", "outcome", "advice"),
    [
        (b"", "retry", "live backend"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "misconfigured", "RELP input"),
        (b"\x15\x03\x03\x00\x02\x02\x32", "misconfigured", "relp+tls://"),
        (rsp(1, b"500 go away"), "misconfigured", "RELP input"),
        (rsp(1, b"200 OK\nrelp_version=0\ncommands=other"), "misconfigured", "RELP input"),
    ],
)
async def test_a_session_that_does_not_open_blames_no_event(relp, build, greeting, outcome, advice):
    relp.override = lambda connection: connection.recv(1000) and connection.sendall(greeting)
    destination = build(relp)
    (result,), verdict = await send(destination, aged()), await probe(destination)
    assert (result.outcome, result.sign, verdict.verdict) == (outcome, "unseen", "failed")
    assert advice in result.advice and advice in verdict.detail


async def test_a_certificate_that_either_side_refuses_blames_no_event(relp, build):
    relp.secure = True
    (unknown,) = await send(build(relp, tls=None), aged())
    assert (unknown.outcome, unknown.sign) == ("misconfigured", "unseen") and "'tls.ca'" in unknown.advice
    relp.refusing = True
    (refused,) = await send(build(relp), aged())
    assert refused.sign == "unseen" and "certificate" in refused.advice and not relp.stored


def test_settings_that_do_nothing_over_relp_are_pointed_out(build):
    settings = build("syslog", url="relp://127.0.0.1", framing="newline", wait_for_close=False).settings
    assert (settings.url.address.port, set(settings.warnings())) == (2514, {"framing", "wait_for_close"})
    with pytest.raises(ConfigError, match="no effect unless"):
        build("syslog", url="relp://127.0.0.1", tls={"verify": False})


@pytest.mark.long
def test_only_events_that_always_fail_become_dead_letters(relp, make_relay):
    """One is refused and one ends the session, while any other message may meet either by chance."""
    chance = random.Random(1)

    def answer(number, message):
        if b"ends-the-session" in message or chance.random() < 0.01:
            hang_up()
        return rsp(number, b"500 busy") if chance.random() < 0.02 else None

    relp.answer, relp.secure = answer, True
    good, bad = [aged() for _ in range(200)], [aged(details=POISON), aged(details="ends-the-session")]
    relay = make_relay(destinations={"out": {"type": "syslog", **relp.settings(), **FAST}})
    relay.send([*good[:50], bad[0], *good[50:120], bad[1], *good[120:]])

    def settled():
        good.append(aged())  # The relay blames an event only while others pass.
        relay.send(good[-1])
        return relay.metric("relay_events_settled_total", outcome="dead") >= 2

    until(settled, "two dead letters", 90)
    until(lambda: set(relp.ids) == set(ids(good)), "every good event")
    assert status(relay)["destinations"]["out"]["dead"] == 2


async def test_a_break_before_any_answer_leaves_the_whole_batch_to_the_search(relp, build):
    """A reset discards the answers that are on their way, so any message may be the cause."""
    relp.answer = lambda number, _: hang_up() if number == 4 else b""
    results = await send(build(relp), *[aged() for _ in range(5)])
    assert [(result.outcome, result.sign) for result in results] == [("retry", "")] * 5
