import asyncio
import json

import pytest
import structlog

from relay import logs, secrets
from relay.routing import fan_out
from relay.routing.rules import Rules
from relay.store.core import packs
from relay.tasks import Supervisor


async def test_a_coroutine_that_raises_is_reported_and_restarted():
    crew, starts, recovered = Supervisor(), [], asyncio.Event()

    async def job():
        starts.append(1)
        if len(starts) < 3:
            raise ExceptionGroup("wrapped", [ConnectionError()])
        recovered.set()

    with structlog.testing.capture_logs() as logged:
        crew.start("job", job)
        await recovered.wait()
        await crew.close(1)
    assert [line["event"] for line in logged] == ["task_crashed"] * 2


@pytest.mark.parametrize("step", ["decode", "fingerprints"])
def test_a_body_that_breaks_the_router_is_delivered_wrapped_and_costs_only_itself(monkeypatch, step):
    works = getattr(fan_out, step)

    def failing(*arguments):
        if "'id': 2" in repr(arguments) or b'{"id":2}' in arguments:
            raise MemoryError("too much")
        return works(*arguments)

    monkeypatch.setattr(fan_out, step, failing)
    entry = packs.pack_bodies([packs.Body("gitlab", "type", 1, b'{"id":%d}' % n) for n in (1, 2, 3)])
    first, wrapped, last = fan_out.DecodedEntry(entry, Rules([]), drop_repeats=True).events
    assert (first.id(), last.id()) == ("1", "3")
    assert wrapped.fields() == {
        "event_type": "type",
        "unparsed": '{"id":2}',
        "error": "MemoryError: too much",
    }


def test_a_log_line_holds_no_secret_and_nothing_that_a_terminal_acts_on(capsys):
    secrets.remember("hush/hush-hush")
    for style in ("json", "text"):
        logs.configure("info", style)
        logs.log.warning("said", cause="\x1b]0;x\x07\nforged hush%2Fhush-hush")
    as_json, as_text = capsys.readouterr().err.splitlines()
    assert json.loads(as_json)["cause"].endswith("forged [secret]")
    assert r"\u001b" in as_text
    assert "hush" not in as_text
