"""`relay init`."""

import os
import secrets
import string
from importlib.resources import files
from pathlib import Path

import click

from relay.cli.archive.keygen import write_key
from relay.cli.context import Failure, command_line, config_option, say
from relay.files import open_private

_TOKEN_LENGTHS = {"gitlab.token": 24, "admin.token": 40}
"""GitLab takes a token of 16 to 24 characters."""


@click.command()
@config_option
def init(path: Path) -> None:
    """Write a starter configuration, fresh tokens and a key. Nothing is overwritten."""
    if os.path.lexists(path):
        raise Failure(f"{path} exists already; edit it, or name another file with -c")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for name, length in _TOKEN_LENGTHS.items():
            _write_token(path.parent / name, length)
        if (key := path.parent / "seal.key").exists():
            say(f"Kept {key}")
        else:
            write_key(key)
        path.write_bytes(files(__package__).joinpath("starter.yaml").read_bytes())
    except OSError as error:
        raise Failure(f"cannot write {error.filename}: {error.strerror}") from None
    say(f"Wrote {path}. Start the relay with: {command_line('run', path)}")


def _write_token(path: Path, length: int) -> None:
    if path.exists():
        say(f"Kept {path}")
        return
    with open(path, "x", opener=open_private) as file:
        file.write(
            "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(length)) + "\n"
        )
    say(f"Wrote {path}, readable by you alone")
