"""A Slack incoming webhook. Each batch is one message, so it is posted whole or not at all."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Sequence
from typing import Literal
from weakref import WeakValueDictionary

import msgspec
from msgspec.structs import replace
from yarl import URL

from relay.config import Batch, Count, SecretUrl, SettingError
from relay.destinations.base import Record, as_text
from relay.destinations.http_client import Reply, WebDestination, WebSettings
from relay.destinations.outcomes import FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.replies import probe_of_empty_request
from relay.destinations.slack.cards import Card, card_of
from relay.destinations.slack.messages import compose
from relay.events import Event

SECONDS_APART = 1.0

_HEADERS = {"Content-Type": "application/json; charset=utf-8"}
_NEW_WEBHOOK = "the webhook is wrong, revoked or switched off: put a current one in 'url'"
_ADVICE = {
    **dict.fromkeys(
        ("invalid_token", "no_service", "no_service_id", "no_active_hooks", "no_team"), _NEW_WEBHOOK
    ),
    **dict.fromkeys(
        ("channel_not_found", "user_not_found"), "its channel is gone: put another channel's webhook in 'url'"
    ),
    **dict.fromkeys(
        ("action_prohibited", "posting_to_general_channel_denied"),
        "ask an admin of the workspace to let this webhook post, or use another channel's",
    ),
    "channel_is_archived": "unarchive the channel, or put another channel's webhook in 'url'",
    "team_disabled": "the workspace is no longer active: put another one's webhook in 'url'",
}
_OWN_TROUBLE = re.compile(rf"\b(?:{'|'.join(_ADVICE)})\b")
_NOTHING_TO_POST = ("no_text", "missing_text_or_fallback_or_attachments", "invalid_payload")
_FOLDED = "only counted in a summary"
"""A caveat without advice, since there is nothing to mend."""

_decode = msgspec.json.Decoder(Card).decode


class SlackSettings(WebSettings, kw_only=True, frozen=True):
    FORMATS = ("gitlab",)

    url: SecretUrl
    compression: Literal["none"] = "none"
    batch: Batch = Batch(max_events=5000, max_bytes=10_000_000, max_wait=1.0)
    concurrency: Count = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        url = URL(self.url)
        if (url.host or "").startswith("hooks.slack") and url.path.startswith(("/triggers/", "/workflows/")):
            raise SettingError("url", "starts a workflow; an incoming webhook's address has /services/ in it")


class _Queue:
    """Lets requests go one at a time, each a second after the last has ended."""

    def __init__(self) -> None:
        self._lock, self._not_before = asyncio.Lock(), 0.0

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        async with self._lock:
            await asyncio.sleep(self._not_before - time.monotonic())
            try:
                yield
            finally:
                self._not_before = time.monotonic() + SECONDS_APART


_queues: WeakValueDictionary[str, _Queue] = WeakValueDictionary()
"""By address, since the limit is the webhook's, however many destinations name it."""


class SlackDestination(WebDestination[SlackSettings]):
    Settings = SlackSettings

    def __init__(self, name: str, settings: SlackSettings) -> None:
        super().__init__(name, settings)
        self._queue = _queues.setdefault(settings.url, _Queue())
        self._notes = [f"{key}: {as_text(value)}" for key, value in settings.add.items()]

    def encode(self, event: Event) -> bytes:
        return msgspec.json.encode(card_of(event))

    def preview(self, event: Event) -> str:
        return _decode(self.record(event).data).line()

    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        body, shown = compose([_decode(record.data) for record in records], self._notes)
        try:
            result = _classify(await self._post(body), records)
        except SendError as error:
            result = _not_about_events(error.result)
        if result.outcome is not Outcome.DELIVERED:
            return result
        # The engine then waits before it fills the next batch, which so takes all that has come.
        result = replace(result, retry_after=SECONDS_APART)
        if len(shown) == len(records):
            return result
        self.warn("folded", len(records) - len(shown))
        folded = replace(result, reason=_FOLDED)
        return [result if n in shown else folded for n in range(len(records))]

    async def probe(self) -> Probe:
        reply = await self._post(b'{"text":""}')
        if reply.status == 400 and reply.text.strip() in _NOTHING_TO_POST:
            return Probe("ok", "Slack knows the webhook; only a message can show that its channel is open")
        result = _classify(reply, [])
        if result.outcome is Outcome.DELIVERED:
            return Probe("unknown", "reachable, but it takes an empty message, which Slack refuses")
        return probe_of_empty_request(result)

    async def _post(self, body: bytes) -> Reply:
        async with self._queue.turn():
            return await self.post(self.settings.url, body, _HEADERS)


def _classify(reply: Reply, records: Sequence[Record]) -> Result:
    word = reply.text.strip()
    if (
        word not in _ADVICE
        and reply.status >= 400
        and (found := unquoted_matches(word, _OWN_TROUBLE, records))
    ):
        word = found[0][0]
    if advice := _ADVICE.get(word):
        return reply.result(Outcome.MISCONFIGURED, advice, sign=FailureKind.UNSEEN)
    # Chat servers that take Slack's webhooks confirm in JSON: Rocket.Chat with `success`, Zulip with `ok`.
    fields = reply.fields()
    posted = word == "ok" or fields.get("success") is True or fields.get("ok") is True
    result = reply.classify_from("Slack", genuine=posted)
    # A 403 in other words than Slack's may be a firewall's answer to the text of one event.
    if result.outcome in (Outcome.DELIVERED, Outcome.SPLIT) or reply.status == 403:
        return result
    if reply.status in (301, 302, 401, 404, 410):
        result = replace(result, advice=_NEW_WEBHOOK)
    return _not_about_events(result)


def _not_about_events(result: Result) -> Result:
    """With any other sign the engine would divide the batch, and each part would be a message later."""
    return replace(result, sign=FailureKind.UNSEEN)
