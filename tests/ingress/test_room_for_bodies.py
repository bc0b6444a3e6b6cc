"""Which upload gives way when bodies do not fit in limits.max_in_flight."""

import asyncio
from unittest.mock import Mock

import pytest
from aiohttp import StreamReader
from aiohttp.test_utils import make_mocked_request

from relay.config.schema import Limits
from relay.ingress import bodies
from tests.ingress.paths import turns


class Upload:
    def __init__(self, reader):
        self._stream = StreamReader(Mock(), 2**16, loop=asyncio.get_running_loop())
        self.body = asyncio.create_task(reader.read(make_mocked_request("POST", "/", payload=self._stream)))

    async def send(self, size, *, last=False):
        self._stream.feed_data(b"x" * size)
        if last:
            self._stream.feed_eof()
        await turns()


@pytest.fixture
def reader(monkeypatch):
    """It has 7,000 bytes for bodies of over 1,000. Only `age` makes an upload old."""
    monkeypatch.setattr(bodies, "STALLED_SECONDS", 100)
    monkeypatch.setattr(bodies, "_ROOM_SECONDS", 100)
    return bodies.BodyReader(Limits(max_in_flight=8000, read_timeout=100))


def age(reader):
    for upload in reader.uploads:
        upload.progressed -= 1000


async def test_an_upload_that_the_relay_holds_up_outlasts_a_smaller_one_whose_sender_has_stalled(reader):
    stalled, held_up, third = (Upload(reader) for _ in range(3))
    await stalled.send(2000)
    await held_up.send(4500)
    await third.send(1500, last=True)
    await held_up.send(1000, last=True)
    age(reader)
    assert [len(await one.body) for one in (held_up, third)] == [5500, 1500]
    with pytest.raises(bodies.RefusalError, match="this body had stalled"):
        await stalled.body


async def test_of_two_uploads_that_wait_for_each_other_one_gets_in(reader):
    uploads = [Upload(reader) for _ in range(2)]
    for size, last in ((3000, False), (2000, True)):
        for upload in uploads:
            await upload.send(size, last=last)
    age(reader)
    ends = await asyncio.gather(*(upload.body for upload in uploads), return_exceptions=True)
    assert {type(end) for end in ends} == {bytes, bodies.RefusalError}


async def test_a_wait_for_room_does_not_make_a_trickle_look_live(reader):
    stalled, trickling = (Upload(reader) for _ in range(2))
    await stalled.send(3000)
    await trickling.send(4000)
    await trickling.send(1)
    age(reader)
    async with asyncio.timeout(20):
        while [upload.size for upload in reader.uploads] != [4001]:
            await asyncio.sleep(0.002)
        await (live := Upload(reader)).send(5000, last=True)
        assert len(await live.body) == 5000
    for upload in (stalled, trickling):
        with pytest.raises(bodies.RefusalError, match="this body had stalled"):
            await upload.body
