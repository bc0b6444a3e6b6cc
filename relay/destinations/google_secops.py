"""Google Security Operations, through the Chronicle API's `logs:import`."""

import base64
import re
import time
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote

import msgspec
from yarl import URL

from relay import import_lock, secrets
from relay.config import FilePath, SettingError, Text, Url
from relay.config.values import Scalar
from relay.destinations.base import Record, json_array
from relay.destinations.http_client import Reply, WebDestination, WebSettings, endpoint
from relay.destinations.outcomes import Outcome, Probe, Result, SendError
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.settings import require_extra
from relay.destinations.signin.calls import SharedCall
from relay.destinations.signin.oauth import AccessToken, BearerToken, Expiring, is_about_the_identity
from relay.destinations.threads import in_own_thread
from relay.events import Event, JsonObject
from relay.events.times import rfc3339

_REQUEST_BYTES = 4_000_000
_LOG_BYTES = 1_000_000
_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
_ASSERTION_SECONDS = 3600
_ABOUT_A_SETTING = re.compile(r"log[ _]?type(?!s/)|forwarder", re.IGNORECASE)
_CHECK_THE_KEY = "check that the key in 'service_account' still exists, and this machine's clock"
_CHECK_THE_ARGUMENTS = (
    "Google does not say which argument is invalid:"
    " check 'log_type', 'forwarder', 'instance', 'namespace', 'labels' and 'api_version'"
)
_NARROW_SCOPE = "ACCESS_TOKEN_SCOPE_INSUFFICIENT"
_ADVICE = {
    401: "Google refuses a new access token: check that the service account is enabled",
    403: "give the service account the permission chronicle.logs.import",
    404: "check 'project', 'region', 'instance' and 'log_type'",
}

_encode = msgspec.json.encode


def _region(text: str) -> str:
    if not re.fullmatch("[a-z][a-z0-9-]*", text):
        raise ValueError(f"'{text}' is not a region such as us, europe or asia-southeast1")
    return text


class _Key(msgspec.Struct, frozen=True):
    client_email: str
    private_key: str
    private_key_id: str | None = None
    token_uri: str = "https://oauth2.googleapis.com/token"


def _read_key(path: Path) -> _Key:
    try:
        key = msgspec.json.decode(path.read_bytes(), type=_Key)
    except (OSError, ValueError):
        other = "for federation, set 'default_credentials: true' and GOOGLE_APPLICATION_CREDENTIALS"
        raise SettingError(
            "service_account", f"is not the JSON key file of a service account; {other}"
        ) from None
    secrets.remember(key.private_key)
    return key


class SecOpsSettings(WebSettings, kw_only=True, frozen=True, dict=True):
    project: Text
    region: Annotated[str, Scalar(_region)]
    instance: Text
    service_account: FilePath | None = None
    default_credentials: bool = False
    """Whether Application Default Credentials are used, for which the metadata service may be asked."""
    impersonate: Text | None = None
    iam_endpoint: Url | None = None
    log_type: Text = "GITLAB"
    forwarder: Text | None = None
    namespace: Text | None = None
    labels: dict[Text, Text] = msgspec.field(default_factory=dict)
    api_version: Literal["v1alpha", "v1beta", "v1"] = "v1alpha"
    endpoint: Url | None = None
    token_url: Url | None = None
    compression: Literal["none", "gzip"] = "gzip"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_extra("google", "google.auth")
        if self.default_credentials:
            require_extra("google", "requests")
            for key in ("service_account", "token_url"):
                if getattr(self, key):
                    raise SettingError(key, "give either this or 'default_credentials', not both")
        elif self.impersonate:
            raise SettingError("impersonate", "needs 'default_credentials: true'")
        else:
            _ = self.key
        if self.impersonate and not re.fullmatch(r"[\w.-]+@[\w.-]+", self.impersonate, re.ASCII):
            raise SettingError("impersonate", "expected the email address of a service account")
        if self.iam_endpoint and not (self.impersonate and URL(self.iam_endpoint).scheme == "https"):
            raise SettingError("iam_endpoint", "needs 'impersonate', and must start with https://")

    @cached_property
    def key(self) -> _Key:
        """Read once, with the configuration, which is loaded again when the file changes."""
        if self.service_account is None:
            raise SettingError("service_account", "is required, unless 'default_credentials' is true")
        return _read_key(self.service_account)


