"""An archive in Amazon S3 or a compatible store: gzip NDJSON objects, by date."""

import re
import time
import uuid
from collections.abc import Sequence
from functools import cached_property
from typing import Literal
from urllib.parse import quote

from msgspec.structs import replace
from yarl import URL

from relay import import_lock
from relay.config import Batch, Count, PositiveDuration, Secret, SettingError, Text, Url
from relay.destinations.base import Record
from relay.destinations.http_client import Reply, WebDestination, WebSettings, endpoint
from relay.destinations.objects import MOST_OBJECT_BYTES, Object, Sealing
from relay.destinations.outcomes import DELIVERED, FailureKind, Outcome, Probe, Result, SendError
from relay.destinations.s3.bucket import Bucket, content_md5
from relay.destinations.s3.replies import (
    NOT_IMPLEMENTED,
    error_code,
    may_be_an_overwrite,
    says_it_exists,
    shows_object,
)
from relay.destinations.settings import JSON_FORMATS, require_extra
from relay.destinations.signin.aws import AwsSigner, ambient_region, check_login
from relay.destinations.threads import in_own_thread
from relay.seal.layout import SUFFIX
from relay.seal.settings import Seal, feeds
from relay.store import Store

_LONGEST_PREFIX_BYTES = 900
_IN_DOUBT = Result(Outcome.RETRY, "the object may be there already")
_REMEMBER_SECONDS = 3600
_PASSING = ("RequestTimeout", "BadDigest", "IncompleteBody", "OperationAborted", "ConditionalRequestConflict")
_EXPIRED = ("ExpiredToken", "TokenRefreshRequired", "InvalidToken", "InvalidAccessKeyId")
_ADVICE = {
    "AccessDenied": "allow s3:PutObject on the bucket and prefix",
    "NotImplemented": NOT_IMPLEMENTED,
    "NoSuchBucket": "check 'bucket'",
    "RequestTimeTooSkewed": "check this machine's clock",
    "SignatureDoesNotMatch": "check 'secret_access_key'",
    **dict.fromkeys(("PermanentRedirect", "AuthorizationHeaderMalformed"), "check 'region'"),
    **dict.fromkeys(_EXPIRED, "the AWS credentials are unknown or have expired"),
}


class S3Settings(WebSettings, kw_only=True, frozen=True):
    FORMATS = JSON_FORMATS

    bucket: Text
    prefix: str = ""
    region: Text | None = None
    endpoint: Url | None = None
    addressing: Literal["auto", "path", "virtual"] = "auto"
    access_key_id: Text | None = None
    secret_access_key: Secret | None = None
    session_token: Secret | None = None
    instance_role: bool = False
    """Whether the platform's metadata service may be asked for credentials."""
    role_arn: Text | None = None
    external_id: Text | None = None
    compression: Literal["gzip"] = "gzip"
    batch: Batch = Batch(max_events=50_000, max_bytes=32_000_000, max_wait=60.0)
    timeout: PositiveDuration = 120.0
    concurrency: Count = 2
    seal: Seal | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_extra("s3", "botocore")
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", self.bucket, re.ASCII):
            raise SettingError("bucket", "expected the bucket's name alone; a folder goes in 'prefix'")
        if {".", ".."} & set(self.prefix.split("/")) or len(self.prefix.encode()) > _LONGEST_PREFIX_BYTES:
            raise SettingError("prefix", f"cannot hold '.' or '..', or exceed {_LONGEST_PREFIX_BYTES} bytes")
        if self.seal and "content-encoding" in map(str.lower, self.headers):
            raise SettingError("headers", "Content-Encoding lets a reader get other bytes than were sealed")
        check_login(self)

    def feeds(self) -> dict[str, str]:
        return feeds(self.seal)


