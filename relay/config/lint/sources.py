"""A source's `api` that costs more, or checks less, than it seems to."""

import ipaddress
from collections.abc import Iterator
from urllib.parse import urlsplit

from relay.config.lint import LintWarning
from relay.config.schema import Source


def warnings_about_source(where: str, source: Source) -> Iterator[LintWarning]:
    if (api := source.api) is None:
        return
    url = urlsplit(api.url)
    if url.scheme == "http" and not _is_local(url.hostname or ""):
        yield f"{where}.api.url", "the token would travel unencrypted; start the address with https://"
    if url.hostname == "gitlab.com" and api.group is None:
        yield f"{where}.api", "GitLab.com has no audit events of the instance for you; set 'group'"
    if api.canary and not source.streams:
        yield f"{where}.api.canary", "a canary tests the stream, which needs 'tokens'; add them, or delete it"


def _is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