class SecOpsDestination(WebDestination[SecOpsSettings]):
    Settings = SecOpsSettings

    def __init__(self, name: str, settings: SecOpsSettings) -> None:
        super().__init__(name, settings)
        instance = f"projects/{settings.project}/locations/{settings.region}/instances/{settings.instance}"
        path = quote(f"{settings.api_version}/{instance}/logTypes/{settings.log_type}") + "/logs:import"
        base = settings.endpoint or f"https://{settings.region}-chronicle.googleapis.com"
        self._url = base if URL(base).path.endswith("/logs:import") else endpoint(base, path)
        self._source: JsonObject = {}
        if forwarder := settings.forwarder:
            self._source["forwarder"] = (
                forwarder if "/" in forwarder else f"{instance}/forwarders/{forwarder}"
            )
        self._tags: JsonObject = {"environment_namespace": settings.namespace} if settings.namespace else {}
        if settings.labels:
            self._tags["labels"] = {key: {"value": value} for key, value in settings.labels.items()}
        self.limit_batches(request_bytes=_REQUEST_BYTES, envelope=len(self._body([])))
        if settings.default_credentials:
            self._token = BearerToken(
                name, SharedCall(self._default_token, settings.timeout, "no access token")
            )
        else:
            token_url = settings.token_url or settings.key.token_uri
            self._token = AccessToken(self, token_url, self._grant, _CHECK_THE_KEY)

    def encode(self, event: Event) -> bytes:
        created = event.created_ms()
        collected = rfc3339(max(event.received_ms, created + 1))  # Google requires it to be the later.
        log = {
            "data": self.formatter.render(event, _LOG_BYTES),
            "log_entry_time": rfc3339(created),
            # Google may drop a batch that it has seen, so the microseconds tell equal events apart.
            "collection_time": f"{collected[:-1]}{event.ref % 1000:03}Z",
        }
        return _encode(log | self._tags)

    def preview(self, event: Event) -> str:
        return base64.b64decode(msgspec.json.decode(self.record(event).data)["data"]).decode()

    async def send(self, records: Sequence[Record]) -> Result:
        body = self._body(records)
        reply = await self._token.authorize(lambda headers: self.post(self._url, body, headers))
        return _classify(reply, records)

    async def probe(self) -> Probe:
        url = self._url.rpartition("/logTypes/")[0] + "/logTypes?pageSize=1"
        reply = await self._token.authorize(lambda headers: self.request("GET", url, headers))
        valid = "the key is valid"
        if self.settings.default_credentials:
            valid = f"the relay signs in as {self.settings.impersonate or 'its default identity'}"
        if reply.status == 403 and _NARROW_SCOPE not in reply.text:
            return Probe("unknown", f"{valid} but may not list log types; cannot tell whether it may import")
        return Probe.of(_classify(reply, []), f"{valid} and the instance exists")

    def _body(self, records: Sequence[Record]) -> bytes:
        return _encode({"inline_source": {"logs": msgspec.Raw(json_array(records)), **self._source}})

    def _default_token(self) -> Expiring[str]:
        with import_lock.ONE_AT_A_TIME:
            from relay.destinations.signin.google import default_token

        return default_token(self.settings, _SCOPE, self.settings.impersonate, self.settings.iam_endpoint)

    async def _grant(self) -> dict[str, str]:
        assertion = await in_own_thread(lambda: _assertion(self.settings.key))
        secrets.remember(assertion, temporary=True)
        return {"grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer", "assertion": assertion}


def _assertion(key: _Key) -> str:
    with import_lock.ONE_AT_A_TIME:
        from google.auth import crypt, jwt

    try:
        signer = crypt.RSASigner.from_string(key.private_key, key.private_key_id)
    except (ValueError, TypeError):
        reason = "the private key in 'service_account' cannot be read"
        raise SendError(Result(Outcome.MISCONFIGURED, reason, "download a new key file")) from None
    now = int(time.time())
    claims = {"iss": key.client_email, "aud": key.token_uri, "scope": _SCOPE}
    signed: bytes = jwt.encode(signer, {**claims, "iat": now, "exp": now + _ASSERTION_SECONDS})
    return signed.decode()


def _classify(reply: Reply, records: Sequence[Record]) -> Result:
    if reply.status == 400 and unquoted_matches(reply.text, _ABOUT_A_SETTING, records):
        return reply.own_trouble("check 'log_type' and 'forwarder'")
    if reply.status == 400 and "INVALID_ARGUMENT" in reply.text:
        return reply.result(Outcome.SPLIT, _CHECK_THE_ARGUMENTS)
    if is_about_the_identity(reply):
        narrow = "give the virtual machine the access scope cloud-platform"
        return reply.own_trouble(narrow if _NARROW_SCOPE in reply.text else _ADVICE[reply.status])
    if reply.status in _ADVICE:
        return reply.result(Outcome.MISCONFIGURED, _ADVICE[reply.status])
    return reply.classify_from("Google SecOps")
