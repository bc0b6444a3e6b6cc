"""What every command shares: `-c FILE`, loading, and the exit statuses."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import click

from relay import logs
from relay.cli.options.config_file import DEFAULT_CONFIG as DEFAULT_CONFIG
from relay.cli.options.config_file import config_option as config_option
from relay.config import Config, ConfigError
from relay.config.load import Loaded, Needs
from relay.embedded import server as embedded
from relay.process.load_config import load_config
from relay.secrets import scrub
from relay.store import Store


class Failure(click.ClickException):
    """One line on standard error, and exit status 1."""

    def __init__(self, message: str) -> None:
        super().__init__(logs.inert(scrub(message)))


class BadConfiguration(Failure):
    exit_code = 2


def load(path: Path, needs: Needs) -> Loaded:
    """Load the configuration and set up logging, or exit with status 2."""
    try:
        loaded = load_config(path, needs)
    except ConfigError as error:
        raise BadConfiguration(str(error)) from None
    logs.configure(loaded.config.log.level, loaded.config.log.format)
    return loaded


def open_store(config: Config) -> Store:
    """The store of a running relay, whether its server is embedded or not."""
    return Store(config, embedded.socket_path(config.data_dir) if config.redis.embedded else None)


def say(text: str = "", *, color: str | None = None, err: bool = False) -> None:
    """Print one line that may hold a stranger's text."""
    click.secho(logs.inert(text), fg=color, err=err)


def command_line(name: str, path: Path) -> str:
    """How to run another command on the same configuration, from this same shell."""
    program = sys.argv[0]
    if Path(program).name == "__main__.py":
        words = [sys.executable, "-m", "relay"]
    elif (found := shutil.which("relay")) and os.path.realpath(found) == os.path.realpath(program):
        words = ["relay"]
    else:
        words = [min(program, os.path.join(".", os.path.relpath(program)), key=len)]
    is_default = path == Path(os.environ.get("RELAY_CONFIG") or DEFAULT_CONFIG)
    return shlex.join([*words, name, *([] if is_default else ["-c", str(path)])])
