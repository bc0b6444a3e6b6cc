"""A bucket as the storage of an archive: listing, reading, and creating a digest only once."""

import asyncio
import base64
import hashlib
import re
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from typing import NamedTuple
from urllib.parse import quote, unquote_plus
from xml.etree import ElementTree

from relay.destinations.outcomes import Outcome, SendError
from relay.destinations.replies import MAX_REPLY_BYTES, Reply
from relay.destinations.s3.replies import NOT_IMPLEMENTED, error_code, may_be_an_overwrite
from relay.events.times import parse_ms
from relay.seal.storage import Item, Storage, StorageError, UnreadableError, Version

_TRIES = 3
_FIRST_RETRY_SECONDS = 0.2
_FOR_READING = (
    "x-amz-server-side-encryption-customer-",
    "x-amz-request-payer",
    "x-amz-expected-bucket-owner",
)
_ADVICE = {
    "AccessDenied": "allow s3:ListBucket, and s3:GetObject and s3:PutObject on the prefix",
    "InvalidObjectState": "restore it from its storage class first",
    "NotImplemented": NOT_IMPLEMENTED,
}

_NO_LISTING = "the reply is not a listing of S3"


class _Listing(NamedTuple):
    query: str
    root: str
    entry: str
    markers: dict[str, str]
    """The parameters that ask for the next page, and the elements that give their values."""


_OBJECTS = _Listing(
    "list-type=2", "ListBucketResult", "Contents", {"continuation-token": "NextContinuationToken"}
)
_VERSIONS = _Listing(
    "versions=",
    "ListVersionsResult",
    "Version",
    {"key-marker": "NextKeyMarker", "version-id-marker": "NextVersionIdMarker"},
)

Request = Callable[[str, str, dict[str, str], bytes | None], Awaitable[Reply]]
"""Signs and sends. It takes the method, what follows the bucket in the URL, the headers and the body."""


def content_md5(body: bytes) -> str:
    return base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()


