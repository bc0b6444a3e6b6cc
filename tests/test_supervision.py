import asyncio
import json

import structlog

from relay import logs, secrets
from relay.routing import sorting
from relay.routing.rules import Rules
from relay.store import packs
from relay.tasks import Crew


async def test_a_coroutine_that_raises_is_reported_and_restarted():
    crew, starts, recovered = Crew(), [], asyncio.Event()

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


def test_a_body_that_breaks_the_decoder_is_delivered_wrapped(monkeypatch):
    def decode(body, _):
        raise MemoryError("too much")

    monkeypatch.setattr(sorting, "decode", decode)
    entry = packs.pack_bodies([packs.Body("gitlab", "type", 1, b'{"id":1}')])
    (event,) = sorting.Opened(entry, Rules([]), drop_repeats=True).events
    assert event.fields() == {"event_type": "type", "unparsed": '{"id":1}', "error": "MemoryError: too much"}


def test_a_log_line_holds_no_secret_and_nothing_that_a_terminal_acts_on(capsys):
    secrets.remember("hush/hush-hush")
    for style in ("json", "text"):
        logs.configure("info", style)
        logs.log.warning("said", cause="\x1b]0;x\x07\nforged hush%2Fhush-hush")
    as_json, as_text = capsys.readouterr().err.splitlines()
    assert json.loads(as_json)["cause"].endswith("forged [secret]")
    assert r"\u001b" in as_text
    assert "hush" not in as_text
