"""Splunk's HTTP Event Collector, and CrowdStrike's variant of it."""

import asyncio
import time
import uuid
from collections.abc import Sequence
from typing import Literal

import msgspec
from msgspec.structs import replace
from yarl import URL

from relay.config import PositiveDuration, Secret, SettingError, Text, Url
from relay.destinations.base import Record, ndjson
from relay.destinations.http_client import Reply, WebDestination, WebSettings, endpoint
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.replies import probe_of_empty_request
from relay.destinations.settings import EventSize
from relay.events import Event

_COLLECTOR = "/services/collector"
_REQUEST_BYTES = 5_000_000  # The least that Splunk Cloud is known to take.
_FIRST_POLL_SECONDS, _SLOWEST_POLL_SECONDS = 0.05, 5.0
_SLOW_DOWN_SECONDS = 1.0
_FIRST_BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS = 5.0, 300.0
_MOST_STRAYS = 30

_SUCCESS, _NO_DATA, _BAD_FORMAT, _BAD_CHANNEL, _ACK_IS_OFF = 0, 5, 6, 11, 14
_NEARLY_FULL = (24, 25)
_BUSY = (9, 18, 19, 20, 23, 26, 27)
_BAD_EVENT = (_BAD_FORMAT, 12, 13, 15)
_TURN_ACK_ON = "turn on indexer acknowledgement for the token, or remove 'acknowledge'"
_KEEP_SESSIONS = "turn on sticky sessions by cookie at the load balancer, or remove 'acknowledge'"
_CONFIRMED_BY_LUCK = Result(
    Outcome.DELIVERED, "confirmed only after questions that reached another indexer", _KEEP_SESSIONS
)
_ADVICE = {
    **dict.fromkeys((1, 22), "the token is disabled: enable it in Splunk"),
    **dict.fromkeys((2, 3, 4, 16, 21), "check 'token'"),
    7: "check 'index', and that the token may write to it",
    **dict.fromkeys((10, 28), "the token uses indexer acknowledgement: set 'acknowledge: true'"),
    _BAD_CHANNEL: "check that nothing on the way changes the X-Splunk-Request-Channel header",
    _ACK_IS_OFF: _TURN_ACK_ON,
}

_encode = msgspec.json.encode


class SplunkSettings(WebSettings, kw_only=True, frozen=True):
    url: Url
    token: Secret
    index: Text | None = None
    sourcetype: Text | None = None
    source: Text | None = None
    """By default, the name of the relay's source."""
    host: Text | None = None
    variant: Literal["splunk", "crowdstrike"] = "splunk"
    acknowledge: bool = False
    ack_timeout: PositiveDuration = 300.0
    max_event_bytes: EventSize = 999_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.acknowledge and self.variant == "crowdstrike":
            raise SettingError("acknowledge", "CrowdStrike has no indexer acknowledgement")
        if f"{_COLLECTOR}/raw" in self.url:
            raise SettingError("url", f"the raw endpoint takes no event time: use {_COLLECTOR}/event")

    def warnings(self) -> dict[str, str]:
        found = super().warnings()
        host = URL(self.url).host or ""
        if self.acknowledge and host.endswith(".splunkcloud.com") and "firehose" not in host:
            found["acknowledge"] = (
                "Splunk Cloud offers indexer acknowledgement only for Amazon Data Firehose:"
                " remove it, unless Splunk has turned it on for this stack"
            )
        return found


class _Backoff:
    """The pause after a batch that went unconfirmed. It was probably indexed, so each retry is a copy."""

    def __init__(self) -> None:
        self._seconds = self._until = 0.0

    def lengthen(self) -> float:
        if time.monotonic() >= self._until:  # Batches that fail together count once.
            self._seconds = min(max(self._seconds * 2, _FIRST_BACKOFF_SECONDS), _LONGEST_BACKOFF_SECONDS)
            self._until = time.monotonic() + self._seconds
        return max(self._seconds, _FIRST_BACKOFF_SECONDS)

    def ease(self) -> None:
        """Not a reset, since without sticky sessions some batches are confirmed by chance."""
        self._seconds /= 2