class Bucket(Storage):
    def __init__(
        self,
        location: str,
        prefix: str,
        headers: Mapping[str, str],
        request: Request,
        endpoint: str | None = None,
    ) -> None:
        """`prefix` is empty or ends in `/`. The names of `headers` are in lower case. `endpoint` is shown."""
        self._endpoint = endpoint
        self.location, self._prefix, self._request = location, prefix, request
        self._to_read = {name: value for name, value in headers.items() if name.startswith(_FOR_READING)}
        # A digest in a cold storage class could not be read back.
        self._to_write = {
            name: value for name, value in headers.items() if not name.endswith("storage-class")
        }
        self._condition = {"if-none-match": "*"}
        self._condition_tried = False

    async def items(self, folder: str = "") -> AsyncIterator[Item]:
        async for name, entry in self._entries(_OBJECTS, folder):
            if not (size := entry.findtext("{*}Size") or "").isdecimal():
                raise StorageError(f"cannot list {self.location}: {_NO_LISTING}")
            if int(size) or name[-1:] not in ("", "/"):  # Consoles make an empty object for each folder.
                yield Item(name, int(size), parse_ms(entry.findtext("{*}LastModified")) or 0)

    async def earlier_versions(self) -> AsyncIterator[Version]:
        bucket = self.location.split("/")[2]
        aws = ["aws", "--endpoint-url", self._endpoint] if self._endpoint else ["aws"]
        async for name, entry in self._entries(_VERSIONS, ""):
            if entry.findtext("{*}IsLatest") == "false" and (version := entry.findtext("{*}VersionId")):
                key, path = self._prefix + name, f"{self._path(name)}?versionId={quote(version, safe='')}"
                words = ["--bucket", bucket, "--key", key]
                words += ["--copy-source", f"{bucket}/{key}?versionId={version}"]
                command = shlex.join([*aws, "s3api", "copy-object", *words])
                yield Version(name, version, partial(self._copy, name, path), command)

    async def copy(self, name: str, most: int, take: Callable[[bytes], object]) -> int | None:
        return await self._copy(name, self._path(name), most, take)

    async def _copy(self, name: str, path: str, most: int, take: Callable[[bytes], object]) -> int | None:
        """In ranges, since a reply is held in memory."""
        done = 0
        while True:
            end = max(min(done + MAX_REPLY_BYTES, most), done + 1)
            reply = await self._ask("GET", path, self._to_read | {"range": f"bytes={done}-{end - 1}"})
            if reply.status == 404 and error_code(reply) in ("NoSuchKey", ""):
                return None
            if reply.status == 416:
                return done
            if reply.status == 200 and not done and len(reply.body) <= MAX_REPLY_BYTES:
                take(reply.body[:most])
                return len(reply.body)
            span = re.fullmatch(rf"bytes {done}-\d+/(\d{{1,18}})", reply.headers.get("Content-Range", ""))
            if reply.status != 206 or span is None or not reply.body:
                raise UnreadableError(_failure(f"read {name}", reply))
            take(reply.body[: most - done])
            done += len(reply.body)
            if done >= min(most, size := int(span[1])):
                return size

    async def create(self, name: str, data: bytes) -> bool:
        reply = await self._put(name, data, self._condition)
        if reply.status == 501 and self._condition:
            reply = await self._put(name, data, {})
            if reply.status != 501:  # Else the store lacks something other than conditions.
                self._condition, self.ignores_conditions = {}, True
        if not _is_stored(reply):
            # The name may be taken by this very digest, if the reply to an earlier try was lost.
            taken = reply.status == 409 or may_be_an_overwrite(reply)
            if taken and (found := await self.read(name, len(data))) is not None:
                return found == data
            if reply.status == 409:
                return False
            raise StorageError(_failure(f"write {name}", reply))
        if self._condition and not self._condition_tried:
            # Some stores ignore the header. Sending the same bytes again shows that, and harms nothing.
            self._condition_tried = True
            self.ignores_conditions = _is_stored(await self._put(name, data, self._condition))
        return True

    async def _put(self, name: str, data: bytes, condition: dict[str, str]) -> Reply:
        own = {"content-type": "text/plain; charset=utf-8", "content-md5": content_md5(data)}
        return await self._ask("PUT", self._path(name), self._to_write | condition | own, data)

    def _path(self, name: str) -> str:
        return f"/{quote(self._prefix + name)}"

    async def _ask(self, method: str, rest: str, headers: dict[str, str], body: bytes | None = None) -> Reply:
        """A long verification must outlast a store's passing errors."""
        tries = 0
        while True:
            try:
                reply = await self._request(method, rest, dict(headers), body)
                result = reply.classify()
                if result.outcome is not Outcome.RETRY:
                    return reply
            except SendError as error:
                result = error.result
            if result.outcome is not Outcome.RETRY:
                raise StorageError(f"cannot reach {self.location}: {result.cause}; {result.advice}")
            if (tries := tries + 1) == _TRIES:
                raise StorageError(f"cannot reach {self.location}: {result.reason}")
            await asyncio.sleep(_FIRST_RETRY_SECONDS * 4 ** (tries - 1))

    async def _entries(self, kind: _Listing, folder: str) -> AsyncIterator[tuple[str, ElementTree.Element]]:
        """Each with its name, over all the pages."""
        headers = {name: value for name, value in self._to_read.items() if "encryption" not in name}
        query, more = f"encoding-type=url&{kind.query}&prefix={quote(self._prefix + folder, safe='')}", ""
        while True:
            reply = await self._ask("GET", f"?{more}{query}", headers)
            if reply.status != 200:
                raise StorageError(_failure(f"list {self.location}", reply))
            try:
                if b"<!DOCTYPE" in reply.body or b"\0" in reply.body:  # Entities can grow without bound.
                    raise ValueError
                root = ElementTree.fromstring(reply.body)
                markers = {
                    key: text for key, tag in kind.markers.items() if (text := root.findtext("{*}" + tag))
                }
                cut = root.findtext("{*}IsTruncated") == "true"
                if root.tag.rpartition("}")[2] != kind.root or (cut and not markers):
                    raise ValueError
            except (ElementTree.ParseError, ValueError):
                raise StorageError(f"cannot list {self.location}: {_NO_LISTING}") from None
            decode = unquote_plus if root.findtext("{*}EncodingType") == "url" else str
            for entry in root.iterfind("{*}" + kind.entry):
                yield decode(entry.findtext("{*}Key") or "").removeprefix(self._prefix), entry
            if not cut:
                return
            if "key-marker" in markers:
                markers["key-marker"] = decode(markers["key-marker"])
            earlier, more = more, "".join(f"{key}={quote(text, safe='')}&" for key, text in markers.items())
            if more == earlier:
                raise StorageError(f"cannot list {self.location}: the listing does not move on")


def _is_stored(reply: Reply) -> bool:
    return 200 <= reply.status < 300 and not reply.body.strip()


def _failure(action: str, reply: Reply) -> str:
    code = error_code(reply)
    cause = f"cannot {action}: HTTP {reply.status} {code}".rstrip()
    return f"{cause}; {_ADVICE[code]}" if code in _ADVICE else cause
