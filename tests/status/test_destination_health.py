"""What status says of a destination that gives no new result: it never answers, or it is paused."""

import asyncio
import threading
import time

import pytest

from relay.store.core.processes import HEARTBEAT_SECONDS
from tests.destinations.calls import received
from tests.destinations.conftest import build, no_ambient_settings  # noqa: F401
from tests.harness.commands import run, wait_for
from tests.harness.events import event, events
from tests.harness.relay import to_http
from tests.status.reading import problems, wait_for_problem, wait_until_well


@pytest.mark.long
def test_a_receiver_that_never_answers_is_a_problem_long_before_the_timeout(make_relay, make_receiver):
    answers = threading.Event()

    async def hang(_):
        while not answers.is_set():
            await asyncio.sleep(0.05)
        return 200

    receiver = make_receiver(hang)
    relay = make_relay(destinations={"siem": to_http(receiver, timeout="10m")})
    relay.send(events(3))
    assert wait_for_problem(relay, "no reply").startswith("warning: siem")
    answers.set()
    wait_for(relay, "siem", delivered=3)
    wait_until_well(relay)
    assert len(receiver.requests) == 1


async def test_a_destination_that_is_slow_but_delivers_is_late_only_the_first_time(build, make_receiver):  # noqa: F811
    async def slowly(_):
        await asyncio.sleep(0.3)
        late.append(bool(destination.reply_timer.late_since_ms()))
        await asyncio.sleep(0.7 if len(late) == 1 else 0)
        return 200

    late, destination = [], build("http", url=make_receiver(slowly).url)
    destination.reply_timer.usual_seconds = 0.1
    for _ in range(2):
        await destination.timed_send([destination.record(received(event()))])
    await destination.close()
    assert (late, destination.reply_timer.late_since_ms()) == ([True, False], None)


@pytest.mark.long
@pytest.mark.parametrize("answer", [401, 503])
def test_a_broken_destination_keeps_its_error_while_it_is_paused(make_relay, make_receiver, answer):
    receiver = make_receiver(answer)
    relay = make_relay(destinations={"siem": to_http(receiver)})
    relay.send(events(3))
    wait_for_problem(relay, f"HTTP {answer}")
    run(relay, "pause", "siem")
    end = time.monotonic() + HEARTBEAT_SECONDS + 1
    while time.monotonic() < end:
        assert "siem is paused" in (said := problems(relay)) and f"HTTP {answer}" in said
        time.sleep(0.2)
    receiver.answer = 200
    run(relay, "resume", "siem")
    wait_for(relay, "siem", delivered=3, last_error=None)
    wait_until_well(relay)