class _Channel:
    """Serves one batch at a time and is dropped after any failure.

    Ack ids count from 0 on every indexer. Since no channel in use has an unread id on any of them,
    a question that reaches the wrong indexer cannot be answered with another batch's `true`.
    """

    def __init__(self) -> None:
        self._id = str(uuid.uuid4())
        self._cookies: dict[str, str] = {}

    @property
    def headers(self) -> dict[str, str]:
        cookies = {"Cookie": "; ".join(self._cookies.values())} if self._cookies else {}
        return {"X-Splunk-Request-Channel": self._id, **cookies}

    def stick(self, reply: Reply) -> Reply:
        """Keep a load balancer's cookies, which lead back to the same indexer."""
        for cookie in reply.headers.getall("Set-Cookie", ()):
            pair = cookie.partition(";")[0].strip()
            self._cookies[pair.partition("=")[0]] = pair
        return reply


class SplunkDestination(WebDestination[SplunkSettings]):
    Settings = SplunkSettings

    def __init__(self, name: str, settings: SplunkSettings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=_REQUEST_BYTES)
        self._splunk = settings.variant == "splunk"
        url = URL(settings.url)
        whole = f"{_COLLECTOR}/" in url.path.rstrip("/") or "/ingest/hec" in url.path
        path = f"{_COLLECTOR}/event" if self._splunk else _COLLECTOR
        self._url = settings.url if whole else endpoint(settings.url, path)
        self._ack_url = url.with_path(f"{URL(self._url).path.partition(_COLLECTOR)[0]}{_COLLECTOR}/ack")
        self._headers = {
            "Authorization": f"{'Splunk' if self._splunk else 'Bearer'} {settings.token}",
            "Content-Type": "application/json" if self._splunk else "text/plain; charset=utf-8",
        }
        keys = ("index", "sourcetype", "source", "host")
        self._metadata = {key: value for key in keys if (value := getattr(settings, key))}
        self._idle_channels: list[_Channel] = []
        self._backoff = _Backoff()
        if settings.acknowledge:  # Splunk answers meanwhile, and each of those requests has a timeout.
            self.reply_timer.usual_seconds = settings.ack_timeout

    def encode(self, event: Event) -> bytes:
        envelope = {"time": event.created_ms() / 1000, "source": event.source, **self._metadata}

        def wrap(line: bytes) -> bytes:
            return _encode(
                {**envelope, "event": msgspec.Raw(line) if self.formatter.is_json else line.decode()}
            )

        return self.fit(event, self.settings.max_event_bytes, wrap)

    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        channel = await self._take_channel() if self.settings.acknowledge else None
        reply = await self.post(
            self._url, ndjson(records), self._headers | (channel.headers if channel else {})
        )
        result, position = self._classify(reply), _bad_position(reply, len(records))
        taken = DELIVERED
        if channel and (position or result.outcome is Outcome.DELIVERED):
            if type(ack_id := channel.stick(reply).fields().get("ackId")) is int:
                taken = await self._await_ack(channel, ack_id)
                self._idle_channels.append(channel)
            elif position:
                taken = result  # Nothing confirms the events before the bad one, so they go again.
            else:
                result = reply.own_trouble(_TURN_ACK_ON, "the reply has no ackId")
                return replace(result, retry_after=self._backoff.lengthen())
        if position is None:
            return result if taken is DELIVERED else replace(taken, retry_after=result.retry_after)
        # Splunk stops reading at a bad event. SPLIT has the unread ones sent again at once.
        unread = [result] * (len(records) - position - 1)
        return [*[taken] * position, reply.result(Outcome.REJECTED), *unread]

    async def probe(self) -> Probe:
        channel = await self._take_channel() if self.settings.acknowledge else None
        reply = await self.post(self._url, b"", self._headers | (channel.headers if channel else {}))
        if reply.fields().get("code") == _NO_DATA:
            return Probe("ok", "the token is accepted; only an event can show whether the index exists")
        return probe_of_empty_request(self._classify(reply))

    def _classify(self, reply: Reply) -> Result:
        code = reply.fields().get("code")
        if not self._splunk:
            return reply.classify_from("CrowdStrike", genuine=False if code else None)
        if reply.status >= 400 and type(code) is int and code in _ADVICE:
            return reply.own_trouble(_ADVICE[code])
        if reply.status >= 400 and code in _BUSY:
            return reply.result(
                Outcome.RETRY, "Splunk is busy; the relay keeps trying", sign=FailureKind.BUSY
            )
        if reply.status == 200 and code in _NEARLY_FULL:
            return Result(Outcome.DELIVERED, retry_after=_SLOW_DOWN_SECONDS)
        return reply.classify_from("Splunk", genuine=code == _SUCCESS)

    async def _take_channel(self) -> _Channel:
        if self._idle_channels:
            return self._idle_channels.pop()
        # With the feature off, Splunk would index a batch at every attempt and never confirm it.
        channel = _Channel()
        try:
            reply = await self._ask(channel, 0)
        except SendError as error:
            raise SendError(replace(error.result, sign=FailureKind.UNSEEN)) from None
        if reply.fields().get("code") == _ACK_IS_OFF:
            raise SendError(self._classify(reply))
        return channel

    async def _ask(self, channel: _Channel, ack_id: int) -> Reply:
        body = _encode({"acks": [ack_id]})
        return channel.stick(await self.request("POST", self._ack_url, self._headers | channel.headers, body))

    async def _await_ack(self, channel: _Channel, ack_id: int) -> Result:
        """Raises SendError unless the batch is confirmed within `ack_timeout`."""
        deadline, pause = time.monotonic() + self.settings.ack_timeout, _FIRST_POLL_SECONDS
        last, strayed, strays_in_a_row = "", False, 0
        while (left := deadline - time.monotonic()) > 0 and strays_in_a_row < _MOST_STRAYS:
            if strays_in_a_row:  # The next question may reach the right indexer, which saves a copy.
                await asyncio.sleep(min(_FIRST_POLL_SECONDS, left))
            else:
                await asyncio.sleep(min(pause, left))
                pause = min(pause * 2, _SLOWEST_POLL_SECONDS)
            try:
                reply = await self._ask(channel, ack_id)
            except SendError as error:
                last, strays_in_a_row = error.result.cause, 0
                continue
            last, fields = reply.text, reply.fields()
            if type(acks := fields.get("acks")) is dict and acks.get(str(ack_id)) is True:
                self._backoff.ease()
                return _CONFIRMED_BY_LUCK if strayed else DELIVERED
            if fields.get("code") == _BAD_CHANNEL:
                strayed, strays_in_a_row = True, strays_in_a_row + 1
                continue
            strays_in_a_row = 0
            if reply.status >= 300 and (result := self._classify(reply)).outcome is Outcome.MISCONFIGURED:
                raise SendError(replace(result, sign=FailureKind.BUSY, retry_after=self._backoff.lengthen()))
        reason = "Splunk did not confirm that the batch is indexed"
        if strayed:
            reason += ", since the indexer that was asked does not know its channel"
        advice = f"{_KEEP_SESSIONS}; without one, check the indexers. Each attempt may index the batch again"
        raise SendError(
            Result(Outcome.RETRY, reason, advice, last, self._backoff.lengthen(), FailureKind.BUSY)
        )


def _bad_position(reply: Reply, count: int) -> int | None:
    """Where Splunk stopped reading, if the reply can be trusted on that."""
    fields = reply.fields()
    code, position = fields.get("code"), fields.get("invalid-event-number")
    if reply.status != 400 or code not in _BAD_EVENT or type(position) is not int:
        return None
    too_large = (code, position) == (_BAD_FORMAT, 0)  # So Splunk Cloud reports an oversized request.
    return position if 0 <= position < count and not too_large else None
