"""What differs on Amazon OpenSearch: signed requests, and the replies of the gateway that checks them."""

import re
from collections.abc import Sequence
from urllib.parse import quote

from yarl import URL

from relay.config import Secret, Section, Text
from relay.destinations.base import Record
from relay.destinations.outcomes import Probe, Result
from relay.destinations.quoted_text import unquoted_matches
from relay.destinations.replies import Reply
from relay.destinations.signin.aws import ambient_region, check_login

REQUEST_BYTES = 10 * 1024 * 1024
"""What the smaller instance types take."""

_HOST = re.compile(r"\.(?:([a-z0-9-]+)\.(es|aoss)\.amazonaws\.[a-z.]+|(aos|aoss)\.([a-z0-9-]+)\.on\.aws)$")
_ABOUT_THE_SIGNATURE = (
    (re.compile("Signature (expired|not yet current)"), "check this machine's clock"),
    (re.compile("Credential should be scoped"), "check 'aws.region' and 'aws.serverless'"),
    (
        re.compile("security token included in the request is"),
        "the AWS credentials are unknown or have expired",
    ),
    (
        re.compile("signature we calculated does not match|Authorization header requires"),
        "check the secret access key, and that no proxy changes the request or its host",
    ),
)
_DOMAIN_RIGHTS = (
    "allow es:ESHttpPost in the domain's access policy;"
    " with fine-grained access control, also map the IAM role to one that may write to 'index'"
)
_COLLECTION_RIGHTS = (
    "allow aoss:APIAccessAll in IAM, and aoss:WriteDocument, aoss:CreateIndex and aoss:UpdateIndex"
    " in a data access policy; check the network policy and 'aws.region' too"
)


class AwsSettings(Section, kw_only=True, frozen=True):
    region: Text | None = None
    serverless: bool | None = None
    access_key_id: Text | None = None
    secret_access_key: Secret | None = None
    session_token: Secret | None = None
    instance_role: bool = False
    """Whether the platform's metadata service may be asked for credentials."""
    role_arn: Text | None = None
    external_id: Text | None = None

    def __post_init__(self) -> None:
        check_login(self)

    def region_at(self, url: str) -> str | None:
        found = _HOST.search(URL(url).host or "")
        return self.region or (found[1] or found[4] if found else ambient_region())

    def is_serverless_at(self, url: str) -> bool:
        found = _HOST.search(URL(url).host or "")
        return bool(found and "aoss" in found.groups()) if self.serverless is None else self.serverless


def as_signed(url: str | URL) -> URL:
    """With the query escaped as Signature Version 4 has it, since the signer takes it as it stands."""
    target = URL(url)
    query = "&".join(f"{quote(key, safe='')}={quote(value, safe='')}" for key, value in target.query.items())
    return URL(f"{target.with_query(None).with_fragment(None)}{'?' if query else ''}{query}", encoded=True)


def refusal(reply: Reply, records: Sequence[Record], *, serverless: bool) -> Result | None:
    """For a reply about who the relay is. A web firewall's 403 is not one: it may be about an event."""
    if reply.status not in (400, 401, 403):
        return None
    fields = reply.fields()
    message = str(fields.get("message") or fields.get("Message") or "")
    for pattern, advice in _ABOUT_THE_SIGNATURE:
        if unquoted_matches(message, pattern, records):
            return reply.own_trouble(advice)
    if reply.status != 400 and ("not authorized" in message or type(fields.get("error")) is dict):
        return reply.own_trouble(_COLLECTION_RIGHTS if serverless else _DOMAIN_RIGHTS)
    return None


def wants_a_signature(reply: Reply) -> bool:
    return reply.status == 403 and str(reply.fields().get("Message")).startswith("User: anonymous is not")


def probe_of_empty_bulk(reply: Reply, index: str, *, serverless: bool) -> Probe:
    """The gateway checks the signature and the policy first. Only then does OpenSearch miss the body."""
    if result := refusal(reply, [], serverless=serverless):
        return Probe.failed(result)
    if reply.status == 400 and type(reply.fields().get("error")) is dict:
        return Probe(
            "ok", f"Amazon accepts the signature; only an event can show that it may write to '{index}'"
        )
    return Probe.of_empty_request(reply.classify_from("OpenSearch", genuine="items" in reply.fields()))
