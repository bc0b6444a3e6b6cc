"""`relay run`, `relay ingress` and `relay worker`."""

import contextlib
import os
import sys
from pathlib import Path

import click
import uvloop

from relay import __version__
from relay.cli.context import BadConfiguration, Failure, command_line, config_option, load, say
from relay.cli.options import addresses
from relay.config.load import Loaded
from relay.config.values import HostPort, parse_address
from relay.embedded.server import EmbeddedError
from relay.logs import log
from relay.process.app import App, ProcessRoles
from relay.process.sockets import ListenError, local_url

_listen_option = click.option(
    "--listen", type=parse_address, metavar="HOST:PORT", help="Overrides $RELAY_LISTEN and `listen`."
)
_admin_option = click.option(
    "--admin-listen",
    type=parse_address,
    metavar="HOST:PORT",
    help="Overrides $RELAY_ADMIN_LISTEN and `admin.listen`.",
)


@click.command()
@config_option
@_listen_option
@_admin_option
def run(path: Path, listen: HostPort | None, admin_listen: HostPort | None) -> None:
    """Run the ingress and a worker in one process."""
    _serve(path, ProcessRoles(ingress=True, worker=True), listen, admin_listen)


@click.command()
@config_option
@_listen_option
@_admin_option
def ingress(path: Path, listen: HostPort | None, admin_listen: HostPort | None) -> None:
    """Accept events into a shared Redis."""
    _serve(path, ProcessRoles(ingress=True, worker=False), listen, admin_listen)


@click.command()
@config_option
@_admin_option
def worker(path: Path, admin_listen: HostPort | None) -> None:
    """Route and deliver events from a shared Redis."""
    _serve(path, ProcessRoles(ingress=False, worker=True), None, admin_listen)


def _serve(path: Path, roles: ProcessRoles, listen: HostPort | None, admin_listen: HostPort | None) -> None:
    for variable, option in (("RELAY_LISTEN", listen), ("RELAY_ADMIN_LISTEN", admin_listen)):
        if option:
            os.environ[variable] = str(option)  # For every reload too, and for a file that names it.
    loaded = load(path, roles.needs)
    config = loaded.config
    if config.redis.embedded and len(roles.names) == 1:
        cause = f"`relay {roles.names[0]}` needs redis.url; only `relay run` has an embedded server"
        raise BadConfiguration(f"{loaded.place('redis')}: {cause}")

    def ready(ingress_on: HostPort | None, admin_on: HostPort | None) -> None:
        if ingress_on:
            while_serving.enter_context(addresses.published(loaded, ingress_on))
        _announce(loaded, roles, ingress_on, admin_on)

    async def serve() -> None:
        try:
            app = App(loaded, roles, config.listen, config.admin.listen)
            await app.run(ready)
        except (EmbeddedError, ListenError) as error:
            raise Failure(str(error)) from None
        except OSError as error:
            raise Failure(f"cannot use {error.filename or config.data_dir}: {error.strerror}") from None

    with contextlib.ExitStack() as while_serving:
        uvloop.run(serve())


def _announce(
    loaded: Loaded, roles: ProcessRoles, ingress_on: HostPort | None, admin_on: HostPort | None
) -> None:
    config, facts = loaded.config, {}
    streaming = [name for name, source in config.sources.items() if source.streams]
    ingress_on = ingress_on if streaming else None
    if ingress_on:
        facts["url"] = addresses.ingress_url(ingress_on, tls=config.tls is not None)
        facts["token_in"] = ", ".join(loaded.origins[f"sources.{name}.tokens[0]"] for name in streaming)
    if admin_on and config.admin.has_token:
        facts["console"] = f"{local_url(admin_on)}/"
        facts["admin_token_in"] = loaded.origins["admin.token" if config.admin.token else "admin.read_token"]
    elif admin_on:
        facts["metrics"] = f"{local_url(admin_on)}/metrics"
    if ingress_on:
        facts["send_samples"] = command_line("send", loaded.path)
    if config.log.format == "json" or (config.log.format == "auto" and not sys.stderr.isatty()):
        log.info("ready", version=__version__, roles="+".join(roles.names), **facts)
        return
    labels = {"url": "URL for GitLab", "token_in": "Its token is in", "admin_token_in": "Its token is in"}
    say(
        f"relay {__version__} is ready ({' and '.join(roles.names)}). Ctrl-C stops it.",
        color="green",
        err=True,
    )
    for key, value in facts.items():
        say(f"  {labels.get(key, key.replace('_', ' ').capitalize()):<17}{value}", err=True)
