import time
from datetime import datetime
from typing import NamedTuple

from aiohttp import web

from tests.harness.receiver import Receiver

POISON = "an-event-that-never-passes"
HOUR, DAY = 3_600_000, 86_400_000


class Stored(NamedTuple):
    time: int | None
    """The milliseconds under which the destination files the event."""
    event: dict


def now():
    return int(time.time() * 1000)


def millis(text):
    return round(datetime.fromisoformat(text).timestamp() * 1000)


def reply(status, body):
    return (
        web.Response(status=status, text=body)
        if isinstance(body, str)
        else web.json_response(body, status=status)
    )


class StandIn:
    """A subclass has `TYPE`, `settings()`, and `take(request)`, which answers as the vendor would.

    `refusing` stands for a revoked credential. Error replies quote the request's credentials, as a
    careless proxy might. `override` answers in the vendor's place, unless it returns None.
    """

    EVENT_BYTES = None
    READS_EVENTS = True

    def __init__(self, folder):
        self.folder, self.stored = folder, []
        self.secret = f"{self.TYPE}-secret-4711-abcdef"
        self.secrets = [self.secret]
        self.refusing, self.override = False, None
        self.server = Receiver(self._answer).start()
        self.url, self.requests = self.server.url, self.server.requests
        self.start, self.stop, self.close = self.server.start, self.server.stop, self.server.close

    @property
    def ids(self):
        return sorted(str(item.event.get("id")) for item in self.stored)

    def admits(self, given, expected):
        return given == expected and not self.refusing

    def _answer(self, request):
        self.echo = f"you sent {request.path} with {dict(request.headers)}"
        answer = self.override(request) if self.override else None
        return self.take(request) if answer is None else answer