class S3Destination(WebDestination[S3Settings]):
    """botocore finds the credentials and signs. The relay's own client sends, so no chunked checksums.

    Some stores mishandle those. Each upload has `Content-MD5` instead, which Object Lock requires.
    """

    Settings = S3Settings
    KEEPS_BATCHES = True  # Only the same batch has the same key, and so overwrites.

    def __init__(self, name: str, settings: S3Settings) -> None:
        super().__init__(name, settings)
        self.limit_batches(request_bytes=MOST_OBJECT_BYTES)
        self._region = settings.region or ambient_region() or "us-east-1"
        self._headers = {name.lower(): value for name, value in settings.headers.items()}
        self._prefix = "".join(f"{part}/" for part in settings.prefix.split("/") if part)
        self._signer = AwsSigner(name, settings, settings, "s3", self._region)
        self._written: dict[str, float] = {}
        """When each stored object of an unfinished batch was written. A retry leaves those out."""
        host = f" at {URL(settings.endpoint).host_port_subcomponent}" if settings.endpoint else ""
        location = f"s3://{settings.bucket}/{self._prefix}{host}"
        origin = str(URL(settings.endpoint).origin()) if settings.endpoint else None
        self.storage = Bucket(location, self._prefix, self._headers, self._for_storage, origin)
        self._sealing = Sealing(name, settings.seal, self.storage, settings)

    def start(self, store: Store) -> None:
        self._sealing.start(store)

    def retire(self) -> None:
        super().retire()
        self._sealing.retire()

    async def close(self) -> None:
        try:
            await self._sealing.close()
        finally:
            await super().close()

    async def _for_storage(
        self, method: str, rest: str, headers: dict[str, str], body: bytes | None
    ) -> Reply:
        reply = await self._signed(method, rest, headers, body)
        self._classify(reply, genuine=True)  # An idle seal must notice rotated credentials too.
        return reply

    @cached_property
    def _bucket_url(self) -> str:
        return _bucket_url(self.settings, self._region)

    async def send(self, records: Sequence[Record]) -> Result:
        """One result for all the days of a batch, so that a retry writes the same objects again."""
        try:
            result = await self._put_all(records)
        except SendError as error:
            result = error.result
        if result.outcome in (Outcome.DELIVERED, Outcome.SPLIT) or result.sign is FailureKind.TIMEOUT:
            return result
        return replace(result, sign=FailureKind.UNSEEN)  # A store does not read the events.

    async def _put_all(self, records: Sequence[Record]) -> Result:
        objects = await self._sealing.objects(records)
        recent = time.monotonic() - _REMEMBER_SECONDS
        self._written = {key: when for key, when in self._written.items() if when > recent}
        for one in objects:
            if one.name not in self._written:
                if (result := await self._put(one)) is not DELIVERED:
                    return result
                self._written[one.name] = time.monotonic()
        for one in objects:
            self._written.pop(one.name, None)
        return DELIVERED

    async def _put(self, one: Object) -> Result:
        """A write-once bucket refuses the retry after a lost reply, often just as it refuses a missing right.

        Nothing here rests on remembering that attempt, since it may have been another process's.
        """
        md5 = await in_own_thread(lambda: content_md5(one.body))
        headers = {"content-type": "application/gzip", **self._headers, "content-md5": md5}
        second = one._replace(name=f"{one.name.removesuffix(SUFFIX)}-{uuid.uuid4().hex[:8]}{SUFFIX}")

        async def under_its_name() -> Result:
            reply = await self._signed("PUT", self._path(one.name), headers, one.body)
            if not may_be_an_overwrite(reply):
                return self._classify(reply, genuine=not reply.body.strip())
            found = shows_object(await self._signed("HEAD", self._path(one.name), {}), one.body, md5)
            # The key is a hash of the events, so that object holds them.
            return DELIVERED if found or (found is None and says_it_exists(reply, headers)) else _IN_DOUBT

        async def under_a_second_name() -> Result:
            reply = await self._signed("PUT", self._path(second.name), headers, one.body)
            if 200 <= reply.status < 300:
                self.warn("second_name", one.events)
            return self._classify(reply, genuine=not reply.body.strip())

        if (result := await self._sealing.write(one, under_its_name)) is not _IN_DOUBT:
            return result
        # Only a write can tell the two apart now. At worst it makes a copy.
        return await self._sealing.write(second, under_a_second_name)

    def _path(self, key: str) -> str:
        return f"/{quote(self._prefix + key)}"

    async def probe(self) -> Probe:
        return await self._sealing.probe(await self._probe_listing())

    async def _probe_listing(self) -> Probe:
        """A listing, since the errors of HeadBucket do not tell a wrong key from a missing right."""
        reply = await self._signed(
            "GET", f"?list-type=2&max-keys=1&prefix={quote(self._prefix, safe='')}", {}
        )
        if error_code(reply) == "AccessDenied":
            return Probe(
                "unknown", "the credentials may not list the bucket; cannot tell whether they may write"
            )
        result = self._classify(reply, genuine="ListBucketResult" in reply.text)
        return Probe.of(
            result, "the credentials can list the bucket; only an object can show that they may write"
        )

    async def _signed(
        self, method: str, rest: str, headers: dict[str, str], body: bytes | None = None
    ) -> Reply:
        url = URL(await in_own_thread(lambda: self._bucket_url) + rest, encoded=True)
        signed = await self._signer.sign(method, str(url), headers, body)
        return await self.request(method, url, signed, body, own=False)

    def _classify(self, reply: Reply, *, genuine: bool) -> Result:
        code, result = error_code(reply), reply.classify_from("S3", genuine=genuine)
        if code in _EXPIRED or reply.status in (401, 403):
            self._signer.forget()
        if code in _PASSING:
            return reply.result(Outcome.RETRY, "the upload was interrupted; the relay keeps trying")
        if code == "EntityTooLarge":
            return reply.result(Outcome.SPLIT)
        # A store does not read the events, so its 400 is never about one of them.
        if code in _ADVICE or reply.status in (400, 422):
            return reply.result(
                Outcome.MISCONFIGURED,
                _ADVICE.get(code) or result.advice or "check the destination's settings",
            )
        return result


def _domain(region: str) -> str:
    with import_lock.ONE_AT_A_TIME:
        from botocore.loaders import Loader

    for partition in Loader().load_data("partitions")["partitions"]:
        if region in partition["regions"] or re.match(partition["regionRegex"], region):
            return str(partition["outputs"]["dnsSuffix"])
    return "amazonaws.com"


def _bucket_url(settings: S3Settings, region: str) -> str:
    url, bucket = (
        URL(settings.endpoint or f"https://s3.{region}.{_domain(region)}").with_query(None),
        settings.bucket,
    )
    if (url.host or "").startswith(f"{bucket}.s3"):
        return str(url).rstrip("/")
    # A dot in the name would not match the wildcard in Amazon's certificate.
    usual = settings.endpoint is None and re.fullmatch("[a-z0-9-]+", bucket)
    if settings.addressing == "virtual" or (settings.addressing == "auto" and usual):
        return str(url.with_host(f"{bucket}.{url.host}")).rstrip("/")
    return endpoint(str(url), bucket)
