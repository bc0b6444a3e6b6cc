"""Elasticsearch and OpenSearch, through the bulk API. The target is an index, an alias or a data stream."""

import base64
import hashlib
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from urllib.parse import quote

import msgspec
from yarl import URL

from relay import secrets
from relay.config import PositiveDuration, Secret, SettingError, Text, Url
from relay.destinations.base import Record, ndjson
from relay.destinations.elasticsearch import aws as amazon
from relay.destinations.elasticsearch import template
from relay.destinations.elasticsearch.documents import Documents
from relay.destinations.elasticsearch.replies import CAVEATS, classify_item, own_trouble
from relay.destinations.http_client import MAX_REPLY_BYTES, LoginSettings, Reply, WebDestination, endpoint
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.settings import JSON_FORMATS, EventSize, require_extra
from relay.destinations.signin.aws import AwsSigner
from relay.events import Event

_REQUEST_BYTES = 100_000_000
_MOST_EVENTS = 5000  # The reply has an item for each, and is read only up to MAX_REPLY_BYTES.
_INDEX = re.compile(r'[^-_+A-Z\\/*?"<>|,#:\s][^A-Z\\/*?"<>|,#:\s]*|<.+>')

_encode = msgspec.json.encode


class ElasticsearchSettings(LoginSettings, kw_only=True, frozen=True):
    FORMATS = JSON_FORMATS

    url: Url
    index: Text
    api_key: Secret | None = None
    """As Kibana shows it, encoded, or as `id:key`."""
    aws: amazon.AwsSettings | None = None
    """If given, requests are signed for Amazon OpenSearch."""
    document_ids: bool | None = None
    """By default true, except on OpenSearch Serverless, where only a search collection takes them."""
    timeout: PositiveDuration = 90.0
    """The server itself waits up to a minute for a shard."""
    max_event_bytes: EventSize = 999_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.api_key and self.username:
            raise SettingError("api_key", "give either this or 'username', not both")
        if not _INDEX.fullmatch(self.index):
            raise SettingError(
                "index", "is not an index name: use lower-case letters, digits, '-', '_' and '.'"
            )
        if self.aws:
            require_extra("aws", "botocore")
            by_header = any(name.lower() == "authorization" for name in self.headers)
            if self.api_key or self.username or URL(self.url).user or by_header:
                raise SettingError(
                    "aws", "give either this or a login such as 'api_key' or 'username', not both"
                )
            if not self.aws.region_at(self.url):
                raise SettingError("aws", "needs 'region', since 'url' does not name one")

    @property
    def is_for_elastics_integration(self) -> bool:
        return self.format == "audit_log" and self.index.startswith("logs-gitlab.audit-")

    def warnings(self) -> dict[str, str]:
        found = super().warnings()
        if self.index.startswith("logs-gitlab.") and not self.is_for_elastics_integration:
            found["index"] = (
                f"'{self.index}' belongs to Elastic's own GitLab integration, whose ingest pipeline"
                " breaks these documents: use another name, such as 'logs-gitlab_relay-default'"
            )
        return found


