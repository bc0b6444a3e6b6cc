import asyncio
import threading
from types import SimpleNamespace

import pytest
from yarl import URL

from relay.config.tls import ClientTls
from relay.network import blocking
from relay.network.errors import NetworkError
from relay.network.http import HttpClient
from tests.harness.waiting import until


@pytest.fixture
async def get(receiver):
    async def request(path="/"):
        async with client.request("GET", URL(receiver.url + path), {}) as reply:
            await reply.read()
            return reply.status

    async with HttpClient(ClientTls().context, 30) as client:
        yield request


def note_connections(receiver):
    """Answers with the status in the path."""
    seen = []
    receiver.answer = lambda request: seen.append(request.raw.transport) or int(request.path[1:])
    return seen


@pytest.mark.parametrize(
    ("status", "kept"), [(200, True), (400, True), (429, True), (301, False), (404, False), (503, False)]
)
async def test_a_failure_retires_the_connection_unless_it_is_about_the_request(receiver, get, status, kept):
    seen = note_connections(receiver)
    assert [await get(f"/{status}"), await get("/200")] == [status, 200]
    assert (seen[0] is seen[1]) == kept


async def test_no_connection_lives_for_ever(receiver, get, monkeypatch):
    monkeypatch.setattr("relay.network.http.LIFETIME_SECONDS", 0)
    seen = note_connections(receiver)
    assert [await get("/200"), await get("/200")] == [200, 200] and seen[0] is not seen[1]
    await asyncio.to_thread(until, seen[0].is_closing, "the old connection to close")


async def test_a_request_in_flight_outlasts_the_failure_of_another(receiver, get):
    release, seen = threading.Event(), []

    async def answer(request):
        seen.append(request.raw.transport)
        return 200 if request.path == "/slow" and await asyncio.to_thread(release.wait, 30) else 503

    receiver.answer = answer
    slow = asyncio.create_task(get("/slow"))
    await asyncio.to_thread(until, lambda: seen)
    assert await get() == 503
    release.set()
    assert await slow == 200
    await asyncio.to_thread(until, lambda: all(each.is_closing() for each in seen), "both to close")


def test_a_token_services_reply_that_breaks_off_is_a_passing_failure(receiver):
    def break_off(request):
        request.raw.transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n<Credentials>")
        request.raw.transport.close()
        return 200

    receiver.answer = break_off
    with pytest.raises(NetworkError) as raised:
        blocking.request(
            SimpleNamespace(method="GET", url=receiver.url, body=None, headers={}),
            ClientTls().context,
            None,
            30,
        )
    assert raised.value.passing
