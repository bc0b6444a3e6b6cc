"""`relay gitlab connect` and `relay gitlab check`."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Awaitable
from pathlib import Path
from urllib.parse import urlsplit

import click
from msgspec.structs import replace

from relay import secrets
from relay.cli.context import BadConfiguration, Failure, config_option, load, open_store, say
from relay.cli.options.filters import json_option
from relay.cli.options.sources import choose_source
from relay.cli.output.table import json_lines
from relay.cli.run_operation import warn, why_unreachable
from relay.config import Config, SettingError
from relay.config.load import Loaded, Needs
from relay.config.schema import GitlabApi
from relay.config.values import parse_duration
from relay.gitlab import access, canary, watch
from relay.gitlab import connect as connecting
from relay.gitlab.client import Client
from relay.gitlab.errors import GitlabError
from relay.gitlab.streams import shown
from relay.notices import Problem
from relay.store import StoreError

_RELOAD_SECONDS = 3.0
"""By then a running relay has loaded a changed file."""
_LONGEST_URL = 255
_COLORS = {"ok": "green", "note": None, "warning": "yellow", "failing": "red"}

api_source_option = click.option(
    "--source", metavar="NAME", help="The source. [default: the only one that has `api`]"
)


def _with_api(config: Config, name: str | None) -> dict[str, GitlabApi]:
    names = config.sources if name is None else [choose_source(config, name)]
    found = {one: api for one in names if (api := config.sources[one].api)}
    if not found:
        lack = f"the source '{name}' has no" if name else "no source has"
        raise BadConfiguration(f"{lack} 'api', with the 'url' of GitLab and a 'token' to read it")
    return found


def choose_api(config: Config, name: str | None) -> tuple[str, GitlabApi]:
    found = _with_api(config, name)
    if len(found) > 1:
        raise click.UsageError(f"--source is needed, since several have 'api': {', '.join(found)}")
    return found.popitem()


@click.group()
def gitlab() -> None:
    """Set up and check GitLab's side of the stream."""


def _ingress_url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or " " in text:
        raise ValueError("is not a URL such as https://relay.example.com/logs")
    if not parts.path.strip("/"):
        raise ValueError("has no path; the relay takes events at /logs")
    if len(text) > _LONGEST_URL:
        raise ValueError(f"is longer than the {_LONGEST_URL} characters that GitLab takes")
    return text


@gitlab.command()
@config_option
@click.option("--url", required=True, type=_ingress_url, metavar="URL", help="Where GitLab reaches /logs.")
@api_source_option
@click.option(
    "--token",
    envvar="RELAY_GITLAB_TOKEN",
    metavar="TOKEN",
    help="A GitLab token with the scope api. [default: $RELAY_GITLAB_TOKEN]",
)
@click.option("--name", metavar="NAME", help="Its name in GitLab. [default: relay-SOURCE]")
@click.option("--no-probe", is_flag=True, help="Do not first check that the URL takes the source's token.")
@click.option("--dry-run", is_flag=True, help="Say what would change. api.token is enough for this.")
def connect(
    path: Path,
    url: str,
    source: str | None,
    token: str | None,
    name: str | None,
    no_probe: bool,
    dry_run: bool,
) -> None:
    """Create GitLab's streaming destination, or bring it up to date.

    GitLab gets the last of the source's tokens. To rotate, add a token at the end and run this again.
    """
    loaded = load(path, Needs.GITLAB)
    source, api = choose_api(loaded.config, source)
    if not (tokens := loaded.config.sources[source].tokens):
        raise BadConfiguration(f"the source '{source}' only polls; give it 'tokens' to stream")
    if token := (token or "").strip():
        secrets.remember(token)
        try:
            api = replace(api, token=token)
        except SettingError as error:
            raise click.BadParameter(str(error), param_hint="--token") from None
    elif not dry_run:
        raise click.UsageError("this needs a token with the scope api, in RELAY_GITLAB_TOKEN or --token")
    if url.startswith("http:"):
        warn(["the URL is not https, so events and the token would travel unencrypted"])

    async def run() -> connecting.ConnectPlan:
        async with Client(source, api) as client:
            plan = await connecting.make_plan(client, tokens, url, name)
            if plan.arguments and not dry_run:
                if not no_probe:
                    await _probe(loaded, plan, url, tokens[-1], api)
                await connecting.carry_out(client, plan)
            return plan

    try:
        plan = asyncio.run(run())
    except GitlabError as error:
        raise Failure(str(error)) from None
    it = f"the destination '{plan.name}' of {plan.group or 'the instance'}, which streams to {shown(url)}"
    if plan.existing is None:
        said = f"{'Would create' if dry_run else 'Created'} {it}."
    elif plan.changes:
        said = f"{'Would update' if dry_run else 'Updated'} {it}. Changes: {'; '.join(plan.changes)}."
    else:
        said = f"Nothing to change in {it}."
    say(secrets.scrub(said))
    if len(tokens) > 1 and not dry_run:
        say("GitLab has the source's last token. Remove the others once no other sender uses them.")
    if plan.existing and plan.existing.filters:
        filters = secrets.scrub(plan.existing.filters)
        warn([f"it gets only {filters}; remove these filters in GitLab to get all events"])
    if plan.existing and "config" in plan.arguments and plan.existing.config.get("headers"):
        warn(["GitLab's audit event about this change shows the values of the destination's headers"])


