"""Microsoft Sentinel, through Azure Monitor's Logs Ingestion API. deploy/sentinel declares the columns."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal
from urllib.parse import quote, quote_plus

import msgspec
from yarl import URL

from relay import import_lock, secrets
from relay.config import Secret, SettingError, Text, Url
from relay.destinations.base import Record, as_text
from relay.destinations.http_client import WebSettings, endpoint
from relay.destinations.outcomes import Outcome, Probe, Result
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.settings import JSON_FORMATS, require_extra
from relay.destinations.signin.calls import SharedCall
from relay.destinations.signin.oauth import AccessToken, BearerToken, Expiring, is_about_the_identity
from relay.destinations.time_window import HOUR_MS, TimedDestination, stamped_array
from relay.events import Event, JsonObject, as_streamed
from relay.events.shortening import clip
from relay.events.times import rfc3339

_CLOUDS = {
    "public": ("https://login.microsoftonline.com", "https://monitor.azure.com/.default"),
    "us_government": ("https://login.microsoftonline.us", "https://monitor.azure.us/.default"),
    "china": ("https://login.chinacloudapi.cn", "https://monitor.azure.cn/.default"),
}
_REQUEST_BYTES = 1_000_000
_FIELD_BYTES = 64_000
_COLUMN_BYTES = 8000
_HEAD = b'{"TimeGenerated":"%b",'
_COLUMNS = {
    "id": "EventId",  # Azure reserves `id`.
    "author_id": "AuthorId",
    "author_name": "AuthorName",
    "ip_address": "IpAddress",
    "entity_id": "EntityId",
    "entity_type": "EntityType",
    "entity_path": "EntityPath",
    "target_id": "TargetId",
    "target_type": "TargetType",
    "target_details": "TargetDetails",
}
_UNKNOWN_STREAM = re.compile("InvalidStream")
_ADVICE = {
    401: "check that 'cloud' is the one that 'endpoint' is in",
    403: "give the application or identity the role Monitoring Metrics Publisher on the rule",
    404: "check 'endpoint', and that 'rule' is the rule's immutable id",
}


class SentinelSettings(WebSettings, kw_only=True, frozen=True):
    FORMATS = JSON_FORMATS

    endpoint: Url
    rule: Text
    stream: Text = "Custom-GitLabAudit_CL"
    identity: Literal["managed", "workload"] | None = None
    """In place of `client_secret`. With `managed`, the platform's metadata service is asked."""
    tenant_id: Text | None = None
    client_id: Text | None = None
    client_secret: Secret | None = None
    # Not a FilePath: the platform replaces it often, which is no reason to reload.
    token_file: Path | None = None
    """The file with the federated token, for `identity: workload`."""
    cloud: Literal["public", "us_government", "china"] = "public"
    authority: Url | None = None
    scope: Text | None = None
    compression: Literal["none", "gzip"] = "gzip"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.rule.startswith("dcr-"):
            raise SettingError("rule", "expected the rule's immutable id, which starts with 'dcr-'")
        if self.token_file and self.identity != "workload":
            raise SettingError("token_file", "needs 'identity: workload'")
        if self.identity is None:
            for key in ("tenant_id", "client_id", "client_secret"):
                if getattr(self, key) is None:
                    raise SettingError(key, "is required, unless 'identity' is managed or workload")
            secrets.remember(quote_plus(self.client_secret or ""))
            return
        require_extra("azure", "azure.identity")
        if self.client_secret:
            raise SettingError("client_secret", "give either this or 'identity', not both")
        if self.identity == "workload" and self.authority and URL(self.authority).scheme != "https":
            raise SettingError("authority", "must start with https:// for a workload identity")

    def warnings(self) -> dict[str, str]:
        unused = [
            key for key in ("tenant_id", "authority") if self.identity == "managed" and getattr(self, key)
        ]
        return super().warnings() | dict.fromkeys(unused, "has no effect with a managed identity: remove it")


class SentinelDestination(TimedDestination[SentinelSettings]):
    Settings = SentinelSettings
    past_ms, future_ms = 47 * HOUR_MS, 23 * HOUR_MS  # Azure allows 48 hours and 24.

    def __init__(self, name: str, settings: SentinelSettings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=_REQUEST_BYTES, envelope=1, per_event=len(_HEAD) + len(rfc3339(0)))
        path = f"dataCollectionRules/{quote(settings.rule)}/streams/{quote(settings.stream)}"
        url = URL(endpoint(settings.endpoint, path))
        self._url = str(url.with_query({"api-version": "2023-01-01", **url.query}))
        authority, scope = _CLOUDS[settings.cloud]
        self._scope = settings.scope or scope
        self._authority = settings.authority or authority
        if settings.identity:
            self._token = BearerToken(
                name, SharedCall(self._identity_token, settings.timeout, "no access token")
            )
        else:
            token_url = endpoint(self._authority, f"{quote(settings.tenant_id or '')}/oauth2/v2.0/token")
            advice = "check 'tenant_id', 'client_id' and 'cloud', and whether 'client_secret' has expired"
            self._token = AccessToken(self, token_url, self._grant, advice)

    def encode(self, event: Event) -> bytes:
        fields = as_streamed(event.fields())
        row: JsonObject = {
            "EventTime": rfc3339(event.created_ms()),
            "EventType": clip(event.type, _COLUMN_BYTES),
            "SourceName": event.source,
        }
        for key, column in _COLUMNS.items():
            if (value := fields.get(key)) is not None:
                row[column] = clip(as_text(value), _COLUMN_BYTES)
        row["AuditEvent"] = msgspec.Raw(self.formatter.render(event, _FIELD_BYTES))
        return msgspec.json.encode(row)

    async def send_at(self, records: Sequence[Record], times: list[int]) -> Result:
        body = stamped_array(_HEAD, [rfc3339(time).encode() for time in times], records)
        reply = await self._token.authorize(lambda headers: self.post(self._url, body, headers))
        if reply.status == 400 and unquoted_matches(reply.text, _UNKNOWN_STREAM, records):
            return reply.own_trouble("check that the rule declares 'stream'")
        if is_about_the_identity(reply):
            return reply.own_trouble(_ADVICE[reply.status])
        if reply.status in _ADVICE:
            return reply.result(Outcome.MISCONFIGURED, _ADVICE[reply.status])
        return reply.classify_from("Azure Monitor")

    async def probe(self) -> Probe:
        who = f"{self.settings.identity} identity" if self.settings.identity else "application"
        return Probe.of(await self.send_at([], []), f"the {who} may write to the rule")

    def _identity_token(self) -> Expiring[str]:
        with import_lock.ONE_AT_A_TIME:
            from relay.destinations.signin.azure import managed_token, workload_token

        settings = self.settings
        if settings.identity == "managed":
            return managed_token(settings, self._scope, settings.client_id)
        authority = re.sub("/[^/]+/oauth2/v2.0/token$", "", self._authority)
        identity = settings.tenant_id, settings.client_id, settings.token_file
        return workload_token(settings, self._scope, authority, *identity)

    async def _grant(self) -> dict[str, str]:
        return {
            "grant_type": "client_credentials",
            "client_id": self.settings.client_id or "",
            "client_secret": self.settings.client_secret or "",
            "scope": self._scope,
        }
