"""`relay send`."""

import asyncio
import hashlib
import re
import shlex
import ssl
from functools import partial
from pathlib import Path
from typing import BinaryIO

import aiohttp
import click
import msgspec
from yarl import URL

from relay.cli.context import Failure, command_line, config_option, load, say
from relay.cli.options import addresses
from relay.cli.options.event_files import name_of, unpacked
from relay.cli.options.sources import choose_source, source_option, type_option
from relay.cli.samples import sample_events
from relay.config.load import Needs
from relay.config.tls import ClientTls
from relay.config.values import parse_duration
from relay.events.decode import Decoded, decode
from relay.ingress.server import TOKEN_HEADER, TYPE_HEADER
from relay.network.errors import NetworkError
from relay.network.http import HttpClient, Trust

_GITLAB_TIMEOUT_SECONDS = 8
_WAIT_SECONDS = 90.0
"""Longer than any destination waits by default to fill a batch."""


@click.command()
@config_option
@click.argument("files", type=click.File("rb"), nargs=-1, metavar="[FILE]...")
@source_option
@type_option
@click.option("--url", metavar="URL", help="Where to post. [default: the running ingress]")
@click.option("--to", metavar="NAME", help="Send to this destination alone, past the ingress and the routes.")
@click.option(
    "--wait",
    type=parse_duration,
    metavar="DURATION",
    help="With --to: how long to wait for it. [default: 90s]",
)
def send(
    path: Path,
    files: tuple[BinaryIO, ...],
    source: str | None,
    event_type: str | None,
    url: str | None,
    to: str | None = None,
    wait: float | None = None,
) -> None:
    """Post each FILE as GitLab would, or else some sample events.

    The samples have the field `relay_test: true`. A FILE is sent as it is.
    """
    if to is not None and url:
        raise click.UsageError("--to does not use the ingress, so it takes no --url")
    if to is None and wait is not None:
        raise click.UsageError("--wait is for --to")
    bodies = [(name_of(file), file.read()) for file in files]
    bodies = bodies or [(event["event_type"], msgspec.json.encode(event)) for event in sample_events()]
    if to is None:
        succeeded = _post(path, source, bodies, event_type, url)
    else:
        from relay.cli.send_to import send_to

        events = [event for label, body in bodies for event in _events(label, body, event_type)]
        if not events:
            raise Failure("there is no event to send")
        what = shlex.join(map(name_of, files)) or "the samples"
        succeeded = send_to(
            path, to, source, events, what=what, seconds=_WAIT_SECONDS if wait is None else wait
        )
    if not succeeded:
        raise SystemExit(1)


def _events(label: str, body: bytes, event_type: str | None) -> list[Decoded]:
    """The relay refuses no text, so only this warning shows that a file was not read as events."""
    events = decode(unpacked(label, body), event_type or "")
    if wrapped := [(number, cause) for number, (*_, cause) in enumerate(events, 1) if cause]:
        (number, cause), more = wrapped[0], (f" (and {len(wrapped) - 1:,} more)" if len(wrapped) > 1 else "")
        text = f"warning: {label}: event {number}{more} is delivered wrapped, since it is {cause}"
        say(text, color="yellow", err=True)
    return events


def _post(
    path: Path, source: str | None, bodies: list[tuple[str, bytes]], event_type: str | None, url: str | None
) -> bool:
    loaded = load(path, Needs.INGRESS)
    config = loaded.config
    if not (tokens := config.sources[source := choose_source(config, source)].tokens):
        raise Failure(f"the source '{source}' only polls, so it has no token to post with; use --to")
    configured = addresses.ingress_url(config.listen, tls=config.tls is not None)
    target = url or addresses.running_ingress(loaded) or configured
    # The certificate names the public host, not loopback, so it is pinned rather than verified.
    trust = partial(_pin, config.tls.cert) if config.tls and not url else ClientTls().context
    # It stands for GitLab, so this shell's proxy is not its own.
    client = HttpClient(trust, _GITLAB_TIMEOUT_SECONDS, direct=True, only_silence=True)
    advice = f"is `{command_line('run', path)}` running?"
    try:
        address = URL(target)
    except ValueError:
        raise Failure(f"cannot post to {target}: it is not a URL") from None
    try:
        if not url and not asyncio.run(_answers_as_a_relay(client, address)):
            raise Failure(f"what answers at {target} is not a relay, so the token was not sent; {advice}")
        accepted = asyncio.run(_post_all(client, address, tokens[0], bodies, event_type))
    except NetworkError as error:
        raise Failure(f"cannot post to {target}: {error.reason}; {advice}") from None
    say(f"{accepted} of {len(bodies)} accepted by {target}")
    return accepted == len(bodies)


async def _answers_as_a_relay(client: HttpClient, url: URL) -> bool:
    """Ask without the token, since another program may have the port."""
    async with client, client.request("GET", url, {}) as reply:
        return reply.status == 405 and b"events go to POST /logs" in await reply.content.read(500)


async def _post_all(
    client: HttpClient, url: URL, token: str, bodies: list[tuple[str, bytes]], event_type: str | None
) -> int:
    accepted = 0
    async with client:
        for label, body in bodies:
            headers = {
                TOKEN_HEADER: token,
                "Content-Type": "application/x-www-form-urlencoded",
                "Connection": "close",
            }
            if header_type := event_type or _own_type(body):
                headers[TYPE_HEADER] = header_type
            async with client.request("POST", url, headers, body) as reply:
                ok = reply.status == 202
                said = (await reply.content.read(500)).decode(errors="replace")
                say(f"{reply.status} {label} {said}".rstrip(), color=None if ok else "red")
                accepted += ok
            if ok:
                _events(label, body, event_type)
    return accepted


def _own_type(body: bytes) -> str | None:
    """GitLab sets the header for a single event only."""
    try:
        name = msgspec.json.decode(body, type=dict).get("event_type")
    except (ValueError, RecursionError):
        return None
    return name if isinstance(name, str) and re.fullmatch(r"[!-~]{1,200}", name) else None


def _pin(certificate: Path) -> Trust:
    text = certificate.read_text(errors="replace")
    if first := re.search(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", text, re.DOTALL):
        return aiohttp.Fingerprint(hashlib.sha256(ssl.PEM_cert_to_DER_cert(first[0])).digest())
    return ClientTls().context()