class ElasticsearchDestination(WebDestination[ElasticsearchSettings]):
    Settings = ElasticsearchSettings

    def __init__(self, name: str, settings: ElasticsearchSettings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=amazon.REQUEST_BYTES if settings.aws else _REQUEST_BYTES)
        self.max_events = min(self.max_events, _MOST_EVENTS)
        self._url = endpoint(settings.url, "_bulk")
        for reason in CAVEATS:
            self.warn(reason, 0)  # An alert sees no increase in a counter's first value.
        self._headers = {}
        if key := settings.api_key:
            if ":" in key:
                secrets.remember(key := base64.b64encode(key.encode()).decode())
            self._headers["Authorization"] = f"ApiKey {key}"
        self._signer, self._serverless = None, False
        if aws := settings.aws:
            self._serverless = aws.is_serverless_at(settings.url)
            service, region = "aoss" if self._serverless else "es", aws.region_at(settings.url) or ""
            self._signer = AwsSigner(name, settings, aws, service, region)
        self._with_ids = not self._serverless if settings.document_ids is None else settings.document_ids

    @cached_property
    def _documents(self) -> Documents:
        return Documents(self.formatter, enriched=self.settings.enrich.active)

    def encode(self, event: Event) -> bytes:
        own = {"_id": self._id(event)} if self._with_ids else {}
        action = _encode({"create": {"_index": self.settings.index, **own}})
        document = self.fit(
            event, self.settings.max_event_bytes, lambda line: self._documents.write(event, line)
        )
        return b"%b\n%b" % (action, document)

    def preview(self, event: Event) -> str:
        return super().preview(event).partition("\n")[2]

    async def send(self, records: Sequence[Record]) -> Result | list[Result]:
        reply = await self.post(
            self._url, ndjson(records), self._headers | {"Content-Type": "application/x-ndjson"}
        )
        if reply.status == 200 and len(reply.body) > MAX_REPLY_BYTES and len(records) > 1:
            return reply.result(Outcome.SPLIT)
        if self._signer and (refused := amazon.refusal(reply, records, serverless=self._serverless)):
            self._signer.forget()
            return refused
        if amazon.wants_a_signature(reply):
            return reply.own_trouble("Amazon wants signed requests: set 'aws'")
        fields = reply.fields()
        if reply.status >= 400 and (advice := own_trouble(fields.get("error"), records)):
            outcome = Outcome.RETRY if reply.classify().outcome is Outcome.RETRY else Outcome.MISCONFIGURED
            return reply.result(outcome, advice, sign=FailureKind.BUSY)
        items = fields.get("items")
        listed = items if type(items) is list else []
        result = reply.classify_from("Elasticsearch", genuine=len(listed) == len(records))
        if result.outcome is not Outcome.DELIVERED:
            return result
        results = [classify_item(item, record) for item, record in zip(listed, records, strict=True)]
        if all(each is DELIVERED for each in results):
            return DELIVERED
        for reason, caveat in CAVEATS.items():
            self.warn(reason, results.count(caveat))
        return results

    async def request(
        self,
        method: str,
        url: str | URL,
        headers: Mapping[str, str],
        body: bytes | None = None,
        *,
        own: bool = True,
    ) -> Reply:
        if self._signer is None:
            return await super().request(method, url, headers, body, own=own)
        target = amazon.as_signed(url)
        merged = {name.lower(): value for name, value in (*headers.items(), *self.settings.headers.items())}
        signed = await self._signer.sign(method, str(target), merged, body)
        return await super().request(method, target, signed, body, own=False)

    async def probe(self) -> Probe:
        url = URL(self._url)
        root = url.with_path(url.path.removesuffix("/_bulk").removesuffix(f"/{self.settings.index}") + "/")
        access = await self._probe_access(root)
        if access.verdict == "failed" or self._serverless:
            return access
        try:
            state = await self._index_state(root)
        except ValueError:
            return Probe(access.verdict, f"{access.detail}; cannot read the index's state and mapping")
        index, is_ours = self.settings.index, not self.settings.is_for_elastics_integration
        if obstacle := template.obstacle(state.settings):
            return Probe("failed", f"'{index}' {obstacle}")
        if is_ours and (differences := template.differences(self.settings.format, state.mappings)):
            cure = f"install `relay template {self.name}`, which applies to new indexes"
            return Probe("warning", f"{access.detail}. Searches can miss events, since {differences}: {cure}")
        return Probe(access.verdict, f"{access.detail}. Its state and mapping are fine")

    async def _index_state(self, root: URL) -> template.IndexState:
        """Of the index, or of the one that the first event would create. ValueError if that is unknown."""
        index = self.settings.index
        url = URL(f"{root}{quote(index, safe='')}?flat_settings=true", encoded=True)
        reply = await self.request("GET", url, self._headers)
        if reply.status == 403 and "cluster_block_exception" in reply.text:
            raise SendError(reply.own_trouble("the index or the cluster is blocked: check its blocks"))
        if reply.status != 404:
            return template.write_index(reply.body, index)
        name = template.index_pattern(index).replace("*", "0")
        reply = await self.request("POST", root / "_index_template/_simulate_index" / name, self._headers)
        if reply.status != 200:
            raise ValueError(f"HTTP {reply.status}")
        return msgspec.convert(reply.fields().get("template", {}), template.IndexState)

    async def _probe_access(self, root: URL) -> Probe:
        index = self.settings.index
        if self._signer:  # A policy for a writer allows nothing else, and a collection has no root page.
            reply = await self.post(self._url, b"", {"Content-Type": "application/x-ndjson"})
            return amazon.probe_of_empty_bulk(reply, index, serverless=self._serverless)
        reply = await self.request("GET", root, self._headers)
        if amazon.wants_a_signature(reply):
            return Probe(
                "unknown", "Amazon refuses this unsigned request; set 'aws', unless its policy is by address"
            )
        # A 403 only says that the credential lacks the right to monitor, which it does not need.
        result = reply.classify_from("Elasticsearch", genuine="version" in reply.fields())
        if result.outcome is not Outcome.DELIVERED and reply.status != 403:
            return Probe.failed(result)
        question = _encode({"index": [{"names": [index], "privileges": ["create_doc"]}]})
        headers = self._headers | {"Content-Type": "application/json"}
        reply = await self.request("GET", root / "_security/user/_has_privileges", headers, question)
        match reply.fields().get("has_all_requested"):
            case True:
                return Probe("ok", f"the credential may write to '{index}'")
            case False:
                return Probe("failed", f"the credential lacks the privilege create_doc on '{index}'")
        return Probe("unknown", f"reachable; cannot tell whether the relay may write to '{index}'")

    def _id(self, event: Event) -> str:
        """A 409 counts as delivered, so two events must never share this."""
        event = self.without_look_ups(event)
        own = b"" if self.is_distinct(event) else event.ref.to_bytes(8)
        digest = hashlib.sha256(_encode([event.source, event.type, own]) + event.line).digest()
        return base64.urlsafe_b64encode(digest[:24]).decode()
