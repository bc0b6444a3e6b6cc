"""Reads a store's errors, and what they prove about an object that may be there already."""

import base64
import re
from collections.abc import Mapping

from relay.destinations.replies import Reply

NOT_IMPLEMENTED = "the store lacks a feature: check 'headers'; for encryption, give the store a KMS"
_CODE = re.compile(r"<Code>(\w+)</Code>")
_PROTECTED = ("RetentionPolicyNotMet", "ObjectUnderActiveHold")  # Google's. Only an object can be.
_NOT_ABOUT_THE_KEY = (
    *("SignatureDoesNotMatch", "InvalidAccessKeyId", "RequestTimeTooSkewed", "ExpiredToken", "InvalidToken"),
    *("OperationAborted", "ConditionalRequestConflict"),
)


def error_code(reply: Reply) -> str:
    found = _CODE.search(reply.text) if reply.status >= 300 else None
    return found[1] if found else ""


def may_be_an_overwrite(reply: Reply) -> bool:
    """Whether the store might have taken this PUT under another key."""
    if reply.status == 400:
        return "WORM" in reply.text
    return reply.status in (403, 405, 409, 412) and error_code(reply) not in _NOT_ABOUT_THE_KEY


def says_it_exists(reply: Reply, sent: Mapping[str, str]) -> bool:
    """Whether the refusal of a PUT with the headers `sent`, in lower case, can have no other cause."""
    conditions = {name: value for name, value in sent.items() if name.startswith("if-") or "-if-" in name}
    if reply.status == 412 and error_code(reply) == "PreconditionFailed":
        return conditions in ({"if-none-match": "*"}, {"x-goog-if-generation-match": "0"})
    return error_code(reply) in _PROTECTED


def shows_object(head: Reply, body: bytes, md5: str) -> bool | None:
    """Whether the reply to a HEAD shows this object. None if it does not tell, as to a mere writer."""
    if head.status == 404:
        return False
    if head.status != 200 or "ETag" not in head.headers:
        return None
    # With some kinds of encryption the ETag is not the MD5.
    same_size = head.headers.get("Content-Length") == str(len(body))
    return same_size or head.headers["ETag"].strip('"') == base64.b64decode(md5).hex()