async def _probe(loaded: Loaded, plan: connecting.ConnectPlan, url: str, token: str, api: GitlabApi) -> None:
    """A stream that works is moved only to a relay that is known to take it."""
    if plan.existing and "secretToken" in plan.arguments:
        with contextlib.suppress(OSError):
            changed = max(os.stat(file).st_ctime for file in (loaded.path, *loaded.files))
            await asyncio.sleep(min(changed + _RELOAD_SECONDS - time.time(), _RELOAD_SECONDS))
    try:
        await connecting.probe(url, token, api)
    except GitlabError as error:
        if plan.moves_a_live_stream or not error.passing:
            raise Failure(f"{error} Nothing was changed; --no-probe goes on without this check.") from None
        warn([str(error)])


@gitlab.command()
@config_option
@click.option("--source", metavar="NAME", help="Only this source. [default: all that have `api`]")
@click.option(
    "--wait",
    type=parse_duration,
    default=f"{canary.WAIT_SECONDS:g}s",
    show_default=True,
    metavar="DURATION",
    help="How long the canary may take.",
)
@json_option
def check(path: Path, source: str | None, wait: float, as_json: bool) -> None:
    """Ask GitLab whether it still streams to the relay, and send the canary."""
    config = load(path, Needs.GITLAB).config

    async def run() -> bool:
        well = True
        for name, api in _with_api(config, source).items():
            async for one in _findings(config, path, name, api, wait):
                well &= one.level != "failing"
                if as_json:
                    words = {"reason": one.reason, "level": one.level, "text": one.text, "advice": one.advice}
                    click.echo(secrets.scrub(json_lines([{"source": name, **words}])), nl=False)
                else:
                    click.secho(f"{one.level:<8}", fg=_COLORS[one.level], nl=False)
                    say(secrets.scrub(f"{name}: {one.text} {one.advice}".rstrip()))
        return well

    if not asyncio.run(run()):
        raise SystemExit(1)


async def _findings(
    config: Config, path: Path, name: str, api: GitlabApi, wait: float
) -> AsyncIterator[Problem]:
    source = config.sources[name]

    async def role() -> list[Problem]:
        allowed = await access.check_role(client)
        top = access.Scope("groups", allowed.group.id, "") if allowed.group else None
        if top:  # A licence that lacks audit events shows only here.
            await client.get(top.endpoint, {"per_page": "1", "pagination": "keyset"})
        text = f"{allowed.user.username} can read all events of {allowed.subject}."
        return [Problem("gitlab_api", "ok", text)]

    async def flight(project: str) -> list[Problem]:
        store = open_store(config)
        try:
            return [(await canary.fly(store, client, project, wait))[0]]
        except StoreError as error:
            cause = why_unreachable(store, path, error)
            return [Problem("gitlab_canary", "failing", f"The canary cannot be timed: {cause}.")]
        finally:
            await store.close()

    async with Client(name, api) as client:
        try:
            found = await watch.check_token(client)
        except GitlabError as error:  # Whatever stops this would stop all that follows.
            yield Problem("gitlab_api", "failing", error.text, error.advice)
            return
        for one in await _tried(role()) + found:
            yield one
        if not source.streams:
            yield Problem("gitlab_destination", "ok", "It has no tokens, so it only polls.")
            return
        for one in await _tried(watch.check_stream(client, source.tokens)):
            yield one
        for one in await _tried(flight(api.canary)) if api.canary else ():
            yield one


async def _tried(step: Awaitable[list[Problem]]) -> list[Problem]:
    try:
        return await step
    except GitlabError as error:
        return [Problem("gitlab_api", "failing", error.text, error.advice)]
